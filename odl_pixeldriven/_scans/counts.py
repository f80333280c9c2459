"""`line_integrals`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import positive_int
from .._compat import as_numpy
from .._messages import import_extra, warn
from .._parallel.threads import CHUNK, default_threads, in_chunks
from .frames import Detector, robust_mean

#: Views in which to look for pixels that misbehave time and again, at most.
SAMPLED_VIEWS = 40
#: Real detectors have fewer defects than this fraction, so more than that gets a warning.
MOST_REPAIRED = 0.05
#: What a pixel costs, in pixel-views.
PIXEL_COST = 100


def line_integrals(
    counts: ArrayLike,
    flats: ArrayLike | None = None,
    darks: ArrayLike | None = None,
    *,
    air: Any = None,
    repair: bool = True,
    threads: int | None = None,
) -> Any:
    """Turn a detector's counts into line integrals, and repair its defects on the way.

    That is ``-log((counts - dark) / (flat - dark))``. Dead and hot pixels and columns, up to three
    wide, and zingers are filled in from their neighbours. A ray without any counts behind a dense
    object gets half a count. It filters no rings; the manual has a recipe for that.

    Parameters
    ----------
    counts : array_like or dask.array.Array
        One frame per view along the first axis. A frame has one axis or two, in any order.
    flats, darks : array_like, optional
        The counts without the object, and without the beam: a stack of frames, one frame, or a
        number. Without `flats`, each view's air gives the beam's level, which removes its drift.
    air : index, optional
        Where a frame sees only air, such as ``numpy.s_[:30]`` or a mask. Without it and without
        `flats`, that is the brightest of the frame's borders. With `flats`, it removes a drift.
    repair : bool, optional
        With False, only pixels that have no value at all are filled in.
    threads : int, optional
        By default the cores that the process may use, and one for each of Dask's tasks.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        Finite float32 numbers in the layout of `counts`; lazily for a Dask array.

    Warns
    -----
    ScanWarning
        If over 5% of the pixels had to be filled in, or most of any one view.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> counts = np.full((4, 30), 1100, "uint16")
    >>> counts[:, 10:20] = 468
    >>> counts[:, 15] = 0  # a dead pixel
    >>> pd.line_integrals(counts, flats=1100, darks=100)[0, 8:18].round(2).tolist()
    [0.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    lazy = hasattr(counts, "dask")
    views: Any = counts if lazy else as_numpy(counts)
    if views.dtype.kind not in "iuf" or views.ndim not in (2, 3) or not views.size:
        raise ValueError(
            f"`counts` has the shape {views.shape} and the dtype {views.dtype}; pass real numbers, "
            "with one frame of one or two axes per view"
        )
    shape = views.shape[1:]
    threads = (
        (1 if lazy else default_threads()) if threads is None else positive_int(threads, "threads")
    )
    given = (
        _read_frames(flats, "flats", shape),
        _read_frames(0 if darks is None else darks, "darks", shape),
    )
    sample = views[:: -(-len(views) // SAMPLED_VIEWS)]
    arguments = sample, *given, _read_air(air, shape), bool(repair)
    if not lazy:
        return _convert(views, _calibrate(*arguments), threads)
    detector = import_extra("dask", "dask").delayed(_calibrate)(*arguments)
    if max(views.numblocks[1:]) > 1:  # a pixel is judged by its neighbours
        views = views.rechunk(("auto", *(-1 for _ in shape)))
    meta = np.empty((0,) * views.ndim, "float32")
    return views.map_blocks(_convert, detector, threads, dtype="float32", meta=meta)


def _read_frames(given: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Check flats or darks, and return them as a stack."""
    if given is None:
        return None
    frames = given if hasattr(given, "dask") else as_numpy(given)
    frames = np.broadcast_to(frames, shape) if not frames.ndim else frames
    if (
        frames.dtype.kind not in "iuf"
        or shape not in (frames.shape, frames.shape[1:])
        or not frames.size
    ):
        raise ValueError(
            f"`{name}` has the shape {frames.shape} and the dtype {frames.dtype}, but a frame of "
            f"`counts` has the shape {shape}; pass real numbers, as one such frame or a stack"
        )
    return frames[None] if frames.shape == shape else frames


def _read_air(air: Any, shape: tuple[int, ...]) -> NDArray | None:
    if air is None:
        return None
    mask = np.zeros(shape, bool)
    cause = "it is empty"
    try:
        mask[air] = True
    except IndexError as error:
        cause = str(error)
    if not mask.any():
        raise ValueError(
            f"`air` picks nothing from a frame of the shape {shape} ({cause}); pass an index "
            "without the views' axis, such as `numpy.s_[:30]`, or a mask"
        )
    return np.atleast_2d(mask)


def _mean_frame(frames: Any) -> NDArray:
    """Return the mean of a stack, with two axes."""
    frames = np.asarray(frames).reshape(len(frames), -1, frames.shape[-1])
    rows = max(16 * CHUNK // frames[:, 0].size, 1)
    return np.concatenate(
        [robust_mean(frames[:, n : n + rows]) for n in range(0, frames.shape[1], rows)]
    )


def _calibrate(
    sample: NDArray, flats: Any, darks: Any, air: NDArray | None, repair: bool
) -> Detector:
    with np.errstate(all="ignore"):
        flat = None if flats is None else _mean_frame(flats)
        dark = _mean_frame(darks)
        if flat is not None and not np.median(np.nan_to_num(flat - dark)) > 0:
            raise ValueError(
                "`flats` are no brighter than `darks`; pass the frames with the beam on as "
                "`flats`, and those with it off as `darks`"
            )
        return Detector.from_fields(dark, flat, air, repair).with_recurring_defects(sample)


def _convert(counts: NDArray, detector: Detector, threads: int) -> NDArray:
    out = np.empty(counts.shape, "float32")
    repaired = np.zeros(len(counts))

    def work(views: slice) -> None:
        for q in range(views.start, views.stop):
            repaired[q] = detector.convert(counts[q], out[q])

    in_chunks(work, len(counts), 1, PIXEL_COST * detector.dark.size, threads)
    if (lost := np.flatnonzero(repaired > 0.5)).size:
        warn(
            f"`counts` has no usable numbers in most of {lost.size} views, such as view {lost[0]}; "
            "check `flats` and `darks`, or leave those views out"
        )
    elif repaired.mean() > MOST_REPAIRED:
        warn(
            f"{repaired.mean():.0%} of `counts` look like defects, and were filled in from their "
            "neighbours; check `flats` and `darks`, or pass `repair=False` if the detail is real"
        )
    return out
