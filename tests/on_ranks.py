"""Checks that `test_distributed` runs under mpiexec. Each compares the ranks' answer with a dense or serial one."""

import os
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from mpi4py import MPI

import xinv
from cases import error, lapack, normal
from libraries import Library, host
from xinv._core.ranks import Ranks
from xinv.distributed import RowPartitioned
from xinv.tomography import Grid, ray_matrix, ray_operator

comm = MPI.COMM_WORLD
lib = Library(sys.argv[1])
BOUNDS = {2: [0, 25, 60], 3: [0, 0, 47, 60]}[comm.size]
mine = slice(*BOUNDS[comm.rank : comm.rank + 2])
G, d, sigma = normal((60, 12)) * (normal((60, 12), seed=3) > 0), normal(60, seed=1), np.linspace(0.5, 1, 60)
last = comm.rank == comm.size - 1


def spread(matrix=G, form="sparse"):
    return RowPartitioned(lib.matrix(matrix[mine], form), comm)


def own(values):
    return lib.array(values[mine])


def check_solvers():
    A = spread()
    for solver in (xinv.lsqr, xinv.lsmr, xinv.cgls):
        for damp in (0, 2):
            result, exact = solver(A, own(d), damp=damp, x0=lib.array(np.ones(12))), lapack(G, d, damp)
            assert result.converged
            assert error(result.x, exact) < 1e-7
            assert result.residual_norm == pytest.approx(np.linalg.norm(d - G @ exact))
    B = normal((60, 3)) * np.where(np.arange(60) < 47, 1e-9, 1)[:, None]
    assert error(xinv.lsqr(A, own(B), M=xinv.diags(lib.array(np.arange(1.0, 13)))).x, lapack(G, B)) < 1e-6
    Z, z = normal((60, 12), np.complex64), normal(60, np.complex64)
    for form in ("dense", "function"):
        assert error(xinv.lsmr(spread(Z, form), own(z)).x, lapack(Z, z)) < 1e-4


def check_the_ray_operator():
    grid, ends = Grid(range(4), range(5)), np.random.default_rng(0).uniform(0, 3, (2, 60, 2))
    A = RowPartitioned(ray_operator(grid, *ends[:, mine], device="cuda" if lib.name == "cupy" else None), comm)
    assert error(xinv.invert(A, own(d), sigma=1, damp=2).model, lapack(ray_matrix(grid, *ends).toarray(), d, 2)) < 1e-6


def check_one_allreduce_a_step():
    A, counts = spread(), []
    for steps in (2, 10):
        before = A._ranks.posted
        assert xinv.lsqr(A, own(d), damp=1, rtol=0, maxiter=steps).iterations == steps
        counts.append(A._ranks.posted - before)
    assert counts[1] - counts[0] == 8


def check_algebra():
    A = 2 * (xinv.diags(own(sigma)) @ spread()) @ xinv.diags(lib.array(np.arange(12.0)))
    whole = 2 * sigma[:, None] * G * np.arange(12)
    assert host(A @ lib.array(np.ones(12))) == pytest.approx(whole.sum(axis=1)[mine])
    assert error(A.H @ own(d), whole.T @ d) < 1e-12
    for refused in (lambda: xinv.vstack([A, np.eye(12)]), lambda: xinv.sirt(A, own(d)), lambda: A.H @ A):
        with pytest.raises((TypeError, ValueError)):
            refused()


def check_svds():
    found, values = xinv.svds(spread(), 3), np.linalg.svd(G)[1][:3]
    assert error(found.s, values) < 1e-9
    assert G[mine] @ host(found.Vh).T == pytest.approx(host(found.U) * values, abs=1e-6)


def check_inversion_and_appraisal():
    labels, data = np.arange(60) % 3, G @ np.arange(12.0) + sigma * d + 30 * (np.arange(60) == 50)
    for options in ({"damp": 1}, {"damp": 1, "misfit": "huber"}, {"group_weights": "estimated"}, {"reject": 4}):
        whole = xinv.invert(G, data, sigma=sigma, groups=labels, corrections={"c": (labels, 1)}, **options)
        local = {"sigma": sigma[mine], "groups": labels[mine], "corrections": {"c": (labels[mine], 1)}}
        fit = xinv.invert(spread(), own(data), **local, **options)
        assert error(fit.model, whole.model) < 1e-6
        assert fit.chi2_by_group == pytest.approx(whole.chi2_by_group, rel=1e-5)
        assert host(fit.residuals) == pytest.approx(whole.residuals[mine], abs=1e-5)
        if last:
            assert str(fit).split("Status")[0][:60] == str(whole)[:60]
    assert fit.rejected.tolist() == ([50 - mine.start] if last else [])
    fit = xinv.invert(spread(), own(d), sigma=1, damp=1).with_damp(3)
    covariance = np.linalg.inv(G.T @ G + 9 * np.eye(12))
    assert error(xinv.posterior_std(fit).value, covariance.diagonal() ** 0.5) < 1e-9
    assert error(xinv.posterior_std(fit, budget=1500).value, covariance.diagonal() ** 0.5) < 0.1
    assert host(xinv.appraisal.data_resolution(fit).value) == pytest.approx((G @ covariance @ G.T).diagonal()[mine])


