"""The smallest pairs by LOBPCG (Knyazev, 2001), with a basis that is kept orthonormal (Hetmaniuk and Lehoucq, 2006).

Each step projects onto the current vectors X, the last moves P, and the preconditioned residuals W. Only ``Y = [X P]``
is stored. Its projected matrices follow from the step before, so the host waits once a step, for those of W.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from xinv._core.progress import progress_bar
from xinv._core.protocols import Array, HostArray
from xinv._eigen.pencil import NOT_DEFINITE, Found, Pencil
from xinv_portable.arrays import to_numpy

_GROUP = 4  # Columns rest in groups of so many, since each width of a block has work space of its own.
_ROUNDING = 50.0  # In units of eps, and of a vector's rounding size: the least residual that is asked for.
_DEPENDENT = 1e4  # In units of eps, for an eigenvalue of the scaled Gram matrix of W.
_LEAST_OUTSIDE = 0.03  # Of the squared length of a column of W.
_REFRESH_EVERY = 60  # Steps. The projected matrices gather rounding errors.
_PATIENCE = 300  # Steps without a gain.


class _Subspace(NamedTuple):
    """Y is orthonormal in the mass, and ``projected`` is ``Y' A Y``. Its first columns are the Ritz vectors."""

    Y: Array
    projected: HostArray

    @property
    def values(self) -> HostArray:
        return np.asarray(self.projected.diagonal().real)


