"""Plain Python objects that can also run as compiled code, and a clock for their phases.

A class marked `compilable` is written in the part of Python that numba compiles, and its annotations list the
attributes that its methods use. It works as it stands. `CompiledCopy` copies such an object, and those that it
holds, into a form that kernels take. There its methods are compiled, and a call between them costs nanoseconds.

Compiled methods take positional arguments alone, and make no new objects. They should not raise, since numba then
leaks what its callers hold. numba's own `jitclass` cannot be cached, and cannot run uncompiled.
"""

import inspect
import sys
import time
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import compiler, imputils
from numba.core.datamodel import default_manager, models
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.experimental import structref
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, lower_setattr_generic

from ..core.arrays import Array
from .cache import Unoptimised, digest, kernel, module_digest

Class = TypeVar("Class", bound=type)
_MARKED: set[type] = set()
_MONOTONIC = time.CLOCK_MONOTONIC
_clock_gettime = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.uintp))


def compilable(kind: Class) -> Class:
    """A subclass needs the mark again."""
    _MARKED.add(kind)
    return kind


def _fields(kind: type) -> list[str]:
    marked = [base for base in reversed(kind.__mro__) if base in _MARKED]
    return list(dict.fromkeys(name for base in marked for name in inspect.get_annotations(base)))


def _is_object(value: Any) -> bool:
    return not isinstance(value, np.ndarray | np.generic | int | float | tuple)


def can_compile(item: Any) -> bool:
    """Whether its class is marked, and that of every object that it holds."""
    if type(item) not in _MARKED:
        return False
    values = (getattr(item, name) for name in _fields(type(item)))
    return all(can_compile(value) for value in values if _is_object(value))


@cache
def _class_digest(kind: type) -> str:
    return digest([module_digest(vars(sys.modules[base.__module__])) for base in kind.__mro__ if base in _MARKED])


class _ObjectType(types.StructRef):
    """Its name covers all code that its methods can reach, so that a kernel which takes it is cached safely."""

    def __init__(self, kind: type, fields: Any) -> None:
        super().__init__(fields)
        self.kind = kind
        self.places = {name: place for place, (name, _) in enumerate(fields)}
        self.name = f"{kind.__name__}_{digest(_class_digest(kind), [(name, str(type_)) for name, type_ in fields])}"


class _Reference(structref.StructRefProxy):
    """What Python holds of a compiled object."""


default_manager.register(_ObjectType, models.StructRefModel)
structref.define_boxing(_ObjectType, _Reference)


@cache
def _compiled_method(function: Any, arguments: tuple[Any, ...]) -> Any:
    """In plain IEEE arithmetic, like an `exact_kernel`."""
    flags = compiler.Flags()
    flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    typing = cpu_target.typing_context
    target = cpu_target.target_context
    library = Unoptimised(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)


@cache
def _method_template(function: Any) -> Any:
    """What tells numba the types of a call of this method, and its code."""

    class Template(templates.AbstractTemplate):
        key = ("method", function)

        def generic(self, arguments: Any, _: Any) -> Any:
            arguments = tuple(map(types.unliteral, arguments))
            result = _compiled_method(function, (self.this, *arguments)).signature.return_type
            return templates.signature(result, *arguments, recvr=self.this)

    @lower_builtin(Template.key, _ObjectType, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        method = _compiled_method(function, signature.args)
        context.add_linking_libs([method.library])
        return context.call_internal(builder, method.fndesc, method.signature, values)

    return Template


@templates.infer_getattr
class _ObjectAttributes(templates.AttributeTemplate):
    key = _ObjectType

    def generic_resolve(self, owner: _ObjectType, name: str) -> Any:
        if name in owner.places:
            return owner.field_dict[name]
        method = getattr(owner.kind, name, None)
        return types.BoundFunction(_method_template(method), owner) if callable(method) else None


def _storage(context: Any, builder: Any, owner: _ObjectType, value: Any) -> Any:
    return structref._Utils(context, builder, owner).get_data_struct(value)


@lower_getattr_generic(_ObjectType)
def _get(context: Any, builder: Any, owner: _ObjectType, value: Any, name: str) -> Any:
    field = _storage(context, builder, owner, value)[owner.places[name]]
    return imputils.impl_ret_borrowed(context, builder, owner.field_dict[name], field)


@lower_setattr_generic(_ObjectType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    owner, given = signature.args
    storage = _storage(context, builder, owner, values[0])
    place = owner.places[name]
    wanted = owner.field_dict[name]
    new = context.cast(builder, values[1], given, wanted)
    context.nrt.incref(builder, wanted, new)
    context.nrt.decref(builder, wanted, storage[place])
    storage[place] = new


@intrinsic
def _fill(_: Any, owner: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        storage = _storage(context, builder, owner, values[0])
        context.nrt.incref(builder, fields, values[1])
        for place in range(len(fields)):
            storage[place] = builder.extract_value(values[1], place)
        return context.get_dummy_value()

    return types.none(owner, fields), generate


@intrinsic
def _plain_fields(_: Any, owner: Any) -> Any:
    plain = {name: kind for name, kind in owner.field_dict.items() if not isinstance(kind, _ObjectType)}
    result = types.Tuple(list(plain.values()))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_tuple(builder, result, [_get(context, builder, owner, values[0], name) for name in plain])

    return result(owner), generate


@kernel
def _built(kind: Any, fields: Any) -> Any:
    built = structref.new(kind)
    _fill(built, fields)
    return built


@kernel
def _read(reference: Any) -> Any:
    return _plain_fields(reference)


class CompiledCopy:
    """`reference` is the compiled copy of an object, for kernels.

    The two share their arrays. What compiled code assigns reaches the original only through `pull`, and what
    Python assigns needs a new copy.
    """

    def __init__(self, original: Any) -> None:
        self._pairs: dict[int, tuple[Any, _Reference]] = {}
        self.reference = self._copy(original)

    def _copy(self, item: Any) -> Any:
        if not _is_object(item):
            return item
        if id(item) not in self._pairs:
            values = {name: self._copy(getattr(item, name)) for name in _fields(type(item))}
            kind = _ObjectType(type(item), [(name, numba.typeof(value)) for name, value in values.items()])
            self._pairs[id(item)] = item, _built(kind, tuple(values.values()))
        return self._pairs[id(item)][1]

    def pull(self) -> None:
        for item, reference in self._pairs.values():
            names = [name for name in _fields(type(item)) if not _is_object(getattr(item, name))]
            vars(item).update(zip(names, _read(reference), strict=True))


@kernel
def _now(room: Array) -> float:
    _clock_gettime(_MONOTONIC, room.ctypes.data)
    return float(room[0] + 1e-9 * room[1])


@compilable
class Laps:
    """A stopwatch that adds each lap to one entry of `seconds`."""

    seconds: Array
    _room: Array
    _since: float

    def __init__(self, count: int) -> None:
        self.seconds = np.zeros(count)
        self._room = np.zeros(2, np.int64)
        self.start()

    def start(self) -> None:
        self._since = _now(self._room)

    def end(self, phase: int) -> None:
        """End a lap, and start the next."""
        began = self._since
        self.start()
        self.seconds[phase] += self._since - began
