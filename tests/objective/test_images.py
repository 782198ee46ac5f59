"""Images as models and data, and priors on shapes, weighted cells and the sphere."""

import numpy as np
import pytest
import scipy.ndimage

import xinv
from cases import error, lapack, normal
from optional import pylops
from xinv import priors
from xinv.tomography import Grid, SphericalGrid

MODEL, DATA = (4, 3), (2, 5, 2)
G, D = normal((20, 12)), normal(DATA, seed=1)


def on_images(lib):
    xp, matrix = lib.xp, lib.array(G)

    def applying(M, given, returned):
        def apply(x):
            assert tuple(x.shape) == given
            return xp.reshape(M @ xp.reshape(x, (-1,)), returned)

        return apply

    functions = applying(matrix, MODEL, DATA), applying(matrix.T, DATA, MODEL)
    return xinv.FunctionOperator(G.shape, *functions, model_shape=MODEL, data_shape=DATA)


def test_images_stay_images(lib):
    A, d, wanted = on_images(lib), lib.array(D), lapack(G, D.ravel(), 1)
    for operator in (A, xinv.asoperator(xinv.diags(lib.array(np.ones(20))) @ (1 * A))):
        x = xinv.lsqr(operator, d, damp=1, x0=lib.array(np.ones(MODEL))).x
        assert error(x, wanted.reshape(MODEL)) < 1e-7
        assert (tuple(x.shape), tuple((operator @ x).shape), tuple((operator.H @ d).shape)) == (MODEL, DATA, MODEL)
    assert tuple(xinv.lsqr(A, lib.array(D.ravel())).x.shape) == (12,)
    fit = xinv.invert(A, d, sigma=lib.array(np.ones(DATA)), reference=np.zeros(MODEL), damp=1)
    assert (tuple(fit.model.shape), tuple(fit.residuals.shape)) == (MODEL, DATA)
    assert error(fit.model, wanted.reshape(MODEL)) < 1e-7
    assert tuple(xinv.invert(A, lib.array(D.ravel()), damp=1).model.shape) == (12,)


def test_a_fit_of_an_image_is_appraised_saved_and_drawn(tmp_path):
    blur = pylops.signalprocessing.Convolve2D((6, 5), np.full((3, 3), 1 / 9), (1, 1))
    image, seen = scipy.ndimage.gaussian_filter(normal((6, 5)), 1), []
    options = {"sigma": 0.01, "prior": priors.smoothness((6, 5)), "damp": 3, "groups": np.indices((6, 5))[0]}
    fit = xinv.invert(blur, blur @ image, bounds=(np.full((6, 5), -9), None), callback=seen.append, x0=image, **options)
    flat = xinv.invert(blur.todense(), blur @ image.ravel(), **options | {"groups": None})
    assert error(fit.model.ravel(), flat.model) < 1e-6
    assert error(xinv.posterior_std(fit).value, xinv.posterior_std(flat).value.reshape(6, 5)) < 1e-9
    results = xinv.recover(fit, image), xinv.appraisal.correlation(fit, 3), *xinv.appraisal.confidence_interval(fit)
    assert {part.shape for part in (*results, seen[0].x, xinv.appraisal.data_resolution(fit).value)} == {(6, 5)}
    assert xinv.sample_posterior(fit, 2).shape == (2, 6, 5)
    assert xinv.appraisal.average(fit, np.ones((6, 5))).value == pytest.approx(fit.model.mean())
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(xinv.Fit.load(tmp_path / "fit.npz").model, fit.model)
    assert "30 data, 30 parameters" in str(fit)
    assert xinv.invert_sparse(blur, blur @ image, damp=1e-3, transform="differences").model.shape == (6, 5)


def test_a_shape_must_fit():
    with pytest.raises(ValueError, match=r"model_shape \(5, 3\) has 15 entries"):
        xinv.FunctionOperator(G.shape, len, model_shape=(5, 3))


def dense(prior, size):
    return prior.penalty_matrix(size) @ np.eye(size)


def test_a_shape_stands_for_a_grid():
    shape, cells = (2, 3, 1, 2), np.eye(12).reshape(2, 3, 1, 2, 12)
    L = np.vstack([np.diff(cells, axis=axis).reshape(-1, 12) for axis in range(4)])
    assert (
        error(
            xinv.invert(G, D.ravel(), prior=priors.smoothness(shape), damp=1).model,
            lapack(np.r_[G, L], np.r_[D.ravel(), np.zeros(len(L))]),
        )
        < 1e-7
    )
    grid = Grid(range(5), range(4))
    for build in (priors.damping, lambda cells: priors.covariance(priors.exponential_covariance(cells, 2))):
        models = [xinv.invert(G, D.ravel(), prior=build(cells), damp=1).model for cells in (MODEL, grid)]
        assert error(*models) < 1e-7


def test_a_tuple_of_whole_numbers_is_always_a_shape():
    assert xinv.invert(np.eye(4), np.full(4, 5), prior=priors.damping((2, 2)), damp=1).model == pytest.approx([2.5] * 4)
    with pytest.raises(ValueError, match="prior is for 4 parameters"):
        xinv.invert(np.eye(2), [5, 5], prior=priors.damping((2, 2)), damp=1)
    with pytest.raises(ValueError, match="give weights as a list"):
        priors.damping((1, 2))
    assert priors.exponential_covariance((4, 3), 1).shape == (12, 12)


def test_cell_weights():
    prior = priors.smoothness(Grid(range(5), mask=[1, 1, 1, 0]), damping=2, cell_weights=[1, 3, 7])
    assert dense(prior, 3).tolist() == [[-2, 2, 0], [0, -5, 5], [2, 0, 0], [0, 6, 0], [0, 0, 14]]


def globe(rows, columns, **options):
    return SphericalGrid(
        np.linspace(-90, 90, rows + 1), np.linspace(0, 360, columns + 1), true_distances=True, **options
    )


@pytest.mark.parametrize("axis", range(3))
def test_on_a_sphere_no_direction_is_special(axis):
    grid = globe(60, 90, radius=1)
    lat, lon = np.radians(grid.centers).T
    field = (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))[axis]
    # The integral of its squared gradient over the unit sphere, and that of the gradient's length.
    assert np.sum((priors.smoothness(grid).penalty_matrix(grid.size) @ field) ** 2) == pytest.approx(
        8 * np.pi / 3, rel=0.01
    )
    jumps = (priors.total_variation(grid)._proximal_terms[0].operator @ field).reshape(2, -1)
    assert np.hypot(*jumps).sum() * grid.volumes.mean() ** 0.5 == pytest.approx(np.pi**2, rel=0.02)


@pytest.mark.parametrize(
    "grid",
    [
        globe(4, 6, mask=np.arange(24).reshape(4, 6) % 5 > 0),
        SphericalGrid([70, 60, 20], [170, 180, 190, 200], true_distances=True),
        SphericalGrid([-10, 10], [0, 5, 340, 360], true_distances=True),
    ],
    ids=["global", "regional", "uneven"],
)
def test_a_covariance_follows_great_circles(lib, grid):
    lat, lon = np.radians(grid.centers).T
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    distances = 2 * 6371 * np.arcsin(np.minimum(np.linalg.norm(points[:, None] - points, axis=2) / 2, 1))
    C = priors.exponential_covariance(grid, 3000, 2)
    assert error(C @ lib.array(np.eye(grid.size)), 4 * np.exp(-distances / 3000)) < 1e-7
