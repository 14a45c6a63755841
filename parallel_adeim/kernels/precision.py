"""Our two passes on numba's IR: powers of whole numbers as Python has them, and single precision.

In numba any constant turns a single into a double. So for single precision each number is rounded as soon as it is
made, and LLVM then does each operation on such numbers in single precision itself.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from numba import types
from numba.core import compiler, compiler_machinery, ir, ir_utils, typed_passes, untyped_passes
from numba.core.errors import TypingError
from numba.extending import intrinsic

from .cache import HelperCompiler, inline
from .own import MARK

_POWERS = (operator.pow, operator.ipow, pow)
_FLAGS = ["contract", "nsz"]
_REAL = (types.Float, types.Integer, types.Boolean)


@intrinsic
def _real(_: Any, value: Any) -> Any:
    """A whole number as a float, and anything else as it is."""
    kind = types.float64 if isinstance(value, types.Integer | types.Boolean) else value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = context.cast(builder, arguments[0], signature.args[0], kind)
        context.nrt.incref(builder, kind, result)
        return result

    return kind(value), generate


def _operands(function: Any, value: Any) -> tuple[Any, Any] | None:
    """The base and the exponent, if this is a power."""
    if not isinstance(value, ir.Expr):
        return None
    if value.op in ("binop", "inplace_binop"):
        return (value.lhs, value.rhs) if value.fn in _POWERS else None
    called = value.op == "call" and ir_utils.guard(ir_utils.get_definition, function, value.func)
    return tuple(value.args) if isinstance(called, ir.Global) and called.value is pow and len(value.args) == 2 else None


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _RealBases(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "parallel_adeim_real_bases"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            statements = block.body
            block.body = []
            for statement in statements:
                operands = _operands(function, statement.value) if isinstance(statement, ir.Assign) else None
                exponent = operands and ir_utils.guard(ir_utils.find_const, function, operands[1])
                if operands and not (isinstance(exponent, float) or (isinstance(exponent, int) and exponent >= 0)):
                    place = statement.loc
                    real, base = (block.scope.redefine(name, place) for name in ("$real", "$base"))
                    block.body.append(ir.Assign(ir.Global("_real", _real, place), real, place))
                    block.body.append(ir.Assign(ir.Expr.call(real, [operands[0]], (), place), base, place))
                    statement.value = ir.Expr.binop(operator.pow, base, operands[1], place)
                block.body.append(statement)
        function._definitions = ir_utils.build_definitions(function.blocks)
        return True


class PowersCompiler(HelperCompiler):
    """Such a power is a float, unless it has to be whole, as an index does: numba then tries the next pipeline."""

    def pipeline(self) -> Any:
        return compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)

    def define_pipelines(self) -> list[Any]:
        real = self.pipeline()
        real.add_pass_after(_RealBases, untyped_passes.IRProcessing)
        whole = self.pipeline()
        real.finalize()
        whole.finalize()
        return [real, whole]

    def compile_extra(self, function: Any) -> Any:
        """numba would raise the first pipeline's error, though the second has compiled the function."""
        return super().compile_extra(function)._replace(typing_error=None)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Rounding(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "parallel_adeim_rounding"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks.values()
        returned = {block.terminator.value.name for block in blocks if isinstance(block.terminator, ir.Return)}
        doubles = {name for name, kind in state.typemap.items() if kind == types.float64} - returned
        for block in blocks:
            statements = block.body
            block.body = []
            for statement in statements:
                block.body.append(statement)
                if isinstance(statement, ir.Assign) and (target := statement.target).name in doubles:
                    statement.target = exact = ir.Var(block.scope, f"$exact.{len(state.typemap)}", statement.loc)
                    del state.typemap[target.name]
                    state.typemap[exact.name] = types.float64
                    state.typemap[target.name] = types.float32
                    block.body.append(ir.Assign(exact, target, statement.loc))
        return True


class _RoundingCompiler(PowersCompiler):
    def pipeline(self) -> Any:
        pipeline = super().pipeline()
        pipeline.add_pass_after(_Rounding, typed_passes.NopythonRewrites)
        return pipeline


def _items(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_value(values, i) for i in range(len(values.type))]


def _item_or_nan(values: Any, n: int, count: int, spare: int) -> float:
    return float(values[n]) if len(values) == count or len(values) == count + spare else math.nan


def _item(context: Any, builder: Any, kind: Any, values: Any, *numbers: int) -> Any:
    signature = types.float64(kind, types.intp, types.intp, types.intp)
    constants = [context.get_constant(types.intp, number) for number in numbers]
    return context.compile_internal(builder, _item_or_nan, signature, [values, *constants])


class Precision:
    """A decorator, and arithmetic on tuples for kernels."""

    def __init__(self, kind: Any, compiler: type[PowersCompiler]) -> None:
        self.inline: Callable[..., Any] = partial(inline, pipeline_class=compiler)
        self.floats = partial(_floats, kind)
        self.plus_difference = _plus_difference(kind)
        self.moved = _moved(kind)


def _floats(kind: Any, count: int, spare: int = 0) -> Any:
    @intrinsic
    def as_floats(_: Any, values: Any) -> Any:
        """A tuple of `count` floats, from a number or from a tuple, list or array of so many or of `spare` more.

        A list or an array of another length gives NaN.
        """
        is_sequence = isinstance(values, types.List) or (isinstance(values, types.Array) and values.ndim == 1)
        kinds = [values.dtype] * count if is_sequence else values if isinstance(values, types.BaseTuple) else [values]
        if len(kinds) not in (count, count + spare) or not all(isinstance(k, _REAL) for k in kinds):
            raise TypingError(f"{MARK}A method must return {count} number(s) on every path, and one does not.")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if is_sequence:
                items = [_item(context, builder, values, arguments[0], n, count, spare) for n in range(count)]
            else:
                items = _items(builder, arguments[0]) if kinds is values else arguments
            own = [types.float64] * count if is_sequence else kinds
            floats = [context.cast(builder, items[n], own[n], kind) for n in range(count)]
            return context.make_tuple(builder, signature.return_type, floats)

        return types.BaseTuple.from_types([kind] * count)(values), generate

    return as_floats


def _plus_difference(kind: Any) -> Any:
    @intrinsic
    def plus_difference(_: Any, values: Any, factor: Any, first: Any, second: Any) -> Any:
        """The tuple ``values + factor * (first - second)``."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            results = []
            for value, a, b in zip(*(_items(builder, arguments[n]) for n in (0, 2, 3)), strict=True):
                change = builder.fmul(arguments[1], builder.fsub(a, b, flags=_FLAGS), flags=_FLAGS)
                results.append(builder.fadd(value, change, flags=_FLAGS))
            return context.make_tuple(builder, signature.return_type, results)

        return values(values, kind, values, values), generate

    return plus_difference


def _moved(kind: Any) -> Any:
    @intrinsic
    def moved(_: Any, q: Any, base: Any, rate: Any, weights: Any, factors: Any, is_euler: Any, moves: Any) -> Any:
        """The tuple q + d for d = weights · (base − q, rate), or q unless it `moves`; and ‖factors · d‖².

        In this form, weights that are rounded still leave a constant state as it is. If `is_euler`, the base is left
        out and the norm is 0.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            add = partial(builder.fadd, flags=_FLAGS)
            times = partial(builder.fmul, flags=_FLAGS)
            pull, weight = _items(builder, arguments[3])
            is_euler, moves = arguments[5:]
            results = []
            zero = context.get_constant(kind, 0.0)
            square = zero
            for own, other, slope, factor in zip(*(_items(builder, arguments[n]) for n in (0, 1, 2, 4)), strict=True):
                change = add(times(pull, builder.fsub(other, own)), times(weight, slope))
                new = builder.select(is_euler, add(own, times(weight, slope)), builder.fadd(own, change))
                results.append(builder.select(moves, new, own))
                scaled = times(change, factor)
                square = add(square, times(scaled, scaled))
            square = builder.select(is_euler, zero, square)
            parts = context.make_tuple(builder, values, results), square
            return context.make_tuple(builder, signature.return_type, parts)

        values = types.UniTuple(kind, len(q))
        result = types.Tuple((values, kind))
        return result(values, values, values, types.UniTuple(kind, 2), values, types.boolean, types.boolean), generate

    return moved


#: By whether it is single.
PRECISIONS = {False: Precision(types.float64, PowersCompiler), True: Precision(types.float32, _RoundingCompiler)}
