"""From coarse to fine: the poses of a scan, and how far to trust them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._parallel.threads import Tick
from .._projectors import Options
from .matching import Level, Poses

#: Bins across the coarsest detector, at least. A panel's bins stay merged in pairs, which tell its
#: shifts to a few hundredths of a bin, if that leaves so many across.
COARSEST = 14
FINEST_PANEL = 32
#: Steps of conjugate gradients per step of the poses, and the most of those per level.
STEPS = 12
ROUNDS = 10
#: A level is done when the poses move by less than this many of its bins.
SETTLED = 0.02
#: A view is blank if it has this share of the usual contrast, and lost at so many usual misfits.
BLANK = 0.15
LOST = 30.0
#: The second search starts this many bins away.
DETOUR = 1.5
#: Shifts below so many bins are left out if the noise alone would bring them about.
SLIGHT = 0.3
#: A roll that moves the panel's edge by fewer bins is not worth the slower kernel.
SMALLEST_ROLL = 0.02


class Result(NamedTuple):
    """What a search found."""

    poses: Poses
    unplaced: NDArray  #: the views that keep their pose
    doubt: float  #: in bins: how far away a second search ended, or the level before the last


def search(
    image: Grid,
    rays: Rays,
    data: NDArray,
    weights: NDArray,
    fit: tuple[str, ...],
    options: Options,
    tick: Tick,
) -> Result:
    """Return the corrections that make a scan most consistent, or none if they fit no better."""
    factors = _factors(data.shape)
    poses = given = Poses(np.zeros((len(data), data.ndim - 1)))
    placed = np.ones(len(data), bool)
    doubt = 0.0
    costs = np.array(factors, float) ** -2
    for factor, cost in zip(factors, costs / costs.sum(), strict=True):
        level = Level(image, rays, data, weights, factor, options)
        placed &= level.contrasts() > BLANK * np.median(level.contrasts())
        if placed.sum() < 3:
            return Result(given, np.arange(len(data)), 0.0)
        for _ in range(2):  # once more without the views that got lost
            level.leave_out(~placed)
            found = _settled(level, poses, fit, image, rays, placed)
            misfits = level.misfits(found, 0)
            lost = (misfits > LOST * np.median(misfits[placed])) & (misfits > 0.05 * level.energy())
            placed &= ~lost
            if not lost.any():
                break
        coarser = poses
        poses = _anchored(found, image, rays, placed)
        if factor == factors[min(1, len(factors) - 1)] and "shift" in fit:
            start = Poses(poses.shifts + _detour(rays, factor) * placed[:, None], poses.roll)
            second = _anchored(
                _settled(level, start, fit, image, rays, placed), image, rays, placed
            )
            doubt = _rms(second.shifts - poses.shifts)
        if tick is not None:
            tick(0.9 * cost)

    if len(factors) > 1:
        doubt = max(doubt, _rms(poses.shifts - coarser.shifts) / factors[-1])
    shifts = poses.shifts
    if _rms(shifts) < min(SLIGHT, 2 * _rms(level.noise(found, fit, STEPS).shifts)):
        shifts = np.zeros_like(shifts)
    poses = Poses(shifts, poses.roll * (abs(poses.roll) * max(rays.bins.shape) / 2 > SMALLEST_ROLL))

    def misfit(own: Poses) -> float:
        level.start(own)
        return float(level.misfits(own, STEPS // 2).sum())

    return Result(poses if misfit(poses) < misfit(given) else given, np.flatnonzero(~placed), doubt)


def _factors(shape: tuple[int, ...]) -> list[int]:
    coarsest = max(int(math.log2(max(shape[1:]) / COARSEST)), 0)
    finest = min(len(shape) == 3 and max(shape[1:]) >= 2 * FINEST_PANEL, coarsest)
    return [2**n for n in range(coarsest, finest - 1, -1)]


def _settled(
    level: Level, poses: Poses, fit: tuple[str, ...], image: Grid, rays: Rays, placed: NDArray
) -> Poses:
    """Improve the poses until they stand still."""
    level.start(poses)
    for _ in range(ROUNDS):
        before = poses
        poses = level.improved(poses, fit, STEPS)
        change = _anchored(Poses(poses.shifts - before.shifts), image, rays, placed).shifts
        moved = _rms(change) + abs(poses.roll - before.roll) * max(rays.bins.shape) / 2
        if moved < SETTLED * level.factors.max():
            break
    return poses


def _anchored(poses: Poses, image: Grid, rays: Rays, placed: NDArray) -> Poses:
    """Take out the shifts that only move the object, and those of views that are not placed."""
    nudges = np.diag(1e-3 * image.step)
    with np.errstate(all="ignore"):
        ends = rays.hits(image.middle + np.vstack([nudges, -nudges])[None])[0] / rays.bins.step
    moves = np.nan_to_num(np.subtract(*np.split(ends, 2, axis=1))).mT * placed[:, None, None]
    shifts = poses.shifts * placed[:, None]
    move = np.linalg.lstsq(moves.reshape(shifts.size, -1), shifts.ravel(), rcond=1e-6)[0]
    return Poses(shifts - moves @ move, poses.roll)


def _detour(rays: Rays, factor: int) -> NDArray:
    """Return a smooth drift, of the kind that an image absorbs most easily."""
    along = rays.heading - rays.heading.mean(axis=0)
    x, y = (rays.heading @ np.linalg.svd(along, full_matrices=False)[2][:2].T).T
    drift = np.column_stack([0.5 + x * x - y * y + x * y + x**3 * 2, x + y * y])[
        :, : rays.axes.shape[1]
    ]
    return drift * DETOUR * max(factor / 4, 1) / _rms(drift)


def _rms(shifts: NDArray) -> float:
    return float(np.sqrt(np.mean(shifts**2)))
