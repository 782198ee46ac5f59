"""The data: their errors, groups and labels. Under MPI, each rank has its own rows of all of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.checks import as_array, host_vector, is_sparse, real_number
from xinv._core.images import Shape, flattened
from xinv._core.protocols import Array, HostArray, Vector
from xinv._core.space import Space
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce, kept
from xinv._operators.partitioned import CoupledRows
from xinv_portable.arrays import to_numpy


class Errors(NamedTuple):
    """The arguments that weigh the data."""

    sigma: Any = None
    covariance: Any = None
    groups: Any = None
    group_weights: Any = None


def checked_sigma(sigma: Any, space: Space) -> tuple[Array, float]:
    """The standard deviation of each datum, and the least of them."""
    if (given := as_array(sigma, "sigma")).ndim == 2 and given.shape[1] > 1:
        raise ValueError("sigma is a standard deviation, or a vector of them; a matrix goes in data_covariance")
    values = space.checked(given, "sigma", allow_number=True)
    least = -1.0 if space.xp.isdtype(values.dtype, "complex floating") else np.inf
    if space.length and least > 0:
        least = float(to_numpy(given).min() if isinstance(given, np.ndarray) else space.xp.min(values))
    if least <= 0:
        index = np.argmin((found := to_numpy(values)).real > 0)
        raise ValueError(f"sigma must be real and positive, but sigma[{index}] is {found[index]}")
    return values, -space.ranks.max(-least) if space.ranks else least


def labelled(labels: Any, name: str, space: Space) -> tuple[list[Any], Any]:
    """The distinct labels of all ranks in sorted order, and the matrix with a one for each datum's label."""
    labels = to_numpy(labels) if hasattr(labels, "__dlpack__") else np.asarray(labels)
    if labels.shape != (space.length,):
        raise ValueError(f"{name} must have a label for each of the {space.length} data, not shape {labels.shape}")
    try:
        names = np.unique(labels)
        if space.ranks:
            names = np.unique(np.concatenate([part for part in space.ranks.each(names) if len(part)]))
        members = np.searchsorted(names, labels.astype(names.dtype))
    except TypeError:
        odd = next((i for i, label in enumerate(labels) if type(label) is not type(labels[0])), 0)
        raise ValueError(
            f"{name} must have labels of one kind that can be sorted, and none missing, "
            f"but {name}[{odd}] is {labels[odd]!r} where {name}[0] is {labels[0]!r}"
        ) from None
    rows = np.ones(space.length), members, np.arange(space.length + 1)
    return names.tolist(), scipy.sparse.csr_array(rows, shape=(space.length, len(names)))


def inverse_factor(matrix: HostArray, name: str) -> HostArray:
    """The inverse of the lower Cholesky factor of a covariance."""
    if np.abs(matrix - matrix.conj().T).max(initial=0) > 1e-6 * np.abs(matrix).max(initial=0):
        raise ValueError(f"{name} must be symmetric")
    try:
        return scipy.linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None


class Weighting:
    """``W`` is `whiten` over ``unit``. It has ``factors`` for errors that differ, or ``mixing`` for correlated ones."""

    def __init__(self, space: Space, errors: Errors) -> None:
        sigma, covariance, groups, group_weights = errors
        if sigma is not None and covariance is not None:
            raise ValueError("give sigma or data_covariance, not both")
        if space.ranks:
            given = {f"whether {name} is given": value is not None for name, value in errors._asdict().items()}
            space.ranks.require_alike(**given)
        self._space, self.stated, self.unit = space, sigma is not None or covariance is not None, 1.0
        self.factors: Array | None = None
        self.mixing: BoundOperator | None = None
        if covariance is not None:
            operator = coerce(covariance, "data_covariance")
            if operator.shape != (space.size, space.size) or operator.is_matrix_free:
                raise ValueError(f"data_covariance must be a matrix of shape {(space.size, space.size)}")
            W = inverse_factor(operator.entries().toarray() * np.float64(1), "data_covariance")
            self.unit = 1 / float(np.abs(W).max())
            W *= self.unit
            self.mixing = BoundOperator(CoupledRows(W, space) if space.ranks else coerce(W, "W"), space)
        elif sigma is not None:
            values, self.unit = checked_sigma(sigma, space)
            self.factors = self.unit / values if space.ranks or as_array(sigma, "sigma").ndim else None
        self._groups = None if groups is None else labelled(groups, "groups", space)
        self._members = None if self._groups is None else BoundOperator(coerce(self._groups[1], "groups"), space)
        self.emphasis = None if group_weights is None else space.reals(np.sqrt(self._group_weights(group_weights)))
        """The factor on each row for its group."""

    def whiten(self, vector: Vector) -> Vector:
        if self.mixing is not None:
            return self.mixing.forward(vector)
        return vector if self.factors is None else self.factors * vector

    def by_group(self, values: Array, factor: float) -> dict[Any, float]:
        """The sum over each group of a real value for each datum."""
        if self._groups is None or self._members is None:
            return {}
        sums = factor * to_numpy(self._members.adjoint(values)).real.astype(float)
        return dict(zip(self._groups[0], sums.tolist(), strict=True))

    def _group_weights(self, weights: Any) -> HostArray:
        if self._groups is None:
            raise ValueError("group_weights needs groups")
        (names, members), ranks = self._groups, self._space.ranks
        if isinstance(weights, str) and weights == "balanced":
            sizes = members.sum(axis=0)
            return members @ (self._space.size / len(names) / (ranks.sum(sizes) if ranks else sizes))
        if not isinstance(weights, Mapping):
            raise ValueError("group_weights must be 'balanced', or map labels to numbers")
        if unknown := [label for label in weights if label not in names]:
            raise ValueError(f"group_weights names {unknown[0]!r}, which is no label in groups")
        return members @ np.array([real_number(weights.get(name, 1.0), f"group_weights[{name!r}]") for name in names])


def correction_blocks(corrections: Any, space: Space, shape: Shape | None) -> dict[str, tuple[Operator, HostArray]]:
    """Each block's matrix, and the prior scale of each of its parameters."""
    if not isinstance(corrections, Mapping):
        raise TypeError("corrections must map names to pairs (matrix or labels, scale)")
    blocks = {}
    for key, block in corrections.items():
        name = f"corrections[{key!r}]"
        if not isinstance(block, tuple | list) or len(block) != 2:
            raise ValueError(f"{name} must be a pair (matrix or labels, scale)")
        matrix, scale = block
        if tuple(getattr(matrix, "shape", ()))[:1] != (space.length,):
            matrix = flattened(matrix, shape)
        if not is_sparse(matrix) and (matrix.ndim if hasattr(matrix, "ndim") else np.ndim(matrix)) == 1:
            matrix = labelled(matrix, name, space)[1]
        operator = kept(matrix, name)
        if operator.shape[0] != space.length:
            raise ValueError(f"{name} must have a row for each of the {space.length} data, not {operator.shape[0]}")
        scales = host_vector(scale, f"the scale of {name}", operator.shape[1], allow_number=True)
        if scales.dtype.kind == "c" or (scales <= 0).any():
            raise ValueError(f"the scale of {name} must be positive")
        if operator.dtype.kind == "c" and space.ops.dtype.kind != "c":
            raise TypeError(f"{name} is complex, so d must be complex too")
        blocks[key] = operator, scales
    return blocks
