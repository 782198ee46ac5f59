"""The processes of an MPI run: their sums, and how an error on one of them ends the call on all.

Every wait also listens for notes. A rank sends one to all the others when it leaves a call, with its error if it has
one. So no rank waits for a sum that will never come, and the communicator stays fit for the next call.
"""

import hashlib
import math
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import is_cupy_array

from xinv._core.protocols import Array, Backend, HostArray
from xinv_cpu import machine
from xinv_cuda import devices
from xinv_portable.arrays import to_numpy

Function = TypeVar("Function", bound=Callable[..., Any])

_CUDA_AWARE = "XINV_CUDA_AWARE_MPI"
_FEWEST_DIRECT = 1024  # Numbers. Fewer go through the host, since the direct way takes a second exchange.

_yield = getattr(os, "sched_yield", lambda: None)


class _Exchange(NamedTuple):
    """A sum of ``size`` numbers, or with ``counts``, a gathering of that many from each rank."""

    dtype: str
    size: int
    counts: tuple[int, ...] | None = None


class _Note(NamedTuple):
    posted: int
    latest: _Exchange | None
    error: tuple[bytes, str] | None


class _Abandoned(BaseException):
    """Another rank has left the call. It is no Exception, so that no handler on the way out takes it for its own."""


class Ranks:
    """One for each communicator, from `ranks_of`. ``posted`` and ``sent`` count the exchanges and this rank's bytes."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank = int(comm.rank)
        self.size = int(comm.size)
        self._comm = comm.Dup()  # Our messages must not meet the caller's.
        self.posted = self.sent = 0
        self._latest: _Exchange | None = None
        self._pending: tuple[Any, HostArray, HostArray] | None = None
        self._notes: dict[int, _Note] = {}
        self._inside = False
        settings = set(comm.allgather(os.environ.get(_CUDA_AWARE, "").strip() or "0"))
        if settings not in ({"0"}, {"1"}):
            shown = " and ".join(map(repr, sorted(settings)))
            raise ValueError(f"{_CUDA_AWARE} must be 0 or 1, and the same on every rank, not {shown}")
        self._cuda_aware = settings == {"1"}

    def sum(self, values: HostArray) -> HostArray:
        return self._exchange(_Exchange(values.dtype.str, values.size), values).reshape(values.shape)

    def sum_on(self, backend: Backend, values: Array) -> Array:
        """`sum` for a back end's array. It passes through the host, unless the MPI library is said to know CUDA."""
        if not (self._cuda_aware and is_cupy_array(values) and math.prod(values.shape) >= _FEWEST_DIRECT):
            staged = to_numpy(values)
            return backend.asarray(self.sum(staged), staged.dtype)
        sending, result = devices.buffers_for_mpi(values)
        # Open MPI takes device buffers only in blocking collectives, which hear no notes. So the ranks first meet.
        self.any(False)
        self._comm.Allreduce(sending, result)
        self.sent += sending.nbytes
        return result

    def join(self, values: HostArray, counts: Sequence[int]) -> HostArray:
        """The rows of every rank, in order of rank. ``counts`` gives how many each has."""
        width = int(np.prod(values.shape[1:]))
        exchange = _Exchange(values.dtype.str, sum(counts) * width, tuple(count * width for count in counts))
        return self._exchange(exchange, values).reshape(sum(counts), *values.shape[1:])

    def each(self, value: Any) -> list[Any]:
        """Every rank's value."""
        message = np.frombuffer(pickle.dumps(value), np.uint8)
        counts = self.sum(np.where(np.arange(self.size) == self.rank, len(message), 0))
        return [
            pickle.loads(part.tobytes()) for part in np.split(self.join(message, counts.tolist()), counts.cumsum()[:-1])
        ]

    def any(self, flag: Any) -> bool:
        return bool(self.sum(np.array([int(bool(flag))]))[0])

    def max(self, value: float) -> float:
        return float(self.sum(np.where(np.arange(self.size) == self.rank, value, 0.0)).max())

    def require_alike(self, **values: Any) -> None:
        """Refuse arguments that would take the ranks different ways."""
        first, *others = self.each(values)
        for rank, theirs in enumerate(others, 1):
            for name, value in theirs.items():
                if value != first[name]:
                    shown = (
                        ""
                        if isinstance(value, bytes)
                        else f", but is {first[name]} on rank 0 and {value} on rank {rank}"
                    )
                    raise ValueError(f"{name} must be the same on every rank{shown}")

    @contextmanager
    def together(self) -> Iterator[None]:
        """A call that all ranks make. If any of them fails, all raise that error."""
        if self._inside:
            yield
            return
        self._inside, failure = True, None
        try:
            yield
        except BaseException as error:
            failure = error
        try:
            notes = self._leave(None if isinstance(failure, _Abandoned) else failure)
        finally:
            self._inside = False
        if failure is not None and not isinstance(failure, _Abandoned):
            raise failure
        for rank, note in enumerate(notes):
            if note.error is not None:
                raise _rebuilt(*note.error, rank)
        if len({note.posted for note in notes}) > 1:
            raise RuntimeError(
                "the ranks fell out of step: all must make the same calls with the same settings, on like hardware"
            )

    def _exchange(self, exchange: _Exchange, values: HostArray) -> HostArray:
        if not self._inside:
            with self.together():
                return self._exchange(exchange, values)
        request, _, result = self._post(exchange, values)
        while not request.Test():
            if self._comm.iprobe():
                self._notes |= {r: self._comm.recv(source=r) for r in self._unheard() if self._comm.iprobe(source=r)}
            if any(note.posted < self.posted for note in self._notes.values()):
                raise _Abandoned
            _yield()
        self._pending = None
        return result[: exchange.size]

    def _post(self, exchange: _Exchange, values: HostArray | None) -> tuple[Any, HostArray, HostArray]:
        """Each rank always sends something, so that none can get more than one exchange ahead of another."""
        count = exchange.size if exchange.counts is None else exchange.counts[self.rank]
        sending = np.zeros(max(count, 1), exchange.dtype) if values is None or not count else np.ravel(values)
        sending = np.ascontiguousarray(sending)
        if exchange.counts is None:
            result = np.empty_like(sending)
            request = self._comm.Iallreduce(sending, result)
        else:
            counts, result = np.array(exchange.counts), np.empty(exchange.size + self.size, exchange.dtype)
            places = np.where(counts > 0, counts.cumsum() - counts, exchange.size + np.arange(self.size))
            request = self._comm.Iallgatherv(sending, [result, (np.maximum(counts, 1).tolist(), places.tolist())])
        self.posted, self.sent, self._latest = self.posted + 1, self.sent + sending.nbytes, exchange
        self._pending = request, sending, result
        return self._pending

    def _unheard(self) -> list[int]:
        return [rank for rank in range(self.size) if rank != self.rank and rank not in self._notes]

    def _leave(self, error: BaseException | None) -> list[_Note]:
        """Trade notes, and complete the exchange that some ranks may be left in."""
        mine = _Note(self.posted, self._latest, None if error is None else _packed(error))
        requests = [self._comm.isend(mine, rank) for rank in range(self.size) if rank != self.rank]
        for rank in self._unheard():
            while not self._comm.iprobe(source=rank):
                _yield()
            self._notes[rank] = self._comm.recv(source=rank)
        notes, self._notes = [self._notes.get(rank, mine) for rank in range(self.size)], {}
        ahead = max(notes, key=lambda note: note.posted)
        waiting = [self._pending] if self._pending else []
        if ahead.posted > self.posted and ahead.latest is not None:
            waiting.append(self._post(ahead.latest, None))
        for request in (*requests, *(pending[0] for pending in waiting)):
            request.Wait()
        self._pending = None
        return notes


