"""Names for what passes between the solvers and a back end."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

Array: TypeAlias = Any
"""An array of any library."""

Vector: TypeAlias = Any
"""A back end's array of shape (n,), or (n, k) for k right-hand sides."""

Scalar: TypeAlias = Any
"""One real number for each right-hand side, of a type that the back end picks. Never branch on it."""

Storage: TypeAlias = Literal["tuned", "lean", "cusparse"]
"""How a sparse matrix is kept. A back end that lacks a kind uses its usual one."""


class Product(Protocol):
    """``y <- a K x + b y`` for some linear map K.

    Returns the new ``y`` and ``Re <partner, y>``, which is ``|y|^2`` without a partner. ``y`` may be overwritten, so
    the caller always rebinds it. A zero coefficient masks its operand, NaN included.
    """

    def __call__(
        self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector = None, /
    ) -> tuple[Vector, Scalar]: ...


class Schedule(NamedTuple):
    """A sweep over the rows of a matrix, given on the host.

    Row i takes ``step = weight[i] (b[i] - row z)``. It then sets ``z[i] = step``, which solves a triangular system, or
    if the sweep ``projects``, adds ``step`` times its conjugate to z.
    """

    rows: Any
    """A SciPy CSR array, with its rows in the order of the sweep."""
    order: Any
    """The number of each of those rows."""
    levels: Any
    """The bounds of groups of rows that do not depend on each other. None if the back end sweeps in sequence."""
    projects: bool
