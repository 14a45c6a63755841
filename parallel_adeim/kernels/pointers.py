"""Raw pointers for kernels: to arrays, to values that do not overlap, and to compiled functions.

Array indexing in numba wraps negative indices and counts references, which keeps loops from vectorising.
A pointer does neither. It also does not keep its array alive: take pointers only to a kernel's arguments.

Between two calls of `fence`, nothing may be read under one label after it was written under another.
"""

import ctypes
import platform
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..core.arrays import Array
from .cache import kernel

#: The bits of x86's control register that take numbers too small to be normal for zero.
FLUSH = 0x8040
_DOUBLES = types.CPointer(types.float64)
#: (state on the mesh rows, f on the sampled rows, t, integers, numbers, work) → 0 if the state is valid.
SIGNATURE = types.int32(_DOUBLES, _DOUBLES, types.float64, types.CPointer(types.int64), _DOUBLES, _DOUBLES)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 2, ctypes.c_double, *[ctypes.c_void_p] * 3)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of a contiguous array's first element. With any other array, a kernel does not compile."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def shifted(_: Any, start: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]], inbounds=True)

    return start(start, types.intp), generate


@intrinsic(prefer_literal=True)
def stack_doubles(_: Any, count: Any) -> Any:
    """A constant number of doubles on the stack, which the compiler knows to overlap nothing else."""

    def generate(_: Any, builder: Any, *__: Any) -> Any:
        with builder.goto_entry_block():
            space = builder.alloca(ir.DoubleType(), count.literal_value)
        space.align = 64
        return space

    return types.CPointer(types.float64)(count), generate


@intrinsic
def stack_matrix(_: Any, rows: Any, columns: Any) -> Any:
    """Like `stack_doubles`, as many as the product of two tuples' lengths. A few of them stay in registers."""

    def generate(_: Any, builder: Any, *__: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(ir.DoubleType(), len(rows) * len(columns))

    return types.CPointer(types.float64)(rows, columns), generate


def element(builder: Any, arguments: Any, i: int) -> Any:
    """The place of ``start[i * stride]``, for an intrinsic whose arguments begin with those two."""
    start, stride = arguments[:2]
    return builder.gep(start, [builder.mul(stride, stride.type(i))], inbounds=True)


@intrinsic
def read_tuple(_: Any, start: Any, stride: Any, factors: Any) -> Any:
    """The tuple of ``start[i * stride] * factors[i]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.load(element(builder, arguments, i)) for i in range(len(factors))]
        values = [context.cast(builder, value, start.dtype, factors.dtype) for value in values]
        values = [builder.fmul(value, builder.extract_value(arguments[2], i)) for i, value in enumerate(values)]
        return context.make_tuple(builder, signature.return_type, values)

    return factors(start, types.intp, factors), generate


@intrinsic
def write_tuple(_: Any, start: Any, stride: Any, values: Any, factors: Any) -> Any:
    """Store ``values[i] * factors[i]`` at ``start[i * stride]``."""
    if len(values) != len(factors):
        return None

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        for i in range(len(values)):
            value = builder.fmul(*(builder.extract_value(argument, i) for argument in arguments[2:]))
            builder.store(context.cast(builder, value, factors.dtype, start.dtype), element(builder, arguments, i))
        return context.get_dummy_value()

    return types.none(start, types.intp, factors, factors), generate


@intrinsic
def call_address(_: Any, address: Any, values: Any) -> Any:
    """Call the C function at `address`, which returns an int, with a tuple of arguments.

    An address that arrives as an argument, unlike a ctypes function, leaves the caller cacheable.
    """

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        items = [builder.extract_value(arguments[1], i) for i in range(len(values))]
        kind = ir.FunctionType(ir.IntType(32), [item.type for item in items])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), items)

    return types.int32(types.intp, values), generate


@intrinsic
def call_kernel(_: Any, address: Any, values: Any) -> Any:
    """Like `call_address` for a kernel that was compiled for these types. Returns its float, and whether it raised."""
    if any(isinstance(kind, types.Array) and (kind.layout, kind.dtype) != ("C", types.float64) for kind in values):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        items = [builder.extract_value(arguments[1], i) for i in range(len(values))]
        kind = context.call_conv.get_function_type(types.float64, values)
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        status, result = context.call_conv.call_function(builder, function, types.float64, values, items)
        return context.make_tuple(builder, signature.return_type, [result, status.is_error])

    return types.Tuple((types.float64, types.boolean))(types.intp, values), generate


def labelled(instruction: Any, label: str) -> Any:
    """Mark a load or a store as overlapping only those with the same label."""
    add = instruction.module.add_metadata
    offset = ir.IntType(64)(0)
    kind = add([label, add(["parallel_adeim"]), offset])
    instruction.set_metadata("tbaa", add([kind, kind, offset]))
    return instruction


def tuple_access(label: str, count: int) -> tuple[Any, Any]:
    """Kernel functions that read `count` numbers at ``(start, stride)``, and write them ``(start, stride, values)``."""

    @intrinsic
    def read(_: Any, start: Any, stride: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [labelled(builder.load(element(builder, arguments, i)), f"{label}{i}") for i in range(count)]
            return context.make_tuple(builder, signature.return_type, values)

        return types.UniTuple(start.dtype, count)(start, types.intp), generate

    @intrinsic
    def write(_: Any, start: Any, stride: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            for i in range(count):
                value = builder.extract_value(arguments[2], i)
                labelled(builder.store(value, element(builder, arguments, i)), f"{label}{i}")
            return context.get_dummy_value()

        return types.none(start, types.intp, types.UniTuple(start.dtype, count)), generate

    return read, write


@intrinsic
def fence(_: Any) -> Any:
    """The compiler moves no load or store across this."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("seq_cst", "singlethread")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def set_flushing(_: Any, bits: Any) -> Any:
    """Set the bits of `FLUSH` to these, and return the old ones. On x86, subnormal numbers can be 100 times slower."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        if platform.machine() != "x86_64":
            return arguments[0]
        word = arguments[0].type
        place = cgutils.alloca_once(builder, word)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])

        def call(name: str) -> None:
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}mxcsr")
            builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])

        call("st")
        old = builder.load(place)
        builder.store(builder.or_(builder.and_(old, word(~FLUSH)), arguments[0]), place)
        call("ld")
        return builder.and_(old, word(FLUSH))

    return types.int32(types.int32), generate


class RowFunction(NamedTuple):
    """A C function with `SIGNATURE`, and its last three arguments, which mean something to it alone."""

    address: int
    integers: Array
    numbers: Array
    work: Array


@kernel
def evaluate(function: RowFunction, state: Array, t: float, out: Array) -> bool:
    """Write f into `out`. Returns whether the state is valid."""
    context = (pointer(function.integers), pointer(function.numbers), pointer(function.work))
    return call_address(function.address, (pointer(state), pointer(out), t) + context) == 0


class PythonRowFunction:
    """Lets kernels call ``work(state, t, out)``, which returns whether the state is valid and must not raise.

    `function` is valid for as long as this object lives. The arrays are valid during the call alone.
    """

    def __init__(self, work: Callable[[Array, float, Array], bool], mesh_rows: int, sampled_rows: int) -> None:
        state_type: Any = ctypes.c_double * mesh_rows
        out_type: Any = ctypes.c_double * sampled_rows

        def call(state: int, out: int, t: float, *_: Any) -> int:
            if not sampled_rows:
                return 0
            return not work(np.frombuffer(state_type.from_address(state)), t, np.frombuffer(out_type.from_address(out)))

        self._callback = _CALLBACK(call)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.function = RowFunction(address, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
