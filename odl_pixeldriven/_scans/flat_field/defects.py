"""Finding and filling a detector's bad pixels, in one frame.

A frame holds the square roots of transmissions, whose noise is about the same everywhere. A *spike*
is a run of up to `WIDEST_SPIKE` pixels that stands out from its two neighbours along one axis. An
object's own detail has sloping shoulders, so a spike must be far higher than they are rough.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._projection.kernels.compiling import inline, kernel

#: What a pixel can be. A faint spike counts only where there are other grounds for suspicion.
DARK, BRIGHT, BAD = 1, 2, 4
WIDEST_SPIKE = 3
#: Ratios of transmissions: of a faint spike to its neighbours, a hot one, and a dead one.
FAINT, HOT, DEAD = 1.04, 1.3, 0.04
#: No object transmits this much, even in the fringes of phase contrast.
IMPOSSIBLE = 1.5


@inline
def _judge(line: NDArray, first: int, stop: int, noise: float) -> int:
    """Tell what the run from `first` to `stop` is. At an end, its one side stands for both."""
    last = len(line) - 1
    before, after = first - 1 if first > 0 else stop, stop if stop <= last else first - 1
    left, right = line[before], line[after]
    falls = line[max(before - 1, 0) if first > 0 else min(stop + 1, last)] - left
    rises = line[min(after + 1, last) if stop <= last else max(before - 1, 0)] - right
    low, high = line[first], line[first]
    for n in range(first + 1, stop):
        low, high = min(low, line[n]), max(high, line[n])
    above, below, rough = max(left, right), min(left, right), 3.0 * max(abs(falls), abs(rises))
    if low - above > noise:
        ratio, clear = (low / above) ** 2, low - above > rough and first > 0 and stop <= last
        if (clear and ratio > HOT) or (low * low > IMPOSSIBLE and ratio > HOT):
            return BRIGHT | BAD
        return BRIGHT if clear and ratio > FAINT else 0
    if below - high > 0.7 * noise:
        ratio, sloping = (high / below) ** 2, max(falls / left, rises / right) > 0.15
        if ratio < DEAD**2 or (ratio < DEAD and not sloping):
            return DARK | BAD
        return DARK if below - high > max(noise, rough) and ratio * FAINT < 1.0 else 0
    return 0


@kernel
def find_spikes(frame: NDArray, noise: float, flags: NDArray) -> None:
    """Add to `flags` the spikes along the last axis that stand out by more than `noise`."""
    for i in range(min(len(frame), len(flags))):
        count = min(frame.shape[1], flags.shape[1])
        line = frame[i, :count]
        for first in range(count):
            if first == 0 or abs(line[first] - line[first - 1]) > 0.7 * noise:
                for stop in range(first + 1, min(first + min(WIDEST_SPIKE, count - 3), count) + 1):
                    kind = _judge(line, first, stop, noise)
                    for n in range(first, stop):
                        flags[i, n] |= kind


@inline
def _add_run_ends(bad: NDArray, line: NDArray, first: int, sums: NDArray) -> None:
    """For the run of bad pixels from `first`, add up its two neighbours over their distances."""
    stop = first
    while stop < len(bad) and bad[stop]:
        stop += 1
    for neighbour in first - 1, stop:
        if 0 <= neighbour < len(bad):
            for n in range(first, stop):
                weight = 1.0 / abs(n - neighbour)
                sums[n, 0] += weight * line[neighbour]
                sums[n, 1] += weight


@kernel
def _interpolate(bad: NDArray, frame: NDArray, sums: NDArray) -> int:
    """Fill the `bad` pixels that have a good one in their row or column, and count the others."""
    rows, columns = bad.shape
    for i in range(rows):
        for j in range(columns):
            if bad[i, j]:
                if j == 0 or not bad[i, j - 1]:
                    _add_run_ends(bad[i], frame[i], j, sums[i])
                if i == 0 or not bad[i - 1, j]:
                    _add_run_ends(bad[:, j], frame[:, j], i, sums[:, j])
    remaining = 0
    for i in range(rows):
        for j in range(columns):
            if bad[i, j]:
                total, weight = sums[i, j, 0], sums[i, j, 1]
                frame[i, j] = total / weight if weight > 0.0 and math.isfinite(total) else 0.0
                remaining += weight == 0.0
    return remaining


def fill(bad: NDArray, frame: NDArray) -> None:
    """Interpolate the `bad` pixels from the nearest good ones in four directions, or else to 0."""
    assert bad.shape == frame.shape
    if not bad.any():
        return
    sums = np.zeros((*bad.shape, 2))
    if _interpolate(bad, frame, sums):  # where two gaps cross, the first pass provides neighbours
        _interpolate(bad & (sums[..., 1] == 0), frame, np.zeros_like(sums))
