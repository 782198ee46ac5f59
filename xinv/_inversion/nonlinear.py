"""Gauss-Newton for nonlinear problems."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import as_array, checked_bounds, host_vector, one_of, whole_number
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, CallerArray, Vector
from xinv._core.ranks import fingerprint, ranks_holding
from xinv._core.result import Status
from xinv._inversion.fit import Fit
from xinv._inversion.linear import Linear
from xinv._inversion.solving import Inversion, Solved
from xinv._minimise.line_search import backtrack
from xinv._objective.data import Errors
from xinv._objective.problem import Controls, Problem, bound_forward
from xinv._objective.terms import Misfit, Roughness
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv.priors import damping

_HALVINGS = 25
_LINEAR_ENOUGH = 0.5


def invert_nonlinear(
    forward: Callable[[CallerArray], CallerArray],
    jacobian: Callable[[CallerArray], Any],
    d: Any,
    x0: Any,
    *,
    sigma: Any = None,
    prior: Any = None,
    reference: Any = None,
    damp: float | str | None = None,
    strategy: str = "jumping",
    bounds: tuple[Any, Any] | None = None,
    max_steps: int = 50,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
) -> Fit:
    """Fit ``forward(m)`` to the data by Gauss-Newton steps, each an `invert`, halved until it helps.

    It has converged once a full step changes the model by less than 100 `rtol`.

    Parameters
    ----------
    forward : callable
        Maps a model to the predicted data. It may return NaN for a model that is out of its range.
    jacobian : callable
        Maps a model to the matrix or operator of derivatives. Under MPI that is a `RowPartitioned`, and `forward` and
        `d` have this rank's rows.
    d : array of shape (m,)
        The data.
    x0 : array of shape (n,)
        The starting model. Both functions receive arrays of its type.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    prior, damp, bounds
        As for `invert`. A rule chooses the damping anew at every step, as in Occam's inversion.
    reference : float or array of shape (n,), default 0
        The model to which the prior pulls.
    strategy : {"jumping", "creeping"}
        Jumping penalises the model. Creeping penalises each step, so its answer depends on the start, and goes on
        to fit as well as it can, or under "chi2", until the data are fitted.
    max_steps : int, default 50
        The most Gauss-Newton steps.
    rtol : float, optional
        The relative tolerance: by default 1e-8 for input in double precision, and 1e-5 in single.
    maxiter : int, default 10,000
        The most steps in any one run.
    seed : int, default 0
        Seeds the random probes.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a counter of the products.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the model does not converge, or the rule has no answer. The message says what to try.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.invert_nonlinear(np.exp, lambda m: np.diag(np.exp(m)), [np.e, 1], [0, 3], damp=0).model.round(6)[0]
    np.float64(1.0)
    """
    for name, function in (("forward", forward), ("jacobian", jacobian)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    jumping = one_of(strategy, "strategy", ("jumping", "creeping")) == "jumping"
    if not jumping and reference is not None:
        raise ValueError("reference has no effect when creeping, which penalises the steps")
    d, x0, max_steps = as_array(d, "d"), as_array(x0, "x0"), whole_number(max_steps, "max_steps", least=1)
    home, first = backend_of(x0), host_vector(x0, "x0", x0.shape[0] if x0.ndim else 1)
    limits, shape = checked_bounds(bounds, len(first)), (d.shape[0] if d.ndim else 1, len(first))
    first = first if limits is None else np.clip(first, *limits)
    dtype = first.dtype if home.has_double else np.dtype(first.dtype.char.replace("d", "f").replace("D", "F"))

    def call(function: Callable[[Array], Any], model: Array) -> Any:
        return function(home.xp.asarray(home.asarray(model, dtype), copy=True))

    def checked_jacobian(J: Operator) -> Operator:
        if J.shape != shape:
            raise ValueError(f"jacobian must return shape {shape}, to match d and x0, not {J.shape}")
        return J

    def residuals_of(predicted: Any) -> Vector:
        if tuple((predicted := as_array(predicted, "the result of forward")).shape) != shape[:1]:
            raise ValueError(f"forward must return shape {shape[:1]}, as d has, not {tuple(predicted.shape)}")
        return problem.offsets - space.array(predicted)

    predicted, J = call(forward, first), coerce(call(jacobian, first), "the Jacobian")
    with ranks.together() if (ranks := ranks_holding(J)) else nullcontext():
        problem = Problem.checked(checked_jacobian(J), d, Errors(sigma), None, Controls(rtol, maxiter, seed, device))
        context, space, models = problem.context, problem.A.range, problem.A.domain
        with context.working(), context.counter.showing("invert_nonlinear", progress):
            m, residuals = models.array(first), space.checked(residuals_of(predicted), "d - forward(x0)")
            reference = models.array(
                models.checked(0 if reference is None else reference, "reference", allow_number=True)
            )
            context.require_alike(x0=fingerprint(first), strategy=strategy, max_steps=max_steps)
            inversion = Inversion.checked(problem, damping() if prior is None else prior, Misfit(), limits)
            rule, G = inversion.checked_damp(damp), problem.G
            for steps in range(1, max_steps + 1):
                if steps > 1:
                    G = bound_forward(context, checked_jacobian(coerce(call(jacobian, m), "the Jacobian")), space, {})
                origin = reference if jumping else m
                offsets = residuals + 2.0**G.exponent * G.forward(m - origin)
                tangent = replace(problem, G=G, reference=origin, offsets=offsets).scaled()
                inversion = replace(inversion, problem=tangent)
                solved = inversion.solve(rule, (m - origin) / tangent.model_unit)
                step = inversion.model_of(solved) - m
                norms = (
                    space.norm(tangent.b),
                    models.norm(step / tangent.model_unit),
                    models.norm(m / tangent.model_unit),
                )
                misfit, stride, size = space.numbers(*norms)
                fitted = not jumping and rule == "chi2" and tangent.data_unit * misfit <= space.size**0.5 * (1 + 1e-6)
                converged = fitted or stride <= 100 * max(context.rtol, context.eps) * size
                moved = (
                    None
                    if fitted
                    else _search(solved, jumping, m, step, residuals, lambda m: residuals_of(call(forward, m)))
                )
                m, residuals = moved or (m, residuals)
                if converged or moved is None:
                    break
            trouble, status = None if fitted else solved.choice.trouble, solved.solution.status
            if not converged:
                status, trouble = Status.MAX_ITERATIONS, "no Gauss-Newton step helps; check the Jacobian"
                trouble = "Gauss-Newton ran out of steps; raise max_steps" if moved else trouble
            solved = solved._replace(solution=solved.solution._replace(status=status))
            facts = {"model": m, "residuals": residuals, "trouble": trouble, "move": None}
            fit = inversion.as_fit(solved, f"{steps} Gauss-Newton steps ({strategy}) of ", **facts)
    linear = fit._linear if jumping else None
    return replace(fit, _linear=linear and (lambda: _near_the_model(linear())))


def _near_the_model(linear: Linear) -> Linear:
    return replace(linear, assumes="; ".join(filter(None, ["the problem is linear near the model", linear.assumes])))


def _search(
    solved: Solved, jumping: bool, m: Vector, step: Vector, residuals: Vector, misfits: Callable[[Vector], Vector]
) -> tuple[Vector, Vector] | None:
    """The longest part of a step that does not raise the objective, and its residuals."""
    objective, problem = solved.routes.objective, solved.routes.problem
    space, penalty, weight = problem.A.range, objective.penalty, jumping * objective.weight(solved.choice.damp)
    measurable, found = not weight or isinstance(penalty, Roughness), None

    def whitened(values: Vector) -> Vector:
        return problem.weighting.whiten(values / problem.peak)

    def root_of_objective(model: Vector, r: Vector) -> Any:
        x = (model - problem.reference) / problem.model_unit
        roughness = objective.quadratic.force(x)[1] if weight and measurable else 0.0
        return space.ops.sqrt(space.dot(r, r) + weight * roughness)

    r, predicted = whitened(residuals), problem.A.forward(step / problem.model_unit)
    limit = root_of_objective(m, r) + 100 * problem.context.eps * space.norm(
        r + problem.A.forward(m / problem.model_unit)
    )

    def helps(length: float) -> bool:
        nonlocal found
        found = (model := m + length * step), misfits(model)
        trial = whitened(found[1])
        # Without L the penalty is unknown, so a step also passes where the linearisation holds.
        holds = space.norm(r - trial - length * predicted) <= _LINEAR_ENOUGH * length * space.norm(predicted)
        return bool(space.numbers((root_of_objective(model, trial) <= limit) | (holds & (not measurable)))[0])

    return found if backtrack(space.ops, helps, 1.0, 0.5, _HALVINGS) else None
