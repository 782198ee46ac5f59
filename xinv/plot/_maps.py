"""Pictures on a grid or a mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import ScalarFormatter

from xinv._appraisal.diagonals import Estimate
from xinv._core.checks import host_reals, real_number, whole_number
from xinv._core.images import flattened
from xinv._core.protocols import HostArray
from xinv._geometry import outlines
from xinv._geometry.arcs import Arcs, checked_major
from xinv._geometry.mesh import Mesh
from xinv._inversion.fit import Fit
from xinv.plot._common import axes_for, require
from xinv.tomography import Grid, SphericalGrid, hit_count

_MOST_RAYS = 5000
_PIXELS = 300  # Along each axis, for a mesh that has only centres.


def _frame(ax: Axes, grid: Grid, names: Sequence[str] | None, shown: Sequence[int]) -> None:
    """Label and scale the axes for two of the grid's, given as horizontal and vertical."""
    names = _names(grid, names)
    across, up = (grid.edges[axis] for axis in shown)
    downward = names[shown[1]].lower().startswith("depth")
    ax.set(xlabel=names[shown[0]], ylabel=names[shown[1]], xlim=(across.min(), across.max()))
    ax.set_ylim(*(up.min(), up.max())[:: -1 if downward else 1])
    _whole_coordinates(ax, across)
    if isinstance(grid, SphericalGrid):
        ax.set_aspect(1 / max(np.cos(np.radians(up.mean())), 0.2))
    elif 0.1 < np.ptp(across) / np.ptp(up) < 10:
        ax.set_aspect(1)


def _whole_coordinates(ax: Axes, across: HostArray) -> None:
    """Matplotlib would show a northing as a small number, with the rest in a corner."""
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-5, 9))
    if np.abs(across).max() >= max(1e4, 100 * np.ptp(across)):
        ax.tick_params("x", labelrotation=45)


def _names(grid: Grid, names: Sequence[str] | None) -> Sequence[str]:
    if names is None:
        if isinstance(grid, SphericalGrid):
            return "latitude (°)", "longitude (°)"
        # Matplotlib would take what lies between two dollar signs for a formula.
        unit = " ({})".format(grid.length_unit.replace("$", r"\$")) if grid.length_unit else ""
        return [(f"{grid.vertical} z".strip() if axis == "z" else axis) + unit for axis in grid.axes]
    if isinstance(names, str) or len(names) != grid.ndim:
        raise ValueError(f"names must hold a label for each of the grid's {grid.ndim} axes")
    return names


def _shown(grid: Grid, axis: int) -> list[int]:
    if whole_number(axis, "axis") > 2:
        raise ValueError(f"axis must be 0, 1 or 2, not {axis}")
    return [1, 0] if isinstance(grid, SphericalGrid) else [k for k in range(grid.ndim) if k != axis or grid.ndim < 3]


def _map(
    grid: Grid | Mesh,
    values: Any,
    label: str,
    names: Any,
    axis: int,
    at: float | None,
    ax: Axes | None,
    colours: dict[str, Any],
) -> Axes:
    frame = _frame_of(grid)
    shown = _shown(frame, axis)
    image = grid.checked_model(values) if isinstance(grid, Mesh) else grid.unravel(flattened(values, grid.shape))
    if image.dtype.kind == "c":
        raise TypeError("values must be real; draw their real part or their modulus")
    ax = axes_for(ax)
    if isinstance(grid, Mesh) and grid.grid is None:
        return _map_of_mesh(grid, image, label, names, axis, at, ax, colours)
    image = grid.unravel(image) if isinstance(grid, Mesh) else image
    grid = frame
    if grid.ndim == 1:
        ax.stairs(image, grid.edges[0], baseline=None, linewidth=1.5)
        ax.set(xlabel=_names(grid, names)[0], ylabel=label)
        _whole_coordinates(ax, grid.edges[0])
        return ax
    if grid.ndim == 3:
        edges = grid.edges[axis]
        _check_level(at, edges)
        layer = grid.shape[axis] // 2 if at is None else int(np.clip(np.digitize(at, edges) - 1, 0, len(edges) - 2))
        image = image.take(layer, axis)
        ax.set_title(f"{_names(grid, names)[axis]} = {edges[layer : layer + 2].mean():.9g}")
    image = np.ma.masked_invalid(image.T if shown[0] < shown[1] else image)
    drawn = ax.pcolormesh(*(grid.edges[k] for k in shown), image, rasterized=True, **colours)
    return _finished(ax, drawn, grid, label, names, shown)


