"""A fit never follows changes that the caller makes to its inputs afterwards."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import error, lapack, normal
from xinv import priors

G, D, L = normal((12, 4)), normal(12, seed=1), np.eye(4) + np.eye(4, k=1)
STD = np.diag(np.linalg.inv(G.T @ G + L.T @ L)) ** 0.5


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_small_inputs_are_copied(kind):
    own_G, own_L = kind(G.copy()), kind(L.copy())
    vectors = {"d": D.copy(), "sigma": np.ones(12), "reference": np.zeros(4)}
    fit = xinv.invert(own_G, **vectors, prior=priors.roughness(own_L), damp=1)
    for array in (*vectors.values(), *(own.data if scipy.sparse.issparse(own) else own for own in (own_G, own_L))):
        array += 3
    assert error(xinv.posterior_std(fit).value, STD) < 1e-9
    moved, expected = fit.with_damp(2), lapack(np.r_[G, 2 * L], np.r_[D, np.zeros(4)])
    assert error(moved.model, expected) < 1e-7
    assert error(moved.residuals, D - G @ expected) < 1e-7


def as_function(matrix):
    return xinv.FunctionOperator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__)


@pytest.mark.parametrize("wrap", [xinv.asoperator, as_function, scipy.sparse.linalg.aslinearoperator])
@pytest.mark.parametrize("name", ["G", "the prior's matrix"])
def test_an_operator_that_has_changed_is_refused(wrap, name, tmp_path):
    own = {"G": G.copy(), "the prior's matrix": L.copy()}
    fit = xinv.invert(wrap(own["G"]), D, sigma=1, prior=priors.roughness(wrap(own["the prior's matrix"])), damp=1)
    own[name][2, 1] += 1e-3
    for use in (
        xinv.posterior_std,
        lambda fit: fit.with_damp(2),
        lambda fit: fit.noise,
        lambda fit: fit.tradeoff.misfit,
    ):
        with pytest.raises(ValueError, match=f"{name} has been changed in place"):
            use(fit)
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(xinv.Fit.load(tmp_path / "fit.npz").model, pickle.loads(pickle.dumps(fit)).model)
    assert "converged" in str(fit)


@pytest.mark.parametrize("change", ["one entry", "two rows swapped", "sign"])
def test_a_large_matrix_that_has_changed_is_refused(lib, monkeypatch, change):
    if lib.name == "jax":
        pytest.skip("JAX's arrays cannot change")
    monkeypatch.setattr("xinv._operators.convert._MOST_COPIED", 1000)
    own = lib.array(normal((300, 8)))
    fit = xinv.invert(own, lib.array(normal(300, seed=1)), sigma=1, damp=1)
    assert fit.with_damp(2).converged
    if change == "one entry":
        own[17, 3] += 1e-6
    elif change == "sign":
        own *= -1
    else:
        first = own[0, :] + 0
        own[0, :] = own[1, :]
        own[1, :] = first
    with pytest.raises(ValueError, match="G has been changed in place"):
        fit.with_damp(3)


def test_a_prior_refuses_once_its_operator_has_changed():
    own = scipy.sparse.csr_array(L)
    prior = 2 * priors.roughness(xinv.asoperator(own)) + priors.damping()
    assert xinv.invert(G, D, prior=pickle.loads(pickle.dumps(prior)), damp=1).converged
    own.indices[1] = 2
    with pytest.raises(ValueError, match="make the prior again"):
        xinv.invert(G, D, prior=prior, damp=1)
