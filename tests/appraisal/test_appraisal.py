"""Resolution and uncertainty, against dense formulas and known answers."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import xinv
from cases import Known, error, every_dtype, every_form, normal, with_spectrum
from libraries import host
from xinv import appraisal, priors, problems
from xinv._engines import choice, dense
from xinv.tomography import Grid, checkerboard, ray_matrix, spike

DIAGONALS = {
    "R": xinv.resolution,
    "posterior": xinv.posterior_std,
    "noise": xinv.noise_std,
    "N": appraisal.data_resolution,
}


def formulas(A, penalty):
    """The matrices of the weighted A, for ``H = A'A + penalty``."""
    gram = A.conj().T @ A
    inverse = np.linalg.inv(gram + penalty)
    return {"R": inverse @ gram, "posterior": inverse, "noise": inverse @ gram @ inverse, "N": A @ inverse @ A.conj().T}


def diagonal(matrices, kind):
    return matrices[kind].diagonal().real ** (0.5 if kind in ("posterior", "noise") else 1)


def columns(function, fit, **options):
    return np.stack([host(function(fit, index, **options)) for index in range(fit.model.shape[0])], axis=1)


@pytest.fixture(params=["dense", "gram", "sparse", "few data", "iterative"])
def engine(request, monkeypatch):
    """Sends a small problem the way that a larger one would go."""
    if request.param == "gram":
        monkeypatch.setattr(dense, "MOST_ENTRIES", 500)
    if request.param in ("sparse", "few data"):
        monkeypatch.setattr(
            choice.FewData if request.param == "sparse" else choice.Sparse, "affordable", lambda linear: None
        )
    if request.param in ("sparse", "few data", "iterative"):
        monkeypatch.setattr(choice, "_SMALL", 0)
    return request.param


def survey(kind, cells=8, stations=12):
    """A fit, and its matrices."""
    problem = problems.crosswell(cells, stations)
    size, damp = problem.grid.size, 30.0
    if kind == "covariance":
        C = priors.exponential_covariance(problem.grid, 15.0)
        prior, penalty = priors.covariance(C), np.linalg.inv(C @ np.eye(size))
    elif kind == "smoother":
        S = np.eye(size) + 0.5 * np.eye(size, k=1)
        prior, penalty = priors.smoother(S), np.linalg.inv(S @ S.T)
    elif kind == "smoothness":
        cube = np.eye(size).reshape(*problem.grid.shape, size)
        L = np.vstack([np.diff(cube, axis=axis).reshape(-1, size) for axis in (0, 1)])
        prior, penalty, damp = priors.smoothness(problem.grid), L.T @ L, 200.0
    else:
        prior, penalty = None, np.eye(size)
    settings = {"sigma": problem.sigma, "prior": prior, "damp": damp, "reference": 0.5}
    return problem, settings, formulas(problem.G.toarray() / problem.sigma, damp**2 * penalty)


every_prior = pytest.mark.parametrize("kind", ["damping", "smoothness", "covariance", "smoother"])


@Known.named("depth-velocity-damped")
def test_damped_known_answers(lib, name):
    known = Known(name)
    fit = xinv.invert(lib.array(known["A"]), lib.array(known["d"]), sigma=1, damp=known["lam"] ** 0.5)
    known.check("R", columns(appraisal.resolution_column, fit))
    known.check("posterior", columns(appraisal.covariance_column, fit))
    known.check("cov_noise", columns(appraisal.covariance_column, fit, kind="noise"))


@Known.named("pinv-")
def test_undamped_resolution_is_that_of_the_pseudo_inverse(name):
    known = Known(name)
    fit = xinv.invert(known["A"], known["d"], sigma=1, damp=0)
    assert pytest.approx(np.array(known.expected["R"]), abs=1e-12) == columns(appraisal.resolution_row, fit).T
    assert appraisal.data_resolution(fit).value == pytest.approx(np.diag(known.expected["N"]), abs=1e-12)
    assert appraisal.diagnose(known["A"]).rank == known.expected["rank"]


def test_three_by_three_tomography():
    known = Known("tomography-3x3")
    fit = xinv.invert(known["A"], np.ones(len(known["A"])), sigma=1, damp=0)
    known.check("R_diagonal", xinv.resolution(fit).value)
    known.check("centre_spike", xinv.recover(fit, spike(Grid(range(4), range(4)), (1.5, 1.5))))
    resolved = np.isclose(known.expected["R_diagonal"], 1)
    assert np.array_equal(np.isfinite(xinv.posterior_std(fit).value), resolved)
    with pytest.raises(ValueError, match="unconstrained"):
        xinv.sample_posterior(fit, 1)


