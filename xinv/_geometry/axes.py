"""Values on a grid, with the names and the attributes that the CF conventions give their axes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array
from xinv._core.protocols import HostArray
from xinv_portable.arrays import to_numpy

_ATTRIBUTES = {
    "x": {"axis": "X"},
    "y": {"axis": "Y"},
    "lat": {"axis": "Y", "long_name": "latitude", "standard_name": "latitude", "units": "degrees_north"},
    "lon": {"axis": "X", "long_name": "longitude", "standard_name": "longitude", "units": "degrees_east"},
    "depth": {"axis": "Z", "long_name": "depth", "positive": "down"},
    "elevation": {"axis": "Z", "long_name": "elevation", "positive": "up"},
}


class Axis(NamedTuple):
    """One axis of a grid."""

    name: str
    edges: HostArray
    attributes: dict[str, str]

    @property
    def centers(self) -> HostArray:
        return (self.edges[:-1] + self.edges[1:]) / 2


def axes_of(grid: Any) -> list[Axis]:
    """The axes of a grid, with what it knows of their sense and unit."""
    axes = []
    for name, edges in zip(grid.axes, grid.edges, strict=True):
        unit = {"units": grid.length_unit} if grid.length_unit else {}
        known = _ATTRIBUTES.get(grid.vertical if name == "z" else name, {})
        axes.append(Axis(name, edges, {"long_name": name} | unit | known))
    return axes


def model_vectors(grid: Any, fields: Mapping[str, Any]) -> dict[str, HostArray]:
    """Each as a value for each cell in the model. A fit stands for its model, and an estimate for its value."""
    vectors = {}
    for name, field in fields.items():
        values = field if hasattr(field, "shape") else getattr(field, "model", getattr(field, "value", field))
        if isinstance(values, np.ma.MaskedArray):
            values = (values + 0.0).filled(np.nan)
        values = to_numpy(as_array(values, name))
        if values.shape not in ((grid.size,), grid.shape):
            raise ValueError(
                f"{name} must have shape ({grid.size},) or {grid.shape}, one value a cell, not {values.shape}"
            )
        vectors[name] = values[grid.mask] if values.shape == grid.shape and grid.mask is not None else values.ravel()
    return vectors


def check_names(fields: Mapping[str, Any], axes: tuple[str, ...]) -> None:
    """A field must not hide a coordinate."""
    if taken := [name for name in axes if name in fields]:
        raise ValueError(f"{taken[0]} names an axis of the grid; give that field another name")
