"""Both routes of a least-squares fit give the same answers, and a slow one is left. Work is counted, never timed."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks.routes import deblurring, differences
from cases import error, normal
from xinv import priors
from xinv._minimise import krylov, race
from xinv.tomography import Grid


@pytest.fixture
def krylov_steps(monkeypatch):
    taken, extend = [], krylov.HybridGolubKahan.extend
    monkeypatch.setattr(
        krylov.HybridGolubKahan, "extend", lambda self, count: taken.append(count) or extend(self, count)
    )
    return taken


def direct(A, b, L, damp):
    return scipy.sparse.linalg.spsolve((A.T @ A + damp**2 * L.T @ L).tocsc(), A.T @ b)


@pytest.fixture(scope="module")
def blurred():
    grid, G, image, noise = deblurring(96, 1.0, 2)
    return grid, G, G @ image + noise * normal(grid.size), noise


@pytest.mark.slow
def test_a_deblurring_needs_no_krylov_run(blurred, krylov_steps, monkeypatch):
    (grid, G, d, sigma), L = blurred, differences(blurred[0])
    fit = xinv.invert(G, d, sigma=sigma, prior=priors.smoothness(grid), damp=20)
    peer = xinv.lsqr(xinv.vstack([G / sigma, 20 * L]), np.pad(d / sigma, (0, L.shape[0])))
    assert error(fit.model, direct(G / sigma, d / sigma, L, 20)) < 1e-7
    assert fit.products < 1.4 * peer.products
    curve = fit.tradeoff
    models = np.array([direct(G / sigma, d / sigma, L, damp) for damp in curve.damp[[0, -1]]]).T
    assert len(curve.damp) == 5
    assert curve.misfit[[0, -1]] == pytest.approx(np.linalg.norm(G @ models - d[:, None], axis=0) / sigma, rel=1e-3)
    assert curve.roughness[[0, -1]] == pytest.approx(np.linalg.norm(L @ models, axis=0), rel=1e-3)
    assert error(fit.with_damp(40).model, direct(G / sigma, d / sigma, L, 40)) < 1e-7
    assert not krylov_steps


@pytest.mark.slow
def test_a_slow_krylov_run_is_left(blurred, krylov_steps):
    grid, G, d, sigma = blurred
    fit = xinv.invert(G, d, sigma=sigma, prior=priors.smoothness(grid), damp="chi2")
    assert 0 < sum(krylov_steps) < 150
    assert fit.chi2 == pytest.approx(grid.size, rel=1e-5)
    assert error(fit.model, direct(G / sigma, d / sigma, differences(grid), fit.damp)) < 1e-7
    assert np.all(np.diff(fit.tradeoff.misfit) > -1e-3 * fit.tradeoff.misfit[1:])


@pytest.mark.slow
def test_a_slow_stacked_solve_is_left(krylov_steps, monkeypatch):
    """Between a few points, differences carry what the data say only one cell further with each step."""
    grid, places = Grid(range(1401)), np.arange(20, 1400, 45)
    G, d = scipy.sparse.eye_array(1400, format="csr")[places], np.sin(places / 200)
    monkeypatch.setattr(race.Race, "_needs_krylov", lambda self, damp: False)
    monkeypatch.setattr("xinv._minimise.table.GRAM_UP_TO", 0)
    monkeypatch.setattr("xinv._minimise.preconditioning._SparseFactor.suits", lambda objective: False)
    monkeypatch.setattr(race, "_KRYLOV_SHARE", 10.0)  # The set-up for one long axis is dear.
    fit = xinv.invert(G, d, prior=priors.smoothness(grid, "second"), damp=100, x0=0.0)
    assert krylov_steps
    assert fit.products < 3000
    assert error(fit.model, direct(G, d, scipy.sparse.csr_array(np.diff(np.eye(1400), 2, axis=0)), 100)) < 1e-6
