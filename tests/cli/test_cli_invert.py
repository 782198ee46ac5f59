"""``xinv invert``, ``xinv svd`` and ``xinv info``."""

import re
import signal
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import xinv
from cases import error, lapack
from commands import Page, command, model_table, write_picks
from optional import pd, xarray
from xinv._core import interruption

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.slow
def test_arrenaes_gives_the_published_figures(data):
    options = "--grid", "0:5:20,0.875:12.125:45", "--keep-repeats", "--damp", "16.568369"
    assert command("invert", data / "arrenaes" / "picks.csv", *options).exit_code == 0
    table, page = model_table("picks"), Page("picks.report.html")
    assert xinv.Fit.load("picks.fit.npz").damp == pytest.approx(16.568369, abs=1e-6)
    for name, limits in (("slowness", (6.232288, 7.609160)), ("posterior_std", (0.042473, 0.076956))):
        assert (table[name].min(), table[name].max()) == pytest.approx(limits, abs=1e-6)
    assert table["resolution"].sum() == pytest.approx(9.200537, abs=1e-6)
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 9


@pytest.mark.slow
def test_arrenaes_gives_the_published_figures_of_the_evidence(data, no_report):
    options = "--grid", "0:5:20,0.875:12.125:45", "--keep-repeats"
    assert command("invert", data / "arrenaes" / "picks.csv", *options).exit_code == 0
    table, fit = model_table("picks"), xinv.Fit.load("picks.fit.npz")
    assert fit.damp == pytest.approx(2.107594, abs=1e-6)
    assert (fit.chi2 / 702, table["resolution"].sum()) == pytest.approx((0.1769, 88.805), rel=3e-4)
    for name, limits in (("slowness", (5.8734, 8.9666)), ("posterior_std", (0.2784, 0.4801))):
        assert (table[name].min(), table[name].max()) == pytest.approx(limits, abs=1e-4)
    survey = replace(xinv.read_survey(data / "arrenaes" / "picks.csv"), sigma=None)
    free = xinv.invert_survey(survey, grid=[(0, 5, 20), (0.875, 12.125, 45)], keep_repeats=True, errors=False)
    assert (free.damp / 0.8, free.noise / 0.8) == pytest.approx((0.535794, 0.3150), rel=2e-4)


@pytest.mark.slow
def test_australia_gives_the_published_figures(data):
    folder, exact = data / "australia", np.load(data / "australia" / "exact.npz")
    grid = "--grid", "-46.2:-7.8:128,110.9:156.5:152", "--mask", folder / "cells.csv", "--keep-repeats"
    assert (
        command(
            "invert",
            folder / "paths.csv",
            *grid,
            "--shrink",
            0.1,
            "--reference",
            0.31555714,
            "--checkerboard",
            7,
            "--damp",
            162.055013,
        ).exit_code
        == 0
    )
    for words in ("Try a robust misfit", "with a correlation of 0.724", "The velocity runs from 2.56 to"):
        assert words in Page("paths.report.html").text
    assert xinv.Fit.load("paths.fit.npz").damp == pytest.approx(162.055013, abs=1e-4)
    order = np.argsort(np.loadtxt(folder / "cells.csv", delimiter=",", skiprows=1) @ [152, 1])
    for ours, theirs in (("slowness", "model"), ("posterior_std",) * 2, ("resolution",) * 2):
        assert error(model_table("paths")[ours], exact[theirs][order]) < 1e-6


def test_the_defaults_find_the_true_model():
    write_picks()
    result = command("invert", "picks.csv", "--progress")
    assert (result.exit_code, "products" in result.stderr) == (0, True)
    table = model_table("picks")
    x, z = table["x"], table["z"]
    truth = 0.1 * np.exp(-((x - 20) ** 2 + (z - 35) ** 2) / 144) - 0.08 * np.exp(-((x - 32) ** 2 + (z - 70) ** 2) / 144)
    assert np.corrcoef(table["slowness"], truth)[0, 1] > 0.7


@pytest.mark.parametrize("share", [0.2, 0.75, 1, 50], ids=["unreachable", "overfitted", "right", "too large"])
@pytest.mark.slow
def test_misjudged_errors_are_scaled(share):
    problem = write_picks(size=(12, 20))
    result = command("invert", "picks.csv", "--grid", "0:50:12,0:100:24", "--sigma", share * problem.sigma)
    assert (result.exit_code, "errors were scaled" in result.stdout) == (0, share < 1)
    table, fit = model_table("picks"), xinv.Fit.load("picks.fit.npz")
    assert ("errors were scaled" in str(fit)) == (share < 1)
    assert share * fit.noise == pytest.approx(1, rel=0.15) or share > 1
    assert error(table["slowness"], problem.model) < (0.03 if share <= 1 else 0.1)
    text = Page("picks.report.html").text
    assert ("the errors are as stated" in text) == (share >= 1)
    assert ("do not bear out" in text) == (share in (0.2, 50))
    assert "Warning" not in text


