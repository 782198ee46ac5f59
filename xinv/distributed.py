"""Matrices whose rows are spread over MPI ranks. It needs the extra ``mpi``."""

from xinv._operators.partitioned import RowPartitioned

__all__ = ["RowPartitioned"]
