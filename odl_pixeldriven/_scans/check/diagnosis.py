"""From the residual of a coarse scan to its likely causes. The method is our own.

Each test looks for one kind of fault. Where it finds one, it applies its remedy to the coarse scan,
and the next test continues from the corrected copy. So several faults are named together, and none
is mistaken for the consequence of another. All thresholds are fractions of the *contrast*, the
standard deviation of the data, and were set on the scans of ``examples/benchmarks/faults.py``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .fit import Fit
from .geometry import GROSS_FACTORS, Suspect, best_angles, best_centre

#: Good scans leave an excess of up to 0.05, and 0.11 with strong scatter. Above this it is a fault.
LARGEST_EXCESS = 0.15
#: A remedy is confirmed if it leaves at most this fraction of the misfit.
CONFIRMED = 0.6
#: A view is an outlier if its residual is this many times the median view's, and this large.
OUTLIER_RATIO = 5.0
OUTLIER_SIZE = 0.3
#: From this ratio on, it needs no confirmation.
CERTAIN_OUTLIER = 20.0
#: The widths, in coarse bins, over which air is looked for at each end. The wider one has less
#: noise, and the narrower one serves objects that nearly fill the detector.
END_WIDTHS = 2, 1
#: Air that is further from 0 than this changes the image's values by several percent.
LARGEST_AIR = 0.15
#: Toward the ends, a truncated object falls off and varies from view to view by more than this many
#: times its own height, per width of the detector. Air with an offset does neither.
PLATEAU_SLOPE = 1.0
PLATEAU_TEXTURE = 4.0
#: Both ends see the object if tracks from outside make up this much of the contrast there.
LARGEST_TEXTURE = 0.2
#: A residual whose mean varies this much from view to view shows a flickering beam.
LARGEST_FLICKER = 0.1
#: Misalignment is named if shifts of the views explain this much of the data and of the misfit.
SHIFT_SIZE = 0.035
SHIFT_SHARE = 0.25
#: Below this excess, no error of the geometry would show in an image.
SMALLEST_EXCESS = 0.005
#: Beam hardening is a fault if it makes flat regions uneven by this fraction of their value.
STRONG_HARDENING = 0.018
#: The most views that a message lists.
MOST_LISTED = 12


class Finding(NamedTuple):
    """A fault, and the scan after its remedy."""

    kind: str
    message: str
    corrected: Fit | None  #: None if no further test makes sense
    figure: object = None  #: what the report keeps of it


def diagnose(fit: Fit, misreading: Callable[[], dict[str, str]]) -> list[Finding]:
    """Return the faults of a scan. `misreading` looks for wrong units and orders of axes."""
    if not fit.contrast:
        message = (
            "The data are constant or NaN everywhere, so they show no object; check how they were "
            "read, and that the projections, the flats and the darks all differ."
        )
        return [Finding("blank", message, None)]
    if fit.excess > LARGEST_EXCESS / 2 and (misread := misreading()):
        return [Finding(kind, message, None) for kind, message in misread.items()]
    findings = []
    for test in (
        _outlying_views,
        _no_logarithm,
        _air,
        _negative_values,
        _wrong_geometry,
        _unexplained,
    ):
        finding = test(fit)
        if finding is not None:
            findings.append(finding)
            if finding.corrected is None or not finding.corrected.contrast:
                break
            fit = finding.corrected
    # Other faults may imitate hardening, and hardening may leave a large residual.
    if all(each.kind == "unexplained" for each in findings) and (finding := _hardening(fit)):
        return [finding]
    return findings


def _outlying_views(fit: Fit) -> Finding | None:
    bins = tuple(range(1, fit.scan.data.ndim))
    residual = fit.residual
    # A view counts by how much it differs from the median view too, in case all are unexplained.
    sizes = np.sqrt(fit.scan.mean((residual - np.median(residual, axis=0)) ** 2, bins))
    view_means = fit.scan.mean(fit.scan.data, bins).reshape(-1, *(1 for _ in bins))
    contrast = np.sqrt(np.median(fit.scan.mean((fit.scan.data - view_means) ** 2, bins)))
    outliers = sizes > max(OUTLIER_RATIO * np.median(sizes), OUTLIER_SIZE * contrast)
    if not outliers.any():
        return None
    corrected = replace(fit, scan=fit.scan.take(~outliers))
    # A wrong centre also spoils the first and last views of half a turn, but then others take over.
    if sizes.max() < CERTAIN_OUTLIER * np.median(sizes) and not _helps(corrected, fit):
        return None
    views = sorted(fit.scan.numbers[outliers].tolist())
    listed = ", ".join(map(str, views[:MOST_LISTED]))
    if len(views) > MOST_LISTED:
        listed += f" and {len(views) - MOST_LISTED} more"
    message = (
        f"The views {listed} do not fit the others, as when the shutter was closed or an angle is "
        "wrong; leave them out of the data and the angles, or give them `ray_weights` of 0."
    )
    return Finding("views", message, corrected, views)


def _no_logarithm(fit: Fit) -> Finding | None:
    ends = _Ends.of(fit)
    level = ends.levels.mean()
    is_brightest_outside = level > fit.scan.mean(fit.scan.data) + 0.3 * fit.contrast
    if fit.scan.data.min() < -0.05 * level or not is_brightest_outside:
        return None
    corrected = replace(fit, unit=1.0).with_data(-np.log(np.maximum(fit.scan.data / level, 1e-4)))
    is_confirmed = fit.excess > LARGEST_EXCESS and _helps(corrected, fit, relative=True)
    if not (is_confirmed or (ends.is_plateau and ends.height_above < 0.2 * ends.depth_below)):
        return None
    message = (
        "The data are brightest outside the object, so they look like counts or transmissions; "
        "convert them with `line_integrals`."
    )
    return Finding("logarithm", message, corrected)


def _air(fit: Fit) -> Finding | None:
    bins = tuple(range(1, fit.scan.data.ndim))
    ends = _Ends.of(fit)
    contrast = fit.contrast
    flicker = fit.scan.mean(fit.residual, bins)
    size = np.sqrt(max(np.mean(ends.levels**2) - ends.noise**2, 0))
    sees_air = fit.from_outside < LARGEST_TEXTURE * contrast
    if sees_air and ends.is_plateau and size > LARGEST_AIR * contrast:
        levels = ends.levels
        level = fit.unit * levels.mean()
        low, high = fit.unit * np.quantile(levels, [0.02, 0.98])
        if levels.std() > abs(levels.mean()) / 4:
            cause = f"The air reads {low:.2g} to {high:.2g}, so the beam's intensity drifted"
        else:
            cause = (
                f"The ends of the detector read {level:.2g} rather than 0, so either the "
                "flats do not match the beam, or the sample is in a container that is wider than "
                "the field of view"
            )
    elif flicker.std() > max(LARGEST_FLICKER * contrast, fit.from_outside):
        levels = flicker
        spread = fit.unit * flicker.std()
        cause = f"The views have offsets of about {spread:.2g}, so the beam flickered"
    else:
        return None
    corrected = fit.with_data(fit.scan.data - levels.reshape(-1, *(1 for _ in bins)))
    remedy = (
        "pass `air=` to `line_integrals` to name a part of the detector outside the sample, or "
        "subtract that part's mean from each view"
    )
    if not sees_air:
        remedy = "no bin sees air, so divide the counts of each view by a monitor of the beam"
    return Finding("air", f"{cause}; {remedy}.", corrected, float(fit.unit * levels.mean()))


def _negative_values(fit: Fit) -> Finding | None:
    negative_part = np.sqrt(fit.scan.mean(np.minimum(fit.scan.data, 0) ** 2))
    if fit.excess < LARGEST_EXCESS or negative_part < fit.misfit / 4:
        return None
    corrected = replace(fit, nonnegative=False)
    if not _helps(corrected, fit):
        return None
    low, high = np.quantile(fit.scan.data, [0.01, 0.99])
    if -low > 2 * high:
        message = (
            "The data are mostly negative, as if their logarithm lacked the minus sign; negate "
            "them, or if the object is negative, pass `nonnegative=False` to `reconstruct_tv`."
        )
        return Finding("sign", message, fit.with_data(-fit.scan.data))
    message = (
        "Only an image with negative values explains the data, as in phase contrast or with an "
        "uneven background; pass `nonnegative=False` to `reconstruct_tv`."
    )
    return Finding("negative", message, corrected)


def _wrong_geometry(fit: Fit) -> Finding | None:
    is_shifted = _is_shifted(fit)
    suspects = []
    if fit.excess > SMALLEST_EXCESS:
        angles = best_angles(fit, may_be_gross=fit.excess > LARGEST_EXCESS / 2)
        suspects += [] if angles is None else [angles]
    if is_shifted or suspects:
        suspects.append(best_centre(fit))
    best = min(suspects, key=lambda suspect: suspect.fit.misfit, default=None)
    if best is not None and _explains(best, fit):
        return Finding(best.name, _message_about(best), best.fit, best.value)
    if not is_shifted:
        return None
    message = (
        "The projections are shifted against each other, as when the sample drifted or the stage "
        "wobbled; correct the operator with `align`."
    )
    return Finding("alignment", message, None)


def _is_shifted(fit: Fit) -> bool:
    least = max(SHIFT_SIZE * fit.contrast, SHIFT_SHARE * fit.misfit, fit.from_outside / 2)
    return _explained_by_shifts(fit) >= least


def _explains(suspect: Suspect, fit: Fit) -> bool:
    if _helps(suspect.fit, fit):
        return True
    # On half a turn, a wrong range of the angles may leave less misfit than the coarse pixels do.
    gain = fit.misfit**2 - suspect.fit.misfit**2
    is_visible = gain > (SMALLEST_EXCESS * fit.contrast) ** 2
    return suspect.name == "angles" and is_visible and not _is_shifted(suspect.fit)


def _message_about(suspect: Suspect) -> str:
    if suspect.name == "centre":
        return (
            f"The centre of rotation seems to be off; add about {suspect.value:+.1f} to "
            "`centre_bin`, or leave that out to have it found."
        )
    if suspect.value in GROSS_FACTORS:
        given, true = ("a full", "half a") if suspect.value < 1 else ("half a", "a full")
        return (
            f"The range of the angles is wrong, as when {true} turn is given as {given} turn; "
            f"multiply them by {suspect.value:g}."
        )
    return (
        f"The range of the angles seems to be wrong; multiply them by about {suspect.value:.3f}, "
        'and refine that with `align` and `fit=["angle_step"]`.'
    )


def _explained_by_shifts(fit: Fit) -> float:
    """Return the root mean square of the part of the residual that shifts of the views explain."""
    roots = np.sqrt(fit.weights).reshape(len(fit.scan.data), -1)
    axes = [axis for axis in range(1, fit.scan.data.ndim) if fit.scan.data.shape[axis] > 4]
    residual = fit.residual.reshape(roots.shape) * roots
    squares = 0.0
    for axis in axes:
        slopes = np.gradient(fit.projections, axis=axis).reshape(roots.shape) * roots
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-30)
        squares += np.sum(np.einsum("qn,qn->q", slopes, residual) ** 2 - fit.noise**2)
    return float(np.sqrt(max(squares, 0) / fit.weights.sum()))


def _hardening(fit: Fit) -> Finding | None:
    if fit.hardening is None or fit.hardening.gain < STRONG_HARDENING:
        return None
    message = (
        "The image is strongly cupped, as by beam hardening; unless the object's density really "
        "rises outward, correct the data with `correct_beam_hardening`."
    )
    return Finding("hardening", message, None)


def _unexplained(fit: Fit) -> Finding | None:
    if fit.excess < LARGEST_EXCESS:
        return None
    message = (
        f"No object explains {fit.excess:.0%} of the data's contrast; check the angles, the "
        "direction of rotation and the distances, and whether the sample moved or changed."
    )
    return Finding("unexplained", message, None)


def _helps(corrected: Fit, fit: Fit, relative: bool = False) -> bool:
    if relative:
        return corrected.excess < CONFIRMED * fit.excess
    return corrected.misfit < CONFIRMED * fit.misfit


class _Ends(NamedTuple):
    """The end of the detector that is more likely to see air."""

    levels: NDArray  #: its mean in each view
    noise: float  #: of those means
    is_plateau: bool  #: whether it is flat, as air is even with an offset
    height_above: float  #: how far the data rise above it
    depth_below: float  #: and how far they fall below it

    @classmethod
    def of(cls, fit: Fit) -> "_Ends":
        rows = tuple(range(2, fit.scan.data.ndim))
        measured = fit.weights.sum(axis=(0, *rows)) > 0
        views = fit.scan.mean(fit.scan.data, rows)[:, measured]
        left, right = (cls._of_side(fit, side) for side in (views, views[:, ::-1]))
        lower, higher = sorted([left, right], key=lambda end: np.mean(end.levels**2))
        # A beam that drifts moves both ends alike, whereas an object that rotates does not.
        variation = lower.levels.std()
        is_shared = np.std(lower.levels - higher.levels) <= 2 * lower.noise + 0.3 * variation
        if higher.is_plateau and not is_shared and variation > 0.1 * abs(lower.levels.mean()):
            return lower._replace(is_plateau=False)
        return lower

    @classmethod
    def _of_side(cls, fit: Fit, views: NDArray) -> "_Ends":
        """Examine the end with which the `views` start."""
        for width in END_WIDTHS:
            noise = fit.noise / np.sqrt(width * fit.scan.data[0, 0].size)
            levels = views[:, :width].mean(axis=1)
            rises = views[:, : 2 * width][:, -width:].mean(axis=1) - levels
            low, high = np.quantile(views - levels[:, None], [0.02, 0.98])
            unit = max(high, -low) * width / views.shape[1]
            slope = np.mean(rises * np.sign(levels))
            texture = np.sqrt(max(rises.var() - 2 * noise**2, 0))
            is_plateau = bool(slope < PLATEAU_SLOPE * unit and texture < PLATEAU_TEXTURE * unit)
            if is_plateau:
                break
        return cls(levels, noise, is_plateau, high, -low)
