"""`svds` and `eigsh` from the plain matrix to residuals of 1e-8: ``python -m benchmarks.eigen [word ...]``."""

import sys
import warnings
from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks import systems
from benchmarks.measure import figure, side_by_side, table
from benchmarks.problems import laplacian, matrix


def text(documents=40_000, terms=20_000, topics=150):
    """Documents on a few topics each, with words by Zipf's law, weighted by tf-idf."""
    generator = np.random.default_rng(0)
    rows = np.repeat(np.arange(documents), generator.integers(30, 200, documents))
    ranks = (terms ** generator.random(len(rows))).astype(int) - 1
    topic = (topics * generator.random((documents, 3)) ** 2).astype(int)[rows, generator.integers(3, size=len(rows))]
    orders = np.array([generator.permutation(terms) for _ in range(topics)])
    words = np.where(generator.random(len(rows)) < 0.5, ranks, orders[topic, ranks])
    A = scipy.sparse.csr_array((np.ones(len(rows)), (rows, words)), shape=(documents, terms))
    A.data = np.log1p(A.data) * np.log(documents / np.bincount(A.indices).clip(1))[A.indices]
    return A, 100


def ratings(users=6000, films=3700, count=1_000_000):
    """Of the shape of MovieLens 1M."""
    generator = np.random.default_rng(0)
    places = (users * generator.random(count) ** 2).astype(int), (films * generator.random(count) ** 3).astype(int)
    A = scipy.sparse.csr_array((np.ones(count), places), shape=(users, films))
    tastes, traits = (generator.standard_normal((size, 20)) / np.arange(1, 21) ** 0.5 for size in (users, films))
    liking = np.sum(tastes[A.tocoo().row] * traits[A.indices], axis=1)
    A.data = np.clip(np.round(3.5 + 0.6 * liking + 0.7 * generator.standard_normal(A.nnz)), 1, 5)
    return A, 50


def dense(rows=4000, columns=2500):
    generator = np.random.default_rng(0)
    signal = generator.standard_normal((rows, 200)) / np.arange(1, 201) @ generator.standard_normal((200, columns))
    return signal + 0.1 * generator.standard_normal((rows, columns)), 50


def triplets(build):
    A, k = build()

    def worst(found):
        U, s, Vh = found if isinstance(found, tuple) else (found.U, found.s, found.Vh)
        norms = np.hypot(np.linalg.norm(A @ Vh.T - U * s, axis=0), np.linalg.norm(A.T @ U - Vh.T * s, axis=0))
        return np.sort(s), (norms / s).max()

    # SciPy squares its tolerance for ARPACK, and these two reach about our residuals.
    peers = {
        "ARPACK": partial(scipy.sparse.linalg.svds, A, k, tol=1e-4, rng=0),
        "PROPACK": partial(scipy.sparse.linalg.svds, A, k, tol=1e-8, solver="propack", rng=0),
    }
    return partial(xinv.svds, A, k), peers, worst


def _worst_pair(K, M, found):
    values, vectors = found if isinstance(found, tuple) else (found.values, found.vectors)
    images = vectors if M is None else M @ vectors
    norms = np.linalg.norm(K @ vectors - images * values, axis=0) / np.linalg.norm(images, axis=0)
    return np.sort(values), (norms / values).max()


def membrane(near=None):
    from skfem.models import laplace, mass

    basis = systems._basis(112, 2, order=2)
    K, M = systems._inside(basis, laplace.assemble(basis), mass.assemble(basis))

    def peer():
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        factor = scipy.sparse.linalg.splu(scipy.sparse.csc_array(K - (near or 0) * M), **options)
        inverse = scipy.sparse.linalg.LinearOperator(K.shape, factor.solve, dtype=float)
        return scipy.sparse.linalg.eigsh(K, 10, M, near or 0, OPinv=inverse, tol=1e-8, rng=0)

    goal = {"near": near} if near else {"which": "smallest"}
    return partial(xinv.eigsh, K, 10, mass=M, **goal), {"Shift-invert on SuperLU": peer}, partial(_worst_pair, K, M)


def cube(side=80, k=10):
    import pyamg

    A = laplacian(side, 3)

    def peer():
        cycle = pyamg.smoothed_aggregation_solver(scipy.sparse.csr_matrix(A)).aspreconditioner()
        start = np.random.default_rng(0).standard_normal((A.shape[0], k))
        tolerance = 1e-8 * 9 * (np.pi / (side + 1)) ** 2  # Of the largest value, which favours the peer.
        with warnings.catch_warnings(action="ignore"):
            return scipy.sparse.linalg.lobpcg(A, start, M=cycle, tol=tolerance, maxiter=200, largest=False)

    return partial(xinv.eigsh, A, k, which="smallest"), {"LOBPCG with PyAMG": peer}, partial(_worst_pair, A, None)


CASES = {
    "100 triplets of text, 40,000 x 20,000": partial(triplets, text),
    "50 triplets of ratings, 6,000 x 3,700": partial(triplets, ratings),
    "50 triplets of a dense 4,000 x 2,500": partial(triplets, dense),
    "50 triplets of 20,000 rays": partial(triplets, lambda: (matrix("rays2d")[:20_000], 50)),
    "10 smallest pairs of a membrane, 49,000": membrane,
    "10 nearest pairs of the membrane": partial(membrane, 2000.0),
    "10 smallest pairs of a cube, 512,000": cube,
}


def compared(name, case):
    ours, peers, worst = case()
    found = {}
    work = {who: partial(lambda who, run: found.update({who: run()}), who, run) for who, run in peers.items()}
    work["xinv"] = lambda: found.update(xinv=ours())
    if case is cube:
        cube(24)[0]()  # It loads the kernels.
    seconds = side_by_side(work, 1 if case is cube else 3)
    best = min(peers, key=seconds.get)
    (values, residual), (expected, of_peer) = worst(found["xinv"]), worst(found[best])
    np.testing.assert_allclose(values, expected, rtol=1e-8)
    return {
        "Case": name,
        "xinv, s": figure(seconds["xinv"]),
        "Best peer": best,
        "Peer, s": figure(seconds[best]),
        "Ratio": f"{seconds[best] / seconds['xinv']:.2f}",
        "Residuals, ours and the peer's": f"{residual:.0e}, {of_peer:.0e}",
    }


def beside_the_best(words=()):
    chosen = {name: case for name, case in CASES.items() if not words or any(word in name for word in words)}
    table("Singular values and eigenpairs", [compared(name, case) for name, case in chosen.items()])


if __name__ == "__main__":
    beside_the_best(sys.argv[1:])
