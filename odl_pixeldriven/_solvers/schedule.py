"""Which views each step takes: all of them, or one of several interleaved subsets."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.grid import Grid
from .._projection.projectors import Projector, make_projector
from .._projection.projectors.arrays import ALL
from .measurement import Measurement, Views
from .ramp import ramp_response
from .solver import Block, DataTerm, Subset

#: The first guess of the bound, for an operator that leaves the norm of a constant image as it is.
#: The largest eigenvalue of ``A* ramp A`` is then 1.4 to 1.7 for evenly spaced views of any beam.
FIRST_BOUND = 1.7
#: A subset's projections should cost about as much as its primal step: this many parallel views.
SUBSET_COST = 30
#: They must also outweigh the interpreter's overhead, which takes this many pixels times views.
LEAST_WORK = 2**22
#: The fewest views in a subset, so that it still sees the object from all sides.
FEWEST_VIEWS = 8
#: Fewer subsets gain less than the over-relaxation that they forgo, and more gain nothing further.
FEWEST_SUBSETS = 10
MOST_SUBSETS = 16
#: Subsets gain nothing if the relative weights are further below 1 than this, on average.
LARGEST_WEIGHT_LOSS = 0.05


@dataclass(frozen=True)
class ScaledProjector:
    """A projector divided by `scale`, with its adjoint for the inner product of `row_weights`."""

    projector: Projector
    scale: float
    row_weights: NDArray

    def forward(self, image: NDArray, out: NDArray) -> None:
        """Write the projections to `out`."""
        self.projector.forward(image, out)
        out *= out.dtype.type(1 / self.scale)

    def adjoint(self, sinogram: NDArray, out: NDArray) -> None:
        """Write the backprojection to `out`."""
        self.projector.back(sinogram, [self.row_weights / self.scale], out)


def subsets_that_pay(grid: Grid, measurement: Measurement, projector: Projector) -> int:
    """Return the number of subsets with which a scan converges soonest; 1 for all views."""
    if projector.options.period:  # an FFT costs as much for a few views as for all
        return 1
    cost = len(measurement.order) * projector.effort
    count = min(
        cost // SUBSET_COST,
        cost * math.prod(grid.shape) // LEAST_WORK,
        round(measurement.distinct_views) // FEWEST_VIEWS,
        MOST_SUBSETS,
    )
    return count if count >= FEWEST_SUBSETS and has_even_rows(measurement) else 1


def has_even_rows(measurement: Measurement) -> bool:
    """Tell whether nearly all rays of a row have the same weight, so that subsets can gain."""
    relative_weights = measurement.relative_weights(measurement.spread_views(MOST_SUBSETS))
    has_weight = relative_weights.any(axis=1, keepdims=True)
    return bool(relative_weights.mean(where=has_weight) > 1 - LARGEST_WEIGHT_LOSS)


def schedule_for(
    grid: Grid,
    measurement: Measurement,
    whole: ScaledProjector,
    term: DataTerm,
    count: int,
    sinogram: NDArray,
) -> list[Subset]:
    """Return `count` subsets of the views that have a weight. `sinogram` is their work space."""
    options = whole.projector.options
    bins_per_pixel = float(whole.projector.table.steps.typical[0])

    def subset(views: Views) -> Subset:
        operator = whole
        share = measurement.view_weights[views].sum() / measurement.view_weights.sum()
        if isinstance(views, np.ndarray):
            projector = make_projector(grid, measurement.rays.take(views), options)
            operator = ScaledProjector(projector, whole.scale, measurement.row_weights[views])
        ranks = measurement.ranks[views]
        distinct_views = min(measurement.distinct_views, len(np.unique(ranks)))
        ramp = ramp_response(distinct_views, sinogram.shape[1], max(grid.shape[:2]), bins_per_pixel)
        block = Block(operator, term, views, ramp, sinogram[: len(ranks)])
        return Subset([block], FIRST_BOUND * share)

    if count == 1 and measurement.view_weights.all():
        return [subset(ALL)]
    return [subset(views) for views in measurement.subsets(count)]
