"""The `q` that a problem's right-hand side indexes as ``q[variable, di, dj, dk]``.

It has three compiled forms with the same indexing, so the physics is written once. In a patch of the full grid the
neighbours lie at constant strides, and in planes at strides that depend on the grid. On a sample mesh a table says
where they are.
"""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .pointers import labelled

Strides = tuple[int | None, ...]


class Reach(NamedTuple):
    """What a stencil holds: so many values of each cell that is up to `width` cells away."""

    values: int
    width: int


class _Stencil(types.Type):
    def __init__(self, strides: Strides, reach: Reach, tabled: bool, element: Any = types.float64) -> None:
        """Strides that are None are known only at run time."""
        self.strides = strides
        self.reach = reach
        self.tabled = tabled
        self.element = element
        super().__init__(f"stencil{strides}{tuple(reach)}{'_tabled' * tabled}_{element}")


@register_model(_Stencil)
class _StencilModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Stencil) -> None:
        members = [("values", types.CPointer(kind.element)), ("table", types.CPointer(types.int64))]
        super().__init__(manager, kind, [*members, ("strides", types.UniTuple(types.int64, 4))])


@type_callable(operator.getitem)
def _type_item(_: Any) -> Any:
    def result(stencil: Any, index: Any) -> Any:
        fits = isinstance(stencil, _Stencil) and isinstance(index, types.BaseTuple)
        if fits and len(index) == len(stencil.strides) and all(isinstance(i, types.Integer) for i in index):
            return types.float64
        return None

    return result


def _raise_if_beyond(context: Any, builder: Any, reach: Reach, index: list[Any]) -> None:
    """The compiler drops this test where the index is a constant, as it mostly is."""
    variable, *offsets = index
    whole = variable.type
    is_beyond = builder.icmp_unsigned(">=", variable, whole(reach.values))
    for offset in offsets:
        from_first = builder.add(offset, whole(reach.width))
        is_beyond = builder.or_(is_beyond, builder.icmp_unsigned(">", from_first, whole(2 * reach.width)))
    with builder.if_then(is_beyond, likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("an index of q is beyond its values or its stencil",))


@lower_builtin(operator.getitem, _Stencil, types.BaseTuple)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kinds = signature.args
    stencil = cgutils.create_struct_proxy(kind)(context, builder, value=arguments[0])
    index = [
        context.cast(builder, builder.extract_value(arguments[1], i), own, types.int64)
        for i, own in enumerate(index_kinds)
    ]
    _raise_if_beyond(context, builder, kind.reach, index)
    variable, offset, *others = (
        builder.mul(
            index[i],
            builder.extract_value(stencil.strides, i) if stride is None else context.get_constant(types.int64, stride),
        )
        for i, stride in enumerate(kind.strides)
    )
    for other in others:
        offset = builder.add(offset, other)
    if kind.tabled:
        offset = builder.load(builder.gep(stencil.table, [offset], inbounds=True))
    value = builder.load(builder.gep(stencil.values, [builder.add(offset, variable)], inbounds=True))
    value = labelled(value, "stencil") if None in kind.strides else value
    return context.cast(builder, value, kind.element, types.float64)


def stencil_maker(strides: tuple[int, ...], reach: Reach, tabled: bool) -> Any:
    """A kernel function of ``(values[, table])`` that makes a stencil.

    `strides` holds the stride of the variable in `values`, then that of each axis: in `table` if `tabled`,
    else in `values`. The pointers address the stencil's centre.
    """
    kind = _Stencil(strides, reach, tabled)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        stencil = cgutils.create_struct_proxy(kind)(context, builder)
        stencil.values = arguments[0]
        if tabled:
            stencil.table = arguments[1]
        return stencil._getvalue()

    if tabled:
        return intrinsic(lambda _, values, table: (kind(values, table), generate))
    return intrinsic(lambda _, values: (kind(values), generate))


def planar_stencil_maker(axes: int, reach: Reach) -> Any:
    """A kernel function of the centre's address and the strides of the variable, x, y and z. That of x must be 1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stencil = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        stencil.values, stencil.strides = arguments
        return stencil._getvalue()

    known = (None, 1, None, None)[: axes + 1]
    return intrinsic(
        lambda _, values, strides: (_Stencil(known, reach, False, values.dtype)(values, strides), generate)
    )
