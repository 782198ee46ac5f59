"""Error bars are tested by how often they hold the truth, and against dense formulas."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks import coverage
from cases import error, normal
from libraries import host
from xinv import appraisal, priors, problems
from xinv._engines import choice, few_data
from xinv.tomography import Grid

WELLS = problems.crosswell(6, 10)
SMOOTH = priors.smoothness(WELLS.grid)


@pytest.mark.parametrize("setting", coverage.SETTINGS[1:])
def test_intervals_hold_models_from_the_prior(setting):
    share, refused = coverage.coverage(WELLS, setting, 12)
    assert (0.88 < share < 0.99, refused) == (True, 0)


@pytest.mark.slow
def test_intervals_hold_the_ground_under_a_line():
    assert 0.88 < coverage.along_a_line(4) < 0.99


@pytest.mark.parametrize("rule", ["chi2", "gcv", "holdout"])
def test_another_rule_adds_its_distance_from_the_evidence(rule):
    problem = problems.xray(12, 16)
    options = {"sigma": problem.sigma, "prior": priors.smoothness(problem.grid)}
    evidence = xinv.invert(problem.G, problem.d, **options)
    fit = evidence.with_damp(rule)
    stated = xinv.posterior_std(evidence.with_damp(evidence.damp)).value
    assert error(xinv.posterior_std(fit).value, np.hypot(stated, fit.model - evidence.model)) < 1e-6


def test_all_the_answers_agree_where_the_damping_is_uncertain(lib):
    fit = xinv.invert(lib.sparse(WELLS.G), lib.array(WELLS.d), sigma=WELLS.sigma, prior=SMOOTH, damp="chi2")
    std, weights = host(xinv.posterior_std(fit).value), np.arange(WELLS.grid.size) < 20
    distances = host(xinv.sample_posterior(fit, 3000)) - host(fit.model)
    assert error(np.sqrt(np.mean(distances**2, axis=0)), std) < 0.03
    assert host(appraisal.covariance_column(fit, 7))[7] == pytest.approx(std[7] ** 2)
    of_mean = np.sqrt(np.mean(distances[:, weights].mean(axis=1) ** 2))
    assert appraisal.average(fit, weights).posterior_std == pytest.approx(of_mean, rel=0.06)
    assert error(xinv.posterior_std(fit, of=np.eye(len(std))[:5]).value, std[:5]) < 1e-6


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, xinv.asoperator])
def test_the_errors_of_a_mapped_model(wrap):
    G, B = normal((20, 6)), 1e3 * normal((9, 6), seed=1)
    fit = xinv.invert(G, normal(20, seed=2), sigma=0.5, damp=2)
    inverse = np.linalg.inv(4 * G.T @ G + 4 * np.eye(6))
    assert error(xinv.posterior_std(fit, of=wrap(B)).value ** 2, np.diag(B @ inverse @ B.T)) < 1e-9
    assert error(xinv.noise_std(fit, of=wrap(B)).value, np.linalg.norm(2 * B @ inverse @ G.T, axis=1)) < 1e-9
    with pytest.raises(ValueError, match="a column for each of the 6"):
        xinv.posterior_std(fit, of=wrap(B.T))


def test_samples_under_bounds_are_fits_to_perturbed_problems():
    """The data fix the sum, so a bound on one parameter holds the other too."""
    fit = xinv.invert([[1, 1]], [1], sigma=0.01, damp=0.5, bounds=(0, None))
    samples, std = xinv.sample_posterior(fit, 30), xinv.posterior_std(fit)
    assert samples.min() == 0
    assert samples.sum(axis=1) == pytest.approx(np.ones(30), abs=0.05)
    assert std.value == pytest.approx([0.45, 0.45], abs=0.12)  # Without the bounds it would be 1.41.
    assert not std.exact


def test_samples_keep_the_bounds_on_every_library(lib):
    fit = xinv.invert(lib.array([[1.0, 1.0]]), lib.array([1.0]), sigma=0.01, damp=0.5, bounds=(0, None))
    expected = xinv.sample_posterior(xinv.invert([[1, 1]], [1], sigma=0.01, damp=0.5, bounds=(0, None)), 4)
    assert expected.min() == 0
    assert error(xinv.sample_posterior(fit, 4), expected) < 1e-3


def test_the_scatter_under_an_l1_prior():
    fit = xinv.invert(np.eye(60), np.repeat([0.0, 9], 30), sigma=0.5, prior=priors.sparsity(), damp=16)
    scatter = xinv.noise_std(fit)
    assert scatter.value[:30].max() < 0.02  # Few draws of the noise reach the threshold, at four deviations.
    assert scatter.value[30:].mean() == pytest.approx(0.5, rel=0.08)
    assert np.mean(abs(scatter.value - 0.5)[30:] < 2 * scatter.error[30:]) > 0.8


def test_the_scatter_under_an_l1_prior_on_every_library(lib):
    G, d, options = np.eye(3), np.array([0.0, 5, 9]), {"sigma": 0.5, "prior": priors.sparsity(), "damp": 16}
    fits = xinv.invert(lib.array(G), lib.array(d), **options), xinv.invert(G, d, **options)
    found, expected = (xinv.noise_std(fit, budget=200).value for fit in fits)
    assert error(found, expected) < 1e-2


def test_truncation_knows_nothing_of_a_cell_that_it_dropped():
    fit = xinv.invert_truncated(np.diag([1, 0.1, 0]), [1, 1, 0], sigma=0.1, rank=1)
    assert xinv.posterior_std(fit).value == pytest.approx([0.1, np.inf, np.inf])


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_few_data_are_done_in_blocks(monkeypatch, wrap):
    monkeypatch.setattr(choice, "_SMALL", 0)
    monkeypatch.setattr(few_data, "_BLOCK", 7 * 48)
    grid, G = Grid(range(7), range(9)), normal((30, 48)) * (normal((30, 48), seed=1) > 1)
    C = priors.exponential_covariance(grid, 2.0)
    fit = xinv.invert(wrap(G), normal(30), sigma=1, prior=priors.covariance(C))
    inverse = np.linalg.inv(G.T @ G + np.linalg.inv(C @ np.eye(48)))
    assert error(xinv.posterior_std(fit).value ** 2, np.diag(inverse)) < 1e-9
    assert error(xinv.noise_std(fit).value, np.linalg.norm(inverse @ G.T, axis=1)) < 1e-9
    assert error(xinv.resolution(fit).value, np.diag(inverse @ G.T @ G)) < 1e-9
    assert error(appraisal.data_resolution(fit).value, np.diag(G @ inverse @ G.T)) < 1e-9


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_backus_and_gilbert_for_many_cells(wrap):
    G, sigma, weights = wrap(WELLS.G), np.linspace(1, 2, 100), [0.3, 5]
    many = appraisal.backus_gilbert(G, WELLS.grid, [3, 40, 41], weights, sigma=sigma)
    for place, cell in enumerate([3, 40, 41]):
        one = appraisal.backus_gilbert(G, WELLS.grid, cell, weights, sigma=sigma)
        for name in ("coefficients", "kernel", "spread", "variance"):
            assert error(getattr(many, name)[place], getattr(one, name)) < 1e-4


def test_backus_and_gilbert_for_many_cells_on_every_library(lib):
    G, grid = np.array([[1.0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]]), Grid(range(5))
    many = appraisal.backus_gilbert(lib.array(G), grid, [1, 2], 3.0)
    assert error(many.kernel, np.array([appraisal.backus_gilbert(G, grid, cell, 3.0).kernel for cell in (1, 2)])) < 1e-6
