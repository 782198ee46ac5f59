"""Newton steps from a dense factorisation, for an lp misfit with few unknowns."""

from functools import cached_property

from xinv._core.protocols import Array, Vector
from xinv._objective.objective import Objective
from xinv._objective.terms import Roughness

_MOST_UNKNOWNS, _MOST_WORK = 100, 2e8


class DirectSteps:
    """Near l1 the weights span many decades, and conjugate gradients would take far more steps than unknowns."""

    def __init__(self, objective: Objective) -> None:
        self._problem, self._L = objective.problem, objective.quadratic.prior.L

    @staticmethod
    def where_cheap(objective: Objective) -> "DirectSteps | None":
        rows, columns = objective.problem.A.shape
        if objective.misfit.degree == 2 or not isinstance(objective.penalty, Roughness):
            return None
        is_small = columns <= _MOST_UNKNOWNS and (rows + objective.penalty.prior.L.shape[0]) * columns**2 <= _MOST_WORK
        # A device would make the host wait for every step, and have few products to show for it.
        return DirectSteps(objective) if is_small and objective.problem.context.backend.on_host else None

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        return self._problem.A.dense(), self._L.range.triangular_factor(self._L.dense())

    def step(self, downhill: Vector, curvatures: Array, weight: float, free: Array | None) -> Vector:
        """From the Hessian's root, with unit columns. What rounding cannot tell from its null space is left out."""
        (A, L), space, xp = self._matrices, self._problem.A.domain, self._problem.A.domain.xp
        data = self._problem.A.range.triangular_factor(xp.sqrt(curvatures)[:, None] * A)
        root = xp.concat([data, weight**0.5 * L], axis=0)
        scales = space.quotient(1.0 if free is None else space.reals(free), space.column_norms(root))
        _, values, right = xp.linalg.svd(root * scales, full_matrices=False)
        gains = space.quotient(space.reals(values > 1e3 * space.eps * values[0]), values * values)
        return scales * (space.adjoint_of(right) @ (gains * (right @ (scales * downhill))))
