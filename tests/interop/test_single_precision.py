"""JAX in its default mode, which has no double precision."""

import numpy as np
import pytest
import scipy.optimize

import xinv
from cases import error, lapack, normal
from xinv import priors
from xinv.tomography import Grid

GRID = Grid(range(5), range(4))
G, SIGMA = normal((40, 12)), np.linspace(0.1, 0.2, 40)
D = G @ (2 + np.sin(GRID.centers @ [1.0, 0.5])) + 0.8 * SIGMA * normal(40, seed=1)
LABELS = np.arange(40) % 2


@pytest.fixture
def single(lib):
    if lib.name != "jax":
        pytest.skip("only JAX lacks double precision")
    import jax

    with jax.enable_x64(False):
        yield lambda values: jax.numpy.asarray(values, dtype="float32")


CALLS = {
    "damping": (xinv.invert, {}),
    "weights": (xinv.invert, {"prior": priors.damping(np.arange(12))}),
    "smoothness": (xinv.invert, {"prior": priors.smoothness(GRID), "reference": 2}),
    "factor": (xinv.invert, {"prior": priors.smoothness(GRID, "neighbors") + 0.1 * priors.damping(), "damp": 3}),
    "covariance": (xinv.invert, {"prior": priors.covariance(priors.exponential_covariance(GRID, 2))}),
    "gcv": (xinv.invert, {"sigma": None, "prior": priors.smoothness(GRID)}),
    "huber": (xinv.invert, {"misfit": "huber"}),
    "l1": (xinv.invert, {"misfit": "l1", "damp": 1}),
    "bounds": (xinv.invert, {"bounds": (1.5, 2.5), "damp": 1}),
    "everything": (
        xinv.invert,
        {"groups": LABELS, "group_weights": {0: 2}, "corrections": {"c": (LABELS, 1)}, "reject": 3},
    ),
    "truncated": (xinv.invert_truncated, {"rank": 5}),
    "early": (xinv.invert_early, {}),
    "sparse": (xinv.invert_sparse, {"damp": 100}),
}


@pytest.mark.parametrize("case", CALLS)
def test_it_matches_double_precision(single, case):
    invert, options = CALLS[case]
    fit, expected = (invert(array(G), array(D), **{"sigma": SIGMA} | options) for array in (single, np.asarray))
    assert (fit.converged, fit.model.dtype) == (True, np.float32)
    assert error(fit.model, expected.model) < 2e-3
    assert (fit.noise or 0) == pytest.approx(expected.noise or 0, rel=1e-2)


def test_a_function_and_its_appraisal(single):
    matrix = single(G)
    operator = xinv.FunctionOperator(G.shape, lambda x: matrix @ x, lambda y: matrix.T @ y, np.float32)
    fit = xinv.invert(operator, single(D), sigma=1, damp=2)
    std = np.linalg.inv(G.T @ G + 4 * np.eye(12)).diagonal() ** 0.5
    assert error(fit.model, lapack(G, D, 2)) < 1e-4
    assert error(xinv.posterior_std(fit).value, std) < 1e-4
    assert error(xinv.posterior_std(fit, budget=1000).value, std) < 0.2
    assert xinv.sample_posterior(fit, 2).dtype == np.float32


def test_gauss_newton(single):
    import jax

    def forward(m):
        return single(G) @ jax.numpy.exp(m)

    fit = xinv.invert_nonlinear(forward, jax.jacfwd(forward), single(D), single(np.zeros(12)), sigma=0.1, damp=1)
    best = scipy.optimize.least_squares(lambda m: np.r_[(G @ np.exp(m) - D) / 0.1, m], np.zeros(12))
    assert error(fit.model, best.x) < 1e-3
