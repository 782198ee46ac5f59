"""What ``xinv invert`` found, and how it says so."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import xinv
from xinv._appraisal.diagnosis import Diagnosis, diagnose
from xinv._appraisal.diagonals import Estimate, posterior_std_with_corrections
from xinv._cli.inputs import Inputs
from xinv._cli.memory import is_short
from xinv._cli.terms import Terms
from xinv._core.protocols import HostArray
from xinv._inversion.fit import linear_of
from xinv._inversion.tradeoff import widen
from xinv._objective.objective import MEDIAN_TO_STD
from xinv.tomography import checkerboard

_SINGULAR_VALUES, _SMALL, _DENSE = 30, 1000, 100_000_000
_WELL_COVERED = 10  # Rays through a cell.
_BY_CHANCE = 1e-4
_CREDIBLE_NOISE = 0.5, 1.5  # Times the errors in use.


class Checkerboard(NamedTuple):
    """A pattern of plus and minus one, and what the fit gives back of it without noise."""

    pattern: HostArray
    recovered: HostArray
    verdict: str


@dataclass
class Findings:
    """The fit has the residuals of all the rows."""

    files: tuple[Path, ...]
    inputs: Inputs
    fit: xinv.Fit
    reference: Any
    hits: HostArray
    warnings: list[str]
    terms: dict[str, Terms]
    is_robust: bool
    estimates: dict[str, Estimate] = field(default_factory=dict)
    term_errors: dict[str, HostArray] = field(default_factory=dict)
    diagnosis: Diagnosis | None = None
    checkerboard: Checkerboard | None = None

    @property
    def velocity(self) -> HostArray:
        """NaN where the slowness is not positive."""
        return np.divide(1, model := self.fit.model, out=np.full(len(model), np.nan), where=model > 0)

    @property
    def has_velocity(self) -> bool:
        """Delays about a reference give none."""
        return bool(self.inputs.survey and not self.inputs.are_delays and np.any(self.fit.model > 0))

    def flaw(self) -> str | None:
        """Why the model cannot be right, however well it fits."""
        if not self.inputs.survey or self.inputs.are_delays:
            return None
        if not (count := np.count_nonzero((self.fit.model < 0) & (self.hits > 0))):
            return None
        return (
            f"the slowness is negative in {count} cells that rays cross, so this is no model of the ground; "
            "raise --damp, try --misfit huber against wrong picks, give --lower, or for delays pass --delays"
        )

    def unit(self, quantity: str) -> str:
        unit = self.inputs.survey.slowness_unit if self.inputs.survey else ""
        if quantity == "velocity":
            return "/".join(unit.split("/")[::-1]) if unit.count("/") == 1 else ""
        return unit

    def summary(self) -> Iterator[str]:
        """The setting and the fit."""
        grid, reference = self.inputs.grid, np.unique(self.reference)
        about = f"Reference {reference[0]:.8g}." if len(reference) == 1 else "Reference as given."
        about = "The rays bend, and the smoothing is about the starting model." if self.inputs.paths else about
        if grid is not None:
            spans = ", ".join(map(_span, grid.axes, grid.edges))
            about = f"Grid: {spans}. Data reach {np.count_nonzero(self.hits)} of {grid.size} cells. {about}"
        yield about
        if self.inputs.paths and grid and grid.axes[-1] == "z" and not grid.vertical and (ground := self.inputs.ground):
            guess = "an elevation" if ground.up > 0 else "a depth"
            yield f"The table does not say what z is, so it was taken for {guess}."
        yield from str(self.fit).splitlines()
        for end, block in self.terms.items():
            size = np.sqrt(np.mean(self.fit.corrections[block.name] ** 2))
            yield f"The {end} terms have a root mean square of {size:.3g}; about {block.std:.3g} was expected."
        if not self.is_robust and (advice := _heavy_tails(self.fit.residuals, self.inputs.sigma)):
            yield advice

    def assumptions(self, estimate: Estimate) -> str:
        """What the error bars assume, and whether the residuals speak against it."""
        is_credible = self.inputs.sigma is None or _CREDIBLE_NOISE[0] < (self.fit.noise or 1.0) < _CREDIBLE_NOISE[1]
        return estimate.assumes + ("" if is_credible else ". The residuals do not bear out those errors")

    def examine(self, fit: xinv.Fit, G: Any, options: dict[str, Any], progress: bool) -> None:
        """The appraisal. Under MPI, every rank takes part with its own fit and rows."""
        if (linear := linear_of(fit)) is None or fit.tradeoff is None:
            return
        widen(fit.tradeoff)
        for name in ("posterior_std", "resolution") if options["errors"] else ():
            try:
                if name == "resolution":
                    self.estimates[name] = xinv.resolution(fit, budget=options["budget"], progress=progress)
                else:
                    self.estimates[name], self.term_errors = posterior_std_with_corrections(
                        fit, options["budget"], progress
                    )
            except ValueError as error:
                warnings.warn(f"there is no {name}: {error}", stacklevel=1)
        if options["checkerboard"] and self.inputs.grid:
            try:
                self.checkerboard = self._tested(fit, checkerboard(self.inputs.grid, options["checkerboard"]))
            except ValueError as error:
                warnings.warn(f"there is no checkerboard: {error}", stacklevel=1)
        if self.inputs.paths:
            return
        (rows, columns), ranks = linear.problem.A.shape, linear.problem.A.range.ranks
        count = None if min(rows, columns) <= _SMALL and rows * columns <= _DENSE else _SINGULAR_VALUES
        count = count and min(count, rows, columns)
        needed = 32 * (count or min(rows, columns)) * (G.shape[0] + columns)
        short = is_short(needed, "the Picard plot", "the report goes without it")
        if ranks.any(short) if ranks else short:
            return
        # The fit has said how well the data can be matched, so the search for their best match is cut short.
        spectrum = {"sigma": self.inputs.own_sigma, "k": count, "maxiter": 1, "device": options["device"]}
        try:
            diagnosis = diagnose(G, linear.problem.offsets, **spectrum, progress=progress)
        except ValueError as error:
            warnings.warn(f"there is no Picard plot: {error}", stacklevel=1)
        else:
            self.diagnosis = replace(diagnosis, consistent=None)

    def _tested(self, fit: xinv.Fit, pattern: HostArray) -> Checkerboard:
        if self.inputs.paths:  # It is the logarithm that the fit is linear in.
            recovered = np.log(xinv.recover(fit, self.reference * np.exp(pattern)) / self.reference)
        else:
            size = np.abs(fit.model).max() or 1.0
            recovered = (xinv.recover(fit, self.reference + size * pattern) - self.reference).real / size
        least = _WELL_COVERED if np.count_nonzero(self.hits >= _WELL_COVERED) > 0.1 * np.count_nonzero(self.hits) else 1
        given, found = pattern[self.hits >= least], recovered[self.hits >= least]
        if not (len(given) and np.ptp(given) and np.ptp(found)):
            return Checkerboard(pattern, recovered, "The checkerboard's squares are too large to test anything.")
        verdict = (
            f"The checkerboard comes back with a correlation of {np.corrcoef(given, found)[0, 1]:.3f} and "
            f"{np.mean(given * found):.0%} of its amplitude, in the cells that {least} or more data touch."
        )
        return Checkerboard(pattern, recovered, verdict)


def _span(axis: str, edges: HostArray) -> str:
    """With the digits that tell one cell from the next."""
    digits = int(np.clip(np.log10(np.abs(edges).max() / np.abs(np.diff(edges)).min()) + 4, 6, 15))
    return f"{axis} {edges[0]:.{digits}g} to {edges[-1]:.{digits}g} in {len(edges) - 1}"


def _heavy_tails(residuals: HostArray, sigma: HostArray | None) -> str | None:
    """Far more large residuals than normal errors of the same median size would give."""
    from scipy.special import bdtrc, ndtr

    if residuals.dtype.kind == "c" or len(residuals) < 50:
        return None
    sizes = np.abs(residuals if sigma is None else residuals / sigma)
    spread = MEDIAN_TO_STD * np.median(sizes)
    for limit in (3, 5) if spread else ():
        count, normal = np.count_nonzero(sizes > limit * spread), 2 * ndtr(-limit)
        # The spread is itself an estimate, so the test allows for one that is a tenth too small.
        if count and bdtrc(count - 1, len(sizes), 2 * ndtr(-0.9 * limit)) < _BY_CHANCE:
            return (
                f"The residuals have heavy tails: {count} lie beyond {limit} times their usual spread, where normal "
                f"errors would leave {normal * len(sizes):.0f}. Try a robust misfit: --misfit huber."
            )
    return None
