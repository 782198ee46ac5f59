"""Which engine serves a fit. Each is made once, and kept with it."""

from xinv._engines.dense import Dense
from xinv._engines.engine import Engine, Exact
from xinv._engines.few_data import FewData
from xinv._engines.iterative import Iterative
from xinv._engines.linearised import Linearised
from xinv._engines.sparse import Sparse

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
    if _is_small(linearised):
        return Dense(linearised)
    A = linearised.problem.A
    rows, size = A.shape
    is_wide_and_full = rows < size and 4 * A.local.stored_entries() > rows * size
    for kind in (FewData, Sparse) if is_wide_and_full else (Sparse, FewData):
        engine = kind.affordable(linearised)
        if engine is not None:
            return engine
    return Dense(linearised) if size <= _LARGEST_DENSE else None


def _is_small(linearised: Linearised) -> bool:
    return linearised.triplets is not None or linearised.problem.A.shape[1] <= _SMALL
