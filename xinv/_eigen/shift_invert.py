"""Lanczos on ``inv(A - shift M) M``, whose extreme values are ``1 / (value - shift)`` for the values near the shift.

It works on the host, in double precision, where the sparse factor is.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.placement import host_backend
from xinv._core.protocols import HostArray
from xinv._core.space import Space
from xinv._eigen.pencil import NOT_DEFINITE, Found, Pencil
from xinv._eigen.shifts import Shifted, Shifts, Solve
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import asoperator
from xinv._spectrum.restarts import ROUNDING, Ritz, Search

_NUDGE = 1.3e-12  # Of the values' scale. It keeps a shift off a value that is a round number, such as zero.
_FARTHEST = 1e16
_MOST_SHIFTS = 6
_GAIN = 3.0  # A new shift must be this much nearer to the values than the last.
_BELOW = 0.1  # Of the spread of the smallest values: how far below them a good shift lies.
_ASIDE = 0.013  # Of the reach of the nearest values: how far to move a shift that lies almost on one.
_INSIDE = 1e-6  # Of that reach. A value so close to the last is as good as a copy of it, and is not counted.
_TRIAL_STEPS = 6, 60  # For each value, and in addition. A good shift needs fewer.


class _InverseSearch(Search):
    """The vectors are orthonormal in the mass. Their products with it are a second basis."""

    def __init__(self, pencil: Pencil, solve: Solve, shift: float, steps: int) -> None:
        spaces = [pencil.A.domain] * (1 if pencil.M is None else 2)
        request = replace(pencil.request, maxiter=steps)
        super().__init__(pencil.A, request, pencil.generator, *spaces)
        self._pencil = pencil
        self._solve = solve
        self.shift = shift

    def values_of(self, inverses: HostArray) -> HostArray:
        return self.shift + 1 / inverses

    def scores(self, values: HostArray) -> HostArray:
        if self._pencil.near is None:  # The shift lies below every value, so a negative one is mere rounding.
            return np.where(values > 0, -self.values_of(values), -np.inf)
        return self._pencil.scores(self.values_of(values))

    def margins(self, values: HostArray) -> HostArray:
        return np.nan_to_num(self.tolerance(values) / values**2, posinf=0.0)

    def tolerance(self, values: HostArray) -> HostArray:
        """The residual is to be a share of the value itself, which may be far nearer to zero than to the shift."""
        size = np.abs(self.values_of(values[: self.request.k])).max(initial=0.0)
        shares = self.request.rtol * np.minimum(np.nan_to_num(size * np.abs(values), nan=1.0), 1.0)
        return np.maximum(shares * np.abs(values), ROUNDING * self.eps * self.norm)

    def start(self) -> None:
        if not self._take(self.A.domain.random(self.generator, 1)[:, 0]):
            raise ValueError(NOT_DEFINITE)

    def extend(self, count: int) -> HostArray:
        entries: list[tuple[float, float]] = []
        for _ in range(count):
            for basis, vector in zip(self.bases, (self._vector, self._image), strict=False):
                basis.append(vector, self._length)
            image = self.bases[-1].rows[-1, :]
            following = self.applied(image)
            alpha = float(np.vdot(image, following).real)
            following -= alpha * self.bases[0].rows[-1, :]
            if len(self.spike) + len(entries):
                previous = self.bases[-1].rows[-2, :]
                following -= np.vdot(previous, following) * self.bases[0].rows[-2, :]
            beta = self._take(following)
            self.norm = max(self.norm, abs(alpha), beta)
            has_ended = beta <= self.eps * self.norm
            entries.append((alpha, 0.0 if has_ended else beta))
            if has_ended:
                if self.bases[0].size < self.A.shape[0]:
                    self.start()
                break
        return np.array(entries)

    def decompose(self) -> Ritz:
        values, vectors = np.linalg.eigh(self.projected, "U")
        return Ritz(values, np.abs(self.spike @ vectors), (vectors,) * len(self.bases))

    def resume(self) -> None:
        """Orthogonalisation alone makes the recurrence."""

    def applied(self, images: HostArray) -> HostArray:
        self.A.counter.add(images.size // len(images))
        return np.ascontiguousarray(self._solve(images))

    def _take(self, vector: Any) -> float:
        """Make the part of a vector that is orthogonal to the basis the next one. Returns its length in the mass."""
        space = self.A.domain
        vector = space.ops.vector(vector, space.length)
        self._vector, square = self.bases[0].project_out(vector, space.dot(vector, vector), duals=self.bases[-1])
        self._image = self._pencil.times_mass(self._vector)
        in_mass, square = space.numbers(space.dot(self._vector, self._image), square)
        if square and in_mass < -(self.eps**0.5) * square:
            raise ValueError(NOT_DEFINITE)
        self._length = in_mass**0.5 if square and in_mass > 0 else 0.0
        return self._length


def by_shift_invert(pencil: Pencil, shifts: Shifts) -> Found:
    """The shift is moved until it suits the values, and a second factor then counts that none was missed."""
    on_host = _on_host(pencil, shifts)
    request = pencil.request
    near = pencil.near
    shifted = _below_all(shifts) if near is None else shifts.at(near - _NUDGE * (shifts.scale + abs(near)))
    steps = 0
    is_trial = near is None
    for shifts_left in reversed(range(_MOST_SHIFTS)):
        allowed = max(request.maxiter - steps, request.k)
        if is_trial and shifts_left:
            allowed = min(allowed, _TRIAL_STEPS[0] * request.k + _TRIAL_STEPS[1])
        search = _InverseSearch(on_host, shifted.solver(), shifted.shift, allowed)
        is_finished = search.run("eigsh", seeks_copies=False)
        is_spoilt = ROUNDING * search.eps * search.norm > max(request.rtol, 1e-12) * np.abs(search.locked).min()
        if (is_finished and not is_spoilt) or not shifts_left or steps + search.steps >= request.maxiter:
            break
        better = _better_shift(shifts, shifted, search.values_of(search.locked), near, is_too_near=is_spoilt)
        if better is None and (is_finished or not is_trial):
            break
        is_trial &= better is not None
        shifted = better or shifted
        steps += search.steps

    if is_finished and not _is_complete(shifts, search.values_of(search.locked), near):
        search.request = replace(search.request, maxiter=max(request.maxiter - steps, search.steps + 1))
        is_finished = search.run("eigsh")
    return _purified(on_host, search, is_finished, steps + search.steps)


def by_given_inverse(pencil: Pencil, solve: Solve) -> Found:
    """For a pencil on the host, with a caller's solves at ``near``. There is nothing to count with."""
    assert pencil.near is not None
    search = _InverseSearch(pencil, solve, pencil.near, pencil.request.maxiter)
    return _purified(pencil, search, search.run("eigsh"), search.steps)


