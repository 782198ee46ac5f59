"""The vector primitives on CuPy arrays, in place."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cupy
import numpy as np

from xinv_cuda import bases, entrywise, symbols
from xinv_cuda.evaluation import evaluate
from xinv_cuda.launcher import BLOCK, WARP, Kernel, Launch, blocks_for, kernel, lanes_for
from xinv_cuda.program import RING_STEPS, Action, Operation
from xinv_cuda.stepper import GraphStepper, Replay
from xinv_cuda.symbols import Sum, Symbol, as_known
from xinv_portable.arnoldi import Cycle
from xinv_portable.host import InPlaceOps
from xinv_portable.probes import KINDS, Draw
from xinv_portable.types import Array, Product, Remainder, Scalar, Totals

_LARGEST_OWN_DENSE = 4096  # Rows, up to which a place in the graph is worth more than cuBLAS's tuning.
_is_tracing: ContextVar[bool] = ContextVar("is_tracing", default=False)


class CudaOps(InPlaceOps):
    """Launches each primitive at once on the current stream or, while a step is traced, notes it down."""

    steps_per_read = RING_STEPS

    def __init__(self, backend: Any, dtype: np.dtype[Any], columns: int) -> None:
        super().__init__(backend, dtype, columns)
        self.where, self.div, self.sqrt = symbols.WHERE, symbols.DIV, symbols.SQRT
        self.hypot, self.maximum, self.isfinite = symbols.HYPOT, symbols.MAXIMUM, symbols.ISFINITE
        self.lanes = lanes_for(columns)
        self._trace: list[Operation] | None = None
        self._running: Scalar = 1.0
        self._wanted: list[Symbol] = []

    def zeros(self, length: int) -> cupy.ndarray:
        return cupy.zeros(self.shape(length), self.dtype)

    def random(self, generator: np.random.Generator, draw: Draw) -> cupy.ndarray:
        bits: Any = generator.bit_generator
        words = [word for name in ("state", "inc") for word in divmod(bits.state["state"][name], 1 << 64)]
        bits.advance(draw.parts * draw.size * self.columns)
        values = cupy.empty(self.shape(draw.length), self.dtype)
        arguments = draw.length, draw.first, draw.size, KINDS.index(draw.kind), draw.parts, *words, values
        self.reduce(kernel("probes.cu", "draw", self.dtype), draw.length, arguments, (), sums=0)
        return values

    def read(self, scalar: Scalar) -> np.ndarray[Any, Any]:
        if isinstance(as_known(scalar), Symbol):
            self.prefetch(scalar)
            self.fetch(cupy.empty(0))
        return super().read(as_known(scalar))

    def prefetch(self, *scalars: Scalar) -> None:
        self._wanted += [scalar for scalar in map(as_known, scalars) if isinstance(scalar, Symbol)]

    def fetch(self, array: cupy.ndarray) -> np.ndarray[Any, Any]:
        """An array of doubles on the host. The scalars from `prefetch` come along, in the same wait."""
        wanted, self._wanted = self._wanted, []
        if not wanted:
            return array.get()
        values = evaluate(wanted, self.columns).ravel()
        values = (cupy.concatenate([array.ravel(), values]) if array.size else values).get()
        for symbol, value in zip(wanted, values[array.size :].reshape(-1, self.columns), strict=True):
            symbol.value = value
        return values[: array.size].reshape(array.shape)

    def might_hold(self, condition: Scalar) -> bool:
        return isinstance(condition := as_known(condition), Symbol) or bool(self.read(condition).any())

    def hold(self, value: Scalar, held: Scalar | None) -> Scalar:
        held = held if isinstance(held, Sum) else Sum(cupy.empty((self.columns, 1)))
        cupy.copyto(held.parts, evaluate([value], self.columns).T)
        return held

    def to_array(self, scalar: Scalar) -> Any:
        if not isinstance(scalar := as_known(scalar), Symbol):
            return super().to_array(self.scalar(scalar))
        return self._finished([scalar])[0].astype(np.finfo(self.dtype).dtype, copy=False)

    def from_array(self, array: cupy.ndarray) -> Scalar:
        return Sum(array.astype(np.float64, copy=False).reshape(self.columns, 1))

    def dot(self, x: cupy.ndarray, y: cupy.ndarray) -> Scalar:
        return self.reduce(self._vector_kernel("dot"), len(y), (len(y), x, y), ())[0]

    def axpby(
        self, a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
    ) -> tuple[cupy.ndarray, Scalar]:
        return y, self.reduce(self._vector_kernel("axpby"), len(y), (len(y), x, y, partner), (a, b))[0]

    def advance(
        self, alpha: Scalar, x: cupy.ndarray, a: Scalar, z: cupy.ndarray, b: Scalar, p: cupy.ndarray
    ) -> tuple[cupy.ndarray, Scalar, cupy.ndarray]:
        return x, self.reduce(self._vector_kernel("advance"), len(x), (len(x), x, z, p), (alpha, a, b))[0], p

    def descend(
        self, alpha: Scalar, p: cupy.ndarray, x: cupy.ndarray, q: cupy.ndarray, r: cupy.ndarray
    ) -> tuple[cupy.ndarray, Scalar, cupy.ndarray, Scalar]:
        arguments = len(x), p, x, len(r), q, r
        x2, r2 = self.reduce(self._vector_kernel("descend"), max(len(x), len(r)), arguments, (alpha,), sums=2)
        return x, x2, r, r2

    def swap(self, x: cupy.ndarray, y: cupy.ndarray) -> tuple[cupy.ndarray, cupy.ndarray]:
        self.reduce(self._vector_kernel("exchange"), len(x), (len(x), x, y), (), sums=0)
        return x, y

    def _times_i(self, length: int) -> Product:
        return self.diagonal(cupy.full(length, 1j, np.complex64), conjugate=False)

    def orthogonalise(
        self, basis: Array, duals: Array, count: Scalar, w: cupy.ndarray, share: Scalar, totals: Totals | None = None
    ) -> Remainder:
        if totals is not None:
            return super().orthogonalise(basis, duals, count, w, share, totals)
        return bases.orthogonalise(self, basis, duals, count, w, share)

    def extend(
        self, cycle: Cycle, place: Scalar, found: Remainder, v: cupy.ndarray, partner: cupy.ndarray
    ) -> tuple[Cycle, cupy.ndarray, Scalar]:
        return cycle, v, bases.extend(self, cycle, place, found, v, partner)

    def entrywise(
        self, function: Callable[..., Sequence[Array]], operands: Sequence[Any], outputs: Sequence[Array]
    ) -> Sequence[Array]:
        entrywise.launch(self, function, operands, outputs)
        return outputs

    def dense(self, matrix: cupy.ndarray, *, transpose: bool, conjugate: bool) -> Product:
        oriented = matrix.T if transpose else matrix
        rows, columns = oriented.shape
        if self.columns > 1 or rows != columns or rows > _LARGEST_OWN_DENSE or not oriented.flags.c_contiguous:
            return super().dense(matrix, transpose=transpose, conjugate=conjugate)
        multiply = kernel("dense.cu", "dense_product", self.dtype)

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            arguments = rows, columns, oriented, conjugate, x, y, partner
            return y, self.reduce(multiply, rows, arguments, (self.while_running(a), b), group=WARP)[0]

        return product

    def diagonal(self, entries: cupy.ndarray, *, conjugate: bool) -> Product:
        entries, scale = cupy.ascontiguousarray(entries), kernel("vectors.cu", "diagonal", entries.dtype, self.dtype)

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            return y, self.reduce(scale, len(y), (len(y), entries, conjugate, x, y, partner), (a, b))[0]

        return product

    def function(self, apply: Callable[[cupy.ndarray], cupy.ndarray], length: int) -> Product:
        return self.library_product(lambda x, out: cupy.copyto(out, apply(x)), length)

    def library_product(self, apply: Callable[[cupy.ndarray, cupy.ndarray], Any], length: int) -> Product:
        """The product with ``apply(x, out)``, which calls CuPy and so cannot be captured."""
        result = self.zeros(length)

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            self.submit(lambda: [lambda: apply(x, result)])
            return self.axpby(a, result, b, y, partner)

        return product

    def stepper(self, step: Callable[[Any], Any], state: Any) -> Any:
        return GraphStepper(self, step, state)

    def repeater(self, work: Callable[[], object]) -> Callable[[int], None]:
        with self.tracing(1.0) as operations:
            work()
        actions: list[Action] = []
        for operation in operations:
            actions += operation.build(
                *(part for factor in operation.coefficients for part in (None, self.read(factor)[0]))
            )
        replay = Replay(actions)

        def repeat(count: int) -> None:
            for _ in range(count):
                replay()
            cupy.cuda.get_current_stream().synchronize()

        return repeat

    @contextmanager
    def tracing(self, running: Scalar) -> Iterator[list[Operation]]:
        self._trace, self._running = [], running
        token = _is_tracing.set(True)
        try:
            yield self._trace
        finally:
            _is_tracing.reset(token)
            self._trace, self._running = None, 1.0

    def while_running(self, coefficient: Scalar) -> Scalar:
        """A matrix product's coefficient: zero in columns that have stopped, so that they skip the matrix."""
        return coefficient if self._trace is None else self.where(self._running, coefficient, 0.0)

    def submit(
        self, build: Callable[..., Sequence[Action]], coefficients: Sequence[Scalar] = (), sums: Sequence[Sum] = ()
    ) -> None:
        """Do an `Operation` now, or add it to the trace."""
        if self._trace is not None:
            self._trace.append(Operation(coefficients, sums, build))
            return
        if _is_tracing.get():
            raise TypeError("a step used a product that was bound to other primitives, and would run only once")
        arguments: list[Any] = []
        coefficients = list(map(as_known, coefficients))
        on_device = iter(self._finished([scalar for scalar in coefficients if isinstance(scalar, Symbol)]))
        for scalar in coefficients:
            if isinstance(scalar, Symbol):
                arguments += next(on_device), 1.0
            elif ((values := self.read(scalar)) == values[0]).all() or len(values) == 1:
                arguments += None, values[0]
            else:
                arguments += cupy.asarray(values), 1.0
        for action in build(*arguments):
            action()

    def reduce(
        self,
        kernel: Kernel,
        rows: int,
        arguments: Sequence[Any],
        coefficients: Sequence[Scalar],
        *,
        sums: int = 1,
        group: int = 0,
    ) -> list[Sum]:
        """`launch` a kernel that strides over rows, and return its sums.

        A kernel that gives each row a ``group`` of threads takes that as its first argument.
        """
        blocks = blocks_for(rows, BLOCK // (group or self.lanes))
        totals = [self.new_sum(blocks) for _ in range(sums)]
        self.launch(kernel, blocks, (group, *arguments) if group else arguments, coefficients, totals)
        return totals

    def new_sum(self, blocks: int) -> Sum:
        return Sum(cupy.empty((self.columns, blocks)))

    def launch(
        self,
        kernel: Kernel,
        blocks: int,
        arguments: Sequence[Any],
        coefficients: Sequence[Scalar],
        sums: Sequence[Sum],
        threads: int = BLOCK,
    ) -> None:
        """Run a kernel that takes the layout of the columns, ``arguments``, its coefficients, and room for its sums."""
        grid, parts = (blocks, -(-self.columns // self.lanes)), [total.parts for total in sums]
        self.submit(
            lambda *factors: [
                Launch(kernel, grid, self.columns, self.lanes, *arguments, *factors, *parts, block=threads)
            ],
            coefficients,
            sums,
        )

    def _finished(self, scalars: Sequence[Symbol]) -> list[cupy.ndarray]:
        """Each as an array on the device, with an entry a column."""
        if open_ones := [scalar for scalar in scalars if scalar.parts is None or scalar.parts.shape[1] > 1]:
            evaluate(open_ones, self.columns)
        return [scalar.parts[:, 0] for scalar in scalars]

    def _vector_kernel(self, name: str) -> Kernel:
        return kernel("vectors.cu", name, self.dtype)
