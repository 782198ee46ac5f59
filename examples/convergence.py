"""
How the solvers converge
========================

The error of every square solver on one problem, against CG's error bound.
"""

import matplotlib.pyplot as plt
import numpy as np

import xinv

side, steps = 24, 150
A = xinv.asoperator(xinv.problems.poisson(side).G)
exact = np.random.default_rng(0).random(side * side)
b = A @ exact


def energy_errors(solver, **options):
    """The error in the A-norm at every step, relative to that of the start."""
    errors = [exact]
    solver(A, b, rtol=0, maxiter=steps, callback=lambda info: errors.append(exact - info.x), **options)
    return np.sqrt([error @ (A @ error) / (exact @ b) for error in errors])


figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
for solver in (xinv.jacobi, xinv.steepest_descent, xinv.gauss_seidel, xinv.sor, xinv.cg):
    axes.semilogy(energy_errors(solver), label=solver.__name__)
axes.semilogy(energy_errors(xinv.cg, M=xinv.preconditioners.incomplete_cholesky(A)), label="cg, incomplete Cholesky")
root = np.sqrt(xinv.estimate_condition(A))
axes.semilogy(2 * ((root - 1) / (root + 1)) ** np.arange(steps + 1), "k--", label="CG's bound")
axes.set(xlabel="step", ylabel="relative error in the A-norm", title=f"The Laplacian on {side} x {side} points")
figure.legend(loc="outside lower center", ncols=3)
plt.show()
