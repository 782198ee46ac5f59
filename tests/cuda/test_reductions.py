"""On a card CuPy sends reductions through CUB, which the software device turns off. These tests turn it on again.

A sum, a minimum or a maximum of contiguous numbers is prebuilt. Any other contiguous reduction compiles for seconds,
and one that is not contiguous has about a block for each 32 results.
"""

import math

import cupy
import numpy as np
import pytest
from cupy._core import _accelerator, _cub_reduction
from cupy.cuda import cub

from benchmarks.residency import CALLS, survey
from cases import every_solver, laplacian, normal
from xinv._core.checks import peak
from xinv_cuda import launcher, sparse

_LONG = 128  # Entries for each result, from which CuPy prefers CUB.


def accelerate(names):
    _accelerator.set_routine_accelerators(names)
    _accelerator.set_reduction_accelerators(names)


@pytest.fixture
def with_cub(softgpu, monkeypatch):
    names = {cub.CUPY_CUB_SUM: "sum", cub.CUPY_CUB_MIN: "min", cub.CUPY_CUB_MAX: "max"}

    def prebuilt(array, operation, axis=None, dtype=None, out=None, keepdims=False):
        """The conditions are those of cub_reduction, in CuPy's cub.pyx."""
        axes = sorted(np.atleast_1d(range(array.ndim) if axis is None else axis) % max(array.ndim, 1))
        is_last, is_first = axes == list(range(array.ndim - len(axes), array.ndim)), axes == list(range(len(axes)))
        if not ((array.flags.c_contiguous and is_last) or (array.flags.f_contiguous and is_first)):
            each = math.prod(array.shape[axis] for axis in axes)
            assert each < _LONG or array.size > 32 * each, f"a reduction of {array.shape} runs in one block"
            return None
        is_promoted = operation == cub.CUPY_CUB_SUM and dtype is None and array.dtype.char in "bBhHiI"
        if array.dtype == bool or is_promoted or dtype not in (None, array.dtype):
            return None
        accelerate([])
        try:
            typed = {"dtype": dtype} if operation == cub.CUPY_CUB_SUM else {}
            return getattr(array, names[operation])(axis=axis, out=out, keepdims=keepdims, **typed)
        finally:
            accelerate(["cub"])

    def compile_(*arguments, **keywords):
        raise AssertionError("a kernel of CUB is compiled")

    monkeypatch.setattr(cub, "cub_reduction", prebuilt)
    monkeypatch.setattr(cub, "cub_scan", lambda *arguments: None)
    monkeypatch.setattr(_cub_reduction, "_SimpleCubReductionKernel_get_cached_function", compile_)
    accelerate(["cub"])
    with softgpu.options(pool=True), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        yield
        cupy.cuda.get_current_stream().synchronize()
    accelerate([])


def test_both_faults_are_seen(with_cub):
    with pytest.raises(AssertionError, match="CUB is compiled"):
        cupy.zeros(1000, bool).any()
    with pytest.raises(AssertionError, match="one block"):
        cupy.zeros((1000, 3)).max(axis=0)


@every_solver
@pytest.mark.parametrize("b", [normal(400), normal((400, 3)) + 1j], ids=["real", "complex columns"])
def test_a_first_solve(with_cub, monkeypatch, solver, b):
    from cupyx.scipy.sparse import csr_matrix

    monkeypatch.setattr(sparse, "_SMALL", 1)
    assert solver(csr_matrix(laplacian(20, 20).tocsr()), cupy.asarray(b), rtol=0, maxiter=2).x.shape == b.shape


@pytest.mark.parametrize("case", ["smoothness", "GCV", "Huber", "total variation, bounds", "counts", "entropy", "svds"])
def test_a_whole_call(with_cub, case):
    assert CALLS[case](survey(8, 12, cupy))().products > 0


@pytest.mark.parametrize("dtype", [np.float32, np.complex128, np.int32])
@pytest.mark.parametrize("shape", [(5000,), (700, 3), (9, 300)])
def test_peaks(shape, dtype):
    values = (100 * (normal(shape) + 1j * normal(shape, seed=1) if dtype is np.complex128 else normal(shape))).astype(
        dtype
    )
    parts = np.maximum(abs(values.real), abs(values.imag))
    for order in "CF":
        np.testing.assert_array_equal(peak(cupy.asarray(values, order=order), 0), parts.max(axis=0))
        assert peak(cupy.asarray(values, order=order)) == parts.max()
    assert peak(cupy.asarray(values)[::2]) == parts[::2].max()
    spoilt = values.astype(np.result_type(dtype, np.float32))
    spoilt.flat[spoilt.size // 3] = np.nan
    assert np.isnan(peak(cupy.asarray(spoilt)))


@pytest.mark.parametrize("count", [108, 114, 132])
def test_a_long_launch_is_one_whole_wave_of_the_card(monkeypatch, count):
    monkeypatch.setattr(launcher, "multiprocessors", lambda device: count)
    assert launcher.blocks_for(10**7) == count * launcher.BLOCKS_HELD


def test_the_multiprocessors_are_those_of_the_card():
    assert launcher.multiprocessors(0) == cupy.cuda.runtime.getDeviceProperties(0)["multiProcessorCount"]
