#!/usr/bin/env python
"""Measures the order of each named method on manufactured solutions: with every kind of term, rank and space."""

import os
import sys
from itertools import product

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI
from surveys.manufactured import KINDS, ORDERS, RANKS, SPACES, measured_order


def main():
    comm, faults = MPI.COMM_WORLD, 0
    for kind, space, rank in list(product(KINDS, SPACES, RANKS))[comm.rank :: comm.size]:
        found = {method: measured_order(kind, method, space, rank, MPI.COMM_SELF) for method in ORDERS}
        wrong = [method for method, order in found.items() if not order > ORDERS[method] - 0.3]
        faults += len(wrong)
        orders = ", ".join(f"{method} {order:.2f}" for method, order in found.items())
        print(f"{kind}, {space}, {rank}: {orders}{'  TOO LOW' if wrong else ''}", flush=True)
    return comm.allreduce(faults) > 0


if __name__ == "__main__":
    sys.exit(main())
