"""A start for the iterations on a scan."""

from xinv._core.protocols import Vector
from xinv._objective.objective import Objective
from xinv.tomography import fbp

_MOST_LEFT = 0.5  # Of the data. A picture that leaves more of them unexplained is no better a start than zero.


def first_picture(objective: Objective) -> Vector | None:
    """The unknowns by filtered back-projection, if the operator is a scanner's and they roughly fit the data."""
    problem = objective.problem
    A = problem.A
    if A.range.ranks or not objective.loss.is_quadratic:  # An outlier would be smeared over the whole picture.
        return None
    data = problem.b if A.row_factors is None else A.range.quotient(problem.b, A.row_factors)
    try:
        picture = fbp(A.local, data)
    except (TypeError, ValueError):  # It refuses other operators, and scans that it cannot treat.
        return None
    x = A.domain.array(picture) * 2.0**A.exponent
    left, whole = A.range.numbers(A.range.norm(problem.b - A.forward(x)), A.range.norm(problem.b))
    return x if left < _MOST_LEFT * whole else None
