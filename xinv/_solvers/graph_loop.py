"""The solve loop within JAX's graph: the same steps and the same rule, with statuses where the host would raise."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from xinv._core import stopping
from xinv._core.checks import working_dtype
from xinv._core.loop import Method
from xinv._core.options import Options
from xinv._core.protocols import Maps
from xinv._core.result import STATUS_CODES, Status
from xinv._core.stopping import Log, Stop
from xinv._core.system import Norms, Point, System, unpreconditioned
from xinv._core.verdict import Rule
from xinv._interop.graph import Graph
from xinv._operators.adjoint_check import adjoint_tolerance
from xinv._operators.base import Operator
from xinv._operators.graph import MapsOperator, is_trusted, maps_in
from xinv._operators.stacks import Stack
from xinv._solvers.implicit import Equation
from xinv._solvers.setup import bound_preconditioner, damped_map
from xinv_portable.backend import PortableBackend
from xinv_portable.compiled import CompiledOps

_UNDECIDED = -1.0


class Ending(NamedTuple):
    """In the caller's units."""

    x: Any
    codes: Any
    steps: Any
    residual_norm: Any
    products: Any


class _Run(NamedTuple):
    point: Point
    norms: Norms
    norm: Any
    """A lower bound for that of A."""
    codes: Any
    steps: Any
    count: Any
    aims_lower: Any


def solve(graph: Graph, method: Method, equation: Equation, options: Options, *, tests_adjoints: bool) -> Ending:
    """It gives no derivatives."""
    b, dtype = equation.b, working_dtype(equation.b.dtype, "b")
    if 0 in b.shape or 0 in equation.A.shape:
        none = jnp.zeros(b.shape[1:])
        x = jnp.zeros((equation.A.shape[1], *b.shape[1:]), dtype)
        return Ending(x, none, none, jnp.linalg.norm(b, axis=0), jnp.zeros(()))
    ops = CompiledOps(PortableBackend(jnp, None), dtype, 1 if b.ndim == 1 else b.shape[1])
    with ops.graph():
        system, start, b_unit, x_unit, is_bad = _scaled(graph, ops, method, equation, tests_adjoints)
        method = method.bind(system) if method.bind else method
        run = _iterated(ops, method, system, start, options, b_unit, is_bad)
        x, codes, converged = run.point.x * x_unit.astype(b.real.dtype), run.codes, STATUS_CODES[Status.CONVERGED]
        is_lost = ~jnp.isfinite(x).all(axis=0) | ((run.norms.x > 0) & ~x.any(axis=0))
        codes = jnp.where((codes == converged) & is_lost, STATUS_CODES[Status.OUT_OF_RANGE], codes)
        if method.asymmetry and not options.fixed_count:
            is_asymmetric = (codes != converged) & (method.asymmetry(system, run.point.x) > 0)
            codes = jnp.where(is_asymmetric, STATUS_CODES[Status.NOT_HERMITIAN], codes)
        # The host would raise or warn here. With neither at hand, numbers would pass for an answer.
        has_no_answer = (codes == STATUS_CODES[Status.BAD_INPUT]) | (codes == STATUS_CODES[Status.NON_FINITE])
        x = jnp.where(has_no_answer, jnp.nan, x)
        products = ops.columns * method.products_per_step * (run.steps.max() + run.count + 1)
        findings = codes, run.steps, run.norms.data_residual * b_unit
        codes, steps, residual_norm = (value.reshape(b.shape[1:]) for value in findings)
        return Ending(x.reshape(-1, *b.shape[1:]), codes, steps, residual_norm, products)


def _unit(peak: Any) -> Any:
    """A power of two near a magnitude, whose reciprocal is in range too."""
    limit = np.finfo(peak.dtype).maxexp - 4
    return jnp.ldexp(jnp.ones_like(peak), jnp.clip(jnp.frexp(jnp.nan_to_num(peak))[1], -limit, limit))


