"""Maximum entropy."""

from typing import Any

from xinv._inversion.fit import Fit
from xinv._inversion.invert import invert
from xinv.priors import entropy


def invert_entropy(G: Any, d: Any, *, sigma: Any = None, default: Any = 1.0, **options: Any) -> Fit:
    """Find the positive model of greatest entropy ``-sum(p ln(p / q))``, for ``p = m / sum(m)``, that fits the data.

    It is `invert` with `xinv.priors.entropy`. It fits the data to a chi-square of N or, without `sigma`, to about 10
    ``rtol``.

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
    **options
        The other keywords of `invert`, apart from ``prior`` and ``reference``.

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
    return invert(G, d, sigma=sigma, prior=entropy(), reference=default, **options)
