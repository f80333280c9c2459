"""Turning rays and an image grid into the numbers that the kernels read.

The files in `kernels.beams` define the rows of the table.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..kernels.beams.footprint import PAD
from ..kernels.spec import ARC, FLAT, PARALLEL
from .grid import Grid
from .rays import Rays, cross, dot
from .spans import spans_of
from .steps import Steps, steps_of

#: From the kernels' sums to line integrals, to be broadcast. Where the views differ in it, it is
#: a function of some of them, since it could be as large as the sinogram.
Factor: TypeAlias = NDArray | Callable[[slice], NDArray]


@dataclass(frozen=True)
class Table:
    """One scan of one image grid, in pixel and bin indices."""

    beam: int
    views: NDArray  #: one row each
    shape: tuple[int, ...]  #: of the image; of one slice for a stack
    bins: tuple[int, ...]
    factor: Factor
    #: Per line along the image's last axis, the index range of the pixels that count.
    spans: NDArray
    steps: Steps
    slices: int = 0  #: of a stack; 0 for anything else

    @property
    def left_out(self) -> int:
        """Pixels that come too near to the source."""
        return int((self.shape[-1] - np.diff(self.spans).astype(np.int64)).sum())


def build_table(
    image: Grid, rays: Rays, degree: int, area: bool, stack: bool, gains: NDArray | None = None
) -> Table:
    """Return the table for a pixel model and a profile; that of a `stack` if it is one.

    `gains`, one for each view, take the place of the factor that gives line integrals.
    """
    if stack and is_stack(image, rays):
        table = build_table(*one_slice(image, rays), degree, area, False, gains)
        return replace(table, slices=image.shape[2])
    # The position of bin 0, which puts the profile's knots on whole numbers.
    shift = PAD + (1 - degree) / 2
    beam = PARALLEL if rays.source is None else FLAT if rays.curvature is None else ARC
    tabulate = (_parallel, _flat, _arc if len(image.shape) == 2 else _cylinder)[beam]
    with np.errstate(all="ignore"):
        views, factor = tabulate(image, rays, shift)
        if len(image.shape) == 2:
            views = np.column_stack([views, _source_indices(image, rays)])
    if not np.isfinite(views).all():
        raise ValueError(
            "the lengths in `vol_space` and `geometry` are too far apart for float64; "
            "give both in the same unit"
        )
    if gains is not None:
        factor = _per_view(np.positive, rays, [(gains, 10 * gains.max())])
    spans = spans_of(image, rays.field, area)
    steps = steps_of(image, rays)
    return Table(beam, views, image.shape, rays.bins.shape, factor, spans, steps)


def is_stack(image: Grid, rays: Rays) -> bool:
    """Tell whether each slice of a volume is seen by the detector row with its number alone."""
    if rays.source is not None or rays.bins.shape[1:] != image.shape[2:] or len(image.shape) < 3:
        return False
    u, v = np.moveaxis(_parallel_forms(image, rays), 1, 0)
    lever = np.array([*image.shape, 1])
    slack = 1e-9 + 8 * np.spacing(abs(image.first[2])) / image.step[2]
    return bool(max(np.abs((v - [0, 0, 1, 0]) * lever).max(), np.abs(u[:, 2]).max()) < slack)


def one_slice(image: Grid, rays: Rays) -> tuple[Grid, Rays]:
    """Return the 2D scan that each slice of a stack has."""
    flat = Rays(rays.origin[:, :2], rays.axes[:, :1, :2], rays.bins.leading(1))
    direction = None if rays.direction is None else rays.direction[:, :2]
    return image.leading(2), replace(flat, direction=direction)


def typical_depth(image: Grid, rays: Rays) -> float:
    """Return the length that brings the depths to about 1, whatever the user's unit."""
    assert rays.source is not None
    return float(max(np.abs(rays.source - image.middle).max(), image.size.max()))


