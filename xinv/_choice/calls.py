"""`solve`, `lstsq` and `prepare`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._choice.chooser import Chooser
from xinv._choice.profile import Profile
from xinv._choice.table import LEAST_SQUARES, SQUARE
from xinv._core import loop
from xinv._core.checks import as_array, finite_peak, one_of, real_number, whole_number, working_dtype
from xinv._core.images import flattened, shaped
from xinv._core.loop import Method
from xinv._core.options import Options
from xinv._core.placement import backend_of
from xinv._core.protocols import Backend, CallerArray, Dtype
from xinv._core.ranks import ranks_holding
from xinv._core.result import Result
from xinv._core.tracking import bare
from xinv._operators import vetting
from xinv._operators.aggregation import checked_near_null
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.convert import coerce_tracked
from xinv._operators.graph import maps_in
from xinv._solvers import differentiable, gmres, lsqr, setup
from xinv_portable.tracers import is_tracer

_LARGEST_INVERTED_IN_A_GRAPH = 4000
# The backward solves of least squares need each iterate to be an image of the adjoint, entry by entry.
_FOR_DERIVATIVES = {name: LEAST_SQUARES[name] for name in ("normal_equations", "lsqr")}


class Solver:
    """A matrix with its method chosen and set up, as `prepare` returns it. Threads may share it.

    Examples
    --------
    >>> import xinv
    >>> solver = xinv.prepare([[4.0, 1.0], [1.0, 3.0]])
    >>> solver.method, solver.solve([5, 4]).x.round(6)
    ('cholesky', array([1., 1.]))
    """

    def __init__(
        self, A: Any, options: Options, *, damp: Any, solves: int, near_null: Any, method: str, device: Any
    ) -> None:
        """``damp`` is None for a square system."""
        self._A = coerce_tracked(A, "A")
        self._options = options
        self._damp = damp
        self._solves = solves
        self._device = device
        self._method = one_of(method, "method", ["auto", *(SQUARE if damp is None else ()), *LEAST_SQUARES])
        self._krylov = (
            gmres.method_with(50)._replace(name="solve") if damp is None else lsqr.METHOD._replace(name="lstsq")
        )
        rows, columns = self._A.shape
        if damp is None and rows != columns:
            raise ValueError(f"A must be square for solve, not {rows}x{columns}; for least squares use lstsq")
        if damp is None and ranks_holding(self._A):
            raise TypeError(NOT_PARTITIONED)
        self._near_null = checked_near_null(near_null, self._A.shape[1], self._A.dtype)
        self._choosers: dict[tuple[Any, ...], Chooser] = {}

    @property
    def method(self) -> str:
        """The method that the next solve will try first."""
        found = self._first()
        return found[0] if found else "lsqr"

    def solve(self, b: CallerArray, *, x0: CallerArray = None) -> Result:
        """Solve for one right-hand side, or for several as columns.

        Parameters
        ----------
        b : array of shape (m,) or (m, k)
            The right-hand side.
        x0 : array, optional
            A starting guess, for a square system. A direct method does without.

        Returns
        -------
        Result

        Examples
        --------
        >>> import xinv
        >>> xinv.prepare([[2.0, 0.0], [0.0, 4.0]]).solve([2, 2]).x.round(6)
        array([1. , 0.5])
        """
        if x0 is not None and self._damp is not None:
            raise ValueError("x0 is for square systems; least squares always gives the solution of least norm")
        chooser = differentiable.Chooser(self._solved, self._preconditioner_in_a_graph)
        damp = 0.0 if self._damp is None else self._damp
        return differentiable.run(self._krylov, self._A, b, x0, None, damp, self._device, self._options, chooser)

    def _first(self) -> Any:
        if (
            0 in self._A.shape
            or ranks_holding(self._A)
            or any(is_tracer(bare(array)) for array in self._A.tracked_arrays)
        ):
            return None
        chooser = next(iter(self._choosers.values()), None)
        return (chooser or self._chooser(self._A, vetting.home_of(self._A), self._A.dtype, 1, self._damp)).prepared()

    def _chooser(self, A: Operator, origin: Backend, dtype: Dtype, columns: int, damp: Any) -> Chooser:
        profile = Profile(
            A, origin, dtype, self._device, damp=None if self._damp is None else real_number(bare(damp), "damp")
        )
        profile.solves, profile.columns, profile.near_null = self._solves, columns, self._near_null
        if A is not self._A:  # It is the adjoint, or is stacked, for a derivative.
            routes: Mapping[str, Any] = SQUARE if self._damp is None else _FOR_DERIVATIVES
            return Chooser(profile, routes)
        key = profile.backend, profile.dtype, profile.damp
        if key not in self._choosers:
            self._choosers[key] = Chooser.by_name(profile, self._method)
        return self._choosers[key]

    def _solved(
        self, method: Method, A: Operator, b: Any, x0: Any, M: None, damp: Any, device: Any, options: Options
    ) -> Result:
        """As `setup.run`."""
        given = b
        b, shapes = A.image_shapes().take(as_array(b, "b"))
        x0 = None if x0 is None else as_array(flattened(x0, shapes.model), "x0")
        if ranks_holding(A) or 0 in A.shape or 0 in b.shape:
            return replace(
                setup.run(method, A, given, x0, M, damp, device, options),
                method="lsqr" if method.least_squares else "gmres",
            )
        setup.check_shapes(method, A, b, x0, M)
        origin = backend_of(b)
        dtype = np.result_type(A.dtype, *(working_dtype(v.dtype, "b") for v in (b, x0) if v is not None))
        with origin.activate():
            finite_peak(b := origin.asarray(b, dtype), "b")
        if x0 is not None:
            finite_peak(x0, "x0")
        result = self._chooser(A, origin, dtype, 1 if b.ndim == 1 else b.shape[1], damp).solve(b, x0, options)
        x = origin.asarray(result.x, dtype)
        result = replace(result, x=shaped(x, shapes.model), lanczos_factor=None)
        if not options.quiet:
            loop.warn_of_failure(method._replace(name=f"{method.name}, by {result.method},"), options, result)
        return result

    def _preconditioner_in_a_graph(self, graph: Any, dtype: Dtype) -> Operator | None:
        """JAX's graph cannot try one method after another, so it gets a Krylov method with the first one's factor."""
        A = self._A
        if self._damp is not None or 0 in A.shape:
            return None
        if A.dense_array() is None and not A.is_matrix_free and (found := self._first()):
            return found[1].M
        if A.shape[0] > _LARGEST_INVERTED_IN_A_GRAPH or A.is_matrix_free:
            return None
        matrix = bare(maps_in(graph, A, dtype).forward(graph.array(np.eye(A.shape[0]), dtype)))
        return coerce_tracked(graph.xp.nan_to_num(graph.xp.linalg.inv(matrix), posinf=0, neginf=0), "the inverse")


def solve(
    A: Any,
    b: Any,
    *,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    near_null: Any = None,
    method: str = "auto",
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` for a square ``A``, by the method that should be quickest.

    It checks that ``|b - A x| <= max(rtol |b|, atol)``, and if a method fails it goes on to the next. A singular system
    is converged only if it has a solution. Otherwise x is that of least squares, and the status is ``singular``.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (n,) or (n, k)
        The right-hand side, or several as columns.
    x0 : array, optional
        A starting guess. A direct method does without.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision, and 1e-4 in single.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    near_null : array of shape (n,) or (n, k), optional
        For multigrid: vectors that ``A`` nearly annuls, such as the rigid motions in elasticity.
    method : str, default "auto"
        Use only this one: "cholesky", "lu" or "low_rank" for a dense matrix; "sparse_factor", "superlu", "multigrid",
        "incomplete_cholesky" or "incomplete_lu" for a sparse one; "cg", "minres", "bicgstab" or "gmres"; or one of
        those of `lstsq`.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live. A sparse factor is always on the host.
    progress : bool, default False
        Show a counter of the steps.

    Returns
    -------
    Result
        Its ``method`` names the one that gave x.

    Raises
    ------
    ValueError, TypeError
        For bad input, or a ``method`` that does not suit ``A``.

    Warns
    -----
    ConvergenceWarning
        If no method converges.

    Examples
    --------
    >>> import xinv
    >>> result = xinv.solve([[0, 1], [2, 3]], [2, 8])
    >>> result.x.round(6), result.method
    (array([1., 2.]), 'lu')
    """
    options = Options.checked(rtol, atol, None, None, progress)
    return Solver(A, options, damp=None, solves=1, near_null=near_null, method=method, device=device).solve(b, x0=x0)


