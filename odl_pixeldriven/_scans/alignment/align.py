"""`align`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from ..._arguments import check_choice
from ..._messages import ScanWarning, warn
from ..._operators.constructors import PixelDrivenRayTransform
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._operators.setup import Setup
from ..._operators.transform import wrap_engine
from ..._projection.geometry.poses import Alignment, VectorGeometry, vectors_of
from ..._projection.geometry.reading import rays_of
from ..._projection.geometry.table import is_stack
from ..._projection.progress import Progress, ticks
from ..._solvers.reading import read_measurement
from .search import LARGEST_UNCERTAINTY, Result, search

#: The fewest views and bins from which an image can be fitted.
SMALLEST_SCAN = 8
#: The most views that a warning lists.
MOST_LISTED = 20


def align(
    A: Any,
    data: Any,
    *,
    fit: Collection[Literal["shift", "roll"]] = ("shift", "roll"),
    ray_weights: ArrayLike | None = None,
    progress: Progress = None,
) -> PixelDrivenRayTransform:
    """Align the projections of a scan that drifted or wobbled, by projection matching.

    It reconstructs coarse images, and moves each view's detector until their projections match the
    data. The data are never resampled. A translation of the whole object would fit equally well, so
    you get the solution with the smallest shifts, which leaves the object where it was. The poses
    of `A` are kept if the new ones fit no better, or if the data cannot tell the two apart.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A scan on real spaces, with a flat detector. It may be off by a tenth of the detector.
    data : array_like or element of ``A.range``
        The line integrals.
    fit : collection of str, optional
        "shift" is a shift of the detector per view, along its own axes. "roll" is one turn of the
        panel about its middle for all views, and is ignored in 2D.
    ray_weights : array_like, optional
        As for `reconstruct_tv`.
    progress : bool or callable, optional
        True shows a bar, and a function is told the finished fraction.

    Returns
    -------
    PixelDrivenRayTransform
        With the spaces, model, weights and threads of `A`, and a pose per view. Its attribute
        `alignment` has the `shifts` in bins and the `roll` in radians.

    Warns
    -----
    ScanWarning
        For views that it cannot align, such as blank ones. Also if a second search, from other
        initial poses, ends elsewhere, as it can for truncated projections.

    See Also
    --------
    find_axis : Finds one centre of rotation, for a scan that did not drift.

    Notes
    -----
    The image and the poses are fitted together by the Gauss–Newton method, from coarse to fine
    resolution. Each step eliminates the poses by variable projection, and solves for the image by
    CGLS.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(64, constant=8), pixel="auto")
    >>> data = pd.exact.sinogram([pd.exact.Ellipse(1.0, (0.5, 0.3), (0.1, 0.2))], A).data
    >>> data[20] = np.roll(data[20], 3)  # this view slipped
    >>> pd.align(A, data).alignment.shifts[18:23].round().astype(int).tolist()
    [0, 0, -3, 0, 0]
    """
    engine = engine_of(A)
    if engine.rays.curvature is not None:
        raise ValueError(
            "`A` has a curved detector, which `align` cannot move; resample to a flat one"
        )
    parameters: tuple[str, ...] = (fit,) if isinstance(fit, str) else tuple(fit)
    for name in parameters or [None]:
        check_choice(name, "fit", ("shift", "roll"))
    if len(engine.image.shape) == 2:
        parameters = tuple(name for name in parameters if name != "roll")
    measurement = read_measurement(engine, data, ray_weights).loaded()
    if min(len(measurement.order), measurement.data.shape[1]) < SMALLEST_SCAN:
        raise ValueError(
            f"`data` has the shape {measurement.data.shape}, too small to align; it needs "
            f"{SMALLEST_SCAN} views of {SMALLEST_SCAN} bins"
        )
    options = replace(engine.options, dtype="float32", degree=0, area=True, period=None)
    with ticks(progress, 1.0) as tick:
        result = search(engine.image, measurement, parameters, options, tick)
    _warn_of(result)
    return wrap_engine(PixelDrivenRayTransform, Engine(_corrected_setup(engine, result)))


def _warn_of(result: Result) -> None:
    if count := len(result.unplaced):
        views = ", ".join(map(str, result.unplaced[:MOST_LISTED]))
        if count > MOST_LISTED:
            views += f" and {count - MOST_LISTED} more"
        warn(
            f"Could not align the projections {views}, which are blank or unlike the others, so "
            "they keep their poses; leave them out with `subset`, or mask them with `ray_weights`",
            ScanWarning,
        )
    if not result.uncertainty < LARGEST_UNCERTAINTY:
        warn(
            f"Could not determine the slow part of the drift: two searches end "
            f"{result.uncertainty:.2g} bins apart, and the result may be off by more. This happens "
            "for truncated projections, for a limited angular range, and along an axis on which "
            "the object does not vary",
            ScanWarning,
        )


def _corrected_setup(engine: Engine, result: Result) -> Setup:
    corrections = result.corrections
    is_volume = len(engine.image.shape) == 3
    vectors = vectors_of(corrections.applied_to(engine.rays))
    geometry = VectorGeometry(vectors, engine.rays.bins.shape)
    shifts = corrections.shifts if is_volume else corrections.shifts[:, 0]
    geometry.alignment = Alignment(shifts, corrections.roll)
    angle_weights = engine.setup.angle_weights.ravel()
    setup = replace(engine.setup, geometry=geometry, rows=None, angle_weights=angle_weights)
    if setup.range.shape != engine.flat_shape:  # Euler angles become one axis of views
        flat = PixelDrivenRayTransform(
            setup.domain, geometry, angle_weights=angle_weights, pixel="auto"
        )
        setup = replace(setup, range=flat.range)
    if setup.pixel == "sinc" and is_volume and not is_stack(engine.image, rays_of(geometry)):
        warn(
            '`A` has `pixel="sinc"`, which does not support shifts along the rotation axis, so the '
            'aligned operator has `pixel="area"`',
            ScanWarning,
        )
        setup = replace(setup, pixel="area", profile="box")
    return setup
