"""Checking the constructors' arguments, and warning of set-ups that users will regret."""

from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray

from .._compat import tomo
from .._geometry.grid import grid_of
from .._geometry.rays import Circle
from .._geometry.reading import rays_of
from .._messages import ResolutionWarning, warn
from .angles import TURN, partition_weights, read_angles, scan_weights
from .checks import check_choice, check_proj_space, check_space, positive_int
from .engine import Engine, take_rows
from .setup import DEGREES, Setup
from .spaces import is_unweighted, sinogram_space, views_partition

#: Bins per pixel past which the point model's oscillations deserve a warning.
WIDEST_POINT = 1.25


def engine_for_geometry(
    vol_space: Any,
    geometry: Any,
    proj_space: Any = None,
    angle_weights: Any = "cells",
    pixel: str = "point",
    profile: str = "hat",
    threads: int | None = None,
    rows: NDArray | None = None,
) -> Engine:
    """Check the arguments of an operator and build its engine.

    `rows` picks the geometry's angle for each row of the sinogram, for scans in any order.
    """
    check_space(vol_space, "vol_space")
    _check_model(pixel, profile)
    threads = None if threads is None else positive_int(threads, "threads")
    rays = rays_of(geometry)
    if vol_space.ndim != geometry.ndim:
        raise ValueError(
            f"`vol_space` has {vol_space.ndim} dimensions but `geometry` has {geometry.ndim}; "
            "use a 2D geometry for images and a 3D one for volumes"
        )
    grid_of(vol_space.partition, "vol_space")
    default = isinstance(angle_weights, str) and angle_weights == "cells"
    if proj_space is not None and not default:
        raise ValueError(
            "`proj_space` brings its own weights, so `angle_weights` would have no effect; "
            "pass only one of them"
        )
    weighted = proj_space is None and not (default and is_unweighted(vol_space))
    if rows is None:
        views = geometry.motion_partition
        weights = partition_weights(angle_weights, views, check_gaps=weighted)
    else:
        views = views_partition(geometry.angles[rows])
        weights = scan_weights(
            angle_weights, geometry.angles[rows], _periods(geometry), check_gaps=weighted
        )
    if proj_space is None:
        used = weights if weighted else np.ones_like(weights)
        proj_space = sinogram_space(vol_space, views, geometry.det_partition, rays.bins, used)
    else:
        check_proj_space(proj_space, vol_space, views.shape + rays.bins.shape)
    setup = Setup(vol_space, proj_space, geometry, rows, weights, pixel, profile, threads)
    engine = Engine(setup, take_rows(rays, geometry.motion_partition.shape, rows))
    _warn_of_pixels(engine)
    return engine


def engine_for_angles(
    vol_space: Any, angles: ArrayLike, det_partition: Any, degrees: bool, **kwargs: Any
) -> Engine:
    """Build the engine for a list of angles. `kwargs` are the operator's and the geometry's."""
    check_space(vol_space, "vol_space")
    if not isinstance(det_partition, odl.RectPartition):
        raise TypeError(
            f"`det_partition` is a {type(det_partition).__name__}; make it with "
            "`odl.uniform_partition`"
        )
    if (vol_space.ndim, det_partition.ndim) not in ((2, 1), (3, 2)):
        raise ValueError(
            f"`vol_space` has {vol_space.ndim} dimensions and `det_partition` has "
            f"{det_partition.ndim}; use 2 and 1, or 3 and 2"
        )
    names = "proj_space", "angle_weights", "pixel", "profile", "threads"
    options = {name: kwargs.pop(name) for name in names if name in kwargs}
    radians = read_angles(angles, degrees, helical=bool(kwargs.get("pitch")))
    distinct, rows = np.unique(radians, return_inverse=True)
    if "src_radius" in kwargs or "det_radius" in kwargs:
        kind = tomo.FanBeamGeometry if vol_space.ndim == 2 else tomo.ConeBeamGeometry
    else:
        kind = tomo.Parallel2dGeometry if vol_space.ndim == 2 else tomo.Parallel3dAxisGeometry
    geometry = kind(views_partition(distinct), det_partition, **kwargs)
    return engine_for_geometry(vol_space, geometry, **options, rows=rows)


def pixel_ratio(engine: Engine) -> float:
    """Return the width of a pixel in bins, as the bins appear at the rotation axis."""
    return float(engine.projector.table.steps.typical.max())


def _check_model(pixel: str, profile: str) -> None:
    check_choice(pixel, "pixel", ("point", "area"))
    check_choice(profile, "profile", DEGREES)
    if (pixel, profile) == ("point", "box"):
        raise ValueError(
            '`profile="box"` does not converge with `pixel="point"`; pass `pixel="area"` too'
        )


def _periods(geometry: Any) -> tuple[float, ...]:
    if isinstance(geometry, tomo.ParallelBeamGeometry):
        return TURN / 2, TURN
    return () if getattr(geometry, "pitch", 0) else (TURN,)


def _warn_of_pixels(engine: Engine) -> None:
    if left_out := engine.projector.table.left_out:
        where = "come level with the source or behind it"
        if isinstance(engine.rays.field, Circle):
            where = "are not inside the source's circle"
        warn(
            f"{left_out} pixels of `vol_space` {where}, and are left out of the transform and "
            "its adjoint; shrink the image, or move the source away"
        )
    ratio = pixel_ratio(engine)
    if engine.setup.pixel == "point" and ratio > WIDEST_POINT * (1 + 1e-9):
        warn(
            f"pixels are {ratio:.3g} bins wide, so the projections will oscillate; pass "
            '`pixel="area"`, or use finer pixels or wider bins',
            ResolutionWarning,
        )
