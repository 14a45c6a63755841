"""The `q` that a problem's right-hand side indexes as ``q[variable, di, dj, dk]``.

It has two compiled forms with the same indexing, so the physics is written once. In a tile of the full grid
the neighbours lie at constant strides; on a sample mesh a table says where they are.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class _Stencil(types.Type):
    def __init__(self, strides: tuple[int, ...], tabled: bool) -> None:
        self.strides, self.tabled = strides, tabled
        super().__init__(f"stencil{strides}{'_tabled' * tabled}")


@register_model(_Stencil)
class _StencilModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Stencil) -> None:
        members = [("values", types.CPointer(types.float64)), ("table", types.CPointer(types.int64))]
        super().__init__(manager, kind, members)


@type_callable(operator.getitem)
def _type_item(_: Any) -> Any:
    def result(stencil: Any, index: Any) -> Any:
        fits = isinstance(stencil, _Stencil) and isinstance(index, types.BaseTuple)
        if fits and len(index) == len(stencil.strides) and all(isinstance(i, types.Integer) for i in index):
            return types.float64
        return None

    return result


@lower_builtin(operator.getitem, _Stencil, types.BaseTuple)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index_kinds = signature.args
    stencil = cgutils.create_struct_proxy(kind)(context, builder, value=arguments[0])
    variable, offset, *others = (
        builder.mul(
            context.cast(builder, builder.extract_value(arguments[1], i), index_kinds[i], types.int64),
            context.get_constant(types.int64, stride),
        )
        for i, stride in enumerate(kind.strides)
    )
    for other in others:
        offset = builder.add(offset, other)
    if kind.tabled:
        offset = builder.load(builder.gep(stencil.table, [offset], inbounds=True))
    return builder.load(builder.gep(stencil.values, [builder.add(offset, variable)], inbounds=True))


def stencil_maker(strides: tuple[int, ...], tabled: bool) -> Any:
    """A kernel function of ``(values[, table])`` that makes a stencil.

    `strides` holds the stride of the variable in `values`, then that of each axis: in `table` if `tabled`,
    else in `values`. The pointers address the stencil's centre.
    """
    kind = _Stencil(strides, tabled)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        stencil = cgutils.create_struct_proxy(kind)(context, builder)
        stencil.values = arguments[0]
        if tabled:
            stencil.table = arguments[1]
        return stencil._getvalue()

    if tabled:
        return intrinsic(lambda _, values, table: (kind(values, table), generate))
    return intrinsic(lambda _, values: (kind(values), generate))