@pytest.mark.slow
def test_a_rule_that_was_asked_for_is_kept():
    problem = write_picks(size=(12, 20))
    result = command("invert", "picks.csv", "--cell", 4, "--sigma", problem.sigma / 5, "--damp", "chi2", "--no-errors")
    assert (result.exit_code, xinv.Fit.load("picks.fit.npz").status) == (1, "no_best_damping")
    assert "the slowness is negative" in result.stderr


@pytest.mark.slow
def test_three_dimensions_without_errors():
    ends = np.random.default_rng(0).uniform(0, 10, (300, 6))
    times = (
        np.linalg.norm(ends[:, :3] - ends[:, 3:], axis=1) * (2 + 0.05 * (ends[:, 2] + ends[:, 5])) + ends[::-1, 0] / 20
    )
    np.savetxt("cube.txt", np.column_stack([ends, times]), header="sx sy sz rx ry rz t")
    assert command("invert", "cube.txt", "--cell", 2.5, "--budget", 3000).exit_code == 0
    table = model_table("cube")
    assert np.corrcoef(table["slowness"], table["z"])[0, 1] > 0.9
    assert (table["posterior_std_error"] > 0).all()


@pytest.mark.parametrize("rhs", [("d.npy", "--sigma", "sigma.txt"), ("d.csv",)])
def test_a_matrix_and_its_data(rhs):
    problem = xinv.problems.shaw(16)
    sigma = np.linspace(1, 2, 16)
    np.save("G.npy", problem.G)
    np.save("d.npy", problem.d)
    np.savetxt("sigma.txt", sigma)
    np.savetxt("d.csv", np.column_stack([sigma, problem.d]), delimiter=";", header="Sigma;Data", comments="")
    assert command("invert", "G.npy", *rhs, "--damp", 0.1, "-o", "out").exit_code == 0
    A, b = problem.G / sigma[:, None], problem.d / sigma
    constant = lapack(A.sum(axis=1, keepdims=True), b)[0]
    assert error(model_table("out")["model"], constant + lapack(A, b - constant * A.sum(axis=1), 0.1)) < 1e-7


def test_bounds_are_kept_and_their_error_bars_heed_them():
    write_picks()
    assert command("invert", "picks.csv", "--upper", 0.52, "--damp", 50, "--misfit", "huber").exit_code == 0
    assert model_table("picks")["slowness"].max() == 0.52
    assert "refits show what the bounds change" in Page("picks.report.html").text


def test_the_users_text_stays_text():
    name, markup = "<img src=x>&amp;.csv", "<script>alert(1)</script>"
    write_picks(name, f"sx ($\\frac$),sz,rx,rz,time (=1+<b>$),{markup}")
    assert command("invert", name, "--sigma", 0.3, "-o", "out").exit_code == 0
    page = Page("out.report.html")
    assert not {"script", "b"} & page.tags
    assert all(source.startswith("data:") for source in page.sources)
    assert name in page.text
    assert markup in page.text
    assert not set("=<$") & set(Path("out.model.csv").read_text())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--grid", "0:5"], "FIRST:LAST:CELLS"),
        (["--grid", "0:5:5"], "the survey's axes, x, z"),
        (["--cell", 1e-9], "would give"),
        (["--column", "time"], "ROLE=NAME"),
        (["--column", "tempo=t"], "'tempo'"),
        (["--term-std", 1], "needs --source-terms"),
        (["--damp", "best"], "damp"),
        (["--sigma", -1], "sigma must be real and positive"),
        (["-o", "missing/out"], "does not exist"),
    ],
)
def test_bad_options_leave_nothing_behind(options, message):
    write_picks()
    result = command("invert", "picks.csv", *options)
    assert result.exit_code == 2
    assert message in result.stderr
    assert [path.name for path in Path().iterdir()] == ["picks.csv"]


def save(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), "%.15g", ",", header=header, comments="")


