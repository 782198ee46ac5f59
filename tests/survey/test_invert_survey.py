"""`invert_survey` and `write_report`: the command's work, from Python."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import error
from commands import Page, command, model_table, write_picks
from xinv._report.pictures import shown_cells
from xinv._survey.digits import rounded, rounded_range
from xinv.tomography import Grid, Survey

pytestmark = pytest.mark.usefixtures("folder")
LIMITS = [(0, 50, 5), (0, 100, 8)]


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("", {}),
        ("--sigma 3% --damp 9 --checkerboard 2", {"sigma": "3%", "damp": 9, "checkerboard": 2}),
        ("--misfit huber --lower 0.1 --shrink 0.2", {"misfit": "huber", "bounds": (0.1, None), "shrink": 0.2}),
        ("--receiver-terms --term-std 0.5", {"receiver_terms": True, "term_std": 0.5}),
    ],
)
def test_one_call_gives_the_commands_numbers(no_report, options, keywords):
    write_picks()
    result = command("invert", "picks.csv", "--grid", "0:50:5,0:100:8", *options.split())
    fit, table = xinv.invert_survey(xinv.read_survey("picks.csv"), grid=LIMITS, **keywords), model_table("picks")
    assert str(fit) in result.stdout
    assert error(fit.model, table["slowness"]) < 1e-12
    assert error(fit.velocity, table["velocity"]) < 1e-12
    assert error(fit.posterior_std.value, table["posterior_std"]) < 1e-12
    assert error(fit.resolution.value, table["resolution"]) < 1e-12


def test_the_fit_is_that_of_lapack():
    problem = write_picks()
    fit = xinv.invert_survey(
        "picks.csv", grid=LIMITS, smooth="none", damp=7, reference=1, source_terms=True, term_std=2
    )
    terms = fit.terms["source"]
    A = np.c_[fit.G.toarray(), np.eye(len(terms.labels))[terms.of_ray]] / problem.sigma
    inverse = np.linalg.inv(A.T @ A + np.diag(np.r_[np.full(40, 49), np.full(len(terms.labels), 1 / 4)]))
    unknowns = inverse @ A.T @ (problem.d - fit.G @ np.ones(40)) / problem.sigma
    assert error(np.r_[fit.model - 1, fit.corrections["source terms"]], unknowns) < 1e-6
    assert error(np.r_[fit.posterior_std.value, terms.posterior_std], np.sqrt(np.diag(inverse))) < 1e-6


def test_the_report_is_the_commands_and_leads_with_the_model():
    write_picks()
    assert command("invert", "picks.csv", "--grid", "0:50:5,0:100:8").exit_code == 0
    xinv.write_report("own.html", xinv.invert_survey("picks.csv", grid=LIMITS))
    page = Path("own.html").read_text()
    assert page == Path("picks.report.html").read_text()
    assert re.search(r"</h1>\s*<figure><img [^>]*alt=\"The model", page)
    assert not re.findall(r"\d\.\d{5,}", Page("own.html").text)


def test_a_matrix_and_arrays_will_do():
    G, d = np.array([[1.0, 0], [1, 1], [0, 2]]), np.array([1.0, 4, 5])
    fit = xinv.invert_survey(scipy.sparse.csr_array(G), d, sigma=[1, 2, 1], damp=0)
    assert error(fit.model, np.linalg.lstsq(G / [[1], [2], [1]], d / [1, 2, 1])[0]) < 1e-8
    assert (fit.velocity, fit.hits.tolist()) == (None, [2, 2])
    assert error(xinv.invert_survey(G.tolist(), d.tolist(), sigma=[1, 2, 1], damp=0).model, fit.model) < 1e-8


def test_warnings_are_given_once_and_kept(no_report):
    problem = write_picks(size=(12, 20))
    survey = xinv.read_survey("picks.csv")
    doubled = Survey(
        *(np.r_[column, column[:1]] for column in (survey.sources, survey.receivers, survey.d)), None, survey.axes
    )
    with pytest.warns((UserWarning, xinv.ConvergenceWarning), match="repeats|cannot be brought down") as caught:
        fit = xinv.invert_survey(doubled, grid=LIMITS, sigma=0.2 * problem.sigma, damp="chi2", errors=False)
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert "survey, row 400" in fit.warnings[0]
    xinv.write_report("r.html", pickle.loads(pickle.dumps(fit)))
    assert Page("r.html").text.count("Warning: ") == 2


def test_a_negative_slowness_is_not_converged():
    survey = Survey(np.zeros((2, 1)), np.array([[1.0], [2]]), np.array([3.0, 2]), None, ("x",))
    with pytest.warns(UserWarning, match="slowness is negative"):
        assert not xinv.invert_survey(survey, cell=1, damp=0, errors=False).converged


def test_the_model_comes_before_its_errors():
    write_picks()
    early = []
    fit = xinv.invert_survey("picks.csv", grid=LIMITS, on_fit=early.append)
    assert (early[0].model is fit.model, early[0].posterior_std, fit.posterior_std.exact) == (True, None, True)


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"term_std": 1}, ValueError, "term_std="),
        ({"rays": "curved"}, ValueError, "rays must be"),
        ({"grid": 5}, TypeError, "grid must be"),
        ({"smooth": "third"}, ValueError, "smooth must be"),
        ({"smooth": "first", "prior": xinv.priors.damping()}, ValueError, "not both"),
        ({"phase": "P"}, ValueError, "give it to read_survey"),
        ({"sigma": [1, 2]}, ValueError, "sigma"),
        ({"smoothing": 1}, TypeError, "unexpected keyword argument 'smoothing'"),
    ],
)
def test_bad_arguments_are_named(keywords, kind, message):
    write_picks()
    with pytest.raises(kind, match=message):
        xinv.invert_survey(xinv.read_survey("picks.csv"), **keywords)


def test_any_fit_has_a_report(lib):
    fit = xinv.invert(lib.array(np.eye(6)), lib.array(np.arange(6.0)), sigma=0.5)
    fit.save("fit.npz")
    for own, grid in ((fit, None), (xinv.Fit.load("fit.npz"), Grid(range(3), range(4)))):
        xinv.write_report("r.html", own, grid=grid)
        assert (len(Page("r.html").sources), "6 data, 6 parameters" in Page("r.html").text) == (3, True)


@pytest.mark.parametrize(
    ("path", "grid", "message"), [("picks.csv", None, "end in .html"), ("r.html", Grid(range(4)), "a cell for each")]
)
def test_a_report_refuses(path, grid, message):
    with pytest.raises(ValueError, match=message):
        xinv.write_report(path, xinv.invert([[1]], [1], damp=1), grid=grid)


def test_a_section_has_no_holes_among_its_rays():
    write_picks()
    grid, hits = Grid(range(21), range(21)), np.zeros((20, 20), int)
    hits[:, 10:] = 3
    expected = hits > 0
    hits[5, 15] = hits[0, 12] = hits[9, 10] = hits[12:18, 12:18] = 0
    fit = replace(
        xinv.invert_survey("picks.csv", grid=LIMITS, errors=False), hits=hits.ravel(), paths=[np.zeros((2, 2))]
    )
    assert np.array_equal(shown_cells(fit, grid), expected.ravel())


def test_numbers_keep_the_digits_that_matter():
    assert [rounded(value, 3) for value in (1523.7, 0.0123456, 2e-9, 0.0)] == ["1520", "0.0123", "2e-09", "0"]
    assert rounded_range(1.23456, 4.56789, 3) == "1.23 to 4.57"
    assert rounded_range(1500.0123, 1500.4567, 3) == "1500 to 1500.5"
