"""A weight for total variation, from the noise and the detail that the data show."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._operators.engine import Engine
from .._sinograms.binning import binned
from .._sinograms.noise import estimate_noise
from .._sinograms.stripes import levels_of, sample_of

#: Runs of neighbouring views that are looked at, the views of each, and their rows, at most.
RUNS = 32
RUN = 5
ROWS = 24
#: Bins that are merged to see noise that neighbouring bins share.
MERGED = 4
#: Radians between views, at most, for their differences to hold noise alone.
CLOSE = 0.06


class Traits(NamedTuple):
    """What the weight depends on. The first three are shares of the data's root mean square."""

    noise: float  #: as white noise would have to be
    detail: float  #: of the object, as bends of its projections over a few bins
    edges: float  #: the line integrals at the emptier end of the detector
    pixels: float  #: across the image
    views: int


def automatic_weight(engine: Engine, data: Any, mask: Any) -> float:
    """Return the weight whose image is likely to be nearest to the object.

    One term is for the noise that a backprojection leaves in a pixel, and is smaller for an object
    with more detail to lose. One is for what pixels cannot show of sharp edges, and one for what a
    truncated scan leaves open. The first two were fitted to simulations like those of
    ``examples/benchmarks/weights.py``.
    """
    noise, detail, edges, pixels, views = traits_of(engine, data, mask)
    detail = np.hypot(detail * pixels / 10, 0.2)  # about 1 for usual objects, at any size
    for_noise = (noise * pixels / np.sqrt(views)) ** 1.5 / detail**0.6
    for_edges = 0.035 * np.sqrt(pixels / 128) * detail
    return math.hypot((0.88 if data.ndim == 2 else 0.65) * for_noise, for_edges, 0.4 * edges**2)


def traits_of(engine: Engine, data: Any, mask: Any) -> Traits:
    """Measure a sample of the data. Rays without weight are left out."""
    count = len(data)
    length = min(RUN, len(data))
    starts = np.unique(np.linspace(0, count - length, min(RUNS, count // length)).astype(int))
    some = (starts[:, None] + np.arange(length)).ravel()
    rows = (..., slice(None, None, -(-data.shape[2] // ROWS))) if data.ndim == 3 else (...,)
    sample = np.asarray(data[rows][some], float)
    if mask is not None:
        sample[np.asarray(np.broadcast_to(mask, data.shape)[rows][some]) <= 0] = np.nan
    pixels = float(np.median(engine.image.shape))
    step = float(engine.table.steps.typical[0])
    if not (size := np.sqrt(np.mean(sample[np.isfinite(sample)] ** 2))) > 0:
        return Traits(0.0, 0.0, 0.0, pixels, count)
    fine = (sample / size).reshape(len(starts), length, *sample.shape[1:])
    merged = binned(sample / size, np.array([min(MERGED, sample.shape[1])]))
    merged = merged.reshape(len(starts), length, *merged.shape[1:])
    noise = estimate_noise(fine, {1: min(1, length - 1), 2: 4})
    # Bins may share their noise, but views do not. They must be close for the object to cancel.
    turns = np.linalg.norm(np.diff(engine.rays.heading, axis=0), axis=1)
    if np.pi / count * pixels * step / 4 <= MERGED and count > 1 and np.median(turns) <= CLOSE:
        noise = max(noise, estimate_noise(merged, {1: length - 1, 2: 1}) * np.sqrt(MERGED))
    bends = np.diff(merged, 2, axis=2)
    bends = bends[np.isfinite(bends)]
    usual = np.mean(np.abs(bends)) if bends.size else 0.0
    detail = np.sqrt(max(usual**2 - 6 * noise**2 / MERGED * 2 / np.pi, 0))
    edges = np.nan_to_num(np.moveaxis(sample[:, [0, -1]], 1, 0)).reshape(2, -1).mean(axis=1)
    edges = np.abs(edges).min()
    return Traits(noise, float(detail), float(max(edges, 0) / size), pixels, count)


def relative_noise(data: Any, weights: Any) -> float:
    """Return the level of the noise, as a fraction of the data's root mean square."""
    sample = sample_of(data, weights)
    size = np.sqrt(np.nanmean(sample**2))
    return levels_of(sample).noise / float(size) if size > 0 else 0.0
