import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xinv
from cases import (
    KRYLOV_LEAST_SQUARES,
    Known,
    R,
    S,
    definite,
    error,
    every_dtype,
    laplacian,
    normal,
    solvers,
    with_spectrum,
)
from libraries import host
from optional import given, st

both_ends = pytest.mark.parametrize("which", ["largest", "smallest"])


def assert_triplets(found, A, k, which="largest"):
    A = A.toarray() if scipy.sparse.issparse(A) else A
    values = scipy.linalg.svdvals(A.astype(complex))
    scale, single = values[0] or 1, np.finfo(A.dtype).bits == 32
    U, s, Vh = host(found.U), host(found.s), host(found.Vh)
    assert found.converged
    assert U.dtype == Vh.dtype == A.dtype
    np.testing.assert_allclose(
        s / scale, (values[:k] if which == "largest" else values[-k:]) / scale, rtol=0, atol=1e-5 if single else 1e-13
    )
    for gram in (U.conj().T @ U, Vh @ Vh.conj().T):
        np.testing.assert_allclose(gram, np.eye(k), atol=2e-5 if single else 1e-11)
    A, s = A / scale, s / scale
    residuals = np.hypot(
        np.linalg.norm(A @ Vh.conj().T - U * s, axis=0), np.linalg.norm(A.conj().T @ U - Vh.conj().T * s, axis=0)
    )
    np.testing.assert_allclose(host(found.residual_norms) / scale, residuals, atol=1e-5 if single else 1e-14)
    assert residuals.max() < (1e-4 if single else 1e-7)


@every_dtype
@both_ends
@pytest.mark.parametrize(("shape", "form"), [((50, 30), "sparse"), ((30, 50), "dense")])
def test_svds(lib, dtype, which, shape, form):
    A = normal(shape, dtype)
    found = xinv.svds(lib.matrix(A, form), 3, which=which, basis_size=20, like=lib.array([0.0]))
    assert type(found.U) is type(found.s) is type(lib.array([0.0]))
    assert_triplets(found, A, 3, which)


HARD = {
    "four copies": (with_spectrum(90, [9, 7, 7, 7, 7, 6, *np.linspace(3, 1, 64)]), 6, "largest"),
    "four small copies": (with_spectrum(80, [*np.linspace(9, 5, 65), 2, 1, 1, 1, 1]), 5, "smallest"),
    "identity": (np.eye(70), 5, "largest"),
    "two values": (np.diag([5.0] * 4 + [1.0] * 66), 5, "largest"),
    "above the rank": (with_spectrum(90, [3, 2, 1], columns=70), 6, "largest"),
    "zero": (np.zeros((70, 60)), 3, "largest"),
    "smallest of zero": (np.zeros((7, 6)), 3, "smallest"),
    "all": (normal((9, 12)), 9, "largest"),
    "one column": (normal((5, 1)), 1, "smallest"),
    "0 to 59": (np.diag(np.arange(60.0)), 2, "smallest"),
    "down to 1e-9": (with_spectrum(30, np.geomspace(1, 1e-9, 20)), 20, "largest"),
    "huge": (R * 1e150, 3, "largest"),
    "tiny": (R * 1e-150, 3, "smallest"),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_singular_values(lib, case):
    A, k, which = HARD[case]
    assert_triplets(xinv.svds(lib.array(A), k, which=which), A, k, which)


@pytest.mark.parametrize(
    "case", ["four copies", "four small copies", "identity", "two values", "above the rank", "0 to 59"]
)
def test_hard_singular_values_in_little_memory(case):
    A, k, which = HARD[case]
    assert_triplets(xinv.svds(A, k, which=which, basis_size=2 * k + 12), A, k, which)


def test_several_zeros_of_a_large_matrix():
    A = scipy.sparse.diags_array(np.r_[0.0, 0, 0, np.linspace(1, 5, 297)], shape=(320, 300))
    assert_triplets(xinv.svds(A, 4, which="smallest"), A, 4, "smallest")


def test_the_condition_number_is_not_squared():
    values = np.geomspace(1, 1e-9, 40)
    found = xinv.svds(with_spectrum(60, values), 3, which="smallest")
    np.testing.assert_allclose(found.s, values[-3:], rtol=1e-6)


@given(
    rows=st.integers(1, 90),
    columns=st.integers(1, 90),
    levels=st.integers(1, 60),
    seed=st.integers(0, 99),
    largest=st.booleans(),
)
def test_any_multiplicities(rows, columns, levels, seed, largest):
    generator, size, which = np.random.default_rng(seed), min(rows, columns), "largest" if largest else "smallest"
    values, k = generator.integers(levels + 1, size=size).astype(float), min(size, 1 + seed % 8)
    A = with_spectrum(rows, values, seed=seed, columns=columns)
    assert_triplets(xinv.svds(A, k, which=which, basis_size=2 * k + 20), A, k, which)
    matrix = definite(values - levels // 2, seed=seed)
    found = xinv.eigsh(xinv.FunctionOperator(matrix.shape, matrix.dot), k, which=which, basis_size=2 * k + 20)
    np.testing.assert_allclose(
        found.values, np.sort(values - levels // 2)[slice(-k, None) if largest else slice(k)], atol=1e-11
    )


@every_dtype
@both_ends
def test_eigsh(lib, dtype, which):
    values = np.array([-9, -9, -8, *np.linspace(-3, 3, 34), 5, 6, 6])
    A, precision = definite(values, dtype), 1e-4 if np.finfo(dtype).bits == 32 else 1e-11
    found = xinv.eigsh(lib.function(A), 3, which=which, basis_size=18, like=lib.array([0.0]))
    vectors = host(found.vectors)
    assert found.converged
    np.testing.assert_allclose(host(found.values), values[-3:] if which == "largest" else values[:3], atol=precision)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(3), atol=precision)
    np.testing.assert_allclose(
        host(found.residual_norms), np.linalg.norm(A @ vectors - vectors * host(found.values), axis=0), atol=precision
    )


@both_ends
def test_the_repeated_eigenvalues_of_a_cube(which):
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 13) / 13)
    values = np.sort(np.add.outer(np.add.outer(line, line), line).ravel())
    found = xinv.eigsh(laplacian(12, 12, 12), 17, which=which, progress=True)
    np.testing.assert_allclose(found.values, values[-17:] if which == "largest" else values[:17], rtol=1e-12)


