"""Volumes that do not fit in memory, or on one machine, through Dask.

Work goes by *slabs*, chunks of whole slices along a volume's last axis. A slab of a stack is a
problem of its own. A slab of a cone beam or helical scan reads only the views and rows that see
it. Apart from `reconstruct_tv`, nothing is computed until the result is.

Input may have any chunks, and each is computed once. Large input whose chunks run across the slabs,
such as one frame per chunk, passes through Dask's ``temporary-directory``. This module needs the
extra ``dask``.
"""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ._arguments import positive_int, shape_fault
from ._compat import split_mask
from ._dask import cones
from ._dask.hdf5 import open_dataset, write_whole
from ._dask.identity import identity_of
from ._dask.inputs import as_dask
from ._dask.stacks import over_slabs
from ._dask.staging import as_slabs
from ._dask.store import Store, local_path
from ._dask.tv import StoredSolver
from ._messages import import_extra, quietly
from ._operators.engine import Engine
from ._operators.fbp.filters import FilterType
from ._operators.fbp.operator import fbp_op, read_filter
from ._operators.fbp.prepare import prepare_scan
from ._operators.lookup import engine_of
from ._projection.progress import Progress, ticks
from ._solvers.reading import read_arrays
from ._solvers.tv.diagnosis import warn_of_faults, warn_unless_converged
from ._solvers.tv.settings import read_settings

if TYPE_CHECKING:
    import dask.array

__all__ = ["adjoint", "fbp", "forward", "map_slabs", "read_hdf5", "reconstruct_tv", "write_hdf5"]


def forward(A: Any, volume: Any) -> "dask.array.Array":
    """Project a volume lazily, slab by slab.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A 3D scan.
    volume : dask.array.Array or array_like
        Of the shape ``A.domain.shape``. Its chunks along the last axis are the slabs, unless
        they are far larger than Dask's ``array.chunk-size``.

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
    engine, array = _read(A, volume, "volume")
    array = _slabs_of(array, engine)
    if engine.table.slices:
        return over_slabs(_project, engine, array, project=True)
    return cones.forward(engine, array)


def adjoint(A: Any, sinogram: Any, *, slices: int | None = None) -> "dask.array.Array":
    """Backproject lazily, slab by slab.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A 3D scan.
    sinogram : dask.array.Array or array_like
        Of the shape ``A.range.shape``. Chunks of rows, or for a helix of views, need no
        temporary files.
    slices : int, optional
        Per slab, but for a shorter last one. By default there are as many slabs as the sinogram has
        such chunks, and those of a cone or a helix have 32 slices or more, as far as Dask's
        ``array.chunk-size`` allows.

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
    engine, array = _read(A, sinogram, "sinogram", slices)
    if engine.table.slices:
        return over_slabs(_backproject, engine, _slabs_of(array, engine, slices), project=False)
    return cones.adjoint(engine, array, slices)


def fbp(
    A: Any,
    sinogram: Any,
    padding: bool | Literal["edge"] = True,
    filter_type: FilterType = "Ram-Lak",
    frequency_scaling: float = 1.0,
    *,
    slices: int | None = None,
) -> "dask.array.Array":
    """Apply ``fbp_op(A)`` lazily, slab by slab.

    Parameters
    ----------
    A, sinogram, slices
        As for `adjoint`.
    padding, filter_type, frequency_scaling
        As for `fbp_op`, whose refusals and warnings come at once.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1, -1], [1, 1, 1], (16, 16, 16))
    >>> A = pd.PixelDrivenRayTransform(space, tomo.cone_beam_geometry(space, 5, 5), pixel="auto")
    >>> pd.chunked.fbp(A, da.ones(A.range.shape), slices=8).chunks
    ((16,), (16,), (8, 8))
    """
    engine, array = _read(A, sinogram, "sinogram", slices)
    choice = read_filter(padding, filter_type, frequency_scaling)
    scan, _ = prepare_scan(engine.image, engine.rays, choice.padding, engine.options.area)
    if engine.table.slices:
        invert = partial(_invert, padding, filter_type, frequency_scaling)
        return over_slabs(invert, engine, _slabs_of(array, engine, slices), project=False)
    return cones.invert(engine, scan, choice, array, slices)


