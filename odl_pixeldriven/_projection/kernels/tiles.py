"""Cutting an image into tiles, and copying parts of it."""

from typing import TypeAlias

from numpy.typing import NDArray

from .compiling import inline
from .simd.vector import Vector, floor, iota
from .spec import Spec

Pair: TypeAlias = tuple[int, int]
Triple: TypeAlias = tuple[int, int, int]
#: Its first voxel, and its size.
Brick: TypeAlias = tuple[Triple, Triple]


@inline
def tile_at(tile: int, size: Pair, height: int, width: int) -> tuple[int, int, int, int]:
    """Return the first row and column of a tile, and how many of each it has."""
    across = (width + size[1] - 1) // size[1]
    i, j = tile // across * size[0], tile % across * size[1]
    return i, j, min(size[0], height - i), min(size[1], width - j)


@inline
def lane_grid(spec: Spec, first: int, width: int) -> tuple[Vector, Vector]:
    """Return the rows and columns of the items from number `first`, in rows of `width`."""
    number = iota(spec) + first
    row = floor((number + 0.5) * (1.0 / width))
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
def put_span(
    source: NDArray, span: NDArray | Pair, first: int, fresh: bool, target: NDArray
) -> None:
    """Add `source` to ``target[first:]``, inside the index range `span` of `target`.

    A `fresh` target is overwritten instead, outside the span with zeros.
    """
    if fresh:
        part = target[first : first + len(source)]
        copy_span(source, (span[0] - first, span[1] - first), 0, part)
    else:
        start = max(span[0], first)
        line, found = target[start : min(span[1], first + len(source))], source[start - first :]
        for n in range(len(line)):
            line[n] += found[n]


@inline
def brick_at(brick: int, size: Triple, shape: tuple[int, ...]) -> Brick:
    """Return a brick, cut to a volume of some `shape`."""
    deep = (shape[2] + size[2] - 1) // size[2]
    i, j, rows, columns = tile_at(brick // deep, (size[0], size[1]), shape[0], shape[1])
    k = brick % deep * size[2]
    return (i, j, k), (rows, columns, min(size[2], shape[2] - k))


@inline
def take_brick(volume: NDArray, spans: NDArray, brick: Brick, layout: Pair, lines: NDArray) -> None:
    """Copy a brick to `lines`, whose `layout` is the lines per row, and the margin before each."""
    (i0, j0, k0), size = brick
    for i in range(size[0]):
        for j in range(size[1]):
            line = lines[i * layout[0] + j, layout[1] :]
            copy_span(volume[i0 + i, j0 + j], spans[i0 + i, j0 + j], k0, line)


@inline
def put_brick(
    lines: NDArray, layout: Pair, brick: Brick, spans: NDArray, fresh: bool, volume: NDArray
) -> None:
    """Go the other way, by `put_span`."""
    (i0, j0, k0), size = brick
    for i in range(size[0]):
        for j in range(size[1]):
            line = lines[i * layout[0] + j, layout[1] :]
            put_span(line, spans[i0 + i, j0 + j], k0, fresh, volume[i0 + i, j0 + j])
