"""The data: their errors, groups and summaries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import as_array, finite_peak, is_sparse, real_number
from xinv._core.protocols import HostArray
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.gathered import Gathered
from xinv.priors._covariance import inverse_factor
from xinv_portable.backend import to_numpy


def host_vector(value: Any, name: str, length: int, *, allow_number: bool = False) -> HostArray:
    """A finite vector, in a new NumPy array of double precision."""
    array = to_numpy(as_array(value, name))
    if array.shape not in ((length,), (length, 1)) and not (allow_number and array.ndim == 0):
        raise ValueError(f"{name} must {'be a number or ' * allow_number}have shape ({length},), not {array.shape}")
    vector = np.full(length, array.reshape(-1), np.result_type(array, np.float64))
    finite_peak(vector, name)
    return vector


def checked_sigma(sigma: Any, count: int) -> HostArray:
    """The standard deviation of each datum."""
    if (given := as_array(sigma, "sigma")).ndim == 2 and given.shape[1] > 1:
        raise ValueError("sigma is a standard deviation, or a vector of them; a matrix goes in data_covariance")
    values = host_vector(given, "sigma", count, allow_number=True)
    if values.dtype.kind == "c" or (values <= 0).any():
        index = np.argmin(values.real > 0)
        raise ValueError(f"sigma must be real and positive, but sigma[{index}] is {values[index]}")
    return values


def gathered(G: Gathered, d: Any, sigma: Any, groups: Any, corrections: Any) -> tuple[Any, Any, Any, Any]:
    """The same for all the rows, from each rank's own."""
    count = G.mine.stop - G.mine.start
    names = list(corrections) if isinstance(corrections, Mapping) else None
    given = {"whether sigma is given": sigma is not None, "whether groups is given": groups is not None}
    G.ranks.require_alike(**given, corrections=names)
    host_vector(d, "d", count)
    d = G.join(d, "d")
    sigma = None if sigma is None else G.join(checked_sigma(sigma, count), "sigma")
    groups = None if groups is None else G.join(groups, "groups")

    def whole(name: Any, matrix: Any, scale: Any) -> tuple[Any, Any]:
        if is_sparse(matrix):
            return scipy.sparse.vstack(G.ranks.each(coerce(matrix, name)._matrix()), format="csr"), scale
        return G.join(matrix, name), scale

    if names:
        corrections = {name: whole(f"corrections[{name!r}]", *corrections[name]) for name in names}
    return d, sigma, groups, corrections


def labelled(labels: Any, name: str, count: int) -> tuple[list[Any], HostArray]:
    """The distinct labels in sorted order, and each datum's place among them."""
    labels = to_numpy(labels) if hasattr(labels, "__dlpack__") else np.asarray(labels)
    if labels.shape != (count,):
        raise ValueError(f"{name} must have a label for each of the {count} data, not shape {labels.shape}")
    names, members = np.unique(labels, return_inverse=True)
    return names.tolist(), members


def indicator(members: HostArray, count: int) -> Any:
    """The matrix with a one in each datum's row, in the column of its label."""
    return scipy.sparse.csr_array(
        (np.ones(len(members)), members, np.arange(len(members) + 1)), shape=(len(members), count)
    )


class Weighting:
    """``whiten`` divides by the errors, and ``emphasis`` then multiplies each row for its group."""

    def __init__(self, count: int, sigma: Any, covariance: Any, groups: Any, group_weights: Any) -> None:
        if sigma is not None and covariance is not None:
            raise ValueError("give sigma or data_covariance, not both")
        self.stated = sigma is not None or covariance is not None
        self.correlated = covariance is not None
        if self.correlated:
            operator = coerce(covariance, "data_covariance")
            if operator.shape != (count, count) or operator._matrix_free:
                raise ValueError(f"data_covariance must be a matrix of shape {(count, count)}")
            self._factor = inverse_factor(operator._matrix().toarray() * np.float64(1), "data_covariance")
        else:
            self._factor = 1 / checked_sigma(1.0 if sigma is None else sigma, count)
        self._groups = None if groups is None else labelled(groups, "groups", count)
        self.emphasis = np.ones(count) if group_weights is None else np.sqrt(self._group_weights(group_weights))

    def whiten(self, vector: HostArray) -> HostArray:
        return self._factor @ vector if self.correlated else self._factor * vector

    def operator(self) -> Operator:
        return (
            coerce(self.emphasis[:, None] * self._factor, "W")
            if self.correlated
            else diags(self.emphasis * self._factor)
        )

    def by_group(self, whitened: HostArray) -> dict[Any, float]:
        if self._groups is None:
            return {}
        names, members = self._groups
        return dict(zip(names, np.bincount(members, np.abs(whitened) ** 2).tolist(), strict=True))

    def _group_weights(self, weights: Any) -> HostArray:
        if self._groups is None:
            raise ValueError("group_weights needs groups")
        names, members = self._groups
        if isinstance(weights, str) and weights == "balanced":
            return (len(members) / len(names) / np.bincount(members))[members]
        if not isinstance(weights, Mapping):
            raise ValueError("group_weights must be 'balanced', or map labels to numbers")
        if unknown := [label for label in weights if label not in names]:
            raise ValueError(f"group_weights names {unknown[0]!r}, which is no label in groups")
        return np.array([real_number(weights.get(name, 1.0), f"group_weights[{name!r}]") for name in names])[members]


@dataclass(frozen=True, eq=False)
class SummaryRays:
    """The result of `summary_rays`."""

    G: Any = field(repr=False)
    d: HostArray
    sigma: HostArray
    labels: list[Any]


def summary_rays(G: Any, d: Any, labels: Any, *, sigma: Any, sigma0: float = 0.0) -> SummaryRays:
    """Average the rays that share a label, such as those between one source region and one station.

    Parameters
    ----------
    G : matrix or operator
        A row for each ray.
    d : array of shape (m,)
        The data.
    labels : array of shape (m,)
        Each ray's bundle.
    sigma : float or array of shape (m,)
        The standard deviation of each datum.
    sigma0 : float, default 0
        An error that averaging does not reduce. A bundle of N has the variance ``sum(sigma^2) / N^2 + sigma0^2``.

    Returns
    -------
    result
        With ``G``, ``d``, ``sigma`` and the sorted ``labels``, an entry a bundle. They are on the host, and ``G`` is a
        matrix, unless the given one is an operator.

    Examples
    --------
    >>> import xinv
    >>> bundles = xinv.summary_rays([[1, 2], [3, 2]], [1, 2], ["a", "a"], sigma=[3, 4])
    >>> bundles.G, bundles.d, bundles.sigma
    (array([[2., 2.]]), array([1.5]), array([2.5]))
    """
    operator = coerce(G, "G")
    count = operator.shape[0]
    names, members = labelled(labels, "labels", count)
    mean = scipy.sparse.diags_array(1 / np.bincount(members)) @ indicator(members, len(names)).T.tocsr()
    variances = (mean * mean) @ checked_sigma(sigma, count) ** 2 + real_number(sigma0, "sigma0") ** 2
    if hasattr(G, "matvec"):
        rows = mean @ operator
    else:
        rows = mean @ operator._matrix() if is_sparse(G) else (mean @ operator._matrix()).toarray()
    return SummaryRays(rows, mean @ host_vector(d, "d", count), np.sqrt(variances), names)
