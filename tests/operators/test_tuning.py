"""``asoperator(A, tune=True)``."""

import pickle

import numpy as np
import pytest

import xinv
from cases import R, error, lapack, laplacian, normal
from kernel_checks import untidy
from xinv_portable import formats


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_tuned_operator_solves_alike(lib, layout):
    matrix, b = untidy((60, 20), np.arange(60) % 9, complex).asformat(layout), normal(60, complex)
    given = matrix if lib.name == "numpy" else lib.sparse(matrix.toarray())
    A = xinv.asoperator(given, tune=True)
    assert error(xinv.lsqr(A, lib.array(b), damp=1).x, lapack(matrix.toarray(), b, 1)) < 1e-6
    if lib.name == "cupy":
        assert all(word in repr(A) for word in ("product by", "adjoint by", "CSR (", "cuSPARSE ("))


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("winner", ["bands", "tiles", "CSR"])
def test_the_fastest_is_kept_and_named(monkeypatch, winner, layout):
    matrix = laplacian(100, 100)[:, :9000].asformat(layout)

    def seconds(ops, form, shape):
        """The winner is slowest in the adjoint."""
        return 0.002 if form.name != winner else 0.001 if shape == matrix.shape else 0.003

    monkeypatch.setattr(formats, "product_seconds", seconds)
    A = xinv.asoperator(matrix, tune=True)
    product, adjoint = repr(A).splitlines()[1:]
    assert product.startswith(f" product by {winner} (1 ms), faster than")
    assert adjoint.endswith(f"{winner} (3 ms)>")
    (stored,) = A._stored.values()
    assert stored.forms[layout == "csc"].name == winner != stored.forms[layout != "csc"].name
    assert error(A.H @ (A @ normal(9000)), matrix.T @ (matrix @ normal(9000))) < 1e-14


def test_a_copy_is_tuned_again_where_it_is_used():
    A = pickle.loads(pickle.dumps(xinv.asoperator(laplacian(30), tune=True, single_storage=True)))
    assert "product by" not in repr(A)
    assert error(A @ np.ones(30), laplacian(30).sum(axis=1)) < 1e-15
    assert "product by CSR" in repr(A)


def test_a_dense_matrix_has_nothing_to_tune():
    assert repr(xinv.asoperator(R, tune=True)) == repr(xinv.asoperator(R))


@pytest.mark.parametrize("other", ["lean", "cusparse"])
def test_tune_picks_the_format_itself(other):
    with pytest.raises(ValueError, match="tune picks the format itself"):
        xinv.asoperator(laplacian(30), tune=True, **{other: True})