def _map_of_mesh(
    mesh: Mesh, values: HostArray, label: str, names: Any, axis: int, at: Any, ax: Axes, colours: dict[str, Any]
) -> Axes:
    frame = _frame_of(mesh)
    shown = _shown(frame, axis)
    if mesh.ndim == 1:
        order = np.argsort(mesh.centers[:, 0])
        ax.plot(mesh.centers[order, 0], values[order], drawstyle="steps-mid", linewidth=1.5)
        ax.set(xlabel=_names(frame, names)[0], ylabel=label)
        return ax
    level = 0.0
    if mesh.ndim == 3:
        _check_level(at, edges := frame.edges[axis])
        level = float(np.median(mesh.centers[:, axis]) if at is None else min(at, np.nextafter(edges[1], -np.inf)))
        ax.set_title(f"{_names(frame, names)[axis]} = {level:.9g}")
    if mesh.outline is None:
        edges_of_pixels = [np.linspace(frame.edges[k][0], frame.edges[k][1], _PIXELS + 1) for k in shown]
        image = _nearest_values(mesh, values, edges_of_pixels, axis, level)
        return _finished(
            ax, ax.pcolormesh(*edges_of_pixels, image, rasterized=True, **colours), frame, label, names, shown
        )
    shapes, cells = outlines.polygons(mesh.outline, axis, level)
    style = {"edgecolors": "face", "linewidths": 0.2, "rasterized": True} | colours
    limits = style.pop("vmin", None), style.pop("vmax", None)
    drawn = PolyCollection(shapes, array=np.ma.masked_invalid(values[cells]), **style)  # type: ignore[arg-type]
    drawn.set_clim(*limits)  # type: ignore[arg-type]
    ax.add_collection(drawn)
    return _finished(ax, drawn, frame, label, names, shown)


def _nearest_values(mesh: Mesh, values: HostArray, edges: list[HostArray], axis: int, level: float) -> Any:
    """Each pixel has the value of the nearest centre, unless that is further away than its cell can reach."""
    from scipy.spatial import KDTree

    pixels = np.stack(np.meshgrid(*((along[:-1] + along[1:]) / 2 for along in edges)), axis=-1)
    pixels = np.insert(pixels, axis, level, axis=-1) if mesh.ndim == 3 else pixels
    distances, cells = KDTree(mesh.centers).query(pixels)
    return np.ma.masked_invalid(
        np.where(distances < np.linalg.norm(mesh.sides(), axis=1)[cells], values[cells], np.nan)
    )


def _frame_of(grid: Any) -> Grid:
    """A grid with the extent and the axes of some cells."""
    if not isinstance(grid, Mesh):
        require(grid, Grid, "grid")
        return grid
    if grid.grid is not None:
        return grid.grid
    if grid.outline is None:
        points = np.vstack([grid.centers - grid.sides() / 2, grid.centers + grid.sides() / 2])
    else:
        points = grid.outline.points[np.concatenate([rows.ravel() for _, rows in grid.outline.blocks])]
    return Grid(*np.column_stack([points.min(axis=0), points.max(axis=0)]))


def _check_level(at: Any, edges: HostArray) -> None:
    if at is not None and real_number(at, "at", least=edges.min()) > edges.max():
        raise ValueError(f"at must lie between {edges.min():g} and {edges.max():g}, not {at}")


def _finished(ax: Axes, drawn: Any, grid: Grid, label: str, names: Any, shown: list[int]) -> Axes:
    ax.set_facecolor("0.9")
    _frame(ax, grid, names, shown)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    return ax


