"""Newton steps from a dense factorisation, for a loss with a corner and few unknowns."""

from functools import cached_property

from xinv._core.protocols import Array, Vector
from xinv._minimise import table
from xinv._objective.objective import Objective

_NULL_LEVEL = 1e3  # In units of eps, and of the largest singular value. Below it a value is taken for zero.


class DirectSteps:
    """Solves with the Hessian through the singular values of its root."""

    def __init__(self, objective: Objective) -> None:
        self._A = objective.problem.A
        self._L = objective.prior.L

    @staticmethod
    def suits(objective: Objective) -> bool:
        """A device would make the host wait for every step, and have few products to show for it."""
        penalty = objective.smooth_penalty
        rows, columns = objective.problem.A.shape
        if not (objective.loss.has_corner and penalty.is_quadratic and penalty.C is None):
            return False
        flops = (rows + objective.prior.L.shape[0]) * columns**2
        is_small = columns <= table.DENSE_STEPS_UP_TO and flops <= table.DENSE_STEPS_MOST_FLOPS
        return is_small and objective.problem.context.backend.on_host

    def step(self, negative_gradient: Vector, curvatures: Array, weight: float, free: Array | None) -> Vector:
        """The step in the free unknowns. What rounding cannot tell from the null space is left out."""
        A, L = self._dense
        space = self._A.domain
        xp = space.xp
        of_data = self._A.range.triangular_factor(xp.sqrt(curvatures)[:, None] * A)
        root = xp.concat([of_data, weight**0.5 * L], axis=0)
        scales = space.quotient(1.0 if free is None else space.reals(free), space.column_norms(root))
        _, values, right = xp.linalg.svd(root * scales, full_matrices=False)
        gains = space.quotient(space.reals(values > _NULL_LEVEL * space.eps * values[0]), values * values)
        return scales * (space.adjoint_of(right) @ (gains * (right @ (scales * negative_gradient))))

    @cached_property
    def _dense(self) -> tuple[Array, Array]:
        return self._A.dense(), self._L.range.triangular_factor(self._L.dense())
