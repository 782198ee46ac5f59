"""Pictures of a run, a fit or a spectrum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xinv._appraisal.diagnosis import Diagnosis
from xinv._core.checks import as_array, host_reals
from xinv._core.images import flattened
from xinv._core.protocols import HostArray
from xinv._core.result import Result
from xinv._core.space import host_space
from xinv._inversion.fit import Fit
from xinv._objective.data import checked_sigma
from xinv.plot._common import axes_for, require
from xinv_portable.arrays import to_numpy


def _logarithmic(ax: Axes, *values: HostArray) -> None:
    """Matplotlib warns of a logarithmic axis that has nothing to show."""
    if any((np.asarray(part) > 0).any() for part in values):
        ax.set_yscale("log", nonpositive="mask")


def convergence(result: Result | Mapping[str, Result], *, ax: Axes | None = None) -> Axes:
    """The residual at each step, over the first. For least squares, also that of the normal equations.

    Parameters
    ----------
    result : Result, or dict of them
        From a solver. The keys of a dict label the curves.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.poisson(8)
    >>> xinv.plot.convergence(xinv.cg(problem.G, problem.d)).get_xlabel()
    'step'
    """
    results = result if isinstance(result, Mapping) else {"": result}
    for one in results.values():
        require(one, Result, "result")
    ax = axes_for(ax)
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


def tradeoff(fit: Fit, *, rules: bool = False, ax: Axes | None = None) -> Axes:
    """Roughness against misfit, as far as the run has found them, with the fit marked.

    Parameters
    ----------
    fit : Fit
        From `xinv.invert`.
    rules : bool, default False
        Also mark the damping that each rule picks, which may extend the run.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw()
    >>> xinv.plot.tradeoff(xinv.invert(problem.G, problem.d), rules=True).get_yscale()
    'log'
    """
    require(fit, Fit, "fit")
    if (curve := fit.tradeoff) is None or fit.damp is None:
        raise ValueError("fit has no damping to trade; for truncated SVD see xinv.appraisal.truncation_tradeoff")
    marks, ax = {"fit": fit.damp} | (curve.choices if rules else {}), axes_for(ax)
    (here,) = curve.points([fit.damp])
    points = np.array(curve.points(sorted([*curve.damp, fit.damp])))
    # The curve's far ends would squeeze the part that matters into a corner.
    shown = (points[:, 1] >= here.roughness / 100) & (rules | (points[:, 1] <= 1000 * here.roughness))
    ax.plot(*points[shown].T, ".-", color="0.35")
    for (name, damp), marker in zip(marks.items(), "osD^v", strict=False):
        if damp is not None:
            style = {"markersize": 9} if name == "fit" else {"markersize": 12, "fillstyle": "none"}
            ax.plot(*curve.points([damp])[0], marker, label=f"{name}: damping {damp:.3g}", **style)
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


def spectrum(values: Diagnosis | Any, *, ax: Axes | None = None) -> Axes:
    """Singular values against their index.

    Parameters
    ----------
    values : Diagnosis or array
        From `xinv.appraisal.diagnose`, or the values themselves.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> xinv.plot.spectrum([3, 1, 0.1]).get_ylabel()
    'singular value'
    """
    values = values.singular_values if isinstance(values, Diagnosis) else host_reals(values, "values")
    ax = axes_for(ax)
    ax.plot(np.arange(1, len(values) + 1), values, ".-", label="singular value $s$", zorder=3)
    _logarithmic(ax, values)
    ax.set(xlabel="index", ylabel="singular value")
    return ax


def picard(diagnosis: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """The singular values, the data's coefficients, and their ratio. Where the ratio starts to grow, noise rules.

    Parameters
    ----------
    diagnosis : Diagnosis
        From `xinv.appraisal.diagnose`, with data.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw(20)
    >>> len(xinv.plot.picard(xinv.appraisal.diagnose(problem.G, problem.d)).lines)
    3
    """
    require(diagnosis, Diagnosis, "diagnosis")
    if diagnosis.picard is None:
        raise ValueError("diagnosis has no Picard coefficients; give diagnose the data")
    values, parts = diagnosis.singular_values[: diagnosis.rank], diagnosis.picard[: diagnosis.rank]
    ax, index, size = spectrum(values, ax=ax), np.arange(1, len(values) + 1), 5 if len(values) < 100 else 2
    ax.plot(index, parts, "x", markersize=size, label="data $|u'd|$")
    ax.plot(index, parts / values, "o", markersize=size, fillstyle="none", label="model $|u'd| / s$")
    ax.set(ylabel="size")
    ax.legend()
    return ax


def residuals(fit: Fit, *, sigma: Any = None, ax: Axes | None = None) -> Axes:
    """A histogram of the residuals, beside the normal curve that they should follow.

    Parameters
    ----------
    fit : Fit
        The fit.
    sigma : float or array of shape (m,), optional
        The errors, by which the residuals are then divided. Without them the curve has the residuals' own spread.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw()
    >>> xinv.plot.residuals(xinv.invert(problem.G, problem.d), sigma=problem.sigma).get_xlabel()
    'residual / sigma'
    """
    require(fit, Fit, "fit")
    values = to_numpy(as_array(fit.residuals, "fit.residuals"))
    values, sigma = values.ravel(), flattened(sigma, values.shape)
    values = values if sigma is None else values / checked_sigma(sigma, host_space(len(values)))[0]
    values = np.sqrt(2) * np.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values
    spread = 1.0 if sigma is not None else float(np.sqrt(np.mean(values**2))) or 1.0
    reach, ax = max(4 * spread, np.quantile(np.abs(values), 0.99)), axes_for(ax)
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
