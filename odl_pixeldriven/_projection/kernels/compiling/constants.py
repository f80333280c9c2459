"""Making the fields of a `Spec` compile-time constants.

Each distinct spec is a numba type of its own, and the attributes of an argument named ``spec``
are replaced by their values. So ``if spec.area:`` costs nothing at run time, and one source
serves all beams, pixel models, profiles, precisions and CPUs.
"""

from dataclasses import replace
from typing import Any

import numba
from numba import types
from numba.extending import NativeValue, models, register_model, unbox

from .cache import SOURCES
from .internals import FunctionPass, build_definitions, ir, lower_constant, register_pass


class SpecType(types.Dummy):
    """The numba type of one `Spec`."""

    def __init__(self, spec: Any) -> None:
        self.spec = replace(spec)  # a copy, without the cached reference back to this type
        checked = bool(numba.config.BOUNDSCHECK)
        super().__init__(f"{self.spec}, {checked=}, {SOURCES}")


register_model(SpecType)(models.OpaqueModel)


@unbox(SpecType)
def _unbox(_type: SpecType, _object: Any, c: Any) -> NativeValue:
    return NativeValue(c.context.get_dummy_value())


@lower_constant(SpecType)
def _constant(context: Any, _builder: Any, _type: SpecType, _value: Any) -> Any:
    return context.get_dummy_value()


@register_pass(mutates_CFG=False, analysis_only=False)
class InsertConstants(FunctionPass):
    """Replace each ``spec.name`` by its value, so that numba drops the branches not taken."""

    _name = "odl_pixeldriven_insert_constants"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        """Edit one function, and tell whether anything changed."""
        code = state.func_ir
        if "spec" not in code.arg_names:
            return False
        spec = state.args[code.arg_names.index("spec")].spec
        for block in code.blocks.values():
            for line in block.find_insts(ir.Assign):
                if getattr(line.value, "op", None) == "getattr" and line.value.value.name == "spec":
                    line.value = ir.Const(getattr(spec, line.value.attr), line.loc)
        code._definitions = build_definitions(code.blocks)
        return True
