"""Relaxation and preconditioners, against SciPy and PyAMG."""

from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from pyamg.relaxation import relaxation

import xinv
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import DATA, laplacian, matrix, right_hand_side
from xinv import preconditioners

SWEEPS = 40


def sweeps():
    A = matrix("poisson3d")
    operator, legacy, b = xinv.asoperator(A), scipy.sparse.csr_matrix(A), right_hand_side(A)

    def pyamgs(method, **keywords):
        x = np.zeros(len(b))
        getattr(relaxation, method)(legacy, x, b, iterations=SWEEPS, **keywords)
        return x

    def ours(method, **keywords):
        return getattr(xinv, method)(operator, b, rtol=0, maxiter=SWEEPS, **keywords).x

    rows = []
    for method, keywords in (("jacobi", {}), ("gauss_seidel", {}), ("sor", {"omega": 1.5})):
        np.testing.assert_allclose(ours(method, **keywords), pyamgs(method, **keywords), atol=1e-10)
        orderings = ("natural",) if method == "jacobi" else ("natural", "colored")
        contenders = {ordering: partial(ours, method, ordering=ordering, **keywords) for ordering in orderings}
        contenders[orderings[-1]]()
        seconds = side_by_side(contenders | {"PyAMG": partial(pyamgs, method, **keywords)})
        for ordering in orderings:
            each, peer = seconds[ordering] / SWEEPS, seconds["PyAMG"] / SWEEPS
            rows.append({"Method": f"{method}, {ordering}", "xinv": figure(1e3 * each), "PyAMG": versus(peer, each)})
    table("Milliseconds a sweep on poisson3d. Ours includes the residual, and PyAMG's does not.", rows)
    result = xinv.sor(laplacian(40, 2), np.ones(1600))
    row = {
        "omega": f"{result.omega:.4f}",
        "Theory": f"{2 / (1 + np.sin(np.pi / 41)):.4f}",
        "Sweeps to 1e-8": result.iterations,
    }
    table(
        'omega="auto" on the 40x40 Laplacian',
        [row | {"Products for the estimate": result.products - result.iterations}],
    )


def preconditioned():
    if not DATA.is_dir():
        print(f"\nNo data in {DATA}, so 1138_bus is left out; set XINV_DATA.")
        return
    A = xinv.read_matrix(DATA / "matrices" / "1138_bus.mtx")
    b, steps = A @ right_hand_side(A), {}

    def ours(name, build):
        result = xinv.cg(A, b, M=build(A))
        steps[name] = result.iterations if result.converged else "failed"

    def scipys(name, build):
        taken = []
        x, _ = scipy.sparse.linalg.cg(A, b, rtol=1e-8, maxiter=5000, M=build(), callback=lambda x: taken.append(1))
        steps[name] = len(taken) if np.linalg.norm(b - A @ x) <= 1.1e-8 * np.linalg.norm(b) else "failed"

    def factored(factorise, **keywords):
        return scipy.sparse.linalg.LinearOperator(A.shape, factorise(A.tocsc(), **keywords).solve, dtype=float)

    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    builders = {"none": lambda A: None} | {
        name: getattr(preconditioners, name) for name in ("jacobi", "ssor", "incomplete_cholesky")
    }
    builders["SciPy's spilu, symmetric mode"] = lambda A: factored(scipy.sparse.linalg.spilu, **symmetric)
    peers = {
        "none": lambda: None,
        "diagonal": lambda: scipy.sparse.diags_array(1 / A.diagonal()),
        "spilu": partial(factored, scipy.sparse.linalg.spilu),
        "spilu, symmetric mode": partial(factored, scipy.sparse.linalg.spilu, **symmetric),
    }
    contenders = {f"xinv, {name}": partial(ours, f"xinv, {name}", build) for name, build in builders.items()}
    contenders |= {f"SciPy, {name}": partial(scipys, f"SciPy, {name}", build) for name, build in peers.items()}
    seconds = side_by_side(contenders, 5)
    table(
        "CG on 1138_bus to 1e-8, set-up included",
        [{"CG and M": name, "Steps": steps[name], "ms": figure(1e3 * seconds[name])} for name in contenders],
    )
