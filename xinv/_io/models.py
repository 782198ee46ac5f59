"""Models on a grid or a mesh, in the formats of other programs."""

import pathlib
import re
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry import outlines
from xinv._geometry.axes import Axis, axes_of, check_names, model_vectors
from xinv._geometry.limits import check_cell_count
from xinv._geometry.mesh import Mesh, Outline
from xinv._io.streams import Path, checked_path
from xinv._io.writers import replacing
from xinv.tomography import Grid

_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_DIRECTIONS = {"x": 0, "lon": 0, "y": 1, "lat": 1, "z": 2}
_MOST_REFINEMENT = 50  # Even cells for each uneven one, so that one thin layer does not make a file huge.


class Model(NamedTuple):
    """``fields`` have a real value for each cell in the model."""

    grid: Any
    axes: list[Axis]
    fields: dict[str, HostArray]
    units: Mapping[str, str]

    def images(self, axes: list[Axis]) -> dict[str, HostArray]:
        """With NaN in masked cells, and these axes in turn."""
        order = [[own.name for own in self.axes].index(axis.name) for axis in axes]
        return {name: self.grid.unravel(values.astype(float)).transpose(order) for name, values in self.fields.items()}

    @property
    def slowest_first(self) -> list[Axis]:
        """Both formats have x vary fastest."""
        return sorted(self.axes, key=lambda axis: -_DIRECTIONS[axis.name])


def write_model(path: Path, grid: Grid | Mesh, *, units: Mapping[str, str] | None = None, **fields: Any) -> None:
    """Write values on a grid or a mesh for other programs, and replace the file atomically.

    Parameters
    ----------
    path : str or path
        Its ending picks the format: ``.csv``, a row for each cell in the model; ``.nc``, NetCDF by the CF conventions,
        for xarray and GMT; ``.grd``, the same on evenly spaced cells, which GMT needs; ``.vtk``, a legacy
        rectilinear grid, for ParaView; or ``.vtu``, cells of any shape for the same, which needs the extra ``meshes``.
        The first and the last leave masked cells out, and the others have NaN there.
    grid : xinv.tomography.Grid or Mesh
        The cells, with the names, the sense and the unit of their axes. A mesh that is not made of a grid's cells goes
        only into the first format and the last.
    units : dict, optional
        The unit of each field, such as ``{"slowness": "s/km"}``, for NetCDF.
    **fields : array, Fit or Estimate
        Each has a value for each cell in the model, or the grid's shape. A complex one is written as two, whose names
        end in ``_real`` and ``_imaginary``.

    Examples
    --------
    >>> import pathlib, tempfile, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xinv.write_model(path := pathlib.Path(folder, "m.csv"), xinv.tomography.Grid([0, 2, 6]), speed=[3.5, 5.0])
    ...     path.read_text().split()
    ['x,speed', '1,3.5', '4,5.0']
    """
    path = pathlib.Path(checked_path(path))
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f"path must end in one of {', '.join(WRITERS)}, not {path.name!r}")
    if not isinstance(grid, Grid | Mesh):
        raise TypeError(f"grid must be a Grid, or a Mesh as from xinv.asmesh, not {type(grid).__name__}")
    finest = grid.grid if isinstance(grid, Mesh) else grid
    if finest is None and path.suffix.lower() not in (".csv", ".vtu"):
        raise ValueError(f"path must end in .csv or .vtu for a mesh that is not on a grid, not {path.name!r}")
    if not fields:
        raise ValueError("there is nothing to write; name a field, as in write_model(path, grid, slowness=fit.model)")
    if wrong := [name for name in fields if not _NAME.fullmatch(name)]:
        raise ValueError(f"a field's name must be an ASCII letter, then letters, digits or _, not {wrong[0]!r}")
    check_names(fields, grid.axes)
    real: list[tuple[str, HostArray]] = []
    for name, values in model_vectors(grid, fields).items():
        is_complex = values.dtype.kind == "c"
        real += [(f"{name}_real", values.real), (f"{name}_imaginary", values.imag)] if is_complex else [(name, values)]
    if len(dict(real)) < len(real):
        raise ValueError("the parts of a complex field would take the name of another; rename one")
    if not isinstance(units := {} if units is None else units, Mapping) or not set(units) <= set(fields):
        raise ValueError("units must map the names of fields to text, as in {'slowness': 's/km'}")
    with replacing(path) as stream:
        WRITERS[path.suffix.lower()](stream, Model(grid, axes_of(finest) if finest else [], dict(real), units))


def write_columns(stream: IO[bytes], places: dict[str, HostArray], fields: dict[str, HostArray]) -> None:
    """Values keep every digit. Coordinates lose the last, which is only the rounding of their arithmetic."""
    formats = ["%.15g"] * len(places) + ["%s" if values.dtype.kind == "f" else "%d" for values in fields.values()]
    rows = np.rec.fromarrays([*places.values(), *fields.values()])
    np.savetxt(stream, rows, formats, ",", header=",".join([*places, *fields]), comments="")


def _write_csv(stream: IO[bytes], model: Model) -> None:
    write_columns(stream, dict(zip(model.grid.axes, model.grid.centers.T, strict=True)), model.fields)


