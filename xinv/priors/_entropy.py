"""Maximum entropy."""

from xinv._objective.prior import Prior
from xinv.priors._roughness import Roughness


class _Entropy(Roughness):
    _has_squares = False
    _entropy_spans = (slice(None),)


def entropy() -> Prior:
    """Prefer the positive model of greatest entropy ``-sum(p ln(p / q))``, for ``p = m / sum(m)``.

    The shape q that the model takes where the data say nothing is the ``reference``, which must be positive, and whose
    scale does not matter. By default it is flat. The rule for the damping is "chi2", and without errors the data are
    fitted to about 10 ``rtol``. At a given damping, the misfit's gradient balances that of ``2 damp^2 sum(m)`` times
    the entropy, with the sum held fixed.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> xinv.invert([[1, 1, 0], [0, 0, 1]], [4, 1], prior=xinv.priors.entropy()).model.round(4)
    array([2., 2., 1.])
    """
    return _Entropy("maximum entropy", None)