def _forms(image: Grid, vectors: NDArray, base: NDArray) -> NDArray:
    """Return ``vectors · (x - base)`` as affine functions of the pixel index."""
    constant = dot(vectors, (image.first - base)[:, None])
    return np.concatenate([vectors * image.step, constant[..., None]], axis=-1)


def _source_indices(image: Grid, rays: Rays) -> NDArray:
    """Return the sources in homogeneous pixel indices. Parallel rays come from infinity."""
    if rays.source is None:
        return np.pad(rays.heading * (image.step.max() / image.step), ((0, 0), (0, 1)))
    return np.pad((rays.source - image.first) / image.step, ((0, 0), (0, 1)), constant_values=1)


def _parallel_forms(image: Grid, rays: Rays) -> NDArray:
    forms = _forms(image, rays.duals, rays.origin)
    forms[..., -1] -= rays.bins.first
    return forms / rays.bins.step[:, None]


def _rows(depth: NDArray, positions: NDArray) -> NDArray:
    """Lay out the forms of a flat detector."""
    forms = np.concatenate([depth, positions], axis=1).reshape(len(depth), -1)
    return forms if forms.shape[1] == 12 else np.pad(forms, ((0, 0), (3, 3)))


def _parallel(image: Grid, rays: Rays, shift: float) -> tuple[NDArray, Factor]:
    positions = _parallel_forms(image, rays)
    positions[..., -1] += shift
    depth = np.zeros_like(positions[:, :1])
    depth[..., -1] = 1
    density = image.step.prod() / rays.bin_size
    return _rows(depth, positions), _per_view(np.positive, rays, [(density, density.max())])


def _flat(image: Grid, rays: Rays, shift: float) -> tuple[NDArray, Factor]:
    assert rays.source is not None
    towards = rays.origin - rays.source
    unit = typical_depth(image, rays)
    bins = rays.bins
    distance = dot(towards, rays.heading)
    foot = -dot(rays.duals, towards[:, None])  # the parameters straight across the source
    depth = _forms(image, rays.heading[:, None], rays.source) / unit
    offset = (foot - bins.first) / bins.step + shift
    scale = distance[:, None] / bins.step / unit
    positions = _forms(image, rays.duals, rays.source) * scale[..., None]
    # Dividing by a small depth undoes this sum and magnifies its rounding, so it is rounded once.
    positions = _multiply_add(offset[..., None], depth, positions)
    # From here on, lengths count in each view's distance, so that their squares stay in range.
    gain = (distance / unit) ** len(bins.shape) * image.step.prod() / rays.bin_size
    lengths = np.sqrt(dot(rays.axes, rays.axes))
    skew = dot(rays.axes[:, 0], rays.axes[:, -1]) / (lengths[:, 0] * lengths[:, -1])
    lengths = lengths / distance[:, None]
    mesh = bins.mesh()

    def factor(gain: NDArray, skew: NDArray, *numbers: NDArray) -> NDArray:
        u = mesh[0] * numbers[0] - numbers[len(mesh)]
        if len(mesh) == 1:
            return np.sqrt(1 + u * u) * gain
        v = mesh[1] * numbers[1] - numbers[3]
        squares = (1 + u * u) + v * (v + 2 * skew * u if skew.any() else v)
        return np.multiply(np.sqrt(squares, out=squares), gain, out=squares)

    columns = [(gain, gain.max()), (np.where(np.abs(skew) < 1e-15, 0, skew), 1.0)]
    columns += [(x, x.max()) for x in lengths.T] + [(x, 1.0) for x in (foot * lengths).T]
    return _rows(depth, positions), _per_view(factor, rays, columns)


def _multiply_add(a: NDArray, b: NDArray, c: NDArray) -> NDArray:
    """Return ``a b + c`` rounded once, by Dekker's exact product and Knuth's exact sum."""
    a_high, b_high = (x * 134217729 - (x * 134217729 - x) for x in (a, b))  # 26 bits each
    a_low = a - a_high
    b_low = b - b_high
    product = a * b
    lost = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    total = product + c
    added = total - product
    return total + (lost + (product - (total - added)) + (c - added))


