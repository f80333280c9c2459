"""Which parameter of the geometry explains the residual of a coarse scan, if any.

Each parameter is fitted by itself, and the one that leaves the smallest misfit is the suspect.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.table import is_stack, one_slice
from ..._solvers.measurement import Measurement
from ..alignment.calibration import calibrate
from ..alignment.parameters import Scanner
from .fit import PLANAR_BINS, VOLUME_BINS, Fit

#: Other centres of rotation are tried up to this fraction of the detector away.
CENTRE_RANGE = 0.12
#: The factors on the angles that stand for a half turn given as a full one, and for the reverse.
GROSS_FACTORS = 0.5, 2.0
#: Those that are tried if the angles may be far off. A fit reaches halfway to the next one.
TRIAL_FACTORS = [2 ** (n / 5) for n in range(-5, 6) if n]
#: A smaller error of the angles' range hardly shows in an image.
SMALLEST_RANGE_ERROR = 0.02
#: A drift can imitate that error. So a second fit, in which each view may be shifted too, must
#: change it by less than this fraction.
AGREEMENT = 0.25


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
    """Return the factor on the angles, if the data determine it and it is not about 1."""
    angles = None if fit.angles is None else fit.angles[fit.scan.numbers]
    scanner = Scanner.of(fit.scan.rays, angles)
    if scanner is None:
        return None
    search = _AngleSearch(fit, scanner)
    nearest = search.refined(1.0)
    if abs(nearest - 1) < SMALLEST_RANGE_ERROR and not may_be_gross:
        return None
    suspect = search.confirmed(nearest)
    if suspect is not None and not may_be_gross:
        return suspect
    start = min(map(search.scaled, TRIAL_FACTORS), key=lambda trial: trial.fit.misfit)
    suspects = filter(None, [suspect, search.confirmed(search.refined(start.value))])
    return min(suspects, key=lambda each: each.fit.misfit, default=None)


class _AngleSearch(NamedTuple):
    """Tries factors on the angles of a scan."""

    fit: Fit
    scanner: Scanner

    def scaled(self, factor: float) -> Suspect:
        rays = self.scanner.moved(self.fit.scan.rays, {"angle_step": factor - 1})
        return Suspect("angles", factor, self.fit.with_rays(rays))

    def refined(self, factor: float, with_shifts: bool = False, bins: int = VOLUME_BINS) -> float:
        """Return the best factor near another one, or NaN if the data do not determine it."""
        grid, scan = _for_calibration(self.scaled(factor).fit, bins)
        scanner = Scanner.of(scan.rays, factor * self.scanner.angles)
        if scanner is None:
            return math.nan
        names, options = ["angle_step"], self.fit.options
        found = calibrate(grid, scan, scanner, names, options, with_shifts=with_shifts)
        return math.nan if found.undetermined else factor * (1 + found.values["angle_step"])

    def confirmed(self, factor: float) -> Suspect | None:
        """Return a fitted factor, unless it is about 1, or shifts of the views would change it."""
        if math.isnan(factor) or abs(factor - 1) < SMALLEST_RANGE_ERROR:
            return None
        if not abs(self.refined(factor, with_shifts=True) - factor) < AGREEMENT * abs(factor - 1):
            return None
        if math.isfinite(finer := self.refined(factor, bins=PLANAR_BINS)):
            factor = finer
        gross = (x for x in GROSS_FACTORS if abs(factor / x - 1) < SMALLEST_RANGE_ERROR)
        return self.scaled(next(gross, factor))


def _for_calibration(fit: Fit, bins: int) -> tuple[Grid, Measurement]:
    """Return the scan, binned to no fewer than so many bins; of a stack, its mean slice."""
    scan = fit.scan
    factor = max(scan.data.shape[1] // bins, 1)
    if not is_stack(fit.grid, scan.rays):
        return fit.grid, scan.binned(np.array([factor, 1][: scan.data.ndim - 1]))
    grid, rays = one_slice(fit.grid, scan.rays)
    flat = Measurement.of(rays, scan.mean(scan.data, 2), fit.weights.mean(axis=2))
    return grid, flat.binned(np.array([factor]))
