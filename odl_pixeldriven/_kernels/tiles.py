"""Cutting an image into tiles, and the notes that a kernel keeps about one."""

from typing import TypeAlias

from numpy.typing import NDArray

from .compiler import inline
from .footprint import Shadow
from .lanes import Vector, floor, iota, splat
from .memory import load, store
from .spec import PARALLEL, Spec

Pair: TypeAlias = tuple[int, int]

#: Views per running float32 sum of a backprojection.
VIEWS_PER_SUM = 128
#: Zeros before and after a padded sinogram, for permutes that read past the bins they use.
MARGIN = 48


@inline
def tile_at(tile: int, edge: int, height: int, width: int) -> tuple[int, int, int, int]:
    """Return the first row and column of a square tile, and how many of each it has."""
    across = (width + edge - 1) // edge
    i, j = tile // across * edge, tile % across * edge
    return i, j, min(edge, height - i), min(edge, width - j)


@inline
def lane_grid(spec: Spec, first: int, width: int) -> tuple[Vector, Vector]:
    """Return the rows and columns of the pixels from number `first`, in rows of `width`."""
    number = iota(spec) + first
    row = floor(number * (1.0 / width))
    return row, number - row * width


@inline
def copy_span(source: NDArray, span: NDArray | Pair, first: int, target: NDArray) -> None:
    """Fill `target` with ``source[first:]`` inside the index range `span`, and 0 elsewhere."""
    start = min(max(span[0] - first, 0), len(target))
    stop = min(max(span[1] - first, start), len(target))
    target[:start] = 0.0
    target[stop:] = 0.0
    given, filled = source[first + start : first + stop], target[start:stop]
    for n in range(len(given)):
        filled[n] = given[n]


@inline
def note(spec: Spec, notes: NDArray, at: int, shadow: Shadow, weight: Vector) -> None:
    """Keep the shadows and weights of a vector of pixels, for a second pass over the tile.

    Two short passes keep more of the CPU busy than one that waits for a division.
    """
    plane = len(notes) // 3
    store(notes, at, shadow.low)
    if spec.beam != PARALLEL:
        store(notes, at + plane, weight)
    if spec.area:
        store(notes, at + 2 * plane, shadow.width)


@inline
def noted(spec: Spec, notes: NDArray, at: int) -> tuple[Shadow, Vector]:
    """Return what `note` kept. Parallel beams have the weight 1."""
    plane = len(notes) // 3
    width = load(spec, notes, at + 2 * plane)
    weight = splat(spec, 1.0) if spec.beam == PARALLEL else load(spec, notes, at + plane)
    return Shadow(load(spec, notes, at), width, 1.0 / width), weight
