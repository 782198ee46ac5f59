"""Inversion with an l1 penalty, by the alternating direction method of multipliers (Boyd et al., 2011)."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._inversion.docs import inversion_docstring
from xinv._inversion.fit import Fit, fit_on_path
from xinv._inversion.path import Path, Point
from xinv._inversion.problem import Problem, length
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.stacks import Stack
from xinv.priors import smoothness
from xinv.tomography import Grid

_IMBALANCE = 5.0
_REBALANCE_EVERY = 5
_FLOOR = 1e-3
_WEIGHT_RANGE = 300.0
_SEARCH_SHARE = 0.01
_OVERSHOOT = 1.6


def haar_basis(grid: Grid) -> Any:
    """Orthonormal Haar wavelets as columns, from halving the cells along each axis in turn, under any mask."""
    places = np.argwhere(np.ones(grid.shape, bool) if grid.mask is None else grid.mask)
    cells, boxes = np.arange(grid.size), np.zeros(grid.size, np.int64)
    blocks = [scipy.sparse.csr_array(np.full((grid.size, 1), grid.size**-0.5))]
    for bit in reversed(range((max(grid.shape) - 1).bit_length())):
        for upper in (places.T >> bit) & 1:
            halves = np.bincount(2 * boxes + upper, minlength=2 * boxes.max() + 2).reshape(-1, 2)
            own, other = halves[boxes, upper], halves[boxes, 1 - upper]
            values = (1 - 2 * upper) * np.sqrt(other / own / (own + other))
            blocks.append(scipy.sparse.csr_array((values, (cells, boxes)))[:, np.flatnonzero(halves.all(axis=1))])
            boxes = np.unique(2 * boxes + upper, return_inverse=True)[1]
    return scipy.sparse.hstack(blocks, format="csr")


class _Splitting:
    """Minimises ``|A c - b|^2 + damp |z|_1`` subject to ``z = D c``, where the model is ``B c``."""

    def __init__(self, problem: Problem, B: Operator | None, D: Operator | None) -> None:
        self._problem, self._B = problem, B
        self._A = problem.A if B is None else problem.A @ B
        self._is_direct, self._D = D is None, D or Identity(self._A.shape[1])
        self._tolerance = max(100 * problem.rtol, 100 * problem.eps)
        self._gradient = problem.apply(self._A.H, problem.b)
        image, shape = problem.apply(self._A, self._gradient), self._transform(self._gradient)
        self._weight = length(image) / length(shape) / 10 if image.any() and shape.any() else 1.0
        self._weight_range = self._weight / _WEIGHT_RANGE, self._weight * _WEIGHT_RANGE
        # z or the multipliers can be zero at the solution, so errors are also measured on the scale of the model.
        self._least_z = _FLOOR * length(problem.b) / self._weight or 1.0
        self._c = np.zeros(self._A.shape[1], problem.b.dtype)
        self._z = self._multipliers = self._transform(self._c)

    def largest_damp(self) -> float:
        """Beyond about this, the penalty leaves nothing."""
        stretch = length(self._gradient) / (length(self._transform(self._gradient)) or 1)
        return float(2 * np.abs(self._gradient).max() * stretch) or 1.0

    def solve(self, damp: float, target: float | None = None) -> tuple[HostArray, bool]:
        """Continue from the last call. With a ``target`` misfit, go only far enough to tell how far off it is."""
        problem, c, z, weight, converged = self._problem, self._c, self._z, self._weight, False
        scaled = self._multipliers / weight**2
        for step in range(1, problem.maxiter + 1):
            K = Stack([self._A, weight * self._D], axis=0)
            rest = np.concatenate([problem.b, weight * (z - scaled)]) - problem.apply(K, c)
            gradient = problem.apply(K.H, rest)
            slope = (
                length(gradient) ** 2 / (length(problem.apply(K, gradient)) * length(rest)) if gradient.any() else 0.0
            )
            c = c + problem.lsqr(K, rest, max(0.03 * slope, problem.eps)).x
            Dc = self._transform(c)
            shifted = _OVERSHOOT * Dc + (1 - _OVERSHOOT) * z + scaled
            previous, z = z, np.sign(shifted) * np.maximum(np.abs(shifted) - damp / (2 * weight**2), 0)
            scaled = shifted - z
            primal = length(Dc - z) / max(length(z), self._least_z)
            dual = length(z - previous) / max(length(scaled), _FLOOR * self._least_z)
            distance = 0.0 if target is None else min(abs(length(rest[: len(problem.b)]) / target - 1), 1.0)
            if converged := bool(max(primal, dual, slope) <= max(self._tolerance, _SEARCH_SHARE * distance)):
                break
            if step % _REBALANCE_EVERY == 0 and max(primal, dual) > _IMBALANCE * min(primal, dual) and step < 1000:
                factor = float(np.clip(weight * (1.5 if primal > dual else 1 / 1.5), *self._weight_range)) / weight
                weight, scaled = weight * factor, scaled / factor**2
        self._c, self._z, self._multipliers, self._weight = c, z, scaled * weight**2, weight
        c = z if self._is_direct else c  # z has the exact zeros.
        return c if self._B is None else problem.apply(self._B, c, counted=False), converged

    def measure(self, x: HostArray) -> Point:
        return Point(length(self._problem.residual(x)), float(np.abs(self._z).sum()))

    def nonzeros(self) -> int:
        return int(np.count_nonzero(self._z))

    def _transform(self, c: HostArray) -> HostArray:
        return self._problem.apply(self._D, c, counted=False)


class _SparsePath(Path):
    """The method's last digits are slow, so points far from the target misfit are found roughly."""

    stride, precision, depth = 3.0, 1e-4, 1e-9

    def __init__(self, problem: Problem, splitting: _Splitting) -> None:
        super().__init__(problem)
        self._splitting = splitting
        self._points: dict[float, Point] = {}
        self.nonzeros: dict[float, int] = {}

    @cached_property
    def scale(self) -> float:
        return self._splitting.largest_damp() / 10

    def solve(self, damp: float, target: float | None = None) -> tuple[HostArray, bool]:
        x, converged = self._splitting.solve(damp, target)
        self._points[damp], self.nonzeros[damp] = self._splitting.measure(x), self._splitting.nonzeros()
        return x, converged

    def point(self, damp: float) -> Point:
        if damp not in self._points:
            self.starved |= not self.solve(damp, self.problem.expected_misfit)[1]
        return self._points[damp]

    def known_dampings(self) -> HostArray:
        return np.array(sorted(self._points))