def check_the_other_inversions():
    grid, positive = xinv.tomography.Grid(range(13)), np.abs(G)
    data, covariance = G @ np.arange(12.0) + sigma * d, np.diag(sigma**2) + 0.1
    smooth, correlated = (
        xinv.priors.smoothness(grid),
        xinv.priors.covariance(xinv.priors.exponential_covariance(grid, 2, 5)),
    )
    for invert, matrix, values, options in (
        (xinv.invert, G, data, {"prior": smooth, "misfit": "huber", "sigma": None, "damp": 1}),
        (xinv.invert, G, data, {"prior": correlated, "misfit": 1.5}),
        (xinv.invert, G, data, {"prior": smooth, "bounds": (1, 9), "damp": 1}),
        (xinv.invert, G, data, {"prior": smooth, "sigma": None}),
        (xinv.invert, G, data, {"sigma": None, "data_covariance": covariance, "damp": 1}),
        (xinv.invert, G, data, {"prior": smooth, "damp": "holdout"}),
        (xinv.invert_truncated, G, data, {"rank": 5}),
        (xinv.invert_early, G, data, {"sigma": 2}),
        (xinv.invert_sparse, G, data, {"damp": 30}),
        (xinv.invert_entropy, positive, positive @ np.arange(1.0, 13) + sigma * d, {"sigma": 1}),
    )[:: 1 if lib.name == "numpy" else 4]:
        whole = invert(matrix, values, **{"sigma": sigma} | options)
        fit = invert(spread(matrix), own(values), **{"sigma": sigma[mine]} | options)
        assert error(fit.model, whole.model) < 1e-5
        assert (fit.noise or 0) == pytest.approx(whole.noise or 0, rel=1e-4)


def check_more_parameters_than_data():
    wide = normal((60, 90))
    fit = xinv.invert(spread(wide), own(d), damp=2)
    R = np.linalg.solve(wide.T @ wide + 4 * np.eye(90), wide.T @ wide)
    assert error(fit.model, lapack(wide, d, 2)) < 1e-7
    assert fit.noise == pytest.approx(np.linalg.norm(d - wide @ lapack(wide, d, 2)) / (60 - np.trace(R)) ** 0.5)
    assert error(xinv.resolution(fit).value, R.diagonal()) < 1e-9
    assert error(xinv.svds(spread(wide), 2).s, np.linalg.svd(wide)[1][:2]) < 1e-9
    assert error(xinv.appraisal.diagnose(spread(wide), own(d)).picard, np.abs(np.linalg.svd(wide)[0].T @ d)) < 1e-8


def check_gauss_newton():
    data = G @ np.exp(np.linspace(0, 1, 12)) + 0.1 * d
    fit = xinv.invert_nonlinear(
        lambda m: own(G @ np.exp(host(m))),
        lambda m: spread(G * np.exp(host(m))),
        own(data),
        lib.array(np.zeros(12)),
        sigma=0.1,
        damp=2,
    )
    best = scipy.optimize.least_squares(lambda m: np.r_[(G @ np.exp(m) - data) / 0.1, 2 * m], np.zeros(12), xtol=1e-14)
    assert fit.converged
    assert error(fit.model, best.x) < 1e-6


def check_that_no_rank_gathers_data():
    """No exchange is as long as the data, and a longer run makes no more gathers."""
    tall, data = normal((3000, 40)) * np.geomspace(1, 1e-3, 40), normal(3000, seed=1)
    rows, post, exchanges = slice(comm.rank, None, comm.size), Ranks._post, []
    A, local = RowPartitioned(lib.sparse(tall[rows])), lib.array(data[rows])
    prior = xinv.priors.smoothness(xinv.tomography.Grid(range(41)))

    def gathers(call):
        exchanges.clear()
        call()
        assert max(exchange.size for exchange in exchanges if exchange.dtype != "|u1") < 3000
        return sum(exchange.counts is not None for exchange in exchanges)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Ranks, "_post", lambda self, exchange, values: exchanges.append(exchange) or post(self, exchange, values)
        )
        patch.setattr("xinv._engines.choice._SMALL", 0)
        assert gathers(lambda: xinv.svds(A, 1)) == gathers(lambda: xinv.svds(A, 12))
        for misfit in ("l2", "huber")[: 2 if lib.name == "numpy" else 1]:
            inversion = partial(xinv.invert, A, local, sigma=1, prior=prior, misfit=misfit)
            assert gathers(partial(inversion, damp=1e4)) == gathers(partial(inversion, damp=1))
        fit = inversion(damp=1)
        xinv.appraisal.covariance_column(fit, 1)  # The set-up gathers a small triangular factor.
        assert gathers(lambda: xinv.appraisal.covariance_column(fit, 0)) == 0