class _Borrowed:
    """SciPy closes the stream that it has written."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self.write, self.seek, self.tell = stream.write, stream.seek, stream.tell

    def close(self) -> None:
        self.closed = True


def _is_even(edges: HostArray) -> bool:
    return bool(np.ptp(np.diff(edges)) <= 1e-9 * np.ptp(edges))


def _evened(edges: HostArray) -> HostArray:
    """Even edges over the same span, about as fine as the finest of these."""
    if _is_even(edges):
        return edges
    count = np.ceil(np.ptp(edges) / np.abs(np.diff(edges)).min() - 1e-9)
    return np.linspace(edges[0], edges[-1], int(min(count, _MOST_REFINEMENT * len(edges))) + 1)


def _write_netcdf(stream: IO[bytes], model: Model, *, even: bool = False) -> None:
    from scipy.io import netcdf_file

    given = model.slowest_first
    axes = [axis._replace(edges=_evened(axis.edges)) for axis in given] if even else list(given)
    for place in {len(axes) - 1} | ({0} if len(axes) == 3 else set()):  # GMT needs these to ascend.
        axes[place] = axes[place]._replace(edges=np.sort(axes[place].edges))
    check_cell_count([len(axis.centers) for axis in axes], "even cells")
    cells = np.ix_(*(np.digitize(new.centers, old.edges) - 1 for new, old in zip(axes, given, strict=True)))
    # GMT takes the first variable with two dimensions for the map, so bounds are written only where centres lack them.
    uneven = [axis for axis in axes if len(axis.centers) == 1 or not _is_even(axis.edges)]
    # GMT can learn the width of a lone cell only from its actual_range, which CF reserves for the range of the centres.
    lone = [axis.name for axis in axes if len(axis.centers) == 1]
    with netcdf_file(_Borrowed(stream), "w", version=2) as file:

        def add(name: str, dimensions: list[str], values: HostArray, attributes: Mapping[str, Any]) -> None:
            if name in file.variables:
                raise ValueError(f"{name} names the edges of the cells; give that field another name")
            variable = file.createVariable(name, "d", dimensions)
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value.encode() if isinstance(value, str) else value)

        file.Conventions = "COARDS" if lone else "CF-1.8"
        file.source = "xinv"
        file.node_offset = np.int32(1)  # Tells GMT that the values are those of cells, and not of their corners.
        for axis in axes:
            file.createDimension(axis.name, len(axis.centers))
            span = {"actual_range": np.sort(axis.edges)} if axis.name in lone else {}
            add(axis.name, [axis.name], axis.centers, axis.attributes | span)
        for name, whole in model.images(axes).items():
            image = whole[cells]
            finite, unit = image[np.isfinite(image)], model.units.get(name)
            span = {"actual_range": np.array([finite.min(), finite.max()])} if finite.size else {}
            facts = {"long_name": name, "_FillValue": np.float64(np.nan)} | span | ({"units": unit} if unit else {})
            add(name, [axis.name for axis in axes], image, facts)
        if uneven:
            file.createDimension("nv", 2)
        for axis in uneven:
            file.variables[axis.name].bounds = name = f"{axis.name}_bnds"
            add(name, [axis.name, "nv"], np.column_stack([axis.edges[:-1], axis.edges[1:]]), {})


def _write_vtk(stream: IO[bytes], model: Model) -> None:
    """Binary, since VTK reads no NaN from text. Its coordinates must ascend, and its numbers are big-endian."""

    def block(heading: str, values: HostArray) -> None:
        stream.writelines([f"{heading}\n".encode(), values.astype(">f8").tobytes(), b"\n"])

    axes, edges = model.slowest_first, [np.zeros(1)] * 3
    for axis in axes:
        edges[_DIRECTIONS[axis.name]] = np.sort(axis.edges)
    sizes = " ".join(str(len(along)) for along in edges)
    stream.write(f"# vtk DataFile Version 3.0\nxinv\nBINARY\nDATASET RECTILINEAR_GRID\nDIMENSIONS {sizes}\n".encode())
    for letter, along in zip("XYZ", edges, strict=True):
        block(f"{letter}_COORDINATES {len(along)} double", along)
    descending = tuple(place for place, axis in enumerate(axes) if axis.edges[0] > axis.edges[1])
    (name, first), *others = ((name, np.flip(image, descending)) for name, image in model.images(axes).items())
    block(f"CELL_DATA {first.size}\nSCALARS {name} double 1\nLOOKUP_TABLE default", first)
    if others:  # By default a reader takes only the first SCALARS, but every array of a FIELD.
        stream.write(f"FIELD others {len(others)}\n".encode())
    for name, image in others:
        block(f"{name} 1 {image.size} double", image)


def _write_vtu(stream: IO[bytes], model: Model) -> None:
    """Merged cells are written as those of their grid, and cells without corners as points."""
    try:
        import meshio
    except ImportError as error:
        raise ImportError("a .vtu file needs meshio: install it, or xinv's extra 'meshes'") from error
    grid = model.grid
    cells: Any = slice(None)
    if isinstance(grid, Mesh) and grid.grid is not None:
        cells = grid.labels
        grid = grid.grid
    outline = grid.outline if isinstance(grid, Mesh) else outlines.of_grid(grid)
    outline = outline or Outline(grid.centers, [("vertex", np.arange(grid.size)[:, None])])
    points = np.zeros((len(outline.points), 3))
    points[:, [_DIRECTIONS[name] for name in grid.axes]] = outline.points
    bounds = np.cumsum([len(rows) for _, rows in outline.blocks])[:-1]
    data = {name: np.split(values[cells].astype(float), bounds) for name, values in model.fields.items()}
    with tempfile.TemporaryDirectory() as folder:  # It writes only to a path.
        draft = pathlib.Path(folder, "model.vtu")
        meshio.write(draft, meshio.Mesh(points, outline.blocks, cell_data=data))
        stream.write(draft.read_bytes())


WRITERS: dict[str, Callable[[IO[bytes], Model], None]] = {
    ".csv": _write_csv,
    ".nc": _write_netcdf,
    ".vtk": _write_vtk,
    ".vtu": _write_vtu,
    ".grd": partial(_write_netcdf, even=True),
}