def _arc(image: Grid, rays: Rays, shift: float) -> tuple[NDArray, Factor]:
    """Tabulate the quadratic in ``h`` that says where the ray through a pixel meets the arc.

    The arc's points are ``P + 2 r h (T - h N) / (1 + h²)``, from its middle ``P`` with the
    tangent ``T`` and the outward normal ``N``. One of them is in line with source and pixel.
    """
    assert rays.source is not None
    assert rays.curvature is not None
    (step,) = rays.bins.step
    (count,) = rays.bins.shape
    radius = rays.curvature
    towards, tangent, outward = _arc_middle(rays)
    unit = radius * typical_depth(image, rays) * np.sign(cross(towards, tangent))
    vectors = np.stack([towards - 2 * radius * outward, -radius * tangent, towards], axis=1)
    forms = _forms(image, vectors[..., ::-1] * [-1, 1], rays.source) / unit[:, None, None]
    extras = [(count - 1) / 2 + shift, 2 / step, np.tan(count * step / 4)]
    views = np.column_stack([forms.reshape(-1, 9), np.tile(extras, (len(forms), 1))])
    return views, _ray_lengths(rays, image.step.prod() / step / abs(unit[0]))


def _cylinder(image: Grid, rays: Rays, shift: float) -> tuple[NDArray, Factor]:
    assert rays.source is not None
    assert rays.curvature is not None
    bins = rays.bins
    radius = rays.curvature
    upward = rays.axes[:, 1]
    towards, tangent, outward = _arc_middle(rays)
    vectors = np.stack([outward / radius, tangent / radius, upward / bins.step[1]], axis=1)
    along, out, up = (dot(towards, axis) for axis in (tangent, outward, upward))
    column, row = (np.array(bins.shape) - 1) / 2 + shift
    row = row - up / bins.step[1]
    arc = -along / radius, 1 - out / radius, np.sign(out), column, 2 / bins.step[0], row
    views = np.column_stack(
        [_forms(image, vectors, rays.source).reshape(-1, 12), *np.broadcast_arrays(*arc)]
    )
    return views, _ray_lengths(rays, image.step.prod() / bins.step.prod() / radius**2)


def _arc_middle(rays: Rays) -> tuple[NDArray, NDArray, NDArray]:
    """Return the ray to the middle of an arc, and the arc's tangent and outward normal there."""
    tangent, outward = rays.arc_axes(rays.bins.middle[0])
    return rays.middle - rays.source, tangent[:, 0], outward[:, 0]


def _ray_lengths(rays: Rays, gain: float) -> Factor:
    """Return the distances from the source to a curved detector's bins, times `gain`."""
    assert rays.curvature is not None
    radius = rays.curvature
    u, *heights = rays.bins.mesh()
    angle = u - rays.bins.middle[0]
    towards, *axes = _arc_middle(rays)

    def factor(along: NDArray, out: NDArray, *up: NDArray) -> NDArray:
        sag = 2 * radius * np.sin(angle / 2) ** 2
        flat = np.hypot(along + radius * np.sin(angle), out - sag)
        return (
            np.sqrt(flat**2 + (up[0] + (heights[0] - rays.bins.middle[1])) ** 2) if up else flat
        ) * gain

    axes += [rays.axes[:, 1]] if heights else []
    return _per_view(factor, rays, [(dot(towards, a), np.abs(towards).max()) for a in axes])


def _per_view(
    factor: Callable[..., NDArray], rays: Rays, columns: list[tuple[NDArray, float]]
) -> Factor:
    """Evaluate `factor` on demand from each view's numbers, or once if all views agree.

    Each column of numbers comes with the size against which its differences count.
    """

    def evaluate(views: slice) -> NDArray:
        return factor(*(x[views].reshape(-1, *(1,) * len(rays.bins.shape)) for x, _ in columns))

    varies = any(np.ptp(numbers) > 1e-13 * size for numbers, size in columns)
    return evaluate if varies else evaluate(slice(1))
