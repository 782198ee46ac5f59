"""Derivatives on PyTorch and JAX, against finite differences and dense closed forms."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import error, normal
from libraries import CHOSEN, Library, host
from xinv import priors

LEAST_SQUARES = [xinv.lsqr, xinv.lsmr, xinv.cgls]
TIGHT = {"rtol": 1e-12}


def pytest_generate_tests(metafunc):
    if "auto" in metafunc.fixturenames:
        metafunc.parametrize("auto", ["torch", "jax"], indirect=True)


def chosen(name):
    if name not in CHOSEN:
        pytest.skip(f"{name} is not in XINV_TEST_LIBRARIES")
    return Library(name)


@pytest.fixture
def auto(request):
    return chosen(request.param)


@pytest.fixture
def torch():
    return chosen("torch").xp


@pytest.fixture
def jax():
    chosen("jax")
    return sys.modules["jax"]


pytestmark = [pytest.mark.each_library, pytest.mark.filterwarnings("ignore:Sparse .* (beta|invariant)")]


def gradients(auto, function, *values, weights=None, jit=False):
    """Of a fixed real combination of the function's entries."""
    xp, values = auto.xp, [auto.array(value) for value in values]

    def loss(*values):
        x = function(*values)
        return xp.real(xp.sum(x * auto.array(normal(tuple(x.shape), seed=9) if weights is None else weights)))

    if auto.name == "jax":
        gradient = (jax := sys.modules["jax"]).grad(loss, range(len(values)))
        return [host(part) for part in (jax.jit(gradient) if jit else gradient)(*values)]
    found = xp.autograd.grad(loss(*(value.requires_grad_() for value in values)), values)
    return [host(part) for part in found]


def assert_same_gradients(auto, ours, closed_form, *values, jit=True):
    for found, expected in zip(*(gradients(auto, f, *values, jit=jit) for f in (ours, closed_form)), strict=True):
        assert error(found, expected) < 1e-8


def damped(xp, A, b, damp):
    AH = xp.conj(A).T
    return xp.linalg.solve(AH @ A + damp**2 * xp.eye(A.shape[1], dtype=A.dtype), AH @ b)


def definite(size, dtype=float):
    root = normal((size, size), dtype)
    return root @ root.conj().T + size * np.eye(size)


CASES = [
    (xinv.lsqr, (7, 4), float, (), None),
    (xinv.lsmr, (4, 7), complex, (2,), None),
    (xinv.cgls, (7, 4), complex, (1,), "M"),
    (xinv.lsqr, (4, 7), float, (3,), "M"),
]


@pytest.mark.parametrize(("solver", "shape", "dtype", "columns", "M"), CASES)
def test_least_squares(auto, solver, shape, dtype, columns, M):
    A, b = normal(shape, dtype), normal((shape[0], *columns), dtype, seed=1)
    options = TIGHT | {"M": M and auto.array(np.eye(shape[1]) + 0.2 * normal(shape[1:] * 2, dtype, seed=2))}
    ours = lambda A, b, damp: solver(A, b, damp=damp, **options).x  # noqa: E731
    assert_same_gradients(auto, ours, partial(damped, auto.xp), A, b, 0.7)
    # Undamped, a preconditioner decides which of many solutions it is.
    right = auto.array(np.eye(shape[1], dtype=dtype)) if M is None else options["M"]
    shortest = lambda A, b: right @ auto.xp.linalg.pinv(A @ right) @ b  # noqa: E731
    assert_same_gradients(auto, lambda A, b: solver(A, b, **options).x, shortest, A, b)


@pytest.mark.parametrize(("dtype", "columns"), [(float, ()), (complex, (2,))])
def test_cg(auto, dtype, columns):
    A, b = definite(6, dtype), normal((6, *columns), dtype, seed=1)
    for M in (None, xinv.preconditioners.incomplete_cholesky(scipy.sparse.csr_array(np.triu(np.tril(A, 1), -1)))):
        assert_same_gradients(auto, lambda A, b, M=M: xinv.cg(A, b, M=M, **TIGHT).x, auto.xp.linalg.solve, A, b)


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
@pytest.mark.parametrize(("unit", "damp"), [(1e-70, 0), (1e60, 0), (1, 1e-9)])
def test_odd_units_and_tiny_dampings(auto, shape, unit, damp):
    A, b = unit * normal(shape), normal(shape[0], seed=1) / unit**0.5
    shortest = lambda A, b: auto.xp.linalg.pinv(A / unit) @ b / unit  # noqa: E731
    assert_same_gradients(auto, lambda A, b: xinv.lsqr(A, b, damp=damp, **TIGHT).x, shortest, A, b)


