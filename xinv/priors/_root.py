"""The square root of a covariance, which turns white noise into samples."""

import numpy as np
import scipy.linalg

from xinv._core.protocols import HostArray, Ops, Vector
from xinv._core.space import Space
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator, bound
from xinv._operators.convert import coerce
from xinv._operators.vetting import check_and_measure, home_of
from xinv._spectrum.basis import Basis
from xinv._spectrum.lanczos import tridiagonalize
from xinv.priors._symmetric import Function, Symmetric

_LARGEST_DENSE = 5000
_MOST_STEPS, _STEPS_PER_LOOK, _SETTLED = 1000, 10, 1e-4


def as_dense(C: Operator) -> HostArray:
    """A covariance on the host, in double precision."""
    dtype = np.result_type(C.dtype, float) if home_of(C).has_double else C.dtype
    with bound(C, None, None, adjoint=False, dtype=dtype) as (bound_C, _):
        return bound_C.dense(on_host=True) * 2.0**bound_C.exponent


def root_of(C: Operator) -> Operator:
    """An S with ``S S' = C``: the lower Cholesky factor where C is small and regular, else the symmetric root."""
    if C.shape[0] > _LARGEST_DENSE and C.dtype.kind != "c":
        return _LanczosRoot(C)
    dense = as_dense(C)
    try:
        return coerce(np.linalg.cholesky(dense), "the root of C")
    except np.linalg.LinAlgError:  # With a unit diagonal, small variances keep their digits beside large ones.
        scales = np.sqrt(np.where(dense.diagonal().real > 0, dense.diagonal().real, 1.0))[:, None]
        values, axes = np.linalg.eigh(dense / scales / scales.T)
        return coerce(scales * (axes * _roots(values)) @ axes.conj().T, "the root of C")


class _LanczosRoot(Symmetric):
    """The root of C within the Krylov space of each vector."""

    def __init__(self, C: Operator) -> None:
        super().__init__(C.shape[0], 1.0)
        self._C = C

    def _function(self, ops: Ops) -> Function:
        space = Space(ops.with_columns(1), self.shape[0])
        C = BoundOperator(self._C, space, check_and_measure(self._C, ops, "C", adjoint=False)[0])

        def times_root(vector: Vector) -> Vector:
            basis, first = (
                Basis(space, _MOST_STEPS, reserve=4 * _STEPS_PER_LOOK),
                space.ops.vector(vector, space.length),
            )
            factor, parts = space.ops.to_array(2.0 ** (C.exponent / 2) * space.norm(first)), np.zeros(0)
            for entries in tridiagonalize(C, first, _MOST_STEPS, basis, reorthogonalize=False, batch=_STEPS_PER_LOOK):
                values, axes = scipy.linalg.eigh_tridiagonal(entries[:, 0], entries[:-1, 1])
                before, parts = np.pad(parts, (0, len(entries) - len(parts))), axes @ (_roots(values) * axes[0])
                if np.linalg.norm(parts - before) <= _SETTLED * np.linalg.norm(parts):
                    break
            return factor * basis.combine(parts)

        if ops.columns == 1:
            return times_root
        return lambda block: space.xp.stack([times_root(block[:, j]) for j in range(ops.columns)], axis=1)


def _roots(eigenvalues: HostArray) -> HostArray:
    if eigenvalues[0] < -1e-6 * eigenvalues[-1]:
        raise ValueError(f"C must be positive semi-definite, but it has the eigenvalue {eigenvalues[0]:.3g}")
    return np.sqrt(np.maximum(eigenvalues, 0))
