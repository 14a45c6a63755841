"""Explicit SIMD vectors, for the register-blocked products that LLVM does not find by itself.

A narrow vector is one register; a wide one is several, so that four wide accumulators fill the FMA pipes.
Loaded or splat from singles, a vector has twice the lanes.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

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
    return builder.bitcast(builder.gep(arguments[0], [arguments[1]]), vector.llvm.as_pointer())


def _shuffle(builder: Any, value: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _constructors(doubles: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, start: Any, offset: Any) -> Any:
        vector = _Vector(doubles, start.dtype)

        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            return builder.load(_at(builder, arguments, vector), align=4)

        return vector(start, types.intp), generate

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        vector = _Vector(doubles, value)

        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            first = builder.insert_element(ir.Constant(vector.llvm, ir.Undefined), arguments[0], _INT(0))
            return _shuffle(builder, first, [0] * vector.lanes)

        return vector(vector.element), generate

    return load, splat


load_narrow, splat_narrow = _constructors(NARROW)
load_wide, splat_wide = _constructors(WIDE)


@intrinsic
def wide_zeros(_: Any, start: Any) -> Any:
    """A wide vector of zeros of the type that `start` points to, and the number of its lanes."""
    vector = _Vector(WIDE, start.dtype)

    def generate(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        parts = ir.Constant(vector.llvm, None), context.get_constant(types.intp, vector.lanes)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple((vector, types.intp))(start), generate


@intrinsic
def store(_: Any, start: Any, offset: Any, value: Any) -> Any:
    """Write a vector at ``start[offset:]``."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _at(builder, arguments, value), align=4)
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
            value, half = arguments[0], vector.lanes // 2
            while half:
                halves = (_shuffle(builder, value, range(first, first + half)) for first in (0, half))
                value, half = combine(builder, *halves), half // 2
            return builder.extract_element(value, _INT(0))

        return vector.element(vector), generate

    return reduce


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def prefetch(_: Any, start: Any, offset: Any) -> Any:
    """Ask for the cache line of ``start[offset]``; an address past the array is harmless."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.none(start, types.intp), generate
