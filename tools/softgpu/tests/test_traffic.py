import cupy
import numpy as np
import pytest
from kernel_tools import kernel

import softgpu


def traffic(body, *arguments):
    probe = kernel("const double* x, double* y, int n", body)
    with softgpu.options(traffic=True), softgpu.counters() as counted:
        probe((2,), (64,), arguments)
    return counted.requests, counted.sectors, counted.footprint


@pytest.mark.parametrize(
    ("stride", "sectors_a_warp", "bytes_read"), [(0, 1, 32), (1, 8, 1024), (2, 16, 2048), (8, 32, 4096)]
)
def test_a_strided_copy(stride, sectors_a_warp, bytes_read):
    x, y = cupy.arange(1024.0), cupy.zeros(128)
    assert traffic("y[i] = x[i * n];", x, y, np.int32(stride)) == (8, 4 * (sectors_a_warp + 8), bytes_read + 1024)
    np.testing.assert_array_equal(y.get(), stride * np.arange(128.0))


def test_lanes_meet_again_after_loops_of_unequal_length():
    body = """double sum = 0;
              _Pragma("unroll 1") for (int row = 0; row < n; row++)
                  _Pragma("unroll 1") for (int k = t % 32; k < 10 * n; k += 32) sum += x[64 * row + k];
              y[i] = sum;"""
    x, y = cupy.ones(256), cupy.zeros(128)
    assert traffic(body, x, y, np.int32(4)) == (4 * (4 * 2 + 1), 4 * (4 * 10 + 8), 4 * 320 + 1024)


def test_shared_memory_is_not_counted():
    body = "__shared__ double s[64]; s[t] = x[i]; __syncthreads(); y[i] = s[63 - t];"
    assert traffic(body, cupy.ones(128), cupy.zeros(128), np.int32(0)) == (8, 64, 2048)


def test_each_block_pays_for_what_blocks_share():
    probe, x, y = kernel("const double* x, double* y", "y[i] = x[t % 32];"), cupy.ones(32), cupy.zeros(192)
    with softgpu.options(traffic=True), softgpu.counters() as counted:
        probe((3,), (64,), (x, y))
    assert (counted.block_footprint, counted.footprint) == (3 * 256 + 1536, 256 + 1536)


def test_the_busiest_block_is_counted():
    probe = kernel("double* y", "if (t < (blockIdx.x == 1 ? 64 : 4)) y[i] = 1;")
    y = cupy.zeros(192)
    with softgpu.options(traffic=True), softgpu.counters() as counted:
        probe((3,), (64,), (y,))
    assert (counted.blocks, counted.sectors, counted.busiest_sectors) == (3, 18, 16)
    assert (counted.threads, counted.requests, counted.busiest_requests) == (192, 4, 2)
