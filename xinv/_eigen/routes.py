"""The ways to the pairs, in the order in which they are tried. The choice rests on counts, never on timing."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.protocols import Array
from xinv._core.threads import get_num_threads
from xinv._eigen.lobpcg import block_width, by_lobpcg
from xinv._eigen.pencil import Found, Pencil
from xinv._eigen.products import by_lanczos, by_whole_spectrum, derived
from xinv._eigen.shift_invert import by_shift_invert
from xinv._eigen.shifts import Shifts
from xinv._operators.aggregation import aggregated
from xinv._operators.binding import BoundOperator
from xinv._operators.multigrid import moved_to, v_cycle
from xinv._spectrum import lanczos
from xinv_cpu.machine import free_bytes
from xinv_portable.arrays import to_numpy

Precondition = Callable[[Array], Array]

SMALL = 200
"""Up to this order, the whole spectrum is found at once."""

_LARGEST_DENSE = 4000  # The same for a matrix that is stored densely. It takes about ten seconds.
_LARGEST_PROBED = 2000  # The same for values inside the spectrum of an operator, which takes a product for each column.
_EXPECTED_STEPS = 80  # Of LOBPCG. Diffusion takes half of them, and elasticity several times as many.
_CARD_SPEED = 15.0  # A GPU over two cores, as `xinv.solve` assumes it.
_SCOUTING_STEPS = 300
_FOLDED_ACCURACY = 0.01


def attempts(pencil: Pencil, preconditioner: BoundOperator | None) -> Iterator[Found | None]:
    """The answer of each method in turn, or None if it has declined. The caller stops at one that passes the check."""
    is_plain = pencil.M is None and pencil.near is None and preconditioner is None
    if is_plain and (pencil.request.sign > 0 or not pencil.has_entries):
        yield by_lanczos(pencil)
        return
    if _is_for_whole_spectrum(pencil):
        yield by_whole_spectrum(pencil)
        yield by_shift_invert(pencil, Shifts(*pencil.matrices()))
        return
    precondition = None if preconditioner is None else preconditioner.forward
    if pencil.has_entries and pencil.A.local.dense_array() is None:
        yield from _for_sparse(pencil, precondition)
    elif pencil.near is not None:
        yield _by_folding(pencil, precondition)
    else:
        if precondition is not None:
            yield _preconditioned(pencil, precondition, pencil.request.maxiter)
        yield _without_preconditioner(pencil)


def _is_for_whole_spectrum(pencil: Pencil) -> bool:
    is_dense = pencil.A.local.dense_array() is not None
    if pencil.size <= max(SMALL, 5 * block_width(pencil.request.k)):
        return True
    if pencil.near is None:
        return is_dense and pencil.size <= _LARGEST_DENSE
    return is_dense or (not pencil.has_entries and pencil.size <= _LARGEST_PROBED)


def _for_sparse(pencil: Pencil, precondition: Precondition | None) -> Iterator[Found | None]:
    shifts = Shifts(*pencil.matrices())
    ordering = shifts.ordering
    k = pencil.request.k
    by_factor = 2 * ordering.cost + (3 * k + 20) * ordering.solve_cost
    has_room = 2 * ordering.peak_entries(get_num_threads()) * shifts.A.dtype.itemsize < 0.7 * free_bytes()
    step = block_width(k) * (3 * shifts.A.nnz + shifts.M.nnz + (60 + 2 * k) * pencil.size)
    step /= 1.0 if pencil.A.ops.backend.on_host else _CARD_SPEED
    is_cheap = has_room and by_factor < _EXPECTED_STEPS * step

    # Where no value lies below ``near``, the nearest are the smallest.
    may_be_positive = bool((shifts.A.diagonal().real >= 0).all())
    may_be_lowest = pencil.near is None or (pencil.near <= 0 and may_be_positive)
    if not is_cheap and may_be_lowest and (precondition is not None or may_be_positive):
        steps = min(pencil.request.maxiter, int(2 * by_factor / step) if has_room else pencil.request.maxiter)
        is_sure = _is_dominant(shifts.A)
        precondition = precondition or _multigrid(pencil, shifts.A)
        found = _preconditioned(replace(pencil, near=None), precondition, steps, is_semidefinite=is_sure)
        is_too_low = found and pencil.near is not None and found.values[0] < pencil.near - pencil.A.domain.eps**0.5
        yield None if is_too_low else found
    if has_room and (is_cheap or ordering.is_affordable or pencil.near is not None):
        yield by_shift_invert(pencil, shifts)
    elif pencil.near is None:
        yield _without_preconditioner(pencil)
    else:
        yield _by_folding(pencil, None if may_be_lowest else precondition)


def _multigrid(pencil: Pencil, matrix: Any) -> Precondition:
    space = pencil.A.domain
    cycle = v_cycle(aggregated(matrix, None), space.ops.dtype, is_hermitian=True)
    return BoundOperator(moved_to(cycle, space.ops.backend), space).forward


def _is_dominant(matrix: Any) -> bool:
    """Whether Gershgorin's circles show that no value is negative."""
    return bool((abs(matrix) @ np.ones(matrix.shape[0]) <= (2 + 1e-12) * matrix.diagonal().real).all())


