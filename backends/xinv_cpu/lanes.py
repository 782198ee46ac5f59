"""Eight doubles in SIMD registers, as a Numba type. LLVM maps them to whatever the CPU has.

Numba does not vectorise gathers, and cannot prefetch, which doubles the speed of a sparse product. Arrays are flat and
real; single precision is widened on loading, so sums are accumulated in double.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 8

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xinv_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_lanes = _LanesType()


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """The IR for the address of ``array[index]``, with no check and no wrap-around."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, LANES), order))


def _splat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(vector, value, _I32(0)), [0] * LANES)


def _widen(builder: Any, vector: Any) -> Any:
    return vector if vector.type == _DOUBLES else builder.fpext(vector, _DOUBLES)


def _access(context: Any, builder: Any, kind: Any, arguments: Any, whole: Callable[..., Any], part: Any) -> None:
    """Emit ``whole`` where all lanes lie in [0, end), and ``part`` under a mask where some do not."""
    array, start, end = arguments[:3]
    stored = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    pointer = builder.bitcast(address(context, builder, kind, array, start), stored.as_pointer())
    # Read as unsigned, a negative start is greater than any other, so one comparison tests both ends.
    room = builder.select(builder.icmp_signed("<", end, _I64(LANES)), _I64(0), builder.sub(end, _I64(LANES - 1)))
    inside = builder.icmp_unsigned("<", start, room)
    with builder.if_else(inside, likely=True) as (then, otherwise):
        with then:
            whole(pointer, stored)
        with otherwise:
            places = builder.add(_splat(builder, start), ir.Constant(ir.VectorType(_I64, LANES), list(range(LANES))))
            mask = builder.icmp_unsigned("<", places, _splat(builder, end))
            part(pointer, stored, mask, f"v{LANES}f{kind.dtype.bitwidth}.p0")


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, arguments: _splat(builder, arguments[0])


@intrinsic
def load(typing: Any, array: Any, start: Any, end: Any) -> Any:
    """``array[start:start + 8]``, with zeros for places outside [0, end). A number stands for itself everywhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(array, types.Array):
            return _splat(builder, context.cast(builder, arguments[0], array, types.float64))
        result = cgutils.alloca_once(builder, _DOUBLES)

        def whole(pointer: Any, stored: Any) -> None:
            builder.store(_widen(builder, builder.load(pointer, align=1, typ=stored)), result)

        def part(pointer: Any, stored: Any, mask: Any, suffix: str) -> None:
            loaded = _call(builder, f"llvm.masked.load.{suffix}", stored, pointer, _I32(1), mask, stored(None))
            builder.store(_widen(builder, loaded), result)

        _access(context, builder, array, arguments, whole, part)
        return builder.load(result)

    return _lanes(array, types.int64, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, start: Any, end: Any, lanes: Any) -> Any:
    """Write to ``array[start:start + 8]``, short of ``end``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def narrowed(stored: Any) -> Any:
            return arguments[3] if stored == _DOUBLES else builder.fptrunc(arguments[3], stored)

        def whole(pointer: Any, stored: Any) -> None:
            builder.store(narrowed(stored), pointer, align=1)

        def part(pointer: Any, stored: Any, mask: Any, suffix: str) -> None:
            _call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), narrowed(stored), pointer, _I32(1), mask)

        _access(context, builder, array, arguments, whole, part)

    return types.void(array, types.int64, types.int64, _lanes), emit


