"""The decorators that compile a function once for each `Spec`."""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from . import quicker
from .cache import enable_cache
from .constants import InsertConstants
from .internals import (
    NO_REFERENCE_COUNTS,
    CompilerBase,
    DefaultPassBuilder,
    IRProcessing,
    naming_known_versions,
)

F = TypeVar("F", bound=Callable[..., Any])

#: A 0 that numba takes for any int64. For an int32 or a tuple with a literal, it would compile
#: each function that gets one a second time.
ZERO: Any = np.int64(0)
#: Seconds after one notice of compiling in which the kernels that follow need no other.
QUIET = 15.0
_last_notice = -QUIET

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    **NO_REFERENCE_COUNTS,
}


def inline(function: F) -> F:
    """Compile a piece of a kernel, to be merged into its callers."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    dispatcher = numba.njit(pipeline_class=_PieceCompiler, **options)(function)
    quicker.share_among_literals(dispatcher)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile an entry point that releases the GIL and is cached on disk where possible."""
    return _entry_point(function, _OPTIONS)


def summing_kernel(function: F) -> F:
    """Compile a `kernel` whose sums may be taken in any fixed order, and so in vectors."""
    return _entry_point(function, _OPTIONS | {"fastmath": {"contract", "reassoc"}})


def _entry_point(function: F, options: dict[str, Any]) -> F:
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse_to_interpret)
    dispatcher = numba.njit(nogil=True, pipeline_class=_KernelCompiler, **options)(function)
    enable_cache(dispatcher)
    return cast(F, dispatcher)


def _refuse_to_interpret(*_: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of odl_pixeldriven are made of vector "
        "instructions and exist only compiled; unset it, or use NUMBA_BOUNDSCHECK=1 to debug"
    )


class _PieceCompiler(CompilerBase):
    piece = True

    def define_pipelines(self) -> list[Any]:
        quicker.optimize_once(self.state, piece=self.piece)
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(InsertConstants, IRProcessing)
        quicker.drop_idle_passes(pipeline)
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_PieceCompiler):
    piece = False

    def compile_extra(self, function: Any) -> Any:
        _say_that_it_compiles()
        collecting = gc.isenabled()
        gc.disable()  # numba makes millions of objects, and the collector would walk them often
        try:
            with naming_known_versions():
                return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def _say_that_it_compiles() -> None:
    global _last_notice
    if time.monotonic() > _last_notice + QUIET and sys.stderr and sys.stderr.isatty():
        print(
            "\rodl_pixeldriven: compiling for this kind of scan, once; it takes seconds",
            file=sys.stderr,
        )
        _last_notice = time.monotonic()
