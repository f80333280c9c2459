"""HDF5 datasets, which workers open for themselves and read or write in pieces."""

import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .staging import as_slabs
from .store import require_space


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


def _check_virtual_sources(dataset: Any) -> None:
    """Refuse a virtual dataset with a missing source, which HDF5 would read as zeros."""
    if not dataset.is_virtual:
        return
    h5py = import_extra("h5py", "dask")
    own = Path(dataset.file.filename)
    prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*map(Path, filter(None, prefix.split(os.pathsep))), own.parent, Path()]
    for file_name, name in {(s.file_name, s.dset_name) for s in dataset.virtual_sources()}:
        if "%b" in file_name + name:  # a pattern, for as many sources as there are
            continue
        names = file_name, Path(file_name).name
        candidates = [own] if file_name == "." else [f / n for n in names for f in folders]
        found = next((path for path in candidates if path.is_file()), None)
        if found is not None:
            with h5py.File(found, "r") as file:
                if name in file:
                    continue
        raise FileNotFoundError(
            f"`name` is a virtual dataset, whose source {name!r} in {file_name!r} is missing; put "
            f"that file beside {own}"
        )


def write_whole(array: Any, path: Path, name: str) -> None:
    """Compute an array into a file of its own, and only then make it the dataset `name`."""
    arrays = import_extra("dask.array", "dask")
    h5py = import_extra("h5py", "dask")
    if path.exists():
        _check_writable(path, name)
    require_space(path.parent, (2 if path.exists() else 1) * array.nbytes, "path")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        _allocate(draft, name, array)
        # With ``lock=True``, Dask 2024.8 takes a lock that works within one process only.
        lock = import_extra("dask.utils", "dask").get_scheduler_lock(array)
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
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as raw:
            os.posix_fallocate(raw.fileno(), 0, path.stat().st_size)
