"""The time from a plain matrix to a solution within 1e-8, beside the best of the peers that are installed.

PETSc, CHOLMOD and UMFPACK come from conda-forge, as petsc4py, scikit-sparse and scikit-umfpack. Each peer is tried
once, and the best one then takes turns with xinv.
"""

import os
import sys
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks import ROOT
from benchmarks.measure import figure, side_by_side, table
from benchmarks.systems import CASES, Case

_RTOL, _COUNTED = 1e-8, 0.02
_MOST_STEPS = 1500
_DATA = Path(os.environ.get("XINV_DATA", ROOT.parent / "shared" / "data")) / "matrices"
_FILES = "1138_bus.mtx", "west0479.mtx", "young1c.mtx", "illc1033.mtx.gz", "well1850.mtx.gz"


def cholmod(case):
    from sksparse.cholmod import cholesky

    return cholesky(scipy.sparse.csc_matrix(case.A.T))


def cholmod_on_the_normal_equations(case):
    from sksparse.cholmod import cholesky_AAt

    A, factor = case.A, cholesky_AAt(scipy.sparse.csc_matrix(case.A.T))

    def refined(b):
        x = factor(A.T @ b)
        return x + factor(A.T @ (b - A @ x))

    return refined


def umfpack(case):
    from scikits.umfpack import splu

    return splu(scipy.sparse.csc_matrix(case.A)).solve


def superlu(case, **options):
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(case.A), **options).solve


def pyamg(case):
    import pyamg

    hierarchy = pyamg.smoothed_aggregation_solver(case.A.copy(), B=case.near_null, improve_candidates=None)
    return _column_by_column(partial(hierarchy.solve, tol=_RTOL, accel="cg", maxiter=200))


def petsc(case, method, preconditioner):
    from petsc4py import PETSc

    A, block = case.A, {3: 2, 6: 3}[case.near_null.shape[1]] if case.near_null is not None else 1
    matrix = PETSc.Mat().createAIJ(A.shape, bsize=block, csr=(A.indptr, A.indices, A.data))
    if case.near_null is not None:
        vectors = [PETSc.Vec().createWithArray(v.copy()) for v in np.linalg.qr(case.near_null)[0].T]
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setType(method)
    solver.getPC().setType(preconditioner)
    solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    solver.setTolerances(rtol=_RTOL, max_it=_MOST_STEPS if preconditioner in ("icc", "ilu", "jacobi") else 100)

    def solve(b):
        x = np.zeros(len(b))
        solver.solve(PETSc.Vec().createWithArray(np.ascontiguousarray(b)), PETSc.Vec().createWithArray(x))
        return x

    return _column_by_column(solve)


def _column_by_column(solve):
    return lambda b: solve(b) if b.ndim == 1 else np.stack([solve(column) for column in b.T], axis=1)


def peers_for(case):
    A = case.A
    if A.shape[0] != A.shape[1] and not scipy.sparse.issparse(A):
        return {"gelsd": lambda case: lambda b: scipy.linalg.lstsq(A, b, check_finite=False)[0]}
    if not scipy.sparse.issparse(A):
        factor = partial(scipy.linalg.cho_factor, A.T, lower=True, check_finite=False)
        return {"LAPACK's Cholesky": lambda case: partial(scipy.linalg.cho_solve, factor(), check_finite=False)}
    if A.shape[0] != A.shape[1]:
        return {"CHOLMOD on A'A": cholmod_on_the_normal_equations}
    is_real, is_one = A.dtype.kind != "c", case.steps == case.b.ndim == 1
    if is_real and abs(A - A.T).max() < 1e-12 * abs(A).max():
        of_petsc = {
            f"PETSc {name}": partial(petsc, method="cg", preconditioner=name.lower())
            for name in ("Jacobi", "ICC", "GAMG", "hypre")
        }
        return {"CHOLMOD": cholmod} | (of_petsc | {"PyAMG": pyamg} if is_one else {})
    of_petsc = {
        f"PETSc {name}": partial(petsc, method="bcgs", preconditioner=name.lower()) for name in ("ILU", "GAMG", "hypre")
    }
    tuned = partial(superlu, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.001, options={"SymmetricMode": True})
    return {"UMFPACK": umfpack, "SuperLU": superlu, "SuperLU, tuned": tuned} | (of_petsc if is_real else {})


def ours(case, methods):
    if case.steps > 1:
        solve = xinv.prepare(case.A, solves=case.steps).solve
    elif case.A.shape[0] == case.A.shape[1]:
        solve = partial(xinv.solve, case.A, near_null=case.near_null)
    else:
        solve = partial(xinv.lstsq, case.A)

    def noting(b):
        methods.append((result := solve(b)).method)
        return result.x

    return noting


def whole_call(prepare, case):
    """The last right-hand side, and its solution."""
    solve, b = prepare(case), case.b
    for _ in range(case.steps - 1):
        b = case.mass @ solve(b)
    return b, solve(b)


def is_right(case, b, x):
    residual = b - case.A @ x
    if case.A.shape[0] == case.A.shape[1]:
        return np.linalg.norm(residual) <= 1.5 * _RTOL * np.linalg.norm(b)
    return np.linalg.norm(case.A.T @ residual) <= _RTOL * abs(case.A).max() * case.A.shape[1] ** 0.5 * np.linalg.norm(
        residual
    )


def best_peer(case):
    seconds = {}
    for name, prepare in peers_for(case).items():
        started = time.perf_counter()
        try:
            found = whole_call(prepare, case)
        except (ImportError, RuntimeError):  # It is missing, or has broken down.
            continue
        if is_right(case, *found):
            seconds[name] = time.perf_counter() - started
    return min(seconds, key=seconds.get, default=None)


def from_a_file(name):
    A = scipy.sparse.csr_array(xinv.read_matrix(_DATA / name))
    return Case(A, np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype))


def beside_the_best():
    if not find_spec("skfem"):
        print("\nSKIPPED: the time to the answer, since scikit-fem is not installed.")
        return
    warnings.filterwarnings("ignore", module="scikits.umfpack")
    cases = CASES | {name.partition(".")[0]: partial(from_a_file, name) for name in _FILES if _DATA.is_dir()}
    rows, ratios = [], []
    for name, build in cases.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        case, methods = build(), []
        prepare = partial(ours, methods=methods)
        assert is_right(case, *whole_call(prepare, case)), name
        peer = best_peer(case)
        contenders = {"xinv": prepare} | ({peer: peers_for(case)[peer]} if peer else {})
        seconds = side_by_side({who: partial(whole_call, prepare, case) for who, prepare in contenders.items()})
        rows.append(
            {"Case": name, "Unknowns": f"{case.A.shape[1]:,}", "Method": methods[-1], "xinv": figure(seconds["xinv"])}
        )
        if peer:
            ratio = seconds[peer] / seconds["xinv"]
            ratios += [ratio] * (seconds[peer] >= _COUNTED)
            rows[-1] |= {"The best peer": peer, "Its seconds": figure(seconds[peer]), "Ratio": f"{ratio:.2g}"}
    table("Seconds from the plain matrix to 1e-8", rows)
    if ratios:
        mean = np.exp(np.log(ratios).mean())
        print(f"\nThe geometric mean of the {len(ratios)} ratios whose peer takes 20 ms or more: {mean:.2f}")


if __name__ == "__main__":
    beside_the_best()
