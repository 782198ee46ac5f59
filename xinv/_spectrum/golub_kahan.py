"""Golub-Kahan bidiagonalisation of ``A M``, carried out in the space of x."""

from typing import NamedTuple

from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.system import Point


class Bidiagonalisation(NamedTuple):
    """The latest vectors. They are stored unnormalised, and the next product's coefficient does the dividing.

    The textbook's left vector is ``u / beta``, and its right vector is ``M'v / alpha``. ``z = M M'v`` is the direction
    in which x moves. Without a preconditioner ``z`` is ``v``, and ``v_norm`` is ``alpha``.
    """

    u: Vector
    beta: Scalar
    v: Vector
    v_norm: Scalar
    z: Vector
    alpha: Scalar


def start(ops: Ops, M: Preconditioner, point: Point) -> Bidiagonalisation:
    """Start from a point's residual."""
    beta = ops.sqrt(point.r2)
    v, v2 = ops.axpby(0.0, point.g, ops.div(1.0, beta), point.g)
    z, alpha2 = M(v, v2)
    return Bidiagonalisation(point.r, beta, v, ops.sqrt(v2), z, ops.sqrt(alpha2))


def step(ops: Ops, A: LinearMap, M: Preconditioner, s: Bidiagonalisation) -> Bidiagonalisation:
    """``beta u = A v - alpha u``, and then ``alpha v = A'u - beta v``."""
    div, sqrt, A = ops.div, ops.sqrt, A.paired or A
    u, u2 = A.apply(div(1.0, s.alpha), s.z, -div(s.alpha, s.beta), s.u)
    beta = sqrt(u2)
    v, v2 = A.adjoint(div(1.0, beta), u, -div(beta, s.alpha), s.v)
    z, alpha2 = M(v, v2)
    return Bidiagonalisation(u, beta, v, sqrt(v2), z, sqrt(alpha2))
