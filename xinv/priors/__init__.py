"""Priors for `xinv.invert`. Each stands for the L in ``damp^2 |L (m - reference)|^2``.

`total_variation` and `sparsity` add ``damp`` times a sum of magnitudes instead. All but a covariance and a smoother can
be scaled and added, as in ``total_variation(grid) + 0.1 * damping()``.
"""

from xinv._objective.prior import Prior
from xinv.priors._covariance import covariance, exponential_covariance, smoother
from xinv.priors._roughness import damping, roughness
from xinv.priors._smoothness import smoothness
from xinv.priors._sparsity import sparsity, total_variation

__all__ = [
    "Prior",
    "covariance",
    "damping",
    "exponential_covariance",
    "roughness",
    "smoother",
    "smoothness",
    "sparsity",
    "total_variation",
]
