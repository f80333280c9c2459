"""The decorators that compile a function once for each `Spec`.

Each distinct spec is a numba type of its own, and the attributes of an argument named ``spec``
are constants. So ``if spec.area:`` costs nothing at run time, and one source serves all beams,
pixel models, profiles, precisions and CPUs.
"""

import gc
import hashlib
import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import ir, serialize
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.imputils import lower_constant
from numba.core.ir_utils import build_definitions
from numba.core.registry import CPUDispatcher
from numba.core.untyped_passes import IRProcessing
from numba.extending import NativeValue, models, register_model, unbox

F = TypeVar("F", bound=Callable[..., Any])

#: A 0 that numba takes for any int64. For an int32 or a tuple with a literal, it would compile
#: each function that gets one a second time.
ZERO: Any = np.int64(0)
#: Seconds after one notice of compiling in which the kernels that follow need no other.
QUIET = 15.0
_last_notice = -QUIET


@cache
def _sources_digest() -> str:
    """Identify this folder's code: numba's cache alone misses edits to a kernel's callees."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class SpecType(types.Dummy):
    """The numba type of one `Spec`."""

    def __init__(self, spec: Any) -> None:
        self.spec = replace(spec)  # a copy, without the cached reference back to this type
        checked = bool(numba.config.BOUNDSCHECK)
        super().__init__(f"{self.spec}, {checked=}, {_sources_digest()}")


register_model(SpecType)(models.OpaqueModel)


@unbox(SpecType)
def _unbox(_type: SpecType, _object: Any, c: Any) -> NativeValue:
    return NativeValue(c.context.get_dummy_value())


@lower_constant(SpecType)
def _constant(context: Any, _builder: Any, _type: SpecType, _value: Any) -> Any:
    return context.get_dummy_value()


@register_pass(mutates_CFG=False, analysis_only=False)
class _InsertConstants(FunctionPass):
    """Replace each ``spec.name`` by its value, so that numba drops the branches not taken."""

    _name = "odl_pixeldriven_insert_constants"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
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


#: numba's passes for what kernels do not have: closures, array expressions, inlined overloads.
_IDLE = {"inline_closure_likes", "inline_inlinables", "inline_overloads", "nopython_rewrites"}


class _Compiler(CompilerBase):
    library: type[JITCodeLibrary]

    def define_pipelines(self) -> list[Any]:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library(codegen, self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_InsertConstants, IRProcessing)
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].name() not in _IDLE]
        pipeline.finalize()
        return [pipeline]


class _KernelLibrary(JITCodeLibrary):
    """The code of a kernel. numba would optimize each function before it does the whole."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _PieceLibrary(_KernelLibrary):
    """The code of a piece, which is only ever merged into callers.

    numba would optimize it and make machine code of it, again at every level of the calls.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage.name != "internal":
                    function.linkage = linkage


class _PieceCompiler(_Compiler):
    library = _PieceLibrary


# Reference counting is off: an atomic increment per array per call would swamp the inner loops.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


class _Piece(CPUDispatcher):
    """A function that is compiled once for all constants that it is given; LLVM folds them."""

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), keywords)


def inline(function: F) -> F:
    """Compile a piece of a kernel, to be merged into its callers."""
    options = {"nopython": True, "forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(F, _Piece(function, targetoptions=options, pipeline_class=_PieceCompiler))


def kernel(function: F) -> F:
    """Compile an entry point that releases the GIL and is cached on disk where possible."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse_to_interpret)
    dispatcher = numba.njit(nogil=True, pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    try:
        dispatcher._cache = _CheckedCache(function)
    except RuntimeError:
        _warn_uncached()
    return cast(F, dispatcher)


def _refuse_to_interpret(*_: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of odl_pixeldriven are made of vector "
        "instructions and exist only compiled; unset it, or use NUMBA_BOUNDSCHECK=1 to debug"
    )


class _KernelCompiler(_Compiler):
    library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # numba makes millions of objects, and the collector would walk them often
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        global _last_notice
        if time.monotonic() > _last_notice + QUIET and sys.stderr and sys.stderr.isatty():
            print(
                "\rodl_pixeldriven: compiling for this kind of scan, once; it takes seconds",
                file=sys.stderr,
            )
            _last_notice = time.monotonic()
        return super().define_pipelines()


class _CheckedCache(FunctionCache):
    """numba's cache, made so that no file and no failure costs more than a compilation.

    numba numbers its files, and processes that save at the same moment can swap them, even
    between kinds of CPU. Here a file is named after all that its code depends on, and carries a
    checksum, so there is no index to go wrong.
    """

    def _path(self, sig: Any, codegen: Any) -> tuple[Path, bytes]:
        stamp = self._impl.locator.get_source_stamp()
        code = numba.__version__, numba.config.BOUNDSCHECK, stamp, _sources_digest()
        key = repr((tuple(map(str, sig)), codegen.magic_tuple(), code))
        name = f"{self._impl.filename_base}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"
        return Path(self._cache_path, name), key.encode()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path, key = self._path(sig, target_context.codegen())
        with suppress(Exception):  # unpickling may raise anything
            stored = path.read_bytes()
            if stored[:32] == hashlib.sha256(key + stored[32:]).digest():
                return self._impl.rebuild(target_context, pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        path, key = self._path(sig, data.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            content = serialize.dumps(self._impl.reduce(data))
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(key + content).digest() + content)
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()


@cache
def _warn_uncached() -> None:
    warnings.warn(
        "odl_pixeldriven found no writable cache folder, so every process compiles its kernels "
        "anew, which takes seconds; set NUMBA_CACHE_DIR to a writable folder",
        RuntimeWarning,
        stacklevel=2,
    )