def test_weighted_covariance():
    known = Known("covariance-4x2")
    fit = xinv.invert(known["A"], known["d"], sigma=np.sqrt(known["variance"]), damp=0)
    known.check("cov_weighted", columns(appraisal.covariance_column, fit))


@every_prior
def test_exact_diagonals_and_vectors(kind, engine):
    problem, settings, exact = survey(kind)
    fit, truth = xinv.invert(problem.G, problem.d, **settings), problem.model
    for name, function in DIAGONALS.items() if engine != "iterative" else ():
        found = function(fit)
        assert found.exact
        assert not found.error.any()
        assert found.value == pytest.approx(diagonal(exact, name), rel=1e-8, abs=1e-13)
    assert error(appraisal.resolution_row(fit, 7), exact["R"][7]) < 1e-7
    assert error(appraisal.resolution_column(fit, 7), exact["R"][:, 7]) < 1e-7
    assert error(appraisal.bias(fit, truth), (exact["R"] - np.eye(len(truth))) @ (truth - 0.5)) < 1e-7
    assert error(xinv.recover(fit, truth) - 0.5, exact["R"] @ (truth - 0.5)) < 1e-7
    weights = np.arange(len(truth)) % 5 == 0
    mean, c = appraisal.average(fit, weights), weights / weights.sum()
    assert mean.value == pytest.approx(fit.model[weights].mean())
    assert error(mean.kernel, c @ exact["R"]) < 1e-7
    for name in ("posterior", "noise"):
        assert getattr(mean, f"{name}_std") == pytest.approx(np.sqrt(c @ exact[name] @ c), rel=1e-7)
        assert error(appraisal.covariance_column(fit, 7, kind=name), exact[name][:, 7]) < 1e-7
        std = diagonal(exact, name)
        assert error(appraisal.correlation(fit, 7, kind=name), exact[name][:, 7] / std / std[7]) < 1e-7


@pytest.mark.slow
def test_the_sparse_factor_with_many_fronts_and_entries_that_cancel():
    side = 36
    grid = Grid(range(side + 1), range(side + 1))
    starts = np.random.default_rng(0).uniform(4, side - 4, (900, 2))
    G = ray_matrix(grid, starts, starts + normal((900, 2)).clip(-2, 2) * 2)
    # With this row, A'A and L'L cancel between the first two cells.
    G = scipy.sparse.vstack([G, np.pad([[1.0, 1.0]], ((0, 0), (0, grid.size - 2)))], format="csr")
    prior = priors.smoothness(grid)
    fit = xinv.invert(G, normal(901), sigma=1, prior=prior, damp=1)
    cube = np.eye(grid.size).reshape(side, side, -1)
    L = np.vstack([np.diff(cube, axis=axis).reshape(-1, grid.size) for axis in (0, 1)])
    exact = formulas(G.toarray(), L.T @ L)
    for name, function in DIAGONALS.items():
        assert function(fit).value == pytest.approx(diagonal(exact, name), rel=1e-9, abs=1e-13)
    assert xinv.resolution(fit).products == 0


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_large_model_with_few_data_is_exact(dtype):
    grid = Grid(range(161), range(161))
    G, C = normal((20, grid.size), dtype) / 100, priors.exponential_covariance(grid, 10, 2)
    fit = xinv.invert(G, normal(20, dtype), sigma=1, prior=priors.covariance(C))
    spread = C @ G.conj().T
    gain = spread @ np.linalg.inv(G @ spread + np.eye(20))
    expected = {
        "R": np.sum(gain * G.T, axis=1).real,
        "posterior": np.sqrt(4 - np.sum(gain * spread.conj(), axis=1).real),
        "noise": np.linalg.norm(gain, axis=1),
        "N": (G @ gain).diagonal().real,
    }
    for name, function in DIAGONALS.items():
        assert function(fit).exact
        assert error(function(fit).value, expected[name]) < 1e-10
    assert error(appraisal.resolution_row(fit, 7), gain[7] @ G) < 1e-10


