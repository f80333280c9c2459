"""How badly a sinogram contradicts itself, as a function of where its axis lies.

Each measure is about 0 for the right axis and about 1 for unrelated data.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import TURN

#: From a centre, in bins, to the mismatch.
Mismatch: TypeAlias = Callable[[float], float]

#: Bins on each side of the axis that a detector must have.
NARROWEST = 4


def opposite_rays(data: NDArray, angles: NDArray, distance: float, widest_gap: float) -> Mismatch:
    """Compare the two rays of each line. `angles` are sorted within a turn.

    `distance` is from the source to the detector in bins: infinite for parallel rays, and
    negative for a fan that turns the other way.
    """
    from scipy.ndimage import map_coordinates, spline_filter1d  # not needed at start-up

    around, count = np.r_[angles, angles[0] + TURN], data.shape[1]
    series, noise_floor = spline_filter1d(data, axis=1, mode="nearest"), 1e-3 * data.var()
    covered, every = np.diff(around) <= widest_gap, np.arange(len(data))

    def columns(places: NDArray) -> NDArray:
        x, first = places % 1, places.astype(int) - 1
        weights = (1 - x) ** 3, 3 * x**3 - 6 * x**2 + 4, 3 * (x + x**2 - x**3) + 1, x**3
        return np.sum(
            [series[:, np.clip(first + n, 0, count - 1)] * (w / 6) for n, w in enumerate(weights)],
            axis=0,
        )

    def mismatch(centre: float) -> float:
        reach = min(centre, count - 1 - centre)
        if reach < NARROWEST or not noise_floor:
            return 2.0
        offsets = np.arange(0.5, reach)
        tilt = np.arctan(offsets / distance)
        # Both rays are interpolated, by the same amount, so that no centre has less noise.
        sides, usable = [], True
        for side, turn in (1, tilt), (-1, np.pi - tilt):
            wanted = (angles[:, None] + turn - angles[0]) % TURN + angles[0]
            place = np.minimum(np.interp(wanted, around, np.r_[every, len(data)]), len(data) - 1e-9)
            usable &= covered[place.astype(int)]
            spots = [place, np.broadcast_to(np.arange(len(offsets)), place.shape)]
            sides.append(
                map_coordinates(columns(centre + side * offsets), spots, order=1, mode="grid-wrap")
            )
        if np.mean(usable) < 0.02:
            return 2.0
        one, other = (values[usable] for values in sides)
        return float(
            (np.mean((one - other) ** 2) + noise_floor) / (one.var() + other.var() + noise_floor)
        )

    return mismatch


def seam(data: NDArray, centre: float) -> Mismatch:
    """Judge the seams between an even half turn of parallel rays and its mirror image.

    A whole turn has no angular harmonic beyond the object's radius times the frequency along the
    detector, and a jump at the seams has them all. This is the measure of N. T. Vo and others,
    Opt. Express 22 (2014) 19078, in squares, which gives it for all centres from one transform.
    `centre` is a guess, about which the data are faded out.
    """
    views, count = data.shape
    reach = max(min(centre, count - 1 - centre), NARROWEST) + 0.5
    fade = (
        np.sin(np.pi / 2 * np.clip((1 - np.abs(np.arange(count) - centre) / reach) / 0.1, 0, 1))
        ** 2
    )
    omega = TURN * np.fft.rfftfreq(2 * count)[1:]
    omega = omega[: max(np.searchsorted(omega, views / reach), 2)]
    lines = np.fft.rfft(data * fade, 2 * count)[:, 1 : len(omega) + 1]
    spectrum, harmonics = (
        np.fft.fft(lines, 2 * views, axis=0),
        np.fft.fftfreq(2 * views, 0.5 / views)[:, None],
    )
    # Far harmonics hold more noise than seam.
    weights = (np.abs(harmonics) > reach * omega + 4) / (1 + np.abs(harmonics))
    mirrored = (1 - 2 * (harmonics.round() % 2)) * np.roll(spectrum[::-1], 1, axis=0)
    cross, total = (
        (weights * spectrum * mirrored).sum(axis=0),
        (weights * np.abs(spectrum) ** 2).sum(),
    )
    return lambda centre: (
        float(1 + (cross @ np.exp(2j * omega * centre)).real / total) if total else 1.0
    )
