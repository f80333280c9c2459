"""Flat and dark fields: their means, their agreement, and their interpolation between views."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._messages import ScanWarning, import_extra, warn
from ..._projection.threads import CHUNK
from .frames import robust_mean

#: Flats whose levels differ by more than this fraction shift the line integrals by over 0.05.
FLAT_TOLERANCE = 0.1
#: Darks may differ by this fraction of the open beam, which matters behind a dense object.
DARK_TOLERANCE = 0.02
#: The most pixels from which a frame's level is taken.
LEVEL_SAMPLE = 2**12


def mean_frame(frames: Any) -> NDArray:
    """Return the robust mean of a stack of frames, with two axes."""
    frames = np.asarray(frames).reshape(len(frames), -1, frames.shape[-1])
    rows = max(16 * CHUNK // frames[:, 0].size, 1)
    starts = range(0, frames.shape[1], rows)
    return np.concatenate([robust_mean(frames[:, start : start + rows]) for start in starts])


def warn_if_darks_disagree(darks: NDArray, open_beam: float) -> None:
    """Warn if some dark fields are much brighter than others."""
    levels = _levels(darks)
    if np.ptp(levels) > DARK_TOLERANCE * open_beam:
        warn(
            f"The `darks` disagree: their levels run from {levels.min():.4g} to {levels.max():.4g} "
            f"counts, as if frame {levels.argmax()} had been lit; pass only those without a beam",
            ScanWarning,
        )


def warn_if_flats_disagree(flats: NDArray, dark: float) -> None:
    """Warn if flat fields that are to be averaged differ much in brightness."""
    levels = _levels(flats)
    if np.ptp(levels) > FLAT_TOLERANCE * (levels.max() - dark):
        warn(
            f"The `flats` disagree: their levels run from {levels.min():.4g} to {levels.max():.4g} "
            "counts; leave out those without the full beam, or if the beam drifted, say with "
            "`flat_views` when each was taken",
            ScanWarning,
        )


def _levels(frames: NDArray) -> NDArray:
    step = max(frames[0].size // LEVEL_SAMPLE, 1) | 1  # odd, so that it meets all columns
    return np.array([np.median(np.nan_to_num(frame.flat[::step])) for frame in frames], float)


@dataclass(frozen=True)
class FlatSeries:
    """Flat fields at several times. Indexing by a view interpolates linearly between them."""

    frames: Sequence[Any]  #: one for each time, in order
    positions: NDArray  #: for each view, its fractional index among the `frames`

    @classmethod
    def of(cls, flats: Any, flat_views: NDArray, views: int, lazy: bool) -> "FlatSeries":
        """Average the flats that were taken at the same view, lazily if asked."""
        times, groups = np.unique(flat_views, return_inverse=True)
        if lazy:
            flats = import_extra("dask.array", "dask").asarray(flats)
        frames = []
        for group in range(len(times)):
            members = np.flatnonzero(groups == group)
            if len(members) == 1:
                frames.append(flats[members[0]])
            elif lazy:
                stack = flats[members].rechunk(-1)
                frames.append(stack.map_blocks(robust_mean, drop_axis=0, dtype="float32"))
            else:
                frames.append(mean_frame(flats[members]).reshape(flats.shape[1:]))
        return cls(frames, np.interp(np.arange(views), times, np.arange(len(times))))

    def __getitem__(self, view: int) -> Any:
        index, fraction = divmod(float(self.positions[view]), 1)
        earlier = self.frames[int(index)].astype("float32")
        if not fraction:
            return earlier
        return earlier + fraction * (self.frames[int(index) + 1].astype("float32") - earlier)
