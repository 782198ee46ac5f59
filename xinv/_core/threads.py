"""The number of threads for the CPU kernels."""

from xinv._core.checks import whole_number
from xinv_cpu import machine


def get_num_threads() -> int:
    """The number of threads that the CPU kernels use.

    Returns
    -------
    int
        The count given to `set_num_threads`, else the environment variable ``XINV_NUM_THREADS``, else the number of
        CPUs that the process may run on, which MPI ranks share out. A cgroup's CPU quota, ``OMP_NUM_THREADS`` and
        ``NUMBA_NUM_THREADS`` each limit that default.

    Examples
    --------
    >>> import xinv
    >>> xinv.get_num_threads() >= 1
    True
    """
    return machine.thread_count()


def set_num_threads(count: int | None) -> None:
    """Set the number of threads for the CPU kernels, in the whole process. Results do not depend on it.

    Parameters
    ----------
    count : int or None
        At least 1. None restores the default.

    Examples
    --------
    >>> import xinv
    >>> xinv.set_num_threads(1)
    >>> xinv.get_num_threads()
    1
    >>> xinv.set_num_threads(None)
    """
    machine.choose_threads(None if count is None else whole_number(count, "count", least=1))
