"""The offsets of a detector's pixels, from a TV reconstruction that allows for them.

Total variation shrinks every edge a little, and for an edge that is a circle about the axis, the
offsets would take up the difference. So the first iterations keep the offsets small, which lets the
edges form. The later ones exempt those edges from the regularisation.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.projectors import Options, make_projector
from ..._solvers.data_terms.offsets import Covariance, SolverWithOffsets
from ..._solvers.tv.problem import Problem
from ..._solvers.tv.weight import COEFFICIENTS, features_of, weight_for
from ..stripes import SECTORS, sector_means, stripe_spectrum
from .prior import Mirror, prior_of

# All of these were tuned on the seeds below 40 of ``examples/benchmarks/rings.py``.
#: The iterations in all, the first ones, and the factor on the offsets' covariance during those.
ITERATIONS = 24
FIRST_ITERATIONS = 6
FIRST_FACTOR = 0.03
#: The edges are found anew after this many iterations.
REWEIGHTING_PERIOD = 3
#: A jump of this fraction of the image's typical value gets half of the regularisation.
EDGE_JUMP = 0.4
#: Rings must vanish entirely, so the TV weight is this many times what suits the noise.
WEIGHT_FACTOR = 2.5
#: That noise is taken to be at least this fraction of the stripes' level.
LEAST_NOISE = 0.3
#: Stripes are as strong in their even part about the axis as in their odd one, whereas a round
#: object is even. So the offsets hold some of the object if the even part is this much stronger.
LARGEST_EVENNESS = 2.0
#: That matters if the even part is at least this fraction of the noise.
VISIBLE_STRIPES = 0.5
#: Nor does it matter below this fraction of the data's root mean square. In data without noise, the
#: tracks of sharp edges pass for stripes of up to a fifth of that level.
HARMLESS_STRIPES = 2e-3


class Estimate(NamedTuple):
    """The offsets of some pixels."""

    offsets: NDArray
    is_doubtful: bool = False  #: whether they hold a part of the object


@dataclass(frozen=True, kw_only=True)
class Piece:
    """Some views and rows of a scan, and the part of the image that their rays cross."""

    image: Grid
    margins: NDArray
    rays: Rays
    options: Options
    strength: float

    def estimate(self, data: NDArray, weights: NDArray | None) -> Estimate:
        """Return the offset of each of its pixels."""
        data = np.asarray(data, self.options.dtype)
        nothing = Estimate(np.zeros(data.shape[1:]))
        if len(data) < SECTORS:
            return nothing
        valid = np.True_ if weights is None else weights > 0
        sectors = sector_means(np.where(valid, data, np.nan))
        spectrum = stripe_spectrum(sectors)
        mirror = Mirror(self.rays)
        prior = prior_of(sectors, spectrum, mirror)
        if not (prior.spectrum.any() or prior.diagonal.any()):
            return nothing

        features = features_of(self.image, self.rays, data, weights)
        size = math.sqrt(np.mean(np.where(valid, data, 0) ** 2, dtype=float))
        pixel_noise_per_unit = np.median(self.image.shape) / math.sqrt(len(data)) / size
        noise = features.pixel_noise / pixel_noise_per_unit
        noise = max(noise, LEAST_NOISE * spectrum.densities.max())
        features = features._replace(pixel_noise=noise * pixel_noise_per_unit)
        weight = WEIGHT_FACTOR * float(weight_for(np.array(features), COEFFICIENTS))
        # TV removes noise in proportion to its weight. So the variance of the offsets is the first
        # power, not the square, of their level over that of the noise in the mean view.
        covariance = prior.times(self.strength * math.sqrt(len(data)) / noise)
        offsets = self._solve(self._problem(data, weights, weight), covariance)
        harmless = max(VISIBLE_STRIPES * noise, HARMLESS_STRIPES * size)
        return Estimate(offsets, _is_even(offsets, mirror, harmless))

    def _solve(self, problem: Problem, covariance: Covariance) -> NDArray:
        projector = make_projector(self.image, self.rays, self.options)
        solver = SolverWithOffsets(problem, projector, covariance.times(FIRST_FACTOR))
        if not all(solver.norms):
            return solver.offsets
        solver.start(from_coarse_grid=True)
        for finished in range(ITERATIONS):
            if finished >= FIRST_ITERATIONS and finished % REWEIGHTING_PERIOD == 0:
                solver.covariance = covariance
                solver.spare_edges(EDGE_JUMP)
            solver.iterate(finished + 1)
        return solver.offsets

    def _problem(self, data: NDArray, weights: NDArray | None, weight: float) -> Problem:
        problem = Problem(
            image=self.image,
            rays=self.rays,
            options=self.options,
            data=data,
            user_weights=weights,
            weight=weight,
            nonnegative=False,  # the stripes in the air have both signs, and so may the object
            margins=self.margins,
        )
        if weights is None:
            return problem
        factors = [weights / weights.max()]
        if weights[0].size == 1:
            return replace(problem, view_weights=factors)
        return replace(problem, ray_factors=factors)


def _is_even(offsets: NDArray, mirror: Mirror, harmless: float) -> bool:
    """Tell whether the offsets' even part about the axis is too strong to be stripes."""
    mirrored = mirror(offsets)
    is_paired = np.isfinite(mirrored)
    if not is_paired.any():
        return False
    even = (offsets + mirrored)[is_paired].std() / 2
    odd = (offsets - mirrored)[is_paired].std() / 2
    return bool(even > max(LARGEST_EVENNESS * odd, harmless))