@pytest.mark.parametrize("preconditioned_before", [False, True])
def test_few_data_under_a_dense_complex_covariance(monkeypatch, preconditioned_before):
    monkeypatch.setattr(choice, "_SMALL", 0)
    G, S = normal((5, 300), complex), normal((300, 600), complex, 1) / 30
    C = xinv.asoperator(dense_C := S @ S.conj().T)
    if preconditioned_before:
        xinv.preconditioners.jacobi(C)
    found = xinv.posterior_std(xinv.invert(G, normal(5, complex), sigma=1, prior=priors.covariance(C)))
    assert error(found.value, diagonal(formulas(G, np.linalg.inv(dense_C)), "posterior")) < 1e-10


def test_the_further_questions_on_every_library(lib):
    G, d, truth = normal((30, 6)), normal(30, seed=1), normal(6, seed=2)
    fit, plain = (xinv.invert(A, b, sigma=1, damp=0.5) for A, b in ((lib.sparse(G), lib.array(d)), (G, d)))
    exact, c = formulas(G, 0.25 * np.eye(6)), np.full(6, 1 / 6)
    std = diagonal(exact, "posterior")
    for found, expected in (
        (xinv.recover(fit, lib.array(truth)), exact["R"] @ truth),
        (appraisal.bias(fit, lib.array(truth)), exact["R"] @ truth - truth),
        (appraisal.correlation(fit, 2), exact["posterior"][:, 2] / std / std[2]),
        (appraisal.average(fit, lib.array(c)).kernel, c @ exact["R"]),
        (appraisal.confidence_interval(fit)[1], exact["posterior"] @ G.T @ d + scipy.stats.norm.ppf(0.975) * std),
        (appraisal.sample_prior(fit, 3), appraisal.sample_prior(plain, 3)),
    ):
        assert type(found) is type(fit.model)
        assert error(found, expected) < 1e-7
    probed = xinv.resolution(fit, budget=400)
    assert (np.abs(host(probed.value) - diagonal(exact, "R")) <= 2 * host(probed.error)).all()
    assert error(probed.value, xinv.resolution(plain, budget=400).value) < 1e-6


