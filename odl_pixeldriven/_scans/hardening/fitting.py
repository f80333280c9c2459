"""Fitting the correction of `model` to a small scan, by the `flatness` of its image.

Each term has an image of its own, since reconstruction is linear. A fainter image is flatter, so
the mean of the data is held fixed. The value of any dense parts is fixed too, as flatness
leaves it open.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import model
from .flatness import Differences, flat_pairs, flattest, typical_value
from .model import DENSE_ONSET, Dense
from .small_scan import SmallScan, Term

#: A correction must leave at most this fraction of the unevenness. Fitted to scans that have no
#: hardening, it leaves over 0.9.
WORTHWHILE = 0.8
#: A second material is tried only if one curve leaves at most this, as any hardening lets it.
ANY_HARDENING = 0.95
#: Rounds of finding the edges and fitting. Streaks pass for edges until they have faded.
ROUNDS = 3
#: The fewest pairs of pixels that determine a fit.
FEWEST_PAIRS = 200
#: Dense parts exceed the typical value by this factor, as bone does water.
DENSE_CONTRAST = 1.5
#: They must also stand out by this many times the unevenness, or they may be noise.
DENSE_SIGNIFICANCE = 10
#: The fewest dense pixels, whose median is their level.
FEWEST_DENSE = 6
#: The penalty on the squared coefficients of the dense terms, which nearly cancel each other.
RIDGE = 0.003
#: The rays at which the correction for two materials is held to physics.
CONSTRAINED_RAYS = 40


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


def fit_curve(small: SmallScan) -> Correction:
    """Return the correction for one material."""
    return _fit(small, small.curve_terms, np.eye(model.CURVE_TERMS)[0], [])


def fit_correction(small: SmallScan) -> Correction:
    """Return the correction for one material, or for two if that gains much more."""
    curve = fit_curve(small)
    if curve.remainder > ANY_HARDENING:
        return curve
    image = small.image_after(curve.coefficients)
    dense = _dense_parts(np.atleast_3d(image)[small.region], curve.coefficients)
    if dense is None or dense.contrast < DENSE_SIGNIFICANCE * curve.unevenness:
        return curve
    excess = small.dense_parts_of(image, dense)
    del image  # before the further terms take their memory
    start, terms, constraints = _with_dense_parts(small, dense, excess)
    both = _fit(small, terms, start, constraints)
    if not both.is_worthwhile:
        return curve
    return both._replace(remainder=both.remainder * curve.remainder, dense=dense)


def _with_dense_parts(
    small: SmallScan, dense: Dense, excess: NDArray
) -> tuple[NDArray, list[Term], list[Any]]:
    """Return the first coefficients, the terms and the constraints of a fit of two materials."""
    from scipy.optimize import LinearConstraint  # not needed at start-up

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


def _dense_parts(values: NDArray, curve: NDArray) -> Dense | None:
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
