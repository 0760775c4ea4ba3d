#!/usr/bin/env python
"""Runs over TCP on two hosts made of network namespaces, with and without delay, and tests the model's latency term.

It needs root, Open MPI, and Debian's iproute2, vde-switch and vde-wirefilter. No packet leaves the namespaces.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.bench import Bench, table
from benchmarks.processes import KINDS

SUBNET = "192.0.2"  # reserved for examples
# Takes the place of ssh. With a name of its own, the second host shares no memory with the first.
AGENT = """#!/bin/sh
shift
exec ip netns exec {host} unshare --uts sh -c "hostname {host}; $*"
"""


def ip(namespace, command):
    subprocess.run(["ip", "-n", namespace, *command.split()], check=True)


def start(cleanup, namespace, *command):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(["ip", "netns", "exec", namespace, *command], stdin=subprocess.PIPE, **quiet)
    cleanup.enter_context(process)
    cleanup.callback(process.terminate)
    time.sleep(1)
    if process.poll() is not None:
        sys.exit(f"network: {command[0]} did not start")


@contextmanager
def two_hosts(milliseconds):
    """Gives the launcher. The delay is that of each direction."""
    wire, *hosts = (f"perk-{os.getpid()}-{name}" for name in ("wire", 1, 2))
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(TemporaryDirectory()))
        for namespace in (wire, *hosts):
            subprocess.run(["ip", "netns", "add", namespace], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", namespace])
        for j, host in enumerate(hosts, 1):
            ip(wire, f"link add bridge{j} up type bridge")
            ip(wire, f"link add port{j} type veth peer name eth0 netns {host}")
            ip(wire, f"link set port{j} up master bridge{j if milliseconds else 1}")
            ip(wire, f"tuntap add tap{j} mode tap")
            ip(wire, f"link set tap{j} up master bridge{j}")
            for command in (f"address add {SUBNET}.{j}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(host, command)
        if milliseconds:
            start(cleanup, wire, "vde_switch", "--hub", "--tap", "tap1", "--sock", folder / "hub")
            start(cleanup, wire, "wirefilter", "-v", f"{folder}/hub:tap://tap2", "-d", f"{milliseconds:g}")
        (agent := folder / "agent").write_text(AGENT.format(host=hosts[1]))
        agent.chmod(0o755)
        options = {"plm_rsh_agent": agent, "pml": "ob1", "btl": "self,tcp", "mpi_yield_when_idle": 1}
        options |= dict.fromkeys(("btl_tcp_if_include", "oob_tcp_if_include"), f"{SUBNET}.0/24")
        yield (
            *("ip", "netns", "exec", hosts[0], "mpirun", "--allow-run-as-root", "--bind-to", "none"),
            *("--host", f"{SUBNET}.1,{SUBNET}.2", "-x", "PYTHONPATH", "-x", "OMP_NUM_THREADS"),
            *(word for name, value in options.items() for word in ("--mca", name, value)),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delays", type=float, nargs="+", default=[2], metavar="MS", help="in each direction")
    parser.add_argument("--rail", metavar="STEM", help="the mesh, as for the benchmark (default: a square)")
    arguments, runs = parser.parse_args(), {}
    cases = {
        "heat": ("solves.heat", {"n": 2**16}),
        "Allen-Cahn": ("solves.allen_cahn", {"n": 2**16}),
        "mesh": ("solves.mesh", {"model": arguments.rail or 100}),
    }
    local = {name: Bench().launch(case, 2, **more) for name, (case, more) in cases.items()}
    for delay in (0, *arguments.delays):
        with two_hosts(delay) as launcher:
            bench = Bench(launcher=launcher)
            runs[delay] = {name: bench.launch(case, 2, **more) for name, (case, more) in cases.items()}
            runs[delay]["link"] = bench.launch("solves.link", 2)

    def rows():
        for name, run in local.items():
            yield name, "shared memory", f"{run['seconds']:.2f}", "", "", f"{run['error']:.2e}"
            for found in runs.values():
                link, traffic = found["link"], found[name]["traffic"]
                waits, transfer = (
                    link["latency"] * sum(traffic.get(kind, 0) for kind in KINDS),
                    traffic["bytes"] / link["bandwidth"],
                )
                figures = (f"{seconds:.2f}" for seconds in (found[name]["seconds"], waits, transfer))
                described = f"TCP, {link['latency'] * 1e6:.0f} us, {link['bandwidth'] / 1e6:.0f} MB/s"
                yield name, described, *figures, f"{found[name]['error']:.2e}"

    head = ("Problem", "Link", "Seconds", "Messages times latency", "Bytes over bandwidth", "Error")
    print(table("Two hosts", head, rows()))
    worse = (found[name]["error"] - 1.01 * run["error"] for found in runs.values() for name, run in local.items())
    if max(worse) > 1e-12:
        sys.exit("network: a result is worse than over shared memory")


if __name__ == "__main__":
    main()
