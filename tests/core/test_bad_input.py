"""Errors name the argument and the cause."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import R, S


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"rtol": -1}, ValueError, "rtol must be finite and at least 0"),
        ({"rtol": np.nan}, ValueError, "rtol must be finite"),
        ({"atol": "1"}, TypeError, "atol must be a real number"),
        ({"damp": -1}, ValueError, "damp must be finite and at least 0"),
        ({"damp": 1j}, TypeError, "damp must be a real number"),
        ({"damp": np.ones(8)}, TypeError, "damp must be a real number"),
        ({"maxiter": -1}, ValueError, "maxiter must be at least 0"),
        ({"maxiter": 2.5}, TypeError, "maxiter must be a whole number"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"device": "gpu"}, ValueError, "device must be one of 'cpu', 'cuda', 'auto'"),
        ({"M": np.eye(3)}, ValueError, r"M must have shape \(8, 8\)"),
        ({"M": np.ones(8)}, ValueError, "M must be 2-D.*xinv.diags"),
        ({"M": np.full((8, 8), np.nan)}, ValueError, "M must be finite"),
        ({"M": lambda x: x}, TypeError, "M is a function.*FunctionOperator"),
        ({"A": "A.mtx"}, TypeError, "A has dtype str"),
        ({"A": None}, TypeError, "A has dtype object"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not an array"),
        ({"A": xinv.FunctionOperator((20, 8), R.dot)}, TypeError, "A has no rmatvec"),
        ({"A": scipy.sparse.linalg.LinearOperator((20, 8), R.dot)}, TypeError, "A has no rmatvec"),
        ({"A": xinv.FunctionOperator((20, 8), np.copy, R.T.dot)}, ValueError, r"matvec returned shape \(8,\)"),
        ({"A": xinv.FunctionOperator((20, 8), (1j * R).dot, R.T.dot)}, TypeError, "matvec returned complex"),
        ({"A": xinv.FunctionOperator((20, 8), (np.nan * R).dot, R.T.dot)}, ValueError, "A returned NaN"),
        ({"b": np.ones((20, 2, 2))}, ValueError, "b must have shape"),
        ({"b": scipy.sparse.csr_array(np.ones((20, 1)))}, TypeError, "b must be a dense array"),
        ({"b": np.ma.masked_less(np.arange(20.0), 1)}, ValueError, "b has masked entries"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message):
        xinv.lsqr(**({"A": R, "b": np.ones(20)} | arguments))


def test_shape_never_chooses_least_squares():
    with pytest.raises(ValueError, match=r"A must be square.*least_squares=True"):
        xinv.steepest_descent(R, np.ones(20))
    with pytest.raises(ValueError, match=r"A must be square.*lsqr"):
        xinv.cg(R, np.ones(20))
    with pytest.raises(ValueError, match="damp applies to least squares"):
        xinv.steepest_descent(S, np.ones(12), damp=1)


def spoil(matrix, fault):
    if fault == "one-based":
        matrix.indices += 1
    elif fault == "one-based pointers":
        matrix.indptr += 1
    elif fault == "decreasing":
        matrix.indptr[2] = matrix.indptr[4]
    elif fault == "short":
        matrix.data = matrix.data[:-1]
    else:
        matrix.indices[3] = fault
    return matrix


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.bsr_array])
@pytest.mark.parametrize("fault", [2 * 10**9, -1, "one-based", "one-based pointers", "decreasing", "short"])
def test_malformed_compressed_matrices(kind, fault):
    with pytest.raises(ValueError, match="A is malformed"):
        xinv.cg(spoil(kind(S), fault), np.ones(12))


@pytest.mark.parametrize("fault", [2 * 10**9, -1, "one-based", "decreasing"])
def test_malformed_matrices_in_every_library(lib, fault):
    with pytest.raises(ValueError, match="A is malformed"):
        xinv.cg(spoil(lib.sparse(S), fault), lib.array(np.ones(12)))


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
def test_a_negative_index_in_any_integer_type(dtype):
    matrix = scipy.sparse.eye_array(3, 1000, format="csr")
    matrix.indices = np.array([0, -128, 2], dtype)
    with pytest.raises(ValueError, match="column index -128 is outside 0 to 999"):
        xinv.asoperator(matrix)


@pytest.mark.parametrize("place", [0, 100_000, 199_999])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_bad_entry_anywhere_in_a_large_matrix(place, value):
    matrix = scipy.sparse.eye_array(200_000, format="csr")
    matrix.data[place] = value
    with pytest.raises(ValueError, match=rf"A\[{place}, {place}\] is {value}"):
        xinv.asoperator(matrix)


def test_malformed_coordinates():
    matrix = scipy.sparse.coo_array(S)
    matrix.row[0] = 12
    with pytest.raises(ValueError, match="row index 12 is outside 0 to 11"):
        xinv.asoperator(matrix)


@pytest.mark.parametrize(
    ("build", "kind", "message"),
    [
        (lambda: xinv.vstack([R, S]), ValueError, r"blocks\[1\] has 12 columns, but blocks\[0\] has 8"),
        (lambda: xinv.hstack([]), ValueError, "blocks is empty"),
        (lambda: xinv.vstack(R), TypeError, "blocks must be a list"),
        (lambda: xinv.diags(S), ValueError, "diagonal must be 1-D"),
        (lambda: xinv.diags([1, np.inf]), ValueError, r"diagonal\[1\] is inf"),
        (lambda: xinv.asoperator(R) + S, ValueError, "cannot add"),
        (lambda: xinv.asoperator(R) @ xinv.asoperator(S), ValueError, "cannot multiply"),
        (lambda: xinv.asoperator(R) @ np.ones(3), ValueError, r"must have shape \(8,\)"),
        (lambda: xinv.asoperator(R) * np.ones(8), TypeError, "use @"),
        (lambda: np.nan * xinv.asoperator(R), ValueError, "factor must be finite"),
        (lambda: xinv.FunctionOperator(3, np.copy), ValueError, "shape must be"),
        (lambda: xinv.FunctionOperator((3, 3), None), TypeError, "matvec must be callable"),
        (lambda: xinv.set_num_threads(0), ValueError, "count must be at least 1"),
    ],
)
def test_bad_operators(build, kind, message):
    with pytest.raises(kind, match=message):
        build()