def block_width(k: int) -> int:
    """A few vectors more than are wanted keep the last from being slowed by its neighbour."""
    return _GROUP * -(-(k + max(2, k // 6)) // _GROUP)


def by_lobpcg(pencil: Pencil, precondition: Callable[[Array], Array], most_steps: int) -> Found:
    """For a pencil of an order well above the width of the block."""
    space = pencil.A.domain
    k = pencil.request.k
    width = block_width(k)
    subspace = _on_columns(pencil, _start(pencil, width))
    first = 0
    """The first column that has not converged."""
    best = np.inf
    last_gain = step = 0
    is_finished = must_project = False
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar("eigsh")) if pencil.request.progress else None
        while step < most_steps and step < last_gain + _PATIENCE:
            values = subspace.values[first:width]
            residuals, squares = _residuals(pencil, subspace.Y[:, first:width], values)
            W = precondition(residuals)
            if must_project:
                W = W - subspace.Y @ (space.adjoint_of(subspace.Y) @ pencil.times_mass(W))
            gram, projected, (norms, of_images, of_terms) = _expansion(pencil, subspace.Y, W, squares)
            if not must_project and _is_mostly_inside(gram):
                must_project = True
                continue
            rounding = _ROUNDING * space.eps * (of_terms + np.abs(values) * of_images)
            excess = (norms / np.maximum(pencil.request.rtol * np.abs(values) * of_images, rounding))[: k - first]
            if (excess <= 1).all():
                is_finished = not first
                if is_finished:
                    break
                first = 0  # Those that have rested may have been mixed with others since.
                continue
            if np.log(np.maximum(excess, 1)).sum() < best - 0.1:
                best = np.log(np.maximum(excess, 1)).sum()
                last_gain = step
            first = (first + int(np.argmax(excess > 1))) // _GROUP * _GROUP
            subspace = _advanced(pencil, subspace, W, gram, projected, slice(first, width))
            step += 1
            if not step % _REFRESH_EVERY:
                subspace = _on_columns(pencil, subspace.Y[:, :width])
            if bar is not None:
                bar.update(1)
    has_stalled = step < most_steps
    return Found(subspace.values[:k], subspace.Y[:, :k], is_finished or has_stalled, step, "lobpcg")


def _start(pencil: Pencil, width: int) -> Array:
    """Random columns, which are small where the rows of A are huge, since those would swamp the first projections."""
    space = pencil.A.domain
    return space.random(pencil.generator, width) * (space.xp.min(pencil.row_sizes) / pencil.row_sizes)[:, None]


def _on_columns(pencil: Pencil, columns: Array) -> _Subspace:
    values, weights = pencil.projected(columns)
    return _Subspace(columns @ pencil.A.domain.array(weights), np.diag(values))


def _residuals(pencil: Pencil, X: Array, values: HostArray) -> tuple[Array, Array]:
    """``A X - M X values``, and the squares of its column norms, those of ``M X``, and X's rounding sizes."""
    ops = pencil.A.maps(len(values)).ops
    xp = ops.backend.xp
    X = ops.vector(X, pencil.size)
    images = ops.vector(X, pencil.size) if pencil.M is None else ops.view(pencil.M.forward(X))
    of_images = ops.to_array(ops.dot(images, images))
    residuals, squares = pencil.A.counted(len(values)).apply(1.0, X, ops.scalar(-values), images)
    rows = [pencil.A.domain.reals(xp.reshape(row, (-1,))) for row in (ops.to_array(squares), of_images)]
    return residuals, xp.stack([*rows, pencil.rounding_sizes(X) ** 2])


def _expansion(pencil: Pencil, Y: Array, W: Array, squares: Array) -> tuple[HostArray, HostArray, HostArray]:
    """On the host: ``[Y W]' M W``, ``[Y W]' A W``, and the roots of the squares."""
    space = pencil.A.domain
    adjoint = space.adjoint_of(Y)
    images = pencil.times_mass(W), pencil.A.forward(W)
    parts = [rows @ image for image in images for rows in (adjoint, space.adjoint_of(W))]
    found = to_numpy(space.xp.concat([*parts, space.array(squares)], axis=0))
    if not np.isfinite(found).all():
        raise ValueError("A, mass or preconditioner gave NaN or infinity for a finite vector")
    gram, projected = np.split(found[:-3].astype(np.result_type(found, float)), 2)
    return gram, projected, np.sqrt(found[-3:].real.astype(float))


def _is_mostly_inside(gram: HostArray) -> bool:
    """Whether a column of W lies so nearly within Y that the small matrices alone cannot part them accurately."""
    overlaps, of_W = np.split(gram, [len(gram) - gram.shape[1]])
    return bool((np.sum(np.abs(overlaps) ** 2, axis=0) > (1 - _LEAST_OUTSIDE) * of_W.diagonal().real).any())


def _advanced(
    pencil: Pencil, subspace: _Subspace, W: Array, gram: HostArray, projected: HostArray, active: slice
) -> _Subspace:
    """The next X and P."""
    space = pencil.A.domain
    count = len(subspace.projected)
    overlaps = gram[:count]
    whitening = _whitening(gram[count:] - overlaps.conj().T @ overlaps, space.eps)
    basis = np.block([[np.eye(count), -overlaps @ whitening], [np.zeros((len(whitening), count)), whitening]])
    whole = np.block([[subspace.projected, projected[:count]], [projected[:count].conj().T, projected[count:]]])
    values, axes = np.linalg.eigh(basis.conj().T @ whole @ basis)

    # P spans the part of the active columns of the last X that lies outside the next X.
    width = active.stop
    moves = np.linalg.qr(axes[active, width:].conj().T)[0]
    weights = basis @ np.hstack([axes[:, :width], axes[:, width:] @ moves])
    following = np.diag(np.append(values[:width], np.zeros(moves.shape[1]))).astype(moves.dtype)
    following[width:, width:] = moves.conj().T @ (values[width:, None] * moves)
    Y = subspace.Y @ space.array(weights[:count])
    Y += W @ space.array(weights[count:])
    return _Subspace(Y, following)


def _whitening(gram: HostArray, eps: float) -> HostArray:
    """The weights that make columns with this Gram matrix orthonormal, without those that hardly differ."""
    squares = gram.diagonal().real
    scales = np.divide(1, np.sqrt(np.abs(squares)), out=np.zeros(len(squares)), where=squares != 0)
    values, axes = np.linalg.eigh(scales[:, None] * gram * scales)
    if values[0] < -0.1:
        raise ValueError(NOT_DEFINITE)
    is_kept = values > min(_DEPENDENT * eps, 1e-4)
    return np.asarray(scales[:, None] * axes[:, is_kept] / np.sqrt(values[is_kept]))
