"""The private names of numba and llvmlite that the kernels cannot do without."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.ir
import numba

#: The releases of numba that the tests have passed on.
KNOWN_TO_WORK = "0.61", "0.68"
ADVICE = (
    f"odl_pixeldriven builds on numba's internals, and is known to work with numba "
    f"{' to '.join(KNOWN_TO_WORK)}; this is {numba.__version__}. Install one of those, such as "
    f'with `pip install "numba=={KNOWN_TO_WORK[1]}.*"`'
)


@contextmanager
def naming_known_versions() -> Iterator[None]:
    """Turn the lack of a private name into an error that says which numba to install."""
    try:
        yield
    except (ImportError, AttributeError, KeyError) as error:
        raise ImportError(f"{ADVICE} ({type(error).__name__}: {error})") from error


with naming_known_versions():
    from numba.core import cgutils, ir
    from numba.core.compiler import CompilerBase, DefaultPassBuilder
    from numba.core.compiler_machinery import FunctionPass, register_pass
    from numba.core.imputils import lower_constant
    from numba.core.ir_utils import build_definitions
    from numba.core.registry import cpu_target
    from numba.core.typing.templates import AbstractTemplate, infer_global
    from numba.core.untyped_passes import IRProcessing

__all__ = [
    "AbstractTemplate",
    "CompilerBase",
    "DefaultPassBuilder",
    "FunctionPass",
    "IRProcessing",
    "build_definitions",
    "cgutils",
    "infer_global",
    "ir",
    "lower_constant",
    "register_pass",
]

#: Reference counting is off: an atomic increment per array per call would swamp the inner loops.
NO_REFERENCE_COUNTS = {"_nrt": False}


def cpu_features() -> set[str]:
    """Return the features that numba compiles for, such as "+avx2"."""
    with naming_known_versions():
        return set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))


def freeze(builder: Any, value: Any) -> Any:
    """Emit LLVM's ``freeze``, which makes an undefined value some fixed one."""
    frozen = llvmlite.ir.Instruction(builder.block, value.type, "freeze", [value])
    builder._insert(frozen)
    return frozen


def array_parts(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Emit access to an array's `data` and `nitems`."""
    return context.make_array(kind)(context, builder, array)


def raise_index_error(context: Any, builder: Any, message: str) -> None:
    """Emit the raising of an `IndexError`."""
    context.call_conv.return_user_exc(builder, IndexError, (message,))
