"""Names for what passes between the solvers and a back end."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias


class Scalar(Protocol):
    """One real number for each right-hand side, of a type that the back end picks. A Python number is one too.

    It may still be on its way from a device, so it has arithmetic but no value. Never branch on it.
    """

    def __neg__(self) -> Any: ...
    def __abs__(self) -> Any: ...
    def __add__(self, other: Any, /) -> Any: ...
    def __radd__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rsub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __eq__(self, other: object, /) -> Any: ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __le__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...
    def __ge__(self, other: Any, /) -> Any: ...


class Array(Scalar, Protocol):
    """An array of NumPy, CuPy, PyTorch or JAX. All else that is done to it goes through its namespace."""

    @property
    def shape(self) -> tuple[Any, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def device(self) -> Any: ...
    @property
    def T(self) -> Any: ...
    @property
    def real(self) -> Any: ...
    def reshape(self, shape: Any, /) -> Any: ...
    def __array__(self) -> Any: ...
    def __len__(self) -> int: ...
    def __getitem__(self, key: Any, /) -> Any: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...
    def __ne__(self, other: object, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...
    def __rtruediv__(self, other: Any, /) -> Any: ...
    def __pow__(self, other: Any, /) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...


Vector: TypeAlias = Array
"""A back end's array of shape (n,), or (n, k) for k right-hand sides."""

Storage: TypeAlias = Literal["tuned", "timed", "lean", "cusparse"]
"""How a sparse matrix is kept: as its structure suggests, as a trial shows best, in place, or for cuSPARSE.

A back end that lacks a kind uses its usual one.
"""


class Product(Protocol):
    """``y <- a K x + b y`` for some linear map K.

    Returns the new ``y`` and ``Re <partner, y>``, which is ``|y|^2`` without a partner. ``y`` may be overwritten, so
    the caller always rebinds it. A zero coefficient masks its operand, NaN included.
    """

    def __call__(
        self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None, /
    ) -> tuple[Vector, Scalar]: ...


class Totals(Protocol):
    """Completes sums over the entries of a vector, where other processes hold some of them."""

    def total(self, partial: Scalar) -> Scalar: ...

    def totals(self, partial: Array) -> Array: ...


class Remainder(NamedTuple):
    """What is left of a vector once it is orthogonal to a basis."""

    vector: Vector
    coefficients: Array
    """What was taken out, with a row for each right-hand side. Only the entries of the rows in use mean anything."""
    before: Scalar
    between: Scalar
    square: Scalar
    """The squared norms: as it came, after the first pass, and now."""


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


class Rays(NamedTuple):
    """Straight rays through a grid of three axes, on the host, for products that store no matrix.

    Each ray has a main axis, along which it passes most cells. A line is a row of cells along that axis, and a table
    holds the running sums of the model along each line. The integral over a run of cells is the difference of two
    sums, so only a ray's ends and its crossings into another line cost anything.

    The table of an axis with n cells has a row of n + 2 places for each line; the last repeats the one before. In a
    flat grid, a further row for each wall between two lines has the lower line's sums less the upper's.

    A position is an integer, with ``2**shift`` to the mean cell. The other axes are taken in ascending order.
    """

    shape: Any
    edges: Any
    """Ascending, with a padded row for each axis."""
    columns: Any
    """Each cell's place in the model, or -1 if it is masked or no ray meets it. Empty if all are in order."""
    shift: int
    is_even: bool
    walls: Any
    """The positions of the edges, and after them a position that no ray reaches."""
    buckets: Any
    """The cell at each eighth of a mean cell."""
    groups: Any
    """The bounds of the rays that have each main axis. Within a group, like rays lie side by side."""
    positions: Any
    """For each ray, where it starts and ends, and where it first crosses a wall of each other axis."""
    rates: Any
    """Its length for each mean cell, and its advance with each other axis: for a cell if even, else for a length."""
    cells: Any
    """Its row, the binary exponent of a sliver of rounding, and its first and last cell on each other axis."""
    capacity: float
    """Bounds the sum of the rates of the rays in any one cell, so that the adjoint can add in integers."""

    def lines(self, axis: int) -> int:
        """The rows of an axis's table."""
        lines = int(self.shape.prod() // self.shape[axis])
        return 2 * lines - 1 if self.rates.shape[1] == 2 else lines
