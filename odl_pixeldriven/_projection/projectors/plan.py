"""How much the projectors take on at a time. Every size of a batch or a band is decided here.

Sizes that change the order of a sum depend on the problem alone, never on the threads.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels.plane.back import LARGEST_TILE
from ..kernels.plane.forward_strip import HIGHEST_BAND
from ..kernels.spec import ARC

#: Views that share one pass over the image. Past this many, reading it costs next to nothing.
MOST_VIEWS = 64
#: Views per pass of a backprojection, which reads and writes the volume; one float32 sum, too.
MOST_VIEWS_BACK = 128
#: Pixel-views per pass of one thread, so that Ctrl-C takes effect within about a second.
LONGEST_PASS = 2**30
#: The share of the memory of image plus sinogram that the views in hand may take.
SPARE_MEMORY = 0.1
#: The same for small problems, forward and back, which would otherwise make too many passes.
SMALL_SHARES = (0.25, 0.5)
#: The most numbers that those larger shares may come to.
SMALL_MEMORY = 2**23
#: Numbers that they may take in any case; below this, memory does not matter.
FREE_MEMORY = 2**15
#: A single pass needs no copy of a 2D image, and so may take as many numbers as that, or this many.
ONE_PASS_MEMORY = 2**18
#: With more views than this, the copy costs next to nothing.
FEW_VIEWS = 128
#: Terms per running float32 sum of a projection, which then stays within 1e-5.
LONGEST_SUM = 1024
#: Tiles in a row that go into the same sum, so that they find its bins in the cache.
RUN_OF_TILES = 16

#: Tasks that a projection should split into. With fewer views, the image is cut into parts too.
TASKS = 256
#: Pixels per such part, at least, so that its work outweighs starting it.
SMALLEST_PART = 2**17
#: The same per detector bin, since each part has to clear and add up its own copy of the bins.
PIXELS_PER_BIN = 32
#: What padding or folding one bin costs, in pixel-views.
BIN_COST = 8
#: What it costs to move a number to another layout, in pixel-views.
COPY_COST = 8
#: What a pixel-view of a fan costs, in those of parallel beams.
FAN_COST = 2
#: The same for a voxel-view on an upright panel, and on any other.
UPRIGHT_COST = 3
TILTED_COST = 7

#: What one point of a line costs the band-limited pixel.
POINT_COST = 64
#: Columns of a spectrum's grid per FFT call: whole cache lines, and few enough for the cache.
FFT_COLUMNS = 64
#: Rows per band of a spectrum's grid: more than a bell is wide, and few enough for the cache.
GRID_BAND = 48

#: Rows per band of a 2D projection, at least: enough to outweigh its scatter.
LOWEST_BAND = 32
#: Bins by which a fan may spread the rays of one strip within a band. More would need more taps.
DRIFT = 1.2
#: Pixels from the image to a source that is far.
FAR = 768
#: Bins per pixel on an arc, past which only the smallest tiles keep float32 within 1e-5.
FINE_ARC = 3.0
#: Voxels per line of a brick: many to outweigh its table, few to stay in the first-level cache.
LINE = 256
#: The same on the general path, where float32 must place the line's ends to 1e-5 of a bin.
GENERAL_LINE = 64


def views_per_pass(table: Table, per_view: int, threads: int, pixels: int | None = None) -> int:
    """Return how many views of `per_view` numbers each thread projects in one pass."""
    patience = LONGEST_PASS // (pixels or math.prod(table.shape))
    return max(min(_spare(table, SMALL_SHARES[0]) // (per_view * threads), patience, MOST_VIEWS), 1)


def fits_one_pass(table: Table, per_view: int) -> bool:
    """Tell whether a 2D projection can take all its views, of `per_view` numbers, in one pass."""
    views = len(table.views)
    return views <= FEW_VIEWS and views * per_view <= max(math.prod(table.shape), ONE_PASS_MEMORY)


def views_per_pass_back(table: Table, per_view: int) -> int:
    """Return how many views of `per_view` numbers all threads backproject in one pass."""
    return max(min(_spare(table, SMALL_SHARES[1]) // per_view, MOST_VIEWS_BACK), 1)


def _spare(table: Table, small_share: float) -> int:
    size = math.prod(table.shape) + len(table.views) * math.prod(table.bins)
    size *= max(table.slices, 1)
    return int(max(SPARE_MEMORY * size, min(small_share * size, SMALL_MEMORY), FREE_MEMORY))


def image_parts(table: Table) -> int:
    """Return into how many parts to cut the image, so that few views still fill many threads."""
    pixels = math.prod(table.shape)
    views = len(table.views)
    bins = math.prod(table.bins)
    smallest = max(SMALLEST_PART, PIXELS_PER_BIN * bins, views * bins)
    return max(min(TASKS // views, pixels // smallest), 1)


def tiles_per_sum(table: Table, tile: int) -> int:
    """Return how many tiles of `tile` pixels go into one running sum of each bin."""
    sides = sorted(table.shape)[:-1]  # the smallest shadow, which has the most terms per bin
    shadow = zip(table.bins, table.steps.typical * sides, strict=True)
    bins = math.prod(max(min(count, length), 1) for count, length in shadow)
    return int(LONGEST_SUM * bins // tile) + 1


def tile_order(tiles: int, per_sum: int) -> NDArray:
    """Return the tiles' numbers, sum after sum.

    Short runs of tiles are assigned pseudo-randomly to the partial sums, because any regular
    pattern would put the whole of some ray into one sum.
    """
    if tiles <= per_sum:
        return np.arange(tiles)
    runs = -(-tiles // RUN_OF_TILES)
    sums = -(-tiles // per_sum)
    lots = np.random.default_rng(0).permutation(runs) * sums // runs
    return np.argsort(lots.repeat(RUN_OF_TILES)[:tiles], kind="stable")


def band_height(table: Table, lanes: int) -> int:
    """Return the rows per band of a 2D projection with strips of so many `lanes`."""
    pixels = DRIFT / min(max(table.steps.typical[0], DRIFT / 2), DRIFT)  # one to two
    rows = min(pixels * table.steps.distance / lanes, HIGHEST_BAND)
    return max(int(rows) // 16 * 16, LOWEST_BAND)


def tile_edge(table: Table) -> int:
    """Return the side of a 2D backprojection's tiles.

    One bound on the steps serves a whole tile, and near a source it would be a poor one. On an
    arc, float32 has to count positions from the tile's centre.
    """
    if table.beam == ARC:
        return LARGEST_TILE // 2 if table.steps.longest.max() <= FINE_ARC else LARGEST_TILE // 4
    return LARGEST_TILE if table.steps.distance >= FAR else LARGEST_TILE // 2


def odd_pitch(length: int, per_line: int = 16) -> int:
    """Round a row up to an odd number of cache lines, which spreads rows over the cache's sets."""
    return (-(-length // per_line) | 1) * per_line


def line_length(slices: int, longest: int, lanes: int) -> int:
    """Return the length, in whole vectors, that cuts a volume's lines evenly."""
    return -(-slices // (lanes * -(-slices // longest))) * lanes
