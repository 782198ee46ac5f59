"""What a fit promises beyond its formula: honest verdicts and error bars, and no harm from interrupts or threads."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import error, lapack, normal, with_spectrum
from xinv import Status, priors
from xinv._minimise import krylov
from xinv.tomography import Grid, ray_matrix


def survey(rays, cells, seed):
    """Random rays through a smooth model, with the numbers that a caller's own seed gives."""
    generator, grid = np.random.default_rng(seed), Grid(*[np.linspace(0, 100, cells + 1)] * 2)
    G, (x, y) = ray_matrix(grid, *generator.uniform(0, 100, (2, rays, 2))), grid.centers.T
    steps, eye = np.diff(np.eye(cells), axis=0), np.eye(cells)
    d = G @ (0.5 + 0.05 * np.sin(x / 10) * np.cos(y / 13)) + 0.1 * generator.standard_normal(rays)
    return grid, G, d, np.r_[np.kron(steps, eye), np.kron(eye, steps)]


def damped(A, b, L):
    return lapack(np.r_[A, L], np.r_[b, np.zeros(len(L))])


LOW_RANK = normal((150, 15)) @ normal((15, 30), seed=1)
NOISY = LOW_RANK @ np.ones(30) + normal(150, seed=2)


def test_cross_validation_at_deficient_rank(lib):
    U, s, _ = np.linalg.svd(LOW_RANK, full_matrices=False)
    dampings, U, s = np.logspace(-3, 2, 1001), U[:, :15], s[:15]
    filters = s**2 / (s**2 + dampings[:, None] ** 2)
    scores = np.linalg.norm(NOISY - (filters * (U.T @ NOISY)) @ U.T, axis=1) / (150 - filters.sum(axis=1))
    fit = xinv.invert(lib.array(LOW_RANK), lib.array(NOISY), damp="gcv")
    assert fit.damp == pytest.approx(dampings[np.argmin(scores)], rel=0.02)
    assert error(fit.with_damp(0).model, np.linalg.lstsq(LOW_RANK, NOISY, rcond=1e-10)[0]) < 1e-8


def test_a_huge_model_fails_the_check(monkeypatch):
    """Were a run to stray into the null space, the floor for rounding would be large enough to pass anything."""
    combine, null = krylov.HybridGolubKahan.combine, np.linalg.svd(LOW_RANK)[2][-1]
    monkeypatch.setattr(
        krylov.HybridGolubKahan, "combine", lambda self, y: [part + 1e14 * null for part in combine(self, y)]
    )
    with pytest.warns(xinv.ConvergenceWarning, match="rounding errors"):
        assert xinv.invert(LOW_RANK, NOISY, damp=0).status is Status.STAGNATED


def test_a_large_model_that_is_right_passes():
    G, d = with_spectrum(40, np.geomspace(1, 1e-9, 20)), normal(40, seed=3)
    fit = xinv.invert(G, d, damp=0)
    assert fit.converged
    assert error(fit.model, lapack(G, d)) < 1e-4


def test_heavy_damping_does_not_hide_what_the_prior_leaves_free():
    _, G, d, L = survey(60, 5, 1)
    level = G.sum(axis=1) @ d / np.sum(G.sum(axis=1) ** 2)
    for matrix in (L, scipy.sparse.linalg.aslinearoperator(L)):
        with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
            fit = xinv.invert(G, d, prior=priors.roughness(matrix), damp=1e11)
        assert fit.converged or matrix is not L
        assert not fit.converged or error(fit.model, np.full(25, level)) < 1e-4


@pytest.mark.parametrize("kind", ["damping", "covariance"])
def test_few_data_in_mixed_units_keep_their_trace(kind):
    G, d, units = normal((30, 1100)), normal(30, seed=1), np.tile([1e-9, 1.0], 550)
    prior = priors.damping(1 / units) if kind == "damping" else priors.covariance(scipy.sparse.diags_array(units**2))
    fit = xinv.invert(G / units, d, prior=prior, damp=20)
    unfitted = 400 * np.linalg.inv(G @ G.T + 400 * np.eye(30))
    assert fit.noise == pytest.approx(np.linalg.norm(unfitted @ d) / np.trace(unfitted) ** 0.5, rel=1e-7)


@pytest.mark.slow
def test_our_probes_do_not_repeat_the_callers_numbers():
    grid, G, d, L = survey(2000, 33, seed=0)
    A = G.toarray()
    shares, V = scipy.linalg.eigh(A.T @ A, A.T @ A + L.T @ L)

    def score(damp):
        both = shares + damp**2 * (1 - shares).clip(0)
        return np.linalg.norm(d - A @ (V @ (V.T @ (A.T @ d) / both))) / (2000 - np.sum(shares / both))

    best = min(np.logspace(-1, 5, 49), key=score)
    assert best / 2 < xinv.invert(G, d, prior=priors.smoothness(grid)).damp < 2 * best


LINE = np.c_[np.ones(120), np.linspace(-1, 1, 120)]
HALVES = np.arange(120) % 2
OUTLIERS = 1000.0 * np.isin(np.arange(120), [5, 30, 90])