@collective
@inversion_docstring
def invert_sparse(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    damp: float | str = "chi2",
    basis: Any = None,
    transform: Any = None,
    grid: Grid | None = None,
    reference: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise ``|W (G m - d)|^2 + damp |c|_1``, which favours few nonzero c. By default ``c = m - reference``.

    The model is accurate to about 100 `rtol`. The fit's ``noise`` counts a degree of freedom for each nonzero.

    Parameters
    ----------
    {system}
    {sigma}
    damp : float or "chi2", default "chi2"
        The weight of the penalty. It is not squared.
    basis : "haar", matrix or operator, optional
        B in ``m = reference + B c``.
    transform : "differences", matrix or operator, optional
        Instead, D in ``c = D (m - reference)``. Differences favour a blocky model.
    grid : Grid, optional
        The model's cells, for "haar" and "differences". By default they lie on a line.
    {reference}
    {running}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.invert_sparse(xinv.diags([1, 1, 1]), [5, 0.3, 2], damp=2).model.round(4)
    array([4., 0., 1.])
    """
    problem = Problem(G, d, sigma=sigma, reference=reference, rtol=rtol, maxiter=maxiter, seed=seed, device=device)
    if basis is not None and transform is not None:
        raise ValueError("give basis or transform, not both")
    grid = Grid(np.arange(problem.size + 1)) if grid is None else grid
    if not isinstance(grid, Grid) or grid.size != problem.size:
        raise ValueError(f"grid must be a Grid of {problem.size} cells, one for each column of G")
    for name, given, word in (("basis", basis, "haar"), ("transform", transform, "differences")):
        if isinstance(given, str) and given != word:
            raise ValueError(f"{name} must be {word!r}, a matrix or an operator, not {given!r}")
    B = None if basis is None else coerce(haar_basis(grid) if isinstance(basis, str) else basis, "basis")
    D = smoothness(grid)._penalty(grid.size) if isinstance(transform, str) else transform
    D = None if D is None else coerce(D, "transform")
    if (B and B.shape[0] != problem.size) or (D and D.shape[1] != problem.size):
        raise ValueError(f"basis must have a row, and transform a column, for each of the {problem.size} parameters")

    with problem.tally.showing("invert_sparse", progress):
        path = _SparsePath(problem, _Splitting(problem, B, D))
        method = "least squares with an l1 penalty" + " in a basis" * bool(B) + " on a transform" * bool(D)
        return fit_on_path(path, damp, method, lambda damp, x: len(problem.b) - path.nonzeros[damp], ("chi2",))
