"""The curve of misfit against roughness."""

from functools import cached_property

import numpy as np

from xinv._core.protocols import HostArray
from xinv._inversion.path import Path, Point
from xinv._inversion.rules import choose


class Tradeoff:
    """The misfit against the roughness. Printing it applies every rule, which may extend the run.

    Attributes
    ----------
    damp, misfit, roughness : numpy.ndarray
        The curve, as far as the run has found it: ``|W (G m - d)|`` and ``|L (m - reference)|`` at each damping.
    """

    def __init__(self, path: Path, rules: tuple[str, ...]) -> None:
        self._path = path
        self._rules = [rule for rule in rules if rule != "chi2" or path.problem.weighting.stated]

    @property
    def damp(self) -> HostArray:
        return self._path.known_dampings()

    @property
    def misfit(self) -> HostArray:
        return np.array([self._point(damp).misfit for damp in self.damp])

    @property
    def roughness(self) -> HostArray:
        return np.array([self._point(damp).roughness for damp in self.damp])

    @cached_property
    def choices(self) -> dict[str, float | None]:
        """The damping that each rule picks, or None where it has no answer."""
        found = {rule: choose(self._path, rule) for rule in self._rules}
        return {rule: None if choice.trouble else choice.damp for rule, choice in found.items()}

    def _point(self, damp: float) -> Point:
        return self._path.point(damp)

    def __str__(self) -> str:
        marked = [(damp, rule) for rule, damp in self.choices.items() if damp is not None]
        known = self.damp
        rows = sorted([*((damp, "") for damp in known[:: max(len(known) // 12, 1)]), *marked])
        lines = [f"{'damp':>10} {'misfit^2':>12} {'roughness':>12}"]
        for damp, rule in rows:
            misfit, roughness = self._point(damp)
            lines.append(f"{damp:10.4g} {misfit**2:12.6g} {roughness:12.4g}" + f"  <- {rule}" * bool(rule))
        return "\n".join(lines + [f"{rule}: no answer" for rule, damp in self.choices.items() if damp is None])

    def __repr__(self) -> str:
        return f"<Tradeoff at {len(self.damp)} dampings>"


class SavedTradeoff(Tradeoff):
    """A curve without its run. It has the choices that had been asked for when it was saved."""

    def __init__(self, curve: HostArray, marks: HostArray, choices: dict[str, float | None]) -> None:
        self._known = curve[:, 0]
        self._points = {damp: Point(*norms) for damp, *norms in np.vstack([marks, curve]).tolist()}
        self.choices = choices

    @property
    def damp(self) -> HostArray:
        return self._known

    def _point(self, damp: float) -> Point:
        return self._points[damp]
