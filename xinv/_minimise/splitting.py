"""One step of the primal-dual method, in primitives that a back end can trace."""

from functools import partial
from typing import Any, NamedTuple

from xinv._core.protocols import Array, Scalar, Vector
from xinv._minimise.blocks import Block, Cells
from xinv._minimise.metrics import DenseMetric, DiagonalMetric


class Track(NamedTuple):
    """The model, or the multipliers of one block."""

    point: Vector
    anchor: Vector
    reached: Vector
    """Where the last step led, before it was reflected and drawn towards the anchor."""
    shifted: Vector
    """The argument of that step's proximal map."""


class Dual(NamedTuple):
    """A block's multipliers, and the numbers that stay the same until the next anchor."""

    track: Track
    stiffness: Scalar
    weight: Scalar


class Log(NamedTuple):
    """No step stops a run: the host judges it."""

    outcome: Scalar


class State(NamedTuple):
    """``cells`` moves only under a dense metric, and ``steps`` are the lengths under a diagonal one."""

    model: Track
    terms: tuple[Dual, ...]
    cells: Dual
    steps: Array | None
    force: Vector
    """Work space, which a step leaves at the multipliers of the cells if those move."""
    since: Scalar
    """The steps since the anchor was set."""
    log: Log


class Splitting:
    """The step for one metric. It reads the stiffnesses and the weights from the state, so it outlasts them."""

    def __init__(self, terms: list[Block], cells: Cells, metric: DiagonalMetric | DenseMetric) -> None:
        self._terms, self._cells, self._metric, self._ops = terms, cells, metric, cells.space.ops
        self._cells_move = isinstance(metric, DenseMetric) and not cells.is_idle
        self._mirrored, self._move = cells.space.zeros(), cells.space.zeros()
        self._images = [term.space.zeros() for term in terms]

    def start(self, x: Vector, multipliers: list[Vector]) -> State:
        """With its anchor at this point, whose last multipliers are those of the cells."""
        ops, length = self._ops, x.shape[0]

        def track(vector: Vector) -> Track:
            return Track(*(ops.vector(vector, vector.shape[0]) for _ in Track._fields))

        blocks = zip((*self._terms, self._cells), multipliers, strict=True)
        *terms, cells = (Dual(track(part), block.stiffness, block.weight) for block, part in blocks)
        steps = self._metric.steps if isinstance(self._metric, DiagonalMetric) else None
        return State(track(x), tuple(terms), cells, steps, ops.vector(multipliers[-1], length), 0.0, Log(0.0))

    def step(self, s: State) -> State:
        ops, since, force = self._ops, s.since + 1.0, s.force
        share = ops.div(since, since + 1.0)
        for place, (term, dual) in enumerate(zip(self._terms, s.terms, strict=True)):
            keeps = float(place > 0 or self._cells_move)
            force, _ = term.K.maps(1)[1].adjoint(1.0, dual.track.point, keeps, force)
        s, mirrored = self._moved(s._replace(force=force), share)
        terms = []
        for term, dual, image in zip(self._terms, s.terms, self._images, strict=True):
            image, _ = term.K.maps(1)[2].apply(dual.stiffness, mirrored, 0.0, image)
            terms.append(self._ascended(term, dual, image, share))
        return s._replace(terms=tuple(terms), since=since)

    def _moved(self, s: State, share: Scalar) -> tuple[State, Vector]:
        """The state after the model's step, and the model twice as far on."""
        ops, (x, anchor, reached, shifted), cells = self._ops, s.model, s.cells
        if isinstance(self._metric, DiagonalMetric):
            operands: tuple[Any, ...] = share, cells.weight, s.steps, s.force, x, anchor
            found = ops.entrywise(self._descent_within_cells, operands, (x, reached, shifted, self._mirrored))
            return s._replace(model=Track(found[0], anchor, found[1], found[2])), found[3]
        move, _ = self._metric.inverse_times(1.0, s.force, 0.0, self._move)
        if not self._cells_move:
            x, reached, mirrored = ops.entrywise(_descent, (share, move, x, anchor), (x, reached, self._mirrored))
            return s._replace(model=Track(x, anchor, reached, shifted)), mirrored
        held = cells.track
        operands = share, move, x, anchor, cells.stiffness, cells.weight, held.point, held.anchor
        outputs = x, reached, self._mirrored, held.point, held.reached, held.shifted, s.force
        x, reached, mirrored, point, *others, force = ops.entrywise(self._descent_beside_cells, operands, outputs)
        cells = cells._replace(track=Track(point, held.anchor, *others))
        return s._replace(model=Track(x, anchor, reached, shifted), cells=cells, force=force), mirrored

    def _ascended(self, block: Block, dual: Dual, image: Vector, share: Scalar) -> Dual:
        ops, track = self._ops, dual.track
        image, point, anchor, reached, shifted = (block.in_rows(vector) for vector in (image, *track))
        operands = share, dual.stiffness, dual.weight, image, point, anchor
        found = ops.entrywise(partial(_ascent, block), operands, (point, reached, shifted))
        # A result that was written in place must be the same object again.
        point, reached, shifted = (
            vector if new is old else block.xp.reshape(new, (-1,))
            for new, old, vector in zip(found, (point, reached, shifted), (track.point, *track[2:]), strict=True)
        )
        return dual._replace(track=Track(point, track.anchor, reached, shifted))

    def _descent_within_cells(
        self, xp: Any, share: Any, weight: Any, steps: Array, force: Array, x: Array, anchor: Array
    ) -> tuple[Array, ...]:
        shifted = x - steps * force
        reached = self._cells.nearest(xp, shifted, steps, weight)
        mirrored = 2 * reached - x
        return _drawn(share, mirrored, anchor), reached, shifted, mirrored

    def _descent_beside_cells(
        self, xp: Any, share: Any, move: Array, x: Array, anchor: Array, stiffness: Any, weight: Any, *held: Array
    ) -> tuple[Array, ...]:
        x, reached, mirrored = _descent(xp, share, move, x, anchor)
        image = stiffness * self._cells.scales * mirrored
        point, *others = _ascent(self._cells, xp, share, stiffness, weight, image, *held)
        return x, reached, mirrored, point, *others, 1.0 * point  # The last is a copy, to which products will add.


def _descent(xp: Any, share: Any, move: Array, x: Array, anchor: Array) -> tuple[Array, ...]:
    reached = x - move
    mirrored = reached - move
    return _drawn(share, mirrored, anchor), reached, mirrored


def _ascent(
    block: Block, xp: Any, share: Any, stiffness: Any, weight: Any, image: Array, point: Array, anchor: Array
) -> tuple[Array, ...]:
    shifted = point + image
    reached = block.multipliers(xp, shifted, stiffness, weight)
    return _drawn(share, 2 * reached - point, anchor), reached, shifted


def _drawn(share: Any, mirrored: Array, anchor: Array) -> Array:
    drawn = mirrored - anchor
    drawn *= share  # In place, as new arrays would cost NumPy more than the arithmetic does.
    drawn += anchor
    return drawn
