"""Loads and stores that LLVM may take not to overlap, so that a loop with strides known only at run time vectorises.

Between two calls of `fence`, nothing may be read under one label after it was written under another.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .pointers import element

#: The bits of x86's control register that take numbers too small to be normal for zero.
FLUSH = 0x8040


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
