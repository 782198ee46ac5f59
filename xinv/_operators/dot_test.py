"""The dot test, for users who write an adjoint."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._core.checks import real_number, whole_number
from xinv._operators.adjoint_check import adjoint_error, adjoint_tolerance
from xinv._operators.convert import coerce, trusted
from xinv._operators.vetting import home_of


@dataclass(frozen=True)
class DotTest:
    """The outcome of `dot_test`. It is true if the test passed."""

    passed: bool
    error: float

    def __bool__(self) -> bool:
        return self.passed


def dot_test(A: Any, *, rtol: float | None = None, seed: int = 0, like: Any = None) -> DotTest:
    """Test that an operator's adjoint matches it: ``<u, A v> = <A'u, v>`` for random ``u`` and ``v``.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    rtol : float, optional
        The largest relative error that passes: by default 1e-6 in double precision, and 1e-4 in single.
    seed : int, default 0
        Seeds the two vectors.
    like : array, optional
        An array of the library and device to test on. By default that is where ``A`` lives, or NumPy.

    Returns
    -------
    result
        True or false, with the attributes ``passed`` and ``error``.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> bool(xinv.dot_test(xinv.FunctionOperator((4, 4), lambda x: np.roll(x, 1), lambda y: np.roll(y, -1))))
    True
    >>> bool(xinv.dot_test(xinv.FunctionOperator((4, 4), lambda x: np.roll(x, 1), lambda y: np.roll(y, 1))))
    False
    """
    operator = coerce(A, "A")
    tolerance = adjoint_tolerance(operator.dtype) if rtol is None else real_number(rtol, "rtol")
    backend = home_of(operator, like)
    with backend.activate(), np.errstate(all="ignore"):
        ops = backend.ops(operator.dtype, 1)
        (operator := trusted(operator))._vet(ops, "A", forward=True, adjoint=True)
        error, _ = adjoint_error(operator, ops, "A", whole_number(seed, "seed"))
    return DotTest(error <= tolerance, error)