@pytest.mark.parametrize("search", [xinv.svds, xinv.eigsh])
def test_too_few_steps(search):
    with pytest.warns(xinv.ConvergenceWarning, match="raise maxiter"):
        found = search(laplacian(300), 2, maxiter=15)
    assert not found.converged
    assert found.residual_norms.min() > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xinv.svds(R, 9), "k must be at most 8"),
        (lambda: xinv.svds(R, 0), "k must be at least 1"),
        (lambda: xinv.svds(R, 1, which="LM"), "which must be one of"),
        (lambda: xinv.eigsh(R, 1), "A must be square"),
        (lambda: xinv.eigsh(np.triu(S), 1), "A must be symmetric"),
        (lambda: xinv.lanczos(S, 3, v0=np.zeros(12)), "v0 must not be zero"),
        (lambda: xinv.ritz_values(xinv.cg(S, np.ones((12, 2)))), "column="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("reorthogonalize", [False, True])
def test_lanczos(lib, reorthogonalize):
    A = definite(np.linspace(-1, 5, 30), complex)
    found = xinv.lanczos(
        lib.sparse(A), 8, v0=lib.array(np.ones(30)), reorthogonalize=reorthogonalize, return_basis=True
    )
    Q = host(found.basis)
    np.testing.assert_allclose(Q[:, 0], 30**-0.5)
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(8), atol=1e-13)
    np.testing.assert_allclose(Q.conj().T @ A @ Q, found.T, atol=1e-13)
    assert np.linalg.norm(A @ Q - Q @ found.T) == pytest.approx(found.remainder)


def test_lanczos_stops_where_the_krylov_space_ends():
    found = xinv.lanczos(np.diag([1.0, 1, 2, 2]), 4)
    assert found.basis is None
    np.testing.assert_allclose(np.linalg.eigvalsh(found.T), [1, 2])


def assert_bounded(ritz, values):
    assert (np.abs(ritz.values[:, None] - values).min(axis=1) <= ritz.errors).all()


@pytest.mark.parametrize("steps", [100, 250, 600])
def test_copies_and_spurious_values_are_filtered(steps):
    values = np.r_[np.linspace(1, 2, 57), 10, 30, 100]
    run = xinv.lanczos(np.diag(values), steps, reorthogonalize=False)
    assert np.count_nonzero(np.linalg.eigvalsh(run.T) > 3) > 10
    ritz = xinv.ritz_values(run)
    assert_bounded(ritz, values)
    np.testing.assert_allclose(ritz.values[ritz.values > 3], [100, 30, 10])
    if steps > 100:
        np.testing.assert_allclose(ritz.values, values[::-1], rtol=1e-9)


@solvers({"cg": xinv.cg} | KRYLOV_LEAST_SQUARES)
@pytest.mark.parametrize("scale", [1, 1e-150])
def test_ritz_values_of_a_solve(lib, solver, scale):
    values = np.r_[40, 20, np.linspace(3, 1, 28)] * scale
    A, damping = (definite(values), {}) if solver is xinv.cg else (with_spectrum(40, values), {"damp": scale / 2})
    result = lib.solve(solver, A, normal((len(A), 2)), **damping)
    ritz = xinv.ritz_values(result, column=1)
    assert_bounded(ritz, values)
    np.testing.assert_allclose(ritz.values[:2], values[:2], rtol=1e-10)
    assert ritz.values[2] <= values[2] * (1 + 1e-9)
    assert ritz.errors[0] < 1e-9 * scale


def test_ritz_values_under_a_preconditioner():
    ritz = xinv.ritz_values(xinv.cg(np.diag([1.0, 2, 3]), np.ones(3), M=np.diag([7e5, 1e5, 1e5])))
    np.testing.assert_allclose(ritz.values, [7e5, 3e5, 2e5])


