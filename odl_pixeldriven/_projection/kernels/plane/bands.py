"""Copying a band of a 2D image, or of its transpose, to padded rows for `forward`."""

from typing import NamedTuple

from numpy.typing import NDArray

from ..compiling import inline, kernel
from ..simd.memory import TRANSPOSED_ROWS, copy_transposed
from ..tiles import Pair, copy_span


class Source(NamedTuple):
    """An image, and what it takes to copy from it."""

    image: NDArray
    spans: NDArray  #: the columns of each row that count
    margin: int  #: the zeros before each padded row; at least as many follow
    stage: NDArray  #: work space: `TRANSPOSED_ROWS` rows that are as long as a band is high


@inline
def copy_band(source: Source, turned: bool, rows: Pair, target: NDArray) -> None:
    """Fill `target` with some rows of the image, or of its transpose if `turned`.

    For the transpose, the target has room for rows and columns rounded up to `TRANSPOSED_ROWS`.
    """
    image, spans, margin, stage = source
    if not turned:
        for i in range(rows[0], rows[1]):
            copy_span(image[i], spans[i], -margin, target[i - rows[0]])
        return
    target[: rows[1] - rows[0], :margin] = 0.0
    target[: rows[1] - rows[0], margin + len(image) :] = 0.0
    for first in range(0, len(image), TRANSPOSED_ROWS):
        count = min(TRANSPOSED_ROWS, len(image) - first)
        for n in range(count):
            copy_span(image[first + n], spans[first + n], rows[0], stage[n])
        stage[count:] = 0.0
        for j in range(0, rows[1] - rows[0], 4):
            to = j * target.shape[1] + margin + first
            copy_transposed(stage, j, stage.shape[1], target, to, target.shape[1])


@kernel
def copy_ahead(source: Source, turned: bool, rows: Pair, target: NDArray) -> None:
    """Do the same outside the projection, for an image of any layout and dtype."""
    copy_band(source, turned, rows, target)
