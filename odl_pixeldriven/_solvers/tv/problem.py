"""The objective of a TV reconstruction, for the solvers in memory and on Dask alike.

The solvers work in variables that are scaled so that the image's values and the norm of ``A`` are
near 1. There the objective is ``½ ‖A x - g‖²_w + (weight / pixels) Σ |∇x|``.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._operators.norm import inner
from ..._projection.geometry.grid import Grid
from ..._projection.projectors import Options
from ..margin import enlarged
from ..measurement import Measurement
from ..priors.total_variation import TotalVariation
from ..priors.variation_kernel import VectorField

#: A denoising sweep costs as much as projecting this many views.
SWEEP_COST = 16
#: Sweeps per iteration. Fewer slow down the convergence, and more no longer speed it up.
FEWEST_SWEEPS = 4
MOST_SWEEPS = 6
#: The smallest even number, since every subset repeats them.
SWEEPS_PER_SUBSET = 2
#: A larger weight, or a finer axis, flattens wider regions, across which the sweeps must reach. So
#: beyond this weight they grow with its root, by up to this factor. A volume takes shorter steps
#: than a slice, which flatten less.
ORDINARY_WEIGHT = {2: 0.5, 3: 2.0}
LARGEST_SWEEP_FACTOR = 4


class Norms(NamedTuple):
    """The weighted norms that scale the objective. If either is 0, so is the minimiser."""

    ones: float  #: of the projections of an image of ones
    data: float

    @property
    def image_scale(self) -> float:
        """The value of the constant image whose projections match the data's norm."""
        return self.data / self.ones

    def operator_scale(self, image: Grid) -> float:
        """Return approximately the norm of A, whose leading singular vector is nearly constant."""
        return self.ones / math.sqrt(math.prod(image.shape))

    def data_scale(self, image: Grid) -> float:
        """Return the unit of the scaled data."""
        return self.image_scale * self.operator_scale(image)


def squared_norms(measurement: Measurement, views: slice, of_ones: NDArray) -> NDArray:
    """Return the squares of the `Norms` for some views, given the projections of ones."""
    weights = [measurement.relative_weights(views), measurement.row_weights[views]]
    return np.array([inner(x, x, weights) for x in (of_ones, measurement.values(views))])


@dataclass(frozen=True, kw_only=True)
class Regularisation:
    """What the prior depends on. It is small enough to be sent with every task."""

    image: Grid  #: without its margins
    weight: float  #: as the user gives it
    nonnegative: bool
    sweeps: int

    def prior(
        self, dual: VectorField, axes: tuple[int, int, int], threads: int, swaps_axes: bool = False
    ) -> TotalVariation:
        """Return the prior for arrays that have the image's `axes` in that order in memory."""
        image = self.image
        weights = np.where(np.array(image.shape) > 1, np.median(image.step) / image.step, 0.0)
        return TotalVariation(
            weight=self.weight / float(np.median(image.shape)),
            floor=0.0 if self.nonnegative else -np.inf,
            axis_weights=np.pad(weights, (0, 3 - len(weights)))[list(axes)],
            sweeps=self.sweeps,
            dual=dual,
            threads=threads,
            swaps_axes=swaps_axes,
        )


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One objective."""

    image: Grid  #: without its margins
    measurement: Measurement
    options: Options  #: how to project the image with its margins
    weight: float  #: of the regularisation
    nonnegative: bool
    margins: NDArray  #: pixels before and after each axis

    @cached_property
    def grid(self) -> Grid:
        """The image with its margins."""
        return enlarged(self.image, self.margins)

    @property
    def dtype(self) -> str:
        """The working precision."""
        return self.options.dtype

    @property
    def strength(self) -> float:
        """The weight along the finest axis, over the ordinary one."""
        steps = self.image.step
        return float(self.weight * np.median(steps) / steps.min() / ORDINARY_WEIGHT[len(steps)])

    def regularisation(self, subsets: int) -> Regularisation:
        """Return the prior's settings for so many subsets of the views."""
        affordable = len(self.measurement.order) // SWEEP_COST
        sweeps = min(max(affordable, FEWEST_SWEEPS), MOST_SWEEPS)
        sweeps = sweeps if subsets == 1 else SWEEPS_PER_SUBSET
        factor = np.clip(math.sqrt(self.strength), 1, LARGEST_SWEEP_FACTOR)
        return Regularisation(
            image=self.image,
            weight=self.weight,
            nonnegative=self.nonnegative,
            sweeps=int(sweeps * factor) // 2 * 2,
        )
