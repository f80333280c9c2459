"""Reading `Rays` off an ODL geometry, and refusing those that the kernels cannot follow."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._compat import tomo
from .grid import grid_of
from .poses import VectorGeometry
from .rays import Circle, Fronts, Rays, dot, normalized

#: Most bins of a 2D panel: the kernels address four numbers per bin with int32.
MAX_PANEL = 2**28


def rays_of(geometry: Any) -> Rays:
    """Return the rays of any ODL geometry with a flat or cylindrical detector."""
    if not isinstance(geometry, tomo.Geometry):
        raise TypeError(
            f"`geometry` is a {type(geometry).__name__}; pass one of ODL's parallel, fan or "
            "cone beam geometries"
        )
    bins = grid_of(geometry.det_partition, "geometry.det_partition")
    if np.prod([n + 8 for n in bins.shape]) > MAX_PANEL:
        raise ValueError(
            f"`geometry.det_partition` has the shape {bins.shape}, but the kernels' indices "
            f"allow {MAX_PANEL} bins per view, padding included; bin the detector, or split it"
        )
    with np.errstate(all="ignore"):
        rays = _read(geometry, bins)
        vectors = rays.origin, rays.axes, rays.source, rays.direction, rays.curvature
        if not all(np.isfinite(x).all() for x in vectors if x is not None):
            raise ValueError(
                "`geometry` puts its source or detector at NaN or infinity; make its angles, "
                "radii, translation and shifts finite"
            )
        facing = faces_the_rays(rays)
    if not facing.all():
        raise ValueError(
            f"in view {np.argmin(facing)} of `geometry` the source sees the detector edge-on or "
            "folded over itself; turn the detector to face the source, and mind that a curved "
            "detector's partition is in radians"
        )
    if rays.source is None:
        return rays
    if isinstance(geometry, tomo.FanBeamGeometry):
        return replace(rays, field=_circle(geometry, rays.source))
    return replace(rays, field=Fronts(rays.source, rays.heading))


def _read(geometry: Any, bins: Any) -> Rays:
    if isinstance(geometry, VectorGeometry):
        return geometry.rays(bins)
    at_rest, curvature = _detector_axes(geometry.detector)
    views = geometry.motion_grid.points()
    axes = np.einsum("qij,aj->qai", _each_view(geometry, "rotation_matrix", views), at_rest)
    origin = _each_view(geometry, "det_refpoint", views)
    if hasattr(geometry, "src_position"):
        source = _each_view(geometry, "src_position", views)
        return Rays(origin, axes, bins, source, curvature=curvature)
    if curvature is not None:
        raise ValueError("`geometry` has parallel rays and a curved detector; use a flat one")
    if type(geometry).det_to_src is tomo.ParallelBeamGeometry.det_to_src:
        return Rays(origin, axes, bins)
    ends = geometry.det_params.min_pt, geometry.det_params.max_pt
    one, other = (
        normalized(_each_view(geometry, "det_to_src", views, end.squeeze()[()])) for end in ends
    )
    if np.abs(one - other).max() > 1e-9:
        raise ValueError(
            "`geometry` has neither parallel rays nor a `src_position`; derive it from ODL's "
            "`DivergentBeamGeometry`"
        )
    return Rays(origin, axes, bins, direction=-one)


def _detector_axes(detector: Any) -> tuple[NDArray, float | None]:
    """Return a detector's axes at rest, and its radius if it is curved."""
    if isinstance(detector, tomo.Flat1dDetector | tomo.CircularDetector):
        return np.array([detector.axis]), getattr(detector, "radius", None)
    if isinstance(detector, tomo.Flat2dDetector):
        return np.array(detector.axes), None
    if isinstance(detector, tomo.CylindricalDetector):  # its points follow this matrix, not `axes`
        return np.array([[0, -1, 0], [0, 0, 1]]) @ detector.rotation_matrix.T, detector.radius
    raise ValueError(
        f"`geometry` has a {type(detector).__name__}, but detectors must be flat, or curved in one "
        "direction as with `det_curvature_radius=(R, None)`; resample the data to one of these"
    )


def _each_view(geometry: Any, name: str, views: NDArray, *more: Any) -> NDArray:
    """Call a method for all views at once, or one by one where a user's class needs that."""
    method = getattr(geometry, name)
    if _is_odls(geometry):
        return method(views[:, 0] if views.shape[1] == 1 else tuple(views.T), *more)
    shape = (geometry.ndim,) * (2 if name == "rotation_matrix" else 1)
    found = [method(view[0] if len(view) == 1 else tuple(view), *more) for view in views]
    return np.array([np.reshape(x, shape) for x in found], float)


def _is_odls(geometry: Any) -> bool:
    """Tell whether all methods that we call are ODL's own, which take arrays."""
    names = "rotation_matrix", "det_refpoint", "src_position", "det_to_src"
    methods = (getattr(geometry, name) for name in names if hasattr(geometry, name))
    return all(getattr(m, "__module__", "").partition(".")[0] == "odl" for m in methods)


def _circle(geometry: Any, source: NDArray) -> Circle:
    centre = np.array(geometry.translation)
    radius = float(geometry.src_radius)
    nearest = float(np.linalg.norm(source - centre, axis=1).min())
    # Without shifts, keep the exact radius: it decides about pixels that lie on the circle.
    return Circle(centre, radius if abs(nearest - radius) < 1e-12 * nearest else nearest)


def faces_the_rays(rays: Rays) -> NDArray:
    """Tell for each view whether the rays meet the detector once, and not edge-on."""
    if rays.curvature is None:
        along = rays.heading if rays.source is None else normalized(rays.origin - rays.source)
        return np.abs(dot(along, rays.normal)) > 1e-9
    start, end = rays.bins.corners()[[0, -1], 0]
    u = np.linspace(start, end, 17)[None]
    slant = dot(rays.directions(u), rays.arc_axes(u)[1])
    return ((slant > 0).all(axis=1) | (slant < 0).all(axis=1)) & (end - start < 2 * np.pi)
