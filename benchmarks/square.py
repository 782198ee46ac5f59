"""Indefinite and unsymmetric systems beside SciPy and PETSc, and multigrid beside PyAMG."""

import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import diffusion, laplacian, right_hand_side
from xinv import preconditioners

_STEPS, _RTOL = 60, 1e-7


def steps():
    """Whole calls from the plain matrix."""
    plain, rows = laplacian(1000, 2), []
    flow = plain + scipy.sparse.diags_array([0.2, -0.2], offsets=[0, -1], shape=plain.shape)
    shifted, b = plain - 0.01 * scipy.sparse.eye_array(10**6), right_hand_side(plain)
    for name, A in (("minres", shifted), ("gmres", flow), ("bicgstab", flow)):
        limit = {"restart": 30, "maxiter": _STEPS // 30} if name == "gmres" else {"maxiter": _STEPS}
        ours = partial(getattr(xinv, name), A, b, rtol=0, maxiter=_STEPS)
        assert ours().iterations == _STEPS
        seconds = side_by_side(
            {"ours": ours, "peer": partial(getattr(scipy.sparse.linalg, name), A, b, rtol=0, **limit)}
        )
        each = {who: total / _STEPS for who, total in seconds.items()}
        rows.append({"Solver": name, "xinv": figure(1e3 * each["ours"]), "SciPy": versus(each["peer"], each["ours"])})
    table("Milliseconds a step, on 1000² points", rows)


def small_gmres():
    """Where the host's share of a step shows. PETSc comes from conda-forge, as petsc4py."""
    try:
        from petsc4py import PETSc
    except ImportError:
        print("SKIPPED: GMRES beside PETSc, since petsc4py is not installed.")
        return
    rows, steps = [], 120
    for side in (50, 100, 300):
        A = laplacian(side, 2)
        A = scipy.sparse.csr_array(A + scipy.sparse.diags_array([0.2, -0.2], offsets=[0, -1], shape=A.shape))
        b, peer = right_hand_side(A), PETSc.KSP().create()
        peer.setOperators(PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data)))
        peer.setType("gmres")
        peer.getPC().setType("none")
        peer.setTolerances(rtol=0, atol=0, max_it=steps)
        vectors = PETSc.Vec().createWithArray(b), PETSc.Vec().createWithArray(0 * b)
        ours = partial(xinv.gmres, xinv.asoperator(A), b, rtol=0, maxiter=steps)
        seconds = side_by_side({"ours": ours, "peer": partial(peer.solve, *vectors)})
        assert ours().iterations == peer.getIterationNumber() == steps
        each = {who: total / steps for who, total in seconds.items()}
        rows.append(
            {"Unknowns": f"{len(b):,}", "xinv": figure(1e3 * each["ours"]), "PETSc": versus(each["peer"], each["ours"])}
        )
    table("Milliseconds a step of GMRES(30)", rows)


def _timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def multigrid():
    """PyAMG gets our options for its hierarchy, since it takes four times as long with its own."""
    import pyamg

    rows, _ = [], xinv.cg(small := diffusion(300, 2), np.ones(300**2), M=preconditioners.multigrid(small), rtol=1e-4)
    for side, axes in ((1000, 2), (100, 3)):
        A, b = diffusion(side, axes), np.random.default_rng(0).standard_normal(side**axes)
        solve = partial(xinv.cg, xinv.asoperator(A), b, rtol=_RTOL)
        (M, setup), options = _timed(partial(preconditioners.multigrid, A)), {"max_coarse": 200}
        setup += _timed(partial(M.matvec, b))[1]  # The first product stores its matrices.
        options |= {
            "strength": ("symmetric", {"theta": 0.02}),
            "smooth": ("jacobi", {"omega": 1.6, "weighting": "local"}),
        }
        hierarchy, theirs = _timed(partial(pyamg.smoothed_aggregation_solver, A, **options))
        peer = partial(hierarchy.solve, b, tol=_RTOL, accel="cg", residuals=(history := []))
        assert np.linalg.norm(b - A @ peer()) < 2 * _RTOL * np.linalg.norm(b)
        seconds = side_by_side({"ours": partial(solve, M=M), "peer": peer})
        with warnings.catch_warnings(action="ignore"):
            factor, factoring = _timed(partial(preconditioners.incomplete_cholesky, A))
            others = _timed(partial(solve, M=factor)), _timed(solve)
        found = {
            "multigrid": (setup, seconds["ours"], solve(M=M).iterations),
            "PyAMG": (theirs, seconds["peer"], len(history) - 1),
        }
        for name, before, (result, taken) in zip(("incomplete_cholesky", "none"), (factoring, 0), others, strict=True):
            found[name] = before, taken, f"{result.iterations}{', unfinished' * (not result.converged)}"
        tenth = diffusion(round(side / 10 ** (1 / axes)), axes)
        fewer = xinv.cg(tenth, b[: tenth.shape[0]], M=preconditioners.multigrid(tenth), rtol=_RTOL).iterations
        rows += [
            {
                "Points": f"{side}^{axes}",
                "M": name,
                "Set-up": figure(before),
                "Solve": versus(taken, seconds["ours"], 1),
            }
            | {"Steps": count, "At a tenth of the size": fewer if name == "multigrid" else ""}
            for name, (before, taken, count) in found.items()
        ]
    table("Seconds for CG to 1e-7, on diffusion with a contrast of a million", rows)


def other_dtypes():
    """Complex steps beside SciPy's, and single precision beside double. The mesh is a stencil in no good order."""
    rows, steps = [], 90
    for name in ("stencil", "mesh"):
        A = _plane(362, name) - (0.001 - 0.0005j) * scipy.sparse.eye_array(362**2)
        b = right_hand_side(A) + 0j
        for solver, limit in (("bicgstab", {"maxiter": steps}), ("gmres", {"restart": 30, "maxiter": steps // 30})):
            ours = partial(getattr(xinv, solver), A, b, rtol=0, maxiter=steps)
            assert ours().iterations == steps
            seconds = side_by_side(
                {"ours": ours, "peer": partial(getattr(scipy.sparse.linalg, solver), A, b, rtol=0, **limit)}
            )
            each = {who: total / steps for who, total in seconds.items()}
            rows.append(
                {
                    "Matrix": name,
                    "Solver": solver,
                    "xinv": figure(1e3 * each["ours"]),
                    "SciPy": versus(each["peer"], each["ours"]),
                }
            )
    table("Milliseconds a complex step, on 362² points", rows)
    rows = []
    for name in ("stencil", "mesh"):
        A = _plane(2000, name)
        calls = {
            dtype: partial(xinv.cg, xinv.asoperator(A.astype(dtype)), np.ones(A.shape[0], dtype), rtol=0, maxiter=steps)
            for dtype in "fd"
        }
        assert all(call().iterations == steps for call in calls.values())
        each = {dtype: total / steps for dtype, total in side_by_side(calls).items()}
        rows.append({"Matrix": name, "float32": figure(1e3 * each["f"]), "float64": versus(each["d"], each["f"])})
    table("Milliseconds a step of CG, on 2000² points", rows)


def _plane(side, kind):
    A = scipy.sparse.csr_array(laplacian(side, 2))
    order = np.argsort(np.arange(side**2) + np.random.default_rng(0).uniform(0, 500, side**2))
    return A if kind == "stencil" else A[order][:, order]
