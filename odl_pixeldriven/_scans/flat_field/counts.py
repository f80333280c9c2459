"""`line_integrals`, and the checks of its arguments."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._arguments import finite_array, positive_int
from ..._compat import as_array, split_mask
from ..._messages import ScanWarning, import_extra, warn
from ..._projection.threads import default_threads, in_chunks
from .fields import FlatSeries, mean_frame, warn_if_darks_disagree, warn_if_flats_disagree
from .frames import Detector
from .survey import ceiling_of, marked_gaps, warn_if_saturated, with_recurring_defects

if TYPE_CHECKING:
    import dask.array

#: The most views in which to look for recurring defects, and the most flats for their calibration.
SAMPLED_VIEWS = 40
#: Real detectors have fewer defects than this fraction, so more than that gets a warning.
MOST_REPAIRED = 0.05
#: What converting one pixel costs, in pixel-views.
PIXEL_COST = 100


class _DaskArray(Protocol):
    """Lets type checkers tell a Dask array, even where Dask is not installed."""

    def __dask_graph__(self) -> Any: ...


@overload
def line_integrals(
    counts: _DaskArray,
    flats: ArrayLike | None = ...,
    darks: ArrayLike | None = ...,
    *,
    air: Any = ...,
    flat_views: ArrayLike | None = ...,
    bad_pixels: ArrayLike | None = ...,
    repair: bool = ...,
    threads: int | None = ...,
) -> "dask.array.Array": ...


@overload
def line_integrals(
    counts: ArrayLike,
    flats: ArrayLike | None = ...,
    darks: ArrayLike | None = ...,
    *,
    air: Any = ...,
    flat_views: ArrayLike | None = ...,
    bad_pixels: ArrayLike | None = ...,
    repair: bool = ...,
    threads: int | None = ...,
) -> NDArray[np.float32]: ...


def line_integrals(
    counts: Any,
    flats: Any = None,
    darks: ArrayLike | None = None,
    *,
    air: Any = None,
    flat_views: ArrayLike | None = None,
    bad_pixels: ArrayLike | None = None,
    repair: bool = True,
    threads: int | None = None,
) -> Any:
    """Turn a detector's counts into line integrals, by flat-field correction and the logarithm.

    That is ``-log((counts - dark) / (flat - dark))``. Dead and hot pixels and columns up to three
    wide, zingers, and gaps between modules are interpolated from their neighbours. A ray without
    any counts behind a dense object gets half a count.

    Parameters
    ----------
    counts : array_like or dask.array.Array
        One frame per view along the first axis. A frame has one axis or two, in any order. Masked
        values, here and in the fields, are bad pixels.
    flats, darks : array_like, optional
        The counts without the object, and without the beam: a stack of frames, one frame, or a
        number. Without `flats`, each view's air gives the beam's intensity.
    air : index, optional
        Where a frame sees only air, such as ``numpy.s_[:30]`` or a mask. Each view is normalised to
        that region, which corrects a drifting beam and flats of the wrong brightness. Without it
        and without `flats`, the region is the brightest of the frame's borders.
    flat_views : array_like, optional
        For each flat, the number of the view at which it was taken, such as 0 for those before the
        scan and ``len(counts) - 1`` for those after it. Flats with the same number are averaged,
        and the views between them get a linear interpolation. By default all are averaged.
    bad_pixels : array_like of bool, optional
        A mask of the pixels to interpolate, in the shape of a frame. Gaps may have any width.
    repair : bool, optional
        With False, only `bad_pixels` and pixels without any value are interpolated.
    threads : int, optional
        By default the cores that the process may use, and one for each of Dask's tasks.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        Finite float32 numbers in the layout of `counts`; lazily for a Dask array.

    Warns
    -----
    ScanWarning
        If the counts are saturated, the flats or the darks disagree among themselves, or over 5% of
        the pixels or most of any one view look defective. For a Dask array, these warnings come
        when it is computed.

    See Also
    --------
    check_scan : Tests the result against its own reconstruction.
    remove_rings : Corrects pixels whose gain is only slightly off.

    Notes
    -----
    A defect is a spike that stays on its pixel, or appears in a single view. Spikes that move along
    a track from view to view are thin objects, such as wires, and are kept.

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
    counts, mask = split_mask(counts)
    counts = as_array(counts, "counts")
    if counts.dtype.kind not in "iuf" or counts.ndim not in (2, 3) or not counts.size:
        raise ValueError(
            f"`counts` has the shape {counts.shape} and the dtype {counts.dtype}; pass real "
            "numbers, with one frame of one or two axes per view"
        )
    lazy = hasattr(counts, "dask")
    views, *frame_shape = counts.shape
    shape = tuple(frame_shape)
    if threads is None:
        threads = 1 if lazy else default_threads()
    threads = positive_int(threads, "threads")
    flats = None if flats is None else _read_frames(flats, "flats", shape)
    darks = _read_frames(0 if darks is None else darks, "darks", shape)
    flat_series = None
    if flat_views is not None:
        flat_series = FlatSeries.of(flats, _read_flat_views(flat_views, flats), views, lazy)
        flats = flats[:: -(-len(flats) // SAMPLED_VIEWS)]

    step = -(-views // SAMPLED_VIEWS)
    samples = [counts[first::step] for first in (0, 1)]
    if mask is not None:
        samples = [np.where(mask[n::step], np.nan, sample) for n, sample in enumerate(samples)]
    calibrate: Any = import_extra("dask", "dask").delayed(_calibrate) if lazy else _calibrate
    detector = calibrate(
        *samples,
        views,
        flats,
        darks,
        air=_read_air(air, shape),
        bad_pixels=_read_bad_pixels(bad_pixels, shape),
        repair=bool(repair),
        flats_may_differ=flat_views is not None or air is not None,
    )
    if not lazy:
        return _convert(counts, mask, flat_series, detector, threads)

    arrays = import_extra("dask.array", "dask")
    if max(counts.numblocks[1:]) > 1:  # a pixel is judged by its neighbours
        counts = counts.rechunk(("auto", *(-1 for _ in shape)))
    flats = None if flat_series is None else arrays.stack([flat_series[n] for n in range(views)])
    per_view = [None if x is None else x.rechunk(counts.chunks) for x in (mask, flats)]
    meta = np.empty((0,) * counts.ndim, "float32")
    return counts.map_blocks(_convert, *per_view, detector, threads, dtype="float32", meta=meta)


def _read_frames(given: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Check flats or darks, and return them as a stack in which masked values are NaN."""
    frames, mask = split_mask(given)
    frames = as_array(frames, name)
    if not frames.ndim:
        frames = np.broadcast_to(frames, shape)
    fits = shape in (frames.shape, frames.shape[1:])
    if not (fits and frames.size and frames.dtype.kind in "iuf"):
        raise ValueError(
            f"`{name}` has the shape {frames.shape} and the dtype {frames.dtype}, but a frame of "
            f"`counts` has the shape {shape}; pass real numbers, as one such frame or a stack"
        )
    if mask is not None:
        frames = np.where(mask, np.nan, frames)
    return frames[None] if frames.shape == shape else frames


def _read_flat_views(flat_views: Any, flats: Any) -> NDArray:
    numbers = finite_array(flat_views, "flat_views")
    count = 0 if flats is None else len(flats)
    if not count or numbers.shape != (count,):
        raise ValueError(
            f"`flat_views` has the shape {numbers.shape}, but there are {count} `flats`; pass the "
            "number of one view for each flat"
        )
    return numbers


def _read_bad_pixels(bad_pixels: Any, shape: tuple[int, ...]) -> NDArray:
    if bad_pixels is None:
        return np.atleast_2d(np.zeros(shape, bool))
    mask = np.asarray(as_array(bad_pixels, "bad_pixels"))
    if mask.shape != shape or mask.dtype.kind not in "biu" or mask.all():
        raise ValueError(
            f"`bad_pixels` has the shape {mask.shape} and the dtype {mask.dtype}; pass a mask in "
            f"the shape of a frame, {shape}, which is True for the bad pixels only"
        )
    return np.atleast_2d(mask != 0)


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


def _calibrate(
    views: NDArray,
    next_views: NDArray,
    total_views: int,
    flats: Any,
    darks: Any,
    *,
    air: NDArray | None,
    bad_pixels: NDArray,
    repair: bool,
    flats_may_differ: bool,
) -> Detector:
    """Calibrate the detector from its fields and a sample of the views, and warn of faults."""
    views = views.reshape(len(views), *bad_pixels.shape)
    darks = np.asarray(darks)
    flats = None if flats is None else np.asarray(flats).reshape(len(flats), *bad_pixels.shape)
    with np.errstate(all="ignore"):
        dark = mean_frame(darks)
        flat = None if flats is None else mean_frame(flats)
        dark_level = float(np.median(np.nan_to_num(dark)))
        open_beam = float(np.median(np.nan_to_num((views[0] if flat is None else flat) - dark)))
        if flat is not None and not open_beam > 0:
            raise ValueError(
                "`flats` are no brighter than `darks`; pass the frames with the beam on as "
                "`flats`, and those with it off as `darks`"
            )
        warn_if_darks_disagree(darks, abs(open_beam))
        if flats is not None and not flats_may_differ:
            warn_if_flats_disagree(flats, dark_level)

        if repair:
            bad_pixels = bad_pixels | marked_gaps(views)
        detector = Detector.from_fields(dark, flat, air, bad_pixels, repair)
        detector = with_recurring_defects(detector, views, next_views, total_views)
        typical_counts = float(np.median([detector.mean_counts(view) for view in views]))
        detector = replace(detector, typical_counts=typical_counts)
        for name, frames in ("counts", views), ("flats", flats):
            ceiling = None if frames is None else ceiling_of(frames)
            if ceiling is not None and warn_if_saturated(frames, name, ceiling, detector.bad):
                break
    return detector


def _convert(
    counts: NDArray,
    mask: NDArray | None,
    flats: Any,
    detector: Detector,
    threads: int,
    block_info: Any = None,
) -> NDArray:
    """Convert all views, or Dask's block of them. `flats` has a flat for each view, or is None."""
    out = np.empty(counts.shape, "float32")
    repaired = np.zeros(len(counts))

    def convert_views(views: slice) -> None:
        for view in range(views.start, views.stop):
            calibrated = detector if flats is None else detector.with_flat(flats[view])
            masked = None if mask is None else mask[view]
            repaired[view] = calibrated.convert(counts[view], masked, out[view])

    in_chunks(convert_views, len(counts), 1, PIXEL_COST * detector.dark.size, threads)
    first_view = block_info[0]["array-location"][0][0] if block_info else 0
    lost = first_view + np.flatnonzero(repaired > 0.5)
    if lost.size:
        warn(
            f"`counts` has no usable numbers in most of {lost.size} views, such as view {lost[0]}; "
            "check `flats` and `darks`, or if the shutter was closed, leave those views out",
            ScanWarning,
        )
    elif repaired.mean() > MOST_REPAIRED:
        warn(
            f"{repaired.mean():.0%} of `counts` look like defects, and were interpolated; "
            "check `flats` and `darks`, or pass `repair=False` if the detail is real",
            ScanWarning,
        )
    return out
