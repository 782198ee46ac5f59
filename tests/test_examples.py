import os
import subprocess
import sys
from pathlib import Path

import pytest


def run(name, folder):
    script = Path(__file__).parents[1] / "examples" / f"{name}.py"
    environment = os.environ | {"MPLBACKEND": "agg"}
    return subprocess.check_output([sys.executable, script], cwd=folder, env=environment, text=True)


def test_conjugate_directions(tmp_path):
    assert "CG agrees: True" in run("conjugate_directions", tmp_path)


@pytest.mark.parametrize("name", ["convergence"])
def test_plots(name, tmp_path):
    run(name, tmp_path)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
