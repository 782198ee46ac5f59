"""The multigrid preconditioner."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks.problems import diffusion
from benchmarks.routes import differences
from cases import error, every_dtype, laplacian, neumann, normal
from libraries import host
from optional import pyamg
from xinv.preconditioners import multigrid


def test_it_is_the_textbook_cycle_and_definite():
    A = diffusion(20, 2, blocks=4)
    hierarchy = pyamg.ruge_stuben_solver(A, max_coarse=30)

    def cycle(levels, b):
        matrix = levels[0].A.toarray()
        if len(levels) == 1:
            return np.linalg.solve(matrix, b)
        roots = np.sqrt(np.diag(matrix))
        weights = (1.7 / roots / (np.abs(matrix) @ (1 / roots)))[:, None]
        x = weights * b
        x += levels[0].P @ cycle(levels[1:], levels[0].R @ (b - matrix @ x))
        return x + weights * (b - matrix @ x)

    dense = pickle.loads(pickle.dumps(multigrid(hierarchy))) @ np.eye(400)
    assert error(dense, cycle(hierarchy.levels, np.eye(400))) < 1e-8
    assert error(dense, dense.T) < 1e-10
    assert np.linalg.eigvalsh(dense).min() > 0


@every_dtype
def test_on_every_library(lib, dtype):
    phases = np.exp(0.01j * np.arange(900)) if np.dtype(dtype).kind == "c" else np.ones(900)
    A = (scipy.sparse.diags_array(phases) @ laplacian(30, 30) @ scipy.sparse.diags_array(phases.conj())).astype(dtype)
    b, matrix = normal((900, 2), dtype), lib.sparse(A)
    result = xinv.cg(matrix, lib.array(b), M=multigrid(matrix, near_null=lib.array(phases)))
    assert result.converged
    assert host(result.x).dtype == dtype
    assert result.iterations.max() < 20
    assert error(result.x, scipy.sparse.linalg.spsolve(A.tocsc(), b)) < 1e-3


@pytest.mark.parametrize(("axes", "sides"), [(2, (70, 222)), (3, (20, 44))])
@pytest.mark.slow
def test_the_steps_hardly_grow_with_the_size(axes, sides):
    few, many = (xinv.cg(A := diffusion(side, axes), normal(side**axes), M=multigrid(A), rtol=1e-7) for side in sides)
    assert few.iterations <= many.iterations < 1.5 * few.iterations


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
@pytest.mark.parametrize("side", [3, 60])
def test_a_neumann_problem(unit, side):
    A = scipy.sparse.csr_array(scipy.sparse.kronsum(neumann(side), neumann(side))) * unit
    before, truth = A.copy(), normal(side**2)
    result = xinv.cg(A, A @ truth, M=multigrid(A))
    assert result.iterations < 25
    assert error(result.x - result.x.mean(), truth - truth.mean()) < 1e-5
    assert abs(result.x.mean()) < 10
    assert np.array_equal(A.data, before.data)


def test_near_null_vectors_save_steps():
    def steps(A, near_null):
        return xinv.cg(A, normal(A.shape[0]), M=multigrid(A, near_null=near_null)).iterations

    A, motions = pyamg.gallery.linear_elasticity((40, 40))
    assert steps(A, motions) < steps(A, None)
    signs, plain = np.sign(normal(3600, seed=1)), laplacian(60, 60)
    flipped = scipy.sparse.diags_array(signs) @ plain @ scipy.sparse.diags_array(signs)
    assert steps(flipped, signs) <= steps(plain, None) + 1 < steps(flipped, None) / 3


def test_matrices_that_are_unsymmetric_negative_or_have_nothing_to_coarsen():
    flow = laplacian(50, 50) + scipy.sparse.diags_array([0.2, -0.2], offsets=[0, -1], shape=(2500, 2500))
    for A in (flow, -flow, scipy.sparse.diags_array(np.geomspace(1, 1e9, 2500))):
        assert xinv.gmres(A, normal(2500), M=multigrid(A)).iterations < 30


def test_bad_input():
    A = laplacian(5, 5)
    for arguments, message in (
        ({"A": A[:, :9]}, "A must be square"),
        ({"A": A, "near_null": np.ones(3)}, "near_null must have shape"),
        ({"A": A, "near_null": np.zeros(25)}, "none that is zero"),
        ({"A": pyamg.ruge_stuben_solver(diffusion(5, 2)), "near_null": np.ones(25)}, "is one already"),
    ):
        with pytest.raises(ValueError, match=message):
            multigrid(**arguments)


@pytest.mark.slow
def test_a_slow_inversion_turns_to_multigrid(monkeypatch):
    monkeypatch.setattr("xinv._minimise.preconditioning._SparseFactor.suits", lambda objective: False)
    mask = np.hypot(*(np.indices((200, 200)) - 100)) < 105
    grid, generator = xinv.tomography.Grid(np.arange(201), np.arange(201), mask=mask), np.random.default_rng(0)
    G = scipy.sparse.eye_array(grid.size, format="csr")[generator.choice(grid.size, 300, replace=False)]
    d, L = 1e-6 * generator.standard_normal(300), differences(grid)
    fit = xinv.invert(G, d, prior=xinv.priors.smoothness(grid), damp=3, method="stacked")
    assert error(fit.model, scipy.sparse.linalg.spsolve((G.T @ G + 9 * L.T @ L).tocsc(), G.T @ d)) < 1e-6
    monkeypatch.setattr("xinv._minimise.table.MULTIGRID_FROM", np.inf)
    assert fit.products < 0.6 * xinv.invert(G, d, prior=xinv.priors.smoothness(grid), damp=3, method="stacked").products
