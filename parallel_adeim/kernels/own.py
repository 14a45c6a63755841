"""What `self` is in a problem's compiled methods: its numbers, tuples and arrays, and its other methods."""

import math
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

from numba import typeof, types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_builtin, lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array

#: Begins a message of ours inside one of numba's.
MARK = "parallel_adeim: "


class Slot(NamedTuple):
    """Where a value lies among the numbers that are passed at run time. A `shape` of () is one number."""

    first: int
    shape: tuple[int, ...]
    is_array: bool = False
    is_whole: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Attributes(NamedTuple):
    """By name: `slots`, of which the arrays come last; arrays, functions and modules `fixed` in the code; `methods`,
    which take `self`; and what kind of thing each of the `others` is.
    """

    slots: Mapping[str, Slot]
    fixed: Mapping[str, Any]
    methods: Mapping[str, Any]
    others: Mapping[str, str]


class _Own(types.Type):
    def __init__(self, name: str, attributes: Attributes) -> None:
        self.attributes = attributes
        self.loaded = sum(slot.size for slot in attributes.slots.values() if not slot.is_array)
        super().__init__(f"own_{name}")


@register_model(_Own)
class _OwnModel(models.StructModel):
    """Numbers are loaded once, so that no store in a loop can seem to change them."""

    def __init__(self, manager: Any, kind: _Own) -> None:
        parts = [("start", types.CPointer(types.float64)), ("values", types.UniTuple(types.float64, kind.loaded))]
        super().__init__(manager, kind, parts)


def _slot_type(slot: Slot) -> Any:
    if slot.is_array:
        return types.Array(types.float64, len(slot.shape), "C", readonly=True)
    kind = types.int64 if slot.is_whole else types.float64
    for length in reversed(slot.shape):
        kind = types.UniTuple(kind, length)
    return kind


@cache
def _method_template(name: str) -> Any:
    @lower_builtin((_Own, name), _Own, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        method = context.get_function(types.Dispatcher(signature.args[0].attributes.methods[name]), signature)
        result = method(builder, arguments)
        context.add_linking_libs(getattr(method, "libs", ()))
        return result

    class Template(AbstractTemplate):
        key = (_Own, name)

        def generic(self, arguments: Any, named: Any) -> Any:
            method = types.Dispatcher(self.this.attributes.methods[name])
            return method.get_call_type(self.context, (self.this, *arguments), named).as_method()

    return Template


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Own

    def generic_resolve(self, kind: _Own, name: str) -> Any:
        slots, fixed, methods, others = kind.attributes
        if name in slots:
            return _slot_type(slots[name])
        if name in fixed:
            found = types.Module(fixed[name]) if isinstance(fixed[name], ModuleType) else typeof(fixed[name])
            return found.copy(readonly=True) if isinstance(found, types.Array) else found
        if name in methods:
            return types.BoundFunction(_method_template(name), kind)
        raise TypingError(
            f"{MARK}self.{name} is {others.get(name, 'not defined')}. Compiled code reads numbers, tuples and arrays "
            "of them, a Series, and methods: add a property that gives what it needs as one of those."
        )


@lower_getattr_generic(_Own)
def _attribute(context: Any, builder: Any, kind: _Own, value: Any, name: str) -> Any:
    if name in kind.attributes.fixed:
        found = _Attributes(context.typing_context).generic_resolve(kind, name)
        if isinstance(found, types.Array):
            return context.make_constant_array(builder, found, kind.attributes.fixed[name])
        return context.get_dummy_value()
    own = cgutils.create_struct_proxy(kind)(context, builder, value=value)
    slot = kind.attributes.slots[name]
    if slot.is_array:
        array = context.make_array(_slot_type(slot))(context, builder)
        shape = slot.shape
        lengths = [cgutils.intp_t(length) for length in shape]
        strides = [cgutils.intp_t(8 * math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        start = builder.gep(own.start, [cgutils.intp_t(slot.first)])
        return populate_array(array, start, lengths, strides, 8, None)._getvalue()
    places = iter(range(slot.first, slot.first + slot.size))

    def build(part: Any) -> Any:
        if isinstance(part, types.UniTuple):
            return context.make_tuple(builder, part, [build(item) for item in part])
        return context.cast(builder, builder.extract_value(own.values, next(places)), types.float64, part)

    return build(_slot_type(slot))


def own_maker(name: str, attributes: Attributes) -> Any:
    """A kernel function that makes `self` from a pointer to its numbers. `name` must stand for the `attributes`."""
    kind = _Own(name, attributes)
    for method in attributes.methods:  # numba looks for new lowerings only before it compiles
        _method_template(method)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        own = cgutils.create_struct_proxy(kind)(context, builder)
        values = [builder.load(builder.gep(arguments[0], [cgutils.intp_t(n)])) for n in range(kind.loaded)]
        own.start = arguments[0]
        own.values = cgutils.pack_array(builder, values)
        return own._getvalue()

    return intrinsic(lambda _, start: (kind(start), generate))
