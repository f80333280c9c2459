"""The roll of a panel, by registering projections with the mirror images of their opposites.

Opposite parallel projections ``P`` and ``Q`` are mirror images of each other about the line onto
which the rotation axis projects. With ``a`` along that line and ``b`` across it, its position and
its roll minimise

    Σ (P(a, b) - Q(a, -b))².

Both are fitted together, so that the object's outline and its inner detail each count for what they
show: a ball's outline fits any roll, and its pores decide. A search over all rolls on binned images
is followed by Newton's method on ever finer ones. The standard error comes from the scatter between
tiles of the images. A cone beam is rebinned to parallel beams first, row by row, which holds
approximately. This arrangement is our own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import TURN, distinct, unroll, usual_step
from ..._solvers.binning import binned
from .bands import HALF_TURN_LIMIT, BandedScan
from .conjugate_rays import WIDEST_INTERPOLATION
from .seam import seam_weights

#: Pairs of opposite projections: as many as have this many pixels, within these limits. Large
#: panels average out their noise with the fewest, and so does the search over all rolls.
PAIR_PIXELS = 2**20
FEWEST_PAIRS = 12
MOST_PAIRS = 48
#: Views from which each side of a half turn's seam is extrapolated: two follow the object best.
SEAM_VIEWS = 2
#: The most pixels across the images in the search over all rolls, and in the last refinement.
COARSEST_SIZE = 96
FINEST_SIZE = 384
#: Binning leaves at least this many rows.
FEWEST_BINNED_ROWS = 12
#: The search reaches this far to both sides. Electron microscopes have rolls of 10° and more.
LARGEST_ROLL = np.deg2rad(20)
#: The blur, in pixels, that makes the images smooth enough for Newton's method.
BLUR = 1.0
#: A roll at which the mirror images overlap less than this, relative to none, could fit by chance.
SMALLEST_OVERLAP = 0.4
#: Newton's method usually converges in three or four iterations, to a step below this many pixels.
MOST_ITERATIONS = 12
STEP_TOLERANCE = 0.003
#: Away from a cone's mid-plane, opposite rays pass a point at different heights. A point counts
#: half where they differ by this many pixels.
LARGEST_PARALLAX = 1.5
#: The images are cut into this many tiles per side. Their errors are taken to be correlated over a
#: Gaussian of this many tiles: in a cone, the two flanks of a feature err in opposite directions.
TILES = 24
CORRELATED_TILES = 4
#: This fraction of the images' variance is added to the mismatch, so that air does not match air.
VARIANCE_FLOOR = 1e-3


class AxisLine(NamedTuple):
    """The projection of the rotation axis on the panel."""

    centre: float  #: the bin at which it crosses the middle row
    roll: float


def fit_roll(scan: BandedScan, centre: float, height: float) -> tuple[float, float]:
    """Return the roll and its standard error, given the axis's `centre` at some `height`."""
    images = _opposite_projections(scan, centre)
    if not (images.size and np.ptp(images) > 0):
        return 0.0, np.inf
    size = max(scan.data.shape[1], scan.height)
    factor = 2 ** max(int(np.ceil(np.log2(size / COARSEST_SIZE))), 0)
    few_pairs = images[:, :: max(images.shape[1] // FEWEST_PAIRS, 1)]
    line = _Registration(few_pairs, factor, scan).search(centre, height)
    line, error = _Registration(images, factor, scan).refine(line)
    while factor > 1 and size / (factor // 2) <= FINEST_SIZE:
        factor //= 2
        line, error = _Registration(images, factor, scan).refine(line)
    return line.roll, error


def _opposite_projections(scan: BandedScan, centre: float) -> NDArray:
    """Return pairs of opposite parallel projections, indexed by side, pair, bin and row."""
    views = distinct(unroll(scan.angles, TURN))
    angles = views.angles
    view_of_angle = np.unique(views.which, return_index=True)[1]
    if np.isinf(scan.distance) and scan.angular_range < HALF_TURN_LIMIT:
        weights = seam_weights(angles, SEAM_VIEWS)
        used = np.flatnonzero(weights.any(axis=0))
        return np.tensordot(weights[:, used], scan.data[view_of_angle[used]], 1)[:, None]

    bins = np.arange(scan.data.shape[1])
    fan_angles = np.arctan((bins - centre) / scan.distance)
    closed_angles = np.r_[angles, angles[0] + TURN]
    can_interpolate = np.diff(closed_angles) <= WIDEST_INTERPOLATION * usual_step(np.diff(angles))
    candidates = angles[0] + np.pi * np.arange(MOST_PAIRS) / MOST_PAIRS
    wanted = np.stack([candidates, candidates + np.pi])[..., None] + fan_angles
    wanted = (wanted - angles[0]) % TURN + angles[0]
    positions = np.interp(wanted, closed_angles, np.arange(len(angles) + 1))
    before = np.minimum(positions.astype(int), len(angles) - 1)
    usable = np.flatnonzero(can_interpolate[before].all(axis=(0, 2)))
    pairs = max(PAIR_PIXELS // scan.data[0].size, FEWEST_PAIRS)
    usable = usable[:: max(len(usable) // pairs, 1)]
    before = before[:, usable]
    fractions = (positions[:, usable] - before)[..., None].astype("float32")
    earlier = scan.data[view_of_angle[before], bins]
    later = scan.data[view_of_angle[(before + 1) % len(angles)], bins]
    return earlier + fractions * (later.astype("float32") - earlier)


class _Comparison(NamedTuple):
    """Both sides of all pairs at mirrored points. Arrays are indexed by side, point and pair."""

    values: NDArray
    derivatives: NDArray  #: by a shift across the axis and by the roll, on a new first axis
    tiles: NDArray  #: the tile of each point

    @property
    def residual(self) -> NDArray:
        return self.values[0] - self.values[1]


class _Registration:
    """The pairs at one resolution. Lengths are in unbinned bins, heights from the middle row."""

    def __init__(self, images: NDArray, factor: int, scan: BandedScan) -> None:
        from scipy.ndimage import gaussian_filter  # not needed at start-up

        bins, rows = images.shape[2:]
        row_height = scan.row_height
        row_factor = max(min(factor // row_height, rows // FEWEST_BINNED_ROWS), 1)
        factors = np.array([factor, row_factor])
        images = np.stack([binned(side, factors) for side in images / np.abs(images).max()])
        self._shape = np.array(images.shape[2:])
        self._step = factors * [1, row_height]
        self._first = (factors - 1) / 2 * [1, row_height] - [0, (rows - 1) / 2 * row_height]
        self._radius = max(bins, rows * row_height) / 2
        #: By about how many bins a point's two projections differ in height, per bin of height.
        self._parallax = bins / 2 / abs(scan.distance)

        images = gaussian_filter(images, (0, 0, BLUR, BLUR), mode="nearest")
        self._floor = VARIANCE_FLOOR * images.var()
        along_u, along_v = np.gradient(images, *self._step, axis=(2, 3))
        fields = np.stack([images, along_u, along_v], axis=-1).astype("float32")
        #: Indexed by the side, the pixel, the pair, and the value or one of its derivatives.
        self._fields = np.moveaxis(fields, 1, 3).reshape(2, self._shape.prod(), -1, 3).copy()

    def search(self, centre: float, height: float) -> AxisLine:
        """Try all rolls, in steps that move the panel's edge by about two pixels."""
        count = int(np.ceil(LARGEST_ROLL * self._radius / (2 * self._step[0])))
        best = AxisLine(centre, 0.0)
        least_mismatch = np.inf
        fewest_points = max(SMALLEST_OVERLAP * len(self._compare(best).tiles), 1)
        for roll in sorted(np.linspace(-LARGEST_ROLL, LARGEST_ROLL, 2 * count + 1), key=abs):
            line = AxisLine(centre - np.tan(roll) * height, roll)
            for _ in range(2):  # the given centre belongs to a level band, and may be biased
                comparison = self._compare(line)
                if len(comparison.tiles) < fewest_points:
                    break
                gradients, hessian = _newton_system(comparison)
                curvature = max(hessian[0, 0], 1e-30)
                shift = -gradients[0].sum() / curvature
                remaining = np.sum(comparison.residual**2) - curvature * min(shift**2, 1)
                mismatch = max(remaining, 0) / comparison.residual.size + self._floor
                mismatch /= comparison.values.var() + self._floor
                line = self._moved(line, np.array([shift, 0.0]))
            else:
                if mismatch < least_mismatch:
                    best = line
                    least_mismatch = mismatch
        return best

    def refine(self, line: AxisLine) -> tuple[AxisLine, float]:
        """Return the best line near a given one, and the standard error of its roll."""
        for _ in range(MOST_ITERATIONS):
            comparison = self._compare(line)
            if not len(comparison.tiles):
                return line, np.inf
            gradients, hessian = _newton_system(comparison)
            if not (hessian[0, 0] > 0 and np.linalg.det(hessian) > 0):
                return line, np.inf
            contributions = -np.linalg.solve(hessian, gradients)
            step = contributions.sum(axis=1)
            line = self._moved(line, step)
            if abs(step[0]) + abs(step[1]) * self._radius < STEP_TOLERANCE * self._step[0]:
                break
        return line, float(np.hypot(_standard_error(contributions[1]), step[1]))

    def _moved(self, line: AxisLine, step: NDArray) -> AxisLine:
        """Apply a Newton step, shortened so that nothing moves by more than two pixels."""
        length = abs(step[0]) + abs(step[1]) * self._radius
        shift, rotation = step / max(length / (2 * self._step[0]), 1)
        return AxisLine(line.centre + shift / np.cos(line.roll), float(line.roll + rotation))

    def _compare(self, line: AxisLine) -> _Comparison:
        """Sample both sides of all pairs, at the points whose mirror image is on the panel too."""
        cos, sin = np.cos(line.roll), np.sin(line.roll)
        across = (np.arange(self._shape[0]) - (self._shape[0] - 1) / 2) * self._step[0]
        along = self._first[1] + np.arange(self._shape[1]) * self._step[1]
        b, a = (x.ravel() for x in np.meshgrid(across, along, indexing="ij"))
        mirrored = np.stack([b, -b])
        u = a * sin + mirrored * cos
        v = a * cos - mirrored * sin
        pixels = (np.stack([u + line.centre, v], axis=-1) - self._first) / self._step
        border = np.minimum(2 * BLUR, self._shape / 4)  # there, the blur is one-sided
        inside = ((pixels >= border) & (pixels <= self._shape - 1 - border)).all(axis=(0, 2))

        samples = np.stack([self._interpolate(side, pixels[side, inside]) for side in (0, 1)])
        parallax = self._parallax * a[inside] / self._step[0]
        if inside.any():  # the beam's intensity may differ between the two sides
            samples[..., 0] -= samples[..., 0].mean(axis=1, keepdims=True)
        samples /= np.sqrt(1 + (parallax / LARGEST_PARALLAX) ** 2)[:, None, None]
        values, along_u, along_v = np.moveaxis(samples, -1, 0)
        u = u[:, inside, None]
        v = v[:, inside, None]
        derivatives = np.stack([cos * along_u - sin * along_v, v * along_u - u * along_v])
        # A point and its mirror image share their noise if the two sides share views.
        tiles = _tile_numbers(a[inside]) * TILES + _tile_numbers(np.abs(b[inside]))
        return _Comparison(values, derivatives, tiles)

    def _interpolate(self, side: int, pixels: NDArray) -> NDArray:
        corners = pixels.astype(int)
        x, y = (pixels - corners).T[..., None, None].astype("float32")
        index = corners @ [self._shape[1], 1]
        fields = self._fields[side]
        left = fields[index] * (1 - y) + fields[index + 1] * y
        index += self._shape[1]
        right = fields[index] * (1 - y) + fields[index + 1] * y
        return left + x * (right - left)


def _tile_numbers(coordinates: NDArray) -> NDArray:
    if not coordinates.size:
        return coordinates.astype(int)
    fractions = (coordinates - coordinates.min()) / (np.ptp(coordinates) + 1e-9)
    return (TILES * fractions).astype(int)


def _newton_system(comparison: _Comparison) -> tuple[NDArray, NDArray]:
    """Return each tile's gradient, and the Hessian, of half the sum of squares.

    At the solution, the two sides have opposite derivatives. The Hessian takes their product rather
    than a square, because their noise is independent and then adds no false curvature.
    """
    first, second = np.moveaxis(comparison.derivatives, 1, 0)
    per_point = np.einsum("kpn,pn->kp", first - second, comparison.residual)
    gradients = np.array([np.bincount(comparison.tiles, x, TILES**2) for x in per_point])
    products = first.reshape(2, -1) @ second.reshape(2, -1).T
    return gradients, -2 * (products + products.T)


def _standard_error(contributions: NDArray) -> float:
    """Return the standard error of a sum over the tiles, whose neighbours are correlated."""
    distances = np.subtract.outer(np.arange(TILES), np.arange(TILES))
    correlation = np.exp(-0.5 * (distances / CORRELATED_TILES) ** 2)
    tiles = contributions.reshape(TILES, TILES)
    return float(np.sqrt(max(np.sum(tiles * (correlation @ tiles @ correlation)), 0)))
