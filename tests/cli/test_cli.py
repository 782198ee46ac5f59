import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import xinv
from cases import S, error, lapack, normal
from commands import command
from xinv._io.writers import replacing


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(S))
    np.save("b.npy", normal(12))
    np.save("short.npy", np.ones(3))
    np.save("nan.npy", np.full(12, np.nan))
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("name", ["illc1033", "well1850"])
def test_real_matrices_with_all_defaults(data, tmp_path, name):
    paths = data / "matrices" / f"{name}.mtx.gz", data / "matrices" / f"{name}_rhs1.mtx.gz"
    done = command("solve", *paths, "-o", tmp_path / "x.npy")
    assert done.exit_code == 0
    A, b = (scipy.io.mmread(path, spmatrix=False) for path in paths)
    assert error(np.load(tmp_path / "x.npy"), lapack(A.toarray(), b[:, 0])) < 1e-6


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "cgls", "steepest_descent", "cg", "sor", "kaczmarz"])
def test_methods(files, method):
    damp = 0 if method in ("cg", "sor", "kaczmarz") else 0.5
    assert command("solve", "A.npz", "b.npy", "--method", method, "--damp", damp, "-o", "x.npy").exit_code == 0
    assert error(np.load("x.npy"), lapack(S, normal(12), damp)) < 1e-6


@pytest.mark.parametrize("ending", ["npz", "mtx", "mtx.gz", "txt", "csv"])
def test_output_formats_keep_every_digit(files, ending):
    np.save("b.npy", normal((12, 2)))
    assert command("solve", "A.npz", "b.npy", "-o", f"x.{ending}").exit_code == 0
    delimiter = {"txt": " ", "csv": ","}.get(ending)
    x = np.loadtxt(f"x.{ending}", delimiter=delimiter) if delimiter else xinv.read_vector(f"x.{ending}")
    np.testing.assert_array_equal(x, xinv.solve(scipy.sparse.csr_array(S), normal((12, 2))).x)


def test_not_converged(files):
    done = command("solve", "A.npz", "b.npy", "--method", "lsqr", "--maxiter", 2, "-o", "x.npy")
    assert done.exit_code == 1
    assert "max_iterations" in done.stdout
    assert done.stderr.startswith("Warning: lsqr did not converge")
    assert np.load("x.npy").shape == (12,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.mtx", "b.npy"], "missing.mtx: No such file"),
        (["A.npz", "short.npy"], "short.npy has 3 rows, but A.npz has 12"),
        (["A.npz", "nan.npy"], "nan.npy must be finite"),
        (["A.npz", "b.npy", "--rtol", "-1"], "rtol must be"),
        (["A.npz", "b.npy", "--method", "cg", "--damp", "1"], "--damp applies to least squares"),
        (["A.npz", "b.npy", "--method", "magic"], "--method"),
        (["A.npz", "b.npy", "-o", "x.xls"], "must end in"),
        (["A.npz", "b.npy", "-o", "nowhere/x.npy"], "does not exist"),
        (["A.npz", "b.npy", "-o", "b.npy"], "would overwrite an input"),
    ],
)
def test_bad_input(files, arguments, message):
    done = command("solve", *arguments)
    assert done.exit_code == 2
    assert message in done.stderr


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "x.npy").write_text("old")

    def write():
        with replacing(path) as stream:
            stream.write(b"new")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        write()
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_demo():
    done = command("demo", "--rays", 4000, "--cells", 24, "--device", "cpu")
    assert done.exit_code == 0
    ours, scipys = map(float, re.findall(r"model error ([\d.]+)%", done.stdout))
    assert ours == pytest.approx(scipys, abs=0.02)
    assert ours < 10


def test_doctor_without_a_gpu(monkeypatch):
    monkeypatch.setattr("xinv_cuda.devices.obstacle", lambda: "no driver")
    done = command("doctor")
    assert done.exit_code == 0
    assert re.search(r"numba: +\d.*threads: +\d.*CPU: ok.*GPU: none in use: no driver", done.stdout, re.DOTALL)