def reconstruct_tv(
    A: Any,
    sinogram: Any,
    weight: float | Literal["auto"] = 1.0,
    *,
    store: str | os.PathLike,
    slices: int | None = None,
    margin: Literal["auto"] | int | Sequence[int] | None = None,
    steps: int | None = None,
    tolerance: float = 0.01,
    nonnegative: bool = True,
    x0: Any = None,
    ray_weights: Any = None,
    callback: Callable[[Any], object] | None = None,
    progress: Progress = None,
) -> "dask.array.Array":
    """Reconstruct a volume that is larger than memory with total variation, slab by slab.

    It minimises the objective of ``odl_pixeldriven.reconstruct_tv``, and keeps its variables on
    disk. It takes all views at once and has no coarse start, so a large scan needs more iterations
    than in memory. The regulariser reaches across the slabs. The call runs on
    Dask's current scheduler, and returns when it is done. If it is killed, call it again: it
    continues from its last whole iteration. So does a finished run that is given more `steps` or a
    smaller `tolerance`.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A stack, a cone or a helix, on real spaces.
    sinogram : dask.array.Array or array_like
        Of the shape ``A.range.shape``, in any chunks. It is copied to the `store`.
    weight : float or "auto", optional
        As in memory.
    store : path-like
        A folder that all workers can reach: new, empty, or left by a call with the same arguments.
        It takes 13 volumes and at least 5 sinograms during an iteration, and half that afterwards.
    slices : int, optional
        Per slab. A worker's thread holds about 6 slabs. By default there are up to 128, and
        few enough to give each thread of a cluster a slab.
    margin, steps, tolerance, nonnegative, x0, ray_weights, callback, progress
        As in memory. Arrays may be Dask's. The `callback` gets one that lasts until it returns.

    Returns
    -------
    dask.array.Array
        It reads the `store`, and raises an error once that is deleted or has been run further. So
        save it elsewhere first.

    Raises
    ------
    ValueError
        If the `store` holds anything else, which is then left as it is; or if it is damaged.
    RuntimeError
        If another call is using the `store`.
    OSError
        Before it starts, if the disk is too small.

    Examples
    --------
    >>> import tempfile
    >>> import dask.array as da
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1, -1], [1, 1, 1], (16, 16, 16), dtype="float32")
    >>> geometry = tomo.cone_beam_geometry(space, 5, 5, 30)
    >>> A = pd.PixelDrivenRayTransform(space, geometry, pixel="auto")
    >>> data = pd.chunked.forward(A, da.ones(space.shape, chunks=(16, 16, 8)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     volume = pd.chunked.reconstruct_tv(A, data, store=folder, slices=8, steps=10)
    ...     round(float(volume[8, 8, 8]), 1)
    1.0
    """
    sinogram, mask = split_mask(sinogram)
    engine, array = _read(A, sinogram, "sinogram")
    if mask is not None:
        array = import_extra("dask.array", "dask").ma.masked_array(array, mask)
    data, ray_weights = read_arrays(engine, array, ray_weights, "sinogram")
    settings = read_settings(
        engine,
        weight=weight,
        margin=margin,
        steps=steps,
        tolerance=tolerance,
        nonnegative=nonnegative,
        x0=x0,
        callback=callback,
    )
    folder = Store(local_path(store, "store"))
    slices = None if slices is None else positive_int(slices, "slices")
    if ray_weights is not None:
        ray_weights = as_dask(ray_weights, "ray_weights", "auto")
    if x0 is not None:
        x0 = as_dask(settings.x0, "x0", (-1, -1, "auto"))
    identity = identity_of(engine, data, ray_weights, x0) | {
        "weight": settings.weight,
        "margin": np.asarray(margin).tolist(),
        "nonnegative": settings.nonnegative,
    }

    def call_back() -> None:
        if callback is not None:
            callback(solver.image())

    with folder.locked(), ticks(progress, 1.0) as tick:
        solver = StoredSolver(folder, engine, data, ray_weights, settings, identity, slices)
        solver.set_up(x0)
        if all(solver.norms):  # otherwise the data are all zero, or no ray meets the volume
            settings.stopping.run(solver.iterate, solver.history, call_back, tick)
            solver.finish()
            warn_unless_converged(settings.stopping, solver.history)
            has_settled = len(solver.history) >= settings.stopping.fewest
            outcome = solver.scaled_image(), solver.relative_residual, has_settled
            warn_of_faults(solver.problem, *outcome, has_margin=margin is not None)
        return solver.image()


