"""From the unknowns of a linearised problem to what a fit presents as its model."""

from functools import cached_property
from typing import Any

import numpy as np

from xinv._core.checks import whole_number
from xinv._core.protocols import Array, CallerArray, Vector
from xinv._core.space import Space
from xinv._engines.linearised import Linearised
from xinv._objective.transforms import Entrywise
from xinv._operators.binding import BoundOperator


class ModelMap:
    """Three kinds of vector meet here, all in the caller's units, and as the columns of blocks.

    - The *unknowns* are the parameters, followed by the corrections over their scales.
    - The *coordinates* are the same, except that a basis has been applied. The data are linear in them.
    - The *model* is a function of each coordinate. It has the corrections only if the fit shows them as blocks.
    """

    def __init__(self, linearised: Linearised) -> None:
        problem = linearised.problem
        self._problem = problem
        self._linearised = linearised
        self._transform = problem.transform
        if linearised.view.is_reciprocal:
            assert isinstance(self._transform, Entrywise)
            self._transform = self._transform.reciprocal()
        self.has_basis = self._transform.basis is not None
        self.is_linear = self._transform.is_linear
        self._xp = problem.G.domain.xp
        self._cells = self._transform.models.length
        self._scales = np.concatenate([[], *(block.scales for block in problem.corrections.values())])
        self.length = self._cells + len(self._scales)
        """The number of coordinates."""
        self.size = self.length if linearised.view.has_corrections else self._cells
        """The number of entries in the model."""
        self.models = Space(problem.context.ops, self.size)

    @cached_property
    def slopes(self) -> Array:
        """The derivative of each entry of the model in its coordinate, as a column."""
        of_cells = self.models.xp.ones_like(self._solution[: self._cells, 0])
        if not self.is_linear:
            of_cells = self._transform.slopes(self._parameters)
        return self._xp.concat([of_cells, self.models.array(self._scales)])[: self.size][:, None]

    def coordinates_of(self, changes: Array) -> Array:
        """From changes of the unknowns."""
        if not self.has_basis:
            return changes
        count = self._problem.size
        of_cells = self._transform.jacobian_times(self._parameters, changes[:count, :])
        return self._xp.concat([of_cells, changes[count:, :]], axis=0)

    def to_model(self, changes: Array) -> Array:
        """The changes of the model that small changes of the unknowns make."""
        return self.slopes * self.coordinates_of(changes)[: self.size, :]

    def from_model(self, combinations: Array) -> Array:
        """The adjoint of `to_model`: the combinations of the unknowns that equal these of the model."""
        return self.unknowns_for(self._padded(self.slopes * combinations))

    def unknowns_for(self, combinations: Array) -> Array:
        """The adjoint of `coordinates_of`."""
        if not self.has_basis:
            return combinations
        of_parameters = self._transform.adjoint_times(self._parameters, combinations[: self._cells, :])
        return self._xp.concat([of_parameters, combinations[self._cells :, :]], axis=0)

    def data_of(self, coordinates: Array) -> Array:
        """The weighted data of changes of the coordinates, which a basis need not be able to make."""
        A, factor = self._operator_of_coordinates
        return factor * A.forward(coordinates)

    def data_of_model(self, changes: Array) -> Array:
        """The weighted data of small changes of the model."""
        return self.data_of(self._padded(changes / self.slopes))

    def kernel_of(self, coefficients: Array) -> Array:
        """The weights with which this combination of the weighted data mixes the true model."""
        A, factor = self._operator_of_coordinates
        return self.models.conj(factor * A.adjoint(coefficients))[: self.size, :] / self.slopes

    def unit_vector(self, index: Any) -> Array:
        """A column that is 1 at one entry of the model."""
        if whole_number(index, "index") >= self.size:
            raise ValueError(f"index must be less than {self.size}, the size of the model, not {index}")
        return self.models.array(np.eye(self.size, 1, -index))

    def flat(self, model: Any) -> Any:
        """A caller's model as a vector, if it has the shape of an image."""
        return model if self._linearised.view.has_corrections else self._problem.context.flat_model(model)

    def departure(self, model: Any) -> Array:
        """The coordinates of a caller's model, less those of the reference."""
        values = self.models.array(self.models.checked(self.flat(model), "model", allow_number=True))
        of_cells = values[: self._cells]
        if not self.is_linear:
            of_cells = self._transform.parameters_of(of_cells, "model")
        of_corrections = values[self._cells :] / self.slopes[self._cells :, 0]
        return self._padded(self._xp.concat([of_cells, of_corrections])[:, None]) - self._reference

    def moved(self, changes: Array) -> Array:
        """The fit's models after changes of its coordinates."""
        return self._models_at(self._solution + changes)

    def within_bounds(self, models: Array) -> Array:
        """Models that meet the bounds exactly, which the way back from the unknowns could miss by rounding."""
        bounds = self._linearised.model_bounds
        if bounds is None or self._linearised.view.is_reciprocal:
            return models
        of_cells = bounds.project(self._xp, models[: self._cells, :].T).T
        return of_cells if self.size == self._cells else self._xp.concat([of_cells, models[self._cells :, :]], axis=0)

    def from_reference(self, departures: Array) -> Array:
        """The models whose coordinates depart by this much from those of the reference."""
        return self._models_at(self._reference + departures)

    def export(self, column: Array, *, real: bool = False) -> CallerArray:
        """One column, as the fit has its model."""
        return self._export(column[: self.size, 0], real)

    def export_rows(self, columns: Array) -> CallerArray:
        """Several columns, as a model in each row."""
        return self._export(columns.T, False)

    def _export(self, array: Array, real: bool) -> CallerArray:
        context = self._problem.context
        export = context.export if self._linearised.view.has_corrections else context.export_model
        return export(array, real=real)

    def _models_at(self, coordinates: Array) -> Array:
        of_cells = coordinates[: self._cells, :]
        if not self.is_linear:
            of_cells = self._transform.model_of(of_cells.T).T
        if self.size == self._cells:
            return of_cells
        return self._xp.concat([of_cells, self.slopes[self._cells :, :] * coordinates[self._cells :, :]], axis=0)

    def _padded(self, block: Array) -> Array:
        """With zeros for the corrections that the model leaves out."""
        missing = self.length - block.shape[0]
        if not missing:
            return block
        return self._xp.concat([block, self.models.array(np.zeros((missing, block.shape[1])))], axis=0)

    @cached_property
    def _parameters(self) -> Vector:
        return self._problem.parameters_of(self._linearised.unknowns)

    @cached_property
    def _solution(self) -> Array:
        corrections = self._problem.model_unit * self._linearised.unknowns[self._problem.size :]
        return self._xp.concat([self._cell_coordinates(self._parameters), corrections])[:, None]

    @cached_property
    def _reference(self) -> Array:
        return self._padded(self._cell_coordinates(self._problem.reference)[:, None])

    def _cell_coordinates(self, parameters: Vector) -> Vector:
        return self._transform.model_of(parameters) if self.has_basis else parameters

    @property
    def _operator_of_coordinates(self) -> tuple[BoundOperator, float]:
        """The weighted operator without the basis, and the factor that gives it the scale of the one with it."""
        problem = self._problem
        if problem.G_of_model is None:
            return problem.A, 1.0
        cache = self._linearised.cache
        if "without basis" not in cache:
            cache["without basis"] = problem.with_operator(problem.G_of_model).A
        A = cache["without basis"]
        return A, 2.0 ** (A.exponent - problem.A.exponent)
