"""The commands adapt to the free memory, or warn."""

import numpy as np
import pytest
import scipy.sparse

from commands import command, model_table, write_picks
from xinv.tomography import Survey, hit_count
from xinv_cpu import machine

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.slow
def test_invert_stores_no_matrix_where_memory_is_short(monkeypatch):
    write_picks()
    assert "traced in each product" not in command("invert", "picks.csv", "-o", "stored").stdout
    monkeypatch.setattr(machine, "free_bytes", lambda: 80_000)
    run = command("invert", "picks.csv", "-o", "traced")
    assert run.exit_code == 0
    assert "traced in each product" in run.stdout
    assert "the Picard plot would take" in run.stderr
    for name in ("slowness", "posterior_std", "resolution", "hits"):
        np.testing.assert_allclose(model_table("traced")[name], model_table("stored")[name], rtol=1e-5, atol=1e-9)


def test_mean_slownesses_by_the_operator():
    ends = np.random.default_rng(0).integers(0, 9, (2, 50, 2)).astype(float)
    survey = Survey(*ends, np.ones(50), None, ("x", "y"), averaged=True)
    G, matrix = survey.operator(grid := survey.grid(1), slice(10, None)), survey.matrix(grid, slice(10, None))
    np.testing.assert_allclose(G @ np.eye(grid.size), matrix.toarray(), atol=1e-13)
    np.testing.assert_array_equal(hit_count(G), hit_count(matrix))


@pytest.mark.parametrize("arguments", [("solve", "A.npz", "b.npy"), ("svd", "A.npz"), ("info", "A.npz")])
def test_a_matrix_is_used_in_place_where_memory_is_short(arguments, monkeypatch):
    scipy.sparse.save_npz("A.npz", scipy.sparse.diags_array(np.arange(1.0, 51), format="csr"))
    np.save("b.npy", np.ones(50))
    assert not command(*arguments).stderr
    monkeypatch.setattr(machine, "free_bytes", lambda: 1000)
    run = command(*arguments)
    assert run.exit_code == 0
    assert "reading A.npz would take" in run.stderr
    assert "used in place" in run.stderr


@pytest.mark.parametrize(
    ("group", "folder_name", "limit", "used"),
    [("0::/job", "job", "memory.max", "anon"), ("4:memory:/job", "memory/job", "memory.limit_in_bytes", "total_rss")],
)
def test_the_free_memory_is_within_the_cgroup(tmp_path, monkeypatch, group, folder_name, limit, used):
    monkeypatch.setattr(machine, "_sharers", 1)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/meminfo").write_text("MemTotal: 9000 kB\nMemAvailable: 5000 kB\n")
    assert machine.free_bytes(tmp_path) == 5000 * 1024
    (tmp_path / "proc/self/cgroup").write_text(group)
    (own := tmp_path / "sys/fs/cgroup" / folder_name).mkdir(parents=True)
    (own / limit).write_text("3000000\n")
    (own / "memory.stat").write_text(f"{used} 1000000\nfile 500000\n")
    assert machine.free_bytes(tmp_path) == 2_000_000
