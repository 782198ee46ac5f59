"""Compiles kernels for real GPUs with the NVRTC that CuPy uses, and reads the result. This needs no driver."""

import io
import re
import subprocess
from importlib.metadata import files

import cupy


def compiled(kernels, architecture):
    """The cubin of some kernels of one source, and the compiler's log."""
    # CuPy's public routes all need a driver, and keep the log to themselves.
    options = cupy._core.core.assemble_cupy_compiler_options(kernels[0].options)
    options += ("-ftz=true", "--ptxas-options=-v", f"-arch=sm_{architecture}", "--device-as-default-execution-space")
    names, log = [kernel.expression for kernel in kernels], io.StringIO()
    program = cupy.cuda.compiler._NVRTCProgram(kernels[0].source, "k.cu", name_expressions=names, method="cubin")
    return program.compile(options, log)[0] + b"\0", log.getvalue()  # CuPy drops the last byte, as if it ended a text.


def disassembled(kernel, architecture, folder):
    (folder / "kernel.cubin").write_bytes(compiled([kernel], architecture)[0])
    program = next(file.locate() for file in files("nvidia-cuda-nvdisasm") if file.stem == "nvdisasm")
    text = subprocess.check_output([program, "--print-code", folder / "kernel.cubin"], text=True)
    return re.sub(r"/\*\w+\*/", "", text)


def inner_loops(code):
    """The instructions of each loop that holds no other."""
    lines = [line.strip() for line in code.splitlines()]
    labels = {line[:-1]: place for place, line in enumerate(lines) if line.endswith(":")}
    jumps = [(labels[to[1]], end) for end, line in enumerate(lines) if (to := re.search(r"BRA.*`\((\S+)\)", line))]
    loops = [(start, end) for start, end in jumps if start < end]
    return [
        [line for line in lines[start:end] if line.endswith(";")]
        for start, end in loops
        if not any(start <= first and last < end for first, last in loops)
    ]


def loads_in_flight(instructions):
    """The most bytes, and loads, that a thread has asked of global memory before it needs the register of any."""
    waiting, most = [], (0, 0)
    for instruction in instructions:
        opcode, _, operands = re.sub(r"^@\S+ ", "", instruction).partition(" ")
        registers = [int(number) for number in re.findall(r"\bR(\d+)", operands)]
        # Loads may return in any order, so this takes the wait for one as a wait for all.
        if any(first <= register < first + size / 4 for first, size in waiting for register in registers):
            waiting = []
        if opcode.startswith("LDG"):
            bits = re.search(r"\.[US]?(\d+)", opcode)
            waiting.append((registers[0], int(bits[1]) // 8 if bits else 4))
            most = max(most, (sum(size for _, size in waiting), len(waiting)))
    return most