@pytest.mark.parametrize(
    ("option", "name", "value"), [("0.02", "sigma", 0.02), ("1%", "sigma (%)", 1), ("s.csv", "sigma", 0.02)]
)
def test_sigma_means_what_a_column_does(no_report, option, name, value):
    problem = xinv.problems.crosswell(6, 10)
    columns = (
        problem.sources,
        problem.receivers,
        np.linalg.norm(problem.receivers - problem.sources, axis=1) / problem.d,
    )
    save("a.csv", "sx,sz,rx,rz,velocity (m/ms)", *columns)
    save("b.csv", f"sx,sz,rx,rz,velocity (m/ms),{name}", *columns, np.full(100, value))
    save("s.csv", "sigma (m/ms)", np.full(100, value))
    assert command("invert", "a.csv", "--sigma", option, "--damp", 100).exit_code == 0
    assert command("invert", "b.csv", "--damp", 100).exit_code == 0
    assert error(model_table("a")["posterior_std"], model_table("b")["posterior_std"]) < 1e-9
    save("s.csv", "sigma (m/s)", np.full(100, value))
    assert "must share one unit" in command("invert", "a.csv", "--sigma", "s.csv").stderr


def test_a_repeat_counts_once(no_report):
    problem = xinv.problems.crosswell(6, 10)
    rows = np.column_stack([problem.sources, problem.receivers, problem.d])
    save(
        "picks.csv",
        "sx,sz,rx,rz,t",
        np.r_[rows, rows[[7]], rows[[9]] + [0, 0, 0, 0, 0.1], rows[[3]][:, [2, 3, 0, 1, 4]]],
    )
    said = command("invert", "picks.csv", "--no-errors").stderr
    assert "picks.csv, lines 102, 104: the pick repeats an earlier one" in said
    assert len(xinv.Fit.load("picks.fit.npz").residuals) == 101
    np.savetxt("sigma.txt", np.linspace(0.2, 0.4, 103))
    assert command("invert", "picks.csv", "--no-errors", "--sigma", "sigma.txt", "--damp", 99).exit_code == 0
    fit = xinv.Fit.load("picks.fit.npz")
    assert fit.chi2 == pytest.approx(np.sum((fit.residuals / np.delete(np.loadtxt("sigma.txt"), [100, 102])) ** 2))
    command("invert", "picks.csv", "--no-errors", "--keep-repeats")
    assert len(xinv.Fit.load("picks.fit.npz").residuals) == 103


@pytest.mark.parametrize("options", [["--sigma", 0.05], ["--sigma", 0.05, "--damp", 100], []])
def test_source_and_receiver_terms(no_report, options):
    problem, generator = xinv.problems.crosswell(6, 12), np.random.default_rng(1)
    (sources, s), (receivers, r) = (
        np.unique(ends, axis=0, return_inverse=True) for ends in (problem.sources, problem.receivers)
    )
    delays, names = generator.normal(0, 1, (2, 12)), np.array(["=1+1", "a, b", *"cdefghijkl"])
    times = problem.G @ problem.model + delays[0, s] + delays[1, r] + generator.normal(0, 0.05, 144)
    pd.DataFrame({"shot": names[s], "geophone": r, "t": times}).to_csv("picks.csv")
    pd.DataFrame({"name": names, "x": sources[:, 0], "z": sources[:, 1]}).to_csv("s.csv", index=False)
    save("r.csv", "id,x,z", np.arange(12), receivers)
    tables = "--sources", "s.csv", "--receivers", "r.csv", "--source-terms", "--receiver-terms", "--term-std", 1
    result = command("invert", "picks.csv", *tables, "--grid", "0:50:6,0:100:12", *options)
    assert result.exit_code == 0, result.stderr
    terms = pd.read_csv("picks.terms.csv")
    assert terms.label.tolist() == ["'=1+1", *names[1:], *map(str, range(12))]
    assert np.corrcoef(terms.term, delays.ravel())[0, 1] > 0.7
    assert 0.4 < np.sqrt(np.mean(((terms.term - delays.ravel()) / terms.posterior_std) ** 2)) < 2
    if "--damp" in options:
        A = np.c_[problem.G.toarray(), np.eye(12)[s], np.eye(12)[r]] / 0.05
        L = np.r_[np.kron(np.diff(np.eye(6), axis=0), np.eye(12)), np.kron(np.eye(6), np.diff(np.eye(12), axis=0))]
        covariance = np.linalg.inv(A.T @ A + scipy.linalg.block_diag(100**2 * L.T @ L, np.eye(24)))
        assert error(terms.term.to_numpy(), (covariance @ A.T @ times / 0.05)[72:]) < 1e-5
        assert error(terms.posterior_std.to_numpy(), covariance.diagonal()[72:] ** 0.5) < 1e-6


