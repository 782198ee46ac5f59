"""A fit under appraisal: what is assumed about it, and which engine serves it."""

import math
from typing import Any

import numpy as np

from xinv._appraisal.dense import Dense
from xinv._appraisal.engine import Engine, Exact
from xinv._appraisal.few_data import FewData
from xinv._appraisal.iterative import iterative
from xinv._appraisal.sparse import Sparse
from xinv._core.checks import whole_number
from xinv._core.protocols import Array, HostArray
from xinv._core.result import warn_caller
from xinv._inversion.data import host_vector
from xinv._inversion.fit import Fit

_SMALL, _LARGEST_DENSE = 1000, 3000


class Subject:
    """Vectors here hold all the unknowns. Callers see only the model's part, and never the corrections."""

    def __init__(self, fit: Any) -> None:
        if not isinstance(fit, Fit):
            raise TypeError(f"fit must be the result of xinv.invert, not {type(fit).__name__}")
        if fit._linear is None:
            raise ValueError(
                "fit cannot be appraised: the formulas need a fit from invert, invert_truncated or a jumping "
                "invert_nonlinear, and one that still has its matrix, which a loaded or unpickled fit has not"
            )
        self.fit, self.linear = fit, fit._linear()
        self.problem = self.linear.problem
        if self.linear.doubtful:
            warn_caller(f"the linear formulas do not hold for this fit: {self.linear.assumes}", UserWarning)

    @property
    def assumes(self) -> str:
        stated, emphasis = self.problem.weighting.stated, self.problem.weighting.emphasis
        parts = [
            "the damping is known" if self.linear.triplets is None else "the rank is known",
            "the errors are as stated" if stated else "the errors are all equal, and as large as the residuals suggest",
            "the weights of the groups correct their errors" * bool((emphasis != 1).any()),
            self.linear.assumes,
        ]
        return "; ".join(filter(None, parts))

    @property
    def unit(self) -> float:
        """The standard deviation of the weighted data."""
        if self.problem.weighting.stated:
            return 1.0
        if self.fit.noise is None or math.isnan(self.fit.noise):
            raise ValueError("fit has no sigma, and leaves no residuals from which to estimate it; invert with sigma")
        return self.fit.noise

    def exact(self) -> Exact | None:
        """An engine with a factorisation, if that is affordable."""
        if "exact" not in self.linear.cache:
            self.linear.cache["exact"] = self._factorised()
        return self.linear.cache["exact"]

    def engine(self, vectors: int = 1) -> Engine:
        """For a few vectors, a large factorisation is not worth making."""
        cache, undamped = self.linear.cache, not self.linear.damp
        if (self._is_small or undamped or vectors >= 100 or "exact" in cache) and (exact := self.exact()):
            return exact
        if "iterative" not in cache:
            cache["iterative"] = iterative(self.linear)
        return cache["iterative"]

    def unit_vector(self, index: Any) -> HostArray:
        if whole_number(index, "index") >= self.problem.size:
            raise ValueError(f"index must be less than {self.problem.size}, the size of the model, not {index}")
        return self.padded(np.arange(self.problem.size) == index)

    def departure(self, model: Any) -> HostArray:
        """A model less the reference, as a column."""
        return self.padded(host_vector(model, "model", self.problem.size) - self.problem.reference)

    def padded(self, vector: HostArray) -> HostArray:
        return np.pad(vector * 1.0, (0, self.problem.A.shape[1] - len(vector)))[:, None]

    def export(self, column: HostArray) -> Array:
        return self.problem.export(column[: self.problem.size, 0])

    def export_real(self, values: HostArray) -> Array:
        return self.problem.origin.asarray(values, np.finfo(self.problem.dtype).dtype)

    def _factorised(self) -> Exact | None:
        (rows, size), linear = self.problem.A.shape, self.linear
        is_wide_and_full = rows < size and 4 * self.problem.A._nonzeros() > rows * size
        for kind in () if self._is_small else (FewData, Sparse) if is_wide_and_full else (Sparse, FewData):
            if engine := kind.affordable(linear):
                return engine
        return Dense(linear) if self._is_small or size <= _LARGEST_DENSE else None

    @property
    def _is_small(self) -> bool:
        return self.linear.triplets is not None or self.problem.A.shape[1] <= _SMALL
