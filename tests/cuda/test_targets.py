"""Every kernel compiles for real GPUs, without spilling registers. This needs no driver."""

import io
import itertools
import re
from importlib.resources import files

import cupy
import numpy as np
import pytest

from cases import DTYPES, SQUARE, every_solver, problem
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
    # CuPy's public routes all need a driver, and keep the compiler's log to themselves.
    options = cupy._core.core.assemble_cupy_compiler_options(kernels[0].options)
    options += ("-ftz=true", "--ptxas-options=-v", f"-arch=sm_{architecture}", "--device-as-default-execution-space")
    names, log = [kernel.expression for kernel in kernels], io.StringIO()
    cupy.cuda.compiler._NVRTCProgram(kernels[0].source, "k.cu", name_expressions=names, method="cubin").compile(
        options, log
    )
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log.getvalue())
    assert len(spills) >= len(kernels), log.getvalue()
    assert set(spills) == {("0", "0")}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", [file for file in FILES if instances(file)])
def test_the_files(file, architecture):
    assert_no_spills(instances(file), architecture)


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
