"""The offsets of a detector's pixels, from a TV reconstruction that allows for them.

Total variation shrinks every edge a little, and for an edge that is a circle about the axis, the
offsets would take up the difference. Two steps of our own guard against that. The offsets are
damped next to the strong edges of the mean view. And the estimate is repeated on the projections
of its own image, which have no stripes, so that whatever it finds there is bias and is subtracted.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._projectors import Options, make_projector
from .._sinograms.noise import NORMAL_MAD
from .._sinograms.stripes import stripe_spectrum
from .._tv.problem import Problem
from .._tv.stopping import StoppingRule
from .._tv.weight import COEFFICIENTS, features_of, weight_for
from .._tv.with_offsets import SolverWithOffsets

# All of these were tuned on the seeds below 40 of ``examples/benchmarks/rings.py``.
#: The first stage has no offsets, and finds the strong edges. The second finds the offsets.
FIRST_STAGE = StoppingRule(iterations=6, tolerance=0.0)
SECOND_STAGE = StoppingRule(iterations=18, tolerance=0.0)
#: The TV weight suits noise of at least this fraction of the stripes' level.
LEAST_NOISE = 0.3
#: Offsets with fewer half waves across the detector than this are left to the object.
LOWEST_FREQUENCY = 12
#: Fourth differences respond most at this fraction of the highest frequency.
PEAK_RESPONSE = 0.8
#: If the level still grows by this factor at the widest stripes that can be measured, it is taken
#: to grow by the second factor for one more octave.
STILL_GROWING = 1.7
FURTHER_GROWTH = 2.5
#: An edge of the mean view is strong if it differs from its blur over this many bins by this many
#: times as much as is usual. Within this many bins of it, offsets are damped by this factor.
EDGE_BLUR = 2.0
EDGE_HEIGHT = 5.5
EDGE_CLEARANCE = 2
NEAR_EDGES = 0.3
#: A bias of more than this fraction of the stripes' level shows that the object is being taken for
#: stripes. That matters if they are at least this fraction of the noise.
LARGEST_BIAS = 0.6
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
        valid = np.True_ if weights is None else weights > 0
        widths, densities = stripe_spectrum(np.where(valid, data, np.nan))
        if not densities.any():
            return Estimate(np.zeros(data.shape[1:], data.dtype))
        stripes = float(np.max(densities / np.sqrt(widths)))

        features = features_of(self.image, self.rays, data, weights)
        size = math.sqrt(np.mean(np.where(valid, data, 0) ** 2, dtype=float))
        pixel_noise_per_unit = np.median(self.image.shape) / math.sqrt(len(data)) / size
        noise = max(features.pixel_noise / pixel_noise_per_unit, LEAST_NOISE * densities.max())
        features = features._replace(pixel_noise=noise * pixel_noise_per_unit)
        problem = self._problem(data, weights, float(weight_for(np.array(features), COEFFICIENTS)))
        # TV removes noise in proportion to its weight. So the variance of the offsets is the first
        # power, not the square, of their level over that of the noise in the mean view.
        levels = _at_all_frequencies(widths, densities, data.shape[1])
        variances = self.strength * levels * math.sqrt(len(data)) / noise

        projector = make_projector(self.image, self.rays, self.options)
        solver = SolverWithOffsets(problem, projector, variances)
        if not all(solver.norms):
            return Estimate(solver.offsets)
        solver.start(from_coarse_grid=True)
        FIRST_STAGE.run(solver.iterate, solver.updates)
        counts = np.broadcast_to(valid, data.shape).sum(axis=0)
        mean_view = np.where(valid, data, 0).sum(axis=0) / np.maximum(counts, 1)
        is_near_edge = _near_edges(solver.mean_projection, mean_view)
        solver.allowed[...] = np.where(is_near_edge, NEAR_EDGES, 1)
        solver.allowed[counts == 0] = 0
        SECOND_STAGE.run(solver.iterate, solver.updates)
        offsets = solver.offsets
        allowed = solver.allowed

        solver = SolverWithOffsets(solver.problem_of_own_image(), projector, variances)
        solver.allowed = allowed
        solver.start(from_coarse_grid=True)
        SECOND_STAGE.run(solver.iterate, solver.updates)
        bias = solver.offsets
        matters = stripes > max(VISIBLE_STRIPES * noise, HARMLESS_STRIPES * size)
        is_doubtful = matters and bias.std() > LARGEST_BIAS * stripes
        return Estimate(offsets - bias, bool(is_doubtful))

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


def _near_edges(mean_projection: NDArray, mean_view: NDArray) -> NDArray:
    """Mask the sharp features that a round object on the axis leaves in the mean view."""
    from scipy import ndimage  # not needed at start-up

    def detail(view: NDArray) -> NDArray:
        return np.abs(view - ndimage.gaussian_filter1d(view, EDGE_BLUR, axis=0, mode="nearest"))

    is_edge = detail(mean_projection) > EDGE_HEIGHT * np.median(detail(mean_view)) / NORMAL_MAD
    return ndimage.maximum_filter1d(is_edge, 2 * EDGE_CLEARANCE + 1, axis=0)


def _at_all_frequencies(widths: NDArray, densities: NDArray, bins: int) -> NDArray:
    """Interpolate the stripes' levels. Narrow stripes have as much power at low frequencies."""
    densities = np.maximum.accumulate(densities)
    if len(widths) > 1 and densities[-1] > STILL_GROWING * densities[-2]:
        widths = np.r_[widths, 2 * widths[-1]]
        densities = np.r_[densities, FURTHER_GROWTH * densities[-1]]
    frequencies = np.arange(bins)
    levels = np.interp(frequencies, PEAK_RESPONSE * bins / widths[::-1], densities[::-1])
    return levels * (1 - np.exp(-((frequencies / LOWEST_FREQUENCY) ** 2)))
