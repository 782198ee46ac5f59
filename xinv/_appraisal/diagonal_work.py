"""How a diagonal is found: from a factorisation, by a solve for each entry, from random probes, or from refits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.draws import from_fresh_noise, from_posterior
from xinv._appraisal.posterior import Component, components
from xinv._appraisal.probing import LEAST_BUDGET, probe
from xinv._core.checks import whole_number
from xinv._core.protocols import Array, HostArray
from xinv._engines.choice import engine_for, exact_engine
from xinv._engines.engine import Engine, Exact, Kind, squares
from xinv._engines.iterative import Iterative
from xinv._engines.linearised import Linearised
from xinv_portable.arrays import any_of, to_numpy

_DEFAULT_BUDGET = 10_000
_MOST_COMBINATIONS = 20_000  # Each costs a solve with the factor, and up to two products.
_REFITS = 40  # A standard deviation then errs by a ninth, and by far less where the bounds hardly matter.
_FEWEST_REFITS = 8
_REACH = 3.0  # Standard deviations. A bound that lies further off changes nothing.


class Diagonal(NamedTuple):
    """A value for each entry. Of a covariance it is the root, in the caller's units."""

    value: Array
    error: Array
    is_exact: bool
    assumes: str


class Combinations(NamedTuple):
    """Linear functions of the unknowns, of which a diagonal is wanted in place of that of the unknowns themselves."""

    size: int
    of_changes: Callable[[Array], Array]
    """Applies them all to a block of changes."""
    as_columns: Callable[[Array], Array]
    """Its adjoint."""


def find_diagonal(
    appraised: AppraisedFit,
    kind: Kind,
    budget: Any,
    seed: Any,
    of: Combinations | None = None,
    *,
    heeds_bounds: bool = True,
) -> Diagonal:
    """One of the four diagonals, on the fit's back end, for each coordinate or datum, unless it is ``of`` others."""
    budget = None if budget is None else whole_number(budget, "budget", least=LEAST_BUDGET)
    seed = whole_number(seed, "seed")
    model_map = appraised.map
    if of is None and model_map.has_basis and kind != "data":
        of = Combinations(model_map.length, model_map.coordinates_of, model_map.unknowns_for)
    work = _Work(appraised, kind, budget, seed, of)
    if kind == "posterior":
        free = work.posterior_std()
        return work.within_bounds(free) if heeds_bounds and work.are_bounds_in_reach(free) else free
    if kind == "noise" and appraised.linearised.own_objective is not None:
        return work.scatter_of_refits()
    return work.of_one(appraised.linearised, appraised.error_unit if kind == "noise" else None, 1.0)


