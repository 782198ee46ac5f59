"""What a program around xinv needs, as the ``xinv`` command does: Ctrl-C, safe files, memory and devices."""

from typing import Any

from xinv._core.interruption import interruptible
from xinv._core.placement import choose_backend, host_backend
from xinv._core.result import warn_caller
from xinv._core.threads import get_num_threads
from xinv._io.memory import shortage, shortage_to_prepare
from xinv._io.writers import replacing
from xinv._operators.base import Operator
from xinv._operators.convert import asoperator, coerce
from xinv_cuda import devices

__all__ = ["describe_device", "interruptible", "lacks_memory", "replacing", "within_memory"]


def lacks_memory(needed: float, what: str, advice: str) -> bool:
    """Whether some work would take more memory than is free. If so, it warns.

    Parameters
    ----------
    needed : float
        The bytes that the work takes.
    what, advice : str
        For the warning: the work, and what to do about it.

    Returns
    -------
    bool

    Examples
    --------
    >>> import xinv
    >>> xinv.tools.lacks_memory(8 * 1000, "the vectors", "take fewer")
    False
    """
    text = shortage(needed, what, advice)
    if text:
        warn_caller(text, UserWarning)
    return text is not None


def within_memory(matrix: Any, name: str = "the matrix") -> Operator:
    """A matrix as an operator. A sparse one is used in place, with a warning, if there is no room to store it again.

    Parameters
    ----------
    matrix : matrix or operator
        Anything that `xinv.asoperator` takes.
    name : str
        What messages call it.

    Returns
    -------
    xinv.Operator

    Examples
    --------
    >>> import xinv
    >>> xinv.tools.within_memory([[1.0, 2.0]]).shape
    (1, 2)
    """
    operator = coerce(matrix, name)
    text = shortage_to_prepare(matrix, name)
    if text is None:
        return operator
    warn_caller(text, UserWarning)
    return asoperator(operator, lean=True)


def describe_device(device: str = "auto") -> str:
    """Where a call on NumPy arrays would run.

    Parameters
    ----------
    device : {"cpu", "cuda", "auto"}
        As for the solvers.

    Returns
    -------
    str
        Such as "cpu, 8 threads", or "cuda:0" and the name of the card.

    Examples
    --------
    >>> import xinv
    >>> xinv.tools.describe_device("cpu").startswith("cpu, ")
    True
    """
    if choose_backend(device, ("b", host_backend()), ()).on_host:
        return f"cpu, {get_num_threads()} threads"
    number = devices.current_backend().device
    return f"cuda:{number}, {devices.describe(number)}"
