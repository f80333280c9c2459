"""The objective of a TV reconstruction, for the solvers in memory and on Dask alike."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.steps import Steps
from ..._projection.projectors import Options
from ..._projection.projectors.arrays import Factors, part
from ..margin import enlarged
from ..primal_dual import PrimalDual, times_view_weights
from ..ramp import ramp_response


class Norms(NamedTuple):
    """The weighted norms that scale the objective. If either is 0, so is the minimiser."""

    ones: float  #: of the projections of an image of ones
    data: float


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One objective. It refers to the user's arrays, and never changes or copies them."""

    image: Grid  #: without its margins
    rays: Rays
    options: Options  #: how to project the image with its margins
    data: Any  #: with one axis of views
    view_weights: Factors = ()  #: the weights that are constant within each view
    ray_factors: Factors = ()  #: the weights that vary within views
    largest_ray_weight: float = 1.0  #: the product of the largest value of each of those
    user_weights: Any = None  #: the one of all those factors that may hold zeros, if any
    weight: float  #: of the regularisation
    nonnegative: bool
    margins: NDArray  #: pixels before and after each axis
    background: NDArray | None = None  #: the projections of a fixed part beyond those margins

    @property
    def grid(self) -> Grid:
        """The image with its margins."""
        return enlarged(self.image, self.margins)

    @property
    def dtype(self) -> str:
        """The working precision."""
        return self.options.dtype

    @property
    def weight_per_view(self) -> NDArray:
        """The product of the `view_weights`, as one number for each view."""
        return times_view_weights(np.ones(len(self.data)), self.view_weights)

    def take(self, views: NDArray) -> "Problem":
        """Return the objective of some of the views."""
        return replace(
            self,
            rays=self.rays.take(views),
            data=self.valid_data(views),
            view_weights=[part(weights, views) for weights in self.view_weights],
            ray_factors=[part(factor, views) for factor in self.ray_factors],
            user_weights=None,
            background=None,
        )

    def ray_weights(self, *index: slice | NDArray) -> NDArray:
        """Return a part of the weights that vary within views, scaled to at most 1."""
        scale = np.full((1,) * self.data.ndim, 1 / self.largest_ray_weight)
        factors = (np.asarray(part(factor, *index)) for factor in self.ray_factors)
        return math.prod(factors, start=scale).astype(self.dtype)

    def valid_data(self, views: slice | NDArray) -> NDArray:
        """Return some views of the data less the background, with zeros for the weight 0."""
        data = self.data[views]
        if self.background is not None:
            data = data - self.background[views]
        if self.user_weights is None:
            return data
        return np.where(part(self.user_weights, views) > 0, data, 0)

    def operator_scale(self, norms: Norms) -> float:
        """Return approximately the norm of A, whose leading singular vector is nearly constant."""
        return norms.ones / math.sqrt(math.prod(self.image.shape))

    def ramp(self, steps: Steps) -> NDArray:
        """Return the frequency response of the preconditioner."""
        views, bins = self.data.shape[:2]
        return ramp_response(views, bins, max(self.grid.shape[:2]), float(steps.typical[0]))

    def method(self, norms: Norms, ramp: NDArray, eigenvalue: float) -> PrimalDual:
        """Return the iteration that solves this problem."""
        return PrimalDual(
            image=self.image,
            weight=self.weight,
            lower_bound=0.0 if self.nonnegative else -np.inf,
            image_scale=norms.data / norms.ones,
            operator_scale=self.operator_scale(norms),
            ramp=ramp,
            eigenvalue=eigenvalue,
            views=len(self.data),
            has_slack=bool(self.ray_factors),
        )
