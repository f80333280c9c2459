"""Which pixels count: a convex set, so one range of each line along the image's last axis."""

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .rays import Circle, Fronts, dot


def spans_of(image: Grid, field: Circle | Fronts | None, area: bool) -> NDArray:
    """Return for each line the index range of the pixels whose centres lie inside `field`.

    An `area` must lie a whole pixel inside. Any nearer to the source, its shadow would be so wide
    that it reached bins whose rays pass far from it.
    """
    spans = np.zeros((*image.shape[:-1], 2), np.int32)
    spans[..., 1] = image.shape[-1]
    if isinstance(field, Circle):
        radius = max(field.radius - area * image.step.max(), 0.0)
        _keep_in_circle(image, Circle(field.centre, radius), spans)
    elif field is not None:
        _keep_in_front(image, field, area, spans)
    return spans


def _keep_in_circle(image: Grid, circle: Circle, spans: NDArray) -> None:
    if np.linalg.norm(image.corners() - circle.centre, axis=1).max() < circle.radius:
        return
    squares = (image.centres(1) - circle.centre[1]) ** 2
    for span, x in zip(spans, image.centres(0) - circle.centre[0], strict=True):
        inside = x * x + squares < circle.radius**2
        span[:] = inside.argmax(), inside.argmax() + inside.sum()


def _keep_in_front(image: Grid, fronts: Fronts, area: bool, spans: NDArray) -> None:
    slopes = fronts.headings * image.step
    count = image.shape[-1]
    # A pixel within rounding of a source's plane counts as level with it.
    offsets = image.first - fronts.sources
    starts = dot(fronts.headings, offsets) - 1e-10 * (np.abs(offsets) + image.size).max(axis=1)
    if area:
        starts -= np.abs(slopes).max(axis=1)
    least = starts + np.minimum(slopes * (np.array(image.shape) - 1), 0).sum(axis=1)
    indices = np.indices(image.shape[:-1], sparse=True)
    for slope, start in zip(slopes[least <= 0], starts[least <= 0], strict=True):
        depth = start + sum(s * n for s, n in zip(slope, indices, strict=False))
        with np.errstate(all="ignore"):
            level = np.clip(-depth / slope[-1], -1, count)
        if slope[-1] > 0:
            spans[..., 0] = np.maximum(spans[..., 0], np.minimum(np.floor(level) + 1, count))
        else:
            stop = np.ceil(level) if slope[-1] < 0 else np.where(depth > 0, count, 0)
            spans[..., 1] = np.minimum(spans[..., 1], stop)
    spans[..., 1] = spans.max(axis=-1)
