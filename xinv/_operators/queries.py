"""The questions that other packages put to an operator."""

import math
from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.images import Shapes
from xinv._core.placement import Residence, backend_of, host_backend
from xinv._core.protocols import Backend, Dtype, HostArray, LinearMap, Ops, Product
from xinv._operators.base import Operator


def is_matrix_free(operator: Operator) -> bool:
    """Whether only its products are known."""
    return operator._matrix_free


def is_real_linear(operator: Operator) -> bool:
    """Whether `check_and_measure` has found it linear only over the reals."""
    return operator._is_real_linear()


def shapes_of(operator: Operator) -> Shapes:
    """Of its data and its model, where it declares them as images."""
    return operator._shapes()


def entries(operator: Operator) -> Any:
    """Of one that is not matrix-free, as a SciPy CSR array. It may be the caller's, and so must stay unchanged."""
    return operator._matrix()


def stored_entries(operator: Operator) -> int:
    """How many its matrices store."""
    return operator._nonzeros()


def entries_when_formed(operator: Operator) -> float:
    """Roughly how many `entries` would have. A product of matrices can have far more than they store."""
    return operator._formed_nonzeros()


def dense_array(operator: Operator) -> Any:
    """Its own 2-D array, if it is just that, and otherwise None."""
    return operator._dense_array()


def largest_entry(operator: Operator) -> float:
    """Of a plain matrix, as a real or an imaginary part."""
    return operator._magnitude or 0.0


def inputs_of(operator: Operator) -> tuple[Any, ...]:
    """The caller's tensors or tracers in it."""
    return operator._inputs


def product_cost(operator: Operator) -> float:
    """Roughly, as the entries of a sparse matrix that would take as long."""
    return operator._cost()


def known_diagonal(operator: Operator) -> HostArray | None:
    """The diagonal, if it is to be had cheaply."""
    return operator._diagonal()


def known_hits(operator: Operator) -> HostArray | None:
    """The entries in each column of a matrix-free operator, if it can count them."""
    return operator._hits()


def residences(operator: Operator, name: str) -> list[tuple[str, Residence]]:
    """Where its parts live, for `choose_backend`."""
    return [(name, home) for home in operator._residences()]


def home_of(operator: Operator, like: Any = None) -> Backend:
    """Where ``like`` lives, else the operator, else NumPy."""
    if like is not None:
        return backend_of(as_array(like, "like"))
    return next((home.backend for home in operator._residences() if home.backend is not None), host_backend())


def has_entries_on_host(operator: Operator) -> bool:
    """Whether `entries` would fetch nothing from a device."""
    return not operator._matrix_free and operator._is_on_host()


def binds_without_copies(operator: Operator, ops: Ops) -> bool:
    """Whether a product that was bound earlier is sure to equal a new one, whatever the caller has done since."""
    return operator._binds_without_copies(ops)


def linear_map(operator: Operator, ops: Ops, scale: float) -> LinearMap:
    """Both its products, times ``scale``."""
    return operator._linear_map(ops, scale)


def product_with(operator: Operator, ops: Ops, scale: float = 1.0) -> Product:
    """Its forward product, times ``scale``."""
    return operator._linear_map(ops, scale).apply


def check_and_measure(
    operator: Operator, ops: Ops, name: str, adjoint: bool, least: float = 0.0, *, real_linear: bool = False
) -> tuple[int, int]:
    """Refuse one that cannot give its products. Returns the binary exponent of its size, and the products taken."""
    single = ops.with_columns(1)
    tested = operator._vet(single, name, forward=True, adjoint=adjoint)
    if operator._is_real_linear() and not real_linear:
        raise TypeError(
            f"{name} is linear only over the reals, which lsqr, lsmr and cgls allow; for this call, pass a real "
            "operator that stacks its real and imaginary parts"
        )
    magnitude, probed = operator._measure(single, name)
    limit = np.finfo(ops.dtype).maxexp - 4
    return min(max(math.frexp(max(magnitude, least))[1], -limit), limit), tested + probed


def precision_of(operator: Operator, dtype: Dtype) -> Dtype:
    """Of its products with vectors of a dtype, after `check_and_measure`."""
    rounds = operator._ranks.any(operator._rounds_to_single()) if operator._ranks else operator._rounds_to_single()
    return np.dtype(np.float32) if rounds else dtype


def placed(operator: Operator, backend: Backend) -> Operator:
    """An equal operator whose dense parts are copied to a device once, and not each time that it is bound."""
    return operator if backend.on_host else operator._prepare(backend, None)


def small_stepper(operator: Operator, ops: Ops, has_adjoint: bool, exponent: int) -> Any:
    """`System.replay` for the scaled operator, or None."""
    return operator._stepper_for(ops, has_adjoint, 2.0**-exponent)
