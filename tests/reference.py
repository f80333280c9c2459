"""Right answers that owe nothing to the package: the formulas, and ODL's own rays."""

import math
from fractions import Fraction

import numpy as np

DEGREES = {"box": 0, "hat": 1, "quadratic": 2}


def spline(x, degree, integrals=0):
    """The centred B-spline, or its integral, as a sum of truncated powers in extended precision."""
    x = np.clip(np.asarray(x, np.longdouble), -2, 2)
    power = degree + integrals
    terms = (
        (-1) ** k * math.comb(degree + 1, k) * np.maximum(x + (degree + 1) / 2 - k, 0) ** power
        for k in range(degree + 2)
    )
    return sum(terms) / math.factorial(power)


def response(offset, width, pixel, profile):
    """Extended precision is slow, so it skips the bins that no profile reaches."""
    result, near = np.zeros(offset.shape), ~(np.abs(offset) > 2 + width)
    offset, width = offset[near].astype(np.longdouble), np.broadcast_to(width, near.shape)[near]
    if pixel == "point":
        result[near] = spline(offset, DEGREES[profile])
    else:
        high, low = (spline(offset + side * width / 2, DEGREES[profile], 1) for side in (1, -1))
        result[near] = (high - low) / width
    return result


def _turned_exactly(x, y, phi, radius):
    """Return one point's offset and depth, rounded once, by rational arithmetic."""
    x, y, phi = map(Fraction, (x, y, phi))
    terms = [(-1) ** (n // 2) * phi**n / math.factorial(n) for n in range(60)]
    cos, sin = sum(terms[::2]), sum(terms[1::2])
    return float(x * cos + y * sin), float(y * cos - x * sin + Fraction(radius))


def paper_matrix(space, geometry):
    """The paper's two formulas, word for word, for ODL's default orientation.

    Next to a source they magnify rounding, so the nearest pixels are placed exactly.
    """
    x, y = space.points().T
    s, delta = geometry.det_grid.coord_vectors[0][:, None], geometry.det_partition.cell_sides[0]
    rows = []
    for phi in geometry.angles:
        t, factor = x * np.cos(phi) + y * np.sin(phi), 1.0
        if hasattr(geometry, "src_radius"):
            R_E, R = geometry.src_radius, geometry.src_radius + geometry.det_radius
            d = -x * np.sin(phi) + y * np.cos(phi) + R_E
            inside = x * x + y * y < R_E**2
            for n in np.flatnonzero(inside & (d < 0.03 * R_E)):
                t[n], d[n] = _turned_exactly(x[n], y[n], phi, R_E)
            d = np.where(inside, d, 1)
            t, factor = R * t / d, np.sqrt(s**2 + R**2) / d * inside
        rows.append(np.maximum(0, 1 - np.abs(t - s) / delta) * factor)
    return space.cell_volume / delta * np.concatenate(rows)


def _hit(geometry, angle, points):
    """Detector parameters of the rays through (complex) points, and the factor beside the hat."""
    origin, turn = geometry.det_refpoint(angle), geometry.rotation_matrix(angle)
    axes = np.atleast_2d(geometry.detector.axis if geometry.ndim == 2 else geometry.detector.axes)
    axes = axes @ turn.T
    skew = np.sqrt(np.linalg.det(axes @ axes.T))
    if not hasattr(geometry, "src_radius"):
        return (points - origin) @ np.linalg.pinv(axes), 1 / skew
    source = geometry.src_position(angle)
    rays = points - source
    bins = geometry.det_grid.points()
    ends = geometry.det_point_position(angle, bins[:, 0] if geometry.ndim == 2 else tuple(bins.T))
    lengths = np.linalg.norm(np.reshape(ends, (len(bins), -1)) - source, axis=1)[:, None]
    radius = getattr(geometry.detector, "radius", None)
    if radius is None:
        normal = np.linalg.svd(axes)[2][-1]
        normal *= np.sign((origin - source) @ normal)
        distance, depth = (origin - source) @ normal, rays @ normal
        hits = source + rays * (distance / depth)[:, None]
        factor = lengths / depth * (distance / depth) ** (geometry.ndim - 2) / skew
        return (hits - origin) @ np.linalg.pinv(axes), factor * (depth.real > 0)
    outward = np.array([-axes[0, 1], axes[0, 0]]) if geometry.ndim == 2 else np.cross(*axes[::-1])
    section = np.array([axes[0], outward]).T
    away, flat = (source - (origin - radius * outward)) @ section, rays @ section
    a, b = (flat * flat).sum(1), flat @ away
    root = np.sqrt(b * b - a * (away @ away - radius**2))
    zoom = ((np.sign((origin - source) @ outward) * root - b) / a)[:, None]
    hits = away + flat * zoom
    angles = 2 * np.arctan(hits[:, 0] / (radius + hits[:, 1]))
    heights = (source - origin + rays * zoom) @ axes[1:].T
    return np.column_stack([angles, heights]), lengths / root * zoom.T ** (geometry.ndim - 2)


def dense_matrix(space, geometry, pixel="point", profile="hat"):
    """The matrix for any geometry, by intersecting each pixel's ray with the detector."""
    points, deltas = space.points(), geometry.det_partition.cell_sides
    bins, rows = geometry.det_grid.points(), []
    for angle in geometry.motion_grid.points():
        angle = angle[0] if len(angle) == 1 else tuple(angle)
        t, block = _hit(geometry, angle, points)
        # A complex step gives the derivative along each image axis to rounding.
        steps = [_hit(geometry, angle, points + 1e-20j * e)[0] for e in np.diag(space.cell_sides)]
        widths = np.abs(np.imag(steps)).max(axis=0) * 1e20 / deltas
        for axis, delta in enumerate(deltas):
            centres, which = np.unique(bins[:, axis], return_inverse=True)
            offset = (t[:, axis] - centres[:, None]) / delta
            block = block * response(offset, widths[:, axis], pixel, profile)[which]
        rows.append(block)
    return space.cell_volume / deltas.prod() * np.concatenate(rows)


def gaussian(space, centre, width):
    squares = sum((x - c) ** 2 for x, c in zip(space.meshgrid, centre, strict=True))
    return np.exp(-squares / (2 * width**2))


def miss_distances(geometry, centre):
    """How far from `centre` each ray passes, by ODL's `det_point_position` and `det_to_src`."""
    bins, rows = geometry.det_grid.points().T, []
    bins = bins[0] if geometry.ndim == 2 else tuple(bins)
    for angle in geometry.motion_grid.points():
        angle = angle[0] if len(angle) == 1 else tuple(angle)
        offset = geometry.det_point_position(angle, bins).reshape(-1, geometry.ndim) - centre
        along = geometry.det_to_src(angle, bins).reshape(-1, geometry.ndim)
        rows.append(np.linalg.norm(offset - (offset * along).sum(1)[:, None] * along, axis=1))
    return np.reshape(rows, geometry.partition.shape)


def gaussian_sinogram(geometry, centre, width):
    miss = miss_distances(geometry, centre)
    return np.sqrt(2 * np.pi) * width * np.exp(-(miss**2) / (2 * width**2))


def posed_gaussian(vectors, shape, centre, width):
    """Integrals of a Gaussian along the rays of the arguments of `from_vectors`."""

    def rows(name):
        return np.reshape(vectors[name], (-1, *(1,) * len(shape), len(centre)))

    ends = rows("centres")
    for name, index, count in zip("uv", np.indices(shape), shape, strict=False):
        ends = ends + (index - (count - 1) / 2)[..., None] * rows(name)
    along = rows("directions") if vectors.get("sources") is None else ends - rows("sources")
    along, offset = along / np.linalg.norm(along, axis=-1, keepdims=True), ends - centre
    squares = (offset**2).sum(-1) - (offset * along).sum(-1) ** 2
    return np.sqrt(2 * np.pi) * width * np.exp(-squares / (2 * width**2))


def band_limited_matrix(space, geometry, profile, period):
    """The band-limited pixel's defining sum, for a period in bins."""
    s, (delta,) = geometry.det_grid.coord_vectors[0], geometry.det_partition.cell_sides
    rows = []
    for angle in geometry.angles:
        theta = geometry.det_axis(angle)
        count = int(np.ceil(period * delta / 2 / np.abs(theta * space.cell_sides).max() - 1e-9))
        nu = np.arange(1 - count, count) / (period * delta)
        t = (space.points() - geometry.det_refpoint(angle)) @ theta
        waves = np.exp(2j * np.pi * np.outer(s, nu)) * np.sinc(nu * delta) ** (DEGREES[profile] + 1)
        rows.append((waves @ np.exp(-2j * np.pi * np.outer(nu, t))).real / (period * delta))
    return space.cell_volume * np.concatenate(rows)
