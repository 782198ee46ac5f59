"""The device draws the random numbers that NumPy would, and large transforms go through the FFT."""

import cupy
import numpy as np
import pytest
import scipy.special

import xinv
from cases import error, normal
from xinv._core.space import Space
from xinv.priors._differences import derivatives
from xinv.priors._smoothness import _diagonalised
from xinv.tomography import Grid
from xinv_cuda import devices
from xinv_portable.probes import Draw


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize(("length", "columns"), [(9000, 1), (70, 3), (2, 300)])
def test_a_ranks_rows_are_those_of_numpys_sequence(dtype, length, columns):
    ops, parts, size = (
        devices.current_backend().ops(np.dtype(dtype), columns),
        1 + (dtype is np.complex128),
        length + 11,
    )
    ours, numpys = np.random.default_rng(7), np.random.default_rng(7)
    for kind, shaped in (
        ("normal", scipy.special.ndtri),
        ("uniform", lambda u: (2 * u - 1) * 3**0.5),
        ("signs", lambda u: np.sign(u - 0.5)),
    ):
        expected = shaped(numpys.random((columns, size, parts)))[:, 4 : 4 + length] @ [1, 1j][:parts] / parts**0.5
        found = ops.random(ours, Draw(kind, parts == 2, 4, length, size)).get().reshape(length, columns)
        np.testing.assert_allclose(found, expected.T, rtol=20 * np.finfo(dtype).eps, atol=1e-15)


def test_probes_are_not_uploaded(softgpu):
    space = Space(devices.current_backend().ops(np.dtype(float), 1), 5000)
    with softgpu.counters() as counts:
        space.random(np.random.default_rng(0), 4)
    assert (counts.kernels, counts.bytes_to_device) == (1, 0)


@pytest.fixture
def no_dense_products(softgpu, monkeypatch):
    from cupy_backends.cuda.libs import cublas

    for name in ("dgemm", "dgemv", "gemmEx", "gemmStridedBatchedEx"):
        monkeypatch.setattr(cublas, name, None)


@pytest.mark.parametrize("columns", [(), (2,)])
def test_a_stationary_covariance_needs_no_dense_product(no_dense_products, columns):
    grid = Grid(np.arange(8.0), np.arange(10.0))
    distances = np.linalg.norm(grid.centers[:, None] - grid.centers, axis=2)
    C, x = xinv.priors.exponential_covariance(grid, 3.0, 2.0), normal((63, *columns))
    assert error(C @ cupy.asarray(x), 4 * np.exp(-distances / 3) @ x) < 1e-13


def smoothness_inverse(widths):
    """With a damping of 1, and the dense matrix that it inverts."""
    differences = [derivatives(along, False, False) for along in widths]
    (first, second), (rows, columns) = ((D.T @ D).toarray() for D in differences), map(np.diag, widths)
    return _diagonalised(differences, widths, 1.0)[0], np.kron(first, columns) + np.kron(rows, second) + np.kron(
        rows, columns
    )


@pytest.mark.parametrize("columns", [(), (2,)])
def test_smoothness_along_a_long_even_axis_and_a_short_uneven_one(columns):
    (inverse, matrix), x = smoothness_inverse([np.linspace(0.5, 1.5, 4), np.ones(67)]), normal((268, *columns))
    assert error(inverse @ cupy.asarray(x), np.linalg.solve(matrix, x)) < 1e-13


def test_smoothness_on_a_large_even_grid_needs_no_dense_product(no_dense_products):
    differences, x = [derivatives(np.ones(side), False, False) for side in (65, 66)], normal((65, 66))
    y = (
        (_diagonalised(differences, [np.ones(65), np.ones(66)], 1.0)[0] @ cupy.asarray(x.ravel()))
        .get()
        .reshape(x.shape)
    )
    down, across = (D.T @ D for D in differences)
    assert error(down @ y + y @ across + y, x) < 1e-13