def _without_preconditioner(pencil: Pencil) -> Found:
    return by_lanczos(pencil) if pencil.M is None else by_lobpcg(pencil, lambda block: block, pencil.request.maxiter)


def _preconditioned(
    pencil: Pencil, precondition: Precondition, steps: int, *, is_semidefinite: bool = False
) -> Found | None:
    """An approximate inverse favours the values near zero, so it can pass over one that is far below zero."""
    found = by_lobpcg(pencil, precondition, steps)
    return found if is_semidefinite or not found.is_finished or not _has_value_below(pencil, found) else None


def _has_value_below(pencil: Pencil, found: Found) -> bool:
    """Whether plain Lanczos steps find a negative value, once those that are known have been moved out of the way."""
    space = pencil.A.domain
    count = int(np.count_nonzero(found.values < 0))
    level = float(found.values[min(count, len(found.values) - 1)])
    images = pencil.times_mass(found.vectors[:, :count]) if count else None

    def shifted(x: Array) -> Array:
        product = pencil.A.forward(x) - level * pencil.times_mass(x)
        if images is None:
            return product
        return product + images @ (space.reals(level - found.values[:count]) * (space.adjoint_of(images) @ x))

    operator = derived(pencil.A, shifted)
    first = operator.ops.vector(operator.domain.random(pencil.generator, 1), pencil.size)
    run = lanczos.tridiagonalize(operator, first, _SCOUTING_STEPS, None, reorthogonalize=False, batch=50)
    (entries,) = deque(run, maxlen=1)
    values = scipy.linalg.eigvalsh_tridiagonal(entries[:, 0], entries[:-1, 1])
    return bool(values[0] < -max(1e3 * space.eps, pencil.request.rtol) * np.abs(values).max())


def _by_folding(pencil: Pencil, precondition: Precondition | None) -> Found:
    """The values nearest to the shift are the smallest of ``(A - shift)^2``."""
    if pencil.M is not None:
        raise ValueError("near and mass together need A and mass as matrices, whose sparse factor fits in memory")
    space = pencil.A.domain
    near = pencil.near
    assert near is not None

    def shifted(x: Array) -> Array:
        return pencil.A.forward(x) - near * x

    request = replace(pencil.request, rtol=_FOLDED_ACCURACY * pencil.request.rtol)
    folded = replace(pencil, A=derived(pencil.A, lambda x: shifted(shifted(x))), request=request, near=None)
    if precondition is None:
        found = by_lanczos(folded)
    else:
        found = by_lobpcg(folded, partial(_twice, precondition), request.maxiter)

    # Folding mixes two values that lie equally far on either side, and a product parts them again.
    vectors = space.array(found.vectors)
    basis = space.xp.linalg.qr(space.xp.concat([vectors, shifted(vectors)], axis=1))[0]
    values, weights = pencil.projected(basis)
    distances = space.column_norms(shifted(basis @ space.array(weights)))
    places = np.sort(np.argsort(to_numpy(distances), kind="stable")[: request.k])
    return found._replace(values=values[places], vectors=basis @ space.array(weights[:, places]))


def _twice(precondition: Precondition, block: Array) -> Array:
    return precondition(precondition(block))