@intrinsic
def gather(typing: Any, array: Any, origin: Any, indices: Any, start: Any) -> Any:
    """``array[origin + indices[start:start + 8]]`` for unsigned indices, by plain loads: they beat x86's gather."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base = address(context, builder, array, arguments[0], arguments[1])
        first = address(context, builder, indices, arguments[2], arguments[3])
        vector = ir.Constant(ir.VectorType(context.get_data_type(array.dtype), LANES), None)
        for lane in range(LANES):
            index = builder.zext(builder.load(builder.gep(first, [_I64(lane)])), _I64)
            vector = builder.insert_element(vector, builder.load(builder.gep(base, [index])), _I32(lane))
        return _widen(builder, vector)

    return _lanes(array, types.int64, indices, types.int64), emit


@intrinsic
def gather_pairs(typing: Any, array: Any, origin: Any, indices: Any, start: Any) -> Any:
    """The same for four complex numbers, from a flat array of their parts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = ir.VectorType(context.get_data_type(array.dtype), 2)
        base = builder.bitcast(address(context, builder, array, arguments[0], _I64(0)), pair.as_pointer())
        first = address(context, builder, indices, arguments[2], arguments[3])
        parts = []
        for number in range(LANES // 2):
            index = builder.add(builder.zext(builder.load(builder.gep(first, [_I64(number)])), _I64), arguments[1])
            parts.append(builder.load(builder.gep(base, [index]), align=1, typ=pair))
        while len(parts) > 1:
            order = ir.Constant(ir.VectorType(_I32, 2 * parts[0].type.count), list(range(2 * parts[0].type.count)))
            parts = [builder.shuffle_vector(*halves, order) for halves in zip(parts[::2], parts[1::2], strict=True)]
        return _widen(builder, parts[0])

    return _lanes(array, types.int64, indices, types.int64), emit


@intrinsic
def lane(typing: Any, lanes: Any, index: Any) -> Any:
    """One lane's value."""
    return types.float64(_lanes, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def fma(typing: Any, a: Any, x: Any, total: Any) -> Any:
    """``total + a x``, for ``a`` lanes or a number. A complex ``a`` takes ``x`` as four complex numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor, operand, result = arguments
        if isinstance(a, types.Complex):
            parts = context.make_complex(builder, types.complex128, context.cast(builder, factor, a, types.complex128))
            signed = builder.fmul(_splat(builder, parts.imag), _DOUBLES([-1.0, 1.0] * (LANES // 2)))
            swapped = _shuffle(builder, operand, [index ^ 1 for index in range(LANES)])
            crossed = builder.fmul(signed, swapped, flags=_FUSED)
            direct = builder.fmul(_splat(builder, parts.real), operand, flags=_FUSED)
            return builder.fadd(result, builder.fadd(crossed, direct, flags=_FUSED))
        if a != _lanes:
            factor = _splat(builder, context.cast(builder, factor, a, types.float64))
        return builder.fadd(result, builder.fmul(factor, operand, flags=_FUSED), flags=_FUSED)

    return _lanes(a, _lanes, _lanes), emit


@intrinsic
def masked_fma(typing: Any, a: Any, x: Any, total: Any) -> Any:
    """``total + a x``, but just ``total`` in lanes where ``a`` is zero, whatever ``x`` holds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor, operand, result = arguments
        updated = builder.fadd(result, builder.fmul(factor, operand, flags=_FUSED), flags=_FUSED)
        return builder.select(builder.fcmp_ordered("==", factor, _DOUBLES(None)), result, updated)

    return _lanes(_lanes, _lanes, _lanes), emit


@intrinsic
def choose(typing: Any, condition: Any, first: Any, second: Any) -> Any:
    """``first if condition else second`` for integers, without a branch, where the CPU could not predict one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), emit


def _picking(order: list[int]) -> Any:
    return _lanes(_lanes), lambda context, builder, signature, arguments: _shuffle(builder, arguments[0], order)


@intrinsic
def real_parts(typing: Any, lanes: Any) -> Any:
    """Of four complex numbers, each twice."""
    return _picking([index & ~1 for index in range(LANES)])


@intrinsic
def imaginary_parts(typing: Any, lanes: Any) -> Any:
    """Of four complex numbers, each twice."""
    return _picking([index | 1 for index in range(LANES)])


@intrinsic
def first_half(typing: Any, lanes: Any) -> Any:
    """The first four lanes, each twice."""
    return _picking([index // 2 for index in range(LANES)])


@intrinsic
def is_complex(typing: Any, array: Any) -> Any:
    """Whether an array's entries are, as a constant for the compiler."""
    return types.boolean(array), lambda context, *_: context.get_constant(
        types.boolean, array.dtype in types.complex_domain
    )


@intrinsic
def is_double(typing: Any, array: Any) -> Any:
    """Whether an array's entries are real doubles, as a constant for the compiler."""
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, array.dtype == types.float64)


def _prefetching(array: Any, locality: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(address(context, builder, array, *arguments), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(locality), _I32(1))

    return types.void(array, types.int64), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of ``array[index]``. An index out of bounds is harmless."""
    return _prefetching(array, 3)


@intrinsic
def prefetch_far(typing: Any, array: Any, index: Any) -> Any:
    """The same into the second cache, for a line that is not needed soon."""
    return _prefetching(array, 2)
