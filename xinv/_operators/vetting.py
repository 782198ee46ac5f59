"""Where an operator lives, and whether it can give the products that a call needs."""

import math
from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.placement import Residence, backend_of, host_backend
from xinv._core.protocols import Backend, Dtype, Ops
from xinv._operators.base import Operator


def residences(operator: Operator, name: str) -> list[tuple[str, Residence]]:
    """Where its parts live, for `choose_backend`."""
    return [(name, home) for home in operator._residences()]


def home_of(operator: Operator, like: Any = None) -> Backend:
    """Where ``like`` lives, else the operator, else NumPy."""
    if like is not None:
        return backend_of(as_array(like, "like"))
    return next((home.backend for home in operator._residences() if home.backend is not None), host_backend())


def check_and_measure(
    operator: Operator, ops: Ops, name: str, adjoint: bool, least: float = 0.0, *, real_linear: bool = False
) -> tuple[int, int]:
    """Refuse one that cannot give its products. Returns the binary exponent of its size, and the products taken."""
    single = ops.with_columns(1)
    tested = operator._vet(single, name, forward=True, adjoint=adjoint)
    if operator.is_real_linear() and not real_linear:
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