def test_the_damping_keeps_its_digits_in_the_sparse_factor(monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    fit = xinv.invert(scipy.sparse.csr_array([[1.0, 0], [1, 0]]), [1, 1], sigma=1, damp=0.1)
    assert xinv.posterior_std(fit).value == pytest.approx([2.01**-0.5, 10], rel=1e-14)


def test_a_well_resolved_model_is_probed_closely():
    G = with_spectrum(400, np.geomspace(10, 0.5, 200))
    found = xinv.resolution(xinv.invert(G, normal(400), sigma=1, damp=0.1), budget=10_000)
    misses = np.abs(found.value - diagonal(formulas(G, 0.01 * np.eye(200)), "R"))
    assert np.median(misses) < 0.005
    assert np.mean(misses <= 2 * found.error) > 0.9


@every_dtype
@every_form
def test_every_library_form_and_dtype(lib, dtype, form):
    G, d = normal((12, 5), dtype), normal(12, dtype, 1)
    fit = xinv.invert(lib.matrix(G, form), lib.array(d), sigma=0.5, damp=3)
    exact = formulas(2.0 * G.astype(complex), 9 * np.eye(5))
    for name, function in DIAGONALS.items():
        found = function(fit)
        assert type(found.value) is type(fit.model)
        assert host(found.value).dtype == np.finfo(dtype).dtype
        assert error(found.value, diagonal(exact, name)) < 1e-5
    assert error(appraisal.resolution_row(fit, 1), exact["R"][1]) < 1e-5


def test_probes_and_samples_are_the_same_on_every_library(lib):
    G, d = normal((30, 10)), normal(30, seed=1)
    ours, plain = (xinv.invert(A, b, sigma=1, damp=9) for A, b in ((lib.sparse(G), lib.array(d)), (G, d)))
    for function in (xinv.posterior_std, xinv.resolution):
        assert error(function(ours, budget=400).value, function(plain, budget=400).value) < 1e-6
    assert error(xinv.sample_posterior(ours, 3, seed=4), xinv.sample_posterior(plain, 3, seed=4)) < 1e-8


@pytest.mark.parametrize("kind", ["smoothness", "covariance"])
def test_priors_on_every_library(lib, kind, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    problem, settings, exact = survey(kind, 2, 3)
    fit = xinv.invert(lib.sparse(problem.G), lib.array(problem.d), **settings)
    assert error(appraisal.covariance_column(fit, 1), exact["posterior"][:, 1]) < 1e-7
    assert error(xinv.posterior_std(fit, budget=1500).value, diagonal(exact, "posterior")) < 0.2
    assert error(xinv.posterior_std(fit).value, diagonal(exact, "posterior")) < 1e-8


@every_prior
@pytest.mark.parametrize("name", DIAGONALS)
@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.slow
def test_probing_keeps_its_budget_and_its_error_bars_hold(kind, name, matrix_free):
    problem, settings, exact = survey(kind, 16, 24)
    G, calls = problem.G, []

    def counted(matrix):
        return lambda x: calls.append(x.size // len(x)) or matrix @ x

    functions = {"matmat": counted(G), "rmatmat": counted(G.T)}
    operator = xinv.FunctionOperator(G.shape, *functions.values(), **functions) if matrix_free else G
    fit = xinv.invert(operator, problem.d, **settings)
    calls.clear()
    found, truth = DIAGONALS[name](fit, budget=10_000), diagonal(exact, name)
    assert not found.exact
    assert 9000 < found.products <= 10_000
    assert not matrix_free or sum(calls) == found.products
    # The cells of so small a model err together, so one run is too small a sample.
    runs = [found, *(DIAGONALS[name](fit, budget=10_000, seed=seed) for seed in (1, 2))]
    misses, bars = np.abs([run.value - truth for run in runs]), np.array([run.error for run in runs])
    assert np.mean(misses <= 2 * bars) > 0.9
    assert np.median(bars) < 4 * np.median(misses)


@pytest.mark.slow
def test_probing_complex_data():
    G = normal((150, 100), complex)
    fit, exact = xinv.invert(G, normal(150, complex, 1), sigma=1, damp=15), formulas(G, 225 * np.eye(100))
    for name, function in DIAGONALS.items():
        found = function(fit, budget=10_000)
        assert np.mean(np.abs(found.value - diagonal(exact, name)) <= 2 * found.error) > 0.88


def test_a_budget_too_small_for_the_problem_is_said_to_be():
    problem = problems.crosswell(16, 24)
    fit = xinv.invert(problem.G, problem.d, sigma=problem.sigma, prior=priors.smoothness(problem.grid), damp=1)
    with pytest.raises(ValueError, match="raise the budget"):
        xinv.posterior_std(fit, budget=200)


def test_intervals_stop_at_the_bounds_and_samples_never_cross_them():
    fit = xinv.invert(np.eye(2), [0.5, 5], sigma=1, damp=0, bounds=(0, 6))
    low, high = appraisal.confidence_interval(fit)
    assert (*low, *high) == pytest.approx([0, 5 - 1.959964, 0.5 + 1.959964, 6], abs=1e-6)
    samples = xinv.sample_posterior(fit, 300)
    assert (samples.min(), samples.max()) == (0, 6)
    assert np.mean(samples == [0, 6], axis=0) == pytest.approx([0.3085, 0.1587], abs=0.08)


def test_a_problem_that_misses_cells_is_not_called_mild():
    text = str(appraisal.diagnose(np.diag([1.0, 0.9, 0.8, 0.7, 0.6, 0, 0])))
    assert "The data miss 2 directions altogether" in text
    assert "Ill-posedness is mild" not in text


def test_cells_that_nothing_constrains(engine):
    L = scipy.sparse.csr_array([[1.0, -1, 0, 0], [0, 0, 1, -1]])
    fit = xinv.invert(scipy.sparse.csr_array([[1.0, 0, 0, 0]]), [1], sigma=1, prior=priors.roughness(L), damp=1)
    assert xinv.posterior_std(fit).value == pytest.approx([1, 2**0.5, np.inf, np.inf])
    assert xinv.posterior_std(fit, budget=10_000).value == pytest.approx([1, 2**0.5, np.inf, np.inf], rel=0.1)
    assert appraisal.average(fit, [0, 0, 1, 1]).posterior_std == np.inf


def test_an_ill_conditioned_problem_keeps_its_digits():
    values = np.logspace(0, -12, 13)
    G = with_spectrum(20, values)
    Vh = np.linalg.svd(G)[2]
    fit = xinv.invert(G, G @ np.ones(13), sigma=1, damp=1e-8)
    assert xinv.resolution(fit).value == pytest.approx(values**2 / (values**2 + 1e-16) @ Vh**2, abs=1e-7)


@every_prior
def test_samples_have_the_posterior_covariance(kind, engine):
    problem, settings, exact = survey(kind, 2, 3)
    fit = xinv.invert(problem.G, problem.d, **settings)
    count = 90 if engine == "iterative" else 4000
    samples = xinv.sample_posterior(fit, count)
    white = np.linalg.solve(np.linalg.cholesky(exact["posterior"]), (samples - fit.model).T)
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 5 / count**0.5
    assert np.array_equal(xinv.sample_posterior(fit, count), samples)
    assert not np.allclose(xinv.sample_posterior(fit, count, seed=1), samples)


@pytest.mark.parametrize("largest_dense", [0, 100])
def test_prior_samples(monkeypatch, largest_dense):
    monkeypatch.setattr("xinv.priors._root._LARGEST_DENSE", largest_dense)
    C = 4 * np.exp(-np.abs(np.subtract.outer(range(6), range(6))) / 2)
    L = np.diff(np.eye(6), axis=0)
    for prior, expected in ((priors.covariance(C), C), (priors.roughness(L), np.linalg.pinv(L.T @ L))):
        fit = xinv.invert(np.ones((1, 6)), [1], sigma=1, prior=prior, damp=2, reference=3)
        samples = appraisal.sample_prior(fit, 2000) - 3
        assert error(samples.T @ samples / 2000, expected / 4) < 0.1


def test_noisy_recoveries_scatter_by_noise_std():
    problem, settings, exact = survey("damping", 2, 3)
    fit = xinv.invert(problem.G, problem.d, **settings)
    truth = 0.5 + 0.01 * checkerboard(problem.grid, 1)
    found = np.array([xinv.recover(fit, truth, noise=True, seed=seed) for seed in range(400)])
    assert found.std(axis=0) == pytest.approx(diagonal(exact, "noise"), rel=0.15)


def test_without_sigma_the_intervals_are_those_of_regression():
    x = np.arange(8.0)
    y = 1 + 2 * x + normal(8)
    line, fit = scipy.stats.linregress(x, y), xinv.invert(np.stack([x**0, x], axis=1), y, damp=0)
    errors = np.array([line.intercept_stderr, line.stderr])
    assert xinv.posterior_std(fit).value == pytest.approx(errors)
    lower, upper = appraisal.confidence_interval(fit, level=0.9)
    assert (upper - lower) / 2 == pytest.approx(scipy.stats.t.ppf(0.95, 6) * errors)


def test_corrections_widen_the_errors_of_the_model():
    G, labels = normal((12, 3)), np.arange(12) % 2
    for prior in (None, priors.covariance(np.eye(3))):
        fit = xinv.invert(G, normal(12, seed=1), sigma=1, damp=2, prior=prior, corrections={"static": (labels, 5.0)})
        exact = formulas(np.hstack([G, np.eye(2)[labels]]), np.diag([4, 4, 4, 4 / 25, 4 / 25]))
        assert xinv.posterior_std(fit).value == pytest.approx(diagonal(exact, "posterior")[:3])


def test_a_moved_fit_is_appraised_at_its_own_damping():
    fit = xinv.invert([[3]], [5], sigma=1, damp=1)
    assert xinv.posterior_std(fit).value == pytest.approx([10**-0.5])
    assert xinv.posterior_std(fit.with_damp(4)).value == pytest.approx([0.2])


def test_truncated_svd(lib):
    G, truth = with_spectrum(12, [8, 4, 2, 1, 0.5, 0.25]), normal(6)
    fit = xinv.invert_truncated(lib.array(G), lib.array(G @ truth), sigma=0.5, rank=3)
    _, s, Vh = np.linalg.svd(2 * G)
    assert error(xinv.resolution(fit).value, np.sum(Vh[:3] ** 2, axis=0)) < 1e-7
    for function in (xinv.noise_std, xinv.posterior_std):
        assert error(function(fit).value, np.sqrt(s[:3] ** -2 @ Vh[:3] ** 2)) < 1e-7
    trade = appraisal.truncation_tradeoff(fit, truth)
    assert trade.squared_bias == pytest.approx([np.sum((Vh[k:] @ truth) ** 2) for k in range(4)])
    assert trade.variance == pytest.approx([np.sum(s[:k] ** -2) for k in range(4)])


def test_fits_that_are_not_linear_say_what_is_assumed_or_refuse():
    G, d = np.vstack([np.eye(2)] * 3), [1, -1, 1.2, -1.1, 0.9, -0.8]
    assert "1 parameters lie on one" in xinv.resolution(xinv.invert(G, d, sigma=1, damp=0.1, bounds=(0, None))).assumes
    with pytest.warns(UserWarning, match="l1 misfit"):
        xinv.resolution(xinv.invert(G, d, sigma=1, damp=0.1, misfit="l1"))
    assert "Huber" in xinv.noise_std(xinv.invert(G, d, sigma=1, damp=0.1, misfit="huber")).assumes
    curved = xinv.invert_nonlinear(np.exp, lambda m: np.diag(np.exp(m)), [2.0], [0.0], sigma=1, damp=0)
    assert xinv.posterior_std(curved).value == pytest.approx([0.5])
    assert "linear near the model" in xinv.posterior_std(curved).assumes
    plain = xinv.invert(G, d, sigma=0.2, damp=1)
    for fit in (xinv.invert_early(G, d, sigma=0.2), pickle.loads(pickle.dumps(plain))):
        with pytest.raises(ValueError, match="cannot be appraised"):
            xinv.resolution(fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: xinv.resolution(fit.model), "fit must be"),
        (lambda fit: xinv.resolution(fit, budget=3), "budget"),
        (lambda fit: appraisal.resolution_row(fit, 2), "index must be less than 2"),
        (lambda fit: appraisal.covariance_column(fit, 0, kind="prior"), "kind"),
        (lambda fit: appraisal.confidence_interval(fit, level=95), "level"),
        (lambda fit: appraisal.average(fit, [0, 0]), "weights"),
        (lambda fit: xinv.recover(fit, [1, 2, 3]), "model"),
        (lambda fit: xinv.sample_posterior(fit, 0), "count"),
        (lambda fit: appraisal.truncation_tradeoff(fit, [1, 2]), "invert_truncated"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(xinv.invert([[1, -1]], [1], sigma=1, damp=1))


@Known.named("backus-gilbert")
def test_backus_gilbert(lib, name):
    known = Known(name)
    found = appraisal.backus_gilbert(lib.array(known["A"]), Grid(range(5)), 1, known["w"])
    for key, value in (("b", found.coefficients), ("kernel", found.kernel)):
        known.check(key, host(value))
    known.check("spread", found.spread)
    known.check("variance", found.variance)


def test_backus_gilbert_trades_spread_for_variance():
    problem, weights = problems.vsp(30, 20), [1e-3, 0.1, 10]
    sigma = np.linspace(1, 2, 20)
    trade = appraisal.backus_gilbert(problem.G, problem.grid, 12, weights, sigma=sigma)
    G, f = problem.G.toarray(), (12 * (np.arange(30) - 12) ** 2 + 1) / 30
    for weight, coefficients in zip(weights, trade.coefficients, strict=True):
        b = np.linalg.solve(G * f @ G.T + np.diag(weight * sigma) ** 2, G.sum(axis=1))
        assert error(coefficients, b / (b @ G).sum()) < 1e-6
    assert (np.diff(trade.spread) > 0).all()
    assert (np.diff(trade.variance) < 0).all()


@pytest.mark.parametrize(
    ("values", "degree", "decay"),
    [
        (np.arange(1.0, 31) ** -0.5, "mild", 0.5),
        (np.arange(1.0, 31) ** -2, "moderate", 2),
        (np.exp(-0.7 * np.arange(30)), "severe", 0.7),
        (np.linspace(2, 1, 30), "mild", None),
    ],
)
def test_ill_posedness(values, degree, decay):
    found = appraisal.diagnose(with_spectrum(40, values))
    assert (found.ill_posedness, found.rank) == (degree, 30)
    assert found.condition == pytest.approx(values[0] / values[-1], rel=1e-5)
    assert decay is None or found.decay == pytest.approx(decay)


@pytest.mark.parametrize("k", [None, 5])
def test_picard_coefficients_and_consistency(lib, k):
    G, errors = with_spectrum(60, np.linspace(5, 1, 12)), normal(60, seed=3)
    exact = G @ np.ones(12)

    def diagnosed(d, **options):
        return appraisal.diagnose(lib.array(G), lib.array(d), k=k, **options)

    found = diagnosed(exact + errors, sigma=1)
    assert found.picard == pytest.approx(np.abs(np.linalg.svd(G)[0].T @ (exact + errors))[: k or 12], rel=1e-5)
    assert found.least_misfit**2 == pytest.approx(np.linalg.lstsq(G, errors)[1][0])
    assert (found.consistent, found.rank) == (True, None if k else 12)
    assert diagnosed(exact).consistent
    assert diagnosed(exact + errors, sigma=0.5).consistent is False
    assert diagnosed(exact + 1e-4 * errors).consistent is False
