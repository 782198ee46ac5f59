import re

from benchmarks import gpu
from cases import laplacian


def test_the_gpu_timing_runs_every_contender(capsys, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    gpu.time_table({"square": (laplacian(40), True), "tall": (laplacian(40)[:, :30], False)}, 3)
    assert len(re.findall(r"\d\.\dx", capsys.readouterr().out)) == 12
