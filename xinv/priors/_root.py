"""The square root of a covariance, which turns white noise into samples."""

from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.protocols import HostArray
from xinv._operators.base import Operator
from xinv._operators.binding import home_of
from xinv._operators.convert import coerce
from xinv.priors._base import host_operator
from xinv_portable.backend import to_numpy

_LARGEST_DENSE = 5000
_MOST_STEPS, _STEPS_PER_LOOK, _SETTLED = 1000, 10, 1e-4


def root_of(C: Operator) -> Operator:
    """An S with ``S S' = C``: the lower Cholesky factor where C is small and regular, else the symmetric root."""
    size = C.shape[0]

    def multiply(vectors: HostArray) -> HostArray:
        return to_numpy(C @ home_of(C).asarray(vectors, vectors.dtype))

    def by_lanczos(vector: HostArray) -> HostArray:
        basis, diagonal, beside, before = [vector / np.linalg.norm(vector)], [], list[Any](), np.zeros(0)
        while True:
            image = multiply(basis[-1]) - (beside[-1] * basis[-2] if beside else 0)
            diagonal.append(basis[-1] @ image)
            image -= diagonal[-1] * basis[-1]
            length = np.linalg.norm(image)
            ended = length <= 1e-12 * abs(diagonal[0]) or len(basis) == _MOST_STEPS
            if ended or len(basis) % _STEPS_PER_LOOK == 0:
                values, axes = scipy.linalg.eigh_tridiagonal(diagonal, beside)
                parts = axes @ (_roots(values) * axes[0])
                change = parts - np.pad(before, (0, len(parts) - len(before)))
                if ended or np.linalg.norm(change) <= _SETTLED * np.linalg.norm(parts):
                    return np.linalg.norm(vector) * (parts @ np.array(basis))
                before = parts
            beside.append(length)
            basis.append(image / length)

    if size > _LARGEST_DENSE and C.dtype.kind != "c":
        return host_operator(size, lambda vectors: np.stack([by_lanczos(v) if v.any() else v for v in vectors.T], 1))
    dense = multiply(np.eye(size))
    try:
        return coerce(np.linalg.cholesky(dense), "the root of C")
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(dense)
        return coerce((axes * _roots(values)) @ axes.conj().T, "the root of C")


def _roots(eigenvalues: HostArray) -> HostArray:
    if eigenvalues[0] < -1e-6 * eigenvalues[-1]:
        raise ValueError(f"C must be positive semi-definite, but it has the eigenvalue {eigenvalues[0]:.3g}")
    return np.sqrt(np.maximum(eigenvalues, 0))
