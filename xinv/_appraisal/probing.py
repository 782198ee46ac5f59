"""Diagonals from random probes, within a budget of products, with an error bar for each entry."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from xinv._core.protocols import Array
from xinv._core.random import stream
from xinv._engines.engine import Kind, squares
from xinv._engines.iterative import Iterative, Preconditioning

LEAST_BUDGET = 200
_FEWEST_PROBES = 6  # With fewer, their own scatter says too little for an error bar.
_MOST_PROBES = 20_000
_OVERHEAD = 3  # Products for each probe, beside its steps.
_PILOT_SHARE = 0.2  # Of the budget, for finding how many steps a probe needs.
_GRAM_SHARE = 0.15  # Of the budget, for the diagonal of A'A, if that must be probed too.
_SETTLED = 0.01  # The relative change of the pilot over the last half of its steps.
_FEW_STEPS = 40  # With so few, no other preconditioner is tried.
_RTOL = 1e-7

Target: TypeAlias = Kind | Literal["recovery"]
"""Recovery is the resolution, probed with random models instead of random data."""


class Effort(NamedTuple):
    """The steps for each probe, and the relative error that stopping there leaves in a solution."""

    preconditioning: Preconditioning
    steps: int
    error: float
    settled: bool
    solution: Array

    def loss(self, budget: int) -> float:
        """The variance from sampling, and that from stopping early, which weighs more as it does not average out."""
        return self.steps / budget + 9 * self.error**2


class Probes(NamedTuple):
    """Random signs, and the request for the models that they give: ``start + H^-1 right``."""

    signs: Array
    right: Array
    start: Array | float = 0.0


def probe(engine: Iterative, kind: Kind, budget: int, seed: int, maxiter: int) -> tuple[Array, Array]:
    """A diagonal, and the standard error of each entry."""
    counter = engine.A.counter
    xp = engine.space.xp
    generator = stream(seed, "probing")
    limit = counter.products + budget
    if engine.gram_probes:
        engine.gram_probes = int(_GRAM_SHARE * budget)
    gram = engine.gram_diagonal
    trial = _draw(engine, kind, generator, 1)
    efforts: list[Effort] = []
    for preconditioning in engine.preconditionings:
        if not any(effort.settled and effort.steps <= _FEW_STEPS for effort in efforts):
            efforts.append(_pilot(engine, trial, preconditioning, limit - counter.products, maxiter))
    effort = min(efforts, key=lambda effort: effort.loss(budget))
    if not effort.settled:
        raise ValueError(f"a probe did not settle within a budget of {budget} products; raise the budget, or damp more")

    target: Target = "recovery" if kind == "resolution" and _is_well_resolved(engine, trial, effort.solution) else kind
    sums = 0.0
    count = 0
    while True:
        affordable = (limit - counter.products) // (2 * effort.steps + _OVERHEAD)
        columns = min(affordable, _MOST_PROBES - count, engine.A.batch)
        if columns <= 0:
            break
        probes = _draw(engine, target, generator, columns)
        x = engine.constrained(engine.hessian(columns, effort.preconditioning).solve(probes.right, _RTOL, effort.steps))
        sums = sums + xp.stack([xp.sum(term, axis=1) for term in _terms(engine, target, probes, probes.start + x)])
        count += columns
    value, variance, of_gram = _from_means(engine, target, xp.unstack(sums / count), gram)

    sampling = engine.space.clip(variance, low=0.0) * _widening(count) ** 2 / max(count - 1, 1)
    gram_error = (2 / engine.gram_probes) ** 0.5 if engine.gram_probes else 0.0
    unfinished = effort.error * (2 if kind in ("posterior", "noise") else 1) * value
    return value, xp.sqrt(sampling + (gram_error * of_gram) ** 2 + unfinished**2)


def _widening(count: int) -> float:
    """Student's factor, with which two bars hold the truth as often as two standard deviations would.

    Squares have long tails, so each probe counts as a third of a degree of freedom.
    """
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(max(count / 3, 1), ndtr(2)) / 2)


def _from_means(engine: Iterative, target: Target, means: Any, gram: Array) -> tuple[Array, Array, Any]:
    """The diagonal, the variance of one probe's term, and the part of the diagonal that rests on that of A'A."""
    space = engine.space
    if target in ("resolution", "noise"):
        # With w = A' signs, the mean of |w|^2 is known, and takes much of the noise out of the mean of a term.
        ww, xw, term, ww_ww, ww_term, term_term = means
        slope = space.quotient(xw, ww) ** (1 if target == "resolution" else 2)
        rest = term - slope * ww
        variance = term_term - 2 * slope * ww_term + slope**2 * ww_ww - rest**2
        return rest + slope * gram, variance, slope * gram
    term, term_term = means
    variance = term_term - term**2
    if target == "posterior" and engine.has_L:
        known = space.quotient(1.0, engine.hessian_diagonal)
        return term + known, variance, gram * known**2
    return term, variance, 0.0


def _is_well_resolved(engine: Iterative, trial: Probes, x: Array) -> bool:
    """Where R is near the identity, noise swamps the fit to random data, but random models come back almost whole."""
    space = engine.space
    sums = space.numbers(space.dot(trial.right, x), space.sum(engine.gram_diagonal * squares(x[:, 0])))
    share, mean_square = (total / engine.size for total in sums)
    # Under plain damping, a random model's term has a variance of at most share (1 - share).
    return share > 0.5 and mean_square - share**2 > 4 * share * (1 - share)


def _draw(engine: Iterative, kind: Target, generator: np.random.Generator, count: int) -> Probes:
    """For the posterior, the prior is perturbed too."""
    A = engine.A
    signs = (A.domain if kind == "recovery" else A.range).random(generator, count, "signs")
    data = A.forward(signs) if kind == "recovery" else signs
    vectors = None
    start = 0.0
    if kind == "posterior" and engine.has_L:
        vectors = engine.weight**0.5 * engine.prior.L.adjoint(engine.prior.L.range.random(generator, count, "signs"))
    elif kind == "posterior":
        root = engine.prior.root
        start = root.forward(root.domain.random(generator, count, "signs")) / engine.weight**0.5
        data = data - A.forward(start)
    return Probes(signs, engine.constrained(engine.right_side(data, vectors)), start)


def _terms(engine: Iterative, kind: Target, probes: Probes, x: Array) -> list[Array]:
    """What is averaged over the probes."""
    space = engine.space
    w = probes.right
    if kind in ("data", "recovery"):
        term = space.real_part(probes.signs * (engine.A.forward(x) if kind == "data" else x))
    elif kind == "posterior":
        # Rao-Blackwell: a cell's variance given all the others is known, so only the rest is sampled.
        term = squares(x - w * space.quotient(1.0, engine.hessian_diagonal)[:, None] if engine.has_L else x)
    else:
        ww = squares(w)
        xw = space.real_part(x * space.conj(w))
        term = xw if kind == "resolution" else squares(x)
        return [ww, xw, term, ww * ww, ww * term, term * term]
    return [term, term * term]


def _pilot(engine: Iterative, trial: Probes, preconditioning: Preconditioning, budget: int, maxiter: int) -> Effort:
    """Solve one probe well, and find the steps at which fewer probes would cost more than further steps would gain."""
    hessian = engine.hessian(1, preconditioning)
    space = engine.space
    iterates: dict[int, Array] = {}

    def distances(*steps: int) -> list[float]:
        best = iterates[max(iterates)]
        return space.numbers(*(space.ops.div(space.norm(iterates[step] - best), space.norm(best)) for step in steps))

    def recent_change() -> float:
        return distances(max((step for step in iterates if 2 * step <= max(iterates)), default=min(iterates)))[0]

    most = min(max(int(_PILOT_SHARE * budget) // 3, 2), maxiter)
    hessian.start(trial.right, _RTOL, most)
    while not iterates or hessian.is_running:
        hessian.advance(min(max(int(0.15 * hessian.steps), 1), most - hessian.steps))
        iterates[hessian.steps] = trial.start + engine.constrained(hessian.solution())
        # An iterate can rest for a while before the small eigenvalues show, so the residual must be small too.
        if hessian.steps >= 8 and hessian.over_limit <= (1e-4 / _RTOL) ** 2 and recent_change() <= _SETTLED:
            break
    unknown = 0.0 if hessian.over_limit <= 1 or hessian.steps < most else recent_change()
    steps = [step for step in iterates if _FEWEST_PROBES * (2 * step + _OVERHEAD) <= budget - 3 * most]
    steps = steps or [min(iterates)]
    errors = zip(steps, distances(*steps), strict=True)
    best = iterates[max(iterates)]
    efforts = (Effort(preconditioning, step, error + unknown, unknown < 0.1, best) for step, error in errors)
    return min(efforts, key=lambda effort: effort.loss(budget))
