"""Pictures, drawn with matplotlib. Each function takes axes, or makes them, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xinv._appraisal.diagnosis import Diagnosis
from xinv._appraisal.diagonals import Estimate
from xinv._core.checks import as_array, host_reals, real_number, whole_number
from xinv._core.docs import filled_from
from xinv._core.protocols import HostArray
from xinv._core.result import Result
from xinv._inversion.data import checked_sigma
from xinv._inversion.fit import Fit
from xinv.tomography import Grid, SphericalGrid, hit_count
from xinv.tomography._sphere import Arcs
from xinv_portable.backend import to_numpy

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm
except ImportError as error:
    raise ImportError("xinv.plot needs matplotlib: install it, or xinv's extra 'plot'") from error

__all__ = ["convergence", "coverage", "errors", "model", "picard", "rays", "residuals", "spectrum", "tradeoff"]

_MOST_RAYS = 5000
_AXES = """ax : matplotlib.axes.Axes, optional
    Where to draw. By default it is a new figure.

Returns
-------
matplotlib.axes.Axes"""
_NAMES = """names : sequence of str, optional
    The label of each axis of the grid. One that starts with "depth" points down."""
_plot_docstring = filled_from(
    ax=_AXES,
    names=_NAMES,
    section="""axis : int, default 1
    In three dimensions, the axis that the slice cuts.
at : float, optional
    Where it cuts. By default in the middle.""",
)


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib axes, not {type(ax).__name__}")
    return ax


def _require(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def _logarithmic(ax: Axes, *values: HostArray) -> None:
    """Matplotlib warns of a logarithmic axis that has nothing to show."""
    if any((np.asarray(part) > 0).any() for part in values):
        ax.set_yscale("log", nonpositive="mask")


@_plot_docstring
def convergence(result: Result | Mapping[str, Result], *, ax: Axes | None = None) -> Axes:
    """The residual at each step, over the first. For least squares, also that of the normal equations.

    Parameters
    ----------
    result : Result, or dict of them
        From a solver. The keys of a dict label the curves.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.poisson(8)
    >>> xinv.plot.convergence(xinv.cg(problem.G, problem.d)).get_xlabel()
    'step'
    """
    results = result if isinstance(result, Mapping) else {"": result}
    for one in results.values():
        _require(one, Result, "result")
    ax = _axes(ax)
    for number, (name, one) in enumerate(results.items(), len(ax.lines)):
        curves = {"$|r|$": (one.history.residual_norm, "-"), "$|A'r|$": (one.history.normal_residual_norm, "--")}
        for label, (norms, style) in curves.items():
            if norms is not None:
                lines = ax.plot(norms / np.where(norms[0] > 0, norms[0], 1), style, color=f"C{number}")
                lines[0].set_label(f"{name} {label}".strip())
                _logarithmic(ax, norms)
    ax.set(xlabel="step", ylabel="norm, relative to the start")
    ax.legend()
    return ax


@_plot_docstring
def tradeoff(fit: Fit, *, rules: bool = False, ax: Axes | None = None) -> Axes:
    """Roughness against misfit, as far as the run has found them, with the fit marked.

    Parameters
    ----------
    fit : Fit
        From `xinv.invert`.
    rules : bool, default False
        Also mark the damping that each rule picks, which may extend the run.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw()
    >>> xinv.plot.tradeoff(xinv.invert(problem.G, problem.d), rules=True).get_yscale()
    'log'
    """
    _require(fit, Fit, "fit")
    if (curve := fit.tradeoff) is None or fit.damp is None:
        raise ValueError("fit has no damping to trade; for truncated SVD see xinv.appraisal.truncation_tradeoff")
    marks, ax = {"fit": fit.damp} | (curve.choices if rules else {}), _axes(ax)
    here = curve._point(fit.damp)
    points = np.array([curve._point(damp) for damp in sorted([*curve.damp, fit.damp])])
    # The curve's far ends would squeeze the part that matters into a corner.
    shown = (points[:, 1] >= here.roughness / 100) & (rules | (points[:, 1] <= 1000 * here.roughness))
    ax.plot(*points[shown].T, ".-", color="0.35")
    for (name, damp), marker in zip(marks.items(), "osD^", strict=False):
        if damp is not None:
            style = {"markersize": 9} if name == "fit" else {"markersize": 12, "fillstyle": "none"}
            ax.plot(*curve._point(damp), marker, label=f"{name}: damping {damp:.3g}", **style)
    if here.misfit > 0 and here.roughness > 0:
        ax.set(xscale="log", yscale="log")
        _plain_ticks(ax, points[shown, 0])
    ax.set(xlabel="misfit $|W(Gm - d)|$", ylabel="roughness $|L(m - m_0)|$")
    ax.legend()
    return ax


def _plain_ticks(ax: Axes, values: HostArray) -> None:
    """Within a decade or so, the labels of a logarithmic axis run into each other."""
    from matplotlib import ticker

    if values.max() < 20 * values.min():
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
        ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())


@_plot_docstring
def spectrum(values: Diagnosis | Any, *, ax: Axes | None = None) -> Axes:
    """Singular values against their index.

    Parameters
    ----------
    values : Diagnosis or array
        From `xinv.appraisal.diagnose`, or the values themselves.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> xinv.plot.spectrum([3, 1, 0.1]).get_ylabel()
    'singular value'
    """
    values = values.singular_values if isinstance(values, Diagnosis) else host_reals(values, "values")
    ax = _axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, ".-", label="singular value $s$", zorder=3)
    _logarithmic(ax, values)
    ax.set(xlabel="index", ylabel="singular value")
    return ax


@_plot_docstring
def picard(diagnosis: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """The singular values, the data's coefficients, and their ratio. Where the ratio starts to grow, noise rules.

    Parameters
    ----------
    diagnosis : Diagnosis
        From `xinv.appraisal.diagnose`, with data.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw(20)
    >>> len(xinv.plot.picard(xinv.appraisal.diagnose(problem.G, problem.d)).lines)
    3
    """
    _require(diagnosis, Diagnosis, "diagnosis")
    if diagnosis.picard is None:
        raise ValueError("diagnosis has no Picard coefficients; give diagnose the data")
    values, parts = diagnosis.singular_values[: diagnosis.rank], diagnosis.picard[: diagnosis.rank]
    ax, index, size = spectrum(values, ax=ax), np.arange(1, len(values) + 1), 5 if len(values) < 100 else 2
    ax.plot(index, parts, "x", markersize=size, label="data $|u'd|$")
    ax.plot(index, parts / values, "o", markersize=size, fillstyle="none", label="model $|u'd| / s$")
    ax.set(ylabel="size")
    ax.legend()
    return ax


def _frame(ax: Axes, grid: Grid, names: Sequence[str] | None, shown: Sequence[int]) -> None:
    """Label and scale the axes for two of the grid's, given as horizontal and vertical."""
    names = _names(grid, names)
    across, up = (grid.edges[axis] for axis in shown)
    downward = names[shown[1]].lower().startswith("depth")
    ax.set(xlabel=names[shown[0]], ylabel=names[shown[1]], xlim=(across.min(), across.max()))
    ax.set_ylim(*(up.min(), up.max())[:: -1 if downward else 1])
    if isinstance(grid, SphericalGrid):
        ax.set_aspect(1 / max(np.cos(np.radians(up.mean())), 0.2))
    elif 0.1 < np.ptp(across) / np.ptp(up) < 10:
        ax.set_aspect(1)


