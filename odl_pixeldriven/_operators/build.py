"""Checking the constructors' arguments, and warning of set-ups that users will regret."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray

from .._arguments import check_proj_space, check_space, positive_int
from .._compat import tomo, warn_if_gradient_is_lost
from .._messages import ResolutionWarning, warn
from .._projection.geometry.angles import read_angles
from .._projection.geometry.gaps import TURN
from .._projection.geometry.grid import grid_of
from .._projection.geometry.rays import Circle
from .._projection.geometry.reading import rays_of
from .engine import Engine
from .models import choose_model, model_fault, pixel_for, tiling_fault
from .setup import Setup
from .spaces import evened, is_unweighted, sinogram_space, views_partition
from .weights import partition_weights, scan_weights

CLASS_REMEDY = 'pass `pixel="auto"` and no `profile`, or `pixel="area"` with `profile="box"`'


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The keyword arguments of the operators' class, as the user gave them."""

    proj_space: Any = None
    angle_weights: Any = "cells"
    pixel: str | None = None
    impl: str | None = None
    profile: str | None = None
    threads: int | None = None
    use_cache: bool = True

    @classmethod
    def taken_from(cls, kwargs: dict[str, Any]) -> "Choices":
        """Remove the class's arguments from some keyword arguments."""
        return cls(**{f.name: kwargs.pop(f.name) for f in fields(cls) if f.name in kwargs})


def engine_for_geometry(
    vol_space: Any,
    geometry: Any,
    choices: Choices,
    *,
    rows: NDArray | None = None,
    remedy: str = CLASS_REMEDY,
) -> Engine:
    """Check the arguments of an operator and build its engine.

    `rows` picks the geometry's angle for each row of the sinogram, for scans in any order.
    `remedy` is how this caller's user gets an accurate model.
    """
    check_space(vol_space, "vol_space")
    threads = None if choices.threads is None else positive_int(choices.threads, "threads")
    rays = rays_of(geometry)
    if vol_space.ndim != geometry.ndim:
        raise ValueError(
            f"`vol_space` has {vol_space.ndim} dimensions but `geometry` has {geometry.ndim}; "
            "use a 2D geometry for images and a 3D one for volumes"
        )
    image = grid_of(vol_space.partition, "vol_space")
    model = choose_model(pixel_for(choices.pixel, choices.impl), choices.profile, image, rays)
    proj_space, weights = _range_for(vol_space, geometry, choices, rows)
    setup = Setup(
        domain=vol_space,
        range=proj_space,
        geometry=geometry,
        rows=rows,
        angle_weights=weights,
        pixel=model.pixel,
        profile=model.profile,
        threads=threads,
    )
    engine = Engine(setup, rays)
    _warn_of_left_out(engine)
    if fault := model_fault(model, image, rays):
        warn(f"{fault}; {remedy}", ResolutionWarning)
    elif fault := tiling_fault(model, image, rays):
        warn(fault, ResolutionWarning)
    return engine


def _range_for(
    vol_space: Any, geometry: Any, choices: Choices, rows: NDArray | None
) -> tuple[Any, NDArray]:
    """Return the space of the sinograms, and the weight of each view."""
    proj_space = choices.proj_space
    choice = choices.angle_weights
    detector = geometry.det_partition
    default = isinstance(choice, str) and choice == "cells"
    if proj_space is not None and not default:
        raise ValueError(
            "`proj_space` brings its own weights, so `angle_weights` would have no effect; "
            "pass only one of them"
        )
    weighted = proj_space is None and not (default and is_unweighted(vol_space))
    if rows is None:
        views = evened(geometry.motion_partition)
        weights = partition_weights(choice, views, check_gaps=weighted)
    else:
        views = evened(views_partition(geometry.angles[rows]))
        weights = scan_weights(
            choice, geometry.angles[rows], _periods(geometry), check_gaps=weighted
        )
    if proj_space is not None:
        check_proj_space(proj_space, vol_space, views.shape + detector.shape)
        return proj_space, weights
    used = weights if weighted else np.ones_like(weights)
    bins = grid_of(detector, "det_partition")
    return sinogram_space(vol_space, views, detector, bins, used), weights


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
    choices = Choices.taken_from(kwargs)
    radians = read_angles(angles, degrees, helical=bool(kwargs.get("pitch")))
    for name, value in kwargs.items():
        warn_if_gradient_is_lost(value, name)
    distinct, rows = np.unique(radians, return_inverse=True)
    if "src_radius" in kwargs or "det_radius" in kwargs:
        kind = tomo.FanBeamGeometry if vol_space.ndim == 2 else tomo.ConeBeamGeometry
    else:
        kind = tomo.Parallel2dGeometry if vol_space.ndim == 2 else tomo.Parallel3dAxisGeometry
    geometry = kind(views_partition(distinct), det_partition, **kwargs)
    return engine_for_geometry(vol_space, geometry, choices, rows=rows)


def _periods(geometry: Any) -> tuple[float, ...]:
    if isinstance(geometry, tomo.ParallelBeamGeometry):
        return TURN / 2, TURN
    return () if getattr(geometry, "pitch", 0) else (TURN,)


def _warn_of_left_out(engine: Engine) -> None:
    if left_out := engine.table.left_out:
        where = "come level with the source or behind it"
        if isinstance(engine.rays.field, Circle):
            where = "are not inside the source's circle"
        if engine.options.area:
            where += ", give or take a pixel"
        warn(
            f"{left_out} pixels of `vol_space` {where}, and are left out of the transform and "
            "its adjoint; shrink the image, or move the source away"
        )
