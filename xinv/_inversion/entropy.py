"""Maximum entropy."""

from typing import Any

from xinv._core.options import Callback
from xinv._core.ranks import collective
from xinv._inversion.fit import Fit, make_fit
from xinv._inversion.solving import Solved
from xinv._minimise.routes import Routes
from xinv._minimise.rules import checked_damp
from xinv._objective.data import Errors
from xinv._objective.objective import Objective
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Controls, Problem
from xinv._objective.terms import Entropy, Roughness
from xinv.priors import damping
from xinv_portable.arrays import any_of


@collective
def invert_entropy(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    default: Any = 1.0,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
    x0: Any = None,
    callback: Callback | None = None,
) -> Fit:
    """Find the positive model of greatest entropy ``-sum(p ln(p / q))``, for ``p = m / sum(m)``, that fits the data.

    It fits them to a chi-square of N or, without `sigma`, to about 10 `rtol`.

    Parameters
    ----------
    G : matrix or operator
        Anything that `asoperator` takes.
    d : array of shape (m,)
        The data.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    default : float or array of shape (n,), default 1
        The shape q of the model where the data say nothing. It is positive, and its scale does not matter.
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
    x0 : array of shape (n,), optional
        A starting model, which is positive.
    callback : callable, optional
        Called now and then with a `StepInfo`, whose ``x`` is the current model and whose ``residual_norm`` is
        ``|d - G m|``. If it returns true, the call ends with that fit.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the model does not converge, or the rule has no answer. The message says what to try.

    Examples
    --------
    >>> import xinv
    >>> xinv.invert_entropy([[1, 1, 0], [0, 0, 1]], [4, 1]).model.round(4)
    array([2., 2., 1.])
    """
    problem = Problem.checked(G, d, Errors(sigma), None, Controls(rtol, maxiter, seed, device))
    context, A, space, xp = problem.context, problem.A, problem.A.domain, problem.A.domain.xp

    def fit_at(damp: Any) -> Fit:
        damp = checked_damp(damp, problem, ("chi2",))
        solved = Solved(routes, damp, *routes.fit(damp))

        def freedom() -> float:
            prior = BoundPrior(damping(problem.model_of(solved.unknowns) ** -0.5), space, problem.size)
            return Routes(Objective(problem, Roughness(problem, prior))).freedom(solved.choice.damp)

        return solved.as_fit("maximum entropy", ("chi2",), freedom=freedom, move=fit_at)

    with context.running("invert_entropy", progress, callback):
        shares = space.checked(context.flat_model(default), "default", allow_number=True)
        if context.dtype.kind == "c" or xp.isdtype(shares.dtype, "complex floating") or any_of(shares <= 0):
            raise ValueError("maximum entropy needs real G and d, and a positive default")
        shares = shares / xp.sum(shares)
        data, image = space.numbers(A.range.norm(problem.b), A.range.norm(A.forward(shares)))
        objective, total = Objective(problem, Entropy(problem, shares)), data / image if data and image else 1.0
        start = total * shares if x0 is None else problem.unknowns_of(x0, "x0", allow_number=True)
        if x0 is not None and any_of(start <= 0):
            raise ValueError("x0 must be positive, as the model of greatest entropy is")
        routes = Routes(objective, start, objective.damp_unit * (data or 1.0) / total**0.5)
        if problem.weighting.stated:
            return fit_at("chi2")
        path, target = routes.solves, 10 * max(context.rtol, context.eps) * problem.data_unit * data
        damp = path.scale
        while path.point(damp).misfit > target and damp > path.span[0] * path.scale and not path.cut_short:
            damp /= path.stride
        x, status, point = path.solve(damp)
        trouble = (
            "no positive model was found that fits the data exactly; give sigma" if point.misfit > target else None
        )
        return make_fit(
            problem, x, status, ("maximum entropy", "The data are taken as exact."), trouble=trouble, damp=damp
        )
