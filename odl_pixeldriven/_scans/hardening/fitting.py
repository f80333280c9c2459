"""Fitting the correction of `model` to a small scan, by the `flatness` of its image.

Each term has an image of its own, since reconstruction is linear. A fainter image is flatter, so
the mean of the data is held fixed. The value of any dense parts is fixed too, as flatness
leaves it open.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._messages import quietly
from ..._operators.fbp.filtering import Filter
from ..._operators.fbp.inversion import Inversion
from ..._operators.fbp.prepare import prepare_scan
from ..._projection.geometry.grid import Grid
from ..._projection.projectors import Options, make_projector
from ..._solvers.margin import AIR, convex_shadow, margins_for
from ..._solvers.measurement import Measurement
from ..._solvers.stopping import StoppingRule
from ..._solvers.tv.in_memory import set_up
from ..._solvers.tv.problem import Problem
from ..._solvers.visibility import redundancy_weights
from . import model
from .flatness import Differences, blurred, flat_pairs, flattest, typical_value

#: A correction must leave at most this fraction of the unevenness. Fitted to scans that have no
#: hardening, it leaves over 0.9.
WORTHWHILE = 0.8
#: A second material is tried only if one curve leaves at most this, as any hardening lets it.
ANY_HARDENING = 0.95
#: Rounds of finding the edges and fitting. Streaks pass for edges until they have faded.
ROUNDS = 3
#: The fewest pairs of pixels that determine a fit.
FEWEST_PAIRS = 200
#: A pixel counts if it has this fraction of the typical sensitivity, as in the field of view.
WELL_SEEN = 0.97
#: A ray meets the object if its value is above this, and a pixel lies outside the object if more
#: than this fraction of its rays do not.
FAINTEST = 0.02
AIR_RAYS = 0.02
#: Dense parts exceed the typical value by this factor, as bone does water, and a pixel counts as
#: dense from this fraction of the way up to their own level.
DENSE_CONTRAST = 1.5
DENSE_ONSET = 0.3
#: They must also stand out by this many times the unevenness, or they may be noise.
DENSE_SIGNIFICANCE = 10
#: The fewest dense pixels, whose median is their level.
FEWEST_DENSE = 6
#: The penalty on the squared coefficients of the dense terms, which nearly cancel each other.
RIDGE = 0.003
#: The rays at which the correction for two materials is held to physics.
CONSTRAINED_RAYS = 40
#: Without an inversion formula, TV with this weight and so many iterations is nearly linear, for a
#: change of the data by this fraction.
TV_WEIGHT = 0.3
TV_STOPPING = StoppingRule(iterations=60, tolerance=0.0)
SMALL_CHANGE = 0.1


class Dense(NamedTuple):
    """How to tell the dense parts in an image of the data after a `curve`."""

    curve: NDArray
    onset: float
    level: float
    height: float  #: of that level above the other material

    @property
    def contrast(self) -> float:
        """That height, relative to the other material."""
        return self.height / (self.level - self.height)

    def excess(self, image: NDArray) -> NDArray:
        """Return an image of the dense parts alone, without their own cupping."""
        ramp = (image - self.onset) / ((1 - 2 * DENSE_ONSET) * self.height)
        return (self.height * np.clip(ramp, 0, 1)).astype("float32")


class Correction(NamedTuple):
    """The coefficients of the `model`, and what they achieve."""

    coefficients: NDArray
    remainder: float  #: the fraction of the unevenness that is left
    unevenness: float = 0.0  #: that is left, relative to the object's typical value
    dense: Dense | None = None

    @property
    def is_worthwhile(self) -> bool:
        """Whether it gains enough to be trusted."""
        return self.remainder <= WORTHWHILE

    @property
    def gain(self) -> float:
        """The unevenness that it removes, relative to the object's typical value."""
        return self.unevenness * (1 / self.remainder - 1) if self.remainder else 0.0

    @property
    def strength(self) -> float:
        """By what fraction the thickest rays read too low, judged by those a tenth as thick."""
        thin, thick = model.corrected(self.coefficients[: model.CURVE_TERMS], np.array([0.1, 1.0]))
        return float(1 - 10 * thin / thick)


class Term(NamedTuple):
    """What a fit needs of one term of the `model`."""

    mean: float
    image: NDArray  #: blurred, with three axes