def model(
    grid: Grid | Mesh,
    values: Any,
    *,
    label: str = "model",
    names: Sequence[str] | None = None,
    axis: int = 1,
    at: float | None = None,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """A model on its grid: a profile, a map, or a slice. Cells that are masked or not finite are grey.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells.
    values : Fit or array of shape (n,)
        The model.
    label : str
        For the colour bar.
    names : sequence of str, optional
        The label of each axis of the grid. One that starts with "depth" points down.
    axis : int, default 1
        In three dimensions, the axis that the slice cuts.
    at : float, optional
        Where it cuts. By default in the middle.
    **colours
        For ``pcolormesh``, such as ``cmap``, ``vmin`` and ``vmax``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.crosswell()
    >>> xinv.plot.model(problem.grid, problem.model, names=("x (m)", "depth (m)")).get_ylim()
    (np.float64(100.0), np.float64(0.0))
    """
    values = values.model if isinstance(values, Fit) else values
    return _map(grid, values, label, names, axis, at, ax, {"cmap": "viridis"} | colours)


def errors(
    grid: Grid | Mesh,
    values: Any,
    *,
    label: str = "standard deviation",
    names: Sequence[str] | None = None,
    axis: int = 1,
    at: float | None = None,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """A map of errors or of resolution, in colours that set it apart from a model.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells.
    values : Estimate or array of shape (n,)
        As from `xinv.posterior_std` or `xinv.resolution`.
    label : str
        For the colour bar.
    names : sequence of str, optional
        The label of each axis of the grid. One that starts with "depth" points down.
    axis : int, default 1
        In three dimensions, the axis that the slice cuts.
    at : float, optional
        Where it cuts. By default in the middle.
    **colours
        For ``pcolormesh``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.crosswell(5, 10)
    >>> fit = xinv.invert(problem.G, problem.d, sigma=problem.sigma, damp=10)
    >>> xinv.plot.errors(problem.grid, xinv.posterior_std(fit)).get_xlabel()
    'x'
    """
    values = values.value if isinstance(values, Estimate) else values
    return _map(grid, values, label, names, axis, at, ax, {"cmap": "magma"} | colours)


def coverage(
    grid: Grid | Mesh,
    G: Any,
    *,
    names: Sequence[str] | None = None,
    axis: int = 1,
    at: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The number of rays through each cell. Cells with none are grey.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells.
    G : matrix, or array of shape (n,)
        The ray matrix, or its `~xinv.tomography.hit_count`.
    names : sequence of str, optional
        The label of each axis of the grid. One that starts with "depth" points down.
    axis : int, default 1
        In three dimensions, the axis that the slice cuts.
    at : float, optional
        Where it cuts. By default in the middle.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.crosswell()
    >>> xinv.plot.coverage(problem.grid, problem.G).get_ylabel()
    'y'
    """
    hits = host_reals(G, "G") if len(getattr(G, "shape", ())) == 1 else hit_count(G)
    colours = {"cmap": "cividis", "norm": LogNorm(1, max(hits.max(initial=0), 10))}
    return _map(grid, np.where(hits > 0, hits, np.nan), "rays through the cell", names, axis, at, ax, colours)


def rays(
    grid: Grid | Mesh,
    sources: Any = None,
    receivers: Any = None,
    *,
    paths: Sequence[Any] | None = None,
    major: Any = False,
    names: Sequence[str] | None = None,
    axis: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """The rays and their ends. Of more than 5000, an even sample is drawn.

    Parameters
    ----------
    grid : Grid or Mesh
        Of two or three dimensions.
    sources, receivers : array of shape (rays, axes)
        As for `~xinv.tomography.ray_matrix`.
    paths : sequence of arrays of shape (points, axes), optional
        Instead of those: the points of each bent ray, as in a fit from `xinv.invert_first_arrivals`.
    major : bool or boolean array of shape (rays,), default False
        On a sphere, whether each ray goes the long way round.
    names : sequence of str, optional
        The label of each axis of the grid. One that starts with "depth" points down.
    axis : int, default 1
        In three dimensions, the axis to look along.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.crosswell(stations=4)
    >>> len(xinv.plot.rays(problem.grid, problem.sources, problem.receivers).collections[0].get_paths())
    16
    """
    grid = _frame_of(grid)
    if not (sources is None) == (receivers is None) != (paths is None):
        raise TypeError("rays takes either sources and receivers, or paths")
    if paths is not None:
        paths = [host_reals(path, f"paths[{index}]") for index, path in enumerate(paths)]
        if isinstance(grid, SphericalGrid) or any(path.shape[1:] != (grid.ndim,) or len(path) < 2 for path in paths):
            raise ValueError("paths must each have shape (points, axes), on a grid of straight axes")
        sources, receivers = (np.reshape([path[end] for path in paths], (-1, grid.ndim)) for end in (0, -1))
    starts, ends = host_reals(sources, "sources"), host_reals(receivers, "receivers")
    if grid.ndim == 1 or starts.shape != ends.shape or starts.shape[1:] != (grid.ndim,):
        raise ValueError("sources and receivers must both have shape (rays, axes), on a grid of two or three axes")
    chosen = np.random.default_rng(0).permutation(len(starts))[:_MOST_RAYS]
    lines, shown, ax = np.stack([starts[chosen], ends[chosen]], axis=1), _shown(grid, axis), axes_for(ax)
    drawn: Any = lines if paths is None else [paths[ray] for ray in chosen]
    if isinstance(grid, SphericalGrid):
        arcs, west = (
            Arcs(lines[:, 0], lines[:, 1], checked_major(major, len(starts))[chosen]),
            grid.edges[1].mean() - 180,
        )
        latitudes, longitudes = arcs.places(
            np.arange(len(lines))[:, None], np.outer(arcs.angles, np.linspace(0, 1, 33))
        )
        lines = np.stack([latitudes, west + (longitudes - west) % 360], axis=-1)
        drawn = lines.copy()
        drawn[:, 1:][np.abs(np.diff(lines[..., 1])) > 180] = np.nan  # No stroke across the map at its seam.
    opacity = float(np.clip(6 / np.sqrt(len(lines) + 1), 0.05, 1))
    ax.add_collection(LineCollection([line[:, shown] for line in drawn], colors="0.1", linewidths=0.4, alpha=opacity))
    for end, marker, label in ((0, "*", "sources"), (-1, "v", "receivers")):
        points = np.unique(lines[:, end][:, shown], axis=0)
        ax.plot(*points.T, marker, markersize=5 if len(points) < 200 else 2, label=label, clip_on=False)
    _frame(ax, grid, names, shown)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
