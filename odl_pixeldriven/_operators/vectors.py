"""Checking the arguments that give a pose per view."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import check_space, finite_array, positive_int
from .._projection.geometry.grid import Grid, grid_of
from .._projection.geometry.poses import VectorGeometry, Vectors, vectors_from_matrices
from .._projection.geometry.rays import Rays
from .._projection.geometry.reading import faces_the_rays


def geometry_from_vectors(vol_space: Any, det_shape: Any, given: Vectors) -> Any:
    """Return the geometry for a user's unchecked vectors."""
    bins = _read_shape(vol_space, det_shape)
    if (given.sources is None) == (given.directions is None):
        raise ValueError(
            "pass exactly one of `sources`, for a fan or cone, and `directions`, for parallel rays"
        )
    if (given.v is None) != (vol_space.ndim == 2):
        remedy = "pass the step between rows" if given.v is None else "leave it out"
        raise ValueError(f"`v` is for volumes, and `vol_space` has {vol_space.ndim} axes; {remedy}")
    rows = {name: _read_rows(x, name, vol_space.ndim) for name, x in given.items() if x is not None}
    count = max(map(len, rows.values()))
    for name, array in rows.items():
        if len(array) not in (1, count):
            raise ValueError(
                f"`{name}` has {len(array)} rows, but another argument has {count}; pass one row "
                "per view, or one vector for all"
            )
        if name in ("u", "v", "directions") and not array.any(axis=1).all():
            raise ValueError(f"`{name}[{np.argmin(array.any(axis=1))}]` is zero; give it a length")
    arrays: dict[str, Any] = {
        name: np.repeat(x, count // len(x), axis=0) for name, x in rows.items()
    }
    geometry = VectorGeometry(Vectors(**(dict(given) | arrays)), bins)
    _check_facing(geometry.rays(Grid(np.zeros(len(bins)), np.ones(len(bins)), bins)))
    return geometry


def geometry_from_matrices(vol_space: Any, det_shape: Any, matrices: Any) -> Any:
    """Return the geometry for a user's unchecked projection matrices."""
    bins = _read_shape(vol_space, det_shape)
    array = finite_array(matrices, "matrices")
    wanted = vol_space.ndim, vol_space.ndim + 1
    if array.ndim != 3 or array.shape[1:] != wanted or not array.size:
        raise ValueError(
            f"`matrices` has the shape {array.shape}; for this `vol_space`, pass the shape "
            f"(views, {wanted[0]}, {wanted[1]})"
        )
    image = grid_of(vol_space.partition, "vol_space")
    return VectorGeometry(vectors_from_matrices(array, image, bins), bins)


def _read_shape(vol_space: Any, det_shape: Any) -> tuple[int, ...]:
    check_space(vol_space, "vol_space")
    sizes = tuple(det_shape) if np.ndim(det_shape) else (det_shape,)
    if (vol_space.ndim, len(sizes)) not in ((2, 1), (3, 2)):
        raise ValueError(
            f"`det_shape` is {det_shape!r} and `vol_space` has {vol_space.ndim} axes; pass the "
            "number of bins for an image, and the bins along `u` and `v` for a volume"
        )
    return tuple(positive_int(n, "det_shape") for n in sizes)


def _read_rows(values: Any, name: str, ndim: int) -> NDArray:
    array = np.atleast_2d(finite_array(values, name))
    if array.shape[1:] != (ndim,) or not array.size:
        raise ValueError(
            f"`{name}` has the shape {np.shape(values)}; pass one row of {ndim} numbers per view"
        )
    return array


def _check_facing(rays: Rays) -> None:
    with np.errstate(all="ignore"):
        facing = faces_the_rays(rays)
    if not facing.all():
        name = "directions" if rays.source is None else "sources"
        raise ValueError(
            f"in view {np.argmin(facing)}, `u` and `v` are parallel, or the rays from `{name}` run "
            "within the detector; turn the detector to face the rays"
        )