@dataclass(frozen=True)
class SmallScan:
    """A binned scan with its views in order, whose data are at most about 1."""

    scan: Measurement
    grid: Grid
    options: Options

    @cached_property
    def data(self) -> NDArray:
        """The data, interpolated where they have no weight."""
        return self.scan.filled().astype("float32", copy=False)

    @cached_property
    def _inversion(self) -> Inversion | None:
        try:
            with quietly():
                scan, _ = prepare_scan(self.grid, self.scan.rays, "edge", area=False)
        except ValueError:
            return None
        return Inversion(
            self.grid, scan, Filter(padding="edge", kind="Hann", cutoff=1.0), self.options
        )

    @property
    def has_formula(self) -> bool:
        """Whether filtered backprojection inverts it, which is quick."""
        return self._inversion is not None

    def image_of(self, data: NDArray) -> NDArray:
        """Reconstruct by filtered backprojection, or where that has no formula, by TV."""
        image = np.zeros(self.grid.shape, "float32")
        if self._inversion is not None:
            self._inversion.apply(data, image)
            return image
        problem = Problem(
            image=self.grid,
            measurement=self.scan.with_data(data),
            options=self.options,
            weight=TV_WEIGHT,
            nonnegative=True,
            margins=margins_for(self.grid, self.scan),
        )
        if minimisation := set_up(problem):
            minimisation.run(TV_STOPPING)
            minimisation.image.write(image)
        return image

    def projections_of(self, image: NDArray) -> NDArray:
        """Project an image."""
        out = np.empty(self.scan.data.shape, "float32")
        make_projector(self.grid, self.scan.rays, self.options).forward(image, out)
        return out

    @cached_property
    def image(self) -> NDArray:
        """That of the data."""
        return self.image_of(self.data)

    def image_after(self, curve: NDArray) -> NDArray:
        """Reconstruct the data as a curve corrects them."""
        return self.image_of(model.corrected(curve, self.data))

    def image_of_dense_parts(self, dense: Dense) -> NDArray:
        """Return them alone, within the field of view."""
        return dense.excess(self.image_after(dense.curve)) * self.region.reshape(self.grid.shape)

    def terms_of(self, sinograms: Iterable[NDArray]) -> list[Term]:
        """Reconstruct the change of the image per multiple of each, if it is added to the data."""
        terms = []
        for sinogram in sinograms:
            step = SMALL_CHANGE / (float(np.abs(sinogram).max()) or 1)
            change = self.image_of(self.data + step * sinogram) - self.image
            terms.append(Term(sinogram.mean(dtype=float), blurred(change / step)))
        return terms

    @cached_property
    def curve_terms(self) -> list[Term]:
        """The terms of one material."""
        linear = Term(self.data.mean(dtype=float), blurred(self.image))
        return [linear, *self.terms_of(islice(model.terms(self.data), 1, None))]

    @cached_property
    def region(self) -> NDArray:
        """The pixels that all directions see."""
        middle = self._sensitivity[*(count // 2 for count in self.grid.shape)]
        return np.atleast_3d(self._sensitivity >= WELL_SEEN * middle)

    @cached_property
    def hull(self) -> NDArray:
        """The pixels that no ray through air alone crosses.

        Outside, a curve that is flat near 0 would gain by fading the noise of the air.
        """
        is_air = ~convex_shadow(self.data > FAINTEST)
        return np.atleast_3d(self._backprojection(is_air) <= AIR_RAYS * self._sensitivity)

    @cached_property
    def _sensitivity(self) -> NDArray:
        return self._backprojection(redundancy_weights(self.scan.rays))

    def _backprojection(self, values: NDArray) -> NDArray:
        sinogram = np.broadcast_to(values, self.data.shape).astype("float32")
        out = np.empty(self.grid.shape, "float32")
        make_projector(self.grid, self.scan.rays, self.options).back(sinogram, (), out)
        return out

    @cached_property
    def biases(self) -> list[NDArray]:
        """Smooth images that the truncation of the projections may have added, if any."""
        ends = self.data[:, [0, -1]][:, redundancy_weights(self.scan.rays).ravel()[[-1, 0]] == 1]
        if np.mean(ends > 2 * AIR) < AIR:
            return []
        x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in self.grid.shape[:2]), indexing="ij")
        squares = x * x + y * y
        planes = x, y, x * y, x * x - y * y, squares, squares**2, squares**4, squares**8
        return [np.broadcast_to(plane[..., None], self.region.shape) for plane in planes]


