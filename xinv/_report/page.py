"""The page itself. It may load nothing, and the user's text in it is escaped."""

import base64
import io
import pathlib
from collections.abc import Iterator
from dataclasses import replace
from html import escape
from importlib.util import find_spec

import numpy as np

import xinv
from xinv._core.result import warn_caller
from xinv._geometry.mesh import Mesh
from xinv._inversion.fit import Fit
from xinv._inversion.refraction import ArrivalFit
from xinv._io.streams import Path, checked_path
from xinv._io.writers import replacing
from xinv._report.pictures import WIDE, Picture, label_of, of_the_fit, of_the_model, of_the_survey
from xinv._survey.digits import rounded, rounded_range
from xinv._survey.fit import SurveyFit
from xinv.tomography import Grid, hit_count
from xinv_portable.arrays import to_numpy

_CREDIBLE_NOISE = 0.5, 1.5  # Times the errors in use.
_SMALL = 4.6, 4.2  # Inches.
_LEADING = 7.0, 6.0
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a;
  background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
p { margin: .2rem 0 } .warning { background: #fff3cd; padding: .4rem .8rem; margin: .5rem 0 }
section { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1.5rem }
figure { margin: 0 } .wide { grid-column: 1 / -1 }
img { display: block; max-width: 100%; max-height: 28rem; margin: auto }
body > figure { margin-bottom: 1rem; text-align: center } body > figure img { max-height: 34rem }
figcaption, footer { color: #555; font-size: .9rem } footer { margin-top: 2rem }
"""


def write_report(path: Path, fit: Fit, *, grid: Grid | Mesh | None = None) -> None:
    """Write one page of HTML about a fit, with its pictures inside it, and replace the file atomically.

    For a fit from `invert_survey` it is the report of ``xinv invert``. For any other, it has the model, the summary,
    the trade-off and the residuals. The pictures need the extra ``plot``.

    Parameters
    ----------
    path : str or path
        It ends in ``.html``.
    fit : Fit
        From any of the ``invert`` functions, or loaded.
    grid : xinv.tomography.Grid or Mesh, optional
        The cells to draw the model on, if the fit has none.

    Examples
    --------
    >>> import pathlib, tempfile, xinv
    >>> fit = xinv.invert([[1, 0], [1, 1], [0, 1]], [1, 3, 2], sigma=0.1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xinv.write_report(path := pathlib.Path(folder, "fit.html"), fit)
    ...     "3 data, 2 parameters" in path.read_text(encoding="utf-8")
    True
    """
    name = pathlib.Path(checked_path(path)).name
    if not name.lower().endswith((".html", ".htm")):
        raise ValueError(f"path must end in .html, not {name!r}")
    fit = _with_setting(fit, grid)
    if find_spec("matplotlib") is None:
        warn_caller("the report has no pictures, as matplotlib is missing; install xinv's extra 'plot'", UserWarning)
        leading, sections = "", ""
    else:
        leading, sections = _figures(fit)
    title = escape(f"Inversion of {fit.name}" if fit.name else "Inversion")
    page = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{_STYLE}</style>
<h1>{title}</h1>
{leading}
{"".join(f'<p class="warning">Warning: {escape(text)}</p>' for text in fit.warnings)}
{"".join(f"<p>{escape(line)}</p>" for line in [*_findings(fit), *str(fit).splitlines()])}
{sections}
<footer>Made by xinv {xinv.__version__}.</footer>
</html>
"""
    with replacing(path) as stream:
        stream.write(page.encode(errors="replace"))


def _with_setting(fit: Fit, grid: Grid | Mesh | None) -> SurveyFit:
    """Any fit as one of a survey, on the host, with as much of its setting as is known."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of an invert function, not {type(fit).__name__}")
    if grid is not None and getattr(fit, "grid", None) is not None:
        raise ValueError("fit has a grid of its own, so leave grid out")
    model = to_numpy(fit.model)
    if grid is not None and (not isinstance(grid, Grid | Mesh) or grid.size != model.size):
        raise ValueError(f"grid must be a Grid with a cell for each of the {model.size} parameters, not {grid!r}")
    if isinstance(fit, SurveyFit):
        return fit if grid is None else replace(fit, grid=grid)
    if isinstance(fit, ArrivalFit):
        setting = {name: getattr(fit, name) for name in ("survey", "grid", "G", "paths", "sigma")}
        return fit.recast(SurveyFit, **setting, d=fit.survey and fit.survey.d, hits=hit_count(fit.G))
    if grid is None and model.ndim in (2, 3):
        grid = Grid(*(np.arange(count + 1) - 0.5 for count in model.shape))
    return fit.recast(SurveyFit, model=model.ravel(), grid=grid)


def _findings(fit: SurveyFit) -> Iterator[str]:
    """Sentences on the model, and on how far to trust it."""
    velocity = fit.velocity
    if velocity is not None and np.any(fit.model > 0):
        where = "" if (fit.model > 0).all() else ", where the slowness is positive"
        span = rounded_range(np.nanmin(velocity), np.nanmax(velocity), 3)
        yield f"The {label_of(fit, 'velocity')} runs from {span}{where}."
    if fit.model.dtype.kind != "c":
        span = rounded_range(fit.model.min(), fit.model.max(), 3)
        yield f"The {label_of(fit, 'slowness' if fit.survey else 'model')} runs from {span}."
    std = fit.posterior_std
    if std is not None:
        how = "exact" if std.exact else f"estimated from {std.products} products"
        span = f"{rounded(std.value.min(), 2)} to {rounded(std.value.max(), 2)}"
        yield f"Its posterior standard deviation runs from {span} ({how})."
        yield f"The error bars assume that {std.assumes}."
        if fit.sigma is not None and not _CREDIBLE_NOISE[0] < (fit.noise or 1.0) < _CREDIBLE_NOISE[1]:
            yield "The residuals do not bear out the errors that were given."
    if fit.resolution is not None:
        count = rounded(fit.resolution.value.sum(), 3)
        yield f"The data resolve {count} independent parameters (the trace of the resolution)."
    if fit.checkerboard:
        yield fit.checkerboard.verdict


def _figures(fit: SurveyFit) -> tuple[str, str]:
    """The picture that leads the page, and the sections with all the others."""
    first, *others = of_the_model(fit)
    leading = _figure(first, _LEADING)
    sections = ""
    for heading, pictures in {"Model": others, "Fit": of_the_fit(fit), "Survey": of_the_survey(fit)}.items():
        figures = "".join(_figure(picture, _SMALL) for picture in pictures)
        if figures:
            sections += f"<h2>{heading}</h2>\n<section>\n{figures}</section>"
    return leading, sections


def _figure(picture: Picture, size: tuple[float, float]) -> str:
    from matplotlib.figure import Figure

    figure = Figure(size)
    picture.draw(ax=figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, bbox_inches="tight", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    kind = ' class="wide"' if figure.get_figwidth() == WIDE[0] else ""
    caption = escape(picture.caption)
    return f'<figure{kind}><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>\n'
