import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("cards", "extra"),
    [
        ("580.65.06, 8.6", "cuda13"),
        ("550.54, 9.0", "cuda12"),
        ("580.65, 8.6\n580.65, 7.0", "cuda12"),
        ("NVIDIA-SMI has failed", None),
    ],
)
def test_the_demo_installs_the_extra_that_suits_the_driver(tmp_path, cards, extra):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{cards}'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)

    def plan(target):
        environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.check_output(
            ["make", "-nB", target], cwd=Path(__file__).parents[2], env=environment, text=True
        )

    assert f"[{extra}]" in plan("demo") if extra else "cuda" not in plan("demo")
    assert "cuda" not in plan("test")
