"""What an operator or a proximal operator does, found by trying it out. The methods are our own."""

import math

import numpy as np
from numpy.typing import NDArray

from ..data_terms.proximal import ProximalOperator
from ..priors.stencil_kernel import Taps, update_primal
from .flat import FlatOperator

#: The fewest pixels along an axis that leave a middle one away from both ends' special cases.
FEWEST_PIXELS = 5
#: Taps reproduce an operator if they agree with it to this many times the precision of its dtype.
ROUNDING_ERRORS = 100
#: The step sizes that are tried. They span what float32 can hold, with room for the values.
STEP_SIZES = 10.0 ** np.arange(-24, 25, 2)
#: Values have settled at a minimum once they move by less than this fraction.
SETTLED = 0.02
#: The perturbation that shows the curvature, relative to those values: a typical residual.
PERTURBATION = 0.02
#: Bisections of the range of step sizes, which find the curvature to about a fifth.
BISECTIONS = 9


def volume_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the three axes that the kernels give to an array of up to three."""
    return shape if len(shape) == 3 else (math.prod(shape[:-1]), 1, shape[-1])


def taps_of(operator: FlatOperator) -> Taps | None:
    """Return a linear operator between images as taps, if it couples neighbouring pixels only.

    A *comb* is 1 at every third index along one axis, so that its teeth have no neighbour in
    common. The taps are read off the images of the combs, and are then tested on noise.
    """
    sides = operator.domain, operator.range
    shapes = {each.space.shape for side in sides for each in side.components}
    if len(shapes) > 1 or not all(side.is_real for side in sides):
        return None
    (image_shape,) = shapes
    if not 0 < len(image_shape) <= 3 or min(image_shape) < FEWEST_PIXELS:
        return None
    shape = volume_shape(image_shape)
    x, y = (np.zeros((len(side.components), *shape), operator.domain.dtype) for side in sides)

    places, rows = [], []
    axes = [axis for axis in range(3) if shape[axis] > 1]
    for source, axis in ((source, axis) for source in range(len(x)) for axis in axes):
        bands = _bands(operator, source, axis, x, y)
        if axis != axes[0]:  # the combs of every axis see the pixel's own coefficient
            bands[:, 1] -= bands[:, :, shape[axis] // 2].sum(axis=1)[:, None]
        for target, band in np.argwhere(bands.any(axis=2)):
            places.append((target, source, axis, band - 1))
            rows.append(np.pad(bands[target, band], (0, max(shape) + 1 - shape[axis])))
    if not places:
        return None
    taps = Taps(np.array(places), np.array(rows))
    return taps if _reproduces(taps, operator, x, y) else None


def _bands(operator: FlatOperator, source: int, axis: int, x: NDArray, y: NDArray) -> NDArray:
    """Return the three diagonals along one axis, as (target, diagonal, index)."""
    count = x.shape[1 + axis]
    indices = np.arange(count)
    line = tuple(slice(None) if n == axis else size // 2 for n, size in enumerate(x.shape[1:]))
    bands = np.zeros((len(y), 3, count))
    for phase in range(3):
        x[...] = 0
        np.moveaxis(x[source], axis, 0)[phase::3] = 1
        operator.forward(x, y)
        bands[:, (phase - indices + 1) % 3, indices] = y[:, *line]
    bands[:, 0, 0] = bands[:, 2, -1] = 0
    return bands


def _reproduces(taps: Taps, operator: FlatOperator, x: NDArray, y: NDArray) -> bool:
    """Test each source channel by itself, since they may differ in their units."""
    unbounded = np.tile(np.array([-np.inf, np.inf], x.dtype), (len(y), 1))
    rounded = Taps(taps.places, taps.coefficients.astype(x.dtype))
    found = np.empty_like(y)
    tolerance = ROUNDING_ERRORS * np.finfo(operator.range.dtype).eps
    for source in range(len(x)):
        x[...] = 0
        x[source] = np.random.default_rng(source).uniform(1, 2, x.shape[1:])
        operator.forward(x, y)
        update_primal(np.zeros_like(y), rounded, x, unbounded, 0, x.shape[1], found)
        errors, sizes = (np.abs(each).max(axis=(1, 2, 3)) for each in (found - y, y))
        if not (errors <= tolerance * sizes).all():
            return False
    return True


def minimum_and_curvature(proximal: ProximalOperator, start: NDArray) -> tuple[NDArray, float]:
    """Return values near the minimum of a function, and its typical curvature there, or NaN.

    That is the reciprocal of the step size with which its proximal operator halves a perturbation.
    """
    values = start
    has_moved = False
    with np.errstate(all="ignore"):
        for step_size in STEP_SIZES.tolist():
            moved = proximal(values, step_size)
            distance = _norm(moved - values) / (_norm(moved) or 1)
            if math.isfinite(distance):
                values = moved
                if has_moved and distance < SETTLED:
                    break
                has_moved |= distance >= SETTLED

        size = PERTURBATION * _norm(values) / math.sqrt(values.size)
        if not size:
            return values, math.nan
        noise = np.random.default_rng(0).normal(0, size, values.shape).astype(values.dtype)
        low, high = np.log([STEP_SIZES[0], max(step_size, 1e4 * STEP_SIZES[0])])
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            pair = (proximal(x, math.exp(middle)) for x in (values + noise, values))
            if _norm(np.subtract(*pair)) < _norm(noise) / 2:
                high = middle
            else:
                low = middle
    return values, math.exp(-(low + high) / 2)


def _norm(values: NDArray) -> float:
    return math.sqrt(np.square(values, dtype=float).sum())