def test_formats_and_coordinates(monkeypatch):
    problem, drawn = xinv.problems.crosswell(6, 10), []
    ends = np.column_stack([problem.sources, problem.receivers]) + np.array([5812342, 600, 5812342, 600])
    save("picks.csv", "sy (m),selev,ry,relev,time (ms)", ends, problem.d)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: drawn.append(figure.axes[0]))
    result = command("invert", "picks.csv", "--cell", 10, "--format", "nc", "--format", "vtk", "--checkerboard", 2)
    assert "y 5812342 to 5812392 in 5" in result.stdout
    assert sorted(path.name for path in Path().glob("*.model.*")) == ["picks.model.nc", "picks.model.vtk"]
    with xarray.open_dataset("picks.model.nc", engine="scipy") as model:
        assert (model.z.positive, model.y.units, model.velocity.units) == ("up", "m", "m/ms")
        assert error(model.slowness.T.values.ravel(), xinv.Fit.load("picks.fit.npz").model) == 0
        assert 0.1 < float((model.checkerboard * model.checkerboard_recovered).mean()) < 1
    assert (drawn[0].get_ylabel(), drawn[0].yaxis_inverted()) == ("elevation z (m)", False)
    assert drawn[0].child_axes[0].get_ylabel() == "velocity (m/ms)"


QUICK = "--damp", 100, "--no-errors"


@pytest.mark.parametrize("options", [[], ["--no-store"], ["--rays", "bent"]])
def test_rays_that_leave_the_grid_are_named_by_their_lines(options):
    write_picks()
    result = command("invert", "picks.csv", "--grid", "0:50:5,0:80:16", *options)
    assert result.exit_code == 2
    assert re.search("picks.csv, lines .*: the ray leaves the cells of the model.*widen --grid", result.stderr)
    assert "lines 10, 11, 20, 21, " in result.stderr or options == ["--rays", "bent"]


def test_delays_need_to_be_declared_and_give_no_velocity(no_report):
    problem = xinv.problems.crosswell(6, 10)
    save(
        "delays.csv",
        "sx,sz,rx,rz,t",
        problem.sources,
        problem.receivers,
        problem.d - problem.G @ np.full(problem.grid.size, 0.5),
    )
    assert "if these are delays, --delays" in command("invert", "delays.csv", *QUICK).stderr
    write_picks()
    for arguments in (["picks.csv", "--sigma", 1], ["delays.csv", "--delays", "--sigma", 1]):
        assert command("invert", *arguments, *QUICK).exit_code == 0
    assert model_table("delays")["slowness"] + 0.5 == pytest.approx(model_table("picks")["slowness"])
    assert "velocity" not in model_table("delays").dtype.names


def test_a_negative_slowness_is_a_failure(no_report):
    save("picks.csv", "sx,rx,t", [0, 0], [1, 2], [3, 2])
    result = command("invert", "picks.csv", "--cell", 1, "--damp", 0, "--no-errors")
    assert (result.exit_code, "Error: the slowness is negative in 1 cells" in result.stderr) == (1, True)


def test_only_a_surveys_own_results_are_replaced(no_report):
    for year in ("2023", "2024"):
        Path(year).mkdir()
        write_picks(f"{year}/picks.csv", size=(6, 10 + (year == "2024")))
    assert command("invert", "2023/picks.csv", *QUICK, "--format", "nc", "--receiver-terms").exit_code == 0
    assert command("invert", "2023/picks.csv", *QUICK).exit_code == 0
    assert sorted(path.name for path in Path().glob("picks.*")) == [
        "picks.fit.npz",
        "picks.model.csv",
        "picks.report.html",
    ]
    before = Path("picks.model.csv").read_bytes()
    for options in ([], ["-o", "."]):
        refusal = command("invert", "2024/picks.csv", *QUICK, *options)
        assert (refusal.exit_code, "pass -o picks" in refusal.stderr) == (2, True)
    assert Path("picks.model.csv").read_bytes() == before
    assert command("invert", "2024/picks.csv", *QUICK, "-o", "picks").exit_code == 0
    assert Path("picks.model.csv").read_bytes() != before
    Path("picks.model.vtk").write_text("my own")
    assert "would pass for a result of this run" in command("invert", "2024/picks.csv", *QUICK).stderr


def test_the_demo_keeps_a_table_of_the_same_name():
    Path("crosswell.csv").write_text("my own\npicks\n")
    assert command("demo", "--rays", 200, "--cells", 4, "--report", ".").exit_code == 2
    assert Path("crosswell.csv").read_text() == "my own\npicks\n"


