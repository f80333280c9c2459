"""HDF5 datasets, which workers open for themselves and read or write in pieces."""

import os
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .file_system import acquired_lock, reserve
from .staging import as_slabs
from .store import require_space
from .workers import current_client


@dataclass(frozen=True)
class Dataset:
    """An HDF5 dataset that opens its file for each access, and so can be pickled."""

    path: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __getitem__(self, index: Any) -> NDArray:
        with import_extra("h5py", "dask").File(self.path, "r") as file:
            return file[self.name][index]

    def __setitem__(self, index: Any, values: NDArray) -> None:
        with import_extra("h5py", "dask").File(self.path, "r+") as file:
            file[self.name][index] = values


def open_dataset(path: Path, name: str, slices: int | None) -> Any:
    """Return a dataset in slabs of `slices`, or for None in the file's own chunks."""
    arrays = import_extra("dask.array", "dask")
    h5py = import_extra("h5py", "dask")
    with h5py.File(path, "r") as file:
        source = file.get(name)
        if not isinstance(source, h5py.Dataset):
            raise KeyError(
                f"`name` is {name!r}, which is no dataset of {path}; it has {list(file)}"
            )
        _check_virtual_sources(source)
        dataset = Dataset(str(path), name, source.shape, source.dtype)
        frame = 1, *dataset.shape[1:]
        stored_chunks = source.chunks or frame
        is_contiguous = not (source.chunks or source.is_virtual)

    if slices and (is_contiguous or stored_chunks[-1] <= slices or dataset.ndim != 3):
        chunks = *dataset.shape[:-1], slices
    elif stored_chunks[1:] == frame[1:]:
        chunks = stored_chunks
    else:
        chunks = arrays.core.normalize_chunks(
            "auto", dataset.shape, dtype=dataset.dtype, previous_chunks=stored_chunks
        )
    array = arrays.from_array(dataset, chunks, name=False, meta=np.empty(0, dataset.dtype))
    # HDF5 decompresses whole chunks, so each is read once, and only then cut into slabs.
    if slices and dataset.ndim == 3:
        return as_slabs(array, slices, dataset.shape[0] * dataset.shape[1])
    return array


def _check_virtual_sources(dataset: Any, within: tuple[Any, ...] = ()) -> None:
    """Refuse a virtual dataset that lacks any of its data, which HDF5 would read as zeros.

    A source may be a dangling link, or be virtual itself. `within` are the datasets that led here.
    """
    if not dataset.is_virtual or dataset in within:
        return
    h5py = import_extra("h5py", "dask")
    own = Path(dataset.file.filename)
    for file_name, name in {(s.file_name, s.dset_name) for s in dataset.virtual_sources()}:
        if "%b" in file_name + name:  # a pattern, for as many sources as there are
            continue
        file_name, name = (each.replace("%%", "%") for each in (file_name, name))
        found = own if file_name == "." else _source_file(own, file_name)
        if found is not None:
            with h5py.File(found, "r") as file:
                source = file.get(name)
                if isinstance(source, h5py.Dataset):
                    _check_virtual_sources(source, (*within, dataset))
                    continue
                link = file.get(name, getlink=True)
                if isinstance(link, h5py.ExternalLink):
                    own, file_name, name = found, link.filename, link.path
        raise FileNotFoundError(
            f"`name` is a virtual dataset, whose source {name!r} in {file_name!r} is missing; put "
            f"that file beside {own}"
        )


def _source_file(own: Path, file_name: str) -> Path | None:
    """Look for a source of a virtual dataset in the file `own`, where HDF5 would."""
    prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*map(Path, filter(None, prefix.split(os.pathsep))), own.parent, Path()]
    candidates = (folder / name for name in (file_name, Path(file_name).name) for folder in folders)
    return next((path for path in candidates if path.is_file()), None)


def write_whole(array: Any, path: Path, name: str) -> None:
    """Compute an array into a file of its own, and only then make it the dataset `name`."""
    arrays = import_extra("dask.array", "dask")
    h5py = import_extra("h5py", "dask")
    if path.exists():
        _check_writable(path, name)
    require_space(path.parent, (2 if path.exists() else 1) * array.nbytes, "path")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    lock_file = draft.with_suffix(".lock")
    try:
        _allocate(draft, name, array)
        lock = _FileLock(lock_file) if current_client() is None else _cluster_lock(draft.name)
        arrays.store(array, Dataset(str(draft), name, array.shape, array.dtype), lock=lock)
        if not path.exists():
            os.replace(draft, path)
            return
        require_space(path.parent, draft.stat().st_size, "path")
        with h5py.File(draft, "r") as source, h5py.File(path, "r+") as file:
            try:
                file.copy(source[name], draft.name)
                file.move(draft.name, name)
            finally:
                file.pop(draft.name, None)
    finally:
        draft.unlink(missing_ok=True)
        lock_file.unlink(missing_ok=True)


def _cluster_lock(name: str) -> Any:
    """Return the scheduler's lock, since several machines may share no file locks."""
    return import_extra("distributed", "dask").Lock(name)


class _FileLock:
    """A lock for the threads and processes of one machine, which stays the same when pickled."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return _FileLock, (self._path,)

    def acquire(self) -> None:
        self._local.lock = acquired_lock(self._path, timeout=-1)

    def release(self) -> None:
        self._local.lock.release()


def _check_writable(path: Path, name: str) -> None:
    try:
        with import_extra("h5py", "dask").File(path, "r+") as file:
            is_taken = name in file
    except OSError as error:
        raise OSError(
            f"`path` is {str(path)!r}, which cannot be written to ({error}); close the file where "
            "it is open and use `read_hdf5` for it, or choose another"
        ) from error
    if is_taken:
        raise ValueError(f"`name` is {name!r}, which {path} has already; choose another")


def _allocate(path: Path, name: str, array: Any) -> None:
    """Make the dataset, and reserve all of its space: HDF5 can crash if the disk fills later."""
    h5py = import_extra("h5py", "dask")
    # Each of Dask's chunks consists of whole layers across the axis along which it is cut most.
    axis = array.ndim - 1 - int(np.argmax(array.numblocks[::-1]))
    chunks = *array.chunksize[:axis], 1, *array.chunksize[axis + 1 :]
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "x") as file:
        file.create_dataset(
            name, array.shape, array.dtype, chunks=chunks, dcpl=properties, fill_time="never"
        )
    reserve(path)
