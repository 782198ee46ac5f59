"""The way from a model to its data: a matrix, or a caller's functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, CallerArray, HostArray, Vector
from xinv._objective.problem import Problem
from xinv._operators.base import Operator
from xinv._operators.convert import kept
from xinv._operators.dense import diags


class Forward(ABC):
    """``operator`` is the matrix, or the Jacobian at the start."""

    operator: Operator
    is_linear: bool

    @abstractmethod
    def predict(self, problem: Problem, model: Vector) -> Vector:
        """The data of a model, without corrections. The problem is the one that was made from ``operator``."""

    @abstractmethod
    def jacobian(self, model: Vector) -> Operator: ...

    def first_prediction(self, problem: Problem, model: Vector) -> Vector:
        """`predict`, for the start."""
        return self.predict(problem, model)

    def linearised(self, problem: Problem, parameters: Vector) -> Problem:
        """The problem with the Jacobian in the parameters as its operator."""
        transform = problem.transform
        J = self.jacobian(transform.model_of(parameters))
        if transform.is_linear:
            return problem.with_operator(J, transform.basis)
        return problem.with_operator(J @ diags(transform.slopes(parameters)))


class LinearForward(Forward):
    """A matrix or an operator."""

    is_linear = True

    def __init__(self, G: Any) -> None:
        self.operator = kept(G, "G")

    def predict(self, problem: Problem, model: Vector) -> Vector:
        return problem.predicted(problem.context.ops.vector(model, problem.G.shape[1]))

    def jacobian(self, model: Vector) -> Operator:
        return self.operator


class CallersForward(Forward):
    """Two functions, which get arrays of the kind that ``x0`` is. ``start`` is that model on the host."""

    is_linear = False

    def __init__(
        self, forward: Callable[[CallerArray], Any], jacobian: Callable[[CallerArray], Any], x0: Array, start: HostArray
    ) -> None:
        self._forward = forward
        self._jacobian = jacobian
        self._home = backend_of(x0)
        self._dtype = start.dtype
        if not self._home.has_double:
            self._dtype = np.dtype(np.complex64 if start.dtype.kind == "c" else np.float32)
        self._first_prediction = self._call(forward, start)
        self.operator = kept(self._call(jacobian, start), "the Jacobian")

    def check_shape(self, shape: tuple[int, int]) -> None:
        """Refuse a first Jacobian that has not the shape that the data and the start give it."""
        _check_shape(self.operator, shape)

    def first_prediction(self, problem: Problem, model: Vector) -> Vector:
        if problem.transform.basis is not None:  # The start is only the nearest model that the basis can make.
            return self.predict(problem, model)
        return self._checked(problem, self._first_prediction)

    def predict(self, problem: Problem, model: Vector) -> Vector:
        return self._checked(problem, self._call(self._forward, model))

    def jacobian(self, model: Vector) -> Operator:
        J = kept(self._call(self._jacobian, model), "the Jacobian")
        _check_shape(J, self.operator.shape)
        return J

    def _call(self, function: Callable[[CallerArray], Any], model: Array) -> Any:
        return function(self._home.xp.asarray(self._home.asarray(model, self._dtype), copy=True))

    def _checked(self, problem: Problem, predicted: Any) -> Vector:
        """A copy, since the function may use its array again."""
        predicted = as_array(predicted, "the result of forward")
        shape = self.operator.shape[:1]
        if tuple(predicted.shape) != shape:
            raise ValueError(f"forward must return shape {shape}, as d has, not {tuple(predicted.shape)}")
        return problem.context.ops.vector(predicted, shape[0])


def _check_shape(J: Operator, shape: tuple[int, int]) -> None:
    if J.shape != shape:
        raise ValueError(f"jacobian must return shape {shape}, to match d and x0, not {J.shape}")
