"""The methods, what each needs of a matrix, and what it would cost. `cheapest` is the whole choice."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from xinv._choice import costs, least_squares, square
from xinv._choice.costs import Cost, diffusion_steps, iteration
from xinv._choice.profile import Profile, fits
from xinv._choice.ways import Way
from xinv._core.options import DEFAULT_MAXITER
from xinv._factors.sketch import EVEN_ENOUGH
from xinv._solvers import bicgstab, cg, cgls, gmres, lsmr, lsqr, minres

_LEAST_LOW_RANK = 1500  # Rows, below which Cholesky is done as soon.
_DENSE_IS_SOONER = 50_000  # Entries, up to which an SVD is done before our kernels would be loaded.
_SETUP_FOR_AN_ENTRY, _BYTES_FOR_AN_ENTRY = 220e-9, 120  # Of multigrid or an incomplete factor.
_ORDERED = frozenset(("sparse_factor", "superlu", "normal_equations"))
_WORTH_ORDERING = 0.3  # Of the best cost. An ordering tells a factor's cost exactly, where a guess may be far off.


class Route(NamedTuple):
    """``cost`` is None where there is no room, or where another route is never worse."""

    needs: str
    suits: Callable[[Profile], bool]
    cost: Callable[[Profile], Cost | None]
    build: Callable[[Profile], Way | None]


def _sides(p: Profile) -> int:
    return 2 if p.symmetry == "none" else 1


def _frontal(p: Profile) -> Cost | None:
    """Without pivoting, an unsymmetric matrix with zeros on its diagonal has little chance."""
    return costs.frontal(p, _sides(p)) if not p.is_small and (_sides(p) == 1 or p.diagonal.all()) else None


def _low_rank(p: Profile) -> Cost | None:
    """Whether the rank is low shows only on trying, which costs a small share of a factorisation."""
    return Cost(costs.dense_flops(p, 0.03 * p.size**3), costs.step(p, 1), 8) if p.size >= _LEAST_LOW_RANK else None


def _multigrid(p: Profile) -> Cost | None:
    steps = 20 * (1 if p.block == 1 else 2 if p.near_null is not None else 5)
    return (
        iteration(p, 6 * _sides(p), 3, steps * _hardness(p), _SETUP_FOR_AN_ENTRY)
        if fits(_BYTES_FOR_AN_ENTRY * p.entries)
        else None
    )


def _incomplete(p: Profile, products: float) -> Cost | None:
    """The sweeps are sequential, and on a GPU they are slower still."""
    slowness = 1 if p.backend.on_host else 20
    steps = diffusion_steps(p) / 3 * _hardness(p)
    return (
        iteration(p, products * slowness, 2, steps, _SETUP_FOR_AN_ENTRY)
        if fits(_BYTES_FOR_AN_ENTRY * p.entries)
        else None
    )


def _hardness(p: Profile) -> float:
    """How many times the steps of diffusion a matrix of this kind may take."""
    if p.looks_definite:
        return 1.0
    return 1.5 if p.sign and p.symmetry == "none" else 20.0


def _krylov(products: float, vectors: float, slowness: float = 1.0) -> Callable[[Profile], Cost | None]:
    """On a dense matrix the steps cannot be foreseen, so there these are for when no factor fits."""

    def cost(p: Profile) -> Cost | None:
        steps = diffusion_steps(p) * slowness * _hardness(p)
        return iteration(p, products, vectors, max(steps, p.size) if p.is_dense else steps)

    return cost


def _normal_equations(p: Profile) -> Cost | None:
    short, long = sorted((p.rows, p.size))
    if p.is_dense:
        copy_in_double = 2 * long * short if p.dtype.char in "fF" else 0
        return costs.dense_factor(p, long * short**2 + short**3 / 3, 3 * short**2 + copy_in_double, passes=8)
    if p.is_small and long * short <= _DENSE_IS_SOONER:
        return None
    forming = 5e-9 * p.gram_terms + 40e-9 * min(p.gram_terms / 2, short**2)
    if not fits(40 * min(p.gram_terms, short**2)):
        return None
    if not p.is_formed:  # Until it is formed, it is taken for that of a mesh.
        return Cost(forming + costs.ordering_of(min(p.gram_terms / 2, short**2), short), costs.step(p, 30))
    cost = costs.frontal(p, 1)
    return cost and cost._replace(step=3 * cost.step)


def _svd(p: Profile) -> Cost | None:
    short, long = sorted((p.rows, p.size))
    return costs.dense_factor(p, 30 * long * short**2 + 40 * short**3, 4 * long * short + 6 * short**2)


def _lsqr(p: Profile) -> Cost:
    short = min(p.rows, p.size)
    if p.is_dense or p.is_small:
        return iteration(p, 2, 1.5, 10 * short + 1000)
    return iteration(p, 2, 1.5, min(200 * max(p.unevenness / EVEN_ENOUGH, 1.0), DEFAULT_MAXITER))


def _is_sparse(p: Profile) -> bool:
    return p.is_sparse


def _is_hermitian(p: Profile) -> bool:
    return p.symmetry == "Hermitian"


def _never(p: Profile) -> None:
    """For a method that runs only if it is asked for."""


def _any(p: Profile) -> bool:
    return True


SQUARE = {
    "cholesky": Route(
        "a dense matrix that is Hermitian and definite",
        lambda p: p.is_dense and p.looks_definite,
        lambda p: costs.dense_factor(p, p.size**3 / 3, p.size**2),
        square.cholesky,
    ),
    "lu": Route(
        "a dense matrix", lambda p: p.is_dense, lambda p: costs.dense_factor(p, 2 * p.size**3 / 3, p.size**2), square.lu
    ),
    "low_rank": Route(
        "a dense matrix that is Hermitian and positive definite",
        lambda p: p.is_dense and p.looks_definite and p.sign > 0,
        _low_rank,
        square.low_rank,
    ),
    "sparse_factor": Route("a sparse matrix", _is_sparse, _frontal, square.sparse_factor),
    "superlu": Route("a sparse matrix", _is_sparse, lambda p: costs.sparse_factor(p, 2, slowness=8.0), square.superlu),
    "multigrid": Route(
        "a sparse matrix whose diagonal has one sign",
        lambda p: p.is_sparse and bool(p.sign),
        _multigrid,
        square.multigrid,
    ),
    "incomplete_cholesky": Route(
        "a sparse matrix that is Hermitian and definite",
        lambda p: p.is_sparse and p.looks_definite,
        lambda p: _incomplete(p, 5),
        square.incomplete_cholesky,
    ),
    "incomplete_lu": Route(
        "a sparse matrix",
        _is_sparse,
        lambda p: None if _is_hermitian(p) or not p.diagonal.all() else _incomplete(p, 9),
        square.incomplete_lu,
    ),
    "cg": Route(
        "a matrix that is Hermitian and definite", lambda p: p.looks_definite, _krylov(1, 1), square.plain(cg.METHOD)
    ),
    "minres": Route("a Hermitian matrix", _is_hermitian, _krylov(1, 2, 3), square.plain(minres.METHOD)),
    "bicgstab": Route(
        "", _any, lambda p: None if _is_hermitian(p) else _krylov(2, 3, 0.7)(p), square.plain(bicgstab.METHOD)
    ),
    "gmres": Route(
        "", _any, lambda p: None if _is_hermitian(p) else _krylov(1, 15, 3)(p), square.plain(gmres.method_with(50))
    ),
}

LEAST_SQUARES = {
    "normal_equations": Route(
        "a matrix with entries", lambda p: p.has_entries, _normal_equations, least_squares.normal_equations
    ),
    "sketch": Route(
        "a dense matrix that is not wide",
        lambda p: p.is_dense and not p.is_wide,
        lambda p: costs.sketch(p) if p.rows > 10 * p.size else None,
        least_squares.sketch,
    ),
    "svd": Route("a matrix with entries", lambda p: p.has_entries, _svd, least_squares.svd),
    "lsqr": Route("", _any, _lsqr, least_squares.plain(lsqr.METHOD)),
    "lsmr": Route("", _any, _never, least_squares.plain(lsmr.METHOD)),
    "cgls": Route("", _any, _never, least_squares.plain(cgls.METHOD)),
}


def cheapest(
    profile: Profile, routes: Mapping[str, Route], penalties: Mapping[str, float], *, may_order: bool = True
) -> tuple[str, Cost] | None:
    """The route with the least predicted time. A penalty multiplies the steps of one that has proved slow."""
    predicted = {}
    for name, route in routes.items():
        if route.suits(profile) and (cost := route.cost(profile)):
            predicted[name] = (
                cost._replace(setup=0.0, steps=cost.steps * penalties[name]) if name in penalties else cost
            )
    if not predicted:
        return None
    name = min(predicted, key=lambda name: predicted[name].total(profile))
    if may_order and _wants_an_ordering(profile, name, predicted):
        profile.look_closer()
        return cheapest(profile, routes, penalties)
    return name, predicted[name]


def _wants_an_ordering(profile: Profile, best: str, predicted: Mapping[str, Cost]) -> bool:
    """A sparse factor is never begun on a guess, so that its memory is known first."""
    if not profile.is_sparse or profile.is_ordered or not _ORDERED.intersection(predicted):
        return False
    if profile.is_least_squares or profile.is_small:
        return best == "normal_equations"
    return best in _ORDERED or costs.ordering(profile) < _WORTH_ORDERING * predicted[best].total(profile)
