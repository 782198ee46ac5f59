import numpy as np
import pytest
import scipy.linalg

import xinv
from cases import KRYLOV_LEAST_SQUARES, Known, solvers
from libraries import host


def iterates(lib, solver, A, b, steps):
    seen = []
    result = lib.solve(solver, A, b, rtol=0, maxiter=steps, callback=lambda info: seen.append(host(info.x)))
    return seen, result


@Known.named("steepest-descent")
def test_steepest_descent(lib, name):
    known = Known(name)
    seen, result = iterates(lib, xinv.steepest_descent, known["A"], known["b"], 10)
    for step in (1, 2):
        known.check(f"x{step}", seen[step - 1])
        known.check(f"r{step}", known["b"] - known["A"] @ seen[step - 1])
    known.check("norm_r10", result.residual_norm)


def test_energy_gap(lib):
    known = Known("energy-gap")
    known.check("gap", known["b"] @ host(lib.solve(xinv.cg, known["A"], known["b"]).x) / 2)


@Known.named("cg-hilbert")
def test_cg_on_hilbert(lib, name):
    known = Known(name)
    order = int(known["n"])
    known.check(
        "x", lib.solve(xinv.cg, scipy.linalg.hilbert(order), np.ones(order), rtol=0, maxiter=int(known["steps"])).x
    )


def test_cg_error(lib):
    known, values = Known("cg-error-bound"), np.arange(1.0, 101)
    seen, _ = iterates(lib, xinv.cg, np.diag(values), np.ones(100), 10)
    energies = [values @ (seen[int(k) - 1] - 1 / values) ** 2 for k in known["k"]]
    known.check("ratio", np.sqrt(energies / np.sum(1 / values)))


@pytest.mark.parametrize("solver", [xinv.cgls, xinv.lsqr])
@pytest.mark.parametrize("name", ["cgls-4x2", "lsqr-inconsistent"])
def test_least_squares_iterates(lib, solver, name):
    known = Known(name)
    seen, _ = iterates(lib, solver, known["A"], known["b"], 2)
    known.check("x1", seen[0])
    known.check("x2", seen[1])


def test_sparse_products(lib):
    known = Known("sparse-3x4")
    A = xinv.asoperator(lib.sparse(known["A"]))
    known.check("Ax", A @ lib.array(known["x"]))
    known.check("ATy", A.T @ lib.array(known["y"]))


@solvers(KRYLOV_LEAST_SQUARES)
@Known.named("pinv")
def test_shortest_solution(lib, solver, name):
    known = Known(name)
    known.check("m", lib.solve(solver, known["A"], known["d"], rtol=1e-14).x)


@solvers(KRYLOV_LEAST_SQUARES)
@Known.named("depth-velocity-damped")
def test_damped(lib, solver, name):
    known = Known(name)
    known.check("m", lib.solve(solver, known["A"], known["d"], damp=float(np.sqrt(known["lam"]))).x)


@solvers(KRYLOV_LEAST_SQUARES)
def test_nearly_singular(lib, solver):
    known = Known("near-singular-2x2")
    known.check("m2_damped", lib.solve(solver, known["A"], known["d2"], damp=known["lam"] ** 0.5, rtol=1e-14).x)
    known.check("m", lib.solve(solver, known["A"], known["d"], rtol=0, maxiter=20).x)
    known.check("m2", lib.solve(solver, known["A"], known["d2"], rtol=0, maxiter=20).x)
    known = Known("near-parallel-2x2")
    known.check("m", lib.solve(solver, known["A"], known["d"], rtol=1e-13).x)


def test_weighted(lib):
    known = Known("covariance-4x2")
    weights = xinv.diags(lib.array(known["variance"] ** -0.5))
    result = xinv.lsqr(weights @ lib.sparse(known["A"]), weights @ lib.array(known["d"]), rtol=0, maxiter=10)
    known.check("m_weighted", result.x)