@pytest.mark.parametrize("shape", [(9, 6), (6, 9)])
def test_deficient_rank(auto, shape):
    A, b = normal((shape[0], 3)) @ normal((3, shape[1]), seed=1), normal(shape[0], seed=2)
    solve = lambda b: xinv.lsqr(scipy.sparse.csr_array(A), b).x  # noqa: E731
    assert error(gradients(auto, solve, b)[0], normal(shape[1], seed=9) @ np.linalg.pinv(A)) < 1e-7
    assert np.abs(gradients(auto, solve, b, weights=np.linalg.svd(A)[2][-1])[0]).max() < 1e-12


def test_a_skip_connection(auto):
    A = scipy.sparse.csr_array(definite(5))
    (found,) = gradients(auto, lambda b: b + xinv.cg(A, b, **TIGHT).x, np.ones(5), weights=np.ones(5))
    assert error(found, 1 + np.linalg.solve(A.toarray(), np.ones(5))) < 1e-10


def test_a_starting_guess_counts_only_where_it_picks_the_solution(auto):
    A, b = auto.array(normal((3, 6))), auto.array(normal(3, seed=1))
    nearest = lambda x0: x0 + auto.xp.linalg.pinv(A) @ (b - A @ x0)  # noqa: E731
    assert_same_gradients(auto, lambda x0: xinv.lsqr(A, b, x0=x0, **TIGHT).x, nearest, np.ones(6))
    ours = lambda b: xinv.lsqr(A, b, x0=auto.xp.concatenate([b, b]), damp=1, **TIGHT).x  # noqa: E731
    assert_same_gradients(auto, ours, lambda b: damped(auto.xp, A, b, 1), host(b))


def test_operators_made_of_parts(auto):
    xp, G, L = auto.xp, normal((7, 4)), scipy.sparse.csr_array(np.diff(np.eye(4), axis=0))
    foreign, b = scipy.sparse.linalg.aslinearoperator(G), auto.array(normal(10, seed=1))

    def ours(weights, factor):
        stacked = xinv.vstack([xinv.diags(weights) @ foreign, factor * xinv.asoperator(L)])
        return stacked.T.T @ xinv.lsqr(stacked, b, **TIGHT).x

    def closed_form(weights, factor):
        stacked = xp.concatenate([weights[:, None] * auto.array(G), factor * auto.array(L.toarray())])
        return stacked @ damped(xp, stacked, b, 0)

    assert_same_gradients(auto, ours, closed_form, np.linspace(1, 2, 7), 0.6)


@pytest.mark.parametrize("solver", [xinv.cg, xinv.lsqr])
def test_what_functions_depend_on(auto, solver):
    xp, b = auto.xp, auto.array(normal((3, 2)))

    def ours(weights):
        def apply(image):
            return weights * image - 0.3 * (xp.roll(image, 1, 0) + xp.roll(image, -1, 0))

        params = [weights] if auto.name == "torch" else []
        A = xinv.FunctionOperator((6, 6), apply, apply, model_shape=(3, 2), data_shape=(3, 2), params=params)
        return solver(A, b, **TIGHT).x

    def closed_form(weights):
        coupling = auto.array(np.kron(1 - np.eye(3), np.eye(2)))
        return xp.linalg.solve(xp.diag(weights.reshape(-1)) - 0.3 * coupling, b.reshape(-1)).reshape(3, 2)

    assert_same_gradients(auto, ours, closed_form, 2 + np.arange(6.0).reshape(3, 2), jit=solver is xinv.lsqr)


def test_functions_that_are_written_for_numpy(auto):
    G = normal((6, 4))
    A = xinv.FunctionOperator(G.shape, lambda x: G @ np.asarray(x), lambda y: G.T @ np.asarray(y))
    closed_form = partial(damped, auto.xp, auto.array(G))
    assert_same_gradients(auto, lambda b, damp: xinv.lsqr(A, b, damp=damp, **TIGHT).x, closed_form, np.ones(6), 0.5)


@pytest.mark.parametrize("solver", [xinv.cg, xinv.lsqr])
@pytest.mark.parametrize("fails", ["backward", "forward"])
def test_a_solve_that_fails_gives_no_gradient(auto, solver, fails):
    A, easy, hard = scipy.sparse.diags_array(np.arange(1.0, 31)), np.eye(30)[0], np.ones(30)
    b, weights = (easy, hard) if fails == "backward" else (hard, easy)
    assert_no_gradient(auto, lambda b: solver(A, b, maxiter=3).x, b, weights=weights)


