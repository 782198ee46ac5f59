"""What `xinv.invert_survey` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xinv._appraisal.diagnosis import Diagnosis
from xinv._appraisal.diagonals import Estimate
from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv._inversion.fit import Fit
from xinv._inversion.ground import Ground, ground_of
from xinv._io.streams import Path
from xinv._objective.misfit import MEDIAN_TO_STD
from xinv._survey.digits import rounded
from xinv._survey.inputs import Inputs
from xinv._survey.request import Request
from xinv._survey.terms import Terms, root_mean_square
from xinv._survey.writing import write_cells, write_terms
from xinv.tomography import Survey, hit_count

_FEWEST_RESIDUALS = 50  # From which their tails are judged.
_BY_CHANCE = 1e-4  # How often normal errors may be taken for heavy tails.


class Checkerboard(NamedTuple):
    """A pattern of plus and minus one, what the fit gives back of it without noise, and a sentence on how well."""

    pattern: HostArray
    recovered: HostArray
    verdict: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyFit(Fit):
    """A `Fit` with its survey and its appraisal. Its attributes are described under `xinv.invert_survey`."""

    survey: Survey | None = None
    grid: Any = None
    G: Any = None
    d: HostArray | None = None
    sigma: HostArray | None = None
    reference: Any = None
    hits: HostArray | None = None
    paths: list[HostArray] | None = None
    terms: dict[str, Terms] = field(default_factory=dict)
    posterior_std: Estimate | None = None
    resolution: Estimate | None = None
    checkerboard: Checkerboard | None = None
    diagnosis: Diagnosis | None = None
    warnings: tuple[str, ...] = ()
    flaw: str | None = None
    name: str = ""
    """Of the files that it came from."""
    are_delays: bool = False
    _remarks: tuple[str, ...] = ()
    _is_robust: bool = True

    @property
    def velocity(self) -> HostArray | None:
        """One over the slowness, or NaN where that is not positive. A matrix has none, nor have delays."""
        if self.survey is None or self.are_delays:
            return None
        return np.divide(1, self.model, out=np.full(len(self.model), np.nan), where=self.model > 0)

    @property
    def ground(self) -> Ground | None:
        """The surface that the sensors lie on, if they do.

        :meta private:
        """
        return ground_of(self.survey, None, self.finest_grid) if self.survey else None

    @property
    def finest_grid(self) -> Any:
        """Its grid, or the one that its mesh is made of, if there is any.

        :meta private:
        """
        return self.grid.grid if isinstance(self.grid, Mesh) else self.grid

    def unit_of(self, quantity: str) -> str:
        """The unit of the "velocity", or else of the model, as far as the table tells.

        :meta private:
        """
        unit = self.survey.slowness_unit if self.survey else ""
        if quantity != "velocity":
            return unit
        return "/".join(unit.split("/")[::-1]) if unit.count("/") == 1 else ""

    def write_model(self, path: Path) -> None:
        """Write the model, its errors, its resolution and the hits, in any format of `xinv.write_model`."""
        write_cells(path, self)

    def write_terms(self, path: Path) -> None:
        """Write a table with a row for each station term."""
        write_terms(path, self)

    def __str__(self) -> str:
        return "\n".join([*self._on_the_setting(), super().__str__(), *self._on_the_residuals()])

    def _on_the_setting(self) -> Iterator[str]:
        grid = self.grid
        if self.survey and self.survey.unused:
            yield f"Columns not used: {', '.join(map(repr, self.survey.unused))}"
        yield from self._remarks
        sentences = []
        finest = self.finest_grid
        if finest is not None:
            sentences.append(f"Grid: {', '.join(map(_span, finest.axes, finest.edges))}.")
        if grid is not None and self.hits is not None:
            sentences.append(f"Data reach {np.count_nonzero(self.hits)} of {grid.size} cells.")
        if self.paths:
            sentences.append("The rays bend, and the smoothing is about the starting model.")
        elif self.reference is not None:
            values = np.unique(self.reference)
            sentences.append(f"Reference {rounded(values[0], 4)}." if len(values) == 1 else "Reference as given.")
        if sentences:
            yield " ".join(sentences)
        if self.paths and grid and grid.axes[-1] == "z" and not grid.vertical and self.ground:
            guess = "an elevation" if self.ground.up > 0 else "a depth"
            yield f"The table does not say what z is, so it was taken for {guess}."

    def _on_the_residuals(self) -> Iterator[str]:
        for end, block in self.terms.items():
            size = root_mean_square(self.corrections[block.name])
            yield f"The {end} terms have a root mean square of {size:.3g}; about {block.std:.3g} was expected."
        advice = None if self._is_robust else _on_heavy_tails(self.residuals, self.sigma)
        if advice:
            yield advice


def survey_fit(fit: Fit, inputs: Inputs, request: Request, reference: Any, terms: dict[str, Terms]) -> SurveyFit:
    """The fit with its setting, but not yet appraised. Under MPI it has the residuals of all the ranks."""
    ranks = request.ranks
    hits = hit_count(inputs.G)
    rows = {"residuals": fit.residuals, "weights": fit.weights, "rejected": fit.rejected + inputs.own_rows.start}
    if ranks:
        hits = ranks.sum(hits)
        rows = {name: np.concatenate(ranks.each(values)) for name, values in rows.items()}
    paths = getattr(fit, "paths", None)
    are_delays = request.reading.delays and not paths
    flaw = _on_negative_slowness(fit.model, hits) if inputs.survey and not are_delays else None
    return fit.recast(
        SurveyFit,
        **rows,
        converged=fit.converged and flaw is None,
        survey=inputs.survey,
        grid=inputs.grid,
        G=inputs.G,
        d=inputs.d,
        sigma=inputs.sigma,
        reference=reference,
        hits=hits,
        paths=paths,
        terms=terms,
        flaw=flaw,
        are_delays=are_delays,
        _remarks=inputs.remarks,
        _is_robust=request.arguments.misfit != "l2" or request.arguments.reject is not None,
    )


def _on_negative_slowness(model: HostArray, hits: HostArray) -> str | None:
    count = np.count_nonzero((model < 0) & (hits > 0))
    if not count:
        return None
    return (
        f"the slowness is negative in {count} cells that rays cross, so this is no model of the ground; "
        "raise --damp, try --misfit huber against wrong picks, give --lower, or for delays pass --delays"
    )


def _span(axis: str, edges: HostArray) -> str:
    """With the digits that tell one cell from the next."""
    digits = int(np.clip(np.log10(np.abs(edges).max() / np.abs(np.diff(edges)).min()) + 4, 6, 15))
    return f"{axis} {edges[0]:.{digits}g} to {edges[-1]:.{digits}g} in {len(edges) - 1}"


def _on_heavy_tails(residuals: HostArray, sigma: HostArray | None) -> str | None:
    """Advice, if there are far more large residuals than normal errors of the same median size would give."""
    from scipy.special import bdtrc, ndtr

    if residuals.dtype.kind == "c" or len(residuals) < _FEWEST_RESIDUALS:
        return None
    sizes = np.abs(residuals if sigma is None else residuals / sigma)
    spread = MEDIAN_TO_STD * np.median(sizes)
    for limit in (3, 5) if spread else ():
        count = np.count_nonzero(sizes > limit * spread)
        expected = 2 * ndtr(-limit) * len(sizes)
        # The spread is itself an estimate, so the test allows for one that is a tenth too small.
        if count and bdtrc(count - 1, len(sizes), 2 * ndtr(-0.9 * limit)) < _BY_CHANCE:
            return (
                f"The residuals have heavy tails: {count} lie beyond {limit} times their usual spread, where normal "
                f"errors would leave {expected:.0f}. Try a robust misfit: --misfit huber."
            )
    return None
