"""Whole numbers to a power that may be negative. Python gives 0.5 for 2**-1, and numba 0."""

import operator
from typing import Any

from numba import types
from numba.core import compiler, compiler_machinery, ir, ir_utils, untyped_passes
from numba.extending import intrinsic

_POWERS = (operator.pow, operator.ipow, pow)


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


class PowersCompiler(compiler.CompilerBase):  # type: ignore[misc]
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
