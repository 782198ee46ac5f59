"""Gauss-Newton for nonlinear problems."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import as_array, checked_bounds, one_of, whole_number
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, HostArray
from xinv._inversion.data import host_vector
from xinv._inversion.docs import inversion_docstring
from xinv._inversion.fit import Fit, make_fit
from xinv._inversion.invert import fit_problem
from xinv._inversion.problem import Problem, Tally, length
from xinv._inversion.robust import Misfit
from xinv._inversion.rules import checked_damp
from xinv._operators.base import NOT_PARTITIONED
from xinv._operators.convert import coerce
from xinv_portable.backend import to_numpy

_HALVINGS = 25
_LINEAR_ENOUGH = 0.5


@inversion_docstring
def invert_nonlinear(
    forward: Callable[[Array], Array],
    jacobian: Callable[[Array], Any],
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
        Maps a model to the matrix or operator of derivatives.
    d : array of shape (m,)
        The data.
    x0 : array of shape (n,)
        The starting model. Both functions receive arrays of its type.
    {sigma}
    prior, damp, bounds
        As for `invert`. A rule chooses the damping anew at every step, as in Occam's inversion.
    {reference}
    strategy : {{"jumping", "creeping"}}
        Jumping penalises the model. Creeping penalises each step, so its answer depends on the start, and goes on
        to fit as well as it can, or under "chi2", until the data are fitted.
    max_steps : int, default 50
        The most Gauss-Newton steps.
    {running}

    {returns}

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
    d, x0, tally = as_array(d, "d"), as_array(x0, "x0"), Tally()
    data, m = (host_vector(array, name, array.shape[0] if array.ndim else 1) for array, name in ((d, "d"), (x0, "x0")))
    m = m if bounds is None else np.clip(m, *(checked_bounds(bounds, len(m)) or ()))

    def call(function: Callable[[Array], Any], model: HostArray) -> Any:
        return function(backend_of(x0).asarray(model.copy(), model.dtype))

    def misfits(model: HostArray) -> HostArray:
        predicted = to_numpy(as_array(call(forward, model), "the result of forward"))
        if predicted.shape != data.shape:
            raise ValueError(f"forward must return shape {data.shape}, as d has, not {predicted.shape}")
        return data - predicted

    residuals = host_vector(misfits(m), "d - forward(x0)", len(data))
    with tally.showing("invert_nonlinear", progress):
        for steps in range(1, whole_number(max_steps, "max_steps", least=1) + 1):  # noqa: B007
            J = coerce(call(jacobian, m), "the Jacobian")
            if J._ranks:
                raise TypeError(NOT_PARTITIONED)
            if J.shape != (len(data), len(m)):
                raise ValueError(f"jacobian must return shape {(len(data), len(m))}, to match d and x0, not {J.shape}")
            linear = Problem(
                J,
                d,
                sigma=sigma,
                prior=prior,
                reference=reference if jumping else m,
                bounds=bounds,
                rtol=rtol,
                maxiter=maxiter,
                seed=seed,
                device=device,
            )
            linear = linear.about(m, residuals, tally)
            rule = checked_damp(damp, linear)
            fit = fit_problem(linear.silenced(), rule, Misfit(2.0), m - linear.reference)
            step, prior = to_numpy(fit.model) - m, linear.prior
            fitted = not jumping and rule == "chi2" and length(linear.b) <= linear.expected_misfit * (1 + 1e-6)
            converged = fitted or length(step) <= 100 * max(linear.rtol, linear.eps) * length(m)
            moved = (
                None
                if fitted
                else _search(linear, fit.damp * jumping if fit.damp else 0.0, m, step, residuals, misfits)
            )
            m, residuals = moved or (m, residuals)
            if converged or moved is None:
                break
    trouble = None if fitted else fit._trouble
    if not converged:
        trouble = (
            "Gauss-Newton ran out of steps; raise max_steps"
            if moved
            else "no Gauss-Newton step helps; check the Jacobian"
        )
    summary = f"{steps} Gauss-Newton steps ({strategy}) of {fit._summary[0]}", fit._summary[1]
    verified = converged and (fit.converged or fit._trouble is not None)
    found = make_fit(
        linear, m - linear.reference, verified, summary, None, trouble=trouble, residuals=residuals, damp=fit.damp
    )
    tangent = None
    if jumping and fit._linear is not None:
        tangent = fit._linear()
        tangent.assumes = "; ".join(filter(None, ["the problem is linear near the model", tangent.assumes]))
    return replace(found, tradeoff=fit.tradeoff, _noise=fit._noise, _linear=(lambda: tangent) if tangent else None)


def _search(
    linear: Problem,
    damp: float,
    m: HostArray,
    step: HostArray,
    residuals: HostArray,
    misfits: Callable[[HostArray], HostArray],
) -> tuple[HostArray, HostArray] | None:
    """The longest part of a step that does not raise the objective, and its residuals."""
    whiten, measurable = linear.weighting.whiten, not damp or linear.prior._has_penalty

    def objective(model: HostArray, residuals: HostArray) -> float:
        if not damp or not measurable:
            return length(whiten(residuals))
        penalty = linear.apply(linear.prior._penalty(len(m)), model - linear.reference, counted=False)
        return float(np.hypot(length(whiten(residuals)), damp * length(penalty)))

    limit = objective(m, residuals) + 100 * linear.eps * length(whiten(residuals + linear.apply(linear.G, m)))
    predicted = linear.apply(linear.A, step)
    for halving in range(_HALVINGS):
        part = 0.5**halving
        if np.isfinite(trial := misfits(m + part * step)).all():
            # Without L the penalty is unknown, so a step also passes where the linearisation holds.
            surprise = length(whiten(residuals - trial) - part * predicted)
            if objective(m + part * step, trial) <= limit or (
                not measurable and surprise <= _LINEAR_ENOUGH * part * length(predicted)
            ):
                return m + part * step, trial
    return None
