"""Tricks that only shorten compiling. Each leaves numba as it is where a name has gone."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import types

#: numba's passes for what kernels do not have: closures, array expressions, inlined overloads.
_IDLE = {"inline_closure_likes", "inline_inlinables", "inline_overloads", "nopython_rewrites"}


def drop_idle_passes(pipeline: Any) -> None:
    """Take the passes that find nothing to do out of a pipeline."""
    with suppress(AttributeError, TypeError):
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].name() not in _IDLE]


def optimize_once(state: Any, *, piece: bool) -> None:
    """Give the function in `state` a library that leaves optimizing to the whole kernel.

    numba would optimize each function by itself, and make machine code of each `piece`, again at
    every level of the calls.
    """
    with suppress(ImportError, AttributeError, TypeError):
        from numba.core.codegen import JITCodeLibrary

        codegen = state.targetctx.codegen()
        library = JITCodeLibrary(codegen, state.func_id.func_qualname)
        layout, final = codegen._data_layout, library._final_module

        def set_layout(module: Any) -> None:
            module.data_layout = layout

        def share_unoptimized() -> None:
            library._shared_module = shared = final.clone()
            for module, linkage in (shared, "linkonce_odr"), (final, "available_externally"):
                for function in module.functions:
                    if not function.is_declaration and function.linkage.name != "internal":
                        function.linkage = linkage

        library._optimize_functions = set_layout
        if piece and hasattr(library, "_shared_module"):
            library._optimize_final_module = share_unoptimized
        library.enable_object_caching()
        state.library = library


def share_among_literals(dispatcher: Any) -> None:
    """Have a function compiled once for all constants that it is given; LLVM folds them."""
    with suppress(AttributeError):
        template: Callable[..., Any] = dispatcher.get_call_template
        unliteral = types.unliteral
        dispatcher.get_call_template = lambda args, keywords: template(
            tuple(map(unliteral, args)), keywords
        )