class _Work:
    """One question, and the products that it may still take."""

    def __init__(self, appraised: AppraisedFit, kind: Kind, budget: int | None, seed: int, of: Combinations | None):
        self._appraised = appraised
        self._space = appraised.space
        self._kind = kind
        self._budget = budget
        self._seed = seed
        self._of = of
        self._assumes = appraised.posterior_assumes if kind == "posterior" else appraised.assumes
        self._counter = appraised.problem.context.counter
        self._limit = self._counter.products + (budget or _DEFAULT_BUDGET)

    def posterior_std(self) -> Diagonal:
        """The root of the mean square distance of the truth from the fit, without any bounds."""
        parts = components(self._appraised)
        found = []
        for number, part in enumerate(parts):
            found.append(self.of_one(part.linearised, part.unit, 1 / (len(parts) - number)))
        return self._mixed(parts, found)

    def of_one(self, linearised: Linearised, unit: float | None, share: float) -> Diagonal:
        """The diagonal for one Hessian, within a share of the products that are left. A covariance has a unit."""
        wants_exact = self._budget is None or linearised.triplets is not None
        exact = exact_engine(linearised) if wants_exact and self._of is None else None
        if self._of is not None:
            found = self._one_by_one(linearised, self._of)
        elif exact is not None:
            found = self._exactly(linearised, exact)
        else:
            found = self._by_probes(linearised, int(share * (self._limit - self._counter.products)))
        value, error = found[:2] if unit is None else _roots(found.value, found.error, unit)
        return found._replace(value=self._space.reals(value), error=self._space.reals(error))

    def scatter_of_refits(self) -> Diagonal:
        xp = self._space.xp
        changes = self._applied(from_fresh_noise(self._appraised, self._refits(), self._seed))
        count = changes.shape[1]
        centred = changes - xp.mean(changes, axis=1)[:, None]
        value = _root_mean_square(centred) * (count / (count - 1)) ** 0.5
        assumes = f"{self._assumes}; the scatter is that of {count} fits to perturbed data"
        return Diagonal(value, value * (2 * (count - 1)) ** -0.5, False, assumes)

    def _refits(self) -> int:
        """Each is taken to cost what the fit did."""
        if self._budget is None:
            return _REFITS
        return max(self._budget // max(self._appraised.fit.products, 1), _FEWEST_REFITS)

    def _applied(self, changes: Array) -> Array:
        return changes if self._of is None else self._of.of_changes(changes)

    def _mixed(self, parts: list[Component], found: list[Diagonal]) -> Diagonal:
        xp = self._space.xp
        terms = []
        error = xp.zeros_like(found[0].error)
        for part, own in zip(parts, found, strict=True):
            terms += [part.weight**0.5 * own.value, part.weight**0.5 * xp.abs(self._applied(part.offset)[:, 0])]
            error = error + part.weight * own.error
        value = terms[0]
        for term in terms[1:]:
            value = xp.hypot(value, term)
        return Diagonal(value, error, all(own.is_exact for own in found), found[0].assumes)

    def are_bounds_in_reach(self, free: Diagonal) -> bool:
        leeway = self._appraised.linearised.leeway
        if leeway is None or any_of(self._space.xp.isinf(free.value)):
            return False
        if self._of is not None:
            return True
        reach = _REACH * free.value / self._appraised.problem.model_unit
        return bool(any_of((reach > leeway.upper) | (-reach < leeway.lower)))

    def within_bounds(self, free: Diagonal) -> Diagonal:
        """Draws with and without the bounds share their random numbers, so their ratio scatters far less."""
        space = self._space
        xp = space.xp
        draws = from_posterior(self._appraised, self._refits(), self._seed)
        without, within = (xp.abs(self._applied(block)) for block in draws)
        size = _root_mean_square(without)
        ratio = space.quotient(_root_mean_square(within), size)
        departure = space.quotient(_root_mean_square(within - ratio[:, None] * without), size)
        error = xp.hypot(ratio * free.error, free.value * departure * without.shape[1] ** -0.5)
        value = ratio * free.value
        leeway = self._appraised.linearised.leeway
        if self._of is None and leeway is not None:  # No distribution between two bounds has more than half their gap.
            value = xp.minimum(value, self._appraised.problem.model_unit * (leeway.upper - leeway.lower) / 2)
        return Diagonal(value, error, False, f"{free.assumes}; {without.shape[1]} refits show what the bounds change")

    def _exactly(self, linearised: Linearised, engine: Exact) -> Diagonal:
        kind = self._kind
        cache = linearised.cache
        if kind not in cache:
            diagonal = engine.diagonal(kind)
            cache[kind] = np.where(engine.unconstrained, np.inf, diagonal) if kind == "posterior" else diagonal
        return Diagonal(cache[kind].copy(), np.zeros(len(cache[kind])), True, self._assumes)

    def _one_by_one(self, linearised: Linearised, of: Combinations) -> Diagonal:
        count = of.size
        if count > _MOST_COMBINATIONS:
            raise ValueError(
                f"in a basis, or with of=, this takes a solve for each of {count:,} values, and the limit is "
                f"{_MOST_COMBINATIONS:,}; use sample_posterior"
            )
        engine = engine_for(linearised, count)
        batch = min(engine.A.batch, count)
        picks = (np.eye(count, min(batch, count - first), -first) for first in range(0, count, batch))
        values = np.concatenate([self._entries(engine, of, engine.space.array(picked)) for picked in picks])
        return Diagonal(values, np.zeros(count), True, self._assumes)

    def _entries(self, engine: Engine, of: Combinations, picked: Array) -> HostArray:
        """Those of the diagonal that the unit vectors in a block pick."""
        combinations = of.as_columns(picked)
        if self._kind == "posterior":
            on_host = to_numpy(combinations)
            variances = np.sum(on_host.conj() * to_numpy(engine.solve(None, combinations)), axis=0).real
            return np.where(engine.is_unconstrained(on_host), np.inf, variances)
        data = engine.A.range
        gains = engine.gain_adjoint(combinations)
        if self._kind == "noise":
            terms = squares(gains)
        else:
            terms = data.real_part(data.conj(gains) * self._appraised.map.data_of(picked))
        sums = to_numpy(data.xp.sum(terms, axis=0))
        return data.ranks.sum(sums) if data.ranks else sums

    def _by_probes(self, linearised: Linearised, budget: int) -> Diagonal:
        if budget < LEAST_BUDGET // 4:
            raise ValueError(f"budget={self._budget} is spent on the noise and the prior's strength; raise budget")
        engine = Iterative(linearised)
        assumes = self._assumes
        if not linearised.damp:
            if self._kind == "posterior" and (engine.rows < engine.size or not engine.has_L):
                raise ValueError("fit has damp=0, so its posterior has no finite variance to probe; use noise_std")
            assumes += "; G has full column rank"
        value, error = probe(engine, self._kind, budget, self._seed, linearised.problem.context.maxiter)
        if self._kind == "posterior":
            xp = engine.space.xp
            value = xp.where(engine.unconstrained, xp.full_like(value, xp.inf), value)
        return Diagonal(value, error, False, assumes)


def _root_mean_square(block: Array) -> Array:
    """That of each row, without squares that could leave the range."""
    xp = array_namespace(block)
    sizes = xp.abs(block)
    largest = xp.max(sizes, axis=1)
    units = xp.where(largest > 0, largest, xp.ones_like(largest))
    return units * xp.sqrt(xp.mean((sizes / units[:, None]) ** 2, axis=1))


def _roots(variances: Array, errors: Array, unit: float) -> tuple[Array, Array]:
    """Standard deviations, and their own errors."""
    xp = array_namespace(variances)
    zeros = xp.zeros_like(variances)
    roots = xp.sqrt(xp.maximum(variances, zeros))
    return unit * roots, xp.where(roots > 0, unit * errors / (2 * roots), zeros)
