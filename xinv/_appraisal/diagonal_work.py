"""How a diagonal is found: from a factorisation, cell by cell under a basis, or from random probes."""

from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.probing import LEAST_BUDGET, probe
from xinv._core.checks import whole_number
from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind, squares
from xinv._engines.iterative import Iterative
from xinv_portable.arrays import to_numpy

_DEFAULT_BUDGET = 10_000
_MOST_CELLS_IN_A_BASIS = 20_000  # Each costs a solve with the factor, and up to two products.


class Diagonal(NamedTuple):
    """A value for each coordinate, or for each datum. Of a covariance it is the root, in the caller's units."""

    value: Array
    error: Array
    is_exact: bool
    assumes: str


def find_diagonal(appraised: AppraisedFit, kind: Kind, budget: Any, seed: Any) -> Diagonal:
    """One of the four diagonals, on the fit's back end. Without a budget, it is exact where that is affordable."""
    budget = None if budget is None else whole_number(budget, "budget", least=LEAST_BUDGET)
    seed = whole_number(seed, "seed")
    counter = appraised.problem.context.counter
    limit = counter.products + (budget or _DEFAULT_BUDGET)
    is_variance = kind in ("posterior", "noise")
    unit = appraised.error_unit if is_variance else 1.0

    is_by_cell = appraised.map.has_basis and kind != "data"
    wants_exact = budget is None or is_by_cell or appraised.linearised.triplets is not None
    exact = appraised.exact() if wants_exact else None
    if is_by_cell and (exact is None or appraised.map.length > _MOST_CELLS_IN_A_BASIS):
        raise ValueError(
            f"in a basis this takes a factorisation, and a solve for each cell, up to {_MOST_CELLS_IN_A_BASIS:,}, "
            "which this fit is too large for; use sample_posterior, or appraisal.average for a region"
        )
    if exact is not None:
        found = _exactly(appraised, exact, kind, is_by_cell)
    elif limit - counter.products < LEAST_BUDGET // 2:
        raise ValueError(f"budget={budget} is spent on fit.noise, as fit has no sigma; raise budget")
    else:
        found = _by_probes(appraised, kind, limit, seed)
    value, error = _roots(found.value, found.error, unit) if is_variance else found[:2]
    return found._replace(value=appraised.space.reals(value), error=appraised.space.reals(error))


def _roots(variances: Array, errors: Array, unit: float) -> tuple[Array, Array]:
    """Standard deviations, and their own errors."""
    xp = array_namespace(variances)
    zeros = xp.zeros_like(variances)
    roots = xp.sqrt(xp.maximum(variances, zeros))
    return unit * roots, xp.where(roots > 0, unit * errors / (2 * roots), zeros)


def _exactly(appraised: AppraisedFit, engine: Exact, kind: Kind, is_by_cell: bool) -> Diagonal:
    cache = appraised.linearised.cache
    if kind not in cache:
        if is_by_cell:
            cache[kind] = _cell_by_cell(appraised, engine, kind)
        elif kind == "posterior":
            cache[kind] = np.where(engine.unconstrained, np.inf, engine.diagonal(kind))
        else:
            cache[kind] = engine.diagonal(kind)
    return Diagonal(cache[kind].copy(), np.zeros(len(cache[kind])), True, appraised.assumes)


def _cell_by_cell(appraised: AppraisedFit, engine: Exact, kind: Kind) -> HostArray:
    """Under a basis, each cell is a combination of the unknowns."""
    length = appraised.map.length
    data = engine.A.range
    parts = []
    for first in range(0, length, engine.A.batch):
        cells = engine.space.array(np.eye(length, min(engine.A.batch, length - first), -first))
        combinations = appraised.map.unknowns_for(cells)
        if kind == "posterior":
            on_host = engine.fetched(combinations)
            variances = np.sum(on_host.conj() * engine.fetched(engine.solve(None, combinations)), axis=0).real
            parts.append(np.where(engine.is_unconstrained(on_host), np.inf, variances))
            continue
        gains = engine.gain_adjoint(combinations)
        terms = squares(gains) if kind == "noise" else data.real_part(data.conj(gains) * appraised.map.data_of(cells))
        sums = to_numpy(data.xp.sum(terms, axis=0))
        parts.append(data.ranks.sum(sums) if data.ranks else sums)
    return np.concatenate(parts)


def _by_probes(appraised: AppraisedFit, kind: Kind, limit: int, seed: int) -> Diagonal:
    """``limit`` is the count of products at which to stop."""
    context = appraised.problem.context
    engine = Iterative(appraised.linearised)
    assumes = appraised.assumes
    if not appraised.linearised.damp:
        if kind == "posterior" and (engine.rows < engine.size or not engine.has_L):
            raise ValueError("fit has damp=0, so its posterior has no finite variance to probe; use noise_std")
        assumes += "; G has full column rank"
    value, error = probe(engine, kind, limit - context.counter.products, seed, context.maxiter)
    if kind == "posterior":
        xp = engine.space.xp
        value = xp.where(engine.unconstrained, xp.full_like(value, xp.inf), value)
    return Diagonal(value, error, False, assumes)
