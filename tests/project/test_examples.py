"""The examples that no doctest runs. `make docs` runs the whole gallery."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


def test_conjugate_directions(capsys):
    runpy.run_path(ROOT / "examples" / "conjugate_directions.py")
    assert "CG agrees: True" in capsys.readouterr().out


@pytest.mark.slow
def test_from_a_file_to_error_bars_in_under_ten_lines(data, monkeypatch):
    program, names = (
        re.findall("```python\n(.*?)```", (ROOT / "docs" / "from-a-file.md").read_text(), re.DOTALL)[-1],
        {},
    )
    monkeypatch.chdir(data / "australia")
    exec(program, names)
    assert len(program.splitlines()) < 10
    # The grid is not quite that of the reference figures.
    smoothest = names["fit"].with_damp("chi2")
    assert np.isclose(smoothest.damp, 162.055, rtol=0.05)
    assert np.isclose(names["xinv"].resolution(smoothest).value.sum(), 466.428, rtol=0.05)
    assert (names["std"].exact, names["resolution"].value.sum() > 466.428) == (True, True)


@pytest.mark.slow
def test_the_intervals_of_the_hypocentres_hold_the_truth():
    program = (ROOT / "examples" / "earthquakes.py").read_text().partition("ax = xinv.plot")[0]
    deviations = []
    for seed in range(3):
        exec(program.replace("default_rng(0)", f"default_rng({seed})"), names := {})
        assert names["fit"].converged
        assert names["std"].mean() < 0.4  # The catalogue's is 1.
        deviations.append((names["found"] - names["true"]) / names["std"])
    assert 0.89 < np.mean(np.abs(deviations) < 1.96) < 0.99
