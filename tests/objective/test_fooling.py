"""No one large thing hides the rest of an objective: neither an outlier, nor an offset, nor a tiny error."""

import numpy as np
import pytest
import scipy.optimize

import xinv
from cases import error, normal
from optional import given, settings, st
from xinv import priors
from xinv.tomography import Grid

SIZE, ROWS = 12, 36
FIRST = np.diff(np.eye(SIZE), axis=0)
PRIORS = {"smooth": priors.smoothness((SIZE,)), "variation": priors.total_variation((SIZE,))}


def reference_solution(A, b, pinned, misfit, prior, damp, bounds):
    """By SLSQP, with a further unknown above each absolute value. The ``pinned`` rows are met exactly.

    A residual that is far out on the straight part of its loss is linear in the model, whatever its size.
    """
    is_far = np.abs(b) > 1e4
    pull = A[is_far & ~pinned].T @ np.sign(b[is_far & ~pinned]) * (2 * 1.345 if misfit == "huber" else 1)
    near = ~is_far & ~pinned
    K = np.r_[A[near] if misfit == "l1" else A[:0], FIRST if prior == "variation" else FIRST[:0]]
    targets = np.r_[b[near] if misfit == "l1" else [], np.zeros(len(FIRST) * (prior == "variation"))]
    costs = np.r_[np.ones(near.sum() * (misfit == "l1")), np.full(len(FIRST) * (prior == "variation"), damp)]
    knee = {"l2": np.inf, "huber": 1.345, "l1": 0}[misfit]

    def smooth_part(m):
        r = A[near] @ m - b[near]
        clipped = np.clip(r, -knee, knee)
        weight = damp**2 * (prior == "smooth")
        value = clipped @ (2 * r - clipped) + weight * np.sum((FIRST @ m) ** 2) - pull @ m
        return value, 2 * A[near].T @ clipped + 2 * weight * FIRST.T @ FIRST @ m - pull

    def scaled(z):
        value, gradient = smooth_part(z[:SIZE])
        return (value + costs @ z[SIZE:]) / 1e3, np.r_[gradient, costs] / 1e3

    above, rows = np.eye(len(K)), A[pinned] / np.linalg.norm(A[pinned], axis=1)[:, None]
    exact = b[pinned] / np.linalg.norm(A[pinned], axis=1)
    constraints = [
        scipy.optimize.LinearConstraint(*parts)
        for parts in (
            (np.block([[K, above], [-K, above]]), np.r_[targets, -targets], np.inf),
            (np.c_[rows, np.zeros((len(rows), len(K)))], exact, exact),
        )
        if len(parts[0])
    ]
    limits, options = [bounds] * SIZE + [(0, None)] * len(K), {"ftol": 1e-14, "maxiter": 1000}
    start = np.r_[np.zeros(SIZE), np.abs(targets)]
    found = scipy.optimize.minimize(
        scaled, start, jac=True, method="SLSQP", bounds=limits, constraints=constraints, options=options
    )
    return found.x[:SIZE], lambda m: smooth_part(m)[0] + costs @ np.abs(K @ m - targets)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    seed=st.integers(0, 99),
    misfit=st.sampled_from(["l2", "huber", "l1"]),
    prior=st.sampled_from(list(PRIORS)),
    is_bounded=st.booleans(),
    outlier=st.sampled_from([0, 30, 1e9, -1e20]),
    offset=st.sampled_from([0, 1e4, -1e6]),  # With more, rounding the data would exceed the least errors.
    least_error=st.sampled_from([1, 1e-5, 1e-7]),
    unit=st.sampled_from([1, 1e-12]),
)
def test_outliers_offsets_and_mixed_errors(seed, misfit, prior, is_bounded, outlier, offset, least_error, unit):
    G, truth = normal((ROWS, SIZE), seed=seed), np.repeat([0.0, 1, -0.5], 4)
    is_precise = np.arange(ROWS) < (3 if least_error < 1 else 0)
    sigma = np.where(is_precise, least_error, 1) * 0.2
    d = G @ truth + sigma * normal(ROWS, seed=seed + 100)
    d[[10, 20]] += np.clip(outlier, -30, 30) if misfit == "l2" else outlier
    bounds = (-0.6, 1.05) if is_bounded else (None, None)
    expected, objective = reference_solution(G / sigma[:, None], d / sigma, is_precise, misfit, prior, 3.0, bounds)

    fit = xinv.invert(
        G,
        unit * (d + offset * G.sum(axis=1)),
        sigma=unit * sigma,
        prior=PRIORS[prior],
        misfit=misfit,
        damp=3.0 / unit,
        bounds=tuple(limit and unit * (limit + offset) for limit in bounds),
    )
    model = fit.model / unit - offset
    assert np.abs((G @ model - d) / sigma)[is_precise].max(initial=0) < 1
    size = objective(expected) - objective(truth) if abs(outlier) > 1e4 and misfit != "l2" else objective(expected)
    assert objective(model) - objective(expected) < 2e-4 * max(size, 100)


@pytest.mark.parametrize("wild", [1e3, 1e20, -1e300])
def test_the_median_is_that_of_the_others(wild):
    fit = xinv.invert(np.ones((5, 1)), [1, 2, 3, 4, wild], damp=0, misfit="l1")
    assert fit.model == pytest.approx(np.median([1, 2, 3, 4, wild]), abs=1e-5)


def test_total_variation_is_the_length_of_an_edge_on_oblong_cells():
    """A slope of the same steepness costs the same in every direction, and in proportion to the area."""
    grid = Grid(np.linspace(0, 1, 9), np.linspace(0, 1, 41))
    term = priors.total_variation(grid)._proximal_terms[0]
    inner = np.s_[:-1, :-1]
    costs = [
        np.linalg.norm((term.operator @ (grid.centers @ [np.cos(angle), np.sin(angle)])).reshape(2, 8, 40), axis=0)[
            inner
        ]
        for angle in (0, 0.7, np.pi / 2)
    ]
    assert error(costs[1], costs[0]) < 1e-12
    assert error(costs[2], costs[0]) < 1e-12


@pytest.mark.parametrize("size", [1e-6, 1e-17])
def test_a_column_of_next_to_nothing_changes_nothing(size):
    G, options = normal((ROWS, SIZE)), {"sigma": 0.2, "prior": priors.sparsity()}
    d = G[:, 1] - G[:, 5] + 0.2 * normal(ROWS, seed=1)
    fit = xinv.invert(np.c_[G, size * normal(ROWS, seed=2)], d, **options)
    assert error(fit.model, np.r_[xinv.invert(G, d, **options).model, 0]) < 1e-2


def test_wavelets_that_the_rays_do_not_see():
    problem = xinv.problems.crosswell(16, 24)
    fit = xinv.invert_sparse(problem.G, problem.d, sigma=problem.sigma, basis="haar", grid=problem.grid, reference=0.5)
    assert fit.chi2 == pytest.approx(len(problem.d), rel=5e-3)