WEIGHTS = {
    "huber": ({"misfit": "huber"}, 1, OUTLIERS),
    "l1": ({"misfit": "l1"}, 1, OUTLIERS),
    "p = 1.5": ({"misfit": 1.5}, 1, 0),
    "rejection": ({"reject": 4}, 1, OUTLIERS),
    "groups": ({"groups": HALVES, "group_weights": {0: 1e4, 1: 100}}, np.where(HALVES, 1, 0.1), 0),
    "damped l1": ({"misfit": "l1", "damp": 12}, 1, 0),
}


@pytest.mark.filterwarnings("ignore:the linear formulas")
@pytest.mark.parametrize("kind", WEIGHTS)
def test_error_bars_without_sigma_follow_the_units(kind):
    options, scatter, outliers = WEIGHTS[kind]
    d = LINE @ [1, 2] + scatter * normal(120) + outliers
    one, other = (xinv.invert(LINE, k * d, **options | {"damp": 0}) for k in (1, 1000))
    assert other.noise == pytest.approx(1000 * one.noise, rel=1e-3)
    for function in (xinv.noise_std, xinv.posterior_std):
        assert function(other).value == pytest.approx(1000 * function(one).value, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the linear formulas")
@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.slow
def test_error_bars_without_sigma_match_the_scatter(kind):
    options, scatter, outliers = WEIGHTS[kind]
    truth = LINE @ [1, 2] * ("damp" not in options)
    fits = [
        xinv.invert(LINE, truth + scatter * normal(120, seed=seed) + outliers, **{"damp": 0} | options)
        for seed in range(150)
    ]
    bars = np.median([xinv.noise_std(fit).value for fit in fits[:30]], axis=0)
    assert bars == pytest.approx(np.std([fit.model for fit in fits], axis=0), rel=0.2)


SMALL = survey(80, 6, 1)
ROUTES = {
    "run": ({"prior": priors.smoothness(SMALL[0])}, SMALL[3]),
    "second pass": ({"prior": priors.covariance(np.eye(36)), "memory": 3000}, np.eye(36)),
    "stacked": ({"prior": priors.roughness(scipy.sparse.linalg.aslinearoperator(SMALL[3]))}, SMALL[3]),
    "huber": ({"misfit": "huber", "huber": 1e6}, np.eye(36)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_an_interrupt_at_any_product_leaves_the_fit_sound(route):
    (_, G, d, _), (options, L), left = SMALL, ROUTES[route], [-1]

    def interrupting(matrix):
        def product(x):
            left[0] -= 1
            if left[0] == 0:
                raise KeyboardInterrupt
            return matrix @ x

        return product

    operator, expected = xinv.FunctionOperator(G.shape, interrupting(G), interrupting(G.T)), damped(G.toarray(), d, L)
    for products in (1, 2, 3, 8, 21, 40):
        fit, left[0] = xinv.invert(operator, d, sigma=1, damp=1e5, **options), products
        with pytest.raises(KeyboardInterrupt):
            fit.with_damp(1)
        again = fit.with_damp(1)
        assert again.converged
        assert error(again.model, expected) < 1e-6


@pytest.mark.parametrize("route", ROUTES)
def test_threads_share_a_fit(route):
    (_, G, d, _), (options, L), dampings = SMALL, ROUTES[route], np.geomspace(30, 0.3, 12)
    fit = xinv.invert(G, d, sigma=1, damp=1e4, **options)
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda damp: (moved := fit.with_damp(damp), xinv.posterior_std(moved).value), dampings))
    for damp, (moved, std) in zip(dampings, found, strict=True):
        assert error(moved.model, damped(G.toarray(), d, damp * L)) < 1e-5
        assert error(std, np.linalg.inv(G.T @ G + damp**2 * L.T @ L).diagonal() ** 0.5) < 1e-8


def test_priors_can_be_pickled_before_and_after_use():
    grid, uneven = Grid(range(4), range(3)), Grid([0, 1, 3, 4], range(3))
    for prior in (
        priors.damping(),
        priors.damping(uneven),
        priors.roughness(np.diff(np.eye(6), axis=0)),
        2 * priors.smoothness(grid, "neighbors") + 0.1 * priors.damping(),
        priors.smoothness(grid),
        priors.smoother(np.tril(np.ones((6, 6)))),
        *(priors.covariance(priors.exponential_covariance(cells, 1.0)) for cells in (grid, uneven)),
    ):
        unused = pickle.loads(pickle.dumps(prior))
        fit = xinv.invert(np.eye(6), np.arange(6.0), sigma=1, prior=prior, damp=1)
        xinv.sample_posterior(fit, 1)
        for copy in (unused, pickle.loads(pickle.dumps(prior))):
            assert np.array_equal(xinv.invert(np.eye(6), np.arange(6.0), sigma=1, prior=copy, damp=1).model, fit.model)


def test_l1_by_chi_square_on_a_small_regression():
    G = normal((150, 12))
    fit = xinv.invert(G, G @ np.ones(12) + 0.1 * normal(150, seed=1), sigma=0.11, misfit="l1")
    assert fit.converged
    assert np.mean(np.minimum((fit.residuals / 0.11) ** 2, 4)) == pytest.approx(0.920537, rel=1e-4)


@pytest.mark.parametrize("argument", ["groups", "corrections"])
@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_missing_label_is_named(argument, missing):
    labels = np.array(["a", "b", missing] * 40, object)
    with pytest.raises(ValueError, match=rf"{argument}.*\[2\] is"):
        xinv.invert(LINE, np.ones(120), damp=0, **{argument: labels if argument == "groups" else {"c": (labels, 1)}})
