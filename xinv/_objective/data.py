"""The data's errors, groups and labels. Under MPI, each rank has its own rows of all of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.checks import as_array, real_number
from xinv._core.protocols import Array, HostArray, Vector
from xinv._core.space import Space
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce
from xinv._operators.partitioned import CoupledRows
from xinv_portable.arrays import to_numpy

_MOST_ASYMMETRY = 1e-6  # Of the largest entry. A covariance that was worked out in single precision passes.


class Errors(NamedTuple):
    """The arguments that weigh the data, as the caller gave them."""

    sigma: Any = None
    covariance: Any = None
    groups: Any = None
    group_weights: Any = None
    folds: Any = None


class Labels(NamedTuple):
    """The distinct labels of all ranks in sorted order, and the matrix with a one for each datum's label."""

    names: list[Any]
    members: Any


def checked_sigma(sigma: Any, space: Space) -> tuple[Array, float]:
    """The standard deviation of each datum, and the least of them."""
    given = as_array(sigma, "sigma")
    if given.ndim == 2 and given.shape[1] > 1:
        raise ValueError("sigma is a standard deviation, or a vector of them; a matrix goes in data_covariance")
    values = space.checked(given, "sigma", allow_number=True)
    is_real = not space.xp.isdtype(values.dtype, "complex floating")
    least = np.inf
    if space.length and is_real:
        least = float(given.min() if isinstance(given, np.ndarray) else space.xp.min(values))
    if least <= 0 or not is_real:
        on_host = to_numpy(values)
        index = np.argmin(on_host.real > 0)
        raise ValueError(f"sigma must be real and positive, but sigma[{index}] is {on_host[index]}")
    return values, -space.ranks.max(-least) if space.ranks else least


def checked_labels(labels: Any, name: str, space: Space) -> Labels:
    """Sort the data by a label for each."""
    labels = to_numpy(labels) if hasattr(labels, "__dlpack__") else np.asarray(labels)
    if labels.shape != (space.length,):
        raise ValueError(f"{name} must have a label for each of the {space.length} data, not shape {labels.shape}")
    try:
        names = np.unique(labels)
        if space.ranks:
            names = np.unique(np.concatenate([part for part in space.ranks.each(names) if len(part)]))
        columns = np.searchsorted(names, labels.astype(names.dtype))
    except TypeError:
        odd = next((i for i, label in enumerate(labels) if type(label) is not type(labels[0])), 0)
        raise ValueError(
            f"{name} must have labels of one kind that can be sorted, and none missing, "
            f"but {name}[{odd}] is {labels[odd]!r} where {name}[0] is {labels[0]!r}"
        ) from None
    row_starts = np.arange(space.length + 1)
    members = scipy.sparse.csr_array((np.ones(space.length), columns, row_starts), shape=(space.length, len(names)))
    return Labels(names.tolist(), members)


def inverse_factor(matrix: HostArray, name: str) -> HostArray:
    """The inverse of the lower Cholesky factor of a covariance."""
    if np.abs(matrix - matrix.conj().T).max(initial=0) > _MOST_ASYMMETRY * np.abs(matrix).max(initial=0):
        raise ValueError(f"{name} must be symmetric")
    try:
        return scipy.linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None


class Weighting:
    """The matrix W that turns residuals into standard deviations. It is `whiten` over `unit`."""

    def __init__(self, space: Space, errors: Errors) -> None:
        if errors.sigma is not None and errors.covariance is not None:
            raise ValueError("give sigma or data_covariance, not both")
        if space.ranks:
            given = {f"whether {name} is given": value is not None for name, value in errors._asdict().items()}
            space.ranks.require_alike(**given)
        self._space = space
        self.is_stated = errors.sigma is not None or errors.covariance is not None
        self.unit = 1.0
        self.factors: Array | None = None
        """The diagonal of `whiten`, for errors that differ."""
        self.whitening_matrix: BoundOperator | None = None
        """`whiten` itself, for errors that are correlated."""
        if errors.covariance is not None:
            self._take_covariance(errors.covariance)
        elif errors.sigma is not None:
            self._take_sigma(errors.sigma)

        self._groups: Labels | None = None
        if errors.groups is not None:
            self._groups = checked_labels(errors.groups, "groups", space)
            self._members = BoundOperator(coerce(self._groups.members, "groups"), space)
        self.group_factors: Array | None = None
        """The root of the weight of each datum's group."""
        self.estimates_groups = isinstance(errors.group_weights, str) and errors.group_weights == "estimated"
        if errors.group_weights is not None:
            self.group_factors = space.reals(np.sqrt(self._weight_of_each(errors.group_weights)))

        self.folds: Labels | None = None
        """Data with the same label are held out together."""
        if errors.folds is not None:
            if errors.covariance is not None:
                raise ValueError("folds cannot be held out whole under data_covariance, which ties them together")
            self.folds = checked_labels(errors.folds, "folds", space)

    @property
    def group_names(self) -> list[Any]:
        return [] if self._groups is None else self._groups.names

    def of_each_datum(self, values: HostArray) -> HostArray:
        """From a value for each group."""
        assert self._groups is not None
        return np.asarray(self._groups.members @ values)

    def whiten(self, vector: Vector) -> Vector:
        if self.whitening_matrix is not None:
            return self.whitening_matrix.forward(vector)
        return vector if self.factors is None else self.factors * vector

    def whiten_adjoint(self, vector: Vector) -> Vector:
        return self.whiten(vector) if self.whitening_matrix is None else self.whitening_matrix.adjoint(vector)

    def by_group(self, values: Array, factor: float) -> dict[Any, float]:
        """The sum over each group of a real value for each datum, times a factor."""
        if self._groups is None:
            return {}
        sums = factor * to_numpy(self._members.adjoint(values)).real.astype(float)
        return dict(zip(self._groups.names, sums.tolist(), strict=True))

    def _take_sigma(self, sigma: Any) -> None:
        values, self.unit = checked_sigma(sigma, self._space)
        # A number on one rank says nothing of the others.
        if self._space.ranks or as_array(sigma, "sigma").ndim:
            self.factors = self.unit / values

    def _take_covariance(self, covariance: Any) -> None:
        space = self._space
        operator = coerce(covariance, "data_covariance")
        if operator.shape != (space.size, space.size) or operator.is_matrix_free:
            raise ValueError(f"data_covariance must be a matrix of shape {(space.size, space.size)}")
        W = inverse_factor(operator.entries().toarray() * np.float64(1), "data_covariance")
        self.unit = 1 / float(np.abs(W).max())
        W *= self.unit
        self.whitening_matrix = BoundOperator(CoupledRows(W, space) if space.ranks else coerce(W, "W"), space)

    def _weight_of_each(self, weights: Any) -> HostArray:
        if self._groups is None:
            raise ValueError("group_weights needs groups")
        names, members = self._groups
        if self.estimates_groups:
            return members @ np.ones(len(names))
        if isinstance(weights, str) and weights == "balanced":
            sizes = members.sum(axis=0)
            if self._space.ranks:
                sizes = self._space.ranks.sum(sizes)
            return members @ (self._space.size / len(names) / sizes)
        if not isinstance(weights, Mapping):
            raise ValueError("group_weights must be 'balanced' or 'estimated', or map labels to numbers")
        unknown = [label for label in weights if label not in names]
        if unknown:
            raise ValueError(f"group_weights names {unknown[0]!r}, which is no label in groups")
        return members @ np.array([real_number(weights.get(name, 1.0), f"group_weights[{name!r}]") for name in names])
