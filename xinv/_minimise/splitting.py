"""One step of the primal-dual method, in primitives that a back end can trace.

With the metric M, and the multipliers y of each term::

    x+ = x - inv(M) sum(K' y)                         (through the cells' proximal map, under a diagonal metric)
    y+ = dual_prox(y + dual_step K (2 x+ - x))

The next point is then the reflection ``2 z+ - z`` of each, drawn towards its anchor by ``1 / (steps + 1)``. Under a
Fourier metric it is simply ``z + 1.8 (z+ - z)``, which takes about half of the steps there.
"""

from functools import partial
from typing import Any, NamedTuple

from xinv._core.protocols import Array, Scalar, Vector
from xinv._minimise.metrics import DiagonalMetric, FourierMetric, Metric
from xinv._minimise.terms import CellTerm, Term

_RELAXATION = 1.8


class Track(NamedTuple):
    """The unknowns, or the multipliers of one term."""

    point: Vector
    anchor: Vector
    reached: Vector
    """Where the last step led, before it was reflected and drawn towards the anchor."""
    shifted: Vector
    """The argument of that step's proximal map."""


class Dual(NamedTuple):
    """A term's multipliers, and the numbers that stay the same until the next anchor."""

    track: Track
    dual_step: Scalar
    weight: Scalar


class Log(NamedTuple):
    """No step stops a run: the host judges it."""

    outcome: Scalar


class State(NamedTuple):
    """``cells`` moves under any but a diagonal metric, and ``steps`` are the lengths under that."""

    primal: Track
    terms: tuple[Dual, ...]
    cells: Dual
    steps: Array | None
    gradient: Vector
    """Work space for ``sum(K' y)``. A step leaves it at the multipliers of the cells, if those move."""
    steps_since_anchor: Scalar
    log: Log


