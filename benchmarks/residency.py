"""How often a whole call makes the host wait for the GPU, and how much it reads back, on the software device."""

import warnings
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy.sparse

import xinv
from xinv import priors
from xinv.tomography import Grid


class Counts(NamedTuple):
    waits: int
    vectors: float
    """The bytes read back, over those of the shorter of a model and the data."""


def survey(cells, stations, xp):
    """The cross-well example, with a prepared operator and its arrays in NumPy or CuPy."""
    problem = xinv.problems.crosswell(cells, stations)
    G, size = scipy.sparse.csr_matrix(problem.G), problem.grid.size
    if xp is not np:
        from cupyx.scipy.sparse import csr_matrix

        G = csr_matrix(G)
    sigma, steps = (
        xp.asarray(np.full(len(problem.d), problem.sigma)),
        scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size)),
    )
    return SimpleNamespace(G=xinv.asoperator(G), d=xp.asarray(problem.d), sigma=sigma, grid=problem.grid, steps=steps)


def inversion(prior=lambda p: priors.smoothness(p.grid), **keywords):
    return lambda p: partial(
        xinv.invert, p.G, p.d, **{"sigma": p.sigma, "prior": prior(p), "reference": 0.5, "damp": "chi2"} | keywords
    )


def probing(function, prior):
    return lambda p: partial(function, inversion(prior, damp=200)(p)(), budget=2000)


def masked(grid):
    return Grid(
        *(np.append(edges, 2 * edges[-1] - edges[-2]) for edges in grid.edges), mask=np.pad(np.ones(grid.shape), (0, 1))
    )


def covariance(p):
    return priors.covariance(priors.exponential_covariance(p.grid, 15.0, 0.05))


def counts(p):
    return partial(xinv.invert, p.G, (10 * p.d).round(), misfit="poisson", prior=priors.smoothness(p.grid), damp=10)


def nonlinear(p):
    """In the root of the slowness."""
    functions = (lambda m: p.G @ (m * m)), (lambda m: p.G @ xinv.diags(2 * m))
    start, prior = 0 * (p.G.H @ p.d) + 0.7, priors.smoothness(p.grid)
    return partial(xinv.invert_nonlinear, *functions, p.d, start, sigma=p.sigma, prior=prior, damp=200)


CALLS = {
    "damping": inversion(lambda p: None),
    "weighted damping": inversion(lambda p: priors.damping(np.linspace(1, 2, p.grid.size))),
    "smoothness": inversion(),
    "smoothness, masked": inversion(lambda p: priors.smoothness(masked(p.grid))),
    "smoothness plus damping": inversion(lambda p: priors.smoothness(p.grid, "second") + 0.1 * priors.damping()),
    "roughness": inversion(lambda p: priors.roughness(p.steps)),
    "roughness, matrix-free": inversion(lambda p: priors.roughness(on_any_device(p.grid.size))),
    "covariance": inversion(covariance, damp=1),
    "smoother": inversion(lambda p: priors.smoother(abs(p.steps.T))),
    "GCV": inversion(sigma=None, damp="gcv"),
    "evidence": inversion(damp="evidence"),
    "evidence, Huber, no errors": inversion(sigma=None, misfit="huber", damp="evidence"),
    "Huber": inversion(misfit="huber"),
    "Huber, covariance": inversion(covariance, misfit="huber", damp=1),
    "rejection": inversion(reject=2.5, damp=200),
    "bounds": inversion(bounds=(0.49, 0.52), damp=200),
    "l1 misfit": inversion(misfit="l1", damp=200),
    "l1 penalty": lambda p: partial(xinv.invert_sparse, p.G, p.d, sigma=p.sigma, reference=0.5, damp=300),
    "total variation, bounds": inversion(lambda p: priors.total_variation(p.grid), bounds=(0, None), damp=300),
    "counts": counts,
    "nonlinear": nonlinear,
    "sparse differences": lambda p: partial(
        xinv.invert_sparse, p.G, p.d, sigma=p.sigma, transform="differences", grid=p.grid, damp=300
    ),
    "entropy": lambda p: partial(xinv.invert_entropy, p.G, p.d, sigma=p.sigma),
    "posterior_std, probed": probing(xinv.posterior_std, lambda p: priors.smoothness(p.grid)),
    "resolution, probed, covariance": probing(xinv.resolution, covariance),
    "svds": lambda p: partial(xinv.svds, p.G, 10),
}


def on_any_device(size):
    """Each cell less half of the next."""
    from array_api_compat import array_namespace

    def less_half(x, shift):
        return x - 0.5 * array_namespace(x).roll(x, shift)

    return xinv.FunctionOperator((size, size), partial(less_half, shift=-1), partial(less_half, shift=1))


def counted(softgpu, case, cells, stations):
    import cupy

    # Without CuPy's pool, every array that is freed would count as a wait.
    with softgpu.options(pool=True), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        call = CALLS[case](problem := survey(cells, stations, cupy))
        with softgpu.counters() as counts:
            found = call()
        cupy.cuda.get_current_stream().synchronize()
    return found, Counts(counts.syncs, counts.bytes_to_host / 8 / min(problem.G.shape))


def variation_step(softgpu, cells, misfit="l2", steps=(64, 192)):
    """The counts for each further step under total variation and bounds, with its share of the checks and restarts."""
    import cupy

    with (
        softgpu.options(pool=True),
        cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", xinv.ConvergenceWarning)
        problem, totals = survey(cells, 10, cupy), []
        problem.sigma *= cupy.linspace(1, 2, len(problem.d))
        for count in steps:
            settings = {"bounds": (0.45, 0.55), "damp": 30, "misfit": misfit, "rtol": 1e-14, "maxiter": count}
            call = inversion(lambda p: priors.total_variation(p.grid), **settings)(problem)
            with softgpu.counters() as counts:
                assert not call().converged
            totals.append(vars(counts))
        cupy.cuda.get_current_stream().synchronize()
    return {name: (totals[1][name] - totals[0][name]) / (steps[1] - steps[0]) for name in totals[0]}


if __name__ == "__main__":
    import softgpu

    from benchmarks.measure import figure, table

    rows = []
    for case in CALLS:
        found, counts = counted(softgpu, case, 16, 24)
        rows.append(
            {
                "Call": case,
                "Products": found.products,
                "Host waits": counts.waits,
                "Allowed": int(40 + found.products / 8),
                "Vectors read": figure(counts.vectors),
                "Allowed ": int(10 + found.products / 50),
            }
        )
    table("Whole calls on the cross-well example, counted on the software device", rows)
