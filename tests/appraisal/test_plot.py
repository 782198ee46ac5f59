"""What the pictures show."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import xinv
from xinv import plot, problems
from xinv.tomography import Grid, SphericalGrid


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel()
    assert ax.get_ylabel()


@pytest.fixture(scope="module")
def problem():
    return problems.crosswell(6, 10)


@pytest.fixture(scope="module")
def fit(problem):
    return xinv.invert(problem.G, problem.d, sigma=problem.sigma, reference=0.5, damp="chi2")


def test_convergence(ax, problem):
    result = xinv.lsqr(problem.G, np.stack([problem.d, 0 * problem.d], axis=1), damp=5)
    assert plot.convergence({"lsqr": result}, ax=ax) is ax
    norms = result.history.residual_norm[:, 0]
    assert ax.lines[0].get_ydata() == pytest.approx(norms / np.linalg.norm(problem.d))


def test_the_fit_is_marked_on_its_curve_even_after_loading(ax, fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    plot.tradeoff(xinv.Fit.load(tmp_path / "fit.npz"), ax=ax)
    assert ax.lines[1].get_xydata()[0] == pytest.approx([10, np.linalg.norm(fit.model - 0.5)])


def test_picard(ax):
    plot.picard(xinv.appraisal.diagnose(np.diag([4.0, 2]), [8, 1]), ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[4, 2], [8, 1], [2, 0.5]]


def test_a_map_puts_each_value_at_its_cell(ax):
    grid = Grid([0, 1, 2], [0, 10, 20, 30], mask=[[1, 1, 1], [1, 0, 1]])
    plot.model(grid, [1, 2, 3, 4, 5], names=("x", "depth"), label="slowness", ax=ax)
    mesh = ax.collections[0]
    assert mesh.get_array().tolist() == [[1, 4], [2, None], [3, 5]]
    assert (mesh.get_cmap().name, mesh.colorbar.ax.get_ylabel(), ax.yaxis_inverted()) == ("viridis", "slowness", True)


@pytest.mark.parametrize("axis", range(3))
def test_slices(ax, axis):
    grid, cube = Grid(range(3), range(4), range(5)), np.arange(24.0).reshape(2, 3, 4)
    plot.errors(grid, cube.ravel(), axis=axis, at=0.2, ax=ax)
    assert np.array_equal(ax.collections[0].get_array(), cube.take(0, axis).T)
    assert ax.get_title() == f"{'xyz'[axis]} = 0.5"


def test_a_profile(ax):
    plot.model(Grid([0, 1, 3]), [5, 6], ax=ax)
    assert ax.patches[0].get_data().values.tolist() == [5, 6]


def test_the_sphere_has_longitude_across_and_curved_rays(ax):
    grid = SphericalGrid([40, 60, 80], [150, 170, 190, 210])
    plot.coverage(grid, np.arange(6), ax=ax)
    assert ax.collections[0].get_array().tolist() == [[None, 1, 2], [3, 4, 5]]
    path = plot.rays(grid, [[60, 150]], [[60, -150]], ax=ax).collections[-1].get_paths()[0].vertices
    assert path[len(path) // 2] == pytest.approx([180, np.degrees(np.arctan(2))])


def test_residuals(ax, problem, fit):
    plot.residuals(fit, sigma=problem.sigma, ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 100


def test_bad_arguments(problem, fit):
    for call, message in [
        (lambda: plot.model(problem.grid, [1, 2]), "shape"),
        (lambda: plot.model(problem.grid, fit, names="xy", ax=Figure().subplots()), "names"),
        (lambda: plot.convergence(fit), "result must be a Result"),
        (lambda: plot.picard(xinv.appraisal.diagnose(np.eye(2))), "give diagnose the data"),
        (lambda: plot.spectrum([1], ax=Figure()), "ax must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