class Splitting:
    """The step for one metric. It reads the dual steps and the weights from the state, so it outlasts them."""

    def __init__(self, terms: list[Term], cells: CellTerm, metric: Metric) -> None:
        self._terms = terms
        self._cells = cells
        self._metric = metric
        self._ops = cells.space.ops
        self._cells_move = not isinstance(metric, DiagonalMetric) and not cells.is_idle
        self._next_point = _relaxed if isinstance(metric, FourierMetric) else _anchored
        self._reflected = cells.space.zeros()
        self._move = cells.space.zeros()
        self._images = [term.space.zeros() for term in terms]
        self._callers_maps = {
            term: self._ops.function(partial(_current_dual_prox, term), term.space.length)
            for term in terms
            if not term.is_traceable
        }

    def start(self, x: Vector, multipliers: list[Vector]) -> State:
        """The state with its anchor at this point. The last multipliers are those of the cells."""
        ops = self._ops

        def track(vector: Vector) -> Track:
            return Track(*(ops.vector(vector, vector.shape[0]) for _ in Track._fields))

        pairs = zip((*self._terms, self._cells), multipliers, strict=True)
        *terms, cells = (Dual(track(own), term.dual_step, term.weight) for term, own in pairs)
        steps = self._metric.steps if isinstance(self._metric, DiagonalMetric) else None
        return State(track(x), tuple(terms), cells, steps, ops.vector(multipliers[-1], x.shape[0]), 0.0, Log(0.0))

    def step(self, s: State) -> State:
        since = s.steps_since_anchor + 1.0
        share = self._ops.div(since, since + 1.0)
        gradient = s.gradient
        for place, (term, dual) in enumerate(zip(self._terms, s.terms, strict=True)):
            kept = 1.0 if place or self._cells_move else 0.0
            gradient, _ = term.K.maps(1).whole.adjoint(1.0, dual.track.point, kept, gradient)
        s, reflected = self._primal_step(s._replace(gradient=gradient), share)
        terms = []
        for term, dual, image in zip(self._terms, s.terms, self._images, strict=True):
            image, _ = term.K.maps(1).local.apply(dual.dual_step, reflected, 0.0, image)
            track = (self._dual_step if term.is_traceable else self._callers_dual_step)(term, dual, image, share)
            terms.append(dual._replace(track=track))
        return s._replace(terms=tuple(terms), steps_since_anchor=since)

    def _primal_step(self, s: State, share: Scalar) -> tuple[State, Vector]:
        """The state after the step of the unknowns, and their reflection."""
        ops = self._ops
        x, anchor, reached, shifted = s.primal
        if isinstance(self._metric, DiagonalMetric):
            operands: tuple[Any, ...] = share, s.cells.weight, s.steps, s.gradient, x, anchor
            outputs: tuple[Any, ...] = x, reached, shifted, self._reflected
            x, reached, shifted, reflected = ops.entrywise(self._descent_within_cells, operands, outputs)
            return s._replace(primal=Track(x, anchor, reached, shifted)), reflected

        move, _ = self._metric.inverse_times(1.0, s.gradient, 0.0, self._move)
        if not self._cells_move:
            x, reached, reflected = ops.entrywise(
                self._descent, (share, move, x, anchor), (x, reached, self._reflected)
            )
            return s._replace(primal=Track(x, anchor, reached, shifted)), reflected

        of_cells = s.cells.track
        operands = share, move, x, anchor, s.cells.dual_step, s.cells.weight, of_cells.point, of_cells.anchor
        outputs = x, reached, self._reflected, of_cells.point, of_cells.reached, of_cells.shifted, s.gradient
        x, reached, reflected, point, *others, gradient = ops.entrywise(self._descent_beside_cells, operands, outputs)
        cells = s.cells._replace(track=Track(point, of_cells.anchor, *others))
        return s._replace(primal=Track(x, anchor, reached, shifted), cells=cells, gradient=gradient), reflected

    def _dual_step(self, term: Term, dual: Dual, image: Vector, share: Scalar) -> Track:
        """The step of one term's multipliers, in one kernel."""
        track = dual.track
        vectors = track.point, track.reached, track.shifted
        outputs = [term.in_rows(vector) for vector in vectors]
        operands = share, dual.dual_step, dual.weight, term.in_rows(image), outputs[0], term.in_rows(track.anchor)
        results = self._ops.entrywise(partial(self._ascent, term), operands, outputs)
        # A result that was written in place must be the same object again.
        point, reached, shifted = (
            vector if result is output else term.space.xp.reshape(result, (-1,))
            for result, output, vector in zip(results, outputs, vectors, strict=True)
        )
        return Track(point, track.anchor, reached, shifted)

    def _callers_dual_step(self, term: Term, dual: Dual, image: Vector, share: Scalar) -> Track:
        """The same step around a caller's own proximal map."""
        ops = self._ops
        point, anchor, reached, shifted = dual.track
        (shifted,) = ops.entrywise(lambda xp, point, image: [point + image], (point, image), [shifted])
        reached, _ = self._callers_maps[term](1.0, shifted, 0.0, reached)
        (point,) = ops.entrywise(self._next_point, (share, reached, point, anchor), [point])
        return Track(point, anchor, reached, shifted)

    def _descent_within_cells(
        self, xp: Any, share: Any, weight: Any, steps: Array, gradient: Array, x: Array, anchor: Array
    ) -> list[Array]:
        shifted = x - steps * gradient
        reached = self._cells.prox(xp, shifted, steps, weight)
        reflected = 2 * reached - x
        return [_drawn(share, reflected, anchor), reached, shifted, reflected]

    def _descent_beside_cells(
        self, xp: Any, share: Any, move: Array, x: Array, anchor: Array, dual_step: Any, weight: Any, *of_cells: Array
    ) -> list[Array]:
        x, reached, reflected = self._descent(xp, share, move, x, anchor)
        image = dual_step * self._cells.scales * reflected
        point, *others = self._ascent(self._cells, xp, share, dual_step, weight, image, *of_cells)
        return [x, reached, reflected, point, *others, 1.0 * point]  # The last is a copy, to which products will add.

    def _descent(self, xp: Any, share: Any, move: Array, x: Array, anchor: Array) -> list[Array]:
        reached = x - move
        return [*self._next_point(xp, share, reached, x, anchor), reached, reached - move]

    def _ascent(
        self, term: Term, xp: Any, share: Any, dual_step: Any, weight: Any, image: Array, point: Array, anchor: Array
    ) -> list[Array]:
        shifted = point + image
        reached = term.dual_prox(xp, shifted, dual_step, weight)
        return [*self._next_point(xp, share, reached, point, anchor), reached, shifted]


def _current_dual_prox(term: Term, shifted: Vector) -> Vector:
    """A caller's function needs plain numbers, so it gets those that the term has when the step runs."""
    return term.dual_prox(term.space.xp, shifted, term.dual_step, term.weight)


def _anchored(xp: Any, share: Any, reached: Array, point: Array, anchor: Array) -> list[Array]:
    return [_drawn(share, 2 * reached - point, anchor)]


def _relaxed(xp: Any, share: Any, reached: Array, point: Array, anchor: Array) -> list[Array]:
    return [_drawn(_RELAXATION, reached, point)]


def _drawn(share: Any, reflected: Array, anchor: Array) -> Array:
    """The point at this share of the way from the anchor."""
    drawn = reflected - anchor
    drawn *= share  # In place, as new arrays would cost NumPy more than the arithmetic does.
    drawn += anchor
    return drawn
