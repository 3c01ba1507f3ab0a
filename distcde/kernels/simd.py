"""Explicit SIMD vectors for Numba, whose own vectoriser gives up on gathered rows and on `exp`.

A vector has a fixed number of lanes. LLVM maps it to whatever registers the CPU has, so the same code
runs with AVX-512, AVX2, NEON or none. Numba's disk cache does not notice edits to this file: delete
the `__pycache__` folders after one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial

LANES = 16
WIDE_LANES = 32
MARKS = 64


class Vector(types.Type):
    def __init__(self, scalar: Any, lanes: int) -> None:
        self.scalar, self.lanes = scalar, lanes
        super().__init__(name=f"Vector({scalar} x {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        scalar = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(scalar, vector.lanes))


_DOUBLES = Vector(types.float64, LANES)
_SINGLES = Vector(types.float32, LANES)
_WIDE_SINGLES = Vector(types.float32, WIDE_LANES)
_WHOLE = Vector(types.int32, WIDE_LANES)


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    """The value as `vector`, repeating it in every lane if it is a scalar."""
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    index = ir.IntType(32)
    first = builder.insert_element(empty, context.cast(builder, value, given, vector.scalar), index(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, vector.lanes), None))


def _lanewise(emit: Callable[..., Any], *given: Any) -> Any:
    """The signature and code of an operation on vectors and scalars, or None if there is no vector."""
    vector = next((each for each in given if isinstance(each, Vector)), None)
    if vector is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, each, vector) for value, each in pairs))

    return vector(*given), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, left, right: _lanewise(emit, left, right))


def _is_whole(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _compare(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if _is_whole(a) else builder.fcmp_ordered)(comparison, a, b)


def _define_operator(operators: tuple[Any, ...], instruction: str) -> None:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if _is_whole(a):
            return getattr(builder, instruction)(a, b)
        return getattr(builder, f"f{instruction}")(a, b, flags=["contract"])

    operation = _binary(emit)
    for each in operators:

        @overload(each)
        def _(left, right):  # type: ignore[no-untyped-def]  # Numba compares these parameters literally.
            if isinstance(left, Vector) or isinstance(right, Vector):
                return lambda left, right: operation(left, right)
            return None


_define_operator((operator.add, operator.iadd), "add")
_define_operator((operator.sub, operator.isub), "sub")
_define_operator((operator.mul, operator.imul), "mul")

maximum = _binary(lambda builder, a, b: builder.select(_compare(builder, ">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(_compare(builder, "<", a, b), a, b))


def _chooser(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(_compare(builder, comparison, a, b), yes, no)

    return intrinsic(lambda typing, a, b, yes, no: _lanewise(emit, a, b, yes, no))


if_equal = _chooser("==")
if_greater = _chooser(">")


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like, [value] * like.count)


def _call(builder: Any, name: str, vector: Vector, value: Any) -> Any:
    name = f"llvm.{name}.v{vector.lanes}f{vector.scalar.bitwidth}"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


@intrinsic
def absolute(typing: Any, vector: Any) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        if not _is_whole(a):
            return _call(builder, "fabs", vector, a)
        zero = _constant(a.type, 0)
        return builder.select(_compare(builder, "<", a, zero), builder.sub(zero, a), a)

    return _lanewise(emit, vector)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes of a float vector, added by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, index = values[0], ir.IntType(32)
        while (half := value.type.count // 2) > 0:
            lanes = (ir.Constant(ir.VectorType(index, half), [*range(at, at + half)]) for at in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, each) for each in lanes))
        return builder.extract_element(value, index(0))

    return vector.scalar(vector), generate


@intrinsic
def marks_of(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """A bit for each of 64 floats from `index` on that is this value. NaN counts as equal to itself."""
    vector = Vector(array.dtype, MARKS)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.get_value_type(vector)
        loaded = builder.load(_address(context, builder, array, values[0], values[1], stored), align=2)
        wanted = _widen(context, builder, values[2], value, vector)
        gaps = builder.and_(*(builder.fcmp_unordered("uno", each, each) for each in (loaded, wanted)))
        return builder.bitcast(
            builder.or_(builder.fcmp_ordered("==", loaded, wanted), gaps), ir.IntType(MARKS)
        )

    return types.uint64(array, types.intp, value), generate


@intrinsic
def count_under(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """How many of a wide vector's values are under this one. A binary search would mispredict branches."""
    vector = Vector(array.dtype, WIDE_LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(
            _address(context, builder, array, values[0], values[1], context.get_value_type(vector)), align=2
        )
        under = builder.fcmp_ordered("<", loaded, _widen(context, builder, values[2], value, vector))
        return builder.zext(
            builder.ctpop(builder.bitcast(under, ir.IntType(WIDE_LANES))), context.get_value_type(types.intp)
        )

    return types.intp(array, types.intp, value), generate


@intrinsic
def lowest_mark(typing: Any, marks: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.intp(types.uint64), lambda context, builder, _, values: builder.cttz(
        values[0], ir.IntType(1)(0)
    )


@intrinsic
def floor(typing: Any, vector: Any) -> Any:
    """A wide float32 vector, rounded down to int32. Lanes that do not fit give garbage."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptosi(_call(builder, "floor", vector, values[0]), context.get_value_type(_WHOLE))

    return _WHOLE(_WIDE_SINGLES), generate


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _times_power_of_two(builder: Any, value: Any, rounded: Any, width: int, mantissa: int) -> Any:
    """`value` times two to the integer that sits in the low bits of `rounded`."""
    bits = ir.VectorType(ir.IntType(width), value.type.count)
    exponent = builder.shl(builder.bitcast(rounded, bits), _constant(bits, mantissa))
    return builder.bitcast(builder.add(builder.bitcast(value, bits), exponent), value.type)


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """e to the power of each float64 lane, to 1e-11. Lanes outside ±700 give garbage."""

    def emit(builder: Any, x: Any) -> Any:
        # Adding 1.5·2⁵² rounds x/ln 2 to an integer k, which then sits in the low bits.
        rounder = _constant(x.type, 1.5 * 2.0**52)
        rounded = _multiply_add(builder, x, _constant(x.type, 1 / math.log(2)), rounder)
        rest = _multiply_add(builder, builder.fsub(rounded, rounder), _constant(x.type, -math.log(2)), x)
        # Estrin's scheme: pairs of terms are independent, where Horner's would wait for each other.
        terms, power = [_constant(x.type, 1 / math.factorial(k)) for k in range(10)], rest
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            paired = [_multiply_add(builder, high, power, low) for low, high in pairs]
            terms, power = paired + terms[2 * len(paired) :], builder.fmul(power, power)
        return _times_power_of_two(builder, terms[0], rounded, 64, 52)

    return _lanewise(emit, vector)


@intrinsic
def halvings(typing: Any, vector: Any) -> Any:
    """Two to the power of minus each float32 lane, to 2e-7. Lanes outside ±120 give garbage."""

    def emit(builder: Any, x: Any) -> Any:
        rounder = _constant(x.type, 1.5 * 2.0**23)
        rounded = builder.fsub(rounder, x)
        rest = builder.fadd(builder.fsub(rounded, rounder), x)
        fitted = Chebyshev.interpolate(lambda t: 2.0**-t, 5, [-0.5, 0.5]).convert(kind=Polynomial)
        series, *lower = (_constant(x.type, float(each)) for each in fitted.coef[::-1])
        for coefficient in lower:
            series = _multiply_add(builder, series, rest, coefficient)
        return _times_power_of_two(builder, series, rounded, 32, 23)

    return _lanewise(emit, vector)


def _address(context: Any, builder: Any, array: Any, value: Any, index: Any, pointee: Any) -> Any:
    data = context.make_array(array)(context, builder, value).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _loader(vector: Vector) -> Any:
    def define(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            stored = ir.VectorType(context.get_value_type(array.dtype), vector.lanes)
            loaded = builder.load(_address(context, builder, array, values[0], values[1], stored), align=2)
            wanted = context.get_value_type(vector)
            widen = builder.sext if _is_whole(loaded) else builder.fpext
            return loaded if stored == wanted else widen(loaded, wanted)

        return vector(array, types.intp), generate

    return intrinsic(define)


def _filler(vector: Vector) -> Any:
    def define(typing: Any, value: Any) -> Any:
        return vector(value), lambda context, builder, _, values: _widen(
            context, builder, values[0], value, vector
        )

    return intrinsic(define)


# Loads and stores take a flat index into a C-ordered array, and check no bounds.
load, load_single, load_wide = _loader(_DOUBLES), _loader(_SINGLES), _loader(_WIDE_SINGLES)
full, full_single, full_wide = _filler(_DOUBLES), _filler(_SINGLES), _filler(_WIDE_SINGLES)
load_whole, full_whole = _loader(_WHOLE), _filler(_WHOLE)


@intrinsic
def load_as_stored(typing: Any, array: Any, index: Any) -> Any:
    """A wide vector of the array's own type."""
    vector = Vector(array.dtype, WIDE_LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.get_value_type(vector)
        return builder.load(_address(context, builder, array, values[0], values[1], stored), align=2)

    return vector(array, types.intp), generate


@intrinsic
def as_whole(typing: Any, vector: Any) -> Any:
    """Wide integers as int32."""
    return _WHOLE(vector), lambda context, builder, _, values: builder.sext(
        values[0], context.get_value_type(_WHOLE)
    )


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), vector.lanes)
        narrow = builder.trunc if _is_whole(values[2]) else builder.fptrunc
        value = values[2] if array.dtype == vector.scalar else narrow(values[2], stored)
        builder.store(value, _address(context, builder, array, values[0], values[1], stored), align=2)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), generate
