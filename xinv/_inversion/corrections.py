"""Correction parameters beside the model, such as station and source terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import is_sparse
from xinv._core.protocols import HostArray
from xinv._inversion.data import host_vector, indicator, labelled
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.stacks import Stack
from xinv.priors._base import Inverse, Prior


def correction_blocks(corrections: Any, count: int) -> dict[str, tuple[Operator, HostArray]]:
    """Each block's matrix, and the prior scale of each of its parameters."""
    if not isinstance(corrections, Mapping):
        raise TypeError("corrections must map names to pairs (matrix or labels, scale)")
    blocks = {}
    for key, block in corrections.items():
        name = f"corrections[{key!r}]"
        if not isinstance(block, tuple | list) or len(block) != 2:
            raise ValueError(f"{name} must be a pair (matrix or labels, scale)")
        matrix, scale = block
        if not is_sparse(matrix) and (matrix.ndim if hasattr(matrix, "ndim") else np.ndim(matrix)) == 1:
            names, members = labelled(matrix, name, count)
            matrix = indicator(members, len(names))
        operator = coerce(matrix, name)
        if operator.shape[0] != count:
            raise ValueError(f"{name} must have a row for each of the {count} data, not {operator.shape[0]}")
        scales = host_vector(scale, f"the scale of {name}", operator.shape[1], allow_number=True)
        if scales.dtype.kind == "c" or (scales <= 0).any():
            raise ValueError(f"the scale of {name} must be positive")
        blocks[key] = operator, scales
    return blocks


class WithCorrections(Prior):
    """The model's prior, and plain damping on the corrections after it, each in units of its scale."""

    def __init__(self, prior: Prior, extra: int) -> None:
        super().__init__(prior._description, None)
        self._prior, self._extra, self._has_penalty = prior, extra, prior._has_penalty

    def _penalty(self, size: int) -> Operator:
        model, rest = self._selections(size)
        return Stack([self._prior._penalty(size - self._extra) @ model, rest], axis=0)

    def _inverse(self, size: int) -> Inverse | None:
        if (inverse := self._prior._inverse(size - self._extra)) is None:
            return None
        model, rest = self._selections(size)
        C = None if inverse.C is None else Stack([inverse.C @ model, rest], axis=0)
        return Inverse(C, np.pad(inverse.null, ((0, self._extra), (0, 0))))

    def _root(self, size: int) -> Operator:
        S = self._prior._root(size - self._extra)
        columns = scipy.sparse.eye_array(S.shape[1] + self._extra, format="csr")
        model, rest = coerce(columns[: S.shape[1]], "the model"), coerce(columns[S.shape[1] :], "the corrections")
        return Stack([S @ model, rest], axis=0)

    def _selections(self, size: int) -> tuple[Operator, Operator]:
        identity, split = scipy.sparse.eye_array(size, format="csr"), size - self._extra
        return coerce(identity[:split], "the model"), coerce(identity[split:], "the corrections")