def lstsq(
    A: Any,
    b: Any,
    *,
    damp: float = 0.0,
    rtol: float | None = None,
    method: str = "auto",
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``|A x - b|^2 + damp^2 |x|^2``, by the method that should be quickest.

    Where many x do, it gives the one of least norm. The answer is checked as that of `lsqr` is, and if a method fails
    it goes on to the next.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes, of any shape and rank.
    b : array of shape (m,) or (m, k)
        The right-hand side, or several as columns.
    damp : float, default 0
        The damping.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision, and 1e-5 in single.
    method : str, default "auto"
        Use only this one: "normal_equations", "sketch", "svd", "lsqr", "lsmr" or "cgls".
    device, progress
        As for `solve`.

    Returns
    -------
    Result
        Its ``method`` names the one that gave x.

    Raises
    ------
    ValueError, TypeError
        For bad input, or a ``method`` that does not suit ``A``.

    Warns
    -----
    ConvergenceWarning
        If no method converges.

    Examples
    --------
    >>> import xinv
    >>> xinv.lstsq([[1, 1], [1, 1], [1, 1]], [1, 2, 3]).x.round(6)
    array([1., 1.])
    """
    if damp is None:
        raise TypeError("damp must be a real number, not NoneType")
    options = Options.checked(rtol, 0.0, None, None, progress)
    return Solver(A, options, damp=damp, solves=1, near_null=None, method=method, device=device).solve(b)


def prepare(
    A: Any,
    solves: int = 100,
    *,
    damp: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    near_null: Any = None,
    method: str = "auto",
    device: str | None = None,
    progress: bool = False,
) -> Solver:
    """Choose and set up a method once, for right-hand sides that come one after another.

    The solver may share the arrays of ``A``, so leave them unchanged while it is in use.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    solves : int, default 100
        About how many solves will follow. The more, the more set-up is worth its cost.
    damp : float, optional
        With it, or if ``A`` is not square, the solves are those of `lstsq`. Otherwise they are those of `solve`.
    maxiter : int, optional
        The most steps that any one method may take.
    rtol, atol, near_null, method, device, progress
        As for `solve`.

    Returns
    -------
    Solver
        Call its ``solve(b)``.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> solver, u = xinv.prepare([[2.0, -1.0], [-1.0, 2.0]], solves=3), np.ones(2)
    >>> for _ in range(3):
    ...     u = solver.solve(u).x
    >>> u.round(6)
    array([1., 1.])
    """
    A = coerce_tracked(A, "A")
    options = Options.checked(rtol, atol, maxiter, None, progress)
    damp = 0.0 if damp is None and A.shape[0] != A.shape[1] else damp
    solves = whole_number(solves, "solves", least=1)
    solver = Solver(A, options, damp=damp, solves=solves, near_null=near_null, method=method, device=device)
    solver._first()
    return solver
