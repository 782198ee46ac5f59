"""The reference figures of the two real surveys."""

import numpy as np
import pytest

import xinv
from cases import error
from xinv import priors
from xinv.tomography import Grid, SphericalGrid, checkerboard, hit_count, ray_matrix


@pytest.fixture(scope="module")
def australia(data):
    folder = data / "australia"
    paths = np.genfromtxt(folder / "paths.csv", delimiter=",", names=True)
    prior = priors.roughness(xinv.read_matrix(folder / "L.npz"))
    settings = {"sigma": paths["sigma"], "prior": prior, "reference": paths["slowness"].mean()}
    return {"G": xinv.read_matrix(folder / "G.npz"), "d": paths["slowness"], **settings}


def test_australia_by_chi_square_and_the_l_curve(data, australia):
    fit = xinv.invert(**australia, damp="chi2")
    assert fit.damp == pytest.approx(162.055013, abs=2e-6)
    assert fit.chi2 == pytest.approx(15661, rel=1e-9)
    assert (1 / fit.model.max(), 1 / fit.model.min()) == pytest.approx((2.558533, 3.437404), abs=1e-6)
    assert error(fit.with_damp(162.055).model, np.load(data / "australia" / "exact.npz")["model"]) < 1e-8
    corner = fit.with_damp("lcurve")
    assert corner.damp == pytest.approx(28.708, rel=1e-3)
    assert corner.products <= 1000
    assert fit.noise == pytest.approx(np.sqrt(15661 / (15661 - 466.428)), rel=2e-3)


@pytest.mark.slow
def test_australia_is_appraised_exactly(data, australia):
    fit, exact = xinv.invert(**australia, damp=162.055), np.load(data / "australia" / "exact.npz")
    for name in ("posterior_std", "resolution"):
        found = getattr(xinv, name)(fit)
        assert found.exact
        assert found.value == pytest.approx(exact[name], rel=1e-6, abs=1e-14)


@pytest.mark.parametrize(("name", "target"), [("posterior_std", 0.03), ("resolution", 0.08)])
@pytest.mark.slow
def test_australia_is_appraised_by_probing(data, australia, name, target):
    found = getattr(xinv, name)(xinv.invert(**australia, damp=162.055), budget=10_000)
    truth = np.load(data / "australia" / "exact.npz")[name]
    cells = hit_count(australia["G"]) >= (name == "resolution")
    misses = np.abs(found.value - truth)[cells]
    assert found.products <= 10_000
    assert np.median(misses / np.abs(truth[cells])) < target
    assert np.mean(misses <= 2 * found.error[cells]) > 0.9


def test_great_circles_give_the_australian_matrix_and_checkerboard(data, australia):
    paths = np.loadtxt(data / "australia" / "paths.csv", delimiter=",", skiprows=1)
    cells = np.loadtxt(data / "australia" / "cells.csv", int, delimiter=",", skiprows=1) @ [152, 1]
    grid = SphericalGrid(-46.2 + 0.3 * np.arange(129), 110.9 + 0.3 * np.arange(153))
    lengths = ray_matrix(grid, paths[:, :2], paths[:, 2:4])
    assert abs((lengths / lengths.sum(axis=1)[:, None]).tocsr()[:, cells] - australia["G"]).max() < 1e-7
    pattern, reference = checkerboard(grid, 7)[cells], australia["reference"]
    image = xinv.recover(xinv.invert(**australia, damp="chi2"), reference + 0.01 * pattern)
    covered = hit_count(australia["G"]) >= 10
    assert np.corrcoef(image[covered], pattern[covered])[0, 1] == pytest.approx(0.724, abs=1e-3)


@pytest.mark.slow
def test_australia_by_cross_validation(australia):
    fit = xinv.invert(**australia, damp="gcv")
    assert 13 < fit.damp < 20
    assert fit.products <= 3000


def test_australia_with_a_huber_misfit(data, australia):
    fit = xinv.invert(**australia, damp=162.055013, misfit="huber")
    sizes = np.abs(fit.residuals) / australia["sigma"]
    roughness = xinv.read_matrix(data / "australia" / "L.npz") @ (fit.model - australia["reference"])
    objective = (
        np.where(sizes < 1.345, sizes**2, 2 * 1.345 * sizes - 1.345**2).sum() + fit.damp**2 * roughness @ roughness
    )
    assert objective == pytest.approx(14331.73, abs=0.005)
    assert np.count_nonzero(fit.weights < 1) == 1399
    assert fit.products <= 1500


def test_australia_from_its_masked_grid_in_little_memory(data, australia):
    cells, mask = (
        np.loadtxt(data / "australia" / "cells.csv", int, delimiter=",", skiprows=1),
        np.zeros((128, 152), bool),
    )
    mask[tuple(cells.T)] = True
    grid = Grid(-46.2 + 0.3 * np.arange(129), 110.9 + 0.3 * np.arange(153), mask=mask)
    changes = {"G": australia["G"][:, np.lexsort(cells.T[::-1])], "prior": priors.smoothness(grid, damping=0.1)}
    assert xinv.invert(**(australia | changes), damp="chi2", memory=4e6).damp == pytest.approx(162.055013, abs=1e-5)


@pytest.mark.slow
def test_arrenaes(data):
    picks = np.loadtxt(data / "arrenaes" / "picks.csv", delimiter=",", skiprows=1)
    grid = Grid(np.linspace(0, 5, 21), np.linspace(0.875, 12.125, 46))
    fit = xinv.invert(
        ray_matrix(grid, picks[:, :2], picks[:, 2:4]), picks[:, 4], sigma=picks[:, 5], prior=priors.smoothness(grid)
    )
    assert fit.damp == pytest.approx(2.107594, abs=1e-6)
    fit = fit.with_damp("chi2")
    assert fit.damp == pytest.approx(16.568369, abs=1e-6)
    assert (fit.model.min(), fit.model.max()) == pytest.approx((6.232288, 7.609160), abs=1e-6)
    assert 702 - fit.chi2 / fit.noise**2 == pytest.approx(9.200537, abs=1e-6)
    assert fit.with_damp("gcv").damp == pytest.approx(0.617, abs=1e-3)


def test_a_blocky_model_of_arrenaes(data):
    picks = np.loadtxt(data / "arrenaes" / "picks.csv", delimiter=",", skiprows=1)
    grid = Grid(np.linspace(0, 5, 11), np.linspace(0.875, 12.125, 24))
    G = ray_matrix(grid, picks[:, :2], picks[:, 2:4])
    fit = xinv.invert_sparse(G, picks[:, 4], sigma=picks[:, 5], transform="differences", grid=grid)
    assert fit.chi2 == pytest.approx(702, rel=1e-3)
    assert np.mean(np.abs(np.diff(grid.unravel(fit.model), axis=0)) < 1e-4) > 0.9


def test_a_warm_start(australia):
    cold = xinv.invert(**australia, damp=162.055)
    warm = xinv.invert(**australia, damp=162.055, x0=cold.model)
    assert warm.products < cold.products / 2
    assert error(xinv.invert(**australia, damp=162.055, x0=0.4).model, cold.model) < 1e-7