def _names(grid: Grid, names: Sequence[str] | None) -> Sequence[str]:
    if names is None:
        return ("latitude (°)", "longitude (°)") if isinstance(grid, SphericalGrid) else "xyz"[: grid.ndim]
    if isinstance(names, str) or len(names) != grid.ndim:
        raise ValueError(f"names must hold a label for each of the grid's {grid.ndim} axes")
    return names


def _shown(grid: Grid, axis: int) -> list[int]:
    if whole_number(axis, "axis") > 2:
        raise ValueError(f"axis must be 0, 1 or 2, not {axis}")
    return [1, 0] if isinstance(grid, SphericalGrid) else [k for k in range(grid.ndim) if k != axis or grid.ndim < 3]


def _map(
    grid: Grid,
    values: Any,
    label: str,
    names: Any,
    axis: int,
    at: float | None,
    ax: Axes | None,
    colours: dict[str, Any],
) -> Axes:
    _require(grid, Grid, "grid")
    image, shown = grid.unravel(values), _shown(grid, axis)
    if image.dtype.kind == "c":
        raise TypeError("values must be real; draw their real part or their modulus")
    ax = _axes(ax)
    if grid.ndim == 1:
        ax.stairs(image, grid.edges[0], baseline=None, linewidth=1.5)
        ax.set(xlabel=_names(grid, names)[0], ylabel=label)
        return ax
    if grid.ndim == 3:
        edges = grid.edges[axis]
        if at is not None and real_number(at, "at", least=edges.min()) > edges.max():
            raise ValueError(f"at must lie between {edges.min():g} and {edges.max():g}, not {at}")
        layer = grid.shape[axis] // 2 if at is None else int(np.clip(np.digitize(at, edges) - 1, 0, len(edges) - 2))
        image = image.take(layer, axis)
        ax.set_title(f"{_names(grid, names)[axis]} = {edges[layer : layer + 2].mean():.4g}")
    image = np.ma.masked_invalid(image.T if shown[0] < shown[1] else image)
    mesh = ax.pcolormesh(*(grid.edges[k] for k in shown), image, rasterized=True, **colours)
    ax.set_facecolor("0.9")
    _frame(ax, grid, names, shown)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    return ax


