"""Projection matching from coarse to fine, with an estimate of how far to trust the result.

Each level of `matching` starts from the corrections of the level before. Two checks are our own. A
second search starts from a smooth drift away, and must return to the same corrections. And the last
two levels must agree. A slow drift that is not well above their disagreement is left out.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.projectors import Options
from ..._projection.threads import Tick
from ..._solvers.measurement import Measurement
from .corrections import Corrections, rms
from .matching import Level

#: The coarsest detector has at least this many bins, so a tenth of its width is within reach.
COARSEST_BINS = 14
#: A panel stays binned by 2 if that leaves this many bins. This gives its shifts to a few
#: hundredths of a bin, at a fraction of the cost.
FINEST_PANEL_BINS = 32
#: CGLS iterations per Gauss–Newton step, and the most Gauss–Newton steps per level.
CGLS_ITERATIONS = 12
MOST_GAUSS_NEWTON_STEPS = 10
#: A level has converged when the corrections change by less than this many of its own bins.
TOLERANCE = 0.02
#: A view is blank if it has less than this fraction of the median contrast.
BLANK_CONTRAST = 0.15
#: A view is an outlier if its misfit is this many times the median one, and also this fraction of
#: a view's energy, so that the small misfits of noiseless data do not count.
OUTLIER_MISFIT = 30.0
OUTLIER_ENERGY = 0.05
#: The second search starts this many bins away, which is well beyond the accuracy that we want.
PERTURBATION = 1.5
#: Shifts below this many bins are dropped if noise alone would cause half as much.
NEGLIGIBLE_SHIFT = 0.3
#: A roll that moves the panel's edge by fewer bins than this is not worth the slower kernel.
NEGLIGIBLE_ROLL = 0.02
#: A larger uncertainty than this many bins may visibly blur the image.
LARGEST_UNCERTAINTY = 0.25
#: The checks underestimate the error of a slow drift, so it must be this many times as large.
DRIFT_SIGNIFICANCE = 4
#: Without that drift, the shifts of aligned scans stay below this fraction of the uncertainty.
JITTER_SIGNIFICANCE = 2 / 3
#: The slow drift is a polynomial of this degree in the ray direction. An image absorbs little more.
DRIFT_DEGREE = 5


class Result(NamedTuple):
    """What a search found."""

    corrections: Corrections
    unplaced: NDArray  #: the views that keep their pose
    uncertainty: float  #: in bins; the larger disagreement in the two checks
    shift_error: float = np.inf  #: the standard error of a shift, in bins
    roll_error: float = np.inf


def search(
    image: Grid,
    measurement: Measurement,
    fit: tuple[str, ...],
    options: Options,
    tick: Tick,
) -> Result:
    """Return the corrections that make a scan most consistent, or none if they fit no better."""
    rays, data = measurement.rays, measurement.data
    has_weight = measurement.view_weights > 0
    factors = _binning_factors(data.shape)
    no_corrections = Corrections(np.zeros((len(data), data.ndim - 1)))
    corrections = no_corrections
    placed = has_weight.copy()
    uncertainty = 0.0
    costs = np.array(factors, float) ** -2
    for factor, cost in zip(factors, costs / costs.sum(), strict=True):
        level = Level(image, measurement, factor, options)
        contrasts = level.contrasts()
        placed &= contrasts > BLANK_CONTRAST * np.median(contrasts[has_weight])
        if placed.sum() < 3:
            return Result(no_corrections, np.flatnonzero(has_weight), 0.0)
        for _ in range(2):  # a second time, if the first finds outliers
            level.leave_out(~placed)
            matched = _match(level, corrections, fit, image, rays, placed)
            outliers = _outliers(level, matched, placed)
            placed &= ~outliers
            if not outliers.any():
                break
        coarser = corrections
        corrections = matched.without_translation(image, rays, placed)
        if factor == factors[min(1, len(factors) - 1)] and "shift" in fit:
            drift = np.where(placed[:, None], _smooth_drift(rays, factor), 0)
            start = Corrections(corrections.shifts + drift, corrections.roll)
            second = _match(level, start, fit, image, rays, placed)
            second = second.without_translation(image, rays, placed)
            uncertainty = rms(second.shifts - corrections.shifts)
        if tick is not None:
            tick(0.9 * cost)
    if len(factors) > 1:
        uncertainty = max(uncertainty, rms(corrections.shifts - coarser.shifts) / factors[-1])

    shifts, roll = corrections.shifts, corrections.roll
    slow_drift = _slow_part(shifts, rays, placed)
    if uncertainty >= LARGEST_UNCERTAINTY and rms(slow_drift) < DRIFT_SIGNIFICANCE * uncertainty:
        shifts = shifts - slow_drift
        if rms(shifts) < JITTER_SIGNIFICANCE * uncertainty:
            shifts = no_corrections.shifts
    roll_error = level.roll_error
    noise = rms(level.shifts_from_noise(matched, fit, CGLS_ITERATIONS))
    if rms(shifts) < min(NEGLIGIBLE_SHIFT, 2 * noise):
        shifts = no_corrections.shifts
    if _edge_shift(roll, rays) <= NEGLIGIBLE_ROLL:
        roll = 0.0
    corrections = Corrections(shifts, roll)
    if not _misfit(level, corrections) < _misfit(level, no_corrections):
        corrections = no_corrections
    if not corrections.shifts.any():  # nothing speaks against the given poses
        uncertainty = 0.0
    return Result(corrections, np.flatnonzero(has_weight & ~placed), uncertainty, noise, roll_error)


def _binning_factors(shape: tuple[int, ...]) -> list[int]:
    """Return the binning factor of each level, from coarse to fine."""
    bins = max(shape[1:])
    coarsest = max(int(math.log2(bins / COARSEST_BINS)), 0)
    is_large_panel = len(shape) == 3 and bins >= 2 * FINEST_PANEL_BINS
    finest = min(1 if is_large_panel else 0, coarsest)
    return [2**n for n in range(coarsest, finest - 1, -1)]


def _match(
    level: Level,
    corrections: Corrections,
    fit: tuple[str, ...],
    image: Grid,
    rays: Rays,
    placed: NDArray,
) -> Corrections:
    """Take Gauss–Newton steps until the corrections converge."""
    level.start(corrections)
    for _ in range(MOST_GAUSS_NEWTON_STEPS):
        previous = corrections
        corrections = level.gauss_newton_step(previous, fit, CGLS_ITERATIONS)
        step = Corrections(corrections.shifts - previous.shifts)
        change = rms(step.without_translation(image, rays, placed).shifts)
        change += _edge_shift(corrections.roll - previous.roll, rays)
        if change < TOLERANCE * level.factors.max():
            break
    return corrections


def _outliers(level: Level, corrections: Corrections, placed: NDArray) -> NDArray:
    """Return a mask of the views that the image does not explain."""
    misfits = level.misfits(corrections, iterations=0)
    relative = OUTLIER_MISFIT * np.median(misfits[placed])
    return misfits > max(relative, OUTLIER_ENERGY * level.mean_view_energy())


def _misfit(level: Level, corrections: Corrections) -> float:
    """Return the misfit of a fresh image, so that different corrections compare fairly."""
    level.start(corrections)
    return float(level.misfits(corrections, CGLS_ITERATIONS // 2).sum())


def _edge_shift(roll: float, rays: Rays) -> float:
    """Return by how many bins a roll moves the panel's edge."""
    return abs(roll) * max(rays.bins.shape) / 2


def _smooth_drift(rays: Rays, factor: int) -> NDArray:
    """Return a low-order polynomial in the ray direction: the drift that an image absorbs best."""
    x, y = _ray_directions(rays)
    drift = np.column_stack([0.5 + x * x - y * y + x * y + x**3 * 2, x + y * y])
    drift = drift[:, : rays.axes.shape[1]]
    return drift * PERTURBATION * max(factor / 4, 1) / rms(drift)


def _slow_part(shifts: NDArray, rays: Rays, placed: NDArray) -> NDArray:
    """Return the least-squares fit of a polynomial in the ray direction to some shifts."""
    x, y = _ray_directions(rays)
    powers = np.vander(x + 1j * y, DRIFT_DEGREE + 1)
    basis = np.where(placed[:, None], np.hstack([powers.real, powers.imag]), 0)
    return basis @ np.linalg.lstsq(basis, shifts)[0]


def _ray_directions(rays: Rays) -> NDArray:
    """Return the two coordinates of each view's direction in the plane of rotation."""
    centred = rays.heading - rays.heading.mean(axis=0)
    principal_axes = np.linalg.svd(centred, full_matrices=False)[2][:2]
    return (rays.heading @ principal_axes.T).T
