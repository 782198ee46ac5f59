"""Predicted seconds, from counts. The rates are those of two cores of a server, and only their ratios matter."""

from typing import NamedTuple

from xinv._choice.profile import Profile, fits
from xinv._core.threads import get_num_threads
from xinv._factors.ordering import ordering_cost
from xinv._factors.sketch import ROWS_FOR_A_COLUMN

_SPARSE_ENTRY, _DENSE_ENTRY, _VECTOR_ENTRY, _STEP = 0.35e-9, 0.3e-9, 1.5e-9, 3e-5
_FLOP = 1 / 60e9
_LOADING = 0.02  # Of our kernels, as a share of what a process pays once.
_CARD_SPEED, _TRIP_BYTE = 15.0, 1 / 10e9  # A GPU over two cores, and its link to the host. Neither is measured.
_DOUBT = 1.5  # An iteration's steps are a guess, and a factor's cost is nearly certain.
_UNKNOWN_STEPS = 300.0


class Cost(NamedTuple):
    """Seconds once, and for each step of each call. A direct method takes one step."""

    setup: float
    step: float
    steps: float = 1.0

    def total(self, profile: Profile) -> float:
        return self.setup + profile.solves * self.steps * self.step * (_DOUBT if self.steps > 1 else 1.0)


def _width(profile: Profile) -> float:
    """How much longer a pass over the matrix takes with all the columns, and with complex numbers."""
    return (1 + 0.4 * (profile.columns - 1)) * (2.0 if profile.dtype.kind == "c" else 1.0)


def _speed(profile: Profile) -> float:
    return 1.0 if profile.backend.on_host else _CARD_SPEED


def dense_flops(profile: Profile, count: float) -> float:
    return count * _FLOP * (4 if profile.dtype.kind == "c" else 1) / _speed(profile)


def step(profile: Profile, products: float, vectors: float = 1.0) -> float:
    """With so many products, and so many times the vector work of a step of CG."""
    rate = _DENSE_ENTRY if profile.is_dense else _SPARSE_ENTRY
    of_vectors = vectors * _VECTOR_ENTRY * max(profile.rows, profile.size) * profile.columns
    return _STEP * vectors + (products * rate * profile.entries * _width(profile) + of_vectors) / _speed(profile)


def iteration(profile: Profile, products: float, vectors: float, steps: float, setup: float = 0.0) -> Cost:
    """``setup`` is in seconds for an entry, on the host."""
    preparing = _LOADING + (15e-9 / _speed(profile) + setup) * profile.entries * profile.is_sparse
    return Cost(preparing, step(profile, products, vectors), steps)


def diffusion_steps(profile: Profile) -> float:
    """Of CG with the diagonal. Each step carries news one level through the graph, and it must cross a few times."""
    if not profile.is_sparse or profile.is_small:
        return min(_UNKNOWN_STEPS, 2.0 * profile.size)
    crossing = 2.5 * profile.extent.depth * profile.block + 20
    return min(crossing, 10 * profile.condition**0.5) if profile.sign else crossing


def ordering(profile: Profile) -> float:
    return ordering_of(profile.factored.nnz, profile.factored.shape[0])


def ordering_of(entries: float, size: int) -> float:
    return _SPARSE_ENTRY * ordering_cost(entries, size)


def _fill(profile: Profile) -> tuple[float, float, float]:
    """Of one side of a sparse factor: its entries, those at its peak, and its flops. Before an ordering, roughly."""
    if profile.is_ordered:
        return profile.ordering.entries, profile.ordering.peak_entries(get_num_threads()), profile.ordering.flops
    size = min(profile.rows, profile.size)
    width = size**0.5 if profile.is_small else float(profile.extent.separator)
    entries = min(12 * width**2 + size * min(40, 8 + 2 * width), size**2)
    return entries, entries, min(10 * width**3 + 2000 * size, size**3 / 3)


def sparse_factor(profile: Profile, sides: int, slowness: float = 1.0) -> Cost | None:
    """None if it would not fit. For a matrix on a GPU, each solve is a trip to the host and back."""
    (entries, peak, flops), is_complex = _fill(profile), profile.dtype.kind == "c"
    if profile.is_ordered and not fits(sides * peak * 8 * (1 + is_complex) * slowness**0.5):
        return None
    arithmetic = sides * (6e-9 * entries * (1 + is_complex) + 1.3 * _FLOP * flops * (1 + 3 * is_complex))
    trip = (
        0.0 if profile.backend.on_host else _TRIP_BYTE * 8 * (profile.rows + profile.size) * profile.columns + 2 * _STEP
    )
    solving = (
        1.3e-9 * entries * _width(profile) * slowness**0.5
        + _SPARSE_ENTRY * 3 * profile.entries * _width(profile)
        + trip
    )
    return Cost(slowness * arithmetic + (0.0 if profile.is_ordered else ordering(profile)), solving)


def frontal(profile: Profile, sides: int) -> Cost | None:
    cost = sparse_factor(profile, sides)
    return cost and cost._replace(setup=cost.setup + _LOADING)


def dense_factor(profile: Profile, flops: float, entries: float, passes: float = 2.0) -> Cost | None:
    """For a factor of so many entries, and so many passes over the matrix for each solve."""
    if profile.backend.on_host and not fits(entries * profile.dtype.itemsize):
        return None
    return Cost(dense_flops(profile, flops) + 1e-9 * entries / _speed(profile), step(profile, passes))


def sketch(profile: Profile) -> Cost | None:
    """Its time goes to the sketch's QR and SVD, and then to some 30 steps."""
    size = profile.size
    cost = dense_factor(profile, (2 * 2 * ROWS_FOR_A_COLUMN + 40) * size**3, 3 * ROWS_FOR_A_COLUMN * size**2)
    return cost and Cost(cost.setup + step(profile, 12), step(profile, 2), 30)
