"""`align`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import check_choice
from ..._messages import ScanWarning, warn
from ..._operators.constructors import PixelDrivenRayTransform
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._operators.setup import Setup
from ..._operators.transform import wrap_engine
from ..._projection.geometry.poses import Alignment, VectorGeometry, vectors_of
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.reading import rays_of
from ..._projection.geometry.table import is_stack
from ..._projection.progress import Progress, ticks
from ..._projection.threads import Tick, rescaled
from ..._solvers.measurement import Measurement
from ..._solvers.reading import read_measurement
from ..coarse_grid import coarse_options
from .calibration import Estimate, calibrate
from .corrections import Corrections
from .parameters import NAMES, Scanner
from .search import LARGEST_UNCERTAINTY, Result, search

Parameter: TypeAlias = Literal["shift", "roll", "centre", "slant", "distance", "angle_step"]

#: The fewest views and bins from which an image can be fitted.
SMALLEST_SCAN = 8
#: The most views that a warning lists.
MOST_LISTED = 20


def align(
    A: Any,
    data: Any,
    *,
    fit: Collection[Parameter] = ("shift", "roll"),
    ray_weights: ArrayLike | None = None,
    progress: Progress = None,
) -> PixelDrivenRayTransform:
    """Align the projections of a scan that drifted, or calibrate its geometry, from the data.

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
        panel about its middle for all views, and is ignored in 2D. The others are one number each,
        for a scan on a circle or a helix: "centre", the centre of rotation; "slant", the panel's
        turn about the direction of the axis; "distance", from the source to the axis, at the same
        magnification; and "angle_step", a factor on all angles.
    ray_weights : array_like, optional
        As for `reconstruct_tv`.
    progress : bool or callable, optional
        True shows a bar, and a function is told the finished fraction.

    Returns
    -------
    PixelDrivenRayTransform
        With the spaces, model, weights and threads of `A`, and a pose per view. Its attribute
        `alignment` has the `shifts` in bins and the `roll` in radians, and as attributes the
        other fitted values and the standard errors of all.

    Warns
    -----
    ScanWarning
        For views that it cannot align, such as blank ones. Also if a second search, from other
        initial poses, ends elsewhere, as it can for truncated projections. And for a parameter that
        the data do not determine, which is left as it was.

    See Also
    --------
    find_axis : Finds one centre of rotation, for a scan that did not drift.

    Notes
    -----
    The image and the poses are fitted together by the Gauss–Newton method, from coarse to fine
    resolution. Each step eliminates the poses by variable projection, and solves for the image by
    CGLS. A calibration eliminates the image instead, which also gives the standard errors.

    References
    ----------
    - G. H. Golub and V. Pereyra, "The differentiation of pseudo-inverses and nonlinear least
      squares problems whose variables separate", SIAM J. Numer. Anal. 10(2), 1973.
    - T. van Leeuwen, S. Maretzke and K. J. Batenburg, "Automatic alignment for three-dimensional
      tomographic reconstruction", Inverse Problems 34(2), 2018.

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
    names = list(dict.fromkeys((fit,) if isinstance(fit, str) else fit))
    for name in names or [""]:
        check_choice(name, "fit", ("shift", *NAMES))
    if len(engine.image.shape) == 2:
        names = [name for name in names if name != "roll"]
    measurement = read_measurement(engine, data, ray_weights).loaded()
    if min(len(measurement.order), measurement.data.shape[1]) < SMALLEST_SCAN:
        raise ValueError(
            f"`data` has the shape {measurement.data.shape}, too small to align; it needs "
            f"{SMALLEST_SCAN} views of {SMALLEST_SCAN} bins"
        )
    with ticks(progress, 1.0) as tick:
        rays, alignment = _aligned(engine, measurement, names, tick)
    return wrap_engine(PixelDrivenRayTransform, Engine(_corrected_setup(engine, rays, alignment)))


def _aligned(
    engine: Engine, measurement: Measurement, names: list[str], tick: Tick
) -> tuple[Rays, Alignment]:
    """Calibrate the scanner if asked, and then search for the shifts and the roll."""
    options = coarse_options(engine)
    has_shifts = "shift" in names
    calibrated = [name for name in names if name in NAMES and not (has_shifts and name == "centre")]
    corrections = Corrections(np.zeros(engine.rays.axes.shape[:2]))
    found: dict[str, float] = {}
    is_calibrated = bool(set(calibrated) - {"roll"})
    tick = rescaled(tick, 0.5 if is_calibrated and has_shifts else 1)
    if is_calibrated:
        scanner = _scanner_of(engine)
        estimate = calibrate(
            engine.image,
            measurement,
            scanner,
            calibrated,
            options,
            with_shifts=has_shifts,
            tick=tick,
        )
        _warn_if_undetermined(
            [x for x in estimate.undetermined if not (has_shifts and x == "roll")]
        )
        found = _in_users_terms(estimate, scanner.radius(engine.rays))
        corrections = replace(corrections, roll=estimate.values.get("roll", 0.0))
        measurement = replace(measurement, rays=scanner.moved(engine.rays, estimate.values))
    if has_shifts or not is_calibrated:
        searched = tuple(name for name in names if name in ("shift", "roll"))
        result = search(engine.image, measurement, searched, options, tick)
        _warn_of(result)
        corrections = result.corrections
        errors = {"shift": result.shift_error, "roll": result.roll_error}
        found |= {f"{name}_error": errors[name] for name in searched}

    shifts = corrections.shifts.copy()
    if has_shifts and "centre" in names:  # it is what the shifts have in common
        placed = np.setdiff1d(measurement.order, result.unplaced)
        common = shifts[placed, 0] if placed.size else np.zeros(1)
        found |= {
            "centre": -float(common.mean()),
            "centre_error": float(common.std() / common.size**0.5),
        }
        shifts[placed, 0] -= common.mean()
    alignment = Alignment(shifts if shifts.shape[1] > 1 else shifts[:, 0], corrections.roll)
    vars(alignment).update(found)
    return corrections.applied_to(measurement.rays), alignment


def _scanner_of(engine: Engine) -> Scanner:
    scanner = Scanner.of(engine.rays, engine.angles)
    if scanner is None:
        raise ValueError(
            "`A` has poses that lie on no circle or helix, so it has none of the parameters in "
            '`fit`; fit only "shift" and "roll"'
        )
    return scanner


def _in_users_terms(estimate: Estimate, radius: float) -> dict[str, float]:
    """Return the attributes of an `Alignment`."""
    found = {name: value for name, value in estimate.values.items() if name != "roll"}
    found |= {f"{name}_error": error for name, error in estimate.errors.items()}
    if "angle_step" in found:
        found["angle_step"] += 1
    if "distance" in found:
        factor = 1 / (1 + found["distance"])
        found["distance"] = radius * factor
        found["distance_error"] *= radius * factor**2
    return found


def _warn_if_undetermined(names: list[str]) -> None:
    if names:
        listed = " and ".join(f'"{name}"' for name in names)
        warn(
            f"The data do not determine {listed}, which `align` has left as given; that takes a "
            "full turn of an object with detail off the axis, and for a slant or a distance a wide "
            "fan. Leave it out of `fit`",
            ScanWarning,
        )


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


def _corrected_setup(engine: Engine, rays: Rays, alignment: Alignment) -> Setup:
    is_volume = len(engine.image.shape) == 3
    geometry = VectorGeometry(vectors_of(rays), engine.rays.bins.shape)
    geometry.alignment = alignment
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
