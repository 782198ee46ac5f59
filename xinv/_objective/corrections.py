"""Corrections: blocks of further unknowns, such as station terms, whose columns follow those of G."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import host_vector, is_sparse
from xinv._core.images import Shape, flattened
from xinv._core.protocols import HostArray
from xinv._core.space import Space
from xinv._objective.data import checked_labels
from xinv._objective.prior import Prior
from xinv._operators.base import Operator
from xinv._operators.convert import kept


class Correction(NamedTuple):
    """One block. Its unknowns are its parameters over ``scales``, and without a prior of its own they are damped."""

    matrix: Operator
    scales: HostArray
    prior: Prior | None


def checked_corrections(corrections: Any, space: Space, shape: Shape | None) -> dict[str, Correction]:
    """The caller's ``corrections``, for data in this space that may come in this shape."""
    if corrections is None:
        return {}
    if not isinstance(corrections, Mapping):
        raise TypeError("corrections must map names to pairs (matrix or labels, scale or prior)")
    return {key: _checked(pair, f"corrections[{key!r}]", space, shape) for key, pair in corrections.items()}


def _checked(pair: Any, name: str, space: Space, shape: Shape | None) -> Correction:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (matrix or labels, scale or prior)")
    matrix = _checked_matrix(pair[0], name, space, shape)
    if isinstance(pair[1], Prior):
        return Correction(matrix, np.ones(matrix.shape[1]), pair[1])
    scales = host_vector(pair[1], f"the scale of {name}", matrix.shape[1], allow_number=True)
    if scales.dtype.kind == "c" or (scales <= 0).any():
        raise ValueError(f"the scale of {name} must be positive")
    return Correction(matrix, scales, None)


def _checked_matrix(given: Any, name: str, space: Space, shape: Shape | None) -> Operator:
    if tuple(getattr(given, "shape", ()))[:1] != (space.length,):
        given = flattened(given, shape)
    axes = given.ndim if hasattr(given, "ndim") else np.ndim(given)
    if axes == 1 and not is_sparse(given):
        given = checked_labels(given, name, space).members
    matrix = kept(given, name)
    if matrix.shape[0] != space.length:
        raise ValueError(f"{name} must have a row for each of the {space.length} data, not {matrix.shape[0]}")
    if matrix.dtype.kind == "c" and space.ops.dtype.kind != "c":
        raise TypeError(f"{name} is complex, so d must be complex too")
    return matrix
