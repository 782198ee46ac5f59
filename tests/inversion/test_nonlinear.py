"""Nonlinear fits with kinks, poor starts, robust misfits and corrections."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from scipy.sparse.csgraph import dijkstra

import xinv
from cases import error, normal
from xinv import priors

G, LABELS = np.abs(normal((40, 8))), np.arange(40) % 3
TRUTH = np.linspace(0.2, 1, 8)
D = G @ np.exp(TRUTH) + 0.05 * normal(40, seed=1)
EXPONENTIAL = (lambda m: G @ np.exp(m)), (lambda m: G * np.exp(m))


class Network:
    """First arrivals along the links of a lattice, whose paths jump as the log-slowness of the nodes changes."""

    shape, stations = (8, 25), np.arange(0, 25, 2)

    def __init__(self):
        places = np.indices(self.shape).reshape(2, -1).T
        offsets = np.abs(places[:, None] - places)
        self.lengths = np.hypot(*offsets.T) * (offsets.max(axis=2) <= 2) * (np.gcd(*offsets.T) == 1)
        self.pairs = [(k, end) for k, start in enumerate(self.stations) for end in range(25) if end != start]

    def _paths(self, m):
        links = scipy.sparse.csr_array(self.lengths * (np.exp(m)[:, None] + np.exp(m)) / 2)
        return dijkstra(links, indices=self.stations, return_predecessors=True)

    def forward(self, m):
        return self._paths(m)[0][*np.transpose(self.pairs)]

    def jacobian(self, m):
        J, before = np.zeros((len(self.pairs), len(m))), self._paths(m)[1]
        for row, (k, node) in enumerate(self.pairs):
            while (other := before[k, node]) >= 0:
                J[row, [node, other]] += self.lengths[node, other] / 2
                node = other
        return scipy.sparse.csr_array(J * np.exp(m))


@pytest.fixture(scope="module")
def line():
    network, (depth, x) = Network(), np.indices(Network.shape)
    times = network.forward(-np.log(np.where(depth > 1 + 2 * (x > 12), 4.0, 1 + 0.1 * depth)).ravel())

    def invert(start, sigma=0.05, **options):
        d, m0 = times + 0.05 * normal(len(times)), -np.log(start[0] + start[1] * depth).ravel()
        prior = priors.smoothness(network.shape)
        return xinv.invert_nonlinear(network.forward, network.jacobian, d, m0, sigma=sigma, prior=prior, **options)

    return invert


@pytest.mark.parametrize("start", [(1, 0.5), (2, 0.2), (3, 2), (10, 5)])
@pytest.mark.slow
def test_a_forward_problem_with_kinks(line, start):
    fit = line(start)
    assert fit.converged
    assert fit.chi2 == pytest.approx(len(fit.residuals), rel=0.01)


@pytest.mark.slow
def test_kinks_at_a_given_damping(line):
    fit = line((1, 0.5), damp=5)
    assert fit.converged
    assert fit.chi2 < 1.3 * len(fit.residuals)


@pytest.mark.slow
def test_a_target_out_of_reach_gives_the_best_fit(line):
    seen = []
    with pytest.warns(xinv.ConvergenceWarning, match="cannot be brought down to N"):
        fit = line((1, 0.5), sigma=0.01, callback=lambda info: seen.append(info.residual_norm))
    assert fit.status == "no_best_damping"
    assert np.linalg.norm(fit.residuals) == pytest.approx(min(seen))
    assert fit.chi2 < 25 * len(fit.residuals)


@pytest.mark.parametrize("start", [-12, 6])
@pytest.mark.parametrize("damp", [0, 2, "chi2"])
def test_poor_starts(start, damp):
    with np.errstate(over="ignore"):
        fit = xinv.invert_nonlinear(*EXPONENTIAL, D, np.full(8, float(start)), sigma=0.05, damp=damp)
    best = scipy.optimize.least_squares(
        lambda m: np.r_[(G @ np.exp(m) - D) / 0.05, fit.damp * m], TRUTH, xtol=1e-14, ftol=1e-14
    )
    assert error(fit.model, best.x) < 1e-5


@pytest.mark.parametrize("misfit", ["l2", "huber", 1.5, "poisson"])
def test_misfits_and_corrections(lib, misfit):
    d = np.round(D + LABELS) if misfit == "poisson" else D + 0.3 * LABELS + 5 * (np.arange(40) == 7)

    def objective(x):
        predicted = G @ np.exp(x[:8]) + 3 * x[8:][LABELS]
        r = np.abs(predicted - d) / 0.05
        terms = {
            "l2": r**2,
            1.5: r**1.5,
            "huber": 2 * scipy.special.huber(1.345, r),
            "poisson": 2 * scipy.special.kl_div(d, predicted + 0.2),
        }
        return terms[misfit].sum() + 4 * x @ x

    matrix, errors = lib.array(G), {"background": 0.2} if misfit == "poisson" else {"sigma": 0.05}
    functions = (lambda m: matrix @ lib.xp.exp(m)), (lambda m: matrix * lib.xp.exp(m))
    fit = xinv.invert_nonlinear(
        *functions, lib.array(d), lib.array(TRUTH), damp=2, misfit=misfit, corrections={"c": (LABELS, 3)}, **errors
    )
    best = scipy.optimize.minimize(objective, np.r_[TRUTH, 0, 0, 0], jac="3-point").x
    assert error(fit.model, best[:8]) < 1e-4
    assert error(fit.corrections["c"], 3 * best[8:]) < 1e-3


def test_total_variation_in_a_nonlinear_fit():
    d = np.exp([0.0, 0, 1, 1])
    fit = xinv.invert_nonlinear(
        np.exp, lambda m: np.diag(np.exp(m)), d, np.zeros(4), prior=priors.total_variation((4,)), damp=1
    )
    # Each half moves until 4 exp(m) (exp(m) - d) is one.
    assert np.exp(fit.model[[0, 3]]) == pytest.approx([(1 + 2**0.5) / 2, (np.e + (np.e**2 - 1) ** 0.5) / 2], rel=1e-4)
