"""Raw pointers for kernels.

Array indexing in numba wraps negative indices and counts references, which keeps loops from vectorising.
A pointer does neither. It also does not keep its array alive: take pointers only to a kernel's arguments.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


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