def assert_no_gradient(auto, function, value, **options):
    with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
        if auto.name == "jax":
            assert np.isnan(gradients(auto, function, value, **options)[0]).any()
        else:
            with pytest.raises(RuntimeError, match="no gradient"):
                gradients(auto, function, value, **options)


def neumann(auto, conductivity):
    steps = auto.array(np.diff(np.eye(12), axis=0))
    return steps.T @ (conductivity[:, None] * steps)


@pytest.mark.parametrize("solver", [xinv.cg, xinv.minres, xinv.gmres, xinv.bicgstab])
def test_a_singular_but_consistent_system(auto, solver):
    A = neumann(auto, auto.array(np.linspace(1, 3, 11)))
    inverse = auto.array(np.linalg.pinv(host(A)))
    assert_same_gradients(auto, lambda f: solver(A, f - f.mean(), **TIGHT).x, lambda f: inverse @ f, normal(12))


@pytest.mark.parametrize("solver", [xinv.cg, xinv.lsqr])
def test_a_singular_matrix_has_a_gradient_only_if_the_loss_ignores_its_null_space(auto, solver):
    f, conductivity = auto.array(np.arange(12) - 5.5), np.linspace(1, 3, 11)

    def ours(conductivity):
        return solver(neumann(auto, conductivity), f, **TIGHT).x

    def closed_form(conductivity):
        return auto.xp.linalg.solve(neumann(auto, conductivity) + 1, f)

    assert_no_gradient(auto, ours, conductivity)
    assert_same_gradients(auto, lambda c: (x := ours(c)) - x.mean(), closed_form, conductivity)


@pytest.mark.parametrize("name", ["M", "x0"])
def test_a_traced_damping_of_zero_in_a_wide_system(auto, name):
    xp, b = auto.xp, auto.array(normal(2))
    given = {"M": auto.array(np.diag([0.5, 1, 2, 3])), "x0": auto.array(np.array([3.0, -1, 2, 1]))}
    M, x0 = (given["M"], 0 * given["x0"]) if name == "M" else (auto.array(np.eye(4)), given["x0"])

    def ours(A, damp):
        return xinv.lsqr(A, b, damp=damp, **{name: given[name]}, **TIGHT).x + damp

    def closed_form(A, damp):
        return x0 + M @ xp.linalg.pinv(A @ M) @ (b - A @ x0) + damp

    assert_same_gradients(auto, ours, closed_form, normal((2, 4)), 0.0, jit=True)


@pytest.mark.parametrize("kind", ["tensor", "array", "sparse", "function"])
@pytest.mark.parametrize("use", [lambda A, b: xinv.lsqr(A, b).x, lambda A, b: xinv.asoperator(A).T @ b])
def test_a_change_in_place_before_the_backward_pass_is_an_error(torch, kind, use):
    entries = normal((6, 4))
    tensor, sparse = torch.from_numpy(entries), scipy.sparse.csr_array(entries)
    function = xinv.FunctionOperator((6, 4), tensor.matmul, tensor.T.matmul)
    A = {"tensor": tensor, "array": entries, "sparse": sparse, "function": function}[kind]
    y = use(A, torch.ones(6, dtype=float, requires_grad=True))
    entries[2, 1] += 0.5
    sparse.data[5] += 0.5
    with pytest.raises(RuntimeError, match="changed in place"):
        y.sum().backward()


def test_changes_in_place_to_the_solution_and_the_damping_do_no_harm(torch):
    dense, b = torch.tensor(normal((6, 4)), requires_grad=True), torch.tensor(normal(6, seed=1))
    A, scale = dense.detach().to_sparse().requires_grad_(), torch.tensor(0.5, dtype=float, requires_grad=True)
    x = xinv.lsqr(A, b, damp=(damp := 1 * scale), **TIGHT).x
    x += 3
    damp *= 7
    x.sum().backward()
    damped(torch, dense, b, 0.5).sum().backward()
    assert error(A.grad.to_dense(), host(dense.grad)) < 1e-9


INVERSIONS = {
    "plain": {},
    "smooth": {"prior": priors.smoothness((5,)), "sigma": np.linspace(1, 3, 8), "reference": 2.0},
    "covariance": {"prior": priors.covariance(definite(5)), "data_covariance": definite(8)},
    "groups": {"groups": np.arange(8) % 2, "group_weights": {0: 3}, "corrections": {"c": (np.arange(8) % 3, 0.4)}},
}


