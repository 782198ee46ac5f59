"""Fits in files."""

import dataclasses
import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import xinv
from cases import normal
from libraries import host
from optional import given, st

G = normal((30, 4))
d = G @ np.arange(4.0) + 0.1 * normal(30, seed=1) + 9 * (np.arange(30) == 3)


def rich(array=np.asarray):
    labels = np.array(["P", "S"])[np.arange(30) % 2]
    return xinv.invert(
        array(G), array(d), sigma=0.15, groups=labels, corrections={"a/b": (labels, 1.0)}, reject=4, damp="chi2"
    )


def assert_same(loaded, fit):
    assert str(loaded) == str(fit)
    assert loaded.noise == fit.noise
    for name in (field.name for field in dataclasses.fields(fit) if field.name[0] != "_"):
        mine, theirs = getattr(loaded, name), getattr(fit, name)
        if name == "tradeoff" and theirs is not None:
            mine, theirs = ((curve.damp, curve.misfit, curve.roughness) for curve in (mine, theirs))
        elif name == "corrections":
            theirs = {key: host(value) for key, value in theirs.items()}
        np.testing.assert_equal(mine, host(theirs) if hasattr(theirs, "shape") else theirs, err_msg=name)


def test_a_fit_comes_back_whole(lib, tmp_path):
    fit = rich(lib.array)
    printed = str(fit.tradeoff)
    fit.save(tmp_path / "fit")
    xinv.Fit.load(tmp_path / "fit").save(tmp_path / "again.npz")
    loaded = xinv.Fit.load(tmp_path / "again.npz")
    assert_same(loaded, fit)
    assert str(loaded.tradeoff) == printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again.npz", "fit"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: xinv.invert_truncated(G.astype(np.complex64), d.astype(np.complex64), rank=2),
        lambda: xinv.invert_early(G, d, sigma=2),
        lambda: xinv.invert(G, d, damp=1, misfit="l1", groups=np.arange(30) % 3, sigma=1),
    ],
)
def test_other_kinds_of_fit(tmp_path, make):
    (fit := make()).save(tmp_path / "fit.npz")
    assert_same(xinv.Fit.load(tmp_path / "fit.npz"), fit)


def test_format_version_1_still_opens():
    loaded, fit = xinv.Fit.load(Path(__file__).with_name("fit-version-1.npz")), rich()
    assert loaded.model == pytest.approx(fit.model)
    assert loaded.corrections["a/b"] == pytest.approx(fit.corrections["a/b"])
    assert loaded.chi2_by_group == pytest.approx(fit.chi2_by_group)
    assert (loaded.rejected.tolist(), loaded.converged, loaded.tradeoff.choices["chi2"]) == ([3], True, loaded.damp)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xinv_fit_version": 2}, "format version 2.*upgrade"),
        ({"xinv_fit_version": None}, "no fit that xinv saved"),
        ({"model": None}, "lacks its part 'model'"),
        ({"facts": "[]"}, "damaged"),
        ({"model": np.array([print], object)}, "pickled"),
    ],
)
def test_what_is_no_sound_fit_is_refused(tmp_path, changes, message):
    with np.load(Path(__file__).with_name("fit-version-1.npz")) as archive:
        np.savez(tmp_path / "fit.npz", **{k: v for k, v in (dict(archive) | changes).items() if v is not None})
    with pytest.raises(ValueError, match=f"fit.npz.*{message}"):
        xinv.Fit.load(tmp_path / "fit.npz")


@given(st.integers(0, 10_000), st.integers(1, 255))
def test_a_damaged_fit_is_refused_or_unharmed(tmp_path_factory, place, flip):
    source = Path(__file__).with_name("fit-version-1.npz")
    content, path = bytearray(source.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.npz"
    content[place % len(content)] ^= flip
    path.write_bytes(content)
    try:
        loaded = xinv.Fit.load(path)
    except ValueError as error:
        loaded = str(error)
    if isinstance(loaded, str):
        assert "damaged.npz" in loaded
    else:
        assert_same(loaded, xinv.Fit.load(source))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(stream, **arrays):
        stream.write(b"half")
        raise io.UnsupportedOperation("the disk is full")

    (path := tmp_path / "fit.npz").write_text("old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="full"):
        rich().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_what_release_0_2_pickled_still_opens():
    stored = pickle.loads(Path(__file__).with_name("pickled-by-0.2.0.pickle").read_bytes())
    grid, d = xinv.tomography.Grid(range(4), range(4)), np.arange(9.0) ** 2
    priors = {
        "smoothness": xinv.priors.smoothness(grid),
        "variation": xinv.priors.total_variation(grid),
        "sum": 2 * xinv.priors.sparsity() + 0.1 * xinv.priors.damping(),
        "covariance": xinv.priors.covariance(2 * xinv.priors.exponential_covariance(grid, 1.0)),
    }
    for name, prior in priors.items():
        found, expected = (xinv.invert(np.eye(9), d, prior=own, damp=2).model for own in (stored[name], prior))
        assert found == pytest.approx(expected, abs=1e-9)
    assert stored["counts"].model == pytest.approx([(5**0.5 - 1) / 2, 1])
    assert "Deviance 0.9711" in str(stored["counts"])
    assert stored["arrivals"].as_velocity().model == pytest.approx(1 / stored["arrivals"].model)
    assert (stored["arrivals"].grid.size, len(stored["arrivals"].paths)) == (12, 36)


def test_the_method_the_blocks_and_notes_are_saved(tmp_path):
    prior = xinv.priors.blocks({"a": (1, xinv.priors.damping()), "b": (2, xinv.priors.sparsity())})
    xinv.invert(np.eye(3), [1, 2, 3], prior=prior, damp=1).save(tmp_path / "fit.npz", notes={"line": [7, "north"]})
    loaded = xinv.Fit.load(tmp_path / "fit.npz")
    assert (loaded.method, loaded.blocks) == ("primal_dual", {"a": slice(0, 1), "b": slice(1, 3)})
    assert loaded.notes == {"line": [7, "north"]}
