"""``python -m benchmarks.gpu_report``."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from benchmarks import ROOT, gpu_report


def test_it_runs_from_a_bare_checkout_and_names_a_missing_peer(tmp_path):
    for folder in ("xinv", "backends", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    packages = next(tmp_path.glob("venv/lib/*/site-packages"))
    for installed in Path(sysconfig.get_path("purelib")).iterdir():
        if "xinv" not in installed.name and "pylops" not in installed.name:
            (packages / installed.name).symlink_to(installed)
    simulated = "softgpu" in sys.modules
    command = [tmp_path / "venv/bin/python", *("-m", "softgpu") * simulated, "-m", "benchmarks.gpu_report", "--toy"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tools" / "softgpu")}
    run = subprocess.run([*command, "--seconds=2000"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    tables = json.loads((tmp_path / "build/bench/gpu-report.json").read_text())["tables"]
    assert list(tables) == list(dict.fromkeys(section.title for section in gpu_report.SECTIONS.values()))
    assert {row["Solver"] for row in tables["Solvers"] if "missing" in row["Status"]} == {"PyLops cgls", "PyLops lsqr"}
    assert {"cuSPARSE", "cupyx", "xinv, bands (default)"} <= {row["By"] for row in tables["Products"]}
    assert (tmp_path / "build/bench/gpu-report.md").read_text() in run.stdout
    for heading in ("| ms", "GB/s", "% of bandwidth", "Time over"):
        assert (heading in run.stdout) != simulated


def test_it_starts_without_the_modules_that_windows_lacks():
    program = """
import sys
sys.modules.update(dict.fromkeys(["resource", "fcntl", "pwd", "grp", "termios"]))
from benchmarks import gpu_report
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


@pytest.mark.parametrize(
    ("ending", "seconds", "cause"), [("1 / 0", 60, "ZeroDivisionError"), ("time.sleep(60)", 3, "stopped after 3 s")]
)
def test_a_section_that_fails_keeps_its_rows(tmp_path, ending, seconds, cause):
    row = {"By": "xinv", "times": {"ms": 0.12345}}
    program = f"import time; print('noise'); print('row: ' + {json.dumps(row)!r}, flush=True); {ending}"
    report = gpu_report.Report(tmp_path, timed=True, toy=False)
    for found in gpu_report.rows_of([sys.executable, "-c", program], seconds):
        report.add("Products", found)
        assert json.loads((tmp_path / "gpu-report.json").read_text())["tables"]["Products"][0]["ms"] == 0.12345
    assert "| xinv | 0.123 |" in (tmp_path / "gpu-report.md").read_text()
    assert [cause in failure["Status"] for failure in report.failures()] == [True]
