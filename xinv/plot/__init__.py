"""Pictures, drawn with matplotlib. Each function takes axes, or makes them, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("xinv.plot needs matplotlib: install it, or xinv's extra 'plot'") from error

from xinv.plot._curves import convergence, picard, residuals, spectrum, tradeoff
from xinv.plot._maps import coverage, errors, model, rays

__all__ = ["convergence", "coverage", "errors", "model", "picard", "rays", "residuals", "spectrum", "tradeoff"]
