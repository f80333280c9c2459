"""The offsets of a detector's pixels, from a TV reconstruction that allows for them.

Total variation shrinks every edge a little, and for an edge that is a circle about the axis, the
offsets would take up the difference. So the first iterations keep the offsets small, which lets the
edges form. The later ones exempt those edges from the regularisation.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._solvers.data_terms.offsets import Covariance, WithOffsets
from ..._solvers.tv.in_memory import set_up
from ..._solvers.tv.problem import Problem
from ..._solvers.tv.weight import COEFFICIENTS, features_of, weight_for
from ..stripes import SECTORS, Mirror, sector_means, stripe_spectrum
from .prior import prior_of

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
#: Chance and the estimate's errors give up to this ratio. Beyond it, the even part is shrunk.
USUAL_EVENNESS = 1.3
#: That matters if the even part is at least this fraction of the noise.
VISIBLE_STRIPES = 0.5
#: Nor does it matter below this fraction of the data's root mean square. In data without noise, the
#: tracks of sharp edges pass for stripes of up to a fifth of that level.
HARMLESS_STRIPES = 2e-3


class Estimate(NamedTuple):
    """The offsets of some pixels."""

    offsets: NDArray
    is_doubtful: bool = False  #: whether they hold a part of the object


def estimate_offsets(problem: Problem, strength: float) -> Estimate:
    """Return the offset of each pixel, for views that are in order. The weight is chosen here."""
    nothing = Estimate(np.zeros(problem.measurement.data.shape[1:]))
    measurement, unit = problem.measurement.merged().normalised()
    if len(measurement.order) < SECTORS:
        return nothing
    sectors = sector_means(measurement.values(fill=np.nan))
    mirror = Mirror(measurement.rays)
    spectrum = stripe_spectrum(sectors, mirror)
    prior = prior_of(sectors, spectrum, mirror)
    if not (prior.spectrum.any() or prior.diagonal.any()):
        return nothing

    features = features_of(problem.image, measurement)
    size = math.sqrt(np.mean(measurement.data**2, dtype=float))
    root_views = math.sqrt(measurement.distinct_views)
    pixel_noise_per_unit = np.median(problem.image.shape) / root_views / size
    noise = features.pixel_noise / pixel_noise_per_unit
    noise = max(noise, LEAST_NOISE * spectrum.densities.max())
    features = features._replace(pixel_noise=noise * pixel_noise_per_unit)
    weight = WEIGHT_FACTOR * float(weight_for(np.array(features), COEFFICIENTS))
    # TV removes noise in proportion to its weight. So the variance of the offsets is the first
    # power, not the square, of their level over that of the noise in the mean view.
    covariance = prior.times(strength * root_views / noise)
    offsets = _solve(replace(problem, measurement=measurement, weight=weight), covariance)
    harmless = max(VISIBLE_STRIPES * noise, HARMLESS_STRIPES * size)
    estimate = _without_excess_of_even_part(offsets, mirror, harmless)
    return estimate._replace(offsets=unit * estimate.offsets)


def _solve(problem: Problem, covariance: Covariance) -> NDArray:
    with_offsets = partial(WithOffsets, covariance=covariance.times(FIRST_FACTOR))
    minimisation = set_up(problem, from_coarse_grid=True, extend_term=with_offsets)
    if minimisation is None:
        return np.zeros(problem.measurement.data.shape[1:])
    solver = minimisation.solver
    term = solver.schedule[0].blocks[0].term
    assert isinstance(term, WithOffsets)
    for finished in range(ITERATIONS):
        if finished >= FIRST_ITERATIONS and finished % REWEIGHTING_PERIOD == 0:
            term.covariance = covariance
            minimisation.prior.spare_edges(solver.x, EDGE_JUMP)
        solver.iterate()
    return term.offsets


def _without_excess_of_even_part(offsets: NDArray, mirror: Mirror, harmless: float) -> Estimate:
    """Keep of the offsets' even part about the axis what a Wiener filter would take for stripes."""
    even = (offsets + mirror(offsets)) / 2
    is_paired = np.isfinite(even)
    if not is_paired.any():
        return Estimate(offsets)
    of_even, of_odd = even[is_paired].std(), (offsets - even)[is_paired].std()
    if not of_even > USUAL_EVENNESS * of_odd:
        return Estimate(offsets)
    excess = (1 - (of_odd / of_even) ** 2) * np.nan_to_num(even)
    return Estimate(offsets - excess, bool(of_even > max(LARGEST_EVENNESS * of_odd, harmless)))
