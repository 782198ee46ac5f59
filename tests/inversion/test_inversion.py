"""Each method against a dense solution."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg

import xinv
from cases import Known, R, S, accuracy, definite, error, every_form, lapack, normal, with_spectrum
from libraries import host
from xinv import Status, priors
from xinv.tomography import Grid, SphericalGrid

GRID = Grid(np.arange(5), np.arange(4))
G = with_spectrum(30, np.geomspace(10, 0.01, 12))
SIGMA = np.linspace(0.05, 0.2, 30)
TRUTH = 3 + np.sin(GRID.centers @ [1.0, 0.5])
D = G @ TRUTH + 0.8 * SIGMA * normal(30, seed=7)
A, B = G / SIGMA[:, None], D / SIGMA
FIRST = np.vstack([np.kron(np.diff(np.eye(4), axis=0), np.eye(3)), np.kron(np.eye(4), np.diff(np.eye(3), axis=0))])
SECOND = np.vstack(
    [np.kron(np.diff(np.eye(4), 2, axis=0), np.eye(3)), np.kron(np.eye(4), np.diff(np.eye(3), 2, axis=0))]
)
C = 4 * np.exp(-np.linalg.norm((GRID.centers[:, None] - GRID.centers) / [2, 5], axis=-1))
ONES = np.ones((4, 1))

PRIORS = {
    "plain": (lambda: None, np.eye(12)),
    "weighted": (lambda: priors.damping(np.arange(1, 13)), np.diag(np.arange(1.0, 13))),
    "partly free": (lambda: priors.damping(np.arange(12) // 3), np.diag(np.arange(12.0) // 3)),
    "roughness": (lambda: priors.roughness(SECOND), SECOND),
    "matrix-free": (lambda: priors.roughness(scipy.sparse.linalg.aslinearoperator(FIRST)), FIRST),
    "first": (lambda: priors.smoothness(GRID), FIRST),
    "second": (lambda: 2 * priors.smoothness(GRID, "second"), 2 * SECOND),
    "damped": (lambda: priors.smoothness(GRID, damping=0.3), np.vstack([FIRST, 0.3 * np.eye(12)])),
    "sum": (lambda: priors.smoothness(GRID) + 0.3 * priors.damping(), np.vstack([FIRST, 0.3 * np.eye(12)])),
    "covariance": (
        lambda: priors.covariance(priors.exponential_covariance(GRID, [2, 5], 2)),
        np.linalg.inv(np.linalg.cholesky(C)),
    ),
    "smoother": (lambda: priors.smoother(S), np.linalg.inv(S)),
}
every_prior = pytest.mark.parametrize("prior", PRIORS)


def dense(damp, L=None, A=A, b=B):
    L = np.eye(A.shape[1]) if L is None else L
    return lapack(np.vstack([A, damp * L]), np.r_[b, np.zeros(len(L))])


def trace(damp, L, A=A):
    return np.trace(np.linalg.solve(A.T @ A + damp**2 * L.T @ L, A.T @ A))


def invert(lib, G=G, d=D, form="sparse", **keywords):
    return xinv.invert(lib.matrix(G, form), lib.array(d), **({"sigma": SIGMA} | keywords))


@every_prior
@every_form
def test_priors(lib, prior, form):
    build, L = PRIORS[prior]
    reference = np.linspace(2, 4, 12)
    fit = invert(lib, form=form, prior=build(), reference=lib.array(reference), damp=0.7)
    model = reference + dense(0.7, L, b=B - A @ reference)
    assert fit.converged
    assert type(fit.model) is type(fit.residuals) is type(lib.array(D))
    assert error(fit.model, model) < 1e-7
    assert error(fit.residuals, D - G @ model) < 1e-6
    assert fit.chi2 == pytest.approx(np.sum((B - A @ model) ** 2))


@every_prior
@pytest.mark.parametrize("memory", [2**30, 1000, 0])
def test_chi_square(prior, memory):
    build, L = PRIORS[prior]
    fit = xinv.invert(G, D, sigma=SIGMA, prior=build(), damp="chi2", memory=memory)
    assert np.sum((B - A @ dense(fit.damp, L)) ** 2) == pytest.approx(30, rel=1e-5)
    assert error(fit.model, dense(fit.damp, L)) < 1e-7
    assert error(fit.with_damp(0.01).model, dense(0.01, L)) < 1e-6
    assert fit.noise == pytest.approx(np.sqrt(30 / (30 - trace(fit.damp, L))), rel=1e-6)


def dense_curve(L, dampings):
    models = np.array([dense(damp, L) for damp in dampings]).T
    return np.linalg.norm(A @ models - B[:, None], axis=0), np.linalg.norm(L @ models, axis=0)


@pytest.mark.parametrize("prior", ["plain", "first", "covariance", "matrix-free"])
def test_the_l_curve_and_cross_validation(prior):
    build, L = PRIORS[prior]
    dampings = np.geomspace(0.03, 30, 1500)
    misfits, roughnesses = dense_curve(L, dampings)
    x, y = (np.gradient(np.log(norms)) for norms in (misfits, roughnesses))
    curvatures = (x * np.gradient(y) - y * np.gradient(x)) / np.hypot(x, y) ** 3
    fit = xinv.invert(G, D, sigma=SIGMA, prior=build(), damp="lcurve")
    assert fit.damp == pytest.approx(dampings[5:-5][np.argmax(curvatures[5:-5])], rel=0.02)
    scores = misfits / [30 - trace(damp, L) for damp in dampings]
    chosen = fit.with_damp("gcv").damp
    assert np.interp(chosen, dampings, scores) <= scores.min() * (1 + 1e-5)


def test_the_tradeoff_reuses_the_run(lib):
    fit = invert(lib, damp="chi2", progress=True)
    curve = fit.tradeoff
    misfits, roughnesses = dense_curve(np.eye(12), curve.damp)
    np.testing.assert_allclose(curve.misfit, misfits, rtol=1e-3)
    np.testing.assert_allclose(curve.roughness, roughnesses, rtol=1e-2)
    assert fit.with_damp(2 * fit.damp).products <= fit.products + 3
    assert curve.choices["chi2"] == pytest.approx(fit.damp)
    assert all(f"<- {rule}" in str(curve) for rule in ("chi2", "lcurve", "gcv"))
    assert f"Damping {fit.damp:.4g}, chosen by chi-square" in str(fit)


def test_defaults():
    assert xinv.invert(G, D, prior=priors.covariance(C)).damp == 1
    fit = xinv.invert(G, D)
    assert fit.chi2 is None
    assert "chosen by the evidence" in str(fit)
    assert fit.noise == pytest.approx(np.linalg.norm(fit.residuals) / np.sqrt(30 - trace(fit.damp, np.eye(12), G)))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("misfit", ["l2", "huber"])
def test_dtypes(lib, dtype, misfit):
    matrix, d = normal((20, 12), dtype), normal(20, dtype, 1)
    fit = invert(lib, matrix, d, sigma=1, damp=0.5, prior=priors.smoothness(GRID), misfit=misfit, huber=100)
    assert host(fit.model).dtype == dtype
    assert error(fit.model, dense(0.5, FIRST, matrix, d)) < accuracy(dtype)


@pytest.mark.parametrize("scale", [1e100, 1e-100])
@pytest.mark.parametrize("prior", ["plain", "first", "matrix-free"])
def test_units(scale, prior):
    plain = xinv.invert(G, D, sigma=SIGMA, prior=PRIORS[prior][0]())
    fit = xinv.invert(G, D * scale, sigma=SIGMA * scale, prior=PRIORS[prior][0]())
    assert error(fit.model / scale, plain.model) < 1e-5


@pytest.mark.parametrize("settings", [{}, {"bounds": (-1e30, 1e30)}, {"misfit": "huber", "huber": 1e6}])
def test_a_column_in_other_units(settings):
    units = np.r_[1e-9, np.ones(11)]
    assert error(xinv.invert(G * units, D, sigma=SIGMA, damp=0, **settings).model * units, dense(0)) < 1e-5


def test_uneven_cells_masks_and_neighbours():
    widths = np.array([1.0, 3, 2]) / 2
    slopes = np.diff(np.eye(3), axis=0) / [[1], [1.25]]
    cases = [
        (priors.smoothness(Grid([0, 1, 4, 6])), slopes * np.sqrt([[1], [1.25]])),
        (priors.smoothness(Grid([0, 1, 4, 6]), "second", weights=[2]), 2 * np.diff(slopes, axis=0) / np.sqrt(1.125)),
        (priors.damping(Grid([0, 1, 4, 6])), np.diag(np.sqrt(widths))),
        (priors.smoothness(Grid(range(4)), "neighbors"), np.array([[1, -1, 0], [-0.5, 1, -0.5], [0, -1, 1]])),
        (
            priors.smoothness(Grid(range(3), range(3), mask=[[1, 1], [0, 1]]), weights=[3, 1]),
            np.array([[0, -3, 3], [-1, 1, 0]]),
        ),
    ]
    for prior, L in cases:
        assert (
            error(xinv.invert(np.eye(3), [1, 5, 2], prior=prior, damp=1).model, dense(1, L, np.eye(3), [1, 5, 2]))
            < 1e-9
        )


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", ["first", "second", "neighbors"])
def test_smoothness_goes_round_a_global_grid(kind, masked):
    steps, d = np.roll(np.eye(6), 1, axis=1) - np.eye(6), np.array([9.0, 1, 2, 4, 3, 0])
    L = {"first": steps, "second": steps.T @ steps, "neighbors": steps.T @ steps / 2}[kind]
    grid = SphericalGrid([-10, 10], np.linspace(-180, 180, 7), mask=np.ones((1, 6)) if masked else None)
    fit = xinv.invert(np.eye(6), d, prior=priors.smoothness(grid, kind), damp=2)
    assert error(fit.model, dense(2, L, np.eye(6), d)) < 1e-9
    regional = priors.smoothness(SphericalGrid([-10, 10], np.linspace(0, 300, 7)))
    assert error(xinv.invert(np.eye(6), d, prior=regional, damp=2).model, dense(2, steps[:-1], np.eye(6), d)) < 1e-9


def test_the_exponential_covariance():
    known = Known("exponential-covariance")
    known.check("L", np.linalg.cholesky(priors.exponential_covariance(Grid(range(4)), 10, 2) @ np.eye(3)))
    mask = np.arange(12).reshape(4, 3) % 5 > 0
    for cells in (Grid(range(5), range(4), mask=mask), GRID.centers[mask.ravel()]):
        np.testing.assert_allclose(
            priors.exponential_covariance(cells, [2, 5], 2) @ np.eye(9), C[mask.ravel()][:, mask.ravel()]
        )


def test_a_data_covariance(lib):
    covariance = definite(np.linspace(0.01, 0.05, 30))
    W = np.linalg.inv(np.linalg.cholesky(covariance))
    fit = invert(lib, sigma=None, data_covariance=lib.array(covariance), damp="chi2")
    assert fit.chi2 == pytest.approx(30)
    assert error(fit.model, dense(fit.damp, None, W @ G, W @ D)) < 1e-7


@pytest.mark.parametrize(("weights", "factors"), [({"P": 4}, (4, 1)), ("balanced", (1.5, 0.75))])
def test_groups(weights, factors):
    rows = np.sqrt(np.repeat(factors, [10, 20]))
    fit = xinv.invert(G, D, sigma=SIGMA, groups=["P"] * 10 + ["S"] * 20, group_weights=weights, damp="chi2")
    squares = (fit.residuals / SIGMA) ** 2
    assert error(fit.model, dense(fit.damp, None, rows[:, None] * A, rows * B)) < 1e-7
    assert fit.chi2_by_group == pytest.approx({"P": squares[:10].sum(), "S": squares[10:].sum()})
    assert rows**2 @ squares == pytest.approx(rows @ rows)


@pytest.mark.parametrize("prior", ["plain", "first", "covariance", "matrix-free"])
def test_corrections_in_any_units(lib, prior):
    stations, drift = np.arange(30) % 3, 1e-9 * np.arange(30.0)[:, None]
    fit = invert(lib, prior=PRIORS[prior][0](), damp=2, corrections={"station": (stations, 0.5), "clock": (drift, 1e8)})
    whole = np.hstack([G, np.eye(3)[stations], drift * 1e9])
    x = dense(2, scipy.linalg.block_diag(PRIORS[prior][1], 2 * np.eye(3), 10), whole / SIGMA[:, None])
    assert (
        error(np.r_[host(fit.model), host(fit.corrections["station"]), host(fit.corrections["clock"]) / 1e9], x) < 1e-7
    )
    assert error(fit.residuals, D - whole @ x) < 1e-6


def test_known_answers(lib):
    known = Known("normal-prior")
    prior = priors.covariance([[known["prior_sd"] ** 2]])
    known.check(
        "mean", invert(lib, ONES, known["d"], sigma=known["sigma"], reference=known["prior_mean"], prior=prior).model
    )
    known = Known("covariance-4x2")
    known.check("m_weighted", invert(lib, known["A"], known["d"], sigma=np.sqrt(known["variance"]), damp=0).model)
    known = Known("near-singular-2x2")
    known.check("m2_damped", invert(lib, known["A"], known["d2"], sigma=None, damp=0.01).model)
    known = Known("mean-median")
    known.check(
        "m", [host(invert(lib, np.ones((5, 1)), known["d"], sigma=None, damp=0, misfit=p).model)[0] for p in known["p"]]
    )
    known = Known("one-ray-max-entropy")
    known.check("m", xinv.invert_entropy(lib.array(known["A"]), lib.array(known["d"])).model)


def test_the_lp_family():
    known = Known("lp-family")
    found = [
        [xinv.invert([[1], [lam]], [1, 0], damp=0, misfit=p).model[0] for lam in known["lam"]] for p in known["p"][:3]
    ]
    np.testing.assert_allclose(found, known.expected["x"][:3], rtol=0, atol=known.entry["tol"][1])


def test_summary_rays():
    known = Known("summary-ray")
    for rows in (known["A"], scipy.sparse.csr_array(known["A"]), xinv.asoperator(known["A"])):
        bundle = xinv.summary_rays(rows, known["d"], [7, 7, 7], sigma=known["sigma"], sigma0=known["sigma0"])
        known.check("row", (bundle.G @ np.eye(3))[0])
        known.check("datum", bundle.d)
        known.check("variance", bundle.sigma**2)


@pytest.mark.parametrize(
    ("matrix", "d", "settings", "message"),
    [
        (np.eye(5), normal(5), {"damp": "lcurve"}, "no corner"),
        (ONES, [1, -1, 1, -1], {"damp": "gcv"}, "no model at all"),
        (ONES, [2, 2, 2, 2], {"damp": "gcv"}, "least damping"),
        (ONES, [0, 1, 3, 4], {"sigma": 1}, "cannot be brought down.*raise sigma"),
        (ONES, [0, 1, 3, 4], {"sigma": 10}, "already fits"),
        (ONES, [0, 0, 0, 0], {"sigma": 1}, "already fits"),
        (0 * ONES, [0, 1, 3, 4], {"sigma": 1}, "cannot be brought down"),
        (ONES, [0, 1, 3, 4], {"sigma": 2, "bounds": (None, 0.1)}, "cannot be brought down"),
    ],
)
def test_no_best_damping(lib, matrix, d, settings, message):
    with pytest.warns(xinv.ConvergenceWarning, match=message):
        fit = invert(lib, matrix, d, **({"sigma": None, "damp": "chi2"} | settings))
    assert (fit.status, fit.converged) == (Status.NO_BEST_DAMPING, False)
    assert np.isfinite(host(fit.model)).all()


@pytest.mark.parametrize("scale", [1, 1e8, 1e-8])
def test_dampings_in_closed_form(lib, scale):
    assert invert(lib, scale * ONES, [0, 1, 3, 4], sigma=2, damp="chi2").damp / scale == pytest.approx(
        1.256899, abs=1e-6
    )
    assert invert(lib, scale * ONES, [0, 1, 3, 4], sigma=None, damp="gcv").damp / scale == pytest.approx(
        1.025978, abs=1e-6
    )


def test_too_few_steps():
    with pytest.warns(xinv.ConvergenceWarning, match="raise maxiter"):
        assert xinv.invert(G, D, damp=0.01, maxiter=3).status is Status.MAX_ITERATIONS


def test_bounds_are_not_clipping(lib):
    np.testing.assert_allclose(
        host(invert(lib, np.array([[1.0, 1], [0, 1]]), [3, -3], sigma=None, damp=1, bounds=(0, None)).model), [1.5, 0]
    )


@every_prior
@pytest.mark.parametrize("damp", [0.1, "chi2"])
def test_bounds(prior, damp):
    build, L = PRIORS[prior]
    bounds = np.linspace(2, 2.3, 12), 3.9
    fit = xinv.invert(G, D, sigma=SIGMA, prior=build(), reference=1, damp=damp, bounds=bounds, x0=9)
    stacked = np.vstack([A, fit.damp * L]), np.r_[B, fit.damp * L.sum(axis=1)]
    assert error(fit.model, scipy.optimize.lsq_linear(*stacked, bounds, "bvls", tol=1e-14, max_iter=999).x) < 1e-5
    assert damp != "chi2" or fit.chi2 == pytest.approx(30, rel=1e-4)


SPOILT = D + 5 * np.isin(np.arange(30), [4, 17])


@pytest.mark.parametrize("misfit", ["huber", 1.2, 1.6])
@pytest.mark.parametrize(("prior", "bounds"), [("first", None), ("covariance", None), ("plain", (2.5, 3.5))])
def test_robust_misfits(misfit, prior, bounds):
    build, L = PRIORS[prior]

    def objective(m):
        r = SPOILT / SIGMA - A @ m
        if misfit == "huber":
            value, slope = np.where(abs(r) < 1.345, r**2, 2.69 * abs(r) - 1.345**2), 2 * np.clip(r, -1.345, 1.345)
        else:
            value, slope = abs(r) ** misfit, misfit * np.sign(r) * abs(r) ** (misfit - 1)
        return value.sum() + np.sum((L @ m) ** 2), 2 * L.T @ L @ m - A.T @ slope

    best = scipy.optimize.minimize(
        objective,
        TRUTH,
        jac=True,
        bounds=bounds and [bounds] * 12,
        method="SLSQP",
        tol=1e-14,
        options={"maxiter": 2000},
    )
    fit = xinv.invert(G, SPOILT, sigma=SIGMA, prior=build(), damp=1, misfit=misfit, bounds=bounds)
    assert objective(fit.model)[0] <= best.fun * (1 + 1e-9)
    assert error(fit.model, best.x) < 1e-4


def test_l1_is_the_linear_programme():
    best = scipy.optimize.linprog(
        np.r_[np.zeros(12), np.ones(60)],
        A_eq=np.hstack([A, np.eye(30), -np.eye(30)]),
        b_eq=SPOILT / SIGMA,
        bounds=[(None, None)] * 12 + [(0, None)] * 60,
    )
    fit = xinv.invert(G, SPOILT, sigma=SIGMA, damp=0, misfit="l1")
    assert np.abs(fit.residuals / SIGMA).sum() == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("outlier", [0, 50])
def test_l1_on_an_exact_fit(lib, outlier):
    t = np.arange(7.0)
    fit = invert(lib, np.stack([t**0, t], axis=1), 2 + 3 * t + outlier * (t == 2), sigma=None, damp=0, misfit="l1")
    np.testing.assert_allclose(host(fit.model), [2, 3], atol=1e-6)


@pytest.mark.parametrize("settings", [{"sigma": SIGMA}, {}, {"sigma": SIGMA, "damp": "lcurve"}])
@pytest.mark.parametrize("robust", [{"misfit": "huber"}, {"misfit": "l1"}, {"reject": 4}])
def test_rules_see_through_outliers(settings, robust):
    fit = xinv.invert(G, SPOILT, prior=priors.smoothness(GRID), **settings, **robust)
    clean = xinv.invert(G, D, sigma=SIGMA, prior=priors.smoothness(GRID), damp="chi2")
    assert error(fit.model, TRUTH) < 1.1 * error(clean.model, TRUTH)
    assert set(np.argsort(fit.weights)[:2]) == {4, 17}


def test_rejection(lib):
    fit, kept = invert(lib, d=SPOILT, reject=3, damp="chi2"), ~np.isin(np.arange(30), [4, 17])
    assert list(fit.rejected) == [4, 17]
    assert fit.chi2 == pytest.approx(28)
    assert error(fit.model, dense(fit.damp, None, A[kept], B[kept])) < 1e-7


@pytest.mark.parametrize("rank", [5, "chi2", "gcv", "aic"])
def test_truncated_svd(lib, rank):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    models = [Vh[:k].T @ (U[:, :k].T @ B / s[:k]) for k in range(13)]
    chi2, k = np.array([np.sum((A @ m - B) ** 2) for m in models]), np.arange(13)
    best = {
        5: 5,
        "chi2": np.argmax(chi2 <= 30),
        "gcv": np.argmin(chi2 / (30 - k) ** 2),
        "aic": np.argmin(chi2 + 2 * k),
    }[rank]
    fit = xinv.invert_truncated(lib.sparse(G), lib.array(D), sigma=SIGMA, rank=rank)
    assert fit.rank == best
    assert error(fit.model, models[best]) < 1e-8
    assert fit.noise == pytest.approx(np.sqrt(chi2[best] / (30 - best)))


def test_early_stopping(lib):
    matrix = with_spectrum(30, np.linspace(3, 1, 12))
    d = matrix @ TRUTH + 0.08 * normal(30)
    models = (scipy.sparse.linalg.lsqr(matrix, d, iter_lim=k)[0] for k in itertools.count(1))
    expected = next(m for m in models if np.sum((matrix @ m - d) ** 2) <= 0.3)
    assert error(xinv.invert_early(lib.sparse(matrix), lib.array(d), sigma=0.1).model, expected) < 1e-8


@pytest.mark.parametrize(
    "method", [xinv.invert_early, xinv.invert_truncated, partial(xinv.invert_sparse, damp="chi2"), xinv.invert_entropy]
)
@pytest.mark.parametrize(("sigma", "message"), [(1e-3, "cannot be brought down"), (1e3, "already fits")])
def test_other_methods_without_an_answer(method, sigma, message):
    with pytest.warns(xinv.ConvergenceWarning, match=message):
        assert not method(np.abs(R), np.abs(R) @ np.ones(8) + normal(20) / 10, sigma=sigma).converged


def dense_l1(A, b, T, damp):
    """From the dual problem, which is least squares within a box."""
    Q, R = np.linalg.qr(A)
    M = np.linalg.solve(R.T, T.T)
    z = scipy.optimize.lsq_linear(M, Q.T @ b, (-damp / 2, damp / 2), "bvls", tol=1e-14, max_iter=999).x
    return np.linalg.solve(R, Q.T @ b - M @ z)


HAAR = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [2**0.5, -(2**0.5), 0, 0], [0, 0, 2**0.5, -(2**0.5)]]) / 2


@pytest.mark.parametrize(
    ("settings", "T"),
    [
        ({}, np.eye(12)),
        ({"transform": "differences", "grid": GRID}, FIRST),
        ({"basis": S}, np.linalg.inv(S)),
        ({"basis": "haar"}, HAAR),
    ],
)
@pytest.mark.parametrize("damp", [5, "chi2"])
def test_sparsity(settings, T, damp):
    size = T.shape[1]
    d = D - G[:, size:] @ TRUTH[size:]
    fit = xinv.invert_sparse(G[:, :size], d, sigma=SIGMA, damp=damp, **settings)
    assert error(fit.model, dense_l1(A[:, :size], d / SIGMA, T, fit.damp)) < 1e-4
    assert damp != "chi2" or fit.chi2 == pytest.approx(30, rel=1e-3)


def test_sparsity_gives_exact_zeros(lib):
    fit = xinv.invert_sparse(lib.sparse(np.eye(3)), lib.array([5.0, 0.3, -2]), damp=2)
    np.testing.assert_allclose(host(fit.model), [4, 0, -1], rtol=1e-5)


def test_the_haar_basis_is_orthonormal_on_any_grid():
    from xinv._inversion.sparsity import haar_basis

    basis = haar_basis(Grid(range(6), range(4), range(3), mask=normal((5, 3, 2)) > -0.5)).toarray()
    np.testing.assert_allclose(basis.T @ basis, np.eye(len(basis)), atol=1e-14)


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_maximum_entropy(sigma):
    matrix, q = np.abs(normal((3, 6))), np.arange(1.0, 7)
    d = matrix @ [1, 4, 0.5, 2, 1, 0.2]
    fits = (
        {"type": "ineq", "fun": lambda m: 3 - np.sum((matrix @ m - d) ** 2) / sigma**2}
        if sigma
        else {"type": "eq", "fun": lambda m: matrix @ m - d}
    )
    best = scipy.optimize.minimize(
        lambda m: m @ np.log(m / m.sum() / q) / m.sum(),
        np.ones(6),
        bounds=[(1e-9, None)] * 6,
        constraints=fits,
        tol=1e-15,
        options={"maxiter": 999},
    )
    assert error(xinv.invert_entropy(matrix, d, sigma=sigma, default=q).model, best.x) < 1e-4


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("strategy", "key"), [("jumping", "jump"), ("creeping", "creep")])
@pytest.mark.filterwarnings("ignore::xinv.ConvergenceWarning")
def test_one_jump_or_creep(lib, smooth, strategy, key):
    known = Known("jump-creep")
    matrix, settings = (
        lib.array(known["A"]),
        {"prior": priors.roughness(known["D"]), "damp": 1} if smooth else {"damp": 0},
    )
    d, x0 = lib.array(known["A"] @ known["x0"] + known["dy"]), lib.array(known["x0"])
    fit = xinv.invert_nonlinear(
        lambda m: matrix @ m, lambda m: matrix, d, x0, strategy=strategy, max_steps=1, **settings
    )
    known.check(key + "_smooth" * smooth, fit.model)


@pytest.mark.parametrize("prior", ["first", "covariance"])
@pytest.mark.parametrize("damp", [1, "chi2"])
def test_gauss_newton(prior, damp):
    build, L = PRIORS[prior]
    fit = xinv.invert_nonlinear(
        lambda m: G @ np.exp(m), lambda m: G * np.exp(m), D, np.full(12, -3.0), sigma=SIGMA, prior=build(), damp=damp
    )
    best = scipy.optimize.least_squares(
        lambda m: np.r_[A @ np.exp(m) - B, fit.damp * L @ m], np.log(TRUTH), xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    assert error(fit.model, best.x) < 1e-5
    assert error(fit.residuals, D - G @ np.exp(fit.model)) < 1e-12
    assert damp != "chi2" or fit.chi2 == pytest.approx(30, rel=1e-4)


def test_creeping_stops_once_it_fits():
    fit = xinv.invert_nonlinear(
        lambda m: G @ np.exp(m), lambda m: G * np.exp(m), D, np.ones(12), sigma=SIGMA, strategy="creeping"
    )
    assert fit.converged
    assert fit.chi2 <= 30.001


def test_step_control_and_a_wrong_jacobian():
    assert (
        abs(
            xinv.invert_nonlinear(np.arctan, lambda m: np.diag(1 / (1 + m**2)), [0.5], [10.0], damp=0).model
            - np.tan(0.5)
        )
        < 1e-9
    )
    with pytest.raises(ValueError, match="not the derivative of forward"):
        xinv.invert_nonlinear(np.arctan, lambda m: -np.eye(1), [0.5], [10.0], damp=0)
    with pytest.warns(xinv.ConvergenceWarning, match="check the Jacobian"):
        xinv.invert_nonlinear(np.arctan, lambda m: -np.eye(1), [0.5], [10.0], damp=0, check_jacobian=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"sigma": np.r_[np.ones(7), bad, np.ones(22)]}, r"sigma\[7\]") for bad in (0, -1, np.nan)),
        ({"sigma": np.eye(30)}, "data_covariance"),
        ({"sigma": None, "damp": "chi2"}, "needs the errors"),
        ({"damp": "auto"}, "damp"),
        ({"d": np.ones(3)}, r"d must have shape \(30,\)"),
        ({"misfit": 3}, "misfit must be"),
        ({"prior": priors.damping(np.ones(3))}, "prior is for 3 parameters"),
        ({"prior": priors.covariance(-C)}, "positive semi-definite"),
        ({"sigma": None, "data_covariance": -np.eye(30)}, "data_covariance must be positive definite"),
        ({"groups": np.zeros(30, int), "group_weights": {1: 2}}, "no label"),
        ({"corrections": {"station": (np.zeros(30), 0)}}, "must be positive"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        xinv.invert(**({"G": G, "d": D, "sigma": SIGMA} | arguments))


def test_l1_on_a_larger_problem():
    matrix, d = normal((400, 120)), normal(400, seed=1) ** 3
    costs, limits = np.r_[np.zeros(120), np.ones(800)], [(None, None)] * 120 + [(0, None)] * 800
    best = scipy.optimize.linprog(costs, A_eq=np.hstack([matrix, np.eye(400), -np.eye(400)]), b_eq=d, bounds=limits)
    assert np.abs(xinv.invert(matrix, d, damp=0, misfit="l1").residuals).sum() == pytest.approx(best.fun, rel=1e-4)


def test_a_fit_can_be_pickled():
    fit = xinv.invert(G, D, sigma=SIGMA)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


@pytest.mark.parametrize("prior", ["first", "matrix-free"])
@pytest.mark.parametrize("rule", ["lcurve", "gcv"])
def test_data_that_the_reference_fits_exactly(prior, rule):
    with pytest.warns(xinv.ConvergenceWarning, match="give sigma"):
        fit = xinv.invert(G, 0 * D, prior=PRIORS[prior][0](), damp=rule)
    assert fit.status is Status.NO_BEST_DAMPING
    assert not fit.model.any()


@pytest.mark.parametrize("prior", ["plain", "covariance"])
def test_the_second_pass_in_every_library(lib, prior):
    build, L = PRIORS[prior]
    assert error(invert(lib, prior=build(), damp=0.7, memory=1000).model, dense(0.7, L)) < 1e-7
