"""Priors for `xinv.invert`. Each stands for the L in ``damp^2 |L (m - reference)|^2``.

`total_variation`, `sparsity` and `proximal` add ``damp`` times a function that need not be smooth instead. All but a
covariance, a smoother and entropy can be scaled and added, as in ``total_variation(grid) + 0.1 * damping()``. `blocks`
gives each part of a model a prior of its own, and `fixed` keeps the damping off one.
"""

from xinv._objective.prior import Prior
from xinv.priors._blocks import blocks
from xinv.priors._covariance import covariance, exponential_covariance, smoother
from xinv.priors._entropy import entropy
from xinv.priors._roughness import damping, fixed, roughness
from xinv.priors._smoothness import smoothness
from xinv.priors._sparsity import proximal, sparsity, total_variation

__all__ = [
    "Prior",
    "blocks",
    "covariance",
    "damping",
    "entropy",
    "exponential_covariance",
    "fixed",
    "proximal",
    "roughness",
    "smoother",
    "smoothness",
    "sparsity",
    "total_variation",
]
