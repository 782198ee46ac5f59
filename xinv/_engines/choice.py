"""Which engine serves a fit. Each is made once, and kept with it."""

import numpy as np

from xinv._engines.dense import Dense
from xinv._engines.engine import Engine, Exact
from xinv._engines.few_data import FewData
from xinv._engines.iterative import Iterative
from xinv._engines.linearised import Linearised
from xinv._engines.sparse import Sparse
from xinv._minimise.gram import ModelSide

_SMALL = 1000  # Unknowns. A dense factor then takes under a second, and keeps the most digits.
_LARGEST_DENSE = 3000  # Unknowns, if no other factor will do.
_MANY_VECTORS = 100  # From so many on, a factor costs less than solving for each.


def exact_engine(linearised: Linearised) -> Exact | None:
    """An engine with a factorisation, if that is affordable."""
    if "exact" not in linearised.cache:
        linearised.cache["exact"] = _factorised(linearised)
    return linearised.cache["exact"]


def engine_for(linearised: Linearised, vectors: int = 1) -> Engine:
    """The engine for so many vectors. For a few, a large factorisation is not worth making."""
    cache = linearised.cache
    if _is_small(linearised) or not linearised.damp or vectors >= _MANY_VECTORS or "exact" in cache:
        exact = exact_engine(linearised)
        if exact is not None:
            return exact
    if "iterative" not in cache:
        cache["iterative"] = Iterative(linearised)
    return cache["iterative"]


def _factorised(linearised: Linearised) -> Exact | None:
    side = _decomposed_side(linearised)
    if side is not None or _is_small(linearised):
        return Dense(linearised, side)
    A = linearised.problem.A
    rows, size = A.shape
    is_wide_and_full = rows < size and 4 * A.local.stored_entries() > rows * size
    for kind in (FewData, Sparse) if is_wide_and_full or (rows < size and linearised.gram) else (Sparse, FewData):
        engine = kind.affordable(linearised)
        if engine is not None:
            return engine
    return Dense(linearised) if size <= _LARGEST_DENSE else None


def _decomposed_side(linearised: Linearised) -> ModelSide | None:
    """The fit's own Gram matrix of the columns, if its modes are at hand or are cheap, and have kept enough digits."""
    gram = linearised.gram
    if gram is None or not isinstance(gram.side, ModelSide):
        return None
    is_worth_it = gram.has_curve or linearised.problem.A.local.dense_array() is not None
    try:
        return gram.side if is_worth_it and gram.can_tell(linearised.damp) else None
    except np.linalg.LinAlgError:
        return None


def _is_small(linearised: Linearised) -> bool:
    return linearised.triplets is not None or linearised.problem.A.shape[1] <= _SMALL
