"""The rules that the data decide: the evidence against its dense formula, holding out, and the errors of groups."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import xinv
from cases import error, normal
from xinv import priors
from xinv._minimise import table

SIZE, ROWS = 40, 90
FIRST = np.diff(np.eye(SIZE), axis=0)
G = np.exp(-((np.linspace(0, SIZE, ROWS)[:, None] - np.arange(SIZE)) ** 2) / 8)
TRUTH = 3 + np.cumsum(0.3 * normal(SIZE, seed=4))
SIGMA = np.linspace(0.1, 0.3, ROWS)
D = G @ TRUTH + 0.9 * SIGMA * normal(ROWS, seed=1)
PRIORS = {"damping": (np.eye(SIZE), priors.damping()), "smoothness": (FIRST, priors.smoothness((SIZE,)))}


def most_probable(A, b, L, *, is_noise_free):
    """The damping and the noise, from the determinant."""
    count = len(b) - (A.shape[1] - len(L))

    def least(damp):
        H = A.T @ A + damp**2 * L.T @ L
        x = np.linalg.solve(H, A.T @ b)
        return np.sum((A @ x - b) ** 2) + np.sum((damp * L @ x) ** 2), np.linalg.slogdet(H)[1]

    def cost(t):
        J, determinant = least(np.exp(t))
        return (count * np.log(J) if is_noise_free else J) + determinant - 2 * len(L) * t

    damp = np.exp(scipy.optimize.minimize_scalar(cost, bounds=(-8, 6), options={"xatol": 1e-9}).x)
    return damp, np.sqrt(least(damp)[0] / count)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("method", ["auto", "stacked"])
@pytest.mark.parametrize("errors", [1, 5, 1 / 3, None], ids=["right", "too large", "too small", "missing"])
def test_the_evidence_is_that_of_the_determinant(prior, method, errors):
    L, own = PRIORS[prior]
    sigma = np.ones(ROWS) if errors is None else errors * SIGMA
    is_noise_free = errors is None or errors < 1
    damp, noise = most_probable(G / sigma[:, None], D / sigma, L, is_noise_free=is_noise_free)
    fit = xinv.invert(G, D, sigma=errors and sigma, prior=own, method=method)
    assert fit.damp == pytest.approx(damp, rel=1e-5)
    assert ("errors were scaled" in str(fit)) == (errors == 1 / 3)
    if is_noise_free:
        assert fit.noise == pytest.approx(noise, rel=1e-5)


@pytest.mark.parametrize("damp", ["evidence", "holdout"])
def test_on_every_library(lib, damp):
    options = {"sigma": SIGMA / 3, "prior": PRIORS["smoothness"][1], "damp": damp}
    fit = xinv.invert(lib.array(G), lib.array(D), **options)
    assert error(fit.model, xinv.invert(G, D, **options).model) < 1e-5


@pytest.mark.parametrize(("model_unit", "data_unit"), [(1e-20, 1e30), (1e9, 1e-60)])
@pytest.mark.parametrize("is_stated", [False, True])
def test_units_do_not_matter(model_unit, data_unit, is_stated):
    prior = PRIORS["smoothness"][1]
    plain = xinv.invert(G, D, sigma=SIGMA / 3 if is_stated else None, prior=prior)
    sigma = SIGMA / 3 * data_unit if is_stated else None
    fit = xinv.invert(G * data_unit / model_unit, D * data_unit, sigma=sigma, prior=prior)
    assert error(fit.model / model_unit, plain.model) < 1e-6
    assert error(xinv.posterior_std(fit).value / model_unit, xinv.posterior_std(plain).value) < 2e-2


@pytest.mark.parametrize("method", ["krylov", "stacked"])
def test_probes_come_close(monkeypatch, method):
    problem = xinv.problems.xray(12, 16)
    options = {"sigma": problem.sigma, "prior": priors.smoothness(problem.grid)}
    exact = xinv.invert(problem.G, problem.d, **options)
    monkeypatch.setattr(table, "EXACT_TRACE_UP_TO", 0)
    fit = xinv.invert(problem.G, problem.d, method=method, **options)
    assert fit.damp == pytest.approx(exact.damp, rel=0.15)


def test_data_of_pure_noise_give_next_to_no_model():
    fit = xinv.invert(G, 0.8 * SIGMA * normal(ROWS), sigma=SIGMA)
    assert xinv.resolution(fit).value.sum() < 3
    assert (np.abs(fit.model) < 2 * xinv.posterior_std(fit).value).all()


@pytest.mark.parametrize("is_smooth", [False, True])
def test_smooth_data_of_a_roughening_operator_are_not_taken_for_noise(is_smooth):
    problem = xinv.problems.poisson(12)
    fit = xinv.invert(
        problem.G, problem.d, sigma=problem.sigma, prior=priors.smoothness(problem.grid) if is_smooth else None
    )
    assert error(fit.model, problem.model) < 0.02


def test_noise_that_no_model_fits_is_taken_for_noise():
    fit = xinv.invert(G, 30 * SIGMA * normal(ROWS), sigma=SIGMA)
    assert (fit.noise, "errors were scaled" in str(fit)) == (pytest.approx(30, rel=0.2), True)


def test_exact_data_are_fitted():
    A = normal((30, 8))
    assert error(xinv.invert(A, A @ np.arange(8.0)).model, np.arange(8.0)) < 1e-6


def test_noise_that_cannot_be_told_from_the_model():
    d = 5 * normal(50)
    with pytest.warns(xinv.ConvergenceWarning, match="cannot tell noise from model"):
        assert not xinv.invert(np.eye(50), d).converged
    # Stated errors are then kept, and James and Stein's shrinkage follows.
    assert error(xinv.invert(np.eye(50), d, sigma=2).model, d * (1 - 4 / np.mean(d**2))) < 1e-6


@pytest.mark.parametrize("options", [{"misfit": "huber"}, {"reject": 4}])
def test_outliers_do_not_pass_for_larger_errors(options):
    prior = PRIORS["smoothness"][1]
    fit = xinv.invert(G, D + 1e4 * (np.arange(ROWS) % 30 == 7), sigma=SIGMA, prior=prior, **options)
    assert "scaled" not in str(fit)
    assert fit.damp == pytest.approx(xinv.invert(G, D, sigma=SIGMA, prior=prior).damp, rel=0.25)


@pytest.mark.parametrize("sigma", [0.1, None])
def test_the_errors_of_groups_are_estimated(sigma, tmp_path):
    A, labels = np.repeat(G, 6, axis=0), np.arange(6 * ROWS) % 3
    d = A @ TRUTH + np.array([0.03, 0.1, 0.5])[labels] * normal(6 * ROWS)
    options = {"sigma": sigma, "groups": labels, "group_weights": "estimated", "prior": PRIORS["smoothness"][1]}
    fit = xinv.invert(A, d, **options)
    errors = (sigma or fit.noise) * np.array(list(fit.group_weights.values())) ** -0.5
    assert errors == pytest.approx([0.03, 0.1, 0.5], rel=0.15)
    known = xinv.invert(A, d, sigma=np.array([0.03, 0.1, 0.5])[labels], prior=options["prior"])
    assert error(fit.model, known.model) < 5e-3
    fit.save(tmp_path / "fit.npz")
    assert xinv.Fit.load(tmp_path / "fit.npz").group_weights == fit.group_weights


def test_the_errors_of_groups_on_every_library(lib):
    options = {"sigma": SIGMA, "groups": np.arange(ROWS) % 2, "group_weights": "estimated", "damp": 3.0}
    expected = xinv.invert(G[:, ::5], D, **options).group_weights
    assert max(expected.values()) < 0.5  # So few columns cannot fit the data within their errors.
    assert xinv.invert(lib.array(G[:, ::5]), lib.array(D), **options).group_weights == pytest.approx(expected, rel=1e-4)


def test_holding_out_finds_the_least_dense_score():
    folds = np.arange(ROWS) % 5
    A, b = G / SIGMA[:, None], D / SIGMA

    def score(damp):
        fits = (
            np.linalg.lstsq(np.r_[A[folds != k], damp * FIRST], np.r_[b[folds != k], np.zeros(39)])[0] for k in range(5)
        )
        return sum(np.sum((A @ x - b)[folds == k] ** 2) for k, x in enumerate(fits))

    fit = xinv.invert(G, D, sigma=SIGMA, prior=PRIORS["smoothness"][1], folds=folds)
    assert "holding out" in str(fit)
    assert error(fit.with_damp(fit.damp).model, fit.model) < 1e-6
    assert score(fit.damp) < 1.01 * min(map(score, np.geomspace(0.1, 100, 40)))


def test_whole_events_are_held_out():
    """Each datum comes four times with the same error, so single ones predict their copies at any damping."""
    A, d, events = np.repeat(G[::2], 4, axis=0), np.repeat(D[::2], 4), np.repeat(np.arange(45), 4)
    single, whole = (
        xinv.invert(A, d, prior=PRIORS["smoothness"][1], damp="holdout", folds=own) for own in (None, events)
    )
    assert whole.damp > 3 * single.damp
    assert error(whole.model, TRUTH) < error(single.model, TRUTH)


@pytest.mark.parametrize(
    "options", [{}, {"sigma": 1e-3}, {"misfit": "huber"}], ids=["no errors", "levels off", "Huber"]
)
def test_it_takes_over_under_total_variation(options):
    truth = np.repeat([1.0, 3, 0, 2], 10)
    d, prior = G @ truth + 0.2 * normal(ROWS), priors.total_variation((SIZE,))
    fit = xinv.invert(G, d, prior=prior, **options)
    best = min(error(xinv.invert(G, d, prior=prior, damp=damp).model, truth) for damp in (0.1, 0.3, 1, 3))
    assert "holding out" in str(fit)
    assert error(fit.model, truth) < 2 * best


def test_counts_can_be_held_out():
    truth = np.repeat([5.0, 30, 0, 15], 10)
    counts = np.random.default_rng(0).poisson(G @ truth + 1)
    options = {"misfit": "poisson", "background": 1, "prior": priors.total_variation((SIZE,))}
    assert error(xinv.invert(scipy.sparse.csr_array(G), counts, damp="holdout", **options).model, truth) < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": np.arange(ROWS), "damp": 1}, "folds is for damp='holdout'"),
        ({"folds": np.zeros(ROWS)}, "two labels"),
        ({"folds": [1, 2]}, "folds must have a label for each"),
        ({"group_weights": "estimated"}, "needs groups"),
        ({"groups": np.arange(ROWS) % 2, "group_weights": "estimated", "damp": "chi2"}, "rests on the evidence"),
        ({"prior": priors.sparsity(), "damp": "evidence"}, "an l1 prior has not"),
    ],
)
def test_what_cannot_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        xinv.invert(G, D, sigma=SIGMA, **options)
