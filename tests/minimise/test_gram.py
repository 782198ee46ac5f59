"""The routes that start from the entries of G, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xinv
from cases import error, normal, with_spectrum
from libraries import host
from xinv import appraisal, priors, tomography
from xinv._engines import choice

SHAPES = pytest.mark.parametrize("shape", [(70, 30), (20, 30)], ids=["tall", "wide"])


def prior_and_L(kind, size=30):
    if kind == "damping":
        return None, np.eye(size)
    if kind == "second":
        return priors.smoothness((size,), "second"), np.diff(np.eye(size), 2, axis=0)
    if kind == "roughness":
        L = np.diff(np.eye(size), axis=0) * np.geomspace(1, 30, size - 1)[:, None]
        return priors.roughness(scipy.sparse.csr_array(L)), L
    C = 0.7 ** abs(np.subtract.outer(*[np.arange(size)] * 2))
    return priors.covariance(C), np.linalg.inv(np.linalg.cholesky(C))


def stacked(A, b, L, damp):
    return scipy.linalg.lstsq(np.vstack([A, damp * L]), np.append(b, np.zeros(len(L))), lapack_driver="gelsy")[0]


@SHAPES
@pytest.mark.parametrize("kind", ["damping", "second", "roughness", "covariance"])
@pytest.mark.parametrize(
    ("damp", "dtype", "unit"), [(0.7, float, 1.0), ("chi2", complex, 1e9), ("evidence", float, 1e-9)]
)
def test_one_decomposition_serves_the_fit_and_its_error_bars(monkeypatch, shape, kind, damp, dtype, unit):
    monkeypatch.setattr(choice, "_SMALL", 0)
    prior, L = prior_and_L(kind)
    sigma = np.geomspace(0.3, 1, shape[0])
    G = unit * normal(shape, dtype)
    d = G @ np.sin(np.arange(30) / 2) / unit + 0.6 * sigma * normal(shape[0], dtype, seed=3)
    fit = xinv.invert(G, d, sigma=sigma, prior=prior, damp=damp, method="gram")
    other = xinv.invert(G, d, sigma=sigma, prior=prior, damp=damp, method="krylov")
    A = G / sigma[:, None]
    assert (fit.method, fit.converged) == ("gram", True)
    assert fit.damp == pytest.approx(other.damp, rel=1e-3)
    assert error(fit.model, stacked(A, d / sigma, L, fit.damp)) < 1e-8

    fit = fit.with_damp(fit.damp)
    gram = A.conj().T @ A
    inverse = np.linalg.inv(gram + fit.damp**2 * L.T @ L)
    for function, expected in [
        (xinv.posterior_std, inverse.diagonal() ** 0.5),
        (xinv.noise_std, (inverse @ gram @ inverse).diagonal() ** 0.5),
        (xinv.resolution, (inverse @ gram).diagonal()),
        (appraisal.data_resolution, (A @ inverse @ A.conj().T).diagonal()),
    ]:
        found = function(fit)
        assert found.exact
        assert error(found.value, expected.real) < 1e-7
    assert error(appraisal.covariance_column(fit, 3), inverse[:, 3]) < 1e-7
    assert error(appraisal.resolution_row(fit, 3), (inverse @ gram)[3]) < 1e-7


@SHAPES
def test_it_runs_on_every_library(lib, shape):
    G, d = normal(shape), normal(shape[0], seed=1)
    prior, L = prior_and_L("second")
    fit = xinv.invert(lib.array(G), lib.array(d), sigma=0.5, prior=prior, damp=3.0, method="gram")
    assert fit.method == "gram"
    assert error(fit.model, stacked(2 * G, 2 * d, L, 3.0)) < 1e-8


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("damp", [1e-3, 1e-6, 1e-9])
def test_an_ill_conditioned_matrix_keeps_its_digits(is_wide, damp):
    G = with_spectrum(60, np.geomspace(1, 1e-11, 40))
    G = G.T if is_wide else G
    d = G @ normal(G.shape[1])
    U, s, Vh = np.linalg.svd(G, full_matrices=False)
    fit = xinv.invert(G, d, damp=damp, method="gram")
    assert fit.converged
    assert error(fit.model, Vh.T @ (s / (s**2 + damp**2) * (U.T @ d))) < 1e-6


def test_dense_ridge_takes_a_few_products():
    G, d = normal((3000, 300)) * np.geomspace(1, 1e-3, 300), normal(3000, seed=1)
    fit = xinv.invert(G, d, damp=0.1)
    assert (fit.method, fit.products < 10) == ("gram", True)
    assert error(fit.model, stacked(G, d, np.eye(300), 0.1)) < 1e-9


def test_gridding_goes_by_a_sparse_factor():
    side, cells = 90, np.random.default_rng(0).choice(90 * 40, 300, replace=False)
    G = scipy.sparse.eye_array(side**2, format="csr")[cells]
    prior = priors.smoothness((side, side), "second")
    fit = xinv.invert(G, np.sin(cells / 500), prior=prior, damp=0.5, method="stacked")
    second = scipy.sparse.csr_array(np.diff(np.eye(side), 2, axis=0))
    H = G.T @ G + 0.25 * scipy.sparse.kronsum(second.T @ second, second.T @ second)
    assert fit.products < 400
    assert error(fit.model, scipy.sparse.linalg.spsolve(H.tocsc(), G.T @ np.sin(cells / 500))) < 1e-6


def test_rays_from_all_round_get_a_fourier_preconditioner(lib, monkeypatch):
    monkeypatch.setattr("xinv._minimise.preconditioning._SparseFactor.suits", lambda objective: False)
    monkeypatch.setattr("xinv._minimise.preconditioning.FOURIER_STEPS", 1)
    monkeypatch.setattr("xinv._minimise.preconditioning._FOURIER_PATIENCE", 1000)
    grid = tomography.Grid(*[np.arange(25)] * 2)
    G = tomography.ray_matrix(grid, *tomography.scan_rays(grid, np.arange(60) * np.pi / 60, np.arange(-17, 17, 0.7)))
    d = G @ np.sin(grid.centers[:, 0] / 3) + 0.1 * normal(G.shape[0])
    prior = priors.smoothness(grid)
    fit = xinv.invert(lib.sparse(G), lib.array(d), prior=prior, damp=0.5, method="stacked")
    L = prior.penalty_matrix(grid.size) @ np.eye(grid.size)
    assert error(host(fit.model), np.linalg.solve((G.T @ G).toarray() + 0.25 * L.T @ L, G.T @ d)) < 1e-6
    monkeypatch.setattr("xinv._minimise.symbols.of_rays", lambda objective: None)
    assert fit.products < xinv.invert(G, d, prior=prior, damp=0.5, method="stacked").products
