"""Warnings about a finished TV reconstruction."""

from typing import Any

import numpy as np

from .._messages import ScanWarning, warn
from .._sinograms.margin import margins_for
from .problem import Problem

#: The attenuation of whatever lies outside the image piles up in its outermost pixels. A face shows
#: that if it is this many times as bright as a layer further in, and reaches this fraction of the
#: image's typical value.
FACE_CONTRAST = 1.3
FACE_LEVEL = 0.3
#: That layer lies at this fraction of the image's width, beyond the reach of the bright rim.
LAYER_DEPTH = 12


def warn_if_truncated(problem: Problem, scaled_image: Any) -> None:
    """Warn if an image without a margin has a bright rim, because it truncates the object."""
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
        margins = margins_for(problem.image, problem.rays, problem.data, *problem.ray_factors[-1:])
        if margins[axis, bright].any():
            warn(
                f"The object reaches past the image along axis {axis}, and this truncation makes "
                'the edge of the image too bright; pass `margin="auto"`',
                ScanWarning,
            )
            return
