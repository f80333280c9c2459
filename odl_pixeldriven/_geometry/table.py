"""Turning rays and an image grid into the numbers that the kernels read.

`_kernels.beams` and `_kernels.panel` define the rows of the table.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._kernels.footprint import PAD
from .._kernels.spec import ARC, FLAT, PARALLEL
from .grid import Grid
from .rays import Orbit, Rays, cross, dot


@dataclass(frozen=True)
class Table:
    """One scan of one image grid, in pixel and bin indices."""

    beam: int
    views: NDArray  #: (views, 12)
    shape: tuple[int, ...]  #: of the image; of one slice for a stack
    bins: tuple[int, ...]
    #: For some views, the factor from the kernels' sums to line integrals, to be broadcast.
    factor: Callable[[slice], NDArray]
    #: Per line along the image's last axis, the index range inside the source's orbit.
    spans: NDArray
    #: Bins from one pixel to the next, at most, in the middle of the image and anywhere.
    ratios: tuple[float, float]
    slices: int = 0  #: of a stack; 0 for anything else

    @property
    def left_out(self) -> int:
        """Pixels on or outside the source's orbit."""
        return int((self.shape[-1] - np.diff(self.spans).astype(np.int64)).sum())


def build_table(image: Grid, rays: Rays, degree: int) -> Table:
    """Return the table for a profile of the given degree."""
    if is_stack(image, rays):
        bins = Grid(rays.bins.first[:1], rays.bins.step[:1], rays.bins.shape[:1])
        plane = Grid(image.first[:2], image.step[:2], image.shape[:2])
        table = build_table(plane, Rays(rays.origin[:, :2], rays.axes[:, :1, :2], bins), degree)
        return replace(table, slices=image.shape[2])
    # The position of bin 0, which puts the profile's knots on whole numbers.
    shift = PAD + (1 - degree) / 2
    with np.errstate(all="ignore"):
        if rays.source is None:
            table = _parallel(image, rays, shift)
        elif rays.curvature is None:
            table = _flat(image, rays, rays.source, shift)
        else:
            table = _arc(image, rays, rays.source, rays.curvature, shift)
    if not np.isfinite(table.views).all():
        raise ValueError(
            "the lengths in `vol_space` and `geometry` are too far apart for float64; "
            "give both in the same unit"
        )
    return table


def is_stack(image: Grid, rays: Rays) -> bool:
    """Tell whether each slice of a volume is seen by the detector row with its number alone."""
    if rays.source is not None or rays.bins.shape[1:] != image.shape[2:] or len(image.shape) < 3:
        return False
    u, v = np.moveaxis(_parallel_forms(image, rays), 1, 0)
    lever = np.array([*image.shape, 1])
    slack = 1e-9 + 8 * np.spacing(abs(image.first[2])) / image.step[2]
    return bool(max(np.abs((v - [0, 0, 1, 0]) * lever).max(), np.abs(u[:, 2]).max()) < slack)


def _forms(image: Grid, vectors: NDArray, base: NDArray) -> NDArray:
    """Return ``vectors · (x - base)`` as affine functions of the pixel index."""
    constant = dot(vectors, (image.first - base)[:, None])
    return np.concatenate([vectors * image.step, constant[..., None]], axis=-1)


def _parallel_forms(image: Grid, rays: Rays) -> NDArray:
    forms = _forms(image, rays.duals, rays.origin)
    forms[..., -1] -= rays.bins.first
    return forms / rays.bins.step[:, None]


def _density(image: Grid, rays: Rays) -> float:
    """Return the size of a pixel over the size of a bin."""
    skew = np.sqrt(np.linalg.det(rays.axes[0] @ rays.axes[0].T))
    return float(image.step.prod() / (rays.bins.step.prod() * skew))


def _rows(depth: NDArray, positions: NDArray) -> NDArray:
    """Lay out the forms of a flat detector."""
    forms = np.concatenate([depth, positions], axis=1).reshape(len(depth), -1)
    return forms if forms.shape[1] == 12 else np.pad(forms, ((0, 0), (3, 3)))


def _parallel(image: Grid, rays: Rays, shift: float) -> Table:
    positions = _parallel_forms(image, rays)
    positions[..., -1] += shift
    depth = np.zeros_like(positions[:, :1])
    depth[..., -1] = 1
    factor = np.full((1,) * len(image.shape), _density(image, rays))
    ratio = float(np.abs(positions[..., :-1]).max())
    views, spans = _rows(depth, positions), _spans(image, None)
    return Table(
        PARALLEL, views, image.shape, rays.bins.shape, lambda _: factor, spans, (ratio, ratio)
    )


