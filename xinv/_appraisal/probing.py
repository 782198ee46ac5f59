"""Diagonals from random probes, within a budget of products, with an error bar for each entry."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xinv._appraisal.engine import Kind, squares
from xinv._appraisal.iterative import Iterative, OnData, OnModels, Posed, random_signs
from xinv._core.protocols import HostArray
from xinv._core.result import StepInfo, warn_caller
from xinv._inversion.problem import length
from xinv._operators.base import Operator
from xinv._operators.norms import reciprocal
from xinv_portable.backend import to_numpy

LEAST_BUDGET = 200
_FEWEST_PROBES, _MOST_PROBES = 6, 20_000
_OVERHEAD = 8  # Products for each probe, beside its steps: to pose it, to check it, and to finish it.
_PILOT_SHARE, _GRAM_SHARE = 0.2, 0.15
_SETTLED, _FEW_STEPS = 0.01, 40
_RTOL = 1e-7

Target: TypeAlias = Kind | Literal["recovery"]
"""Recovery is the resolution, probed with random models instead of random data."""


class Effort(NamedTuple):
    """The steps for each probe, and the relative error that stopping there leaves in a solution."""

    M: Operator | None
    steps: int
    error: float
    settled: bool
    solution: HostArray

    def loss(self, budget: int) -> float:
        """The variance from sampling, and that from stopping early, which weighs more as it does not average out."""
        return self.steps / budget + 9 * self.error**2


def probe(engine: Iterative, kind: Kind, budget: int, seed: int) -> tuple[HostArray, HostArray]:
    """A diagonal, and the standard error of each entry."""
    from scipy.special import ndtr, stdtrit

    tally, generator = engine.problem.tally, np.random.default_rng(seed)
    limit = tally.products + budget
    if engine.gram_probes:
        engine.gram_probes = int(_GRAM_SHARE * budget)
    gram = engine.gram_diagonal
    (trial_data, trial), efforts = _draw(engine, kind, generator, 1), list[Effort]()
    for M in engine.preconditioners:
        if not any(effort.settled and effort.steps <= _FEW_STEPS for effort in efforts):
            efforts.append(_pilot(engine, trial, M, limit - tally.products))
    effort = min(efforts, key=lambda effort: effort.loss(budget))
    if not effort.settled:
        warn_caller("a probe did not settle, so the values and their error bars may be too small; raise budget")
    target: Target = kind
    if kind == "resolution" and _is_well_resolved(engine, trial_data, effort.solution):
        target = "recovery"
    sums, count = np.zeros((1, 1)), 0
    while (more := min((limit - tally.products) // (2 * effort.steps + _OVERHEAD), _MOST_PROBES - count)) > 0:
        data, (right, finish) = _draw(engine, target, generator, min(more, engine.batch))
        x = finish(engine.solve(right, effort.M, _RTOL, effort.steps).x)
        sums = sums + np.stack([term.sum(axis=1) for term in _terms(engine, target, data, right, x)])
        count += right.shape[1]
    means = sums / count
    gram_error = np.sqrt(2 / engine.gram_probes) if engine.gram_probes else 0.0
    if target in ("resolution", "noise"):
        value, spread, of_gram = _regression(kind, means, gram)
    else:
        value, spread, of_gram = means[0], means[1] - means[0] ** 2, np.zeros(1)
        if kind == "posterior" and isinstance(engine, OnModels):
            known = reciprocal(gram + engine.penalty_diagonal)
            value, of_gram = value + known, gram * known**2
    # Two bars keep their chance by Student's t. Squares have long tails, so a probe counts as a third of a freedom.
    sampling = np.sqrt(np.maximum(spread, 0) / max(count - 1, 1)) * stdtrit(max(count / 3, 1), ndtr(2)) / 2
    unfinished = effort.error * (2 if kind in ("posterior", "noise") else 1) * value
    return value, np.sqrt(sampling**2 + (gram_error * of_gram) ** 2 + unfinished**2)


def _is_well_resolved(engine: Iterative, data: HostArray, x: HostArray) -> bool:
    """Where R is near the identity, noise swamps the fit to random data, but random models come back almost whole."""
    share = np.vdot(data, engine.forward(x)).real / engine.size
    variance = np.mean(engine.gram_diagonal * squares(x[:, 0])) - share**2
    # Under plain damping, a random model's term has a variance of at most share (1 - share).
    return bool(share > 0.5 and variance > 4 * share * (1 - share))


def _draw(engine: Iterative, kind: Target, generator: np.random.Generator, count: int) -> tuple[HostArray, Posed]:
    """Random signs, and the request for the model that they give. For the posterior, the prior is perturbed too."""
    if kind == "recovery":
        return (models := random_signs(generator, engine.size, count)), engine.pose(engine.forward(models))
    problem, data = engine.problem, random_signs(generator, engine.rows, count)
    if kind != "posterior":
        return data, engine.pose(data)
    root = engine.L.H if isinstance(engine, OnModels) else problem.prior._root(engine.size) / engine.damp
    drawn = problem.apply(root, random_signs(generator, root.shape[1], count), counted=False)
    return data, engine.about(drawn, data) if isinstance(engine, OnData) else engine.pose(data, drawn)


def _terms(engine: Iterative, kind: Target, data: HostArray, right: HostArray, x: HostArray) -> list[HostArray]:
    """What is averaged over the probes."""
    if kind == "data":
        term = (data * engine.forward(x)).real
    elif kind == "recovery":
        term = (data * x).real
    elif kind == "posterior":
        if isinstance(engine, OnModels):
            # Rao-Blackwell: a cell's variance given all the others is known, so only the rest is sampled.
            x = x - right * reciprocal(engine.gram_diagonal + engine.penalty_diagonal)[:, None]
        term = squares(x)
    else:
        w = right if isinstance(engine, OnModels) else engine.adjoint(data)
        ww, xw, xx = squares(w), (x * w.conj()).real, squares(x)
        term = xw if kind == "resolution" else xx
        return [ww, xw, term, ww * ww, ww * term, term * term]
    return [term, term * term]


def _regression(kind: Kind, means: HostArray, gram: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """With ``w = A' data``, the mean of ``|w|^2`` is known, and takes much of the noise out of the mean of a term.

    Returns the value, the variance of one probe, and the part of the value that scales with that known mean.
    """
    ww, xw, term, ww_ww, ww_term, term_term = means
    slope = (xw * reciprocal(ww)) ** (1 if kind == "resolution" else 2)
    rest = term - slope * ww
    return rest + slope * gram, term_term - 2 * slope * ww_term + slope**2 * ww_ww - rest**2, slope * gram


def _pilot(engine: Iterative, posed: Posed, M: Operator | None, budget: int) -> Effort:
    """Solve one probe well, and find the steps at which fewer probes would cost more than further steps would gain."""
    iterates: dict[int, HostArray] = {}

    def keep(step: int, y: HostArray) -> None:
        iterates[step] = posed.finish(to_numpy(y).reshape(-1, 1).copy())

    def distance(step: int) -> float:
        best = iterates[max(iterates)]
        return length(iterates[step] - best) / (length(best) or 1.0)

    def recent_change() -> float:
        return distance(max((step for step in iterates if 2 * step <= max(iterates)), default=min(iterates)))

    def watch(info: StepInfo) -> bool:
        if info.iteration < 1.15 * max(iterates, default=0):
            return False
        keep(info.iteration, info.x)
        # An iterate can rest for a while before the small eigenvalues show, so the residual must be small too.
        return info.iteration >= 8 and info.residual_norm <= 1e-4 * size and recent_change() <= _SETTLED

    size = length(posed.right)
    most = min(max(int(_PILOT_SHARE * budget) // 3, 2), engine.problem.maxiter)
    result = engine.solve(posed.right[:, 0], M, _RTOL, most, watch)
    keep(max(result.iterations, 1), result.x)
    unknown = 0.0 if result.converged or result.iterations < most else recent_change()
    affordable = [step for step in iterates if _FEWEST_PROBES * (2 * step + _OVERHEAD) <= budget - 3 * most]
    best = iterates[max(iterates)]
    efforts = [Effort(M, step, distance(step) + unknown, unknown < 0.1, best) for step in affordable or [min(iterates)]]
    return min(efforts, key=lambda effort: effort.loss(budget))