def _packed(error: BaseException) -> tuple[bytes, str]:
    """Only built-in classes travel, as only they are sure to be rebuilt from a message."""
    kind = next(
        kind for kind in type(error).__mro__ if kind.__module__ == "builtins" and "Unicode" not in kind.__name__
    )
    return pickle.dumps(RuntimeError if issubclass(kind, BaseExceptionGroup) else kind), str(error)


def _rebuilt(kind: bytes, message: str, rank: int) -> BaseException:
    return pickle.loads(kind)(f"on rank {rank}: {message}")


@cache
def _key() -> int:
    from mpi4py import MPI

    report = sys.excepthook

    def abort(*details: Any) -> None:
        """An error outside our calls would leave the other ranks waiting for ever."""
        report(*details)
        if MPI.COMM_WORLD.size > 1:
            sys.stdout.flush()
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort
    return int(MPI.Comm.Create_keyval())


def ranks_of(comm: Any) -> Ranks:
    """The ranks of a communicator, or of the whole run. The first call for each is collective."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "MPI needs mpi4py (xinv's extra 'mpi') and an MPI library, such as your cluster's or pip's mpich"
        ) from error
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), Ranks(comm))
        _share_machine(comm.Split_type(MPI.COMM_TYPE_SHARED))
    return comm.Get_attr(_key())


def _share_machine(neighbours: Any) -> None:
    """Ranks whose cores overlap split them, and take the GPUs in turn."""
    from threadpoolctl import ThreadpoolController

    mine = machine.allowed_cores()
    machine.share_cores(sum(bool(mine & theirs) for theirs in neighbours.allgather(mine)))
    devices.take_turn(neighbours.rank, neighbours.size)
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded, to be limited.

    for library in ThreadpoolController().lib_controllers:
        library.set_num_threads(min(library.num_threads, machine.thread_count()))
    neighbours.Free()


def fingerprint(array: Any) -> bytes:
    """Stands for an array, or for None, in `Ranks.require_alike`."""
    return b"" if array is None else hashlib.sha256(to_numpy(array).tobytes()).digest()


class Distributed:
    """Something whose rows may be spread over ranks."""

    _ranks: Ranks | None = None


def ranks_holding(value: Any) -> Ranks | None:
    """The ranks over which an operator or a fit is spread, if it is."""
    return value._ranks if isinstance(value, Distributed) else None


def collective(function: Function) -> Function:
    """Marks a public function whose first argument may be spread over ranks."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        ranks = next(filter(None, map(ranks_holding, (*arguments[:1], *keywords.values()))), None)
        if ranks is None:
            return function(*arguments, **keywords)
        with ranks.together():
            return function(*arguments, **keywords)

    return call  # type: ignore[return-value]
