"""Kaczmarz's method (ART) and SIRT: sweeps over the rows of a system of any shape, within bounds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, checked_bounds, one_of, relaxation_factor
from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.placement import backend_of
from xinv._core.protocols import HostArray, LinearMap, Ops, Preconditioner, Product, Vector
from xinv._core.result import Result
from xinv._core.stopping import AT_REST, RUNNING, Log, Stop, record_square
from xinv._core.system import Point, System
from xinv._operators import splitting
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.norms import reciprocal, row_norms
from xinv._operators.vetting import check_and_measure
from xinv._solvers.relaxation import SWEEPS, residual_of
from xinv._solvers.setup import MethodFactory, run
from xinv_portable.arrays import to_numpy

Sweep = Callable[[Vector, Vector], Vector]
"""Maps the residual and a copy of x, which it may overwrite, to the next x."""


class State(NamedTuple):
    """``trial`` is work space."""

    x: Vector
    r: Vector
    trial: Vector
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """Nothing but the residual is needed."""
    return State(point.x, point.r, ops.zeros(A.shape[1]), log)


def step(
    sweep: Sweep, clip: Product | None, b: Vector, ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State
) -> State:
    """One sweep, and then the projection onto the bounds."""
    trial = sweep(s.r, ops.axpby(1.0, s.x, 0.0, s.trial)[0])
    if clip is not None:
        trial, _ = clip(1.0, trial, 0.0, trial)
    trial2 = ops.dot(trial, trial)
    moving = ops.where((s.log.outcome == RUNNING) & ops.isfinite(trial2), 1.0, 0.0)
    # x is replaced, and not moved by the difference, whose rounding could leave the bounds.
    x, move2 = ops.axpby(moving, trial, 1.0 - 2.0 * moving, s.x)
    x, x2 = ops.axpby(moving, trial, 1.0 - moving, x)
    r, residual = residual_of(ops, A, b, x, s.r)
    # Relative to x, a step on a consistent system is about the residual over the condition number, or more.
    rest = ops.maximum(stop.slope * residual, stop.eps)
    trouble = ops.where(move2 <= rest * rest * x2, AT_REST, RUNNING)
    return State(x, r, trial, record_square(ops, s.log, stop, residual, False, trouble, trial2))


def _solve(
    name: str,
    sweep_for: Callable[[System], Sweep],
    products: int,
    A: Operator,
    b: Any,
    bounds: Any,
    x0: Any,
    device: Any,
    options: Options,
) -> Result:
    limits = checked_bounds(bounds, A.shape[1])

    def build_method(system: System, x0: Vector) -> tuple[Method, Vector]:
        ops, clip = system.ops, None
        if limits is not None:
            if ops.dtype.kind == "c":
                raise TypeError("bounds need real A and b")
            with np.errstate(over="ignore"):
                lower, upper = (
                    ops.vector(np.ldexp(limit[:, None], system.A_exponent - system.b_exponents), len(limit))
                    for limit in limits
                )
            clip, x0 = ops.clip(lower, upper), ops.zeros(A.shape[1]) if x0 is None else x0
            x0, _ = clip(1.0, x0, 0.0, x0)
        return Method(name, False, start, partial(step, sweep_for(system), clip, system.b), products), x0

    return run(MethodFactory(name, build_method, rectangular=True), A, b, x0, None, 0.0, device, options)


def _absolute_sums(A: Operator, b: Any) -> tuple[HostArray, HostArray]:
    """The sums of ``|A|`` by row and by column."""
    if not A.is_matrix_free:
        matrix = A.entries()
        return row_norms(matrix, 1), row_norms(matrix.T.tocsr(), 1)
    home = backend_of(as_array(b, "b"))
    by_row, by_column = (to_numpy(part @ home.asarray(np.ones(part.shape[1]), A.dtype)) for part in (A, A.H))
    if A.dtype.kind == "c" or not ((by_row >= 0).all() and (by_column >= 0).all()):
        raise ValueError("a matrix-free A must have no negative entries for sirt, which takes its sums from products")
    return by_row, by_column


def kaczmarz(
    A: Any,
    b: Any,
    *,
    omega: float = 1.0,
    sweep: str = "forward",
    bounds: tuple[Any, Any] | None = None,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` of any shape by projecting onto one row after another (ART).

    A step is one sweep. On noisy data it ends at a point that is no least-squares solution, so stop it early.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    omega : float, default 1
        The relaxation factor, between 0 and 2.
    bounds : (lower, upper), optional
        Each is None, a number, or an array of shape (n,). ``x`` is projected onto them after every sweep.
    sweep : {"forward", "backward", "symmetric"}
        The order of the rows.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
        square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    callback : callable, optional
        Called with a `StepInfo` after each step. A true return stops the run.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a progress counter.

    Returns
    -------
    Result
        The solution, and whether its recomputed residual meets the tolerance.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the first step.

    Warns
    -----
    ConvergenceWarning
        If the run ends without converging.

    Examples
    --------
    >>> import xinv
    >>> xinv.kaczmarz([[1, 1]], [2], bounds=(0, [0.5, 9])).x.round(6)
    array([0.5, 1.5])
    """
    operator, omega = coerce(A, "A"), relaxation_factor(omega)
    directions = {"forward": [True], "backward": [False], "symmetric": [True, False]}[one_of(sweep, "sweep", SWEEPS)]

    def sweep_for(system: System) -> Sweep:
        ops, rows = system.ops, operator.shape[0]
        stored, norms = zip(
            *(splitting.row_projections(operator, ops.backend, forward=way) for way in directions), strict=True
        )
        passes = [each.bind(ops, np.full(rows, omega, operator.dtype)) for each in stored]
        factors = ops.backend.asarray(reciprocal(np.ldexp(norms[0], -system.A_exponent)), ops.dtype)
        targets, _ = ops.diagonal(factors, conjugate=False)(1.0, system.b, 0.0, ops.zeros(rows))

        def project(r: Vector, x: Vector) -> Vector:
            for each in passes:
                x = each(targets, x)
            return x

        return project

    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return replace(_solve("kaczmarz", sweep_for, 1, operator, b, bounds, x0, device, options), omega=omega)