def _scaled(graph: Graph, ops: Any, method: Method, equation: Equation, tests_adjoints: bool) -> tuple[Any, ...]:
    """The system and its start, the units of b and x, and whether the host would have refused the input."""
    A, b, x0, M, damp = equation
    faults = [damp < 0]

    def normalised(operator: Operator, least: Any) -> tuple[Operator, Any]:
        (forward, adjoint), columns = maps_in(graph, operator, ops.dtype), operator.shape[1]
        image = forward(v := graph.probe((columns, *b.shape[1:]), ops.dtype, 0))
        unit = _unit(jnp.maximum(jnp.abs(image).max(), least))
        if tests_adjoints and method.least_squares and not is_trusted(operator):
            image, back = (
                image / unit,
                adjoint(u := graph.probe(image.shape, ops.dtype, 1)) / unit,
            )
            typical = jnp.maximum(jnp.linalg.norm(image), jnp.linalg.norm(back))
            faults.append(abs((jnp.vdot(u, image) - jnp.vdot(back, v)).real) > adjoint_tolerance(ops.dtype) * typical)

        def in_units(function: Any) -> Any:
            return lambda x: ops.view(function(x.reshape(-1, *b.shape[1:]))) * (1 / unit)

        return MapsOperator(Maps(in_units(forward), in_units(adjoint)), operator.shape, ops.dtype), unit

    (scaled, A_unit), (rows, columns), peak = normalised(A, damp), A.shape, jnp.abs(ops.view(b)).max(axis=0)
    if not equation.is_undamped:
        weigh = Maps(*[lambda x: damp / A_unit * x] * 2)
        scaled = Stack([scaled, MapsOperator(weigh, (columns, columns), ops.dtype)], axis=0)
    b_unit = _unit(peak)
    system = System(
        ops,
        damped_map(scaled, ops, 0.0, 0),
        unpreconditioned if M is None else bound_preconditioner(normalised(M, 0.0)[0], ops, method.least_squares, 0),
        ops.vector(ops.view(b) / b_unit, scaled.shape[0]),
        method.least_squares,
        rows,
        float(not equation.is_undamped),
        *(0, 0, np.zeros(ops.columns, np.int64), ops.backend, b.ndim == 1, 0, ops.dtype),
        M_may_vary=M is not None and method.bind is not None,
    )
    start = None if x0 is None else ops.view(x0) * (peak > 0) * (A_unit / b_unit)
    return system, start, b_unit, b_unit / A_unit, reduce(jnp.logical_or, faults)


def _iterated(ops: Any, method: Method, system: System, start: Any, options: Options, unit: Any, is_bad: Any) -> _Run:
    rule, A, M = Rule.of(system, options, is_definite=method.is_definite), system.A, system.M
    b_norm = ops.sqrt(ops.dot(system.b, system.b))
    tolerance = jnp.maximum(rule.rtol * b_norm, options.atol / ops.scalar(unit))

    def evaluated(x: Any) -> tuple[Point, Norms]:
        point, squares = system.residuals(x)
        size, residual, data_residual, normal, image = map(jnp.sqrt, squares)
        gain = jnp.fmax(image / size, normal / residual)
        return point, Norms(size, residual, data_residual, normal, jnp.where(gain < jnp.inf, gain, 0.0))

    def judged(norm: Any, now: Norms, before: Norms | None, outcome: Any, steps: Any) -> Any:
        codes = ops.scalar(_UNDECIDED)
        for holds, status in reversed(rule.cases(b_norm, tolerance, norm, now, before, outcome, steps)):
            codes = jnp.where(holds, _UNDECIDED if status is None else STATUS_CODES[status], codes)
        return codes

    def restart(run: _Run) -> _Run:
        running, before = run.codes == _UNDECIDED, run.norms
        stop = Stop(*rule.thresholds(jnp, b_norm, tolerance, before, run.aims_lower), rule.eps, M is unpreconditioned)
        outcome = jnp.where(running, stopping.RUNNING, stopping.IDLE)
        log = Log(outcome, float(options.maxiter) - run.steps, before.residual, before.normal, run.norm, 0.0)
        first = method.start(ops, A, M, run.point, log)

        def step(carry: Any) -> Any:
            state, steps = carry
            return ops.steady(method.step(ops, A, M, stop, state), first), steps + is_running(carry)

        def is_running(carry: Any) -> Any:
            return carry[0].log.outcome == stopping.RUNNING

        last, steps = jax.lax.while_loop(
            lambda carry: is_running(carry).any(), step, (ops.steady(first, first), run.steps)
        )
        point, now = evaluated(method.iterate(last))
        seen = jnp.where(jnp.isfinite(last.log.norm), last.log.norm, 0.0)
        norm = jnp.fmax(jnp.fmax(run.norm, seen), now.operator)
        codes = jnp.where(running, judged(norm, now, before, last.log.outcome, steps), run.codes)
        return _Run(point, now, norm, codes, steps, run.count + 1, last.log.outcome < stopping.PAUSED)

    (point, norms), zero = evaluated(start), ops.scalar(0.0)
    norm = norms.operator
    codes = jnp.where(is_bad, STATUS_CODES[Status.BAD_INPUT], judged(norm, norms, None, zero, zero))
    if method.least_squares and M is not unpreconditioned:
        norm = jnp.fmax(norm, system.power_estimate(point))
    first = _Run(point, norms, norm, codes, zero, jnp.zeros((), zero.dtype), zero > 0)
    return jax.lax.while_loop(lambda run: (run.codes == _UNDECIDED).any(), restart, first)
