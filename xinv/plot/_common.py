"""What every picture shares."""

from typing import Any

from matplotlib.axes import Axes

_AXES = """ax : matplotlib.axes.Axes, optional
    Where to draw. By default it is a new figure.

Returns
-------
matplotlib.axes.Axes"""
_NAMES = """names : sequence of str, optional
    The label of each axis of the grid. One that starts with "depth" points down."""


def axes_for(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib axes, not {type(ax).__name__}")
    return ax


def require(value: Any, kind: type, name: str) -> None:
    """Refuse a value of another type."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