@pytest.mark.parametrize(("options", "positive"), [([], None), (["--vertical", "depth"], "down")])
def test_python_and_the_command_write_the_same_file(no_report, options, positive):
    write_picks(header="sx (m),sz,rx,rz,time (ms),sigma")
    assert command("invert", "picks.csv", *QUICK, "--format", "nc", *options).exit_code == 0
    with xarray.open_dataset("picks.model.nc", engine="scipy") as model:
        assert model.z.attrs.get("positive") == positive
        fields = {name: values.T.values for name, values in model.items()}
    grid = xinv.read_survey("picks.csv", vertical=options[1] if options else None).grid()
    xinv.write_model("own.nc", grid, units={"slowness": "ms/m", "velocity": "m/ms"}, **fields)
    assert Path("own.nc").read_bytes() == Path("picks.model.nc").read_bytes()


def test_the_matrix_tells_whether_a_first_zero_is_a_datum():
    np.save("A.npy", np.eye(3))
    for text, expected in (("0\n0.5\n1.5\n", [0, 0.5, 1.5]), ("0\n0.5\n1.5\n2.5\n", [0.5, 1.5, 2.5])):
        Path("b.txt").write_text(text)
        assert command("solve", "A.npy", "b.txt", "-o", "x.npy").exit_code == 0
        assert np.load("x.npy") == pytest.approx(expected)


def test_a_fill_value_among_the_data_of_a_matrix():
    np.save("G.npy", np.eye(4))
    np.savetxt("d.txt", [1.5, -9999, 2.5, 0.5])
    assert "d.txt, value 2: -9999 looks like a mark" in command("invert", "G.npy", "d.txt", "--damp", 1).stderr


@pytest.fixture
def ctrl_c(monkeypatch):
    """Sends a real SIGINT, the given number of looks into a run."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives signals")

    def after(looks):
        due, left = interruption.due, iter(range(looks, -(10**9), -1))

        def pressing():
            if next(left) == 0:
                signal.raise_signal(signal.SIGINT)
            return due()

        monkeypatch.setattr(interruption, "due", pressing)

    return after


@pytest.mark.parametrize("options", [[], ["--damp", "gcv"], ["--damp", 1], ["--misfit", "l1"], ["--lower", 0.48]])
@pytest.mark.parametrize("looks", [0, 2])
def test_ctrl_c_saves_the_current_model(ctrl_c, monkeypatch, options, looks):
    monkeypatch.setattr("xinv._minimise.table.GRAM_UP_TO", 0)  # That route would finish before the first look.
    problem, handler = write_picks(), signal.getsignal(signal.SIGINT)
    ctrl_c(looks)
    result = command("invert", "picks.csv", "--cell", 2, *options)
    assert result.exit_code == 130
    assert "saved in picks.model.csv and picks.fit.npz" in result.stderr
    fit = xinv.Fit.load("picks.fit.npz")
    assert (fit.status, fit.converged) == ("interrupted", False)
    assert model_table("picks")["slowness"] == pytest.approx(fit.model)
    assert np.linalg.norm(fit.residuals) < 0.1 * np.linalg.norm(problem.d)
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_saves_a_solve_beside_what_is_there(ctrl_c, data):
    Path("interrupted.npy").write_text("older")
    ctrl_c(1)
    A, b = (data / "matrices" / f"illc1033{part}.mtx.gz" for part in ("", "_rhs1"))
    result = command("solve", A, b, "--method", "lsqr")
    assert (result.exit_code, "saved in interrupted-1.npy" in result.stdout) == (130, True)
    expected = xinv.lsqr(xinv.read_matrix(A), xinv.read_vector(b), rtol=0, maxiter=128).x
    assert np.array_equal(np.load("interrupted-1.npy"), expected)
    assert Path("interrupted.npy").read_text() == "older"


def test_svd(data):
    path = data / "matrices" / "ash219.mtx"
    result, A = command("svd", path, "-k", 3, "-o", "svd.npz"), scipy.io.mmread(path, spmatrix=False).toarray()
    values = np.linalg.svd(A)[1][:3]
    assert [float(line.split()[0]) for line in result.stdout.splitlines()[1:4]] == pytest.approx(values)
    with np.load("svd.npz") as saved:
        assert error(A @ saved["Vh"].T, saved["U"] * values) < 1e-7


@pytest.mark.slow
def test_info_on_every_real_matrix(data):
    results = {path.name: command("info", path) for path in (data / "matrices").iterdir()}
    assert [name for name, result in results.items() if result.exit_code] == ["lock1074.pse"]
    assert "elemental" in results["lock1074.pse"].stderr
    for name, fact in (
        ("GD06_theory.mtx", "rank: 20"),
        ("illc1033.rra", "condition: 18888"),
        ("bcsstk01.rb", "symmetry: symmetric"),
    ):
        assert fact in " ".join(results[name].stdout.split())
