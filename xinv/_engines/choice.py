"""Which engine serves a fit. Each is made once, and kept with it."""

from xinv._engines.dense import Dense
from xinv._engines.engine import Engine, Exact
from xinv._engines.few_data import FewData
from xinv._engines.iterative import Iterative
from xinv._engines.linear import Linear
from xinv._engines.sparse import Sparse

_SMALL, _LARGEST_DENSE = 1000, 3000


def exact_engine(linear: Linear) -> Exact | None:
    """An engine with a factorisation, if that is affordable."""
    if "exact" not in linear.cache:
        linear.cache["exact"] = _factorised(linear)
    return linear.cache["exact"]


def engine_for(linear: Linear, vectors: int = 1) -> Engine:
    """For a few vectors, a large factorisation is not worth making."""
    cache = linear.cache
    if (_is_small(linear) or not linear.damp or vectors >= 100 or "exact" in cache) and (exact := exact_engine(linear)):
        return exact
    if "iterative" not in cache:
        cache["iterative"] = Iterative(linear)
    return cache["iterative"]


def _factorised(linear: Linear) -> Exact | None:
    (rows, size), is_small = linear.problem.A.shape, _is_small(linear)
    is_wide_and_full = rows < size and 4 * linear.problem.A.local.stored_entries() > rows * size
    for kind in () if is_small else (FewData, Sparse) if is_wide_and_full else (Sparse, FewData):
        if engine := kind.affordable(linear):
            return engine
    return Dense(linear) if is_small or size <= _LARGEST_DENSE else None


def _is_small(linear: Linear) -> bool:
    return linear.triplets is not None or linear.problem.A.shape[1] <= _SMALL
