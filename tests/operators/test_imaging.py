"""Convolutions, wavelets and scans, and the fits that know of them."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

import xinv
from cases import error, normal
from libraries import host
from optional import pywt
from xinv import priors
from xinv.tomography import Grid, fbp, ray_operator, scan_operator, scan_rays

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "reflect"}
every_boundary = pytest.mark.parametrize("boundary", MODES)


def matrix_of(function, shape):
    return np.stack([function(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], axis=1)


def blur_matrix(psf, shape, boundary):
    return matrix_of(lambda image: scipy.ndimage.convolve(image.astype(psf.dtype), psf, mode=MODES[boundary]), shape)


@every_boundary
@pytest.mark.parametrize(
    ("shape", "size", "dtype"), [((7, 6), (3, 4), float), ((9,), (5,), complex), ((4, 3, 5), (2, 3, 1), float)]
)
def test_convolution_is_scipys(lib, boundary, shape, size, dtype):
    psf = normal(size, dtype)
    matrix, G = blur_matrix(psf, shape, boundary), xinv.convolution(psf, shape, boundary=boundary)
    for x in (normal(len(matrix), dtype), normal((len(matrix), 2), complex)):
        assert error(G @ lib.array(x), matrix @ x) < 1e-13
        assert error(G.H @ lib.array(x), matrix.conj().T @ x) < 1e-13


@every_boundary
def test_a_psf_may_be_larger_than_the_image(boundary):
    psf, x = normal(11), normal(4)
    padded = np.pad(x, 5, {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}[boundary])
    assert error(xinv.convolution(psf, 4, boundary=boundary) @ x, np.convolve(padded, psf, "valid")) < 1e-13


@pytest.mark.parametrize("name", ["haar", "db4"])
def test_wavelets_are_those_of_pywavelets(lib, name):
    image = normal((32, 64))
    expected = pywt.coeffs_to_array(pywt.wavedec2(image, name, "periodization", 2))[0]
    W = xinv.wavelets(image.shape, name, levels=2)
    assert error(W @ lib.array(image), expected) < 1e-10
    assert error(W.H @ lib.array(expected), image) < 1e-10


@pytest.mark.parametrize("shape", [(1,), (13,), (9, 14), (5, 6, 3)])
def test_wavelets_are_orthogonal_on_any_shape(shape):
    W = xinv.wavelets(shape, "db2", levels=3)
    matrix = W @ np.eye(W.shape[0])
    assert error(matrix.T @ matrix, np.eye(len(matrix))) < 1e-10
    assert error(W.T @ np.eye(len(matrix)), matrix.T) < 1e-13


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xinv.convolution([1, 2], (3, 3)), "psf must have entries along each of the 2 axes"),
        (lambda: xinv.convolution([1, np.nan], 3), "psf must be finite"),
        (lambda: xinv.convolution([1], 3, boundary="wrap"), "boundary must be one of"),
        (lambda: xinv.wavelets((8, 0)), "shape must be at least 1"),
        (lambda: xinv.wavelets(8, "bior2.2"), "'bior2.2' is not"),
        (lambda: fbp(np.eye(2), [1, 2]), "G must come from scan_operator"),
        (lambda: fbp(scan_operator(Grid(range(3), range(3)), [0, 1.5], 2), [1, 2]), "sinogram must have shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


PSF = np.outer([1, 4, 6, 4, 1], [1, 3, 2]) / 96


def picture(side):
    x, y = np.indices((side, side)) / side
    return 1.0 * (np.hypot(x - 0.4, y - 0.5) < 0.25) + 0.5 * (x > 0.8)


@every_boundary
def test_deblurring_under_smoothness(lib, boundary):
    shape, prior = (20, 20), priors.smoothness((20, 20))
    matrix, L = blur_matrix(PSF, shape, boundary), prior.penalty_matrix(400) @ np.eye(400)
    d = matrix @ picture(20).ravel() + 0.01 * normal(400)
    G = xinv.convolution(PSF, shape, boundary=boundary)
    fit = xinv.invert(G, lib.array(d.reshape(shape)), prior=prior, damp=0.05, method="stacked")
    assert error(fit.model, np.linalg.solve(matrix.T @ matrix + 0.0025 * L.T @ L, matrix.T @ d).reshape(shape)) < 1e-6
    assert fit.products < xinv.invert(matrix, d, prior=prior, damp=0.05, method="stacked").products


@pytest.mark.parametrize(("boundary", "bounds"), [("periodic", None), ("reflect", (0, 1)), ("zero", None)])
def test_deblurring_under_total_variation(lib, monkeypatch, boundary, bounds):
    shape = (16, 16)
    matrix = blur_matrix(PSF, shape, boundary)
    d = matrix @ picture(16).ravel() + 0.02 * normal(256)
    settings = {"sigma": 0.02, "prior": priors.total_variation(shape), "damp": 8.0, "bounds": bounds}

    def objective(x):
        image = x.reshape(shape)
        jumps = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
        return np.sum((matrix @ x - d) ** 2) / 0.02**2 + 8 * np.hypot(*jumps).sum()

    least = objective(xinv.invert(matrix, d, **settings).model)
    monkeypatch.setattr("xinv._minimise.table.DENSE_METRIC_UP_TO", 0)
    fit = xinv.invert(xinv.convolution(PSF, shape, boundary=boundary), lib.array(d), **settings)
    assert fit.converged
    assert objective(host(fit.model)) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "primal_dual"])
def test_compressed_sensing_with_columns_that_cancel(method):
    """Some Haar wavelets have no part in the sampled waves, so their columns are mere rounding."""
    side, W = 32, xinv.wavelets((32, 32), "haar")
    is_sampled = np.random.default_rng(0).random(side) < 0.4
    is_sampled[:2] = True
    is_sampled[8:25] = False

    def forward(c):
        return np.fft.fft2((W.H @ c).reshape(side, side), norm="ortho")[is_sampled].ravel()

    def adjoint(y):
        spectrum = np.zeros((side, side), complex)
        spectrum[is_sampled] = y.reshape(-1, side)
        return W @ np.fft.ifft2(spectrum, norm="ortho").ravel()

    d = forward(W @ picture(side).ravel())
    best = earlier = np.zeros(side**2, complex)
    for step in range(1500):
        ahead = best + step / (step + 3) * (best - earlier)
        ahead -= adjoint(forward(ahead) - d)
        earlier, best = best, ahead * np.maximum(1 - 0.01 / np.maximum(abs(ahead), 1e-300), 0)
    G = xinv.FunctionOperator((len(d), side**2), forward, adjoint, complex)
    fit = xinv.invert(G, d, prior=priors.sparsity(), damp=0.02, method=method)
    ours, least = (np.sum(abs(forward(c) - d) ** 2) + 0.02 * abs(c).sum() for c in (fit.model, best))
    assert fit.converged
    assert ours < (1 + 1e-4) * least


def test_denoising_by_wavelets_is_soft_thresholding_in_single_precision(lib):
    noisy, seen = (picture(32) + 0.1 * normal((32, 32))).astype(np.float32), []
    coefficients, places = pywt.coeffs_to_array(pywt.wavedec2(noisy, "db2", "periodization", 3))
    shrunk = pywt.array_to_coeffs(pywt.threshold(coefficients, 0.15), places, "wavedec2")

    def identity(x):
        seen.append(host(x).dtype)
        return x

    G = xinv.FunctionOperator((1024, 1024), identity, identity, np.float32)
    prior = priors.sparsity(xinv.wavelets((32, 32), "db2", levels=3))
    fit = xinv.invert(G, lib.array(noisy.ravel()), prior=prior, damp=0.3)
    assert fit.method == "proximal_gradient"
    assert set(seen[3:]) == {np.dtype(np.float32)}  # The first calls try the operator out.
    assert error(fit.model, pywt.waverec2(shrunk, "db2", "periodization").ravel()) < 2e-3


def chords(starts, ends, centre, radius):
    """The lengths of lines within a ball."""
    along = (ends - starts) / np.maximum(np.linalg.norm(ends - starts, axis=1, keepdims=True), 1e-300)
    squares = np.sum((centre - starts) ** 2, axis=1) - np.sum((centre - starts) * along, axis=1) ** 2
    return 2 * np.sqrt(np.maximum(radius**2 - squares, 0))


FAN = {"source_distance": 9.0, "detector_distance": 4.0}


@pytest.mark.parametrize(
    ("axes", "arc", "options"),
    [(2, np.pi, {}), (2, 2 * np.pi, {"offset": 0.7}), (2, 2 * np.pi, FAN), (2, 4.2, FAN), (3, 2 * np.pi, FAN)],
    ids=["parallel", "offset", "fan", "short scan", "cone"],
)
def test_fbp_gives_back_a_ball(lib, axes, arc, options):
    grid = Grid(np.linspace(-2, 2, 25), np.linspace(2, -2, 21), *[np.linspace(-2, 2, 9)] * (axes - 2))
    centre, angles = np.array([0.4, -0.3, 0])[:axes], np.linspace(0, arc, round(15 * arc), endpoint=False)
    pixels = np.linspace(-4, 4, 121) if axes == 2 else (np.linspace(-4, 4, 81), np.linspace(-3, 3, 25))
    sinogram = 3 * chords(*scan_rays(grid, angles, pixels, **options), centre, 1.2)
    image = fbp(scan_operator(grid, angles, pixels, **options), lib.array(sinogram))
    distances = np.linalg.norm(grid.centers - centre, axis=1)
    assert type(image) is type(lib.array(sinogram))
    assert host(image).ravel()[distances < 0.9] == pytest.approx(3, rel=0.04)
    assert abs(host(image).ravel()[(distances > 1.5) & (distances < 1.9)]).mean() < 0.15


def test_a_scan_keeps_its_shapes_and_starts_from_its_first_picture(monkeypatch):
    monkeypatch.setattr("xinv._minimise.table.DENSE_METRIC_UP_TO", 0)
    grid, angles = Grid(*[np.arange(33)] * 2), np.arange(40) * np.pi / 40
    G = scan_operator(grid, angles, 46, offset=1.5)
    plain = ray_operator(grid, *scan_rays(grid, angles, np.arange(46) - 24.0))
    sinogram = G @ picture(32)
    assert error(sinogram, (plain @ picture(32).ravel()).reshape(40, 46)) < 1e-13
    settings = {"sigma": 0.1, "prior": priors.total_variation(grid), "damp": 20.0}
    fit = xinv.invert(G, sinogram, **settings)
    other = xinv.invert(plain, sinogram.ravel(), **settings)
    assert fit.model.shape == (32, 32)
    assert fit.products < other.products
    assert error(fit.model.ravel(), other.model) < 3e-3


@pytest.mark.slow
def test_many_proximal_gradient_steps_on_every_library(lib):
    """A GPU's scalars must not pile up over hundreds of steps. The answer is checked by its subgradient."""
    generator = np.random.default_rng(0)
    gains = np.geomspace(1, 0.02, 2100)
    rotation = scipy.sparse.kron(scipy.sparse.eye_array(1050), [[0.6, 0.8], [-0.8, 0.6]])
    G = scipy.sparse.csr_array(scipy.sparse.diags_array(generator.permutation(gains)) @ rotation)
    d = generator.standard_normal(2100)
    fit = xinv.invert(lib.sparse(G), lib.array(d), prior=xinv.priors.sparsity(), damp=1e-3, rtol=1e-7)
    assert (fit.method, fit.converged, fit.products > 600) == ("proximal_gradient", True, True), fit.products
    model = host(fit.model)
    slopes = 2 * G.T @ (d - G @ model) / 1e-3
    assert np.allclose(slopes[model != 0], np.sign(model[model != 0]), atol=0.01)
    assert np.abs(slopes).max() < 1.01
