"""Systems of the kinds that people solve. Those of finite elements need scikit-fem, and are kept in build/bench."""

import pickle
from functools import wraps
from typing import NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.measure import RESULTS


class Case(NamedTuple):
    """``steps`` right-hand sides come one after another, each from the last solution, by ``mass``."""

    A: object
    b: np.ndarray
    near_null: np.ndarray | None = None
    steps: int = 1
    mass: object = None


def kept(build):
    @wraps(build)
    def load(*arguments):
        path = RESULTS / f"{'-'.join(map(str, (build.__name__, *arguments)))}.pickle"
        if not path.exists():
            RESULTS.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(tuple(build(*arguments))))
        return Case(*pickle.loads(path.read_bytes()))

    return load


def _mesh(side, axes):
    """With its inner points moved, and in no order of a grid, as a mesher would leave it."""
    import scipy.spatial
    import skfem

    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * axes), -1).reshape(-1, axes)
    is_inside = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    moved = points + is_inside * np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / side
    if axes == 2:
        return skfem.MeshTri(moved.T.copy(), scipy.spatial.Delaunay(moved).simplices.T.copy())
    even = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side)] * 3)
    is_inside = ((even.p > 0) & (even.p < 1)).all(axis=0)
    return skfem.MeshTet(even.p + is_inside * np.random.default_rng(0).uniform(-0.2, 0.2, even.p.shape) / side, even.t)


def _basis(side, axes, order=1):
    import skfem

    elements = {(2, 1): skfem.ElementTriP1, (2, 2): skfem.ElementTriP2, (3, 1): skfem.ElementTetP1}
    return skfem.Basis(_mesh(side, axes), elements[axes, order]())


def _inside(basis, *matrices):
    free = basis.complement_dofs(basis.get_dofs())
    return [scipy.sparse.csr_array(matrix[free][:, free]) for matrix in matrices]


def _noise(A, *columns):
    return np.random.default_rng(1).standard_normal((A.shape[0], *columns))


@kept
def poisson(side, axes, order=1, columns=1):
    from skfem.models import laplace

    basis = _basis(side, axes, order)
    (A,) = _inside(basis, laplace.assemble(basis))
    return Case(A, _noise(A, *[columns][: columns > 1]))


@kept
def heat(side):
    from skfem.models import laplace, mass

    basis = _basis(side, 2, 2)
    K, M = _inside(basis, laplace.assemble(basis), mass.assemble(basis))
    return Case(M + 1e-3 * K, M @ _noise(M), steps=100, mass=M)


@kept
def elasticity(side, axes):
    """A body that is clamped on one face."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    scalar = _basis(side, axes)
    basis = skfem.Basis(scalar.mesh, skfem.ElementVector(scalar.elem))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    A = scipy.sparse.csr_array(linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)[free][:, free])
    shifts, places = np.eye(axes)[free % axes], basis.doflocs.T[free]
    turns = [shifts[:, i] * places[:, j] - shifts[:, j] * places[:, i] for i in range(axes) for j in range(i)]
    return Case(A, _noise(A), np.column_stack([shifts, *turns]))


@kept
def convection(side, speed):
    """A flow that goes round, without stabilisation."""
    import skfem
    from skfem.models import laplace

    @skfem.BilinearForm
    def transport(u, v, w):
        x, y = 2 * w.x - 1
        return (y * (1 - x * x) * u.grad[0] - x * (1 - y * y) * u.grad[1]) * v

    basis = _basis(side, 2)
    (A,) = _inside(basis, laplace.assemble(basis) + speed * transport.assemble(basis))
    return Case(A, _noise(A))


@kept
def helmholtz(side):
    """Twelve points to a wavelength, and sides that absorb."""
    from skfem.models import laplace, mass

    basis, k = _basis(side, 2), 2 * np.pi * side / 12
    A = scipy.sparse.csr_array(
        laplace.assemble(basis) - k * k * mass.assemble(basis) + 1j * k * mass.assemble(basis.boundary())
    )
    return Case(A, _noise(A) + 0j)


def gaussian_kernel(size=5000):
    import scipy.spatial

    points = np.random.default_rng(0).random((size, 2))
    A = np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean") / (2 * 0.1**2)) + 1e-3 * np.eye(size)
    return Case(A, _noise(A))


def dense_tall(rows=20_000, columns=500, condition=1e4):
    generator = np.random.default_rng(0)
    left, right = (np.linalg.qr(generator.standard_normal((count, columns)))[0] for count in (rows, columns))
    A = left * np.geomspace(1, 1 / condition, columns) @ right
    return Case(A, _noise(A))


def thin_plate(side=200, points=19_000):
    """Scattered heights on a grid, with second differences along both axes."""
    generator = np.random.default_rng(0)
    places = generator.random((points, 2)) * (side - 1)
    cells, shares = places.astype(int), places % 1
    corners = [(i, j) for i in (0, 1) for j in (0, 1)]
    columns = np.stack([(cells[:, 0] + i) * side + cells[:, 1] + j for i, j in corners], 1)
    weights = np.stack([abs(1 - i - shares[:, 0]) * abs(1 - j - shares[:, 1]) for i, j in corners], 1)
    sampling = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), 4 * np.arange(points + 1)), (points, side**2))
    second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(side - 2, side))
    identity = scipy.sparse.eye_array(side)
    bending = [0.01 * scipy.sparse.kron(*pair) for pair in ((second, identity), (identity, second))]
    A = scipy.sparse.csr_array(scipy.sparse.vstack([sampling, *bending], format="csr"))
    A.eliminate_zeros()
    heights = np.sin(places / 20).prod(axis=1) + 0.01 * generator.standard_normal(points)
    return Case(A, np.pad(heights, (0, A.shape[0] - points)))


CASES = {
    "Poisson, 3-D": lambda: poisson(49, 3),
    "Elasticity, 3-D": lambda: elasticity(27, 3),
    "Poisson, 2-D": lambda: poisson(364, 2),
    "Elasticity, 2-D": lambda: elasticity(241, 2),
    "32 right-hand sides": lambda: poisson(112, 2, 2, 32),
    "100 implicit heat steps": lambda: heat(112),
    "Convection, mild": lambda: convection(300, 50),
    "Convection, strong": lambda: convection(300, 5000),
    "Helmholtz, complex": lambda: helmholtz(200),
    "Gaussian kernel": gaussian_kernel,
    "Dense least squares": dense_tall,
    "Thin-plate gridding": thin_plate,
}