def test_ritz_values_of_the_hilbert_matrix(lib):
    known = Known("cg-ritz-hilbert-8")
    errors = []
    for steps in range(1, 6):
        result = lib.solve(xinv.cg, scipy.linalg.hilbert(8), np.ones(8), rtol=0, maxiter=steps)
        ritz = xinv.ritz_values(result)
        known.check(f"ritz{steps}", ritz.values)
        assert_bounded(ritz, known.expected["eig"])
        errors.append(1 - ritz.values[-1] / known.expected["eig"][steps - 1])
    known.check("last_error", errors)
    known.check("x5", result.x)
    known.check("eig", host(xinv.eigsh(lib.array(scipy.linalg.hilbert(8)), 8).values)[::-1])


def test_ritz_values_of_a_real_survey(data):
    A = xinv.read_matrix(data / "matrices" / "illc1033.mtx.gz")
    ritz = xinv.ritz_values(xinv.lsqr(A, xinv.read_vector(data / "matrices" / "illc1033_rhs1.mtx.gz")))
    assert_bounded(ritz, scipy.linalg.svdvals(A.toarray()))
    assert len(ritz.values) <= 320
    assert ritz.values[0] / ritz.values[-1] == pytest.approx(18888, abs=1)


def test_known_spectra(lib):
    known = Known("eig-vs-singular")
    known.check("s", xinv.svds(lib.array(known["A"]), 2).s)
    known = Known("near-singular-2x2")
    known.check("s", xinv.svds(lib.array(known["A"]), 2).s)
    for name in ("near-singular-2x2", "near-parallel-2x2"):
        Known(name).check("cond", xinv.estimate_condition(lib.array(Known(name)["A"])))


def test_shaw():
    known, t = Known("shaw-20"), np.pi * ((np.arange(20) + 0.5) / 20 - 0.5)
    G = np.pi / 20 * (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    known.check("s", xinv.svds(G, 20).s)
    known.check("rank", xinv.pinv(G).rank)
    assert xinv.estimate_condition(G) > 1e14


@pytest.mark.parametrize(("name", "condition"), [("well1850", 111.3), ("illc1033", 18888)])
@pytest.mark.slow
def test_estimates_on_real_matrices(data, name, condition):
    A = xinv.read_matrix(data / "matrices" / f"{name}.mtx.gz")
    assert xinv.estimate_norm(A) == pytest.approx(np.linalg.norm(A.toarray(), 2), rel=1e-3)
    assert xinv.estimate_condition(A) == pytest.approx(condition, rel=1e-2)


both_methods = pytest.mark.parametrize("method", ["svd", "cgls"])


@both_methods
@Known.named("pinv")
def test_known_pseudo_inverses(lib, name, method):
    known = Known(name)
    inverse = xinv.pinv(lib.array(known["A"]), method=method)
    model, data = (lib.array(np.eye(size)) for size in inverse.shape)
    known.check("rank", inverse.rank)
    known.check("s", xinv.svds(lib.array(known["A"]), min(inverse.shape)).s)
    known.check("pinv", inverse @ data)
    known.check("R", model - inverse.model_null_space @ model)
    known.check("N", data - inverse.data_null_space @ data)


@both_methods
def test_known_resolution_and_covariance(method):
    known = Known("cgls-4x2")
    inverse = xinv.pinv(known["A"], method=method)
    known.check("pinv", inverse @ np.eye(4))
    known.check("S", inverse @ inverse.H @ np.eye(2))
    known = Known("tomography-3x3")
    inverse = xinv.pinv(known["A"], method=method)
    known.check("rank", inverse.rank)
    known.check("R_diagonal", 1 - np.diag(inverse.model_null_space @ np.eye(9)))
    known.check("null_basis", np.array(known.expected["null_basis"]) @ inverse.model_null_space)


@both_methods
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(150, 120), (120, 150)])
@pytest.mark.slow
def test_a_larger_deficient_pseudo_inverse(method, dtype, shape):
    A = 1e100 * with_spectrum(shape[0], np.r_[np.geomspace(1, 1e-3, 50), [0.5] * 10], dtype, columns=shape[1])
    inverse = xinv.pinv(A, method=method)
    assert inverse.rank == 60
    assert error(inverse @ np.eye(shape[0]), np.linalg.pinv(A, rcond=1e-10)) < 1e-8


@both_methods
@pytest.mark.parametrize(("name", "rank"), [("GD06_theory", 20), ("Ragusa16", 18)])
def test_the_rank_of_real_matrices(data, method, name, rank):
    A = xinv.read_matrix(data / "matrices" / f"{name}.mtx")
    inverse = xinv.pinv(A, method=method)
    assert inverse.rank == rank
    assert error(inverse @ np.eye(A.shape[0]), np.linalg.pinv(A.toarray(), rcond=1e-10)) < 1e-9


def test_truncation():
    for inverse in (xinv.pinv(R, 3), xinv.pinv(R, rcond=0.75)):
        assert error(inverse @ np.eye(20), np.linalg.pinv(R, rcond=0.75)) < 1e-12
