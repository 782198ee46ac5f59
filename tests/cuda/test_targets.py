"""Every kernel compiles for real GPUs, without spilling registers, and keeps several loads in flight."""

import itertools
import re
from importlib.resources import files

import numpy as np
import pytest

from cases import DTYPES, SQUARE, every_solver, problem
from machine_code import compiled, disassembled, inner_loops, loads_in_flight
from xinv_cuda import launcher

ARCHITECTURES = [75, 80, 86, 89, 90, 100, 120]
FILES = sorted(file.name for file in files("xinv_cuda").joinpath("kernels").iterdir() if file.name.endswith(".cu"))


def instances(file):
    """The file's kernels for every dtype of vector, every dtype of matrix that promotes to it, and both index types."""
    source, found = launcher.source_of(file), set()
    pairs = [(V, T) for V, T in itertools.product(DTYPES, DTYPES) if np.can_cast(V, T)]
    for name in launcher.kernel_names(source):
        template = re.search(rf"template <([^>]*)>\s*__global__ void {name}\(", source)[1]
        for (V, T), index in itertools.product(pairs, (np.int32, np.int64)):
            types = {"V": V, "T": T, "I": index, "U": np.uint64}
            found.add(
                launcher.kernel(file, name, *(types[letter] for letter in re.findall(r"typename (\w)", template)))
            )
    return list(found)


def assert_no_spills(kernels, architecture):
    log = compiled(kernels, architecture)[1]
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert len(spills) >= len(kernels), log
    assert set(spills) == {("0", "0")}, log
    return max(map(int, re.findall(r"Used (\d+) registers", log)))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", [file for file in FILES if instances(file)])
def test_the_files(file, architecture):
    registers = assert_no_spills(instances(file), architecture)
    # A multiprocessor has 65,536 registers, and a launch gives it four blocks.
    assert registers * 4 * launcher.BLOCK <= 65536


@every_solver
def test_the_generated_kernels(solver, monkeypatch):
    launched, launch = set(), launcher.Launch.__call__
    monkeypatch.setattr(launcher.Launch, "__call__", lambda self: launched.add(self.kernel) or launch(self))
    A, b = problem(solver)
    solver(A, b, device="cuda")
    solver(A, b, device="cuda", M=np.eye(A.shape[1]), **({} if solver in SQUARE.values() else {"damp": 1}))
    generated = [kernel for kernel in launched if kernel.name == "scalars"]
    assert len(generated) >= 3
    for kernel, architecture in itertools.product(generated, ARCHITECTURES):
        assert_no_spills([kernel], architecture)


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    ("file", "name", "types", "least_bytes"),
    [
        ("rows.cu", "packed_product", "ddi", 64),
        ("rows.cu", "packed_product", "fdi", 40),
        ("rows.cu", "packed_product", "ffi", 32),
        ("rows.cu", "packed_product", "DDi", 64),
        ("rows.cu", "csr_product", "ddi", 32),
        ("rows.cu", "pick_rows", "di", 32),
        ("bands.cu", "band_product", "dd", 64),
        ("vectors.cu", "diagonal", "dd", 64),
        *(("vectors.cu", name, "d", 64) for name in ("dot", "axpby", "advance", "descend")),
    ],
)
def test_several_loads_are_in_flight(file, name, types, least_bytes, architecture, tmp_path):
    code = disassembled(launcher.kernel(file, name, *types), architecture, tmp_path)
    size, loads = max(map(loads_in_flight, inner_loops(code)))
    assert size >= least_bytes
    assert loads >= 4


def test_a_loop_that_waits_for_each_load_is_seen(tmp_path):
    source = """extern "C" __global__ void chase(const int* next, int* out) {
        int place = threadIdx.x;
        _Pragma("unroll 8") for (int i = 0; i < *out; ++i) place = next[place];
        *out = place;
    }"""
    code = disassembled(launcher.generated_kernel(source, "chase"), 90, tmp_path)
    assert max(map(loads_in_flight, inner_loops(code))) == (4, 1)