def _flat(image: Grid, rays: Rays, source: NDArray, shift: float) -> Table:
    towards, normal, duals = rays.origin - source, rays.normal, rays.duals
    distance = dot(towards, normal)
    normal, distance = normal * np.sign(distance)[:, None], np.abs(distance)
    foot = -dot(duals, towards[:, None])  # the detector's parameters straight across the source
    unit = _typical_depth(image, rays)
    depth = _forms(image, normal[:, None], source) / unit
    offset = (foot - rays.bins.first) / rays.bins.step + shift
    scale = distance[:, None] / rays.bins.step / unit
    positions = _forms(image, duals, source) * scale[..., None] + offset[..., None] * depth
    gram, mesh = rays.axes[0] @ rays.axes[0].T, rays.bins.mesh()
    density = _density(image, rays) / unit

    def factor(distance: NDArray, *foot: NDArray) -> NDArray:
        sides = [u - centre for u, centre in zip(mesh, foot, strict=True)]
        if len(sides) == 1:
            return np.hypot(distance, sides[0]) * density
        u, v = sides
        length = np.sqrt(distance**2 + u**2 + v**2 + 2 * gram[0, 1] * u * v)
        return length * (distance * density / unit)

    per_view = _per_view(factor, np.column_stack([distance, foot]), len(mesh))
    slant = dot(towards, towards) / distance**2  # a tilted detector stretches the shadows
    steps = (scale * slant[:, None])[..., None] * np.abs(duals * image.step)
    ratios = _ratios(image, rays, float(steps.max()))
    spans = _spans(image, rays.orbit)
    return Table(
        FLAT, _rows(depth, positions), image.shape, rays.bins.shape, per_view, spans, ratios
    )


def _arc(image: Grid, rays: Rays, source: NDArray, radius: float, shift: float) -> Table:
    """Tabulate the quadratic in ``h`` that says where the ray through a pixel meets the arc.

    The arc's points are ``P + 2 r h (T - h N) / (1 + h²)``, from its middle ``P`` with the
    tangent ``T`` and the outward normal ``N``. One of them is in line with source and pixel.
    """
    (middle,), (step,), (count,) = rays.bins.middle, rays.bins.step, rays.bins.shape
    axis, normal = rays.axes[:, 0], rays.normal
    tangent = np.cos(middle) * axis - np.sin(middle) * normal
    outward = np.sin(middle) * axis + np.cos(middle) * normal
    towards = rays.points(np.array([[middle]]))[:, 0] - source
    unit = radius * _typical_depth(image, rays) * np.sign(cross(towards, tangent))
    vectors = np.stack([towards - 2 * radius * outward, -radius * tangent, towards], axis=1)
    forms = _forms(image, vectors[..., ::-1] * [-1, 1], source) / unit[:, None, None]
    extras = [(count - 1) / 2 + shift, 2 / step, np.tan(count * step / 4)]
    views = np.column_stack([forms.reshape(-1, 9), np.tile(extras, (len(forms), 1))])
    angle, density = rays.bins.centres(0) - middle, _density(image, rays) / abs(unit[0])

    def factor(along: NDArray, out: NDArray) -> NDArray:
        sag = 2 * radius * np.sin(angle / 2) ** 2
        return np.hypot(along + radius * np.sin(angle), out - sag) * density

    per_view = _per_view(factor, np.column_stack([dot(towards, tangent), dot(towards, outward)]), 1)
    ratios = _ratios(image, rays, float(np.abs(forms[:, 2, :2]).max() / step))
    return Table(ARC, views, image.shape, (count,), per_view, _spans(image, rays.orbit), ratios)


def _per_view(
    factor: Callable[..., NDArray], numbers: NDArray, axes: int
) -> Callable[[slice], NDArray]:
    """Evaluate `factor` on demand from each view's `numbers`, or once if all views agree."""

    def evaluate(rows: NDArray, views: slice) -> NDArray:
        return factor(*(column.reshape(-1, *(1,) * axes) for column in rows[views].T))

    if np.ptp(numbers, axis=0).max() > 1e-14 * np.abs(numbers).max():
        return partial(evaluate, numbers)
    shared = evaluate(numbers, slice(1))
    return lambda _: shared


def _typical_depth(image: Grid, rays: Rays) -> float:
    """Return a length that brings the depths to about 1, whatever the user's unit."""
    assert rays.orbit is not None
    return rays.orbit.radius or float(image.size.max())


def _ratios(image: Grid, rays: Rays, on_axis: float) -> tuple[float, float]:
    """Estimate the largest step between pixels from the step on the rotation axis."""
    assert rays.orbit is not None
    reach = float(np.linalg.norm(rays.orbit.across(image.corners()), axis=1).max())
    return on_axis, on_axis / max(1 - reach / _typical_depth(image, rays), 1e-9)


def _spans(image: Grid, orbit: Orbit | None) -> NDArray:
    spans = np.zeros((*image.shape[:-1], 2), np.int32)
    spans[..., 1] = image.shape[-1]
    if orbit is None or np.linalg.norm(orbit.across(image.corners()), axis=1).max() < orbit.radius:
        return spans
    first, *others = (x - centre for x, centre in zip(image.mesh(), orbit.centre, strict=True))
    squares = sum(x * x for x in others)
    heights = sum(x * a for x, a in zip(others, orbit.axis[1:], strict=True))
    for span, x in zip(spans, first, strict=True):  # the orbit is convex: one range per line
        inside = (x * x + squares - (x * orbit.axis[0] + heights) ** 2 < orbit.radius**2)[0]
        span[..., 0] = inside.argmax(axis=-1)
        span[..., 1] = span[..., 0] + inside.sum(axis=-1)
    return spans
