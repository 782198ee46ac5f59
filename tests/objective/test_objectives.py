"""Misfits, priors and bounds in combination, against a general solver of smooth constrained problems."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats

import xinv
from cases import error, lapack, normal
from libraries import host
from optional import given, settings, st
from xinv import priors
from xinv._minimise import table
from xinv.tomography import Grid

SHAPE, LABELS = (3, 3), np.arange(16) % 2
G = np.abs(normal((16, 9)))
TRUTH = np.array([0, 0, 2, 0, 2, 2, 0, 2, 5.0])
SIGMA = np.linspace(0.3, 0.6, 16)
D, COUNTS = G @ TRUTH + SIGMA * normal(16, seed=1), np.random.default_rng(0).poisson(G @ TRUTH / 6)
STEP = np.vstack([np.diff(np.eye(3), axis=0), np.zeros(3)])
DOWN, ACROSS = np.kron(STEP, np.eye(3)), np.kron(np.eye(3), STEP)
TV = priors.total_variation(SHAPE)
NONE = np.zeros((0, 9))
# Each with its L, and with groups of rows whose lengths are added.
PRIORS = {
    "smooth": (priors.smoothness(SHAPE), np.r_[DOWN, ACROSS], []),
    "isotropic": (TV, NONE, [(DOWN, ACROSS)]),
    "anisotropic": (priors.total_variation(SHAPE, isotropic=False), NONE, [(DOWN,), (ACROSS,)]),
    "sparse": (2 * priors.sparsity(), NONE, [(2 * np.eye(9),)]),
    "mixed": (
        0.5 * (TV + priors.damping()) + priors.sparsity(),
        0.5 * np.eye(9),
        [(0.5 * DOWN, 0.5 * ACROSS), (np.eye(9),)],
    ),
}


def objective(unknowns, A, misfit, prior, damp, weights, blur=0.0):
    """``blur`` rounds the corners off."""
    (_, L, groups), m, predicted = PRIORS[prior], unknowns[:9], A @ unknowns
    if misfit == "poisson":
        terms = 2 * scipy.special.kl_div(COUNTS, predicted + 0.5)
    else:
        r = np.hypot((predicted - D) / SIGMA, blur)
        terms = np.where(r < 1.345, r**2, 2 * 1.345 * r - 1.345**2) if misfit == "huber" else r**misfit
    lengths = sum(np.sqrt(sum((part @ m) ** 2 for part in group) + blur**2).sum() for group in groups)
    return weights @ terms + damp**2 * (np.sum((L @ m) ** 2) + np.sum(unknowns[9:] ** 2)) + damp * lengths


def least(arguments, bounds):
    x = np.r_[np.ones(9), np.zeros(arguments[0].shape[1] - 9)]
    limits = [bounds] * 9 + [(-0.4 if arguments[1] == "poisson" else None, None)] * (len(x) - 9)
    for blur in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        options = {"ftol": 1e-13, "maxiter": 300}
        x = scipy.optimize.minimize(
            objective, x, (*arguments, blur), "SLSQP", "3-point", bounds=limits, options=options
        ).x
    return objective(x, *arguments)


@settings(max_examples=35)
@given(
    misfit=st.sampled_from([2, 1, 1.5, "huber", "poisson"]),
    prior=st.sampled_from(list(PRIORS)),
    bounds=st.sampled_from([(None, None), (0, None), (0.2, 3)]),
    damp=st.sampled_from([0.3, 4]),
    extras=st.booleans(),
    deficient=st.booleans(),
    dense=st.booleans(),
    is_fine=st.booleans(),
)
@pytest.mark.slow
def test_any_misfit_goes_with_any_prior(misfit, prior, bounds, damp, extras, deficient, dense, is_fine):
    matrix = G[:, [0, 1, 2, 3, 4, 5, 0, 1, 2]] * (np.arange(9) != 4) if deficient else G
    more = {"groups": LABELS, "group_weights": {0: 3}, "corrections": {"c": (LABELS, 0.2)}} if extras else {}
    data = {"d": COUNTS, "background": 0.5} if misfit == "poisson" else {"d": D, "sigma": SIGMA}
    more |= {"rtol": 1e-6} if is_fine and prior != "smooth" else {}
    with pytest.MonkeyPatch.context() as patch:
        if not dense:
            patch.setattr(table, "DENSE_METRIC_UP_TO", 0)
        fit = xinv.invert(matrix, **data, misfit=misfit, prior=PRIORS[prior][0], bounds=bounds, damp=damp, **more)
    A = np.c_[matrix, 0.2 * np.eye(2)[LABELS]] if extras else matrix
    arguments = A, misfit, prior, damp, np.where(extras & (LABELS == 0), 3.0, 1.0)
    bounds = (bounds[0] or 0, bounds[1]) if misfit == "poisson" else bounds
    assert fit.model.min() >= (-np.inf if bounds[0] is None else bounds[0])
    assert fit.model.max() <= (bounds[1] or np.inf)
    found = objective(np.r_[fit.model, fit.corrections.get("c", np.zeros(0)) / 0.2], *arguments)
    assert found <= least(arguments, bounds) * (1 + (1e-6 if is_fine or prior == "smooth" else 1e-4))


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("model_unit", "data_unit"), [(1e-9, 1), (1e7, 1e-12)])
def test_total_variation_in_odd_units(monkeypatch, dense, model_unit, data_unit):
    monkeypatch.setattr(table, "DENSE_METRIC_UP_TO", 100 * dense)
    plain = xinv.invert(G, D, sigma=SIGMA, prior=TV, bounds=(0, None))
    fit = xinv.invert(G * data_unit / model_unit, D * data_unit, sigma=SIGMA * data_unit, prior=TV, bounds=(0, None))
    assert error(fit.model / model_unit, plain.model) < 1e-2
    assert fit.chi2 == pytest.approx(16, rel=3e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": TV, "bounds": (0, 3), "misfit": "huber", "sigma": SIGMA},
        {"prior": PRIORS["mixed"][0], "misfit": "poisson"},
        {"prior": PRIORS["smooth"][0], "misfit": "poisson", "background": 0.1},
    ],
    ids=["variation", "sparse counts", "smooth counts"],
)
def test_on_every_library(lib, options, monkeypatch):
    d = COUNTS.astype(float) if options["misfit"] == "poisson" else D
    expected = xinv.invert(G, d, damp=1, **options).model
    assert error(xinv.invert(lib.sparse(G), lib.array(d), damp=1, rtol=1e-7, **options).model, expected) < 2e-3
    monkeypatch.setattr(table, "DENSE_METRIC_UP_TO", 0)
    assert error(xinv.invert(lib.sparse(G), lib.array(d), damp=1, **options).model, expected) < 2e-2


def test_complex_data_and_a_huge_damping():
    z = normal(9, complex)
    shrunk = z * np.maximum(1 - 0.5 / np.abs(z), 0)
    assert error(xinv.invert(np.eye(9), z, prior=priors.sparsity(), damp=1).model, shrunk) < 1e-6
    assert error(xinv.invert(np.eye(9), z, prior=TV, damp=1e30).model, np.full(9, z.mean())) < 1e-5


def test_total_variation_respects_masks_and_uneven_cells():
    grid = Grid([0, 1, 4], [0, 2, 3, 6], mask=[[1, 1, 0], [1, 1, 1]])
    # The faces that the jumps cross, over those of the mean cell.
    faces = {(0, 2): 1.0, (1, 3): 0.5, (0, 1): 0.5, (2, 3): 1.5, (3, 4): 1.5}
    d = np.array([0.0, 10, 20, 30, 40])
    pulls = sum(face * (np.eye(5)[first] - np.eye(5)[second]) for (first, second), face in faces.items())
    prior = pickle.loads(pickle.dumps(priors.total_variation(grid, isotropic=False)))
    assert error(xinv.invert(np.eye(5), d, prior=prior, damp=2).model, d + pulls) < 1e-6


@pytest.mark.slow
def test_a_scan_to_the_default_accuracy():
    scan = xinv.problems.xray(70, 20, photons=1e4)
    options = {"sigma": scan.sigma, "prior": priors.total_variation(scan.grid), "bounds": (0, None)}
    fit = xinv.invert(scan.G, scan.d, **options)
    assert fit.chi2 == pytest.approx(len(scan.d), rel=3e-3)
    assert error(fit.model, scan.model) < 0.1

    def value(fit):
        image = fit.model.reshape(70, 70)
        jumps = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
        return np.sum(((scan.G @ fit.model - scan.d) / scan.sigma) ** 2) + fit.damp * np.hypot(*jumps).sum()

    assert value(fit) <= (1 + 1e-4) * value(xinv.invert(scan.G, scan.d, damp=fit.damp, rtol=1e-6, **options))


@pytest.mark.parametrize("rows", [30, 200])
@pytest.mark.parametrize("damp", [0.1, 3])
def test_many_bounds(lib, rows, damp):
    matrix, d, L = normal((rows, 60)) * np.geomspace(1, 0.01, 60), normal(rows, seed=1), np.diff(np.eye(60), axis=0)
    fit = xinv.invert(lib.array(matrix), lib.array(d), prior=priors.smoothness((60,)), damp=damp, bounds=(0, 0.2))
    best = scipy.optimize.lsq_linear(np.r_[matrix, damp * L], np.r_[d, np.zeros(59)], (0, 0.2), "bvls", 1e-14)
    assert error(fit.model, best.x) < 1e-6


@pytest.mark.parametrize("level", [0.3, 3, 300])
def test_chi2_aims_at_the_expected_deviance(level):
    mean = level * (1.2 + np.sin(np.arange(400) / 20))
    counts = np.random.default_rng(1).poisson(mean)
    fit = xinv.invert(
        scipy.sparse.eye_array(400), counts, misfit="poisson", prior=priors.smoothness((400,)), background=0.01
    )
    predicted, k = fit.model + 0.01, np.arange(1200)[:, None]
    expected = np.sum(scipy.stats.poisson.pmf(k, predicted) * 2 * scipy.special.kl_div(k, predicted))
    assert fit.chi2 == pytest.approx(2 * scipy.special.kl_div(counts, predicted).sum())
    assert fit.chi2 == pytest.approx(expected, rel=2e-4)
    assert error(predicted, mean) < 0.35
    assert "Deviance" in str(fit)


@pytest.mark.slow
def test_the_error_bars_of_counts_agree_with_sampling():
    mean, generator = 200 * G @ (TRUTH + 2), np.random.default_rng(0)
    fits = [xinv.invert(G, generator.poisson(mean), misfit="poisson", damp=1e-3) for _ in range(150)]
    std = xinv.noise_std(fits[0])
    assert np.std([fit.model for fit in fits], axis=0) == pytest.approx(std.value, rel=0.2)
    assert "its prediction as its variance" in std.assumes
    assert np.mean([fit.noise**2 for fit in fits[:40]]) == pytest.approx(1, abs=0.25)


def test_large_counts_converge_despite_the_rounding_of_their_deviance():
    mean, generator = 1e6 * G @ (TRUTH + 2), np.random.default_rng(0)
    for _ in range(20):
        fit = xinv.invert(G, generator.poisson(mean), misfit="poisson", damp=1e-6)
        assert fit.converged
        assert fit.products < 500


def test_an_appraisal_that_would_be_wrong_is_refused():
    for fit, reason in (
        (xinv.invert(G, D, sigma=SIGMA, prior=TV), "under an l1 prior"),
        (xinv.invert(G, COUNTS, misfit="poisson", damp=0.01), "lie on a bound"),
    ):
        with pytest.raises(ValueError, match=reason):
            xinv.posterior_std(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"d": np.where(np.arange(16) == 7, -1, COUNTS)}, r"cannot be negative, but d\[7\] is -1"),
        ({"background": -1}, "background is -1"),
        ({"sigma": 1}, "takes no sigma"),
        ({"reject": 3}, "reject takes the errors as normal"),
        ({"damp": "gcv"}, "rests on a linear fit"),
        ({"bounds": (None, -1)}, "keeps the model at 0 or above"),
        ({"G": G * (np.arange(16) != 3)[:, None], "d": COUNTS + 1}, r"d\[3\] has counts, but its row of G is zero"),
        ({"misfit": "l2", "background": 1}, "background goes with"),
        ({"misfit": "l2", "prior": TV, "damp": "lcurve"}, "an l1 prior has not"),
        ({"misfit": "l2", "prior": TV, "damp": "chi2"}, "give sigma, or another damp"),
    ],
)
def test_what_makes_no_sense(options, message):
    with pytest.raises(ValueError, match=message):
        xinv.invert(**{"G": G, "d": COUNTS, "misfit": "poisson"} | options)


CALLS = {
    "plain": lambda **more: xinv.invert(G, D, sigma=SIGMA, **more),
    "huber": lambda **more: xinv.invert(G, D, sigma=SIGMA, misfit="huber", **more),
    "bounds": lambda **more: xinv.invert(G, D, sigma=SIGMA, bounds=(0, 4), damp=1, **more),
    "variation": lambda **more: xinv.invert(G, D, sigma=SIGMA, prior=TV, **more),
    "counts": lambda **more: xinv.invert(G, COUNTS, misfit="poisson", damp=1, **more),
    "basis": lambda **more: xinv.invert_sparse(G, D, sigma=SIGMA, basis="haar", damp=1, **more),
    "entropy": lambda **more: xinv.invert_entropy(G, D, sigma=SIGMA, **more),
    "early": lambda **more: xinv.invert_early(G, D, sigma=SIGMA, **more),
    "nonlinear": lambda x0=np.ones(9), **more: xinv.invert_nonlinear(  # noqa: B008
        lambda m: G @ np.sinh(m), lambda m: G * np.cosh(m), D, x0, sigma=SIGMA, **more
    ),
}


@pytest.mark.parametrize("case", CALLS)
def test_callbacks_and_starts(case):
    call, seen = CALLS[case], []
    fit = call(callback=seen.append)
    assert [info.iteration for info in seen] == list(range(1, len(seen) + 1))
    assert np.array_equal(fit.model, call().model)
    assert error(seen[-1].x, fit.model) < 1e-3
    assert seen[-1].residual_norm == pytest.approx(np.linalg.norm(fit.residuals), rel=1e-3)
    seen.clear()
    stopped = call(callback=lambda info: seen.append(info) or True)
    assert (stopped.status, stopped.converged, len(seen)) == ("stopped_by_callback", False, 1)
    assert error(call(x0=fit.model + 1e-9).model, fit.model) < 1e-4
    if case == "basis":
        assert call(x0=fit.model).products < fit.products


@pytest.mark.parametrize("order", "CF")
def test_a_dense_matrix_of_floats_is_not_copied(lib, order):
    matrix, b = np.asarray(normal((1203, 901), np.float32), order=order), normal(1203, seed=1)
    wide, A = matrix.astype(float), xinv.asoperator(lib.array(matrix))
    for x in (normal(901), normal((901, 2)), normal(901, complex)):
        assert error(A.H @ (A @ lib.array(x)), wide.T @ (wide @ x)) < 1e-14
    if lib.name == "numpy":
        xinv.invert(matrix, b, damp=100, bounds=(0, None))
        tracemalloc.start()
        try:
            fit = xinv.invert(matrix, b, damp=100, method="krylov")
            xinv.invert(matrix, b, damp=100, bounds=(0, None))
            assert tracemalloc.get_traced_memory()[1] < wide.nbytes / 2
        finally:
            tracemalloc.stop()
        assert error(host(fit.model), lapack(wide, b, 100)) < 1e-7


@pytest.mark.parametrize("sigma", [0.15, None])
def test_an_l1_misfit_costs_little_more_than_hubers(sigma):
    matrix = normal((150, 12)) * np.geomspace(1, 0.03, 12)
    d = matrix @ normal(12) + 0.1 * np.random.default_rng(0).standard_t(2, 150)
    huber, l1 = (xinv.invert(matrix, d, sigma=sigma, misfit=misfit).products for misfit in ("huber", "l1"))
    assert l1 <= 3 * huber
