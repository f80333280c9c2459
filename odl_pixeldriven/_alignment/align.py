"""`align`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice
from .._geometry.poses import Alignment, VectorGeometry, vectors_of
from .._geometry.reading import rays_of
from .._geometry.table import is_stack
from .._messages import warn
from .._operators.data import read_data
from .._operators.engine import Engine
from .._operators.lookup import engine_of
from .._operators.setup import Setup
from .._operators.transform import wrap_engine
from .._parallel.progress import Progress, ticks
from .._transforms.ray_transform import PixelDrivenRayTransform
from .search import Result, search

#: Bins by which two searches may disagree.
DOUBT = 0.25


def align(
    A: Any,
    data: Any,
    *,
    fit: Collection[Literal["shift", "roll"]] = ("shift", "roll"),
    ray_weights: ArrayLike | None = None,
    progress: Progress = None,
) -> PixelDrivenRayTransform:
    """Correct the poses of a scan that drifted or wobbled, so that its views agree with each other.

    It reconstructs coarse images and moves each view's detector until the projections match the
    data, which are never resampled. A move of the whole object would fit as well; of all such
    answers you get the one with the smallest shifts, so that the object stays where it was. Poses
    that fit no better than those of `A` are not taken, nor shifts that the noise explains.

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
    UserWarning
        For views that it cannot place, such as blank ones; and if a second search, from other
        poses, ends elsewhere, as it can for an object that is wider than the detector.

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
    names: tuple[str, ...] = (fit,) if isinstance(fit, str) else tuple(fit)
    for name in names or [None]:
        check_choice(name, "fit", ("shift", "roll"))
    names = tuple(name for name in names if name != "roll" or len(engine.image.shape) == 3)
    values, mask = read_data(engine, data, ray_weights)
    weights = np.broadcast_to(
        np.float32(1) if mask is None else np.asarray(mask / mask.max(), "f"), values.shape
    )
    if min(values.shape[:2]) < 8:
        raise ValueError(
            f"`data` has the shape {values.shape}, too small to align; it needs 8 views of 8 bins"
        )
    options = replace(engine.options, dtype="float32", degree=0, area=True, period=None)
    with ticks(progress, 1.0) as tick:
        result = search(
            engine.image, engine.rays, np.asarray(values), weights, names, options, tick
        )
    _warn_of(result)
    return wrap_engine(PixelDrivenRayTransform, Engine(_corrected(engine, result)))


def _warn_of(result: Result) -> None:
    if count := len(result.unplaced):
        some = ", ".join(map(str, result.unplaced[:20])) + f" and {count - 20} more" * (count > 20)
        warn(
            f"`data` do not place the views {some}, which are blank or unlike the others, and keep "
            "their pose; leave them out with `subset`, or mask them with `ray_weights`"
        )
    if not result.doubt < DOUBT:
        warn(
            f"`data` do not decide a smooth drift: two searches end {result.doubt:.2g} bins apart, "
            "and the result may be off by more. That happens for an object that is wider than the "
            "detector, for a limited range of angles, and along an axis on which it does not vary"
        )


def _corrected(engine: Engine, result: Result) -> Setup:
    setup = engine.setup
    shifts, roll = (result.poses.shifts, result.poses.roll)
    geometry = VectorGeometry(vectors_of(result.poses.applied(engine.rays)), engine.rays.bins.shape)
    geometry.alignment = Alignment(shifts[:, 0] if shifts.shape[1] == 1 else shifts, roll)
    setup = replace(setup, geometry=geometry, rows=None, angle_weights=setup.angle_weights.ravel())
    if setup.range.shape != engine.flat_shape:  # Euler angles become one axis of views
        flat = PixelDrivenRayTransform(
            setup.domain, geometry, angle_weights=setup.angle_weights, pixel="auto"
        )
        setup = replace(setup, range=flat.range)
    if (
        setup.pixel == "sinc"
        and shifts.shape[1] == 2
        and not is_stack(engine.image, rays_of(geometry))
    ):
        warn('`A` has `pixel="sinc"`, which cannot shift a stack\'s rows, so the result has areas')
        setup = replace(setup, pixel="area", profile="box")
    return setup