@pytest.mark.parametrize("case", INVERSIONS)
@pytest.mark.parametrize("form", ["dense", "function"])
def test_an_inversion(auto, case, form, monkeypatch):
    G, d, weights = 1e3 * normal((8, 5)), 1e-2 * normal(8, seed=1), normal(5, seed=9)
    monkeypatch.setattr("xinv._engines.choice._SMALL", 100 * (form == "dense"))

    def model(G, d, damp):
        return xinv.invert(G, d, damp=damp, **TIGHT, **INVERSIONS[case]).model

    in_d, in_damp = gradients(auto, partial(model, auto.matrix(G, form)), d, 400.0)
    assert error(in_d, [weights @ (model(G, d + 1e3 * e, 400) - model(G, d, 400)) / 1e3 for e in np.eye(8)]) < 1e-7
    assert in_damp == pytest.approx(weights @ (model(G, d, 400.01) - model(G, d, 399.99)) / 0.02, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("d", lambda A, b: xinv.invert(host(A), b, sigma=1)),
        ("d", lambda A, b: xinv.invert(host(A), b, damp=1, bounds=(0, 1))),
        ("d", lambda A, b: xinv.invert_early(host(A), b, sigma=0.1)),
        ("G", lambda A, b: xinv.invert(A, host(b), damp=1)),
        ("sigma", lambda A, b: xinv.invert(host(A), host(b), sigma=b, damp=1)),
        ("A", lambda A, b: xinv.svds(xinv.asoperator(A), 1)),
        ("b", lambda A, b: xinv.jacobi(host(A), b)),
        ("b", lambda A, b: xinv.compat.cg(host(A), b)),
        ("the result of matvec", lambda A, b: xinv.cg(xinv.FunctionOperator((3, 3), lambda x: b * x), b.detach())),
    ],
)
def test_other_calls_refuse_since_they_give_none(torch, name, call):
    A, b = torch.tensor(np.eye(3) + 0.1, requires_grad=True), torch.tensor([3.0, 4, 5], dtype=float, requires_grad=True)
    with pytest.raises(TypeError, match=f"^{name} needs a gradient, but this call gives none"):
        call(A, b)
    with torch.no_grad():
        call(A, b.detach())


@pytest.mark.parametrize(("solver", "shape", "dtype", "columns", "M"), CASES)
def test_gradcheck(torch, solver, shape, dtype, columns, M):
    inputs = (normal(shape, dtype), normal((shape[0], *columns), dtype, seed=1), 0.7)
    M = M and xinv.diags(np.linspace(1, 2, shape[1]))
    assert torch.autograd.gradcheck(
        lambda A, b, damp: solver(A, b, damp=damp, M=M, **TIGHT).x,
        [torch.tensor(np.array(value), requires_grad=True) for value in inputs],
    )


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sparse_tensor_gets_a_sparse_gradient(torch, layout, dtype):
    dense = torch.tensor(normal((8, 5), dtype) * (normal((8, 5), seed=1) > -0.3), requires_grad=True)
    A, b = dense.detach().to_sparse(layout=getattr(torch, f"sparse_{layout}")), torch.tensor(normal((8, 2), complex))
    (found,) = torch.autograd.grad(xinv.lsqr(A.requires_grad_(), b, damp=0.3, **TIGHT).x.abs().sum(), A)
    damped(torch, dense.to(b.dtype), b, 0.3).abs().sum().backward()
    assert (found.layout, found._nnz()) == (A.layout, A._nnz())
    assert error(found.to_dense(), host(dense.grad * (dense != 0))) < 1e-9


def test_an_adjoint_by_autograd_loses_no_gradient(torch):
    G, b = torch.tensor(normal((6, 4)), requires_grad=True), torch.tensor(normal(6, seed=1))

    def adjoint(y):
        return torch.autograd.functional.vjp(lambda x: G @ x, torch.zeros(4, dtype=float), y)[1]

    x = xinv.lsqr(xinv.FunctionOperator((6, 4), lambda x: G @ x, adjoint, params=[G]), b, **TIGHT).x
    assert error(*(host(torch.autograd.grad(x.sum(), G)[0]) for x in (x, damped(torch, G, b, 0)))) < 1e-9


