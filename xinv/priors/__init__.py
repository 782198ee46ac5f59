"""Priors for `xinv.invert`. Each stands for the L in ``damp^2 |L (m - reference)|^2``.

`damping`, `roughness` and `smoothness` can be scaled and added, as in ``smoothness(grid) + 0.1 * damping()``, which
stacks their L.
"""

from xinv._objective.prior import Prior
from xinv.priors._covariance import covariance, exponential_covariance, smoother
from xinv.priors._roughness import damping, roughness
from xinv.priors._smoothness import smoothness

__all__ = ["Prior", "covariance", "damping", "exponential_covariance", "roughness", "smoother", "smoothness"]
