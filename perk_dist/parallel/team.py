"""The ranks of one communicator. Every method is collective unless it says otherwise."""

import hashlib
import logging
import math
import pickle
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from perk_dist.arrays import Array
from perk_dist.errors import CallError, PerkError, describe
from perk_dist.parallel.deadline import overdue, stop_for
from perk_dist.parallel.helpers import Helpers
from perk_dist.parallel.memory import memory_limit, processes_on_node
from perk_dist.parallel.phases import Phases
from perk_dist.parallel.threads import arithmetic

T = TypeVar("T")
# A process that fails waits so long for the others to fail with it, before it aborts the job.
PATIENCE_SECONDS = 5.0
# The launcher needs a moment to pass a message on. Without it, Open MPI 5 may run its own report of an abort into ours.
FORWARDING_SECONDS = 0.2
# The messages of a swap have a tag of their own, so that no other receive takes them.
SWAP_TAG = 1
LOG = logging.getLogger("perk_dist")


class Team:
    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        # Failures travel on their own communicator, where they cannot be mistaken for data.
        self._alarm = comm.Dup()
        self.large = pkl5.Intracomm(self.comm)  # for objects that may exceed 2 GiB
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.phase = Phases()
        self.traffic: Counter[str] = Counter()
        # By kind of linear solver: this rank's set-ups, columns and iterations.
        self.solves: defaultdict[tuple[str, str, int], Counter[str]] = defaultdict(Counter)
        self._groups: dict[int, Team] = {}
        self._apart = False  # within `settle`
        self._capacity = 1024  # the bytes that `settle` sends
        # A binomial tree in which every subtree is a run of consecutive ranks.
        reach = self.rank & -self.rank or self.size
        self.parent = self.rank - reach if self.rank else None
        steps = (1 << level for level in range(self.size.bit_length()))
        self.children = [self.rank + step for step in steps if step < reach and self.rank + step < self.size]

    @cached_property
    def uniform(self) -> bool:
        """Whether all ranks round alike, because they run the same kernels."""
        own = arithmetic()
        return self.all(self.share(own) == own)

    @cached_property
    def _node(self) -> MPI.Comm:
        """The ranks that share memory with this one."""
        return self.comm.Split_type(MPI.COMM_TYPE_SHARED, self.rank)

    @cached_property
    def _helpers(self) -> Helpers | None:
        """The helpers are the ranks on the first one's node."""
        return Helpers(pkl5.Intracomm(self._node)) if self._node.bcast(self.rank) == 0 else None

    @cached_property
    def memory(self) -> float:
        """The bytes that each rank may count on, if those of a node share them evenly."""
        return -float(self.max(-memory_limit() / max(self._node.size, processes_on_node())))

    def log(self, message: str) -> None:
        """Tells of a decision, on the first rank. Not collective."""
        if self.rank == 0:
            LOG.info(message)

    def group(self, count: int) -> "Team":
        """Returns this rank's group, when the team is cut into so many runs of ranks."""
        if count not in self._groups:
            comm = self.comm.Split(self.rank * count // self.size, self.rank)
            self._groups[count] = Team(comm)
            self._groups[count].phase = self.phase
            self._groups[count].solves = self.solves
            comm.Free()
        return self._groups[count]

    def table(self, row: Any) -> Array:
        """Returns each rank's few numbers, one row for each rank."""
        own = np.ascontiguousarray(row)
        rows = np.empty((self.size, *own.shape), own.dtype)
        self._count("collectives", own)
        self.comm.Allgather(own, rows)
        return rows.reshape(self.size, *np.shape(row))

    def deal(self, rows: Array, counts: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """Sends rank r the counts[r] rows from starts[r], by default one run after another.

        Returns the rows that come in, in the order of their senders, and how many each has sent.
        """
        rows = np.ascontiguousarray(rows)
        counts = np.asarray(counts, np.int64)
        starts = np.cumsum(counts) - counts if starts is None else starts
        arriving = np.empty_like(counts)
        self.comm.Alltoall(counts, arriving)
        received = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:]) or 1).Commit()
        self._count("collectives", rows)
        if rows.shape[1:] != (0,):
            sent = [rows.reshape(-1).view(np.uint8), (counts, starts), row]
            self.comm.Alltoallv(
                sent, [received.reshape(-1).view(np.uint8), (arriving, np.cumsum(arriving) - arriving), row]
            )
        row.Free()
        return received, arriving

    def swap(self, rows: Array, counts: Array, arriving: Array) -> Array:
        """Does what `deal` does between a few neighbours, who know how many rows to expect from each other."""
        rows, received = np.ascontiguousarray(rows, float), np.empty((arriving.sum(), rows.shape[1]))
        requests = []
        for post, block, sizes in ((self.comm.Irecv, received, arriving), (self.comm.Isend, rows, counts)):
            stops = np.cumsum(sizes)
            requests += [post(block[stops[r] - sizes[r] : stops[r]], r, SWAP_TAG) for r in np.flatnonzero(sizes)]
        MPI.Request.Waitall(requests)
        self._count("exchanges", rows)
        return received

    def _count(self, kind: str, payload: Any = None) -> None:
        self.traffic[kind] += 1
        self.traffic["bytes"] += _bytes(payload)

    def _allreduce(self, values: Any, op: MPI.Op) -> Array:
        assert not self._apart
        total = np.array(values, order="C")
        if self.size > 1:
            total = total.view(total.dtype.char)  # mpi4py rejects a stated byte order, as on data from .mat files
            self._count("collectives", total)
            self.comm.Allreduce(MPI.IN_PLACE, total, op)
        return total

    def sum(self, values: Any) -> Array:
        return self._allreduce(values, MPI.SUM)

    def max(self, values: Any) -> Array:
        return self._allreduce(values, MPI.MAX)

    def all(self, condition: object) -> bool:
        return not self.max(int(not condition))

    def before(self, count: int) -> int:
        """Returns the sum of `count` over the lower ranks."""
        self._count("collectives")
        return self.comm.exscan(count) or 0

    def share(self, value: T) -> T:
        """Returns the first rank's value."""
        if self.size > 1 and not self._apart:
            sent = self.comm.bcast(value)
            value = sent if self.rank else value
            self._count("collectives", value)
        return value

    def decide(
        self, function: Callable[..., T], *arguments: Any, brief: Callable[[T], T] | None = None, helped: bool = False
    ) -> T:
        """Calls a local function on the first rank alone, so that unlike hardware cannot make the ranks disagree.

        The others get its result, or what `brief` makes of that. If it is `helped`, the first rank's neighbours
        compute parts of its large dense products meanwhile.
        """
        outcome: Any = None
        helpers = self._helpers if helped and self.size > 1 and not self._apart else None
        if deciding := self.rank == 0 or self._apart:
            try:
                with helpers.at_hand() if helpers else nullcontext():
                    outcome = function(*arguments)
            except PerkError as error:
                outcome = error
            except np.linalg.LinAlgError as error:
                outcome = CallError(f"a small factorisation failed: {error}")
        elif helpers:
            helpers.serve()
        shared = self.share(brief(outcome) if brief and deciding and not isinstance(outcome, PerkError) else outcome)
        if isinstance(shared, PerkError):
            raise shared
        return outcome if deciding else shared

    def settle(self, what: str, function: Callable[[], T]) -> T:
        """Calls a local function on all ranks. Gives the first rank's result, or any rank's error, in one exchange.

        Meanwhile `share`, `decide` and `together` do not communicate.
        """
        failure = None
        payload = b""
        self._apart = True
        try:
            with self.together(what):
                result = function()
                payload = pickle.dumps(result, 5) if self.rank == 0 < self.size - 1 else b""
        except PerkError as error:
            failure = error
        finally:
            self._apart = False
        if self.size > 1:
            # All but the first rank send zeros, so a bitwise or of the messages is a broadcast.
            message = np.zeros(2 + self._capacity // 8, np.uint64)
            message[:2] = failure is not None, len(payload)
            fits = payload if len(payload) <= self._capacity else b""
            message[2:].view(np.uint8)[: len(fits)] = np.frombuffer(fits, np.uint8)
            message = self._allreduce(message, MPI.BOR)
            if message[0]:
                failure = self._agree(failure, True)
            elif (length := int(message[1])) <= self._capacity:
                result = pickle.loads(message[2:].data) if self.rank else result
                self._capacity = min(self._capacity, 4 * length // 8 * 8 + 1024)
            else:
                result = self.share(result)
                self._capacity = length // 8 * 16
        if failure:
            raise failure
        return result

    def check_deadline(self) -> None:
        """Raises Stopped if any rank is long past its time limit or a signal."""
        if not self.all((reason := overdue()) is None):
            stop_for(self.fold(reason, lambda first, second: first or second))

    def gather(self, value: T) -> list[T]:
        """Returns all ranks' values on the first, and none on the others. They may exceed 2 GiB."""
        if self.rank:
            self.large.send(value, 0)
            return []
        return [value, *(self.large.recv(source=rank) for rank in range(1, self.size))]

    def scatter(self, parts: Sequence[T]) -> T:
        """Returns this rank's share of the parts that the first one has. They may exceed 2 GiB."""
        if self.rank:
            return self.large.recv(source=0)
        for rank in range(1, self.size):
            self.large.send(parts[rank], rank)
        return parts[0]

    def whole(self, X: Array) -> Array:
        """Returns all ranks' rows on each of them."""
        X = np.asarray(X, complex if self.max(int(np.iscomplexobj(X))) else None)
        if self.size == 1:
            return np.array(X, order="C")
        return self.deal(X, np.full(self.size, len(X)), np.zeros(self.size, int))[0]

    def identity(self, item: object) -> int:
        """Returns a number that is the same for two objects only if they are one object on every rank."""
        # Python's own hash is nearly linear, so differences between addresses could cancel in the sum.
        digest = hashlib.blake2b(f"{self.rank} {id(item)}".encode(), digest_size=8).digest()
        return int(self.sum(np.frombuffer(digest, np.uint64)[0]))

    def send(self, value: Any, rank: int) -> None:
        """Sends a value to one rank. Not collective."""
        self._count("messages", value)
        self.comm.send(value, rank)

    def receive(self, rank: int) -> Any:
        """Returns the value that this rank has sent. Not collective."""
        value = self.comm.recv(source=rank, tag=0)
        self._count("messages", value)
        return value

    def fold(self, value: T, merge: Callable[[T, T], T]) -> T:
        """Merges the ranks' values in order along the tree, and gives the result to all."""
        for child in self.children:
            value = merge(value, self.receive(child))
        if self.parent is not None:
            self.send(value, self.parent)
        return self.share(value)

    @contextmanager
    def together(self, what: str, kind: type[PerkError] = CallError, *, local: bool = False) -> Iterator[None]:
        """Turns an exception on any rank into the same error on all.

        Unless the block is `local`, the other ranks may be stuck in one of its collectives. The failed rank then
        waits a few seconds for them, and ends the job.
        """
        try:
            yield
        except (Exception, SystemExit) as cause:
            if getattr(cause, "_on_all_ranks", False):
                raise
            error = cause if isinstance(cause, PerkError) else kind(f"{what}: {describe(cause)}")
            agreed = self._agree(error, local)
            if agreed is cause:
                raise
            raise agreed or error from cause
        if agreed := self._agree(None, local):
            raise agreed

    def _agree(self, error: PerkError | None, patient: bool) -> PerkError | None:
        """Returns the error of the lowest rank that has one."""
        if self._apart:
            return error
        if self.size > 1:
            self._count("collectives")
            culprit = np.array([self.rank if error else self.size])
            request = self._alarm.Iallreduce(MPI.IN_PLACE, culprit, MPI.MIN)
            if error and not patient:
                self._abort_unless_joined(request, error)
            request.Wait()
            if culprit[0] < self.size:
                first = self._alarm.bcast(error, root=int(culprit[0]))
                error = error if culprit[0] == self.rank else first
        if error:
            vars(error)["_on_all_ranks"] = True
        return error

    def _abort_unless_joined(self, request: MPI.Request, error: PerkError) -> None:
        # Higher ranks wait longer, so that several failed ranks still leave one message.
        deadline = time.monotonic() + PATIENCE_SECONDS + 1.5 * self.rank.bit_length()
        while not request.Test():
            if time.monotonic() > deadline:
                print(f"perk-dist: error on rank {self.rank}: {error}", file=sys.stderr, flush=True)
                time.sleep(FORWARDING_SECONDS)
                MPI.COMM_WORLD.Abort(error.exit_code)
            time.sleep(0.001)


def _bytes(payload: Any) -> int:
    return sum(map(_bytes, payload)) if isinstance(payload, tuple | list) else getattr(payload, "nbytes", 8)


_teams: list[Team] = []


def team_of(comm: MPI.Comm | None = None) -> Team:
    """Returns the team of these ranks, by default of all. It is kept, so that results outlive their communicator."""
    comm = MPI.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    for team in _teams:
        if MPI.Comm.Compare(team.comm, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return team
    _teams.append(Team(comm))
    return _teams[-1]