def test_pytorch_keeps_nothing_for_a_step_and_refuses_second_derivatives(torch):
    b, sizes = torch.ones(200, dtype=float, requires_grad=True), []
    A = torch.diag(torch.linspace(1, 1e3, 200, dtype=float)).requires_grad_()
    for rtol in (1e-1, 1e-12):
        sizes.append([])
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes[-1].append(t.numel()) or t, lambda t: t):
            x = xinv.cg(A, b, rtol=rtol).x
    assert sizes[0] == sizes[1]
    (first,) = torch.autograd.grad(x.sum(), b, create_graph=True)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        first.sum().backward()


def test_autocast_leaves_a_solve_alone(torch):
    A, b = torch.tensor(normal((40, 10), np.float32)), torch.tensor(normal(40, np.float32, seed=1))
    with torch.autocast("cpu"):
        for operator in (A, xinv.FunctionOperator(A.shape, A.matmul, A.T.matmul, np.float32)):
            assert error(xinv.lsqr(operator, b).x, np.linalg.lstsq(host(A), host(b))[0]) < 1e-4


@pytest.mark.parametrize(
    ("solver", "shape", "order"), [(xinv.cg, (4, 4), 2), (xinv.lsqr, (5, 3), 2), (xinv.lsmr, (3, 5), 1)]
)
def test_check_grads(jax, solver, shape, order):
    from jax.test_util import check_grads

    def solve(A, b, damp):
        if solver is xinv.cg:
            return solver(A @ A.conj().T + damp * np.eye(4), b, **TIGHT).x
        return solver(A, b, damp=damp, **TIGHT).x

    check_grads(jax.jit(solve), (normal(shape, complex), normal(shape[0], complex, seed=1), 0.8), order, eps=1e-5)


@pytest.mark.parametrize("form", ["BCOO", "BCSR", "CSR", "CSC", "COO"])
def test_the_entries_of_a_jax_matrix(jax, form):
    from jax.experimental import sparse

    dense, b = normal((8, 5)) * (normal((8, 5), seed=1) > -0.3), jax.numpy.ones(8)
    leaves, tree = jax.tree.flatten(getattr(sparse, form).fromdense(jax.numpy.asarray(dense), nse=40))

    def loss(solve, data):
        return (solve(jax.tree.unflatten(tree, [data, *leaves[1:]])) ** 2).sum()

    ours = jax.grad(partial(loss, lambda A: xinv.lsqr(A, b, damp=0.3, **TIGHT).x))
    expected = host(jax.grad(partial(loss, lambda A: damped(jax.numpy, A.todense(), b, 0.3)))(leaves[0]))
    count = np.count_nonzero(dense)
    for found in (ours(leaves[0]), jax.jit(ours)(leaves[0])):
        assert error(found[:count], expected[:count]) < 1e-9


@pytest.mark.parametrize("solver", [xinv.cg, xinv.minres, xinv.gmres, xinv.bicgstab, *LEAST_SQUARES])
@pytest.mark.parametrize("x64", [False, True])
def test_jit_and_vmap(jax, solver, x64):
    units = np.array([1e-12, 1, 1e12, 1])[:, None]
    A, b = units[..., None] * definite(6), normal((4, 6)) * [[1e-9], [1], [1], [0]]
    with jax.enable_x64(x64):
        result = jax.jit(jax.vmap(solver))(A, b)
        assert result.converged.all()
        assert (result.status == xinv.Status.CONVERGED).all()
    for matrix, right, x, steps in zip(A, b, result.x, result.iterations, strict=True):
        assert np.linalg.norm(matrix @ host(x) - right) <= (1e-7 if x64 else 1e-3) * np.linalg.norm(right)
        assert not x64 or steps == solver(matrix, right).iterations


def test_under_jit_a_fault_is_a_status(jax):
    def status(solver, A, b=np.ones(3), **options):  # noqa: B008
        result = jax.jit(lambda b: solver(A, b, **options))(b)
        assert not result.converged
        assert np.isnan(result.x).all() == (result.status.tolist() in ("non_finite", "bad_input"))
        return result.status.tolist()

    A = np.diag([1.0, 2, 3])
    assert status(xinv.cg, A, np.array([1, np.nan, 1])) == "non_finite"
    assert status(xinv.cg, -A) == "not_positive_definite"
    assert status(xinv.cg, A + 5 * np.eye(3, k=1), maxiter=50) == "not_hermitian"
    assert status(xinv.cg, A, np.c_[np.ones(3), [1, 0, 0]], maxiter=1) == ["max_iterations", "converged"]
    assert status(xinv.lsqr, 1e-200 * A, np.full(3, 1e200)) == "out_of_range"
    assert status(xinv.lsqr, xinv.FunctionOperator((3, 3), lambda x: x.cumsum(), lambda y: y.cumsum())) == "bad_input"
    assert jax.jit(lambda damp: xinv.lsqr(A, np.ones(3), damp=damp).status)(-1.0).tolist() == "bad_input"
    with pytest.raises(TypeError, match=r"d has no value under jax\.jit"):
        jax.jit(lambda d: xinv.invert(A, d, damp=1).model)(np.ones(3))


