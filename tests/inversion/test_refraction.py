"""``invert_first_arrivals``, and ``xinv invert`` along bent rays."""

import pickle
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import xinv
from commands import Page, command, model_table
from xinv import appraisal
from xinv.tomography import Grid, Survey, first_arrivals


def line(sensors=13, every=4, noise=3e-4):
    """Over a velocity of 400 + 60 z, whose times have a closed form."""
    x = 5.0 * np.arange(sensors)
    shots, geophones = np.array([(s, g) for s in range(0, sensors, every) for g in range(sensors) if s != g]).T
    times = np.arcsinh(60 * np.abs(x[shots] - x[geophones]) / 800) / 30 * (1 + 0.1 * (x[shots] + x[geophones]) / 120)
    times += noise * np.random.default_rng(0).standard_normal(len(times))
    points = np.c_[x, 0 * x]
    return Survey(points[shots], points[geophones], times, None, ("x", "z"))


@cache
def fitted():
    return xinv.invert_first_arrivals(line(), sigma=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "fastest"), [("field_example_01", 3005), ("field_example_02", 4464)])
def test_the_real_lines(data, name, fastest):
    survey = xinv.read_survey(data / "refraction" / f"{name}.sgt")
    fit = xinv.invert_first_arrivals(survey, sigma=1e-3)
    times, _ = first_arrivals(fit.grid, fit.model, survey.sources, survey.receivers)
    assert fit.converged
    assert np.mean((times - survey.d) ** 2) / 1e-6 == pytest.approx(1, abs=0.05)
    assert 180 < 1 / fit.model.max() < 300
    assert 1 / fit.model.min() == pytest.approx(fastest, rel=0.25)


@pytest.mark.slow
def test_the_crosshole_survey(data):
    fit = xinv.invert_first_arrivals(xinv.read_survey(data / "arrenaes" / "picks.csv"))
    assert fit.converged
    assert fit.chi2 == pytest.approx(702, rel=0.02)
    assert 6 < fit.model.min() < fit.model.max() < 8
    # Along straight rays, the evidence gives 0.28 to 0.48.
    assert 0.28 < np.median(xinv.posterior_std(fit).value) < 0.6


@pytest.mark.slow
def test_a_buried_step_under_a_slope():
    survey, fine = line(25, 3), Grid(np.linspace(0, 120, 161), np.linspace(-30, 6, 73))
    for ends in (survey.sources, survey.receivers):
        ends[:, 1] = ends[:, 0] / 20
    x, z = fine.centers.T
    fine = Grid(*fine.edges, mask=(z < x / 20).reshape(fine.shape))
    x, z = fine.centers.T
    times, _ = first_arrivals(
        fine, np.where(x / 20 - z < np.where(x < 60, 5, 12), 1 / 500, 1 / 2000), survey.sources, survey.receivers
    )
    noise = 5e-4 * np.random.default_rng(0).standard_normal(len(times))
    fit = xinv.invert_first_arrivals(replace(survey, d=times + noise), sigma=5e-4)
    assert fit.converged
    x, z = fit.grid.centers.T
    assert (z < x / 20).all()
    # The smoothing is of the logarithm, so the interface lies at the geometric mean of the two velocities.
    for place, depth in ((25, 5), (40, 5), (80, 12), (95, 12)):
        assert (x / 20 - z)[(np.abs(x - place) < 2) & (1 / fit.model > 1000)].min() == pytest.approx(depth, abs=2.5)


def test_what_the_fit_holds():
    fit, survey = fitted(), line()
    assert fit.converged
    assert fit.chi2 == pytest.approx(48, rel=0.02)
    np.testing.assert_allclose(fit.G @ fit.model + fit.residuals, survey.d, atol=1e-15)
    np.testing.assert_allclose([path[0] for path in fit.paths], survey.sources, atol=1e-12)
    np.testing.assert_allclose(xinv.tomography.ray_matrix(fit.grid, paths=fit.paths).sum(axis=1), fit.G.sum(axis=1))
    shallow = fit.grid.centers[:, 1] > -10
    assert np.median(1 / fit.model[shallow] / (400 - 60 * fit.grid.centers[shallow, 1])) == pytest.approx(
        0.95, abs=0.05
    )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).as_velocity().model, 1 / fit.model)


