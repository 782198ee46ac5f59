"""Matrices whose rows are spread over MPI ranks. It needs the extra ``mpi``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xinv._core.ranks import ranks_of
from xinv._operators.partitioned import RowPartitioned

__all__ = ["RowPartitioned", "together"]


@contextmanager
def together(comm: Any = None) -> Iterator[Any]:
    """A block that all ranks enter. If one fails within it, all raise that error, and none is left waiting for it.

    xinv's own calls do this already. It is for your code between them, such as that which only one rank runs.

    Parameters
    ----------
    comm : mpi4py communicator, optional
        By default all the ranks of the run.

    Yields
    ------
    comm
        The communicator.

    Examples
    --------
    >>> import xinv
    >>> with xinv.distributed.together() as comm:
    ...     print(comm.rank)
    0
    """
    ranks = ranks_of(comm)
    with ranks.together():
        yield ranks.comm
