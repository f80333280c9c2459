"""Keeping compiled kernels on disk, so that no file and no failure costs more than a compilation.

numba numbers its files, and processes that save at the same moment can swap them, even between
kinds of CPU. Here a file is named after all that its code depends on, and carries a checksum, so
there is no index to go wrong.
"""

import hashlib
import pickle
import uuid
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numba


def _sources(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()


#: Identifies the kernels' code, in a folder or a zip; numba alone misses edits to a callee. It is
#: taken at import, since the files may be upgraded while this process keeps the old code.
SOURCES = hashlib.sha256(b"".join(_sources(files(__name__.rsplit(".", 2)[0])))).hexdigest()[:12]


def enable_cache(dispatcher: Any) -> None:
    """Cache a kernel on disk where possible; in numba's own way if ours no longer fits numba."""
    try:
        try:
            dispatcher._cache = _CheckedCache(dispatcher)
        except (ImportError, AttributeError, TypeError):
            dispatcher.enable_caching()
    except RuntimeError:
        _warn_uncached()


class _CheckedCache:
    """Stands in for numba's cache of one kernel, and borrows its folder and its serialising."""

    def __init__(self, dispatcher: Any) -> None:
        from numba.core.caching import FunctionCache
        from numba.core.serialize import dumps

        own = FunctionCache(dispatcher.py_func)
        self.cache_path, self._name = own.cache_path, own._impl.filename_base
        self._reduce, self._rebuild, self._dumps = own._impl.reduce, own._impl.rebuild, dumps
        self._code = numba.__version__, SOURCES, own._impl.locator.get_source_stamp()

    def _path(self, sig: Any, codegen: Any) -> tuple[Path, bytes]:
        key = repr((*map(str, sig), codegen.magic_tuple(), numba.config.BOUNDSCHECK, self._code))
        name = f"{self._name}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"
        return Path(self.cache_path, name), key.encode()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # unpickling may raise anything
            target_context.refresh()
            path, key = self._path(sig, target_context.codegen())
            stored = path.read_bytes()
            if stored[:32] == hashlib.sha256(key + stored[32:]).digest():
                return self._rebuild(target_context, pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        draft = Path(self.cache_path, f"{uuid.uuid4().hex}.tmp")
        try:
            (path, key), content = self._path(sig, data.codegen), self._dumps(self._reduce(data))
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(key + content).digest() + content)
            draft.replace(path)
        except (OSError, AttributeError):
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
