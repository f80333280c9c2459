"""Rechunking through the disk, for arrays whose chunks run across the slabs.

A frame per chunk is the ordinary case, and every slab needs a few rows of every frame. Dask's own
rechunking would hold all frames in memory. Here each chunk is computed once and written to a
temporary file, row by row, and each slab then reads its rows from all files.
"""

import atexit
import shutil
import socket
import sys
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .._projection.geometry.windows import Window, cut
from .store import require_space
from .stored_array import read_exactly, write_atomically
from .workers import current_client

#: A user's own slabs are kept up to this many times Dask's ``array.chunk-size``.
LARGEST_GIVEN_SLAB = 8


def can_stage() -> bool:
    """Tell whether all workers share this machine's temporary folder."""
    client = current_client()
    if client is None:
        return True
    hosts = client.run(socket.gethostname)
    return set(hosts.values()) == {socket.gethostname()}


@dataclass(frozen=True, eq=False)
class Files:
    """The chunks of a 3D array in a folder. They are whole along the second axis."""

    folder: Path
    view_edges: NDArray  #: where each chunk starts along the first axis, and where the last ends
    row_edges: NDArray  #: the same along the last axis
    columns: int
    dtype: np.dtype

    def write(self, block: NDArray, block_id: Any = None) -> NDArray:
        """Write one chunk, and return a token for it."""
        by_rows = np.ascontiguousarray(np.moveaxis(block, 2, 0), self.dtype)
        write_atomically(self.folder / f"{block_id[0]}.{block_id[2]}", by_rows.data, durable=False)
        return np.zeros((1, 1, 1), bool)

    def read(self, window: Window) -> NDArray:
        """Return a window of the array."""
        out = np.empty(window.shape(self.columns), self.dtype)
        chunk_of_view = np.searchsorted(self.view_edges, window.views, "right") - 1
        row_chunks = self.chunks_of(window)[1]
        for i in np.unique(chunk_of_view):
            members = np.flatnonzero(chunk_of_view == i)
            count = self.view_edges[i + 1] - self.view_edges[i]
            for k in range(row_chunks.start, row_chunks.stop):
                start = max(window.rows.start, self.row_edges[k])
                stop = min(window.rows.stop, self.row_edges[k + 1])
                rows = np.empty((stop - start, count, self.columns), self.dtype)
                offset = (start - self.row_edges[k]) * rows[0].nbytes
                read_exactly(self.folder / f"{i}.{k}", rows, int(offset))
                wanted = rows[:, window.views[members] - self.view_edges[i]]
                target = slice(start - window.rows.start, stop - window.rows.start)
                out[members, :, target] = np.moveaxis(wanted, 0, 2)
        return out

    def chunks_of(self, window: Window) -> tuple[slice, slice]:
        """Return the range of chunks that a window touches, along the first and the last axis."""
        first, last = np.searchsorted(self.view_edges, window.views[[0, -1]], "right")
        ends = window.rows.start, window.rows.stop - 1
        low, high = np.searchsorted(self.row_edges, ends, "right")
        return slice(int(first) - 1, int(last)), slice(int(low) - 1, int(high))


class Staged:
    """A Dask array that passes through temporary files, which last as long as its graph."""

    def __init__(self, array: Any) -> None:
        dask = import_extra("dask", "dask")
        array = array.rechunk({1: -1})
        parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        parent.mkdir(parents=True, exist_ok=True)
        require_space(parent, array.nbytes, "temporary-directory")
        folder = Path(tempfile.mkdtemp(prefix="odl-pixeldriven-", dir=parent))
        view_edges, row_edges = (np.cumsum([0, *array.chunks[axis]]) for axis in (0, 2))
        self._files = Files(folder, view_edges, row_edges, array.shape[1], array.dtype)
        weakref.finalize(self._files, _remove_unless_needed, folder)
        chunks = tuple((1,) * count for count in array.numblocks)
        meta = np.empty((0, 0, 0), bool)
        self._tokens = array.map_blocks(
            self._files.write, chunks=chunks, meta=meta, name=folder.name
        )

    def compute_from(
        self,
        window: Window,
        function: Callable[..., NDArray],
        *arguments: Any,
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> Any:
        """Return the chunk ``function(files, *arguments)``, which may read within the `window`."""
        views, rows = self._files.chunks_of(window)
        tokens = self._tokens[views, :, rows].rechunk(-1)
        task = _AfterWriting(function, self._files)
        return tokens.map_blocks(task, *arguments, chunks=shape, meta=np.empty((0, 0, 0), dtype))


@dataclass(frozen=True, eq=False)
class _AfterWriting:
    function: Callable[..., NDArray]
    files: Files

    def __call__(self, _tokens: NDArray, *arguments: Any) -> NDArray:
        return self.function(self.files, *arguments)


def _remove_unless_needed(folder: Path) -> None:
    """Delete the files; but wait for the end of any client whose cluster may still be at work.

    That client may have been opened after the graph was built, and need not be the default one.
    """
    client_class = getattr(sys.modules.get("distributed"), "Client", None)
    clients = list(getattr(client_class, "_instances", ()))
    busy = [client for client in clients if client.status == "running" and client.futures]
    if busy:
        weakref.finalize(busy[0], _remove_unless_needed, folder).atexit = False
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    else:
        shutil.rmtree(folder, ignore_errors=True)


def slices_per_chunk(slice_size: int, dtype: Any) -> int:
    """Return how many slices of `slice_size` numbers fit into Dask's ``array.chunk-size``."""
    dask = import_extra("dask", "dask")
    limit = import_extra("dask.utils", "dask").parse_bytes(dask.config.get("array.chunk-size"))
    return max(limit // (slice_size * np.dtype(dtype).itemsize), 1)


def as_slabs(array: Any, slices: int | None, slice_size: int) -> Any:
    """Return a Dask array in chunks of whole slices, by default its own if they are not too large.

    A slice stands for `slice_size` numbers, in this array or in the one that is made from it.
    """
    arrays = import_extra("dask.array", "dask")
    fitting = slices_per_chunk(slice_size, array.dtype)
    given = array.chunksize[2]
    is_cut_into_slabs = array.numblocks[2] > 1 and given <= LARGEST_GIVEN_SLAB * fitting
    if slices is None and (is_cut_into_slabs or given <= fitting):
        return array.rechunk({0: -1, 1: -1})
    slices = slices or fitting
    held_by_dask = min(given, array.shape[2]) // max(slices, fitting)
    if held_by_dask <= 1 or array.numblocks[:2] == (1, 1) or not can_stage():
        return array.rechunk((-1, -1, slices))
    staged = Staged(array)
    slabs = []
    for rows in cut(array.shape[2], slices):
        window = Window(np.arange(len(array)), rows)
        shape = window.shape(array.shape[1])
        read = _ReadWindow(window)
        slabs.append(staged.compute_from(window, read, shape=shape, dtype=array.dtype))
    return arrays.concatenate(slabs, axis=2)


@dataclass(frozen=True, eq=False)
class _ReadWindow:
    window: Window

    def __call__(self, files: Files) -> NDArray:
        return files.read(self.window)