@_plot_docstring
def model(
    grid: Grid,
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
    grid : Grid
        The cells.
    values : Fit or array of shape (n,)
        The model.
    label : str
        For the colour bar.
    {names}
    {section}
    **colours
        For ``pcolormesh``, such as ``cmap``, ``vmin`` and ``vmax``.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.crosswell()
    >>> xinv.plot.model(problem.grid, problem.model, names=("x (m)", "depth (m)")).get_ylim()
    (np.float64(100.0), np.float64(0.0))
    """
    values = values.model if isinstance(values, Fit) else values
    return _map(grid, values, label, names, axis, at, ax, {"cmap": "viridis"} | colours)


@_plot_docstring
def errors(
    grid: Grid,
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
    grid : Grid
        The cells.
    values : Estimate or array of shape (n,)
        As from `xinv.posterior_std` or `xinv.resolution`.
    label : str
        For the colour bar.
    {names}
    {section}
    **colours
        For ``pcolormesh``.
    {ax}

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


@_plot_docstring
def coverage(
    grid: Grid,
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
    grid : Grid
        The cells.
    G : matrix, or array of shape (n,)
        The ray matrix, or its `~xinv.tomography.hit_count`.
    {names}
    {section}
    {ax}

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


@_plot_docstring
def rays(
    grid: Grid,
    sources: Any,
    receivers: Any,
    *,
    names: Sequence[str] | None = None,
    axis: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """The rays and their ends. Of more than 5000, an even sample is drawn.

    Parameters
    ----------
    grid : Grid
        Of two or three dimensions.
    sources, receivers : array of shape (rays, axes)
        As for `~xinv.tomography.ray_matrix`.
    {names}
    axis : int, default 1
        In three dimensions, the axis to look along.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.crosswell(stations=4)
    >>> len(xinv.plot.rays(problem.grid, problem.sources, problem.receivers).collections[0].get_paths())
    16
    """
    _require(grid, Grid, "grid")
    starts, ends = host_reals(sources, "sources"), host_reals(receivers, "receivers")
    if grid.ndim == 1 or starts.shape != ends.shape or starts.shape[1:] != (grid.ndim,):
        raise ValueError("sources and receivers must both have shape (rays, axes), on a grid of two or three axes")
    chosen = np.random.default_rng(0).permutation(len(starts))[:_MOST_RAYS]
    lines, shown, ax = np.stack([starts[chosen], ends[chosen]], axis=1), _shown(grid, axis), _axes(ax)
    drawn = lines
    if isinstance(grid, SphericalGrid):
        arcs, west = Arcs(lines[:, 0], lines[:, 1]), grid.edges[1].mean() - 180
        latitudes, longitudes = arcs.places(
            np.arange(len(lines))[:, None], np.outer(arcs.angles, np.linspace(0, 1, 33))
        )
        lines = np.stack([latitudes, west + (longitudes - west) % 360], axis=-1)
        drawn = lines.copy()
        drawn[:, 1:][np.abs(np.diff(lines[..., 1])) > 180] = np.nan  # No stroke across the map at its seam.
    opacity = float(np.clip(6 / np.sqrt(len(lines) + 1), 0.05, 1))
    ax.add_collection(LineCollection(list(drawn[..., shown]), colors="0.1", linewidths=0.4, alpha=opacity))
    for end, marker, label in ((0, "*", "sources"), (-1, "v", "receivers")):
        points = np.unique(lines[:, end][:, shown], axis=0)
        ax.plot(*points.T, marker, markersize=5 if len(points) < 200 else 2, label=label, clip_on=False)
    _frame(ax, grid, names, shown)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


@_plot_docstring
def residuals(fit: Fit, *, sigma: Any = None, ax: Axes | None = None) -> Axes:
    """A histogram of the residuals, beside the normal curve that they should follow.

    Parameters
    ----------
    fit : Fit
        The fit.
    sigma : float or array of shape (m,), optional
        The errors, by which the residuals are then divided. Without them the curve has the residuals' own spread.
    {ax}

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw()
    >>> xinv.plot.residuals(xinv.invert(problem.G, problem.d), sigma=problem.sigma).get_xlabel()
    'residual / sigma'
    """
    _require(fit, Fit, "fit")
    values = to_numpy(as_array(fit.residuals, "fit.residuals"))
    values = values if sigma is None else values / checked_sigma(sigma, len(values))
    values = np.sqrt(2) * np.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values
    spread = 1.0 if sigma is not None else float(np.sqrt(np.mean(values**2))) or 1.0
    reach, ax = max(4 * spread, np.quantile(np.abs(values), 0.99)), _axes(ax)
    edges = np.linspace(-reach, reach, int(np.clip(np.sqrt(len(values)), 10, 80)) + 1)
    beyond = np.count_nonzero(np.abs(values) > reach)
    ax.hist(values, edges.tolist(), label="residuals" + f" ({beyond} beyond the axis)" * bool(beyond))
    x = np.linspace(-reach, reach, 200)
    density = np.exp(-((x / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    ax.plot(x, len(values) * (edges[1] - edges[0]) * density, label="normal")
    ax.set(xlabel="residual" if sigma is None else "residual / sigma", ylabel="data")
    ax.margins(y=0.25)
    ax.legend(loc="upper left")
    return ax
