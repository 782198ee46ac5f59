"""Tries a caller's `Loss` on residuals of many sizes, to refuse a wrong one and to learn its shape.

Its functions may hold a value for each datum, so they only ever get arrays of the length of the data, and each entry
is compared with itself alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.protocols import Array, HostArray
from xinv._objective.losses import KnownLoss, Loss
from xinv._objective.problem import Problem
from xinv_portable.arrays import to_numpy

_SIZES = np.geomspace(1.07e-4, 0.93e4, 48)  # Of a typical residual. They are not round, so that none lies on a knee.
_TINY = 1e-9  # Of a typical residual, for the shape at zero.
_AGREEMENT = 1e-2  # A mistake in a formula is far larger than this, and the error of a difference far smaller.
_MOST_KINKS = 2  # So many of the differences may straddle a kink.


def examined(loss: Loss, problem: Problem) -> KnownLoss:
    """The caller's loss, on the arrays of the problem's back end and with the facts about it."""
    trial = _Trial(loss, problem)
    at_zero = trial.value(problem.G.range.reals(np.zeros(problem.G.range.length)))
    typical = 1.0 if problem.weighting.is_stated else problem.data_unit
    r = typical * np.concatenate([_SIZES, -_SIZES])
    trial.check_derivative(r, typical)
    if loss.prox is not None:
        trial.check_prox(r)
    power, factor = trial.shape_at_zero(typical * _TINY)
    slopes = trial.on_host(trial.derivative, r)
    further = trial.on_host(trial.derivative, 1.5 * r)
    return KnownLoss(
        lambda r: trial.value(r) - at_zero,
        trial.derivative,
        None if loss.prox is None else trial.prox,
        curvature=trial.curvature,
        name="a loss of your own",
        power_at_zero=power,
        factor_at_zero=factor,
        is_robust=bool(np.any(np.abs(further) < (1.5 - _AGREEMENT) * np.abs(slopes))),
        is_convex=not np.any(np.abs(further) < (1 - _AGREEMENT) * np.abs(slopes)),
        is_traceable=False,
    )


class _Trial:
    """The caller's functions for the back end's arrays, and the tests of them."""

    def __init__(self, loss: Loss, problem: Problem) -> None:
        self._context = problem.context
        self._space = problem.G.range
        self._eps = max(self._space.eps, float(np.finfo("d" if self._context.origin.has_double else "f").eps))
        self._relative_step = self._eps ** (1 / 3)
        self.value = partial(self._call, loss.value, "value")
        self.derivative = partial(self._call, loss.derivative, "derivative")
        self.prox = partial(self._call, loss.prox, "prox")

    def curvature(self, r: Array) -> Array:
        """The second derivative, by differences."""
        step = self._relative_step * r
        return self._space.quotient(self.derivative(r + step) - self.derivative(r - step), 2 * step)

    def on_host(self, function: Callable[..., Array], *arguments: HostArray) -> HostArray:
        """A function of some numbers, with a row of results for each rank that has data."""
        length = self._space.length
        count = len(arguments[0])
        parts = []
        for first in range(0, count if length else 0, length or 1):
            padded = (self._space.reals(np.resize(values[first:], length)) for values in arguments)
            parts.append(to_numpy(function(*padded)[: min(count - first, length)]))
        own = [np.concatenate(parts).astype(float)] if parts else []
        rows = [row for each in self._context.ranks.each(own) for row in each] if self._context.ranks else own
        return np.array(rows)

    def check_derivative(self, r: HostArray, typical: float) -> None:
        step = self._relative_step * np.abs(r)
        slopes = self.on_host(self.derivative, r)
        above = self.on_host(self.value, r + step)
        below = self.on_host(self.value, r - step)
        if np.isnan([slopes, above])[..., np.abs(r) <= typical].any():
            raise ValueError("misfit's value and derivative must be defined for residuals of either sign, but gave NaN")
        # A formula such as log(1 + r**2) rounds as its larger terms do.
        rounding = 10 * self._eps * (np.abs(above) + np.abs(self.on_host(self.value, np.full(len(r), typical))))
        is_wrong = np.abs(above - below - 2 * step * slopes) > _AGREEMENT * np.abs(above - below) + rounding
        if is_wrong.sum(axis=1).max() > _MOST_KINKS:
            row, place = np.argwhere(is_wrong)[is_wrong.sum() // 2]
            expected = (above - below)[row, place] / (2 * step[place])
            raise ValueError(
                f"misfit's derivative is not that of its value: at r = {r[place]:.3g} it gives "
                f"{slopes[row, place]:.4g}, where differences give {expected:.4g}"
            )
        if (slopes * r < 0).any() or not slopes.any():
            raise ValueError("misfit's value must be least at r = 0, and grow from there on either side")

    def check_prox(self, r: HostArray) -> None:
        """Refuse a proximal map whose answer for half or twice the step is the better one."""
        slopes = np.abs(self.on_host(self.derivative, r)[0])
        steps = np.where((slopes > 0) & np.isfinite(slopes), 0.2 * np.abs(r) / slopes, 1.0)

        def excess(factor: float, r: Array, steps: Array) -> Array:
            own = self.prox(r, steps)
            other = self.prox(r, factor * steps)
            of_own = steps * self.value(own) + (own - r) ** 2 / 2
            of_other = steps * self.value(other) + (other - r) ** 2 / 2
            return of_own - of_other - (own - other) ** 2 / 4 - self._eps**0.5 * self._space.xp.abs(of_own)

        for factor in (0.5, 2.0):
            if (self.on_host(partial(excess, factor), r, steps) > 0).sum(axis=1).max() > _MOST_KINKS:
                raise ValueError("misfit's prox(r, step) must give the z of least step * value(z) + (z - r)**2 / 2")

    def shape_at_zero(self, size: float) -> tuple[float, float]:
        """The power and the factor for which the loss is ``factor |r|^power`` near zero."""
        near = float(np.abs(self.on_host(self.derivative, np.array([size, -size]))).mean())
        further = float(np.abs(self.on_host(self.derivative, np.array([2 * size, -2 * size]))).mean())
        if not (near and further):
            return np.inf, 0.0
        power = max(round(1 + float(np.log2(further / near)), 2), 1.0)
        return power, near / (power * size ** (power - 1))

    def _call(self, function: Any, name: str, *arguments: Any) -> Array:
        given = (x if isinstance(x, float) else self._context.for_callers_function(x, real=True) for x in arguments)
        result = as_array(function(*given), f"the result of misfit's {name}")
        if tuple(result.shape) != (self._space.length,):
            raise ValueError(
                f"misfit's {name} must work entry by entry, and so return shape ({self._space.length},), "
                f"not {tuple(result.shape)}"
            )
        return self._space.reals(result)
