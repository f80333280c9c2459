"""Stacks that do not fit in memory, or on one machine, through Dask.

The slices of a stack are independent, so each *slab*, a chunk of whole slices, is a problem of
its own. Arrays have their slices on the last axis, as in ODL. Nothing is computed until the
result is, and a worker holds only the slabs it works on. This module needs the extra ``dask``.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._compat import as_numpy, dtype_of, edited_geometry, tomo
from ._messages import import_extra
from ._operators.backend import transform_of
from ._operators.checks import positive_int, shape_fault
from ._operators.engine import Engine
from ._operators.setup import Setup
from ._operators.spaces import Divisible
from ._operators.transform import PixelDrivenRayTransform

__all__ = ["adjoint", "forward", "map_slabs", "read_hdf5", "write_hdf5"]


def forward(A: Any, volume: Any) -> Any:
    """Project a stack lazily, slab by slab.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A stack: parallel beams about the z axis, with one detector row per slice.
    volume : dask.array.Array or array_like
        Of the shape ``A.domain.shape``. Its chunks along the last axis are the slabs.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> space = odl.uniform_discr([-1, -1, 0], [1, 1, 6], (16, 16, 6))
    >>> panel = odl.uniform_partition([-1.5, 0], [1.5, 6], (24, 6))
    >>> A = pd.PixelDrivenRayTransform.from_angles(space, [0, 1, 2], panel)
    >>> pd.chunked.forward(A, da.ones((16, 16, 6), chunks=(16, 16, 2))).chunks
    ((3,), (24,), (2, 2, 2))
    """
    return _map(_project, A, volume, "volume")


def adjoint(A: Any, sinogram: Any) -> Any:
    """Backproject a stack lazily, slab by slab.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A stack.
    sinogram : dask.array.Array or array_like
        Of the shape ``A.range.shape``. Its chunks along the last axis are the slabs.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> space = odl.uniform_discr([-1, -1, 0], [1, 1, 6], (16, 16, 6))
    >>> panel = odl.uniform_partition([-1.5, 0], [1.5, 6], (24, 6))
    >>> A = pd.PixelDrivenRayTransform.from_angles(space, [0, 1, 2], panel)
    >>> pd.chunked.adjoint(A, da.ones((3, 24, 6), chunks=(3, 24, 4))).compute().shape
    (16, 16, 6)
    """
    return _map(_backproject, A, sinogram, "sinogram")


def map_slabs(reconstruct: Callable[[Any, Any], Any], A: Any, sinogram: Any) -> Any:
    """Reconstruct a stack lazily, slab by slab, with a function of your own.

    Parameters
    ----------
    reconstruct : callable
        ``reconstruct(B, data)`` gets the operator of one slab and an element of its range, and
        returns an element of its domain or an array of that shape.
    A : PixelDrivenRayTransform
        A stack.
    sinogram : dask.array.Array or array_like
        Of the shape ``A.range.shape``. Its chunks along the last axis are the slabs.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> space = odl.uniform_discr([-1, -1, 0], [1, 1, 6], (16, 16, 6))
    >>> panel = odl.uniform_partition([-1.5, 0], [1.5, 6], (24, 6))
    >>> A = pd.PixelDrivenRayTransform.from_angles(space, [0, 1, 2], panel)
    >>> def cgls(B, data):
    ...     x = B.domain.zero()
    ...     odl.solvers.conjugate_gradient_normal(B, x, data, niter=5)
    ...     return x
    >>> pd.chunked.map_slabs(cgls, A, da.ones((3, 24, 6), chunks=(3, 24, 2))).compute().shape
    (16, 16, 6)
    """
    if not callable(reconstruct):
        raise TypeError(
            "`reconstruct` is not callable; pass a function of an operator and its data"
        )
    return _map(reconstruct, A, sinogram, "sinogram")


def read_hdf5(path: str | os.PathLike, name: str, *, slices: int = 32) -> Any:
    """Open an HDF5 dataset as a Dask array that worker processes can read.

    An open ``h5py`` dataset cannot be sent to them. For Zarr, use ``dask.array.from_zarr``.

    Parameters
    ----------
    path : path-like
        A file that all workers can reach.
    name : str
        The dataset.
    slices : int, optional
        The length of the chunks along the last axis.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import tempfile
    >>> import dask.array as da
    >>> from odl_pixeldriven import chunked
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     chunked.write_hdf5(da.ones((3, 24, 6)), f"{folder}/scan.h5", "data")
    ...     chunked.read_hdf5(f"{folder}/scan.h5", "data", slices=4).chunks
    ((3,), (24,), (4, 2))
    """
    arrays, h5py = import_extra("dask.array", "dask"), import_extra("h5py", "dask")
    with h5py.File(path, "r") as file:
        if not isinstance(file.get(name), h5py.Dataset):
            raise KeyError(
                f"`name` is {name!r}, which is no dataset of {path}; it has {list(file)}"
            )
        dataset = _Dataset(os.path.abspath(path), name, file[name].shape, file[name].dtype)
    chunks = (*dataset.shape[:-1], positive_int(slices, "slices"))
    return arrays.from_array(dataset, chunks, name=False, meta=np.empty(0, dataset.dtype))


def write_hdf5(array: Any, path: str | os.PathLike, name: str) -> None:
    """Compute an array into a new HDF5 dataset, one writer at a time.

    For Zarr, where workers write side by side, use ``dask.array.to_zarr``.

    Parameters
    ----------
    array : dask.array.Array or array_like
        It must not be read from the same file.
    path : path-like
        A file that all workers can reach. It is made if missing.
    name : str
        The dataset, which must not exist yet.

    Examples
    --------
    >>> import tempfile
    >>> import dask.array as da
    >>> from odl_pixeldriven import chunked
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     chunked.write_hdf5(da.ones((3, 24, 6)), f"{folder}/scan.h5", "data")
    """
    arrays, h5py = import_extra("dask.array", "dask"), import_extra("h5py", "dask")
    array = arrays.asarray(array)
    with h5py.File(path, "a") as file:
        if name in file:
            raise ValueError(f"`name` is {name!r}, which {path} has already; choose another")
        # One slice per chunk suits any slabs, and stays within HDF5's limit on a chunk's size.
        file.create_dataset(name, array.shape, array.dtype, chunks=(*array.shape[:-1], 1))
    arrays.store(array, _Dataset(os.path.abspath(path), name, array.shape, array.dtype), lock=True)


@dataclass(frozen=True)
class _Dataset:
    """An HDF5 dataset that opens its file for each access, and so can be pickled."""

    path: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> NDArray:
        with import_extra("h5py", "dask").File(self.path, "r") as file:
            return file[self.name][index]

    def __setitem__(self, index: Any, values: NDArray) -> None:
        with import_extra("h5py", "dask").File(self.path, "r+") as file:
            file[self.name][index] = values


@dataclass(frozen=True)
class _SlabTask:
    """Applies a function to one slab. It holds no array as large as the stack."""

    function: Callable[[Any, Any], Any]
    setup: Setup  #: without its spaces
    domain: Divisible
    range: Divisible
    project: bool

    def __call__(self, block: NDArray, block_info: Any = None) -> NDArray:
        slab = slice(*block_info[0]["array-location"][-1])
        domain, space = (s.cut(2, slab, s.partition[:, :, slab]) for s in (self.domain, self.range))
        geometry = self.setup.geometry
        detector = tomo.Flat2dDetector(geometry.det_partition[:, slab], geometry.detector.axes)
        geometry = edited_geometry(geometry, detector=detector)
        setup = replace(self.setup, domain=domain, range=space, geometry=geometry)
        B = PixelDrivenRayTransform._around(Engine(setup))
        takes, wanted = (B, space.shape) if self.project else (B.adjoint, domain.shape)
        # A copy, since a user's function may write to its data, and Dask may need them again.
        result = as_numpy(self.function(B, takes._adopt(np.array(block))))
        if result.shape != wanted:
            raise ValueError(
                f"the result of `reconstruct` {shape_fault(result.shape, wanted, 'image')}"
            )
        return result.astype(dtype_of(domain), copy=False)


def _project(B: Any, volume: Any) -> Any:
    return B(volume)


def _backproject(B: Any, sinogram: Any) -> Any:
    return B.adjoint(sinogram)


def _map(function: Callable[[Any, Any], Any], A: Any, array: Any, name: str) -> Any:
    arrays = import_extra("dask.array", "dask")
    engine = transform_of(A)._engine
    if not engine.projector.table.slices or A.range.ndim != 3:
        raise ValueError(
            "`A` is not a stack, so its slices depend on each other; use a Parallel3dAxisGeometry "
            "about z whose detector rows match the slices"
        )
    given, made = (A.domain, A.range) if name == "volume" else (A.range, A.domain)
    array = as_numpy(array) if hasattr(array, "space") else array
    if tuple(array.shape) != given.shape:
        raise ValueError(f"`{name}` {shape_fault(tuple(array.shape), given.shape, name)}")
    if not isinstance(array, arrays.Array):
        array = arrays.from_array(array, (-1, -1, "auto"), name=False)
    array = array.rechunk({0: -1, 1: -1})
    setup = replace(engine.setup, domain=None, range=None)
    task = _SlabTask(
        function, setup, Divisible.of(A.domain), Divisible.of(A.range), name == "volume"
    )
    chunks, meta = (*made.shape[:2], array.chunks[2]), np.empty((0, 0, 0), engine.dtype)
    return array.map_blocks(task, chunks=chunks, dtype=engine.dtype, meta=meta)
