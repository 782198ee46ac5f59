"""An operator's products as part of PyTorch's or JAX's graph, with their derivatives."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xinv._core.checks import as_array, working_dtype
from xinv._core.placement import backend_of, choose_backend
from xinv._core.protocols import Array, Dtype, Maps, Ops, Product
from xinv._core.tracking import accounted, is_tracked
from xinv._interop.graph import Graph, graph_for
from xinv._operators.base import Operator
from xinv._operators.dense import ArrayOperator
from xinv._operators.fingerprint import Fingerprint
from xinv._operators.function import FunctionOperator
from xinv._operators.sparse import SparseOperator


class MapsOperator(Operator):
    """Products that are in a graph already."""

    is_matrix_free = True

    def __init__(self, maps: Maps, shape: tuple[int, int], dtype: Dtype, trusted: bool = True) -> None:
        super().__init__(shape, dtype)
        self._maps, self._trusted = maps, trusted

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        return self._maps

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        assert transpose == conjugate
        return ops.function(self._maps[transpose], self.shape[transpose])


def is_trusted(operator: Operator) -> bool:
    """Whether its adjoint needs no dot test."""
    return getattr(operator, "_trusted", True) and all(map(is_trusted, operator._parts))


def tracked_inputs(operator: Operator | None) -> list[Any]:
    """The arrays in it whose derivatives are being recorded. Closures are not among them."""
    return [] if operator is None else list(filter(is_tracked, operator.tracked_arrays))


def tracked_product(operator: Operator, x: Array) -> Array:
    """``operator @ x``."""
    graph, dtype = graph_for([x, *operator.tracked_arrays]), np.result_type(operator.dtype, working_dtype(x.dtype, "x"))
    y = maps_in(graph, operator, dtype).forward(graph.array(x, dtype))
    if graph.is_eager:
        refuse_changes_before_backward(y, operator, "the operator")
    return y


def refuse_changes_before_backward(tensor: Any, operator: Operator, name: str) -> None:
    """PyTorch notices changes to the tensors that it has saved, but our backward pass reads the operator itself."""
    if not tensor.requires_grad:
        return
    backend = choose_backend(None, (name, backend_of(tensor)), ((name, home) for home in operator._residences()))
    with backend.activate(), accounted():
        watched = Fingerprint(operator, name, backend.ops(working_dtype(tensor.dtype, name), 1))

    def check(_: Any) -> None:
        with backend.activate(), accounted():
            watched.check("the gradient needs it as it was, so call backward() first, or change a copy")

    tensor.register_hook(check)


def maps_in(graph: Graph, operator: Operator, dtype: Dtype) -> Maps:
    """Both products, for vectors of the library that have this dtype."""
    plain = Maps(partial(_plain_product, operator, False), partial(_plain_product, operator, True))
    found: Maps | None
    if graph.is_eager and not (operator.is_matrix_free or tracked_inputs(operator)):
        found = None
    elif isinstance(operator, ArrayOperator):
        found = _dense(graph, graph.array((*operator.tracked_arrays, operator._array)[0], dtype))
    elif isinstance(operator, SparseOperator):
        found = graph.sparse(operator._given, plain, dtype)
    elif isinstance(operator, FunctionOperator) and operator._takes_any_library:
        found = graph.functions(_functions(graph, operator, dtype), plain, operator.shape, dtype)
    else:
        found = operator._in_graph([maps_in(graph, part, dtype) for part in operator._parts], graph.xp)
    return found or graph.opaque(plain, operator.shape)


def _plain_product(operator: Operator, adjoint: bool, x: Array) -> Array:
    with accounted():
        return operator._product(x, transpose=adjoint, conjugate=adjoint)


def _dense(graph: Graph, array: Any) -> Maps:
    conj = graph.xp.conj
    if array.ndim == 2:
        return Maps(partial(graph.matmul, array), lambda y: conj(graph.matmul(array.T, conj(y))))
    return Maps(*(lambda x, d=d: x * (d if x.ndim == 1 else d[:, None]) for d in (array, conj(array))))


def _functions(graph: Graph, operator: FunctionOperator, dtype: Dtype) -> Maps:
    def call(name: str, x: Array) -> Array:
        return as_array(operator._call(name, x), f"the result of {name}", tracked=True)

    product = partial(operator._function, graph.xp, dtype, call, graph.array, is_strict=graph.is_eager)
    return Maps(product(False, False), product(True, True))
