"""Options crossed with each other, in odd units and at deficient rank, against a dense reference in plain units."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg

import xinv
from cases import error, with_spectrum
from optional import given, settings, st
from xinv import Status, priors
from xinv._minimise import race
from xinv.tomography import Grid

GRID = Grid(range(6), range(5))
SIZE = GRID.size
FIRST = np.vstack([np.kron(np.diff(np.eye(5), axis=0), np.eye(4)), np.kron(np.eye(5), np.diff(np.eye(4), axis=0))])
C = np.exp(-np.linalg.norm(GRID.centers[:, None] - GRID.centers, axis=-1) / 2)
ROOT = np.linalg.cholesky(C)
NEARLY_FREE = np.r_[1e-12, 1e-9, np.ones(SIZE - 2)]

# The L in plain units, and the prior for parameters in the units u.
PRIORS = {
    "damping": (np.eye(SIZE), lambda u: priors.damping(1 / u)),
    "nearly free": (np.diag(NEARLY_FREE), lambda u: priors.damping(NEARLY_FREE / u)),
    "partly free": (np.diag(np.arange(SIZE) > 1), lambda u: priors.damping((np.arange(SIZE) > 1) / u)),
    "roughness": (FIRST, lambda u: priors.roughness(FIRST / u)),
    "matrix-free": (FIRST, lambda u: priors.roughness(scipy.sparse.linalg.aslinearoperator(FIRST / u))),
    "sum": (np.r_[FIRST, 0.2 * np.eye(SIZE)], lambda u: priors.roughness(FIRST / u) + 0.2 * priors.damping(1 / u)),
    "covariance": (np.linalg.inv(ROOT), lambda u: priors.covariance(u[:, None] * C * u)),
    "vague covariance": (np.diag(NEARLY_FREE), lambda u: priors.covariance(np.diag((u / NEARLY_FREE) ** 2))),
    "smoother": (np.linalg.inv(ROOT), lambda u: priors.smoother(u[:, None] * ROOT)),
    "smoothness": (FIRST, lambda u: priors.smoothness(GRID) * (1 / u[0])),
}


class Case:
    """``|A x - b|^2 + damp^2 |L x|^2`` in plain units, and the arguments that pose it in others."""

    def __init__(self, seed, rows, rank, prior, weights, corrections, units):
        generator, rank = np.random.default_rng(seed), min(rank, rows)
        G = with_spectrum(rows, np.geomspace(10, 0.05, rank), seed=seed, columns=SIZE)
        sigma, labels = generator.uniform(0.05, 0.15, rows), np.arange(rows) % 3
        d = G @ (1 + np.sin(GRID.centers @ [0.7, 0.4])) + 0.8 * sigma * generator.standard_normal(rows)
        k = {"plain": 1.0, "tiny": 1e-40}.get(units, 1e7)
        self.units = np.full(SIZE, k)
        if units == "mixed" and prior != "smoothness":
            self.units = 10.0 ** generator.choice([-9, 0, 5], SIZE)
        self.L, build = PRIORS[prior]
        self.arguments = {"G": k * G / self.units, "d": k * d, "prior": build(self.units), "reference": self.units}
        self.stated, W, self.emphasis = "sigma" in weights or weights == "covariance", np.diag(1 / sigma), np.ones(rows)
        if weights == "covariance":
            covariance = np.outer(sigma, sigma) * 0.5 ** np.abs(np.subtract.outer(range(rows), range(rows)))
            self.arguments["data_covariance"], W = k * k * covariance, np.linalg.inv(np.linalg.cholesky(covariance))
        elif self.stated:
            self.arguments["sigma"] = k * sigma
        self.data_unit, W = (1.0, W) if self.stated else (k, np.eye(rows))
        if "groups" in weights:
            factors = np.array([9.0, 1, 0 if "zero" in weights else 0.5])
            self.arguments |= {"groups": labels, "group_weights": dict(enumerate(factors))}
            self.emphasis = np.sqrt(factors[labels])
        self.b, self.W = self.emphasis * (W @ (d - G.sum(axis=1))), W
        if corrections:
            self.arguments["corrections"] = {"station": (labels, 0.3 * k)}
            G, self.L = np.c_[G, 0.3 * np.eye(3)[labels]], scipy.linalg.block_diag(self.L, np.eye(3))
        self.A = self.emphasis[:, None] * (W @ G)

    def solve(self, damp):
        """The unknowns, the squared misfit, and N less the trace."""
        gain = np.linalg.pinv(np.r_[self.A, damp * self.L], rcond=1e-13)[:, : len(self.b)]
        x = gain @ self.b
        return x, np.sum((self.A @ x - self.b) ** 2), np.count_nonzero(self.emphasis) - np.sum(gain.T * self.A)

    def invert(self, damp, route="krylov", **more):
        with (
            pytest.MonkeyPatch.context() as patch,
            warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning),
        ):
            if route != "krylov":  # As if it were large, and a Krylov run dear.
                patch.setattr(race.Costs, "krylov", lambda self, steps: 1e20 * (1 + steps))
            if route == "gram":
                patch.setattr(race.Race, "_prefers_gram", lambda self, damp: True)
            else:
                patch.setattr(race.table, "GRAM_UP_TO", 0)
            return xinv.invert(**self.arguments, damp=damp if isinstance(damp, str) else damp * self.data_unit, **more)

    def unknowns(self, fit):
        extra = [fit.corrections["station"] / self.arguments["corrections"]["station"][1]] if fit.corrections else []
        return np.concatenate([fit.model / self.units - 1, *extra])


cases = st.builds(
    Case,
    seed=st.integers(0, 999),
    rows=st.sampled_from([12, 21, 60]),
    rank=st.sampled_from([SIZE, 7]),
    prior=st.sampled_from(list(PRIORS)),
    weights=st.sampled_from(["none", "sigma", "covariance", "groups", "sigma, groups", "sigma, zero groups"]),
    corrections=st.booleans(),
    units=st.sampled_from(["plain", "large", "tiny", "mixed"]),
)


@pytest.mark.slow
@settings(max_examples=220)
@given(
    cases,
    st.sampled_from([0.0, 1e-3, 0.3, 30.0, "chi2", "gcv", "lcurve"]),
    st.sampled_from(["krylov", "stacked", "gram"]),
)
def test_least_squares(case, damp, route):
    damp = "gcv" if damp == "chi2" and not case.stated else damp
    fit = case.invert(damp, route)
    if fit.status is Status.NO_BEST_DAMPING:
        assert damp != "chi2" or not case.solve(1e-5)[1] < np.sum(case.emphasis**2) < case.solve(1e5)[1]
        return
    assert fit.converged
    chosen = fit.damp / case.data_unit
    x, misfit, freedom = case.solve(chosen)
    found = case.unknowns(fit)
    assert np.linalg.norm(case.A @ (found - x)) < 1e-6 * np.linalg.norm(case.b)
    if chosen and np.linalg.cond(np.r_[case.A, chosen * case.L]) < 1e6:
        assert np.linalg.norm(found - x) < 1e-4 * max(np.linalg.norm(x), 1)
    if freedom > 1e-3:
        plain = (case.emphasis > 0) / np.where(case.emphasis > 0, case.emphasis, 1) * (case.A @ x - case.b)
        expected = np.sqrt((plain @ plain if case.stated else misfit) / freedom)
        assert fit.noise / case.data_unit == pytest.approx(expected, rel=1e-4)
    if damp == "chi2":
        assert misfit == pytest.approx(np.sum(case.emphasis**2), rel=1e-4)
    if damp == "gcv":
        scores = [misfit / freedom**2 for _, misfit, freedom in map(case.solve, chosen * np.array([1, 0.9, 1.1]))]
        assert scores[0] <= min(scores) * (1 + 1e-4)


@settings(max_examples=60)
@given(cases, st.sampled_from([0.3, 30.0]), st.sampled_from(["l2", "huber", 1.5, 1.0]), st.booleans())
@pytest.mark.slow
def test_robust_and_bounded(case, damp, misfit, bounded):
    misfit = misfit if "sigma" in case.arguments else "l2"
    limits = np.r_[np.full(SIZE, 0.5), np.full(case.A.shape[1] - SIZE, np.inf)] if bounded else np.inf
    fit = case.invert(damp, misfit=misfit, bounds=(0.5 * case.units, 1.5 * case.units) if bounded else None)
    assert fit.converged
    scales = np.where(case.emphasis > 0, case.emphasis, 1)

    def objective(x):
        r = np.abs(signed := (case.A @ x - case.b) / scales)
        if misfit == "huber":
            terms, slopes = np.where(r < 1.345, r**2, 2.69 * r - 1.345**2), 2 * np.minimum(r, 1.345)
        else:
            p = 2 if misfit == "l2" else misfit
            terms, slopes = r**p, p * r ** (p - 1)
        gradient = case.A.T @ (case.emphasis * np.sign(signed) * slopes) + 2 * damp**2 * case.L.T @ (case.L @ x)
        return case.emphasis**2 @ terms + damp**2 * np.sum((case.L @ x) ** 2), gradient

    found = case.unknowns(fit)
    assert (np.abs(found) <= limits + 1e-12).all()
    for start in (found, 0 * found):
        best = scipy.optimize.minimize(
            objective, start, jac=True, bounds=scipy.optimize.Bounds(-limits, limits), method="SLSQP", tol=1e-13
        )
        assert objective(found)[0] <= best.fun * (1 + 1e-6) + 1e-5 * (misfit == 1.0)


@pytest.mark.parametrize("method", ["auto", "stacked"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("noise", [0, 1e-6, 1])
@pytest.mark.parametrize(("rows", "columns"), [(150, 30), (30, 150)])
def test_no_damping_at_deficient_rank_gives_the_shortest_model(method, dtype, noise, rows, columns):
    G = with_spectrum(rows, np.linspace(3, 1, 15), dtype, columns=columns)
    d = (G @ np.ones(columns) + noise * np.random.default_rng(0).standard_normal(rows)).astype(dtype)
    fit = xinv.invert(G, d, damp=0, x0=5, method=method)
    assert fit.converged
    assert error(fit.model, np.linalg.lstsq(G, d, rcond=1e-5)[0]) < (1e-4 if dtype is np.float32 else 1e-7)
