"""A solver's result as a tree of JAX's arrays."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from xinv._core.result import STATUS_CODES, Result, Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Statuses:
    """Stands for a `Status`, or an array of them. It can be compared with one at any time, and printed afterwards."""

    codes: Any

    def __eq__(self, other: Any) -> Any:
        return self.codes == (other.codes if isinstance(other, Statuses) else STATUS_CODES.get(other, -1.0))

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    __hash__ = object.__hash__

    def __getitem__(self, index: Any) -> "Statuses":
        return Statuses(self.codes[index])

    def __iter__(self) -> Any:
        return map(Statuses, self.codes)

    def flat(self) -> list[Status]:
        return [list(Status)[int(code)] for code in np.ravel(self.codes)]

    def tolist(self) -> Any:
        """A `Status`, or nested lists of them."""
        return np.array(self.flat(), object).reshape(np.shape(self.codes)).tolist()

    def __repr__(self) -> str:
        if not isinstance(self.codes, np.ndarray | jax.Array) or isinstance(self.codes, jax.core.Tracer):
            return f"Statuses({self.codes})"
        return str(np.array([str(status) for status in self.flat()]).reshape(np.shape(self.codes)))


_FIELDS = ("x", "converged", "status", "iterations", "residual_norm", "history", "products")
jax.tree_util.register_pytree_node(
    Result, lambda result: ([getattr(result, name) for name in _FIELDS], None), lambda _, fields: Result(*fields)
)


def as_result(x: Any, codes: Any, steps: Any, residual_norm: Any, products: Any) -> Result:
    """From what the loop carries, which is all floating point."""
    history: Any = None
    converged = (codes == STATUS_CODES[Status.CONVERGED]).all()
    return Result(x, converged, Statuses(codes), steps.astype(int), residual_norm, history, products.astype(int))