def check_that_errors_reach_every_rank():
    A, calls = spread(), iter(range(10**6))

    def failing(x):
        if last and next(calls) == 5:
            raise OSError("the disk is gone")
        return lib.array(G[mine]) @ x

    flaky = xinv.FunctionOperator(G[mine].shape, failing, lambda y: lib.array(G[mine].T) @ y)
    spoilt = np.where(np.arange(60) == 59, np.nan, d)
    for call, message in [
        (lambda: RowPartitioned(G[mine] * spoilt[mine, None]), "local_rows must be finite"),
        (lambda: RowPartitioned(G[mine, int(last) :]), "columns of local_rows must be the same"),
        (lambda: xinv.lsqr(A, own(spoilt)), "b must be finite"),
        (lambda: xinv.lsqr(A, own(d)[int(last) :]), "b must have"),
        (lambda: xinv.lsqr(A, own(d), rtol=-1 if last else None), "rtol"),
        (lambda: xinv.lsqr(A, own(d), damp=comm.rank), "damp must be the same on every rank"),
        (lambda: xinv.lsqr(RowPartitioned(flaky), own(d)), "the disk is gone"),
        (lambda: xinv.invert(A, own(d), sigma=0.0 if last else 1.0), "sigma must be"),
        (lambda: xinv.invert(A, own(d), sigma=1, damp=1, reference=d[mine].sum()), "reference must be the same"),
        (lambda: xinv.svds(A, 2 + last), "k must be the same"),
    ]:
        with pytest.raises((OSError, ValueError), match=message):
            call()
        assert error(xinv.lsqr(A, own(d)).x, lapack(G, d)) < 1e-7
    assert xinv.lsqr(A, own(d), callback=(lambda info: info.iteration == 3) if last else None).iterations == 3


def check_that_device_buffers_go_directly_when_asked():
    with pytest.MonkeyPatch.context() as patch:
        for setting in ("yes", str(int(last))):
            patch.setenv("XINV_CUDA_AWARE_MPI", setting)
            with pytest.raises(ValueError, match="XINV_CUDA_AWARE_MPI must be 0 or 1, and the same on every rank"):
                RowPartitioned(G[mine], comm.Dup())
        if lib.name == "cupy" and "softgpu" not in sys.modules:
            return  # Any MPI library can read the software device's memory, but not a card's.
        wide, post, staged, calls = normal((60, 1100)), Ranks._post, [], iter(range(10**6))
        patch.setattr(Ranks, "_post", lambda self, *given: staged.append(given[0].size) or post(self, *given))
        for setting in "01":
            patch.setenv("XINV_CUDA_AWARE_MPI", setting)
            direct, staged[:] = comm.Dup(), []
            A = RowPartitioned(lib.array(wide[mine]), direct)
            assert error(A.H @ own(d), wide.T @ d) < 1e-12
            assert error(xinv.lsqr(A, own(d), damp=2).x, lapack(wide, d, 2)) < 1e-7
            assert error(xinv.invert(A, own(d), sigma=1, damp=2).model, lapack(wide, d, 2)) < 1e-7
            assert (1100 in staged) == (1101 in staged) == (setting == "0" or lib.name != "cupy")

        def failing(y):
            if last and next(calls) == 5:
                raise OSError("the disk is gone")
            return lib.array(wide[mine].T) @ y

        flaky = xinv.FunctionOperator(wide[mine].shape, lambda x: lib.array(wide[mine]) @ x, failing)
        with pytest.raises(OSError, match="the disk is gone"):
            xinv.lsqr(RowPartitioned(flaky, direct), own(d))
        assert error(A.H @ own(d), wide.T @ d) < 1e-12


def check_that_the_cores_are_shared():
    from threadpoolctl import threadpool_info

    share = max(len(os.sched_getaffinity(0)) // comm.size, 1) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    assert xinv.get_num_threads() <= share
    assert max((library["num_threads"] for library in threadpool_info()), default=1) <= share


if __name__ == "__main__":
    warnings.simplefilter("error")
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
    if last:
        print("all checks passed")
