"""The corrected data, as a linear combination of a few functions of each ray.

These are convex functions of the ray's value ``g``, and for a second material also products of
``g`` and of the line integral ``d`` through the dense parts. Both are in units of a large value of
``g``. This is close to the empirical corrections of Kachelrieß, Sourbelle and Kalender (Med. Phys.
33, 2006), and of Kyriakou, Meyer, Prell and Kachelrieß (Med. Phys. 37, 2010).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: A soft spectrum hardens most within thin layers. So two of the terms, ``g² / (g + knee)``, bend
#: there and then run straight.
KNEES = 0.1, 0.5
#: The terms of one material. All but the first are convex and rise, so none has a negative factor.
CURVE_TERMS = 3 + len(KNEES)
#: The correction keeps at least this slope, in units of the mean one.
SMALLEST_SLOPE = 0.05
#: The step of the differences that test slopes and curvatures.
STEP = 0.01
#: A pixel counts as dense from this fraction of the way up to the level of the dense parts.
DENSE_ONSET = 0.3


class Dense(NamedTuple):
    """How to tell the dense parts in an image of the data after a `curve`."""

    curve: NDArray
    onset: float
    level: float
    height: float  #: of that level above the other material

    @property
    def contrast(self) -> float:
        """That height, relative to the other material."""
        return self.height / (self.level - self.height)

    def excess(self, image: NDArray) -> NDArray:
        """Return an image of the dense parts alone, without their own cupping."""
        ramp = (image - self.onset) / ((1 - 2 * DENSE_ONSET) * self.height)
        return (self.height * np.clip(ramp, 0, 1)).astype("float32")


def terms(g: Any, d: Any = None) -> Iterator[Any]:
    """Yield the terms. Below 0, where there is only noise, the correction is linear."""
    yield g
    thickness = np.maximum(g, 0)
    square = thickness * thickness
    for knee in KNEES:
        yield square / (thickness + knee)
    yield square
    yield square * square
    if d is not None:
        yield from dense_terms(g, d)


def dense_terms(g: Any, d: Any) -> Iterator[Any]:
    """Yield those of the second material."""
    yield d
    yield d * np.maximum(g, 0)
    yield d * np.maximum(g, 0) ** 2
    yield d * d
    yield d * d * np.maximum(g, 0)
    yield d * d * d


def corrected(coefficients: NDArray, g: Any, d: Any = None) -> Any:
    """Return the linear combination, for NumPy or Dask arrays."""
    pairs = zip(coefficients.tolist(), terms(g, d), strict=True)
    return sum(coefficient * term for coefficient, term in pairs if coefficient)


def physical_constraints(g: NDArray, d: NDArray) -> tuple[NDArray, NDArray]:
    """Return the matrix and the lower bounds that make a correction possible at some rays.

    It must rise, and be convex, as either material grows thicker. The dense one adds to ``g`` too.
    """
    rows, bounds = [], []
    for of_dense in 0, STEP:
        here, one, two = (np.array(list(terms(g + n * STEP, d + n * of_dense))).T for n in range(3))
        rows += [(one - here) / STEP, (two - 2 * one + here) / STEP**2]
        bounds += [np.full(len(g), SMALLEST_SLOPE), np.zeros(len(g))]
    return np.vstack(rows), np.concatenate(bounds)
