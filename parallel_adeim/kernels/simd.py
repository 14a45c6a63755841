"""Explicit SIMD vectors, for the register-blocked products that LLVM does not find by itself.

A narrow vector is one register; a wide one is several, so that four wide accumulators fill the FMA pipes.
Loaded or splat from singles, a vector has twice the lanes.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .cache import CPU_FEATURES

#: Doubles in one register, and in as many as hide the latency of a multiply-add.
NARROW, WIDE = (8, 32) if "+avx512f" in CPU_FEATURES else (4, 8)
_INT = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, doubles: int, element: Any) -> None:
        is_single = element == types.float32
        self.element, self.lanes = (types.float32, 2 * doubles) if is_single else (types.float64, doubles)
        self.llvm = ir.VectorType(ir.FloatType() if is_single else ir.DoubleType(), self.lanes)
        super().__init__(f"vector{self.lanes}_{self.element}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _at(builder: Any, arguments: Any, vector: _Vector) -> Any:
    """``start[offset:]`` as a pointer to as many lanes as the vector has, in the precision of `start`."""
    kind = ir.VectorType(arguments[0].type.pointee, vector.lanes)
    return builder.bitcast(builder.gep(arguments[0], [arguments[1]]), kind.as_pointer())


def _shuffle(builder: Any, value: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _constructors(doubles: int) -> tuple[Any, Any, Any]:
    @intrinsic
    def load(_: Any, start: Any, offset: Any) -> Any:
        vector = _Vector(doubles, start.dtype)

        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            return builder.load(_at(builder, arguments, vector), align=4)

        return vector(start, types.intp), generate

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        vector = _Vector(doubles, value)

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return _splat(context, builder, vector, arguments[0], vector.element)

        return vector(vector.element), generate

    @intrinsic
    def zeros(_: Any, start: Any) -> Any:
        """Zeros of the type that `start` points to, and the number of their lanes."""
        vector = _Vector(doubles, start.dtype)

        def generate(context: Any, builder: Any, signature: Any, _: Any) -> Any:
            parts = ir.Constant(vector.llvm, None), context.get_constant(types.intp, vector.lanes)
            return context.make_tuple(builder, signature.return_type, parts)

        return types.Tuple((vector, types.intp))(start), generate

    return load, splat, zeros


load_narrow, _, narrow_zeros = _constructors(NARROW)
load_wide, splat_wide, wide_zeros = _constructors(WIDE)


def _eight(element: Any) -> _Vector:
    return _Vector(4 if element == types.float32 else 8, element)


def _splat(context: Any, builder: Any, vector: _Vector, value: Any, kind: Any) -> Any:
    first = ir.Constant(vector.llvm, ir.Undefined)
    first = builder.insert_element(first, context.cast(builder, value, kind, vector.element), _INT(0))
    return _shuffle(builder, first, [0] * vector.lanes)


@intrinsic
def load_eight(_: Any, start: Any, offset: Any) -> Any:
    """Eight lanes from ``start[offset:]``, in either precision."""
    vector = _eight(start.dtype)
    return vector(start, types.intp), lambda _, builder, __, given: builder.load(_at(builder, given, vector), align=4)


@intrinsic
def splat_eight(_: Any, start: Any, value: Any) -> Any:
    """A number in eight lanes of the type that `start` points to."""
    vector = _eight(start.dtype)
    return vector(start, value), lambda context, builder, _, given: _splat(context, builder, vector, given[1], value)


@intrinsic
def masked(_: Any, vector: Any, first: Any, stop: Any, fill: Any) -> Any:
    """The lanes from `first` to before `stop`, and the number `fill` in all others."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(_INT, vector.lanes), list(range(vector.lanes)))
        low, high = (builder.insert_element(lanes, end, _INT(0)) for end in arguments[1:3])
        low, high = (_shuffle(builder, end, [0] * vector.lanes) for end in (low, high))
        is_kept = builder.and_(builder.icmp_signed(">=", lanes, low), builder.icmp_signed("<", lanes, high))
        return builder.select(is_kept, arguments[0], _splat(context, builder, vector, arguments[3], fill))

    return vector(vector, types.int32, types.int32, fill), generate


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: a if isinstance(a, _Vector) and a == b else None)

    @lower_builtin(function, _Vector, _Vector)
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
type_callable(abs)(lambda _: lambda vector: vector if isinstance(vector, _Vector) else None)


@lower_builtin(abs, _Vector)
def _magnitude(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
    return _larger(builder, arguments[0], builder.fneg(arguments[0]))


@intrinsic
def store(_: Any, start: Any, offset: Any, value: Any) -> Any:
    """Write a vector at ``start[offset:]``."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _at(builder, arguments, value), align=4)
        return context.get_dummy_value()

    return types.none(start, types.intp, value), generate


@intrinsic
def load_doubles(_: Any, start: Any, offset: Any) -> Any:
    """A wide vector of doubles, from numbers of either precision."""
    vector = _Vector(WIDE, types.float64)

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.fpext(builder.load(_at(builder, arguments, vector), align=4), vector.llvm)

    return vector(start, types.intp), generate


@intrinsic
def store_rounded(_: Any, start: Any, offset: Any, value: Any) -> Any:
    """Write a vector of doubles in the precision of `start`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        place = _at(builder, arguments, value)
        builder.store(builder.fptrunc(arguments[2], place.type.pointee), place, align=4)
        return context.get_dummy_value()

    return types.none(start, types.intp, value), generate


@intrinsic
def stream(_: Any, start: Any, offset: Any, value: Any) -> Any:
    """Like `store`, past the cache, so that the old values are not read first. The place must begin a cache line."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        stored = builder.store(arguments[2], _at(builder, arguments, value), align=64)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_INT(1)]))
        return context.get_dummy_value()

    return types.none(start, types.intp, value), generate


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return a(a, b, c), generate


def _reduction(combine: Any) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            value = arguments[0]
            half = vector.lanes // 2
            while half:
                halves = (_shuffle(builder, value, range(first, first + half)) for first in (0, half))
                value = combine(builder, *halves)
                half = half // 2
            return builder.extract_element(value, _INT(0))

        return vector.element(vector), generate

    return reduce


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """Lane by lane."""
    return a(a, b), lambda _, builder, __, arguments: _larger(builder, *arguments)


def _prefetcher(size: int) -> Any:
    @intrinsic
    def ask(_: Any, start: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
            for byte in range(0, size, 64):
                builder.call(function, [builder.gep(address, [_INT(byte)]), _INT(0), _INT(2), _INT(1)])
            return context.get_dummy_value()

        return types.none(start, types.intp), generate

    return ask


#: Ask for the cache line of ``start[offset]``. An address past the array is harmless.
prefetch = _prefetcher(1)
#: Likewise for those of a wide vector.
prefetch_wide = _prefetcher(8 * WIDE)
