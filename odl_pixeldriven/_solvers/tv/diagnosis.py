"""Warnings about a finished TV reconstruction."""

import math
from typing import Any

import numpy as np

from ..._messages import ScanWarning, warn
from ..margin import margins_for
from ..stopping import History, StoppingRule
from .problem import Problem
from .weight import relative_noise

#: The attenuation of whatever lies outside the image piles up in its outermost pixels. A face shows
#: that if it is this many times as bright as a layer further in, and reaches this fraction of the
#: image's typical value.
FACE_CONTRAST = 1.3
FACE_LEVEL = 0.3
#: That layer lies at this fraction of the image's width, beyond the reach of the bright rim.
LAYER_DEPTH = 12
#: Sound measured scans leave up to this fraction of their data in the residual, through scatter,
#: beam hardening and coarse pixels.
MODEL_ERROR = 0.15
#: Regularisation adds up to this many times ``√(weight / pixels)``, on objects of small features.
REGULARISATION_BIAS = 2.0
#: The noise estimate is a median, which is low for noise that varies or is correlated.
NOISE_ALLOWANCE = 2.0


def _warn_if_truncated(problem: Problem, scaled_image: Any) -> bool:
    """Warn if an image without a margin has a bright rim, and tell whether it has."""
    for axis, count in enumerate(scaled_image.shape):
        depth = max(count // LAYER_DEPTH, 2)
        if count <= 2 * depth:
            continue
        layers = np.take(scaled_image, [0, count - 1, depth, count - 1 - depth], axis)
        other_axes = tuple(n for n in range(scaled_image.ndim) if n != axis)
        faces, interior = np.asarray(abs(layers).mean(axis=other_axes)).reshape(2, 2)
        bright = faces > np.maximum(FACE_CONTRAST * interior, FACE_LEVEL)
        if not bright.any():
            continue
        margins = margins_for(problem.image, problem.measurement)
        if margins[axis, bright].any():
            warn(
                f"The object reaches past the image along axis {axis}, and this truncation makes "
                'the edge of the image too bright; pass `margin="auto"`',
                ScanWarning,
            )
            return True
    return False


def _warn_if_unexplained(problem: Problem, relative_residual: float) -> None:
    """Warn if the final residual is far larger than the noise and the regularisation explain."""
    pixels = np.median(problem.image.shape)
    explained = MODEL_ERROR + REGULARISATION_BIAS * math.sqrt(problem.weight / pixels)
    if relative_residual <= explained:
        return
    noise = relative_noise(problem.measurement)
    if relative_residual > math.hypot(explained, NOISE_ALLOWANCE * noise):
        remedy = "`check_scan` names the likely cause"
        if problem.nonnegative:
            remedy += ", and data with negative values need `nonnegative=False`"
        warn(
            f"The image leaves {relative_residual:.0%} of the data unexplained, far more than the "
            f"noise and the weight account for, so it is probably wrong; {remedy}",
            ScanWarning,
        )


def warn_unless_converged(stopping: StoppingRule, history: History) -> None:
    """Warn if the iterations ran out."""
    remedy = "allow more iterations with `steps`, or pass a larger `weight`, which converges sooner"
    stopping.warn_unless_met(history, "reconstruct_tv", remedy)


def warn_of_faults(
    problem: Problem,
    scaled_image: Any,
    relative_residual: float,
    has_settled: bool,
    has_margin: bool,
) -> None:
    """Give the first of the warnings that applies to a finished reconstruction.

    Its residual counts only if it `has_settled`, which takes a few iterations.
    """
    is_truncated = not has_margin and _warn_if_truncated(problem, scaled_image)
    if not is_truncated and has_settled:
        _warn_if_unexplained(problem, relative_residual)
