"""A few sums of an image with random signs, which preserve the angles between images.

Pixel ``(i, j, k)`` is added to sum number ``(i + j + k) mod SKETCH``, with the product of one
seeded sign for each of its indices. This is the tensor sketch of Pham and Pagh (KDD 2013). It
depends on the pixel's indices alone, and so not on the memory order or on how a volume is cut.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The sums in a sketch. They give one minus a cosine to about a fifth of its value.
SKETCH = 64
#: A flat array is taken as an image with lines of this length, so that its signs take no memory.
FLAT_LINE = 2048


class Pattern(NamedTuple):
    """How an array's contiguous lines enter a sketch."""

    along: NDArray  #: the signs within each line
    of_lines: NDArray  #: the sign of each line
    first_sums: NDArray  #: the sum that the first value of each line goes to


def pattern_of(image: NDArray, first_slice: int = 0) -> Pattern:
    """Return that of an image, or of the part of a volume that starts at some slice."""
    if image.ndim == 1:
        indices = [(0, np.arange(-(-len(image) // FLAT_LINE))), (1, np.arange(FLAT_LINE))]
    else:
        # Axes of length 1 have any stride, and lie anywhere.
        axes = sorted(range(image.ndim), key=lambda n: (image.shape[n] > 1, -image.strides[n]))
        indices = [(n, np.arange(image.shape[n]) + first_slice * (n == 2)) for n in axes]
    signs = [_signs(axis, int(each[-1]) + 1)[each].astype(image.dtype) for axis, each in indices]
    *outer, inner = (each for _, each in indices)
    first_sums = (reduce(np.add.outer, outer) + inner[0]) % SKETCH
    return Pattern(signs[-1], reduce(np.multiply.outer, signs[:-1]).ravel(), first_sums.ravel())


@lru_cache(maxsize=16)
def _signs(axis: int, count: int) -> NDArray:
    """Return the first so many signs of an axis."""
    return np.where(np.random.default_rng(axis).random(count) < 0.5, -1, 1)