def fit_curve(small: SmallScan) -> Correction:
    """Return the correction for one material."""
    return _fit(small, small.curve_terms, np.eye(model.CURVE_TERMS)[0], [])


def fit_correction(small: SmallScan) -> Correction:
    """Return the correction for one material, or for two if that gains much more."""
    curve = fit_curve(small)
    if curve.remainder > ANY_HARDENING:
        return curve
    dense = _dense_parts(small, curve.coefficients)
    if dense is None or dense.contrast < DENSE_SIGNIFICANCE * curve.unevenness:
        return curve
    start, terms, constraints = _with_dense_parts(small, dense)
    both = _fit(small, terms, start, constraints)
    if not both.is_worthwhile:
        return curve
    return both._replace(remainder=both.remainder * curve.remainder, dense=dense)


def _with_dense_parts(small: SmallScan, dense: Dense) -> tuple[NDArray, list[Term], list[Any]]:
    """Return the first coefficients, the terms and the constraints of a fit of two materials."""
    from scipy.optimize import LinearConstraint  # not needed at start-up

    excess = small.image_of_dense_parts(dense)
    d = small.projections_of(excess)
    terms = small.curve_terms + small.terms_of(model.dense_terms(small.data, d))
    start = np.pad(dense.curve, (0, len(terms) - model.CURVE_TERMS))

    g, d = small.data[d > 0], d[d > 0]
    by_size = [np.argsort(x) for x in (d, g, g - d)]
    ranks = np.linspace(0, len(d) - 1, CONSTRAINED_RAYS // len(by_size)).astype(int)
    rays = np.concatenate([order[ranks] for order in by_size])
    physics = model.physical_constraints(g[rays].astype(float), d[rays].astype(float))
    levels = np.array([np.vdot(term.image, excess) for term in terms], float)
    levels /= levels @ start
    return start, terms, [LinearConstraint(*physics), LinearConstraint(levels, 1, 1)]


def _dense_parts(small: SmallScan, curve: NDArray) -> Dense | None:
    values = np.atleast_3d(small.image_after(curve))[small.region]
    typical = typical_value(values)
    dense_values = values[values > DENSE_CONTRAST * typical]
    if len(dense_values) < FEWEST_DENSE or not typical > 0:
        return None
    level = float(np.median(dense_values))
    height = level - typical
    return Dense(curve, typical + DENSE_ONSET * height, level, height)


def _fit(small: SmallScan, terms: list[Term], start: NDArray, constraints: list[Any]) -> Correction:
    """Improve on the coefficients `start`, which satisfy SciPy's `constraints`."""
    from scipy.optimize import LinearConstraint  # not needed at start-up

    means = np.array([term.mean for term in terms])
    if not means[0] > 0:
        return Correction(start, 1.0)
    constraints = [LinearConstraint(means / means[0], 1, 1), *constraints]
    bounds = [(model.SMALLEST_SLOPE, np.inf), *[(0.0, np.inf)] * (model.CURVE_TERMS - 1)]
    bounds += [(-np.inf, np.inf)] * (len(terms) - model.CURVE_TERMS)
    ridge = RIDGE * (np.arange(len(terms)) >= model.CURVE_TERMS)

    images = [term.image for term in terms]
    coefficients, remainder = start, 1.0
    for _ in range(ROUNDS):
        pairs = flat_pairs(_combined(coefficients, images), small.region, small.hull)
        if len(pairs[0]) < FEWEST_PAIRS:
            return Correction(start, 1.0)
        differences = Differences.of(images, small.biases, *pairs)
        coefficients = flattest(differences, coefficients, bounds, constraints, ridge)
        before, after = map(differences.unevenness, (start, coefficients))
        remainder = after / before if before else 1.0
        del differences  # before the next round takes its memory
    typical = typical_value(_combined(coefficients, images)[small.region])
    return Correction(coefficients, remainder, after / typical if typical > 0 else 0.0)


def _combined(coefficients: NDArray, images: list[NDArray]) -> NDArray:
    pairs = zip(coefficients.tolist(), images, strict=True)
    return np.asarray(sum(coefficient * image for coefficient, image in pairs))
