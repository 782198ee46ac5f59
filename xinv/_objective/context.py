"""What one call shares with every fit that comes of it: its back end, its settings, and its count of products."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from xinv._core import interruption
from xinv._core.checks import real_number, whole_number, working_dtype
from xinv._core.images import Shapes, flattened, shaped
from xinv._core.options import DEFAULT_MAXITER, Options, default_rtol
from xinv._core.placement import backend_of, choose_backend
from xinv._core.progress import ProductCounter
from xinv._core.protocols import Array, Backend, CallerArray, Dtype, Vector
from xinv._core.ranks import ranks_holding
from xinv._core.result import StepInfo
from xinv._core.space import Space
from xinv._operators.base import Operator
from xinv._operators.fingerprint import Fingerprint
from xinv._operators.vetting import residences

DEFAULT_MEMORY = 2**31

ModelAndResiduals = Callable[[], tuple[Vector, Vector]]
"""Gives the current model and its residuals. They cost a product, so it is called only if someone is watching."""


class Controls(NamedTuple):
    """The arguments that steer a run, as the caller gave them."""

    rtol: Any = None
    maxiter: Any = None
    seed: Any = 0
    device: Any = None
    memory: Any = DEFAULT_MEMORY


class Context:
    """The setting of one call. The work is in double precision, if the back end has that."""

    def __init__(self, G: Operator, d: Array, controls: Controls, shapes: Shapes, *, is_complex: bool) -> None:
        self.shapes = shapes
        """The shapes of the results."""
        self.declared_shapes = G.image_shapes()
        """The shapes that the inputs may have."""
        self.origin = backend_of(d)
        self.ranks = ranks_holding(G)
        self.backend: Backend = choose_backend(controls.device, ("d", self.origin), residences(G, "G"))
        self.dtype: Dtype = self._common_dtype(G, d, is_complex=is_complex)
        self.ops = self.backend.ops(np.result_type(self.dtype, "d" if self.backend.has_double else "f"), 1)

        self.has_rtol = controls.rtol is not None
        self.rtol = real_number(controls.rtol, "rtol") if self.has_rtol else default_rtol(self.dtype, True)
        self.eps = float(np.finfo(self.dtype).eps)
        """The precision of the input."""
        self.maxiter = DEFAULT_MAXITER
        if controls.maxiter is not None:
            self.maxiter = whole_number(controls.maxiter, "maxiter", least=1)
        self.seed = whole_number(controls.seed, "seed")
        self.memory = real_number(controls.memory, "memory")
        self.require_alike(rtol=self.rtol, maxiter=self.maxiter, seed=self.seed, memory=self.memory)
        self.require_alike(**{"the array library": self.backend.xp.__name__})

        self.counter = ProductCounter()
        self.observer: Callable[[ModelAndResiduals], None] | None = None
        self._fingerprints: list[Fingerprint] = []
        self._lock = threading.RLock()
        self._depth = 0

    def _common_dtype(self, G: Operator, d: Array, *, is_complex: bool) -> Dtype:
        dtype = G.dtype
        if G.shape[0]:  # The dtype of a rank without data is most likely an accident.
            dtype = np.result_type(dtype, working_dtype(d.dtype, "d"))
        if is_complex:
            dtype = np.result_type(dtype, np.complex64)
        return np.result_type(*self.ranks.each(dtype)) if self.ranks else dtype

    def lower_precision(self, precision: Dtype) -> None:
        """Allow for an operator that rounds its products to this dtype."""
        self.eps = float(np.finfo(precision).eps)
        if not self.has_rtol:
            self.rtol = default_rtol(precision, True)

    def solver_options(self, *, atol: float = 0.0, callback: Any = None, progress: bool = False) -> Options:
        """The options for an inner run of a plain solver."""
        return Options(self.rtol, atol, self.maxiter, fixed_count=False, callback=callback, progress=progress)

    def require_alike(self, **values: Any) -> None:
        """Refuse arguments that differ between the ranks."""
        if self.ranks:
            self.ranks.require_alike(**values)

    def on_any_rank(self, flag: Any) -> bool:
        """Whether a flag is true here or, under MPI, on another rank."""
        return self.ranks.any(flag) if self.ranks else bool(flag)

    def greatest_of_ranks(self, value: float) -> float:
        """The value or, under MPI, the greatest that any rank has."""
        return self.ranks.max(value) if self.ranks else value

    @contextmanager
    def working(self, *, needs_G: bool = True) -> Iterator[None]:
        """Enter the back end. All work goes on within this, and threads take turns, since they share work space."""
        with self._lock, self.backend.activate(), np.errstate(all="ignore"):
            self._depth += 1
            try:
                if self._depth == 1 and needs_G:
                    self._refuse_changes()
                yield
            finally:
                self._depth -= 1

    def watch(self, operator: Operator, name: str) -> None:
        """From now on, refuse to work if the caller has changed this operator."""
        if all(watched.operator is not operator for watched in self._fingerprints):
            self._fingerprints.append(Fingerprint(operator, name, self.ops))
            self._count_probe(self._fingerprints[-1])

    def _refuse_changes(self) -> None:
        for watched in self._fingerprints:
            watched.check("this fit needs it as it was, so invert again, or give invert a copy")
            self._count_probe(watched)

    def _count_probe(self, watched: Fingerprint) -> None:
        if watched.name == "G":
            self.counter.add(watched.products)

    @contextmanager
    def running(self, name: str, progress: bool, callback: Any) -> Iterator[None]:
        """Enter `working` for the call that the progress bar and the callback follow."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        steps = itertools.count(1)
        callers_errors = np.geterr()

        def observe(model_and_residuals: ModelAndResiduals) -> None:
            if interruption.by_callback():
                return
            info = self._step_info(next(steps), *model_and_residuals())
            with np.errstate(**callers_errors), interruption.stoppable():
                wants_to_stop = callback is not None and callback(info)
            if self.on_any_rank(wants_to_stop):
                stop()

        with (
            self.working(),
            self.counter.showing(name, progress),
            interruption.agreed_by(self.on_any_rank),
            interruption.stoppable() as stop,
        ):
            self.observer = observe if self.on_any_rank(callback is not None) else None
            try:
                yield
            finally:
                self.observer = None

    def _step_info(self, step: int, model: Vector, residuals: Vector) -> StepInfo:
        counts = [0] * self.ranks.size if self.ranks else []  # A norm needs no place among the ranks.
        data = Space(self.ops, residuals.shape[0], self.ranks, counts)
        (norm,) = data.numbers(data.norm(residuals))
        return StepInfo(step, norm, self.export_model(self.backend.xp.asarray(model, copy=True)))

    def export(self, array: Array, *, real: bool = False) -> CallerArray:
        """An array in the caller's dtype, where ``d`` lives."""
        return self.origin.asarray(array, np.finfo(self.dtype).dtype if real else self.dtype)

    def export_model(self, array: Array, *, real: bool = False) -> CallerArray:
        """A model, or one in each row, as `export` gives it and in the model's shape."""
        return shaped(self.export(array, real=real), self.shapes.model)

    def export_data(self, array: Array, *, real: bool = False) -> CallerArray:
        """A value for each datum, as `export` gives it and in the shape of ``d``."""
        return shaped(self.export(array, real=real), self.shapes.data)

    def for_callers_function(self, array: Array, *, real: bool = False) -> CallerArray:
        """A copy where ``d`` lives, in the best precision that its library has. The function may overwrite it."""
        dtype = self.ops.dtype
        if not self.origin.has_double:
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        if real:
            dtype = np.finfo(dtype).dtype
        return self.origin.xp.asarray(self.origin.asarray(array, dtype), copy=True)

    def flat_model(self, value: Any) -> Any:
        """A caller's model as a vector, if it has the shape of an image."""
        return flattened(value, self.declared_shapes.model)
