"""Averages over bundles of rays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import host_vector, is_sparse, real_number
from xinv._core.protocols import HostArray
from xinv._core.space import host_space
from xinv._objective.data import checked_labels, checked_sigma
from xinv._operators.convert import coerce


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
    space = host_space(operator.shape[0])
    names, members = checked_labels(labels, "labels", space)
    mean = scipy.sparse.diags_array(1 / members.sum(axis=0)) @ members.T.tocsr()
    variances = (mean * mean) @ checked_sigma(sigma, space)[0] ** 2 + real_number(sigma0, "sigma0") ** 2
    if hasattr(G, "matvec"):
        rows = mean @ operator
    elif is_sparse(G):
        rows = mean @ operator.entries()
    else:
        rows = (mean @ operator.entries()).toarray()
    return SummaryRays(rows, mean @ host_vector(d, "d", space.length), np.sqrt(variances), names)
