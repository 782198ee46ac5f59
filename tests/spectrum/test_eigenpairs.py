"""The smallest and the nearest pairs by every route, and triplets by blocks, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import error, laplacian, neumann, normal, tridiagonal, with_spectrum
from libraries import host
from xinv import compat, preconditioners
from xinv._eigen import routes, shift_invert
from xinv._spectrum import svds

sparse = scipy.sparse.csr_array


def consistent_mass(*sides):
    matrix = sparse(np.ones((1, 1)))
    for side in sides:
        matrix = scipy.sparse.kron(sparse(abs(tridiagonal(side, 4.0)) / 6), matrix)
    return sparse(matrix)


def with_last_entry(order):
    matrix = tridiagonal(order, 2.0)
    matrix[-1, -1] = -1
    return sparse(matrix)


def assert_pairs(found, A, M, k, *, near=None, which="smallest", accuracy=1e-9):
    A = sparse(A).toarray()
    M = np.eye(len(A)) if M is None else sparse(M).toarray()
    exact = scipy.linalg.eigvalsh(A, M)
    values, vectors = host(found.values), host(found.vectors)
    scores = (lambda w: abs(w - near)) if near is not None else np.positive if which == "smallest" else np.negative
    scale = abs(exact).max()
    assert found.converged
    assert (np.diff(values) >= 0).all()
    assert np.sort(scores(values)) == pytest.approx(
        np.sort(scores(exact))[:k], rel=accuracy, abs=1e-3 * accuracy * scale
    )
    assert abs(vectors.conj().T @ M @ vectors - np.eye(k)).max() < accuracy
    residuals = np.linalg.norm(A @ vectors - M @ vectors * values, axis=0)
    size = scale * np.linalg.norm(M @ vectors, axis=0).max()
    assert host(found.residual_norms) == pytest.approx(residuals, rel=1e-3, abs=1e-3 * accuracy * size)
    assert residuals.max() < 30 * accuracy * size


FREE = sparse(scipy.sparse.kronsum(sparse(neumann(16)), sparse(neumann(16))))
TWIST = scipy.sparse.diags_array(np.exp(1j * np.arange(256.0) ** 2))
PENCILS = {
    "square": (laplacian(16, 16), None),
    "mass, odd units": (1e11 * laplacian(16, 16), 1e-7 * consistent_mass(16, 16)),
    "free": (FREE, consistent_mass(16, 16)),
    "three graphs": (sparse(scipy.sparse.block_diag([sparse(neumann(n)) for n in (70, 80, 90)])), None),
    "a negative outlier": (with_last_entry(250), None),
    "negative": (-laplacian(15, 17), consistent_mass(15, 17)),
    "far from zero": (laplacian(15, 17) + 1e3 * scipy.sparse.eye_array(255), None),
    "complex": (sparse(TWIST @ laplacian(16, 16) @ TWIST.conj()), consistent_mass(16, 16)),
    "no diagonal": (laplacian(16, 16) - 4 * scipy.sparse.eye_array(256), None),
    "many copies": (sparse(scipy.sparse.diags_array(np.repeat(np.arange(1.0, 43), 6))), None),
}


@pytest.mark.parametrize("case", PENCILS)
@pytest.mark.parametrize("goal", ["smallest", "largest", "near zero", "near a value", "inside"])
def test_by_a_factor(case, goal):
    A, M = PENCILS[case]
    exact = scipy.linalg.eigvalsh(A.toarray(), M if M is None else M.toarray())
    near = {"near zero": 0.0, "near a value": exact[100], "inside": exact[40:45].mean()}.get(goal)
    options = {"which": goal} if near is None else {"near": near}
    found = xinv.eigsh(A, 7, mass=M, **options)
    assert found.method == ("lanczos" if goal == "largest" and M is None else "shift_invert")
    assert_pairs(found, A, M, 7, **options)


@pytest.mark.parametrize("case", ["square", "mass, odd units", "free", "three graphs", "a negative outlier", "complex"])
def test_without_a_factor(monkeypatch, case):
    monkeypatch.setattr(routes, "free_bytes", lambda: 0)
    A, M = PENCILS[case]
    found = xinv.eigsh(A, 5, mass=M, which="smallest")
    assert found.method == "lobpcg" or case == "a negative outlier"
    assert_pairs(found, A, M, 5)


@pytest.mark.parametrize("route", ["dense", "shift_invert", "lobpcg"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_on_every_library(lib, monkeypatch, route, dtype):
    monkeypatch.setattr(routes, "SMALL", 200 if route == "dense" else 0)
    monkeypatch.setattr(routes, "free_bytes", lambda: 0 if route == "lobpcg" else 1e9)
    monkeypatch.setattr(routes, "_CARD_SPEED", 1e-3)
    A, M = laplacian(7, 6).astype(dtype), consistent_mass(7, 6).astype(dtype)
    found = xinv.eigsh(lib.sparse(A), 2, mass=lib.sparse(M), which="smallest", like=lib.array([0.0]))
    assert (found.method, type(found.vectors), host(found.vectors).dtype) == (route, type(lib.array([0.0])), dtype)
    assert_pairs(found, A.astype(complex), M.astype(complex), 2, accuracy=1e-3 if dtype is np.float32 else 1e-9)


@pytest.mark.parametrize(("side", "has_room"), [(12, True), (20, True), (20, False)])
def test_a_penalty_on_the_boundary_hides_no_residual(monkeypatch, side, has_room):
    monkeypatch.setattr(routes, "free_bytes", lambda: 1e9 * has_room)
    A = laplacian(side, side) + scipy.sparse.diags_array(1e20 * (np.arange(side**2) < side))
    exact = scipy.linalg.eigvalsh(laplacian(side, side - 1).toarray())[:4]
    assert xinv.eigsh(A, 4, which="smallest").values == pytest.approx(exact, rel=1e-9)


def test_the_vibration_of_a_string():
    h = 1 / 401
    found = xinv.eigsh(laplacian(400) / h, 3, mass=h * consistent_mass(400), which="smallest")
    assert found.values == pytest.approx(np.pi**2 * np.array([1, 4, 9]), rel=1e-4)


@pytest.mark.parametrize("order", [50, 400])
@pytest.mark.parametrize("is_matrix_free", [False, True])
def test_a_preconditioner_hides_no_negative_value(order, is_matrix_free):
    A = with_last_entry(order)
    operator = xinv.FunctionOperator(A.shape, A.dot) if is_matrix_free else A
    for inverse in (np.linalg.inv(A.toarray()), preconditioners.multigrid(laplacian(order))):
        found = xinv.eigsh(operator, 2, which="smallest", preconditioner=inverse)
        assert found.values[0] == pytest.approx(-4 / 3)
        assert_pairs(found, A, None, 2)


@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_the_nearest_of_an_operator(monkeypatch, is_preconditioned):
    monkeypatch.setattr(routes, "_LARGEST_PROBED", 0)
    A = sparse(scipy.sparse.diags_array(np.arange(-120.0, 120)))
    inverse = xinv.diags(1 / (A.diagonal() - 30.3)) if is_preconditioned else None
    found = xinv.eigsh(xinv.FunctionOperator(A.shape, A.dot), 4, near=30, preconditioner=inverse)
    assert_pairs(found, A, None, 4, near=30)


def test_inertia_shows_the_copies_that_lanczos_has_missed(monkeypatch):
    A, verdicts, counted = PENCILS["many copies"][0], [], shift_invert._is_complete
    monkeypatch.setattr(shift_invert, "_is_complete", lambda *given: verdicts.append(counted(*given)) or verdicts[-1])
    assert xinv.eigsh(A, 8, which="smallest", rtol=1e-4).values == pytest.approx([1] * 6 + [2] * 2)
    assert xinv.eigsh(laplacian(300), 8, which="smallest").converged
    assert verdicts == [False, True]


@pytest.mark.parametrize("order", [40, 300])
def test_some_unknowns_may_have_no_mass(order):
    A, masses = laplacian(order), np.arange(order) % 2.0
    exact = np.sort(1 / scipy.linalg.eigvalsh(np.diag(masses), A.toarray())[-4:])
    assert xinv.eigsh(A, 4, mass=xinv.diags(masses), which="smallest").values == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "smallest", "near": 1}, "which or near, not both"),
        ({"near": np.nan}, "near must be"),
        ({"preconditioner": np.eye(3)}, "preconditioner serves only"),
        ({"mass": np.eye(2)}, r"mass must have shape \(3, 3\)"),
        ({"mass": np.triu(np.ones((3, 3)))}, "mass must be symmetric"),
        ({"mass": np.diag([1.0, -2, 1])}, r"mass\[1, 1\] is -2"),
        ({"mass": tridiagonal(3, 0.5), "which": "smallest"}, "mass must be positive definite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        xinv.eigsh(tridiagonal(3), 2, **options)


@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA", "BE"])
@pytest.mark.parametrize(("sigma", "mode"), [(None, "normal"), (0.9, "normal"), (2.1, "buckling"), (2.1, "cayley")])
def test_scipys_selections_from_a_large_matrix(which, sigma, mode):
    A = laplacian(13, 17) - (0 if mode == "buckling" else 3.97) * scipy.sparse.eye_array(221)
    M = None if sigma is None else consistent_mass(13, 17)
    w = scipy.linalg.eigvalsh(A.toarray(), M if M is None else M.toarray())
    judged = w if sigma is None else {"normal": 1, "buckling": w, "cayley": w + sigma}[mode] / (w - sigma)
    order = np.argsort(abs(judged) if which[1] == "M" else judged)
    places = {"L": order[-3:], "S": order[:3], "B": order[[0, -2, -1]]}[which[0]]
    values, vectors = compat.eigsh(A, 3, M, sigma, which, mode=mode, rng=0)
    assert values == pytest.approx(np.sort(w[places]), rel=1e-9)
    assert error(A @ vectors, (vectors if M is None else M @ vectors) * values) < 1e-9


def test_scipys_order_without_vectors_and_its_own_inverse():
    A, M = laplacian(13, 17) - 3.97 * scipy.sparse.eye_array(221), 1e-3 * consistent_mass(13, 17)
    for which in ("LM", "SA", "LA"):
        settings = {"k": 4, "which": which, "return_eigenvectors": False, "rng": 0}
        assert compat.eigsh(A, **settings) == pytest.approx(scipy.sparse.linalg.eigsh(A, **settings))
    inverse = scipy.sparse.linalg.LinearOperator(A.shape, scipy.sparse.linalg.splu((A - 90 * M).tocsc()).solve)
    settings = {"M": M, "sigma": 90, "OPinv": inverse, "rng": 0}
    operator = scipy.sparse.linalg.LinearOperator(A.shape, A.dot)
    assert compat.eigsh(operator, **settings)[0] == pytest.approx(scipy.sparse.linalg.eigsh(A, **settings)[0])


SPECTRA = {
    "plain": (np.geomspace(9, 1, 150), True),
    "some copies": (np.r_[9, [7] * 5, np.linspace(5, 1, 144)], True),
    "more copies than a block": (np.r_[9, [7] * 10, np.linspace(5, 1, 139)], False),
    "steep": (np.geomspace(1, 1e-100, 150), False),
    "low rank": (np.r_[3, 2, 1, np.zeros(147)], False),
}


@pytest.mark.parametrize("case", SPECTRA)
@pytest.mark.parametrize(("dtype", "form"), [(float, "sparse"), (complex, "dense")])
def test_triplets_by_blocks(monkeypatch, case, dtype, form):
    (values, suits), used, by_vectors = SPECTRA[case], [], svds._by_vectors
    monkeypatch.setattr(svds, "_by_vectors", lambda *arguments: used.append(1) or by_vectors(*arguments))
    A = with_spectrum(320, values, dtype)
    A = A.T if form == "dense" else A
    found = xinv.svds(sparse(A) if form == "sparse" else A, 13)
    assert (found.converged, not used) == (True, suits)
    assert found.s == pytest.approx(values[:13], rel=1e-11, abs=1e-14)
    assert error(found.U.conj().T @ found.U, np.eye(13)) < 1e-12
    assert error(found.Vh @ found.Vh.conj().T, np.eye(13)) < 1e-12
    assert error(A.conj().T @ found.U, found.Vh.conj().T * found.s) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blocks_on_every_library(lib, monkeypatch, dtype):
    monkeypatch.setattr(svds, "_by_vectors", None)
    A = (normal((150, 140)) * np.geomspace(1, 1e-3, 140)).astype(dtype)
    assert error(xinv.svds(lib.array(A), 3).s, scipy.linalg.svdvals(A)[:3]) < 100 * np.finfo(dtype).eps
