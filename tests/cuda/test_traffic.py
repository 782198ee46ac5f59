"""The products' memory traffic, as the software device counts it."""

import pytest

from benchmarks.traffic import MATRICES, traffic

# The most for an entry: footprint, block_footprint, sectors and requests.
LIMITS = (11.5, 16, 1.0, 0.095), (12, 22, 1.3, 0.125), (11, 15, 0.62, 0.08)


@pytest.mark.parametrize(("name", "limits"), list(zip(MATRICES, LIMITS, strict=True)))
def test_a_product_moves_little_and_fills_the_card(softgpu, name, limits):
    counts = traffic(softgpu, MATRICES[name]())
    for counter, limit in zip(("footprint", "block_footprint", "sectors", "requests"), limits, strict=True):
        assert 0 < counts[counter] <= limit
    assert counts["threads"] >= 132 * 1024
    assert counts["busiest, requests"] <= 1.3
