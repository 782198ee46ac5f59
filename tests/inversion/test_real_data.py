import numpy as np
import scipy.io

import xinv
from cases import KRYLOV_LEAST_SQUARES, error, lapack, normal, solvers


@solvers(KRYLOV_LEAST_SQUARES)
def test_illc1033_with_all_defaults(data, solver):
    A, b = (scipy.io.mmread(data / "matrices" / f"illc1033{part}.mtx.gz", spmatrix=False) for part in ("", "_rhs1"))
    assert error(solver(A, b).x, lapack(A.toarray(), b)) < 1e-6


def test_definite_matrices(data):
    A = xinv.read_matrix(data / "matrices" / "1138_bus.mtx")
    b = normal(1138)
    assert error(xinv.cg(A, b).x, np.linalg.solve(A.toarray(), b)) < 1e-6


def test_the_stacked_australian_system(data):
    folder = data / "australia"
    G, L = xinv.read_matrix(folder / "G.npz"), xinv.read_matrix(folder / "L.npz")
    paths = np.genfromtxt(folder / "paths.csv", delimiter=",", names=True)
    slowness, weights = paths[paths.dtype.names[4]], 1 / paths[paths.dtype.names[5]]
    reference = np.full(G.shape[1], slowness.mean())
    b = np.concatenate([weights * (slowness - G @ reference), np.zeros(L.shape[0])])
    result = xinv.lsqr(xinv.vstack([xinv.diags(weights) @ G, 162.055 * L]), b)
    assert error(reference + result.x, np.load(folder / "exact.npz")["model"]) < 1e-6
