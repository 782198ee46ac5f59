"""Losses: how much each residual adds to the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

from xinv._core.checks import real_number
from xinv._core.protocols import Array
from xinv._core.space import quotient

USUAL_KNEE = 1.345
"""Huber's knee, in standard deviations, that keeps 95% of the efficiency of least squares for normal errors."""

_PROXIMAL_STEPS = 8  # Newton's method starts within a factor of two of the root, and doubles its digits each time.


@dataclass(frozen=True, eq=False)
class Loss:
    """A misfit of your own, for `invert`: the sum of ``value(r)`` over the residuals ``r = (d - G m) / sigma``.

    Least squares is ``value = r**2``, so a loss that stands for a distribution is twice its negative log-likelihood.
    Each function works entry by entry, on arrays of the library of ``d``. For complex data, r is the modulus. The
    functions are tested against each other once, and refused if they disagree.

    Parameters
    ----------
    value : callable
        Maps r to the loss. It is least at 0, where it may have a corner. It need not be even or convex.
    derivative : callable
        Maps r to the derivative of `value`.
    prox : callable, optional
        Maps r and a step to the z that minimises ``step * value(z) + (z - r)**2 / 2``. The step is a number, or an
        array like r. It is needed only beside an l1 prior or `xinv.priors.proximal`.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> cauchy = xinv.Loss(lambda r: 2 * np.log1p(r**2), lambda r: 4 * r / (1 + r**2))
    >>> xinv.invert(np.ones((4, 1)), [0.9, 1.0, 1.1, 1000.0], sigma=0.1, damp=0, misfit=cauchy).model.round(3)
    array([1.])
    """

    value: Callable[[Any], Any]
    derivative: Callable[[Any], Any]
    prox: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("value", "derivative", "prox"):
            function = getattr(self, name)
            if not (callable(function) or (name == "prox" and function is None)):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownLoss(Loss):
    """A loss on a back end's arrays, with all that a minimiser may ask about it.

    Ours state these facts, and `examination.examined` finds them out for a caller's own.
    """

    name: str
    curvature: Callable[[Array], Array]
    """The second derivative."""
    degree: float | None = None
    """If the loss is homogeneous, the power of the residuals' unit by which it scales."""
    power_at_zero: float = 2.0
    factor_at_zero: float = 1.0
    """Near zero, the loss is this factor times ``|r| ** power_at_zero``."""
    is_quadratic: bool = False
    is_robust: bool = True
    """Whether it grows more slowly than a parabola, so that outliers count for less."""
    is_convex: bool = True
    is_traceable: bool = True
    """Whether `value`, `derivative` and `prox` can run within `Ops.entrywise`."""
    needs_spread: bool = False
    """Whether, without stated errors, its unit is to be estimated from the residuals."""
    expected: Callable[[Array], Array] | None = None
    """For a deviance, its mean if the data scattered about the predictions that leave these residuals."""
    information: Callable[[Array], Array] | None = None
    """For a deviance, Fisher's information of each datum."""

    @property
    def has_corner(self) -> bool:
        """Whether its curvature has no bound at zero, so that Newton's method needs it rounded off there."""
        return self.power_at_zero < 2

    @property
    def is_flat_at_zero(self) -> bool:
        return self.power_at_zero > 2

    @property
    def is_deviance(self) -> bool:
        """Whether it is that of a distribution whose variance depends on the prediction."""
        return self.expected is not None


LEAST_SQUARES = KnownLoss(
    value=lambda r: r * r,
    derivative=lambda r: 2 * r,
    prox=lambda r, step: r / (1 + 2 * step),
    curvature=lambda r: 2 + 0 * r,
    name="least squares",
    degree=2.0,
    is_quadratic=True,
    is_robust=False,
)


def huber(knee: float = USUAL_KNEE) -> KnownLoss:
    """Huber's loss: ``r^2`` up to the knee, and ``2 knee |r| - knee^2`` beyond it."""

    def value(r: Array) -> Array:
        xp = array_namespace(r)
        sizes = xp.abs(r)
        return xp.where(sizes <= knee, r * r, 2 * knee * sizes - knee * knee)

    def derivative(r: Array) -> Array:
        return 2 * clipped(r, knee)

    def prox(r: Array, step: Any) -> Array:
        return r - 2 * step * clipped(r / (1 + 2 * step), knee)

    def curvature(r: Array) -> Array:
        xp = array_namespace(r)
        return xp.where(xp.abs(r) <= knee, xp.full_like(r, 2.0), xp.zeros_like(r))

    return KnownLoss(value, derivative, prox, curvature=curvature, name=f"Huber misfit at {knee:g}", needs_spread=True)


def power(p: float) -> KnownLoss:
    """The loss ``|r|^p``, for p from 1 to 2."""
    if p == 2:
        return LEAST_SQUARES

    def value(r: Array) -> Array:
        return array_namespace(r).abs(r) ** p

    def derivative(r: Array) -> Array:
        return p * _signs(r) * array_namespace(r).abs(r) ** (p - 1)

    def prox(r: Array, step: Any) -> Array:
        if p == 1:
            return r - clipped(r, step)
        return _signs(r) * _proximal_sizes(array_namespace(r).abs(r), p, step)

    def curvature(r: Array) -> Array:
        return p * (p - 1) * array_namespace(r).abs(r) ** (p - 2)

    return KnownLoss(value, derivative, prox, curvature=curvature, name=f"l{p:g} misfit", degree=p, power_at_zero=p)


def named_loss(misfit: Any, knee: Any) -> KnownLoss:
    """The loss that a word or a number stands for."""
    if isinstance(misfit, str) and misfit == "huber":
        if not real_number(knee, "huber"):
            raise ValueError("huber must be positive")
        return huber(float(knee))
    if callable(misfit):
        raise TypeError("misfit is a function; give it with its derivative, as an xinv.Loss")
    p = {"l1": 1.0, "l2": 2.0}.get(misfit) if isinstance(misfit, str) else real_number(misfit, "misfit")
    if p is None or not 1 <= p <= 2:
        raise ValueError(
            f"misfit must be 'l2', 'l1', 'huber', 'poisson', a number p from 1 to 2, or a Loss, not {misfit!r}"
        )
    return power(p)


def clipped(values: Array, limit: Any) -> Array:
    """Real values, kept within plus and minus a limit, which is a number or an array."""
    xp = array_namespace(values)
    limits = xp.zeros_like(values) + limit
    return xp.minimum(xp.maximum(values, -limits), limits)


def _signs(values: Array) -> Array:
    xp = array_namespace(values)
    return quotient(xp, values, xp.abs(values))


def _proximal_sizes(sizes: Array, p: float, step: Any) -> Array:
    """The s that solves ``s + step p s^(p - 1) = sizes``.

    In ``u = s^(p - 1)`` the equation is convex, so Newton's method comes down to the root from any bound above it.
    """
    xp = array_namespace(sizes)
    exponent = 1 / (p - 1)
    rate = step * p
    u = xp.minimum(sizes ** (p - 1), sizes / rate)
    for _ in range(_PROXIMAL_STEPS):
        ratio = u ** (exponent - 1)
        u = xp.abs(u - ((ratio + rate) * u - sizes) / (exponent * ratio + rate))
    return u**exponent
