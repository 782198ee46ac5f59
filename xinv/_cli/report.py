"""The report of ``xinv invert``: a page of HTML that may load nothing, and in which the user's text is escaped."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import xinv
from xinv._cli.findings import Findings
from xinv._geometry.stations import stations_of
from xinv._io.writers import replacing
from xinv.tomography import Grid

_REACH = 2  # Cells this far from every ray are left blank in the map of the model.
_MOST_POINTS, _MOST_SHOTS = 20_000, 60
_WIDE = 10.0, 3.8  # Inches.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a;
  background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
p { margin: .2rem 0 } .warning { background: #fff3cd; padding: .4rem .8rem; margin: .5rem 0 }
section { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1.5rem }
figure { margin: 0 } .wide { grid-column: 1 / -1 }
img { display: block; max-width: 100%; max-height: 28rem; margin: auto }
figcaption, footer { color: #555; font-size: .9rem } footer { margin-top: 2rem }
"""

Picture = tuple[str, Callable[..., Any]]


def write_report(found: Findings, path: Path) -> None:
    """One page, with its pictures inside it."""
    drawable = find_spec("matplotlib") is not None
    if not drawable:
        warnings.warn("the report has no pictures, as matplotlib is missing; install xinv's extra 'plot'", stacklevel=1)
    parts = {"Model": _maps, "Fit": _of_the_fit, "Survey": _of_the_survey} if drawable else {}
    sections = [
        f"<h2>{heading}</h2>\n<section>\n{''.join(_figure(*picture) for picture in pictures(found))}</section>"
        for heading, pictures in parts.items()
    ]
    title = escape(f"Inversion of {' and '.join(file.name for file in found.files)}")
    page = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}</style>