def _on_host(pencil: Pencil, shifts: Shifts) -> Pencil:
    space = Space(host_backend().ops(shifts.A.dtype, 1), pencil.size)
    A = BoundOperator(asoperator(shifts.A, lean=True), space, counter=pencil.A.counter)
    return replace(pencil, A=A, M=pencil.M and BoundOperator(asoperator(shifts.M), space))


def _below_all(shifts: Shifts) -> Shifted:
    """The factor at zero or, if there are negative values, within a factor of two of the least."""
    too_near = _NUDGE * shifts.scale
    shifted = shifts.at(-too_near)
    distance = shifts.scale
    while not shifted.is_definite:
        if distance > _FARTHEST:
            raise ValueError("the values have no bound on that side: mass must be positive definite")
        shifted = shifts.at(-distance)
        if not shifted.is_definite:
            too_near = distance
            distance *= 100
    while -shifted.shift > 2 * too_near:
        middle = shifts.at(-((-shifted.shift * too_near) ** 0.5))
        if middle.is_definite:
            shifted = middle
        else:
            too_near = -middle.shift
    return shifted


def _better_shift(
    shifts: Shifts, shifted: Shifted, values: HostArray, near: float | None, *, is_too_near: bool
) -> Shifted | None:
    """From rough values. Too near one of them, its rounding errors swamp the others. Too far, the steps are many."""
    values = values[np.isfinite(values)]
    if is_too_near:
        reach = np.abs(values - shifted.shift).max()
        return shifts.at(shifted.shift - (_BELOW if near is None else _ASIDE) * reach)
    if near is not None:
        return None
    distance = values.min() - shifted.shift
    wanted = max(_BELOW * np.ptp(values), 0.003 * distance)
    while _GAIN * wanted < distance:
        candidate = shifts.at(values.min() - wanted)
        if candidate.is_definite:
            return candidate
        wanted *= _GAIN
    return None


def _is_complete(shifts: Shifts, values: HostArray, near: float | None) -> bool:
    """Whether the factors count no more values than were found, up to just short of the last."""
    centre = values.min() if near is None else near
    reach = np.abs(values - centre).max()
    reach -= _INSIDE * reach + _NUDGE * (shifts.scale + abs(centre))
    if reach <= 0 and near is not None:
        return True
    above = shifts.at(centre + reach).count_below()
    below = 0 if near is None else shifts.at(centre - reach).count_below()
    if above is None or below is None:
        return False
    return above - below == int(np.count_nonzero(np.abs(values - centre) < reach))


def _purified(pencil: Pencil, search: _InverseSearch, is_finished: bool, steps: int) -> Found:
    """A small residual for the inverse is one for A only after a further solve."""
    basis = search.applied(np.ascontiguousarray(search.bases[-1].rows.T)) / search.locked
    values, weights = pencil.projected(basis)
    return Found(values, basis @ weights, is_finished, steps, "shift_invert")
