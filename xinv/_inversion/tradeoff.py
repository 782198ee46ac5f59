"""The curve of misfit against roughness."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from xinv._core.protocols import HostArray
from xinv._minimise.path import ROUGHEST
from xinv._minimise.routes import Routes
from xinv._objective.objective import Point


class Tradeoff:
    """The misfit against the roughness. Printing it applies every rule, which may extend the run.

    Attributes
    ----------
    damp, misfit, roughness : numpy.ndarray
        The curve, as far as the run has found it: ``|W (G m - d)|`` and ``|L (m - reference)|`` at each damping.
        Where a fit took a single solve, a few rough ones about it are added on first use.
    """

    def __init__(self, routes: Routes, rules: tuple[str, ...], damp: float) -> None:
        self._routes, self._context, self._damp = routes, routes.problem.context, damp
        self._rules = [rule for rule in rules if rule != "chi2" or routes.problem.weighting.stated]

    @property
    def damp(self) -> HostArray:
        if not self._context.ranks:  # One rank may be asking alone.
            widen(self)
        return self._known_dampings()

    @property
    def misfit(self) -> HostArray:
        return np.array([point.misfit for point in self._points(self.damp)])

    @property
    def roughness(self) -> HostArray:
        return np.array([point.roughness for point in self._points(self.damp)])

    @cached_property
    def choices(self) -> dict[str, float | None]:
        """The damping that each rule picks, or None where it has no answer."""
        with self._context.working():
            found = {rule: self._routes.choose(rule) for rule in self._rules}
        return {rule: None if choice.trouble else choice.damp for rule, choice in found.items()}

    def _known_dampings(self) -> HostArray:
        with self._context.working():
            return self._routes.known_dampings()

    def _points(self, dampings: Iterable[float]) -> list[Point]:
        with self._context.working():
            return [self._routes.point(damp) for damp in dampings]

    def __str__(self) -> str:
        marked = [(damp, rule) for rule, damp in self.choices.items() if damp is not None]
        known = self.damp
        rows = sorted([*((damp, "") for damp in known[:: max(len(known) // 12, 1)]), *marked])
        lines = [f"{'damp':>10} {'misfit^2':>12} {'roughness':>12}"]
        for (damp, rule), (misfit, roughness) in zip(rows, self._points(damp for damp, _ in rows), strict=True):
            lines.append(f"{damp:10.4g} {misfit**2:12.6g} {roughness:12.4g}" + f"  <- {rule}" * bool(rule))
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

    def _known_dampings(self) -> HostArray:
        return self._known

    def _points(self, dampings: Iterable[float]) -> list[Point]:
        return [self._saved[damp] for damp in dampings]


def widen(curve: Tradeoff) -> None:
    """Make a curve of a least-squares fit's single point. Under MPI it is collective."""
    with curve._context.working():
        if curve._routes.objective.is_quadratic and curve._damp and len(curve._known_dampings()) == 1:
            for factor in (3.0, 9.0, 27.0, 1 / 3):
                curve._routes.solves.solve(factor * curve._damp, ROUGHEST)


def point_on(curve: Tradeoff, damp: float) -> Point:
    """The misfit and the roughness at one of the curve's dampings, at its fit's, or at a rule's."""
    return curve._points([damp])[0]
