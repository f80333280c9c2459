"""Which parameter of the geometry explains the residual of a coarse scan, if any.

Each parameter is fitted by itself, and the one that leaves the smallest misfit is the suspect.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.table import is_stack, one_slice
from ..._solvers.measurement import Measurement
from ..alignment.calibration import calibrate
from ..alignment.parameters import Scanner
from .fit import VOLUME_BINS, Fit

#: Other centres of rotation are tried up to this fraction of the detector away.
CENTRE_RANGE = 0.12
#: The angles are also tried at these multiples, for a half turn given as a full one or the reverse.
GROSS_FACTORS = 0.5, 2.0
#: A smaller error of the angles' range hardly shows in an image.
SMALLEST_RANGE_ERROR = 0.02


class Suspect(NamedTuple):
    """A parameter's best value, and the fit with it."""

    name: str
    value: float
    fit: Fit


def best_centre(fit: Fit) -> Suspect:
    """Return the bins to add to the centre of rotation. It may be too far off to linearise."""
    from scipy.optimize import minimize_scalar  # not needed at start-up

    def moved(shift: float) -> Fit:
        bins = fit.scan.rays.bins
        first = bins.first - shift * bins.step * np.eye(len(bins.shape))[0]
        return fit.with_rays(replace(fit.scan.rays, bins=Grid(first, bins.step, bins.shape)))

    reach = CENTRE_RANGE * fit.scan.data.shape[1]
    best = minimize_scalar(
        lambda shift: moved(shift).misfit ** 2,
        bounds=(-reach, reach),
        options={"xatol": 0.1, "maxiter": 7},
    )
    return Suspect("centre", float(best.x * fit.bins_per_coarse_bin), moved(best.x))


def best_angles(fit: Fit, may_be_gross: bool) -> Suspect | None:
    """Return the factor on the angles, unless the given ones are about right."""
    angles = None if fit.angles is None else fit.angles[fit.scan.numbers]
    scanner = Scanner.of(fit.scan.rays, angles)
    if scanner is None:
        return None

    def scaled(factor: float) -> Suspect:
        rays = scanner.moved(fit.scan.rays, {"angle_step": factor - 1})
        return Suspect("angles", factor, fit.with_rays(rays))

    trials = [Suspect("angles", 1.0, fit), *map(scaled, GROSS_FACTORS if may_be_gross else ())]
    start = min(trials, key=lambda trial: trial.fit.misfit)
    grid, scan = _for_calibration(start.fit)
    turning = Scanner.of(scan.rays, start.value * scanner.angles)
    change = 0.0
    if turning is not None:
        change = calibrate(grid, scan, turning, ["angle_step"], fit.options).values["angle_step"]
    if abs(change) >= SMALLEST_RANGE_ERROR:
        return scaled(start.value * (1 + change))
    return None if start.fit is fit else start


def _for_calibration(fit: Fit) -> tuple[Grid, Measurement]:
    """Return a still coarser scan; of a stack, its mean slice."""
    scan = fit.scan
    factor = max(scan.data.shape[1] // VOLUME_BINS, 1)
    if not is_stack(fit.grid, scan.rays):
        return fit.grid, scan.binned(np.array([factor, 1][: scan.data.ndim - 1]))
    grid, rays = one_slice(fit.grid, scan.rays)
    flat = Measurement.of(rays, scan.mean(scan.data, 2), fit.weights.mean(axis=2))
    return grid, flat.binned(np.array([factor]))
