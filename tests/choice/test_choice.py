"""`solve`, `lstsq` and `prepare` against LAPACK."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import DTYPES, error, lapack, laplacian, normal
from libraries import host
from optional import given, settings, st
from xinv._choice import profile, table


@pytest.fixture(params=["small", "as if large"])
def any_size(request, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr(profile, "_SMALL_ENTRIES", 0)


def square(kind, dtype=np.float64, side=7):
    L, size = laplacian(side, side).toarray(), side * side
    turned = np.diag(np.full(size - 1, 0.4j if np.dtype(dtype).kind == "c" else 0.4), 1)
    constraints = np.eye(size)[::5] - np.eye(size, k=1)[::5]
    return {
        "definite": L + 0.2 * (turned + turned.conj().T) + np.eye(size) / 2,
        "negative": -L,
        "indefinite": L - 1.9 * np.eye(size),
        "symmetric": L - 1.9 * np.eye(size) + turned + turned.T,
        "unsymmetric": L + turned,
        "saddle point": np.block([[L, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]]),
        "shuffled": np.roll(L + turned, 11, axis=0),
    }[kind].astype(dtype)


KINDS = ["definite", "negative", "indefinite", "symmetric", "unsymmetric", "saddle point", "shuffled"]


def residual(A, x, b):
    return np.max(np.linalg.norm(A @ host(x) - b, axis=0) / np.linalg.norm(b, axis=0))


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("kind", "dtype"), [(kind, DTYPES[(i + j) % 4]) for i, kind in enumerate(KINDS) for j in (0, 3)]
)
def test_every_kind_on_every_library(lib, kind, dtype, form):
    A = square(kind, dtype)
    b = normal((len(A), 2), dtype)
    result = lib.solve(xinv.solve, A, b, form)
    assert (type(result.x), host(result.x).dtype, result.converged) == (type(lib.array(b)), b.dtype, True)
    assert error(result.x, np.linalg.solve(A.astype(complex), b)) < 2000 * np.finfo(dtype).eps


@pytest.mark.parametrize("kind", KINDS)
def test_functions(lib, kind):
    A = square(kind, side=4)
    assert residual(A, lib.solve(xinv.solve, A, normal(len(A)), "function").x, normal(len(A))) <= 1e-8


@pytest.mark.parametrize("method", [*table.SQUARE, *table.LEAST_SQUARES])
def test_each_method_by_name(lib, method):
    A, b = square("definite"), normal(49)
    result = lib.solve(
        xinv.solve, A, b, "dense" if method in ("cholesky", "lu", "low_rank", "sketch") else "sparse", method=method
    )
    assert result.method == method
    assert error(result.x, np.linalg.solve(A, b)) < 1e-6


@settings(max_examples=150)
@given(
    st.sampled_from(KINDS),
    st.sampled_from([np.float64, np.complex128]),
    st.sampled_from([np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array]),
    st.sampled_from([1e-170, 1.0, 1e170]),
    st.sampled_from([0, 3]),
    st.sampled_from([(), (1,), (9,)]),
    st.sampled_from([float, complex]),
)
def test_odd_units(any_size, kind, dtype, form, unit, spread, columns, of_b):
    A = square(kind, dtype)
    scales = 10.0 ** (spread * np.random.default_rng(0).uniform(-1, 1, len(A)))
    x = normal((len(A), *columns), of_b)
    scaled, before = form(unit * (scales[:, None] * A * scales)), (x.T / scales).T
    result = xinv.solve(scaled, scaled @ before)
    assert result.converged
    assert error((result.x.T * scales).T, x) < 1e-5


def neumann(side):
    A = laplacian(side, side).tolil()
    A.setdiag(A.diagonal() - A.sum(axis=1))
    return scipy.sparse.csr_array(A)


SINGULAR = {
    "Neumann": lambda: neumann(9).toarray(),
    "integers": lambda: np.arange(1.0, 10).reshape(3, 3),
    "an empty row": lambda: square("unsymmetric") * (np.arange(49) != 5)[:, None],
    "a repeated column": lambda: square("indefinite")[:, [1, *range(1, 49)]],
    "zero": lambda: np.zeros((6, 6)),
}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_system_converges_only_if_it_has_a_solution(any_size, name, form):
    A = SINGULAR[name]()
    consistent = A @ normal(len(A))
    assert np.linalg.norm(A @ xinv.solve(form(A), consistent).x - consistent) <= 1e-8 * np.linalg.norm(consistent)
    for b in (normal(len(A), seed=1), 2.0 * np.eye(len(A))[min(5, len(A) - 1)]):
        if np.linalg.norm(A @ lapack(A, b) - b) > 1e-6:
            with pytest.warns(xinv.ConvergenceWarning, match="singular"):
                result = xinv.solve(form(A), b)
            assert (result.converged, result.status) == (False, xinv.Status.SINGULAR)
            np.testing.assert_allclose(result.x, lapack(A, b), atol=1e-6 * abs(lapack(A, b)).max() + 1e-13)


@settings(max_examples=200)
@given(
    st.sampled_from([(60, 12), (12, 60), (20, 20), (300, 8), (1, 5), (5, 1)]),
    st.sampled_from([0, 0, 3]),
    st.sampled_from([1, 1e5, 1e9]),
    st.sampled_from([np.float64, np.complex128]),
    st.sampled_from([np.asarray, scipy.sparse.csr_array]),
    st.sampled_from([0, 0, 1e-6, 0.3]),
    st.sampled_from([1e-170, 1.0, 1e170]),
    st.sampled_from([(), (3,)]),
)
def test_least_squares_of_any_rank(shape, lacking, condition, dtype, form, damp, unit, columns):
    rank = max(min(shape) - lacking, 1)
    left, right = (np.linalg.qr(normal((side, rank), dtype, seed=seed))[0] for seed, side in enumerate(shape))
    values = np.geomspace(1, 1 / condition, rank)
    b = (left * values) @ normal((rank, *columns), dtype) + normal((shape[0], *columns), seed=3) / condition**2
    expected = (right * (values / (values**2 + damp**2))) @ left.conj().T @ b
    result = xinv.lstsq(form(unit * (left * values) @ right.conj().T), b, damp=unit * damp)
    assert result.converged
    assert error(unit * result.x, expected) < 1e-8 + 1e-13 * condition + 1e-15 * lacking / (damp or 1) ** 2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "normal_equations", "sketch", "svd", "lsqr"])
def test_least_squares_on_every_library(lib, dtype, method):
    A, b = normal((90, 6), dtype), normal((90, 2), dtype, seed=1)
    result = lib.solve(xinv.lstsq, A, b, "dense", damp=0.5, method=method)
    assert (type(result.x), host(result.x).dtype) == (type(lib.array(b)), b.dtype)
    assert error(result.x, lapack(A, b, 0.5)) < np.finfo(dtype).eps ** 0.45


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("flaw", ["none", "empty columns", "a null space", "odd units"])
def test_sparse_least_squares(any_size, flaw, wide):
    line = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(24, 25))
    steps = scipy.sparse.vstack([scipy.sparse.kron(line, np.eye(25)), scipy.sparse.kron(np.eye(25), line)])
    A = (
        steps if flaw == "a null space" else scipy.sparse.vstack([steps, scipy.sparse.eye_array(625).tocsr()[::9]])
    ).toarray()
    scales = {"empty columns": np.arange(625) % 50 > 0, "odd units": np.geomspace(1e-4, 1e4, 625)}.get(
        flaw, np.ones(625)
    )
    A = (A * scales).T if wide else A * scales
    b = A @ normal(A.shape[1]) if wide else normal(len(A))
    result = xinv.lstsq(scipy.sparse.csr_array(A), b)
    assert result.converged
    assert error(result.x, lapack(A, b)) < 1e-6


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("condition", [1, 1e8])
@pytest.mark.parametrize("shape", [(40, 6), (3000, 30), (6, 40)])
def test_no_unit_hides_an_unknown(any_size, shape, condition, form):
    """In a wide matrix it is the rows that have odd units."""
    rows, columns = max(shape), min(shape)
    B = normal((rows, columns)) * (normal((rows, columns), seed=1) > 0.9) + np.eye(rows, columns)
    B[:, 0] = B[:, 1] + B[:, 0] / condition
    units, x = 10.0 ** np.linspace(-12, 12, columns), normal(columns, seed=2)
    if shape[0] > shape[1]:
        assert error(units * xinv.lstsq(form(B * units), B @ x).x, x) < 1e-8 + 1e-13 * condition
    else:
        assert error(xinv.lstsq(form((B * units).T), units * (B.T @ (B @ x))).x, B @ x) < 1e-8 + 1e-13 * condition


@pytest.mark.parametrize(
    "name", ["1138_bus.mtx", "west0479.mtx", "young1c.mtx", "bcsstk01.rb", "illc1033.mtx.gz", "ash219.mtx"]
)
def test_real_matrices(data, any_size, name):
    A = xinv.read_matrix(data / "matrices" / name)
    b = normal(A.shape[0])
    result = (xinv.solve if A.shape[0] == A.shape[1] else xinv.lstsq)(A, b)
    assert result.converged
    assert (
        error(result.x, np.linalg.solve(A.toarray(), b) if A.shape[0] == A.shape[1] else lapack(A.toarray(), b)) < 1e-6
    )


def test_the_choice_follows_the_structure():
    plane, volume = laplacian(150, 150), laplacian(30, 30, 30)
    assert xinv.solve(plane, normal(150**2)).method == "sparse_factor"
    assert xinv.solve(plane + 50 * scipy.sparse.eye_array(150**2), normal(150**2)).method == "cg"
    assert xinv.solve(volume, normal(30**3)).method == "cg"


def test_a_factor_that_would_not_fit_is_not_begun(monkeypatch):
    A, b = laplacian(150, 150), normal(150**2)
    monkeypatch.setattr(profile, "_SURELY_FREE", 0)
    monkeypatch.setattr(profile, "free_bytes", lambda: 9e6)
    monkeypatch.setattr("xinv._choice.square.Factor", None)
    result = xinv.solve(A, b)
    assert result.method == "cg"
    assert residual(A, result.x, b) <= 1e-8


def test_a_method_that_fails_gives_way_to_the_next():
    A, b = laplacian(22, 22, 22) - 0.9 * scipy.sparse.eye_array(22**3), normal(22**3)
    result = xinv.solve(A, b)
    assert result.method != "cg"
    assert residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("solver", [xinv.solve, xinv.cg])
def test_single_precision_stops_at_what_rounding_allows(solver):
    A, b = laplacian(200, 200).astype(np.float32), np.ones(40_000, np.float32)
    result = solver(A, b)
    assert result.converged
    assert error(result.x, scipy.sparse.linalg.spsolve(A.tocsc().astype(float), b.astype(float))) < 1e-5
    with pytest.warns(xinv.ConvergenceWarning, match="stagnated"):
        solver(A, b, rtol=1e-4)


def test_a_prepared_solver_factors_once(monkeypatch):
    A = neumann(60)
    solver, sides = xinv.prepare(A), [A @ normal(3600, seed=seed) for seed in range(6)]
    assert solver.method == "sparse_factor"
    monkeypatch.setattr("xinv._choice.square.Factor", None)
    with pytest.warns(xinv.ConvergenceWarning, match="singular"):
        solver.solve(np.ones(3600))
    with ThreadPoolExecutor(3) as pool:
        for b, result in zip(sides, pool.map(solver.solve, sides), strict=True):
            assert (result.method, residual(A, result.x, b) <= 1e-8) == ("sparse_factor", True)


def test_prepared_least_squares_and_mixed_precision():
    A = normal((30, 5), np.float32)
    solver = xinv.prepare(A, damp=0.1)
    for b in (normal(30, np.float32), normal((30, 2), complex)):
        assert error(solver.solve(b).x, lapack(A.astype(float), b, 0.1)) < 100 * np.finfo(b.dtype).eps


@pytest.mark.parametrize("shape", [(0, 0), (3, 3)])
def test_nothing_to_solve(shape):
    for call in (xinv.solve, xinv.lstsq):
        assert call(np.eye(*shape), np.zeros((shape[0], 0))).x.shape == (shape[0], 0)
        assert not call(np.eye(*shape), np.zeros(shape[0])).x.any()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_inputs_stay_as_they_are(any_size, form):
    A, b = form(square("unsymmetric")), normal(49)
    if scipy.sparse.issparse(A):
        A = form((A.data[::-1].copy(), A.indices[::-1].copy(), A.nnz - A.indptr[::-1]), A.shape)
    arrays = [b, *([A.data, A.indices, A.indptr] if scipy.sparse.issparse(A) else [A])]
    for array in arrays:
        array.flags.writeable = False
    for call in (xinv.solve, xinv.lstsq):
        assert residual(A, call(A, b).x, b) <= 1e-7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.ones((3, 2))}, "A must be square for solve.*lstsq"),
        ({"b": np.ones(4)}, "b must have shape"),
        ({"b": [1, np.nan, 1]}, r"b\[1\] is nan"),
        ({"x0": np.ones(2)}, "x0 must have shape"),
        ({"rtol": -1}, "rtol"),
        ({"near_null": np.zeros(3)}, "near_null"),
        ({"method": "magic"}, "method must be one of"),
        ({"method": "multigrid"}, "needs a sparse matrix"),
        ({"A": np.ones((3, 3)) - 0.5 * np.eye(3), "method": "cholesky"}, "broken down"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        xinv.solve(**{"A": np.ones((3, 3)) + np.eye(3), "b": np.ones(3)} | arguments)


def test_a_small_solve_loads_no_kernels_and_a_first_compilation_says_so(tmp_path, monkeypatch):
    program = """
import sys, numpy, scipy.sparse, xinv
assert xinv.solve(scipy.sparse.eye_array(50), numpy.ones(50)).converged and "numba" not in sys.modules
print("solved", file=sys.stderr)
import xinv_cpu.tasks
"""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first, second = (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr for _ in range(2)
    )
    assert first.startswith("solved\nxinv is compiling")
    assert second == "solved\n"