@pytest.mark.parametrize("power", [1, -1])
def test_the_appraisal_is_that_of_the_linearised_problem(power):
    L = np.eye(48)[1:] - 0.9 * np.eye(48)[:-1]
    grid = Grid(np.linspace(0, 60, 9), np.linspace(-24, 0, 7))
    slow = xinv.invert_first_arrivals(line(), sigma=2e-3, grid=grid, prior=xinv.priors.roughness(L), damp=5)
    fit = slow if power == 1 else slow.as_velocity()
    J, penalty = slow.G.toarray() * slow.model / fit.model * power / 2e-3, 5 * L / fit.model
    C = np.linalg.inv(J.T @ J + penalty.T @ penalty)
    R, std, weights = C @ J.T @ J, xinv.posterior_std(fit), np.arange(48) / (47 * 24)
    assert "linearised" in std.assumes
    for found, expected in (
        (std.value, C.diagonal() ** 0.5),
        (xinv.noise_std(fit).value, (R @ C).diagonal() ** 0.5),
        (xinv.resolution(fit).value, R.diagonal()),
        (appraisal.resolution_row(fit, 22), R[22]),
        (appraisal.resolution_column(fit, 22), R[:, 22]),
        (appraisal.covariance_column(fit, 22), C[22]),
        (appraisal.correlation(fit, 22), C[22] / np.sqrt(C[22, 22] * C.diagonal())),
        (appraisal.average(fit, weights).kernel, weights @ R),
        (appraisal.average(fit, weights).posterior_std, (weights @ C @ weights) ** 0.5),
        (
            np.log(xinv.recover(fit, fit.model * np.exp(weights)) / xinv.recover(fit, fit.model)),
            R @ (fit.model * weights) / fit.model,
        ),
        (appraisal.bias(fit, fit.model), xinv.recover(fit, fit.model) - fit.model),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
    np.testing.assert_allclose(xinv.recover(fit, slow.start**power), slow.start**power)
    assert np.log(xinv.sample_posterior(fit, 2000)).std(axis=0) == pytest.approx(std.value / fit.model, rel=0.1)
    low, high = appraisal.confidence_interval(fit)
    np.testing.assert_allclose(low * high, fit.model**2)


@pytest.mark.slow
def test_statics_bounds_and_a_robust_misfit_together():
    survey, statics = line(), np.array([2e-3, -2e-3, 0, 1e-3])
    times = survey.d + np.repeat(statics, 12) + 0.02 * (np.arange(48) == 7)
    options = {"misfit": "huber", "velocity_bounds": (None, 1500), "shot_statics": 2e-3, "relative_error": 0.002}
    fit = xinv.invert_first_arrivals(replace(survey, d=times), sigma=5e-4, damp=10, **options)
    assert fit.converged
    assert 1 / fit.model.min() == pytest.approx(1500)
    np.testing.assert_allclose(fit.sigma, 5e-4 + 0.002 * times)
    found = fit.corrections["shot statics"]  # Their mean trades off against the slowness at the surface.
    assert found - found.mean() == pytest.approx(statics - statics.mean(), abs=1e-3)
    assert fit.residuals[7] > 0.018


def test_units_and_the_direction_of_z_change_nothing():
    survey = line()
    other = Survey(
        *(1e-3 * ends + [400, 0] for ends in (survey.sources, survey.receivers)),
        1e3 * survey.d,
        np.full(48, 0.5),
        ("x", "z"),
        vertical="depth",
    )
    fit = xinv.invert_first_arrivals(other)
    np.testing.assert_allclose(fit.grid.unravel(fit.model)[:, ::-1].ravel() / 1e6, fitted().model, rtol=0.02)


def test_a_start_a_prior_and_a_topography_of_ones_own():
    seen, hill = [], [[0, 0], [25, 0], [27.5, 4], [30, 0]]
    fit = xinv.invert_first_arrivals(
        line(),
        sigma=1e-3,
        topography=hill,
        start=lambda grid: 1 / (400 + 50 * np.abs(grid.centers[:, 1])),
        prior=lambda grid: xinv.priors.smoothness(grid, damping=0.1),
        callback=lambda step: seen.append(step.x),
    )
    above = fit.grid.centers[fit.grid.centers[:, 1] > 0, 0]
    assert len(above)
    assert ((above > 25) & (above < 30)).all()
    assert "damping 0.1" in str(fit)
    np.testing.assert_allclose(seen[-1], fit.model)


@pytest.mark.slow
def test_errors_that_are_missing_or_too_large(tmp_path):
    with pytest.warns(UserWarning, match="was assumed; give sigma"):
        fit = xinv.invert_first_arrivals(line())
    fit.save(tmp_path / "fit.npz")
    for words in (str(fit), str(xinv.Fit.load(tmp_path / "fit.npz")), xinv.posterior_std(fit.as_velocity()).assumes):
        assert ("assumed" in words, "stated" in words) == (True, False)
    with pytest.warns(xinv.ConvergenceWarning):
        assert xinv.invert_first_arrivals(line(), sigma=0.02).status == "no_best_damping"


@pytest.mark.slow
def test_a_survey_over_an_area():
    places = np.indices((5, 5)).reshape(2, -1).T * 12.0
    points = np.c_[places, places[:, 0] / 20]
    shots, geophones = np.array([(s, g) for s in (0, 4, 12, 20, 24) for g in range(25) if s != g]).T
    offsets = np.linalg.norm(points[shots] - points[geophones], axis=1)
    times = np.minimum(offsets / 500, offsets / 2000 + 0.025)
    fit = xinv.invert_first_arrivals(Survey(points[shots], points[geophones], times, None, ("x", "y", "z")), sigma=5e-4)
    assert fit.converged
    assert 1 / fit.model.max() == pytest.approx(500, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relative_error": 3}, "such as 0.03"),
        ({"sigma": -1}, "sigma"),
        ({"velocity_bounds": (2000, 300)}, "velocity_bounds"),
        ({"start": -1}, r"start\[0\] is -1"),
        ({"grid": Grid([0, 30], [-9, 0])}, "lies outside the grid"),
        ({"topography": [1, 2]}, "topography must have shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        xinv.invert_first_arrivals(line(), **{"sigma": 1e-3} | options)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = line()
    table = np.c_[survey.sources, survey.receivers, survey.d]
    np.savetxt("line.csv", table, delimiter=",", header="sx,sz,rx,rz,time", comments="")
    picks = "".join(f"{s / 5 + 1:.0f} {r / 5 + 1:.0f} {t}\n" for s, _, r, _, t in table)
    Path("line.sgt").write_text("13\n#x y\n" + "".join(f"{5 * k} 0\n" for k in range(13)) + f"48\n#s g t\n{picks}")


@pytest.mark.usefixtures("files")
def test_a_sgt_file_gets_bent_rays_and_a_section():
    assert command("invert", "line.sgt", "--sigma", 5e-4).exit_code == 0
    table = model_table("line")
    np.testing.assert_allclose(table["slowness"], fitted().model, rtol=1e-6)
    np.testing.assert_allclose(table["posterior_std"], xinv.posterior_std(fitted()).value, rtol=1e-6)
    np.testing.assert_allclose(xinv.Fit.load("line.fit.npz").model, fitted().model)
    for words in ("where no ray goes", "predicted ones", "linearised"):
        assert words in Page("line.report.html").text


@pytest.mark.slow
@pytest.mark.usefixtures("files")
def test_the_options_of_the_command():
    options = "--sigma 3e-4+1% --cell 5 --smooth second --lower 0.0007 --source-terms --checkerboard 3 --format vtk"
    assert command("invert", "line.csv", "--rays", "bent", *options.split(), "--format", "csv").exit_code == 0
    assert model_table("line")["slowness"].min() == pytest.approx(0.0007)
    assert len(Path("line.terms.csv").read_text().splitlines()) == 5
    assert "needs --rays straight" in command("invert", "line.sgt", "--receiver-terms", "-o", "other").stderr


@pytest.mark.usefixtures("files")
def test_a_table_of_a_line_must_choose_its_rays():
    refusal = command("invert", "line.csv")
    assert (refusal.exit_code, "pass --rays bent" in refusal.stderr) == (2, True)


@pytest.mark.usefixtures("files")
def test_a_z_that_may_be_a_depth_is_refused():
    Path("line.csv").write_text(Path("line.csv").read_text() + "0,3,20,0,0.04\n")
    assert "pass --vertical depth" in command("invert", "line.csv", "--rays", "bent").stderr


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("cell", "message"), [(1e-6, "beyond the limit"), (0, "positive")])
def test_an_oversize_grid_under_a_line(cell, message):
    refusal = command("invert", "line.sgt", "--cell", cell)
    assert (refusal.exit_code, message in refusal.stderr) == (2, True)


@pytest.mark.usefixtures("files")
def test_one_task_under_slurm_is_no_parallel_run(monkeypatch):
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setattr("xinv.distributed.together", nullcontext)
    assert "needs --source-terms" in command("invert", "line.sgt", "--term-std", 1).stderr


def test_the_default_grid_between_two_wells_can_hold_an_interface():
    fine, depths = Grid([0, 20], [-24, -10, 0]), np.linspace(-23.5, -1, 10)
    ends = np.c_[np.zeros(100), np.repeat(depths, 10)], np.c_[np.full(100, 20), np.tile(depths, 10)]
    times = first_arrivals(fine, [1 / 1000, 1 / 600], *ends)[0] + np.random.default_rng(0).normal(0, 3e-5, 100)
    assert xinv.invert_first_arrivals(Survey(*ends, times, None, ("x", "z")), sigma=4e-5).converged


def test_a_time_of_zero_is_no_first_arrival():
    with pytest.raises(ValueError, match=r"survey.d\[3\] is 0"):
        xinv.invert_first_arrivals(replace(line(), d=line().d * (np.arange(48) != 3)), sigma=1e-3)