def map_slabs(reconstruct: Callable[[Any, Any], Any], A: Any, sinogram: Any) -> "dask.array.Array":
    """Reconstruct a stack lazily, slab by slab, with a function of your own.

    Parameters
    ----------
    reconstruct : callable
        ``reconstruct(B, data)`` gets the operator of one slab and an element of its range, and
        returns an element of its domain or an array of that shape.
    A : PixelDrivenRayTransform
        A stack.
    sinogram : dask.array.Array or array_like
        Of the shape ``A.range.shape``. Its chunks along the last axis are the slabs, unless
        they are far larger than Dask's ``array.chunk-size``.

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
    engine, array = _read(A, sinogram, "sinogram")
    if not engine.table.slices:
        raise ValueError(
            "`A` is not a stack, so its slices depend on each other; use a Parallel3dAxisGeometry "
            "about z whose detector rows match the slices, or `chunked.reconstruct_tv`"
        )
    return over_slabs(reconstruct, engine, _slabs_of(array, engine), project=False)


def read_hdf5(path: str | os.PathLike, name: str, *, slices: int | None = 32) -> "dask.array.Array":
    """Open an HDF5 dataset as a Dask array that worker processes can read.

    An open ``h5py`` dataset cannot be sent to them. For Zarr, use ``dask.array.from_zarr``.

    Parameters
    ----------
    path : path-like
        A file that all workers can reach.
    name : str
        The dataset.
    slices : int or None, optional
        The length of the chunks along the last axis. With None, the chunks follow the file's own,
        or are single frames, which suits `line_integrals`.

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
    slices = None if slices is None else positive_int(slices, "slices")
    return open_dataset(local_path(path, "path"), name, slices)


def write_hdf5(array: Any, path: str | os.PathLike, name: str) -> None:
    """Compute an array into a new HDF5 dataset, whole or not at all.

    The numbers first go to a hidden file beside `path`, one writer at a time. So a failure leaves
    nothing behind, and the array may come from `read_hdf5` of the same file.
    For Zarr, where workers write side by side, use ``dask.array.to_zarr``.

    Parameters
    ----------
    array : dask.array.Array or array_like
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
    write_whole(as_dask(array, "array", "auto"), local_path(path, "path"), name)


def _read(A: Any, array: Any, name: str, slices: int | None = None) -> tuple[Engine, Any]:
    """Check the arguments that all functions have, and return the array as Dask's."""
    import_extra("dask.array", "dask")
    engine = engine_of(A)
    if A.domain.ndim != 3 or A.range.ndim != 3:
        raise ValueError(
            f"`A` maps {A.domain.shape} to {A.range.shape}, but slabs need a volume, and one axis "
            "of views; call `A` itself, or for Euler angles pass its `vectors` to `from_vectors`"
        )
    wanted = (A.domain if name == "volume" else A.range).shape
    if tuple(np.shape(array)) != wanted:
        raise ValueError(f"`{name}` {shape_fault(tuple(np.shape(array)), wanted, name)}")
    array = as_dask(array, name, (-1, -1, "auto"))
    if not np.can_cast(array.dtype, engine.dtype, "same_kind"):
        raise TypeError(
            f"`{name}` has the dtype {array.dtype}, which does not convert to the operator's "
            f"{engine.dtype}; convert it, or build the operator on a complex space"
        )
    if slices is not None:
        positive_int(slices, "slices")
    return engine, array


def _slabs_of(array: Any, engine: Engine, slices: int | None = None) -> Any:
    """Return a volume, or the sinogram of a stack, in chunks of whole slices."""
    sizes = math.prod(engine.image.shape[:2]), math.prod(array.shape[:2])
    return as_slabs(array, slices, max(sizes))


def _project(B: Any, volume: Any) -> Any:
    return B(volume)


def _backproject(B: Any, sinogram: Any) -> Any:
    return B.adjoint(sinogram)


def _invert(padding: Any, filter_type: FilterType, scaling: float, B: Any, sinogram: Any) -> Any:
    with quietly():  # the whole stack has had its warnings
        return fbp_op(B, padding, filter_type, scaling)(sinogram)
