"""The products' memory traffic, as the software device counts it."""

import numpy as np
import pytest

import xinv
from benchmarks.problems import survey
from benchmarks.traffic import MATRICES, traffic
from xinv.tomography import ray_matrix, ray_operator

# The most for an entry: footprint, block_footprint, sectors and requests.
LIMITS = (11.5, 16, 1.0, 0.095), (12, 22, 1.3, 0.125), (11, 15, 0.62, 0.08)


@pytest.mark.parametrize(("name", "limits"), list(zip(MATRICES, LIMITS, strict=True)))
def test_a_product_moves_little_and_fills_the_card(softgpu, name, limits):
    counts = traffic(softgpu, MATRICES[name]())
    for counter, limit in zip(("footprint", "block_footprint", "sectors", "requests"), limits, strict=True):
        assert 0 < counts[counter] <= limit
    assert counts["threads"] >= 132 * 1024
    assert counts["busiest, requests"] <= 1.3


def test_the_ray_operator_moves_little(softgpu):
    geometry = survey(8000, 100, 2)
    counts = traffic(softgpu, ray_matrix(*geometry), ray_operator(*geometry))
    assert 0 < counts["footprint"] <= 2.5
    assert counts["sectors"] <= 0.7


def test_a_step_with_the_ray_operator_is_one_graph(softgpu):
    G, totals = ray_operator(*survey(300, 10, 2), device="cuda"), []
    for steps in (2, 32, 64):
        with softgpu.counters() as counted:
            xinv.lsqr(G, np.sin(np.arange(300)), rtol=0, maxiter=steps)
        totals.append(counted)
    assert totals[2].syncs - totals[1].syncs <= 2
    assert totals[2].allocations == totals[1].allocations
    assert totals[2].launches - totals[1].launches == 32
