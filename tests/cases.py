"""Problems with independent answers."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xinv
from libraries import host

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
DEFINITE = {"cg": xinv.cg, "descent": xinv.steepest_descent}
INDEFINITE = {"minres": xinv.minres, "gmres": xinv.gmres, "bicgstab": xinv.bicgstab}
SQUARE = DEFINITE | INDEFINITE
KRYLOV_LEAST_SQUARES = {"cgls": xinv.cgls, "lsqr": xinv.lsqr, "lsmr": xinv.lsmr}
LEAST_SQUARES = KRYLOV_LEAST_SQUARES | {"ls_descent": partial(xinv.steepest_descent, least_squares=True)}


def solvers(table):
    return pytest.mark.parametrize("solver", table.values(), ids=table)


square, least_squares, every_solver = solvers(DEFINITE), solvers(LEAST_SQUARES), solvers(SQUARE | LEAST_SQUARES)
every_dtype = pytest.mark.parametrize("dtype", DTYPES)
every_form = pytest.mark.parametrize("form", ["dense", "sparse", "function"])


def normal(shape, dtype=np.float64, seed=0):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * generator.standard_normal(shape)
    return values.astype(dtype)


def tridiagonal(order, diagonal=3.0):
    return diagonal * np.eye(order) - np.eye(order, k=1) - np.eye(order, k=-1)


def neumann(order):
    matrix = tridiagonal(order, 2.0)
    matrix[0, 0] = matrix[-1, -1] = 1
    return matrix


def laplacian(*sides):
    matrix = scipy.sparse.csr_array((1, 1))
    for side in sides:
        matrix = scipy.sparse.kronsum(matrix, scipy.sparse.csr_array(tridiagonal(side, 2.0)))
    return scipy.sparse.csr_array(matrix)


def with_spectrum(rows, values, dtype=np.float64, seed=0, columns=None):
    """A matrix with these singular values."""
    left = np.linalg.qr(normal((rows, len(values)), dtype, seed))[0]
    right = np.linalg.qr(normal((columns or len(values), len(values)), dtype, seed + 1))[0]
    return ((left * values) @ right.conj().T).astype(dtype)


def definite(values, dtype=np.float64, seed=0):
    """A Hermitian matrix with these eigenvalues."""
    basis = np.linalg.qr(normal((len(values),) * 2, dtype, seed))[0]
    matrix = (basis * values) @ basis.conj().T
    return ((matrix + matrix.conj().T) / 2).astype(dtype)


def householder_problem(rows, columns, multiplicity, power, residual):
    """Paige and Saunders' test problem: A, b, and the solution."""
    y, z = np.sin(4 * np.pi * np.arange(1, rows + 1) / rows), np.cos(4 * np.pi * np.arange(1, columns + 1) / columns)
    Y, Z = (np.eye(len(v)) - 2 * np.outer(v, v) / (v @ v) for v in (y, z))
    values = ((np.arange(columns) // multiplicity + 1) * multiplicity / columns) ** power
    A, x = Y[:, :columns] * values @ Z, np.arange(columns, dtype=float)[::-1]
    return A, A @ x + residual * Y[:, columns:] @ np.cos(np.arange(rows - columns)), x


S = tridiagonal(12)
R = with_spectrum(20, np.linspace(1, 5, 8))


def problem(solver, dtype=np.float64):
    """S or R, whichever suits the solver, and a right-hand side. Steepest descent on R would be slow to test."""
    A = S if solver in SQUARE.values() else R
    if solver is LEAST_SQUARES["ls_descent"]:
        A = with_spectrum(20, np.linspace(1, 1.6, 8))
    return A.astype(dtype), normal(len(A), dtype, seed=5)


def lapack(A, b, damp=0.0):
    A, b = (np.asarray(part, np.result_type(part, np.float64)) for part in (A, b))
    if damp:
        A, b = np.vstack([A, damp * np.eye(A.shape[1])]), np.concatenate([b, np.zeros((A.shape[1], *b.shape[1:]))])
    return scipy.linalg.lstsq(A, b, cond=1e-13)[0]


def error(x, exact):
    """The relative error in the 2-norm, safe at any scale."""
    scale = np.abs(exact).max()
    return np.linalg.norm((host(x) - exact) / scale) / np.linalg.norm(exact / scale)


def accuracy(dtype):
    """What the default tolerance gives on a well-conditioned problem."""
    return 1e-6 if np.finfo(dtype).bits == 64 else 1e-3


class Known:
    """An entry of known-answers.json."""

    entries = {entry["id"]: entry for entry in json.loads(Path(__file__).with_name("known-answers.json").read_text())}  # noqa: RUF012

    def __init__(self, name):
        self.entry = self.entries[name]
        self.expected = self.entry["expected"]

    def __getitem__(self, key):
        return np.array(self.entry["inputs"][key], float)

    def check(self, key, value):
        rtol, atol = self.entry.get("tol_for", {}).get(key, self.entry["tol"])
        value = host(value) if hasattr(value, "shape") and not isinstance(value, np.generic) else value
        np.testing.assert_allclose(value, self.expected[key], rtol=rtol, atol=atol, err_msg=key)

    @classmethod
    def named(cls, prefix):
        return pytest.mark.parametrize("name", [name for name in cls.entries if name.startswith(prefix)])