def test_a_compiled_loop_is_reused_but_sees_a_changed_closure(jax):
    from xinv_portable import compiled

    box, calls = {"weights": jax.numpy.linspace(1, 9, 5000)}, []
    A = xinv.FunctionOperator((5000, 5000), lambda x: calls.append(1) or box["weights"] * x)
    compiled._loops.clear()
    for scale in (1, 3):
        box["weights"] = box["weights"][::-1]
        calls.clear()
        result = xinv.cg(A, scale * jax.numpy.ones(5000))
        assert error(result.x, scale / host(box["weights"])) < 1e-7
        assert len(calls) < 5 < result.iterations
    assert len(compiled._loops) == 1


def test_a_matrix_runs_on_the_kernels_and_a_function_gets_its_own_arrays(auto, monkeypatch):
    kinds, b = set(), auto.array(np.ones(4))
    monkeypatch.setattr("xinv_portable.ops.PortableOps.__init__", None)
    identity = xinv.FunctionOperator((4, 4), *[lambda x: kinds.add(type(x)) or x] * 2)
    for A in (auto.array(definite(4)), scipy.sparse.csr_array(definite(4))):
        kinds |= {type(xinv.cg(A, b, M=identity).x), type(xinv.svds(auto.array(definite(4)), 1).U)}
        kinds.add(type(xinv.invert(A, b, prior=priors.roughness(identity), damp=1).model))
    assert kinds == {type(b)}


def test_neither_library_is_imported():
    program = "import sys, xinv; xinv.lsqr([[2]], [1]); assert not {'torch', 'jax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("solver", [xinv.minres, xinv.gmres, xinv.bicgstab])
def test_other_square_solvers(auto, solver):
    A, b = definite(5, complex) - 9 * np.eye(5), normal((5, 2), complex, seed=1)
    M = np.eye(5) if solver is xinv.minres else np.eye(5) + 0.1 * normal((5, 5))
    A = A if solver is xinv.minres else A + normal((5, 5), complex, seed=2)
    assert_same_gradients(auto, lambda A, b: solver(A, b, M=M, **TIGHT).x, auto.xp.linalg.solve, A, b)


@pytest.mark.parametrize("solver", [xinv.minres, xinv.gmres, xinv.bicgstab])
def test_other_square_solvers_in_a_compiled_loop(jax, solver):
    weights, calls = jax.numpy.linspace(1, 90, 5000), []
    result = solver(xinv.FunctionOperator((5000, 5000), lambda x: calls.append(1) or weights * x), 0 * weights + 1)
    assert error(result.x, 1 / host(weights)) < 1e-6
    assert len(calls) < 15 < result.iterations


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_call_that_chooses(auto, dtype):
    A, b = normal((6, 6), dtype), normal((6, 2), dtype, seed=1)
    assert_same_gradients(auto, lambda A, b: xinv.solve(A, b).x, auto.xp.linalg.solve, A, b)
    sparse = scipy.sparse.csr_array(np.roll(np.diag(np.arange(1, 41)) + np.eye(40, k=2), 3, axis=0).astype(dtype))
    closed_form = partial(auto.xp.linalg.solve, auto.array(sparse.toarray()))
    for ours in (partial(xinv.solve, sparse), xinv.prepare(sparse).solve):
        assert_same_gradients(auto, lambda b, ours=ours: ours(b).x, closed_form, normal(40, dtype))


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_least_squares_by_choice(auto, shape):
    A, b = normal(shape), normal(shape[0], seed=1)
    assert_same_gradients(
        auto, lambda A, b, damp: xinv.lstsq(A, b, damp=damp, rtol=1e-12).x, partial(damped, auto.xp), A, b, 0.7
    )
    assert_same_gradients(
        auto, lambda A, b: xinv.lstsq(A, b, rtol=1e-12).x, lambda A, b: auto.xp.linalg.pinv(A) @ b, A, b
    )
