"""A vector with an entry for each species, which needs no memory of its own in compiled code.

There it is a value, like a number. It has +, −, × and ÷, indexing, `len`, `sum` and `tuple`. In Python it is an array
with the species along its first axis. So the functions here have two forms, and their callers are written once.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, overload_method, register_jitable, register_model

from ...kernels.pointers import stack_matrix

_INLINE: dict[str, Any] = {"jit_options": {"forceinline": True}, "strict": False}
_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}


class _Species(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        self.llvm = ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"vector of {count} species")


@register_model(_Species)
class _SpeciesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Species) -> None:
        super().__init__(manager, kind, kind.llvm)


def room(like: tuple[float, ...]) -> Any:
    """Places for as many values as this tuple has. In compiled code they last until the caller returns."""
    return list(like)


@overload(room, inline="always", strict=False)
def _compiled_room(like: Any) -> Any:
    return lambda like: stack_matrix(like, (0,))


def vector(values: Any, like: tuple[float, ...]) -> Any:
    """From the first places of a `room`."""
    values = values[: len(like)]
    return np.array(np.broadcast_arrays(*values) if any(np.shape(each) for each in values) else values)


@intrinsic
def _loaded(_: Any, start: Any, like: Any) -> Any:
    kind = _Species(len(like))

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(arguments[0], kind.llvm.as_pointer()), align=8)

    return kind(start, like), generate


@overload(vector, **_INLINE)
def _compiled_vector(values: Any, like: Any) -> Any:
    return lambda values, like: _loaded(values, like)


def either(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Like `numpy.where`, which would allocate in compiled code."""
    return np.where(condition, if_true, if_false)[()] if np.ndim(condition) else if_true if condition else if_false


@overload(either, **_INLINE)
def _compiled_either(condition: Any, if_true: Any, if_false: Any) -> Any:
    return lambda condition, if_true, if_false: if_true if condition else if_false


@register_jitable(forceinline=True)
def quartic(fit: Any, place: tuple[int, ...], x: Any) -> Any:
    """That of x with the coefficients ``fit[:, *place]``, the constant first."""
    value = fit[(4, *place)]
    for power in range(3, -1, -1):
        value = value * x + fit[(power, *place)]
    return value


@intrinsic
def _entry(_: Any, values: Any, index: Any) -> Any:
    return types.float64(values, types.intp), lambda _, builder, __, arguments: builder.extract_element(*arguments)


@overload(operator.getitem, **_INLINE)
def _item(values: Any, index: Any) -> Any:
    if not (isinstance(values, _Species) and isinstance(index, types.Integer)):
        return None
    count = values.count

    def item(values: Any, index: int) -> Any:
        if not -count <= index < count:
            raise IndexError("there is no species with that number")
        return _entry(values, index + count * (index < 0))

    return item


@overload(len, **_INLINE)
def _length(values: Any) -> Any:
    count = values.count if isinstance(values, _Species) else 0
    return (lambda values: count) if count else None


@intrinsic
def _as_tuple(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = [builder.extract_element(arguments[0], ir.IntType(32)(k)) for k in range(values.count)]
        return context.make_tuple(builder, signature.return_type, entries)

    return types.UniTuple(types.float64, values.count)(values), generate


@overload(tuple, **_INLINE)
def _tuple(values: Any) -> Any:
    """Python's ``(a, *values)`` calls it too."""
    return (lambda values: _as_tuple(values)) if isinstance(values, _Species) else None


@overload_method(_Species, "sum", **_INLINE)
def _sum(values: Any) -> Any:
    def total(values: Any) -> float:
        found = 0.0
        for k in range(len(values)):
            found += _entry(values, k)
        return found

    return total


def _like(other: Any, values: Any) -> Any:
    """An operand as a vector like `values`."""


@overload(_like, **_INLINE)
def _compiled_like(other: Any, values: Any) -> Any:
    if isinstance(other, _Species):
        return (lambda other, values: other) if other == values else None
    zeros = (0.0,) * values.count

    def of_number(other: Any, values: Any) -> Any:
        out = room(zeros)
        for k in range(len(zeros)):
            out[k] = other
        return vector(out, zeros)

    def of_sequence(other: Any, values: Any) -> Any:
        if len(other) != len(zeros):
            raise ValueError("an operand does not have one value for each species")
        out = room(zeros)
        for k in range(len(zeros)):
            out[k] = other[k]
        return vector(out, zeros)

    return of_number if isinstance(other, types.Number | types.Boolean) else of_sequence


def _define_operator(name: str, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments, flags=["contract"])

    def on_the_left(a: Any, b: Any) -> Any:
        return apply(a, _like(b, a))

    def on_the_right(a: Any, b: Any) -> Any:
        return apply(_like(a, b), b)

    def choose(a: Any, b: Any) -> Any:
        return on_the_left if isinstance(a, _Species) else on_the_right if isinstance(b, _Species) else None

    for function in (name, f"i{name}"):
        overload(getattr(operator, function), **_INLINE)(choose)


for _name, _instruction in _INSTRUCTIONS.items():
    _define_operator(_name, _instruction)


@overload(operator.neg, **_INLINE)
def _negated(values: Any) -> Any:
    return (lambda values: 0.0 - values) if isinstance(values, _Species) else None
