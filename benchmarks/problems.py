"""The benchmark's matrices."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse

from xinv.tomography import Grid, ray_matrix

DATA = Path(os.environ.get("XINV_DATA", Path(__file__).parents[2] / "shared" / "data"))


def survey(rays, cells, axes):
    """A cube of cells, and rays that join random points on two opposite faces."""
    generator = np.random.default_rng(0)
    sources, receivers = generator.uniform(0, cells, (2, rays, axes))
    across = np.arange(rays), generator.integers(axes, size=rays)
    sources[across], receivers[across] = 0, cells
    return Grid(*[np.arange(cells + 1)] * axes), sources, receivers


def laplacian(side, axes):
    line = matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(axes - 1):
        matrix = scipy.sparse.kronsum(matrix, line)
    return scipy.sparse.csr_array(matrix)


@cache
def matrix(name):
    if name == "poisson3d":
        return laplacian(128, 3)
    return ray_matrix(*survey(*{"rays2d": (100_000, 256, 2), "rays3d": (200_000, 100, 3)}[name]))


def right_hand_side(A, *columns):
    return np.random.default_rng(1).standard_normal((A.shape[0], *columns))


def csr_bytes(A):
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def diffusion(side, axes, blocks=10):
    """Between cells whose conductivity is 1 or 1e6, in random blocks. The border is held at zero."""
    coarse = np.where(np.random.default_rng(0).random((blocks,) * axes) < 0.5, 1.0, 1e6)
    conductivity = coarse[np.ix_(*[np.arange(side) * blocks // side] * axes)]
    step, A = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side)), 0
    for axis in range(axes):
        before, after = (scipy.sparse.eye_array(side**count) for count in (axis, axes - axis - 1))
        D = scipy.sparse.kron(scipy.sparse.kron(before, step), after, format="csr")
        faces = (abs(D) @ np.ones(D.shape[1])) / (abs(D) @ (1 / conductivity.ravel()))
        A = A + D.T @ scipy.sparse.diags_array(faces) @ D
    A = scipy.sparse.csr_array(A)
    return scipy.sparse.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), shape=A.shape)
