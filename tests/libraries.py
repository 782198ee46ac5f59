"""The array libraries that the tests run on."""

import importlib
import os
from contextlib import nullcontext

import numpy as np
import scipy.sparse

import xinv
from xinv._core.placement import portable_only
from xinv_portable.arrays import to_numpy

CHOSEN = os.environ.get("XINV_TEST_LIBRARIES", "numpy,portable,strict").split(",")
MODULES = {
    "numpy": "numpy",
    "portable": "numpy",
    "strict": "array_api_strict",
    "torch": "torch",
    "jax": "jax.numpy",
    "cupy": "cupy",
}


def host(array):
    return np.asarray(to_numpy(array))


class Library:
    def __init__(self, name):
        self.name = name
        self.xp = importlib.import_module(MODULES[name])
        if name == "jax":
            importlib.import_module("jax").config.update("jax_enable_x64", True)

    def context(self):
        return portable_only() if self.name in ("portable", "strict") else nullcontext()

    def array(self, values):
        return self.xp.asarray(np.array(values))

    def sparse(self, matrix):
        """A sparse matrix that goes with this library's vectors."""
        matrix = matrix if scipy.sparse.issparse(matrix) else scipy.sparse.csr_array(matrix)
        if self.name == "cupy":
            return importlib.import_module("cupyx.scipy.sparse").csr_matrix(scipy.sparse.csr_matrix(matrix))
        return matrix

    def function(self, matrix, **keywords):
        forward, adjoint = self.array(matrix), self.array(matrix.conj().T)
        return xinv.FunctionOperator(
            matrix.shape, lambda x: forward @ x, lambda y: adjoint @ y, matrix.dtype, **keywords
        )

    def matrix(self, matrix, form):
        return {"dense": self.array, "sparse": self.sparse, "function": self.function}[form](matrix)

    def solve(self, solver, A, b, form="sparse", **keywords):
        """Solve with NumPy inputs moved to this library."""
        if "x0" in keywords:
            keywords["x0"] = self.array(keywords["x0"])
        if isinstance(keywords.get("M"), np.ndarray):
            keywords["M"] = self.matrix(keywords["M"], form)
        return solver(self.matrix(A, form), self.array(b), **keywords)
