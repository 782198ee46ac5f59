"""Works out scalar expressions on the device, outside a traced step.

One kernel interprets them all. Expressions here come in too many shapes to compile a kernel for each, as a step does.
"""

from collections.abc import Sequence
from functools import cache

import cupy
import numpy as np

from xinv_cuda.launcher import WARP, Kernel, Launch, generated_kernel, source_of
from xinv_cuda.symbols import COPY, OPERATORS, Formula, Symbol, as_known
from xinv_portable.types import Scalar

_CONSTANT, _SUM = -1, -2
_NUMBERS = {code: number for number, code in enumerate(OPERATORS)}


@cache
def _interpreter() -> Kernel:
    """An instruction is four integers: what to do, and its operands' rows, a constant's bits, or a sum's place."""
    operands = [f"ROW(words[{place}])" for place in (1, 2, 3)]
    cases = "\n            ".join(
        f"case {number}: value = {code.format(*operands)}; break;" for code, number in _NUMBERS.items()
    )
    source = f"""{source_of("scalars.cu")}
#define ROW(row) rows[(row) * gridDim.x + blockIdx.x]
__global__ void scalars(long long count, const long long* program, double* rows) {{
    for (long long i = 0; i < count; ++i) {{
        const long long* words = program + 4 * i;
        double value = 0;
        if (words[0] == {_SUM}) value = total_of((const double*)words[1], int(words[2]));
        if (threadIdx.x != 0) continue;
        switch (words[0]) {{
            case {_CONSTANT}: value = __longlong_as_double(words[1]); break;
            {cases}
        }}
        ROW(i) = value;
    }}
}}
"""
    return generated_kernel(source, "scalars", options=("--fmad=false",))


class _Program:
    def __init__(self) -> None:
        self.instructions: list[tuple[int, ...]] = []
        self._rows: dict[int, int] = {}
        self._arrays: list[cupy.ndarray] = []  # They must outlive the launch, which has only their addresses.

    def add(self, *words: int) -> int:
        self.instructions.append((*words, 0, 0)[:4])
        return len(self.instructions) - 1

    def row_of(self, scalar: Scalar) -> int:
        if not isinstance(scalar := as_known(scalar), Symbol):
            values = np.ravel(np.asarray(scalar, np.float64))
            if len(values) > 1:
                return self._sum(cupy.asarray(values[:, None]))
            return self.add(_CONSTANT, int(values.view(np.int64)[0]))
        if id(scalar) not in self._rows:
            if scalar.parts is not None:
                self._rows[id(scalar)] = self._sum(scalar.parts)
            elif isinstance(scalar, Formula):
                self._rows[id(scalar)] = self.add(_NUMBERS[scalar.operator.code], *map(self.row_of, scalar.operands))
            else:
                raise TypeError("a step cannot read its scalars on the host")
        return self._rows[id(scalar)]

    def _sum(self, parts: cupy.ndarray) -> int:
        self._arrays.append(parts)
        return self.add(_SUM, parts.data.ptr, parts.shape[1])


def evaluate(scalars: Sequence[Scalar], columns: int) -> cupy.ndarray:
    """The scalars as the rows of a new array on the device, in which the symbols among them then stay."""
    program = _Program()
    for row in [program.row_of(scalar) for scalar in scalars]:
        program.add(_NUMBERS[COPY.code], row)
    count = len(program.instructions)
    rows = cupy.empty((count, columns))
    Launch(
        _interpreter(), (columns,), count, cupy.asarray(np.array(program.instructions, np.int64)), rows, block=WARP
    )()
    results = rows[count - len(scalars) :]
    for index, scalar in enumerate(scalars):
        if isinstance(scalar, Symbol):
            scalar.store(results[index, :, None])
    return results
