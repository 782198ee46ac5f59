"""`xinv.compat` against SciPy itself."""

import inspect
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg

from cases import S, error, normal, with_spectrum
from libraries import host
from xinv import compat

least_squares = pytest.mark.parametrize("name", ["lsqr", "lsmr"])


@pytest.mark.slow
def test_scipys_own_tests_pass(tmp_path):
    modules = [f"scipy.sparse.linalg._isolve.tests.test_{name}" for name in ("lsqr", "lsmr", "minres", "iterative")]
    modules += ["scipy.sparse.linalg._eigen.tests.test_svds", "scipy.sparse.linalg._eigen.arpack.tests.test_arpack"]
    # These expect a limit of steps to be hit, LOBPCG's own warnings, or a matrix that is not Hermitian to be taken.
    differences = "test_svd_maxiter or symmetric_no_convergence or Test_SVDS_LOBPCG or reentering or nonsymmetric"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "scipy_on_xinv", "-p", "no:cacheprovider"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    run = subprocess.run(
        [*command, "-k", f"not ({differences})", "--pyargs", *modules],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout
    assert "xinv served ['bicgstab', 'cg', 'eigsh', 'gmres', 'lsmr', 'lsqr', 'minres', 'svds']" in run.stdout


@pytest.mark.parametrize("name", compat.__all__)
def test_the_signatures_are_scipys(name):
    def described(module):
        return [(p.name, p.kind, p.default) for p in inspect.signature(getattr(module, name)).parameters.values()]

    assert described(compat) == described(scipy.sparse.linalg)


@least_squares
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(
    ("consistent", "options", "reason"),
    [
        (True, {}, 1),
        (False, {}, 2),
        (False, {"damp": 3.0}, 2),
        (False, {"damp": 3.0, "x0": normal(60, seed=2)}, 2),
        (True, {"x0": normal(60, seed=2), "atol": 1e-3, "btol": 0}, 1),
        (False, {"conlim": 1.2}, 3),
        (False, {"limit": 5}, 7),
    ],
)
def test_every_result_is_scipys(lib, name, dtype, consistent, options, reason):
    A = with_spectrum(100, np.linspace(9, 3, 60), dtype)
    b = A @ normal(60, dtype) if consistent else 50 * normal(100, dtype)
    options = {
        {"lsqr": "iter_lim", "lsmr": "maxiter"}[name] if key == "limit" else key: v for key, v in options.items()
    }
    options |= {"x0": options["x0"].astype(dtype)} if "x0" in options else {}
    theirs = getattr(scipy.sparse.linalg, name)(A, b, **options)
    ours = getattr(compat, name)(lib.sparse(A), lib.array(b), **options)
    assert type(ours[0]) is type(lib.array(b))
    assert ours[1:3] == theirs[1:3]
    assert ours[1] == reason
    assert error(ours[0], theirs[0]) < 1e-10
    for mine, expected in zip(ours[3:], theirs[3:], strict=True):
        assert np.asarray(host(mine) if np.ndim(mine) else mine) == pytest.approx(expected, rel=1e-6)


@least_squares
def test_nothing_to_do_and_nothing_but_rounding_left(name, capsys):
    solve = getattr(compat, name)
    assert solve(S, np.zeros(12))[1:3] == (0, 0)
    assert solve(S, S @ np.ones(12), x0=np.ones(12))[0].tolist() == [1] * 12
    assert solve(S, np.ones(12), 0, 0, 0, 0, 100, True)[1] == 4
    assert "rounding level" in capsys.readouterr().out
    assert solve(S.astype(np.float32), np.ones(12, np.float32))[0].dtype == np.float64


@least_squares
def test_an_inexact_adjoint_is_let_through(name):
    A = scipy.sparse.linalg.LinearOperator(S.shape, lambda x: S @ x, lambda y: 1.001 * S @ y)
    assert error(getattr(compat, name)(A, np.ones(12))[0], getattr(scipy.sparse.linalg, name)(A, np.ones(12))[0]) < 1e-6


@pytest.mark.parametrize("name", sorted(set(compat.__all__) - {"svds", "eigsh"}))
def test_a_batch_of_operators_is_refused(name):
    with pytest.raises(ValueError, match=r"A has shape \(2, 2, 2\).*expected 2-D"):
        getattr(compat, name)(SimpleNamespace(shape=(2, 2, 2), matvec=np.negative), np.ones(2))


def test_calc_var_points_to_posterior_std():
    with pytest.warns(UserWarning, match="posterior_std"):
        assert np.isnan(compat.lsqr(S, np.ones(12), calc_var=True)[-1]).all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_cg_takes_scipys_steps(lib, sign, preconditioned):
    A, b, ours, theirs = sign * (S + np.diag(np.arange(12))), normal(12), [], []
    M = np.diag(1 / np.diag(A)) if preconditioned else None
    scipy.sparse.linalg.cg(A, b, M=M, callback=lambda x: theirs.append(x.copy()))
    x, info = compat.cg(lib.sparse(A), lib.array(b), M=M if M is None else lib.array(M), callback=ours.append)
    assert (info, len(ours)) == (0, len(theirs))
    assert max(map(error, [*ours, x], [*theirs, theirs[-1]])) < 1e-9


def test_cg_reports_what_scipy_would_call_converged():
    A, b = scipy.linalg.hilbert(10), normal(10)
    x, info = scipy.sparse.linalg.cg(A, b, rtol=1e-8, maxiter=5000)
    assert info == 0
    assert np.linalg.norm(A @ x - b) > 1e-7 * np.linalg.norm(b)
    assert compat.cg(A, b, rtol=1e-8, maxiter=5000)[1] > 0
    with pytest.warns(RuntimeWarning, match="not positive definite"):
        assert compat.cg(np.diag([1.0, -1, 2]), np.ones(3))[1] == -10