<h1>{title}</h1>
{"".join(f'<p class="warning">Warning: {escape(text)}</p>' for text in dict.fromkeys(found.warnings))}
{"".join(f"<p>{escape(line)}</p>" for line in _summary(found))}
{"".join(sections)}
<footer>Made by xinv {xinv.__version__}.</footer>
</html>
"""
    with replacing(path) as stream:
        stream.write(page.encode(errors="replace"))


def _summary(found: Findings) -> Iterator[str]:
    yield from found.summary()
    if found.has_velocity:
        velocity, where = found.velocity, "" if (found.fit.model > 0).all() else ", where the slowness is positive"
        low, high = np.nanmin(velocity), np.nanmax(velocity)
        yield f"The {_label(found, 'velocity')} runs from {low:.7g} to {high:.7g}{where}."
    if (model := found.fit.model).dtype.kind != "c":
        yield f"The {_label(found, found.inputs.quantity)} runs from {model.min():.7g} to {model.max():.7g}."
    if (std := found.estimates.get("posterior_std")) is not None:
        how = "exact" if std.exact else f"estimated from {std.products} products"
        yield f"Its posterior standard deviation runs from {std.value.min():.5g} to {std.value.max():.5g} ({how})."
        yield f"The error bars assume that {found.assumptions(std)}."
    if (resolution := found.estimates.get("resolution")) is not None:
        yield f"The data resolve {resolution.value.sum():.6g} independent parameters (the trace of the resolution)."
    if found.checkerboard:
        yield found.checkerboard.verdict
    if found.inputs.survey and found.inputs.survey.unused:
        yield f"Columns not used: {', '.join(found.inputs.survey.unused)}."


def _label(found: Findings, quantity: str, what: str = "") -> str:
    return (what or quantity) + f" ({found.unit(quantity)})" * bool(found.unit(quantity))


def _literal(text: str) -> str:
    """Matplotlib would take what lies between two dollar signs for a formula."""
    return "".join(filter(str.isprintable, text[:60])).replace("\\", "/").replace("$", r"\$")


def _views(found: Findings) -> tuple[Grid, list[dict[str, Any]]]:
    """The grid to draw on, and the keywords for each map of it."""
    inputs = found.inputs
    if inputs.grid is None:
        return Grid(np.arange(len(found.hits) + 1) - 0.5), [{"names": ["index"]}]
    if inputs.axes == ("lat", "lon"):
        return inputs.grid, [{}]
    unit, grid = inputs.survey.length_unit if inputs.survey else "", inputs.grid
    words = [f"{grid.vertical} z".strip() if axis == "z" else axis for axis in inputs.axes]
    names = [_literal(word + f" ({unit})" * bool(unit)) for word in words]
    axes = [1] if grid.ndim < 3 else [grid.shape.index(1)] if 1 in grid.shape else [2, 1, 0]
    return grid, [{"names": names, "axis": axis} for axis in axes]


def _maps(found: Findings) -> Iterator[Picture]:
    from scipy.ndimage import maximum_filter

    from xinv import plot

    grid, views = _views(found)
    near = grid.ravel(maximum_filter(grid.unravel(found.hits) > 0, 2 * _REACH + 1, mode="constant")) | (grid.ndim == 1)
    near = found.hits > 0 if found.inputs.paths else near
    caption = "The model, real part." if found.fit.model.dtype.kind == "c" else "The model."
    caption += (
        "" if near.all() else " Grey is where no ray goes." if found.inputs.paths else " Grey is far from all data."
    )
    quantity, values, slope, limits = found.inputs.quantity, found.fit.model.real, np.ones(grid.size), {}
    if found.has_velocity:
        quantity, values, slope = "velocity", found.velocity, found.velocity**2
        caption += "" if (found.fit.model[near] > 0).all() else " Grey also marks a slowness that is not positive."
        if (shown := values[near & (values > 0)]).size and shown.max() > 2 * (top := np.quantile(shown, 0.98)):
            limits, caption = {"vmax": top}, f"{caption} The colours stop short of the fastest cells."
    maps = [(caption, partial(plot.model, **limits), values, _label(found, quantity))]
    if std := found.estimates.get("posterior_std"):
        label = _label(found, quantity, "posterior standard deviation")
        maps.append(
            (f"How far each cell's {quantity} may be from the truth.", partial(plot.errors), slope * std.value, label)
        )
    if resolution := found.estimates.get("resolution"):
        caption = "How much of each cell's true value the model gives back."
        maps.append((caption, partial(plot.errors), resolution.value, "resolution"))
    if board := found.checkerboard:
        draw = partial(plot.model, cmap="RdBu", vmin=-1, vmax=1)
        maps.append(("A checkerboard, to test the survey with.", draw, board.pattern, "share of the amplitude"))
        maps.append(("What this fit gives back of it, without noise.", draw, board.recovered, "share of the amplitude"))
    for view in views:
        for caption, draw, values, label in maps:
            picture = partial(draw, grid, np.where(near, values, np.nan), label=_literal(label), **view)
            yield caption, _under_the_ground(found, picture)


def _under_the_ground(found: Findings, draw: Callable[..., Any]) -> Callable[..., Any]:
    """A section along a line gets its topography, and the width of the page."""
    inputs = found.inputs
    if not (inputs.paths and len(inputs.axes) == 2 and (ground := inputs.ground)):
        return draw

    def section(ax: Any) -> None:
        ax.figure.set_size_inches(_WIDE)
        draw(ax=ax)
        if ground.up < 0 and not ax.yaxis_inverted():
            ax.invert_yaxis()
        x, z = ground.points[np.argsort(ground.points[:, 0])].T
        low, high = ax.get_ylim()
        ax.fill_between(x, z, sky := high + 0.03 * (high - low), color="white", linewidth=0)
        ax.plot(x, z, color="0.1", linewidth=1.2)
        ax.set_ylim(low, sky)

    return section


def _of_the_fit(found: Findings) -> Iterator[Picture]:
    from xinv import plot

    if found.inputs.paths and found.inputs.survey:
        yield (
            "The measured times (dots) and the predicted ones (lines), in a colour for each shot.",
            partial(_curves, found),
        )
    yield "Less damping buys a better fit with a rougher model.", partial(plot.tradeoff, found.fit)
    caption = "The residuals, and the curve that they follow if the errors are normal."
    yield caption, partial(plot.residuals, found.fit, sigma=found.inputs.sigma)
    if found.inputs.survey:
        yield "A trend with the length of the rays is something that the model misses.", partial(_by_length, found)


def _curves(found: Findings, ax: Any) -> None:
    """Against the place along a line, or else against the distance from the shot."""
    from matplotlib import colormaps

    inputs, survey = found.inputs, found.inputs.survey
    assert survey is not None
    is_line, (firsts, shots, _) = (
        len(survey.axes) == 2 and inputs.ground,
        stations_of(survey.sources, survey.source_labels),
    )
    x, unit = survey.receivers[:, 0] if is_line else inputs.lengths, survey.length_unit
    ax.figure.set_size_inches(_WIDE)
    for shot in range(0, len(firsts), len(firsts) // _MOST_SHOTS + 1):
        rays, colour = np.flatnonzero(shots == shot), colormaps["tab20"](shot % 20)
        ax.plot(x[rays], inputs.d[rays], ".", color=colour, markersize=4)
        places, times = x[rays], (inputs.d - found.fit.residuals)[rays]
        if is_line:  # Both branches start at the shot.
            places, times = np.append(places, survey.sources[firsts[shot], 0]), np.append(times, 0)
        ax.plot(places[order := np.argsort(places)], times[order], color=colour, linewidth=1)
    time_unit = survey.slowness_unit.partition("/")[0]
    ax.set(
        xlabel=_literal(("x" if is_line else "distance from the shot") + f" ({unit})" * bool(unit)),
        ylabel=_literal("time" + f" ({time_unit})" * bool(time_unit)),
    )


def _by_length(found: Findings, ax: Any) -> None:
    inputs, step = found.inputs, len(found.fit.residuals) // _MOST_POINTS + 1
    values = found.fit.residuals if inputs.sigma is None else found.fit.residuals / inputs.sigma
    ax.plot(inputs.lengths[::step], values[::step], ".", markersize=2 if len(values) > 1000 else 4, alpha=0.5)
    ax.axhline(0, color="0.2", linewidth=0.8)
    unit = inputs.survey.length_unit if inputs.survey else ""
    ax.set(
        xlabel=_literal("ray length" + f" ({unit})" * bool(unit)),
        ylabel="residual" + " / sigma" * (inputs.sigma is not None),
    )


def _of_the_survey(found: Findings) -> Iterator[Picture]:
    from xinv import plot

    (grid, views), survey = _views(found), found.inputs.survey
    if survey and grid.ndim > 1:
        caption = f"The {len(survey.d)} rays, or an even sample if they are too many to draw."
        rays = (
            {"paths": paths}
            if (paths := found.inputs.paths)
            else {"sources": survey.sources, "receivers": survey.receivers}
        )
        yield caption, _under_the_ground(found, partial(plot.rays, grid, **rays, **views[0]))
    yield (
        "The data that touch each cell.",
        _under_the_ground(found, partial(plot.coverage, grid, found.hits, **views[0])),
    )
    if found.diagnosis:
        yield " ".join(["The Picard plot.", *str(found.diagnosis).splitlines()]), partial(plot.picard, found.diagnosis)


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure((4.6, 4.2)), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(image, format="png", dpi=150, bbox_inches="tight", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    kind, caption = ' class="wide"' if figure.get_figwidth() == _WIDE[0] else "", escape(caption)
    return f'<figure{kind}><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>\n'
