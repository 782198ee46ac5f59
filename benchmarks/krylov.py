"""The Krylov solvers against SciPy and PyLops. Every contender takes the same number of steps."""

from functools import partial
from timeit import timeit
from unittest import mock

import numpy as np
import scipy.sparse.linalg

import xinv
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import DATA, laplacian, matrix, right_hand_side


def ours(method, A, b, steps):
    result = getattr(xinv, method)(A, b, rtol=0, maxiter=steps)
    assert np.all(result.iterations == steps)
    return result.x


def scipys(method, A, b, steps):
    if method == "cg":
        x, taken = scipy.sparse.linalg.cg(A, b, rtol=0, maxiter=steps)
    else:
        x, _, taken, *_ = scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps)
    assert taken == steps
    return x


def pylopss(method, A, b, steps):
    import pylops
    from pylops.optimization import basic

    exact = {"atol": 0, "btol": 0, "conlim": 0, "calc_var": False} if method == "lsqr" else {"tol": 0}
    start = np.zeros_like(b, shape=A.shape[1])
    return getattr(basic, method)(pylops.MatrixMult(A), b, x0=start, niter=steps, **exact)[0]


def _against_scipy(label, A, b, steps, rounds=3, operator=None):
    columns = np.ascontiguousarray(np.atleast_2d(b.T))
    ours("lsqr", operator or A, b, 1)
    contenders = {
        "xinv": partial(ours, "lsqr", operator or A, b, steps),
        "SciPy": lambda: [scipys("lsqr", A, column, steps) for column in columns],
    }
    seconds = side_by_side(contenders, rounds)
    return {"Case": label, "xinv": figure(1e3 * seconds["xinv"]), "SciPy": versus(seconds["SciPy"], seconds["xinv"])}


def small_problem():
    if not DATA.is_dir():
        print(f"\nNo data in {DATA}, so illc1033 is left out; set XINV_DATA.")
        return
    A = xinv.read_matrix(DATA / "matrices" / "illc1033.mtx.gz")
    b = xinv.read_vector(DATA / "matrices" / "illc1033_rhs1.mtx.gz")
    table("Milliseconds for LSQR from the plain matrix", [_against_scipy("illc1033, 3000 steps", A, b, 3000, 15)])


def with_setup():
    A = matrix("rays2d")
    rows = [_against_scipy(f"rays2d, {steps} steps", A, right_hand_side(A), steps) for steps in (10, 100)]
    table("Milliseconds for LSQR from the plain matrix, set-up included", rows)


def many_columns():
    rows = []
    for name in ("rays2d", "rays3d"):
        A = matrix(name)
        rows.append(_against_scipy(f"{name}, 20 steps", A, right_hand_side(A, 16), 20, 1, xinv.asoperator(A)))
    table("Milliseconds for LSQR with 16 right-hand sides, against 16 SciPy solves", rows)


def reordering():
    rows = []
    for name in ("rays2d", "rays3d"):
        A = matrix(name)
        with mock.patch("xinv_cpu.sparse.order_for_tiles", return_value=None):
            operators = {"given": xinv.asoperator(A)}
        operators["sorted"] = xinv.asoperator(A)
        work = {order: partial(ours, "lsqr", B, right_hand_side(A), 20) for order, B in operators.items()}
        seconds = side_by_side(work, 9)
        given = versus(seconds["given"], seconds["sorted"], 0.02)
        rows.append({"Problem": name, "Rows sorted": figure(50 * seconds["sorted"]), "In the given order": given})
    table("Milliseconds an LSQR iteration", rows)


def drop_in():
    """Whole calls with SciPy's default tolerances, from the plain matrix."""
    cases = {"lsqr, rays2d, damp=30": ("lsqr", matrix("rays2d"), {"damp": 30})}
    for side in (32, 100, 300):
        cases[f"cg, {side}x{side} Laplacian"] = "cg", laplacian(side, 2), {}
        cases[f"cg, {side}x{side} Laplacian, callback"] = "cg", laplacian(side, 2), {"callback": len}
    rows = []
    for label, (method, A, options) in cases.items():
        modules = {"xinv": xinv.compat, "SciPy": scipy.sparse.linalg}
        work = {who: partial(getattr(modules[who], method), A, right_hand_side(A), **options) for who in modules}
        # Each turn starts with cold caches, which a single small solve would mostly measure.
        calls = max(20_000 // A.shape[0], 1)
        turns = {who: partial(timeit, solve, number=calls) for who, solve in work.items()}
        seconds = {who: time / calls for who, time in side_by_side(turns, 3 if method == "lsqr" else 9).items()}
        peer = versus(seconds["SciPy"], seconds["xinv"])
        rows.append({"Call": label, "xinv.compat": figure(1e3 * seconds["xinv"]), "SciPy": peer})
    table("Milliseconds after changing the import", rows)
