"""Losses, proximal terms, transforms and blocks of a user's own, against closed forms and general minimisers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import xinv
from cases import error, lapack, normal
from libraries import host
from xinv import priors

G = normal((30, 6))
TRUTH = np.array([1.0, 2, 3, 2.5, 1.5, 0.5])
SIGMA = np.linspace(0.05, 0.2, 30)
D = G @ TRUTH + SIGMA * normal(30, seed=1)
WILD = D + 40 * (np.arange(30) % 10 == 3)
A, B = G / SIGMA[:, None], D / SIGMA
FIRST = np.diff(np.eye(6), axis=0)
SMOOTH = priors.smoothness((6,))

SQUARE = xinv.Loss(lambda r: r**2, lambda r: 2 * r, lambda r, step: r / (1 + 2 * step))
ABSOLUTE = xinv.Loss(abs, np.sign, lambda r, step: np.sign(r) * np.maximum(abs(r) - step, 0))
STUDENT = xinv.Loss(lambda r: 5 * np.log1p(r**2 / 4), lambda r: 10 * r / (4 + r**2))


def least(objective, start, **options):
    return scipy.optimize.minimize(objective, start, jac="3-point", tol=1e-13, **options).x


def onto_simplex(v, step=None):
    sums = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - sums.max(), 0)


def soft(v, step):
    return np.sign(v) * np.maximum(abs(v) - step, 0)


def test_a_loss_of_squares_is_least_squares(lib):
    loss = xinv.Loss(lambda r: r * r, lambda r: 2 * r)
    fit = xinv.invert(lib.array(G), lib.array(D), sigma=SIGMA, damp=3, misfit=loss)
    assert error(fit.model, lapack(A, B, 3)) < 1e-6


@pytest.mark.parametrize("prior", [SMOOTH, priors.total_variation((6,))], ids=["smooth", "variation"])
@pytest.mark.parametrize(("own", "ours"), [(SQUARE, "l2"), (ABSOLUTE, "l1")], ids=["l2", "l1"])
def test_ours_are_losses_like_any_other(prior, own, ours):
    options = {"sigma": SIGMA, "damp": 4, "prior": prior, "bounds": (0, 2.8), "rtol": 1e-7}
    assert (
        error(xinv.invert(G, WILD, misfit=own, **options).model, xinv.invert(G, WILD, misfit=ours, **options).model)
        < 1e-3
    )


@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_students_misfit_passes_over_outliers(unit):
    expected = least(lambda m: np.sum(STUDENT.value(WILD / SIGMA - A @ m)) + np.sum((FIRST @ m) ** 2), TRUTH)
    fit = xinv.invert(G, unit * WILD, sigma=unit * SIGMA, prior=SMOOTH, damp=1 / unit, misfit=STUDENT)
    assert error(fit.model / unit, expected) < 1e-5
    assert set(np.flatnonzero(fit.weights < 0.01 * fit.weights.max())) == {3, 13, 23}


def test_a_loss_need_not_be_even():
    quantile = xinv.Loss(lambda r: np.maximum(0.8 * r, -0.2 * r), lambda r: np.where(r > 0, 0.8, -0.2))
    assert xinv.invert(np.ones((11, 1)), np.arange(11.0), damp=0, misfit=quantile).model == pytest.approx(8, abs=1e-4)


@pytest.mark.parametrize(
    ("loss", "prior", "message"),
    [
        (xinv.Loss(lambda r: r**2, lambda r: r), None, "derivative"),
        (xinv.Loss(lambda r: np.sum(r**2), lambda r: 2 * r), None, "entry by entry"),
        (xinv.Loss(lambda r: r**2, lambda r: 2 * r, lambda r, step: r / (1 + step)), priors.sparsity(), "prox"),
        (xinv.Loss(lambda r: r**2, lambda r: 2 * r), priors.sparsity(), "needs its prox"),
    ],
)
def test_a_wrong_loss_is_refused(loss, prior, message):
    with pytest.raises(ValueError, match=message):
        xinv.invert(G, D, sigma=SIGMA, damp=1, misfit=loss, prior=prior)


@pytest.mark.parametrize("K", [None, FIRST], ids=["model", "differences"])
def test_a_proximal_term_is_like_ours(K):
    own = priors.proximal(lambda v: abs(v).sum(), soft, K)
    options = {"sigma": SIGMA, "damp": 2000, "reference": 1.0, "rtol": 1e-8}
    expected = xinv.invert(G, D, prior=priors.sparsity(K), **options).model
    assert error(xinv.invert(G, D, prior=own, **options).model, expected) < 1e-4


def test_a_model_on_the_simplex():
    d = G @ [0.5, 0.3, 0.2, 0, 0, 0] + SIGMA * normal(30, seed=2)
    limits = {"bounds": [(0, 1)] * 6, "constraints": {"type": "eq", "fun": lambda m: m.sum() - 1}}
    expected = least(lambda m: np.mean((d / SIGMA - A @ m) ** 2), np.full(6, 1 / 6), method="SLSQP", **limits)
    fit = xinv.invert(G, d, sigma=SIGMA, prior=priors.proximal(lambda v: 0.0, onto_simplex))
    assert (fit.model.min(), fit.model.sum()) == pytest.approx((0, 1), abs=1e-12)
    assert error(fit.model, expected) < 1e-4


def test_a_wrong_prox_is_refused():
    with pytest.raises(ValueError, match="prox"):
        xinv.invert(G, D, damp=1, prior=priors.proximal(lambda v: abs(v).sum(), lambda v, step: soft(v, 3 * step)))


@pytest.mark.parametrize("transform", ["log", xinv.Transform(np.exp, np.exp, np.log)], ids=["log", "own"])
def test_a_logarithmic_model_and_its_errors(transform):
    fit = xinv.invert(G, D, sigma=SIGMA, prior=SMOOTH, damp=10, reference=2.0, transform=transform)
    model = np.exp(least(lambda u: np.sum((B - A @ np.exp(u)) ** 2) + 100 * np.sum((FIRST @ u) ** 2), np.log(TRUTH)))
    assert error(fit.model, model) < 1e-5
    J = A * model
    inverse = np.linalg.inv(J.T @ J + 100 * FIRST.T @ FIRST)
    std = np.sqrt(np.diag(inverse))
    assert error(xinv.posterior_std(fit).value, model * std) < 1e-4
    assert error(xinv.appraisal.covariance_column(fit, 2), model * inverse[:, 2] * model[2]) < 1e-4
    assert error(xinv.appraisal.resolution_row(fit, 2), model[2] * (inverse @ J.T @ J)[2] / model) < 1e-4
    lower, upper = xinv.appraisal.confidence_interval(fit)
    assert error(np.log(upper / lower), 2 * 1.959964 * std) < 1e-4
    assert error(np.log(xinv.sample_posterior(fit, 4000)).std(axis=0), std) < 0.05


def test_a_logarithmic_model_on_every_library(lib):
    options = {"sigma": SIGMA, "prior": SMOOTH, "damp": 10, "transform": "log", "bounds": (0.8, None)}
    expected = xinv.invert(G, D, **options).model
    assert expected.min() == pytest.approx(0.8)
    assert error(xinv.invert(lib.array(G), lib.array(D), **options).model, expected) < 1e-5


def test_a_falling_transform_keeps_its_bounds():
    reciprocal = xinv.Transform(lambda u: 1 / u, lambda u: -1 / u**2, lambda m: 1 / m)
    fit = xinv.invert(G, D, sigma=SIGMA, damp=5, reference=2.0, bounds=(0.7, 2.7), transform=reciprocal)
    objective = lambda m: np.mean((B - A @ m) ** 2) + 25 / 30 * np.sum((1 / m - 0.5) ** 2)  # noqa: E731
    assert error(fit.model, least(objective, np.full(6, 2.0), bounds=[(0.7, 2.7)] * 6)) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": xinv.Transform(np.log, np.exp, np.exp), "reference": 2.0}, "derivative"),
        ({"transform": xinv.Transform(np.exp, np.exp, np.sqrt), "reference": 2.0}, "inverse"),
        ({"transform": "log", "reference": -1.0}, "reference"),
        ({"transform": "sqrt"}, "transform must be"),
        ({"transform": np.eye(5)}, "a row for each"),
    ],
)
def test_a_wrong_transform_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xinv.invert(G, D, sigma=SIGMA, damp=1, **options)


def test_a_basis_is_appraised_in_terms_of_the_model(lib):
    basis, reference = 7 * np.polynomial.legendre.legvander(np.linspace(-1, 1, 6), 2), np.full(6, 1.5)
    fit = xinv.invert(lib.array(G), lib.array(D), sigma=SIGMA, damp=90, reference=reference, transform=basis)
    covariance = basis @ np.linalg.inv(basis.T @ A.T @ A @ basis + 8100 * np.eye(3)) @ basis.T
    gain = covariance @ A.T
    assert error(fit.model, reference + gain @ (B - A @ reference)) < 1e-7
    assert error(xinv.posterior_std(fit).value, np.sqrt(np.diag(covariance))) < 1e-7
    assert error(xinv.noise_std(fit).value, np.linalg.norm(gain, axis=1)) < 1e-7
    assert error(xinv.resolution(fit).value, np.diag(gain @ A)) < 1e-7
    assert error(xinv.appraisal.resolution_row(fit, 1), (gain @ A)[1]) < 1e-7
    assert error(xinv.appraisal.resolution_column(fit, 1), (gain @ A)[:, 1]) < 1e-7
    assert error(xinv.recover(fit, lib.array(TRUTH)), reference + gain @ A @ (TRUTH - reference)) < 1e-7
    assert error(host(xinv.sample_posterior(fit, 3000)).std(axis=0), np.sqrt(np.diag(covariance))) < 0.06


@pytest.mark.parametrize("damp", [0.5, 40, "chi2", "gcv"])
def test_blocks_and_a_fixed_prior(damp):
    prior = priors.blocks({"smooth": (4, priors.smoothness((4,))), "known": (2, priors.fixed(priors.damping([9, 2])))})
    b = A @ [2, 2.05, 2.1, 2.2, 0.1, 0.3] + 0.8 * normal(30, seed=1)
    fit = xinv.invert(G, SIGMA * b, sigma=SIGMA, prior=prior, damp=damp)

    def dense(damp):
        L = scipy.linalg.block_diag(damp * FIRST[:3, :4], np.diag([9, 2]))
        inverse = np.linalg.inv(A.T @ A + L.T @ L)
        model = inverse @ A.T @ b
        chi2 = np.sum((b - A @ model) ** 2)
        return model, inverse, chi2, chi2 / (30 - np.trace(inverse @ A.T @ A)) ** 2

    model, inverse, chi2, score = dense(fit.damp)
    assert fit.blocks == {"smooth": slice(0, 4), "known": slice(4, 6)}
    assert error(fit.model, model) < 1e-6
    assert error(xinv.posterior_std(fit.with_damp(fit.damp)).value, np.sqrt(np.diag(inverse))) < 1e-6
    if damp == "chi2":
        assert chi2 == pytest.approx(30, rel=1e-3)
    if damp == "gcv":
        assert score <= min(dense(factor * fit.damp)[3] for factor in (0.8, 1.25))


def test_blocks_of_different_kinds():
    C = np.exp(-np.abs(np.subtract.outer(range(2), range(2))))
    parts = {
        "spikes": (2, priors.sparsity()),
        "field": (2, priors.covariance(C)),
        "trend": (2, priors.smoothness((2,))),
    }
    fit = xinv.invert(G, D, sigma=SIGMA, prior=priors.blocks(parts), damp=20, rtol=1e-8)
    L = scipy.linalg.block_diag(np.zeros((0, 2)), np.linalg.inv(np.linalg.cholesky(C)), FIRST[:1, :2])
    # Both spikes are positive, so their l1 norm is linear.
    expected = np.linalg.solve(A.T @ A + 400 * L.T @ L, A.T @ B - 10 * (np.arange(6) < 2))
    assert error(fit.model, expected) < 1e-4


def test_corrections_have_errors_and_samples(lib):
    labels = np.arange(30) % 3
    H = np.eye(3)[labels] / SIGMA[:, None]
    corrections = {"station": (labels, 0.2)}
    fit = xinv.invert(lib.array(G), lib.array(D), sigma=SIGMA, prior=SMOOTH, damp=2, corrections=corrections)
    whole, K, L = fit.as_blocks(), np.c_[A, H], 2 * scipy.linalg.block_diag(FIRST, np.eye(3) / 0.2)
    covariance = np.linalg.inv(K.T @ K + L.T @ L)
    assert whole.blocks == {"model": slice(0, 6), "station": slice(6, 9)}
    assert error(whole.model, covariance @ K.T @ B) < 1e-7
    assert error(xinv.posterior_std(whole).value, np.sqrt(np.diag(covariance))) < 1e-7
    assert error(xinv.appraisal.covariance_column(whole, 7), covariance[:, 7]) < 1e-7
    assert error(xinv.appraisal.resolution_row(whole, 7), (covariance @ K.T @ K)[7]) < 1e-7
    samples = host(xinv.sample_posterior(whole, 3000))
    assert error(np.cov(samples.T), covariance) < 0.1
    assert error(samples.mean(axis=0), host(whole.model)) < 1e-2
    assert whole.with_damp(3).blocks == whole.blocks


def test_entropy_goes_with_a_robust_misfit_and_bounds():
    fit = xinv.invert(G, WILD, sigma=SIGMA, prior=priors.entropy(), misfit="huber", bounds=(None, 2.6), damp=2)
    m, r = fit.model, fit.residuals / SIGMA
    logs = np.log(m / m.sum() * 6)
    slope = -A.T @ np.clip(r, -1.345, 1.345) + 4 * (logs - m @ logs / m.sum())
    assert m.max() == m[2] == 2.6
    assert (slope[m == 2.6] < 0).all()
    assert np.abs(slope[m < 2.6]).max() < 1e-4


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("krylov", {}),
        ("stacked", {}),
        ("newton", {}),
        ("primal_dual", {"rtol": 1e-10}),
        ("quasi_newton", {"bounds": (-9, 9)}),
    ],
)
def test_every_method_gives_the_same_model(method, options):
    fit = xinv.invert(G, D, sigma=SIGMA, prior=SMOOTH, damp=8, method=method, **options)
    assert fit.method == method
    assert error(fit.model, np.linalg.solve(A.T @ A + 64 * FIRST.T @ FIRST, A.T @ B)) < 1e-5


def test_the_method_follows_from_the_objective():
    choices = [{}, {"misfit": "huber"}, {"prior": priors.sparsity()}]
    assert [xinv.invert(G, D, sigma=SIGMA, damp=1, **own).method for own in choices] == [
        "krylov",
        "newton",
        "primal_dual",
    ]
    with pytest.raises(ValueError, match="method='krylov' needs least squares"):
        xinv.invert(G, D, damp=1, misfit="l1", method="krylov")


DOORS = {
    "sparse": lambda d, **options: xinv.invert_sparse(G, d, damp=1e-3, rtol=1e-8, **options),
    "entropy": lambda d, **options: xinv.invert_entropy(G, d, damp=1e-3, **options),
    "nonlinear": lambda d, **options: xinv.invert_nonlinear(
        lambda m: G @ m, lambda m: G, d, np.ones(6), damp=1e-3, **options
    ),
}
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("d", "options"),
    [
        (D, {"sigma": SIGMA, "groups": np.arange(30) % 2, "group_weights": {0: 9}}),
        (WILD, {"sigma": SIGMA, "reject": 4}),
        (D, {"data_covariance": CORRELATED}),
        (D, {"sigma": SIGMA, "bounds": (0.8, 2.7)}),
        (WILD, {"sigma": SIGMA, "misfit": "huber"}),
        (WILD, {"sigma": SIGMA, "misfit": 1.3}),
    ],
    ids=["groups", "reject", "covariance", "bounds", "huber", "power"],
)
def test_every_function_takes_every_option(door, d, options):
    """With next to no damping, the prior does not matter."""
    fit, expected = DOORS[door](d, **options), xinv.invert(G, d, damp=0, **options)
    assert error(fit.model, expected.model) < 1e-4
    assert fit.rejected.tolist() == expected.rejected.tolist()
    assert fit.chi2_by_group == pytest.approx(expected.chi2_by_group, rel=1e-3)


@pytest.mark.parametrize("mistake", [lambda J: 1.3 * J, lambda J: J * (np.arange(6) != 4), lambda J: J[::-1]])
def test_a_wrong_jacobian_is_refused(mistake):
    with pytest.raises(ValueError, match="jacobian is not the derivative of forward"):
        xinv.invert_nonlinear(lambda m: G @ m**2, lambda m: mistake(2 * G * m), D, np.ones(6), damp=1, reference=1.0)


@pytest.mark.parametrize("std", [0.05, 3])
def test_a_fixed_prior_in_a_nonlinear_fit_under_a_rule(std):
    labels = np.arange(30) % 3
    d, H = G @ TRUTH + 0.1 * (labels - 1) + 0.6 * SIGMA * normal(30, seed=1), np.eye(3)[labels] / SIGMA[:, None]
    corrections = {"delay": (labels, priors.fixed(priors.damping(np.full(3, 1 / std))))}
    fit = xinv.invert(G, d, sigma=SIGMA, prior=SMOOTH, transform="log", corrections=corrections)

    def residuals(u):
        return np.r_[d / SIGMA - A @ np.exp(u[:6]) - H @ u[6:], fit.damp * FIRST @ u[:6], u[6:] / std]

    expected = scipy.optimize.least_squares(residuals, np.zeros(9), xtol=1e-14).x
    assert fit.chi2 == pytest.approx(30, rel=0.01)
    assert error(fit.model, np.exp(expected[:6])) < 1e-3
    assert error(fit.corrections["delay"], expected[6:]) < 1e-2