def sirt(
    A: Any,
    b: Any,
    *,
    omega: float = 1.0,
    bounds: tuple[Any, Any] | None = None,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` of any shape by the simultaneous iterative reconstruction technique.

    A step is ``x + omega C A' R (b - A x)``, where R and C hold the inverse sums of ``|A|`` by row and by column. On
    noisy data it tends to the least-squares solution weighted by R. A matrix-free ``A`` must have no negative entries.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    omega : float, default 1
        The relaxation factor, between 0 and 2.
    bounds : (lower, upper), optional
        Each is None, a number, or an array of shape (n,). ``x`` is projected onto them after every sweep.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
        square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    callback : callable, optional
        Called with a `StepInfo` after each step. A true return stops the run.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a progress counter.

    Returns
    -------
    Result
        The solution, and whether its recomputed residual meets the tolerance.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the first step.

    Warns
    -----
    ConvergenceWarning
        If the run ends without converging.

    Examples
    --------
    >>> import xinv
    >>> xinv.sirt([[1, 1]], [2], bounds=(0, [0.5, 9])).x.round(6)
    array([0.5, 1.5])
    """
    operator, omega = coerce(A, "A"), relaxation_factor(omega)

    def sweep_for(system: System) -> Sweep:
        ops, real = system.ops, np.finfo(operator.dtype).dtype
        system.products += check_and_measure(operator, ops, "A", adjoint=True)[1] + 2 * operator.is_matrix_free
        sums = (np.ldexp(part, -system.A_exponent) for part in _absolute_sums(operator, b))
        R, C = (ops.diagonal(ops.backend.asarray(reciprocal(part), real), conjugate=False) for part in sums)
        weighted, gradient = map(ops.zeros, operator.shape)
        return lambda r, x: C(omega, system.A.adjoint(1.0, R(1.0, r, 0.0, weighted)[0], 0.0, gradient)[0], 1.0, x)[0]

    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return replace(_solve("sirt", sweep_for, 2, operator, b, bounds, x0, device, options), omega=omega)
