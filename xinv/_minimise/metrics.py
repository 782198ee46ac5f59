"""The metric of a primal-dual step: a matrix M above ``sum(stiffness K'K)`` whose inverse is at hand.

It must be renewed whenever a stiffness changes. A block's ``share`` of a move is ``<move, N move>``, for the N above
its ``K'K`` that stands for that in M.
"""

import numpy as np

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.random import stream
from xinv._minimise.blocks import Block
from xinv._objective.hessian import jacobi_scaling
from xinv_portable.arrays import assign

_POWER_STEPS, _MARGIN = 10, 1.15
_SHIFT = 1e-11


class DiagonalMetric:
    """Each ``K'K`` gives way to a multiple of its diagonal, which the power method finds."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks, self._space, self.bounds = blocks, blocks[0].K.domain, dict[Block, Array]()
        space, ops, xp = self._space, self._space.ops, self._space.xp
        for block in blocks:
            roots = xp.sqrt(jacobi_scaling(block.K, block.column_norms**2, damped=True))
            # The leading vector is smooth for most data, and rough for most priors.
            v = 1 + space.random(stream(0, "metric"), 1)[:, 0]
            for _ in range(_POWER_STEPS):
                v = roots * block.K.adjoint(block.K.forward(roots * v * ops.to_array(ops.div(1.0, space.norm(v)))))
            seen = space.reals(block.column_norms > 0)
            self.bounds[block] = ops.to_array(_MARGIN * space.norm(v)) * seen / (roots * roots)

    def renew(self) -> None:
        diagonal = sum(block.stiffness * self.bounds[block] for block in self._blocks)
        self.steps = 1 / self._space.xp.where(diagonal > 0, diagonal, self._space.xp.ones_like(diagonal))

    def share(self, block: Block, move: Vector) -> Scalar:
        return self._space.dot(move, self.bounds[block] * move)


class DenseMetric:
    """The sum itself. A step is then one of the alternating direction method, which no conditioning slows."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks, self._space = blocks, blocks[0].K.domain
        self._identity = self._space.array(np.eye(self._space.length))
        self._inverse: Array = self._space.xp.zeros_like(self._identity)

    def renew(self) -> None:
        space, xp = self._space, self._space.xp
        total = sum(block.stiffness * block.gram for block in self._blocks)
        diagonal = space.real_part(xp.linalg.diagonal(total))
        scales = xp.where(diagonal > 0, diagonal, xp.ones_like(diagonal)) ** -0.5
        shifted = scales[:, None] * total * scales + max(_SHIFT, 100 * space.eps) * self._identity
        inverse = scales[:, None] * xp.linalg.inv(shifted) * scales
        # A traced step has the address of the first inverse, so later ones go to the same place.
        self._inverse = assign(self._inverse, slice(None), inverse)
        self.inverse_times = space.ops.dense(self._inverse, transpose=False, conjugate=False)

    def share(self, block: Block, move: Vector) -> Scalar:
        return abs(self._space.dot(move, block.gram @ move))
