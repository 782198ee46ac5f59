"""The curve of misfit against roughness."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from xinv._core.protocols import HostArray
from xinv._minimise.solutions import Solutions
from xinv._objective.objective import Point

_NEIGHBOURS = 3.0, 9.0, 27.0, 1 / 3  # Of a fit's damping. Heavier ones are cheaper, so there are more of those.
_MOST_ROWS = 12  # Of the printed curve, apart from the rules' choices.


class Tradeoff:
    """The misfit against the roughness. Printing it applies every rule, which may extend the run.

    Attributes
    ----------
    damp, misfit, roughness : numpy.ndarray
        The curve, as far as the run has found it: ``|W (G m - d)|`` and ``|L (m - reference)|`` at each damping.
        Where a fit took a single solve, a few rough ones about it are added on first use.
    """

    def __init__(self, solutions: Solutions, rules: tuple[str, ...], damp: float, *, is_linear: bool) -> None:
        self._solutions = solutions
        self._context = solutions.problem.context
        self._damp = damp
        self._can_widen = is_linear and bool(rules) and damp > 0
        self._rules = [rule for rule in rules if rule != "chi2" or solutions.problem.weighting.is_stated]

    @property
    def damp(self) -> HostArray:
        if not self._context.ranks:  # One rank may be asking alone.
            self.widen()
        return self._known_dampings()

    @property
    def misfit(self) -> HostArray:
        return np.array([point.misfit for point in self.points(self.damp)])

    @property
    def roughness(self) -> HostArray:
        return np.array([point.roughness for point in self.points(self.damp)])

    @cached_property
    def choices(self) -> dict[str, float | None]:
        """The damping that each rule picks, or None where it has no answer."""
        with self._context.working():
            found = {rule: self._solutions.choose(rule) for rule in self._rules}
        return {rule: None if choice.failure else choice.damp for rule, choice in found.items()}

    def points(self, dampings: Iterable[float]) -> list[Point]:
        """The misfit and the roughness at some of the curve's dampings, at its fit's, or at a rule's."""
        with self._context.working():
            return [self._solutions.point(damp) for damp in dampings]

    def widen(self) -> None:
        """Make a curve of a least-squares fit's single point. Under MPI, all ranks must call it together."""
        with self._context.working():
            if self._can_widen and len(self._known_dampings()) == 1:
                for factor in _NEIGHBOURS:
                    self._solutions.add_point(factor * self._damp)

    def _known_dampings(self) -> HostArray:
        with self._context.working():
            return self._solutions.known_dampings()

    def __str__(self) -> str:
        marked = [(damp, f"  <- {rule}") for rule, damp in self.choices.items() if damp is not None]
        known = self.damp
        rows = sorted([*((damp, "") for damp in known[:: max(len(known) // _MOST_ROWS, 1)]), *marked])
        lines = [f"{'damp':>10} {'misfit^2':>12} {'roughness':>12}"]
        for (damp, mark), (misfit, roughness) in zip(rows, self.points(damp for damp, _ in rows), strict=True):
            lines.append(f"{damp:10.4g} {misfit**2:12.6g} {roughness:12.4g}{mark}")
        return "\n".join(lines + [f"{rule}: no answer" for rule, damp in self.choices.items() if damp is None])

    def __repr__(self) -> str:
        return f"<Tradeoff at {len(self._known_dampings())} dampings>"


class SavedTradeoff(Tradeoff):
    """A curve without its run. It has the choices that had been asked for when it was saved."""

    def __init__(self, curve: HostArray, marks: HostArray, choices: dict[str, float | None]) -> None:
        self._known = curve[:, 0]
        self._saved = {damp: Point(*norms) for damp, *norms in np.vstack([marks, curve]).tolist()}
        self.choices = choices

    @property
    def damp(self) -> HostArray:
        return self._known

    def points(self, dampings: Iterable[float]) -> list[Point]:
        return [self._saved[damp] for damp in dampings]

    def widen(self) -> None:
        """Without its run, the curve stays as it is."""

    def _known_dampings(self) -> HostArray:
        return self._known
