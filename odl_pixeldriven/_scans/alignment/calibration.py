"""Fitting a few `parameters` of the scanner, by Gauss–Newton with variable projection.

The image is eliminated, as by Golub and Pereyra (SIAM J. Numer. Anal. 10, 1973). Each column of the
Jacobian ``J`` is reconstructed as if it were data, and what no image explains of it is ``J⊥``. Then

    δ = (J⊥ᵀ J⊥)⁻¹ J⊥ᵀ r

for the residual ``r`` of the best image. ``J⊥`` changes slowly, so it serves for several steps. It
also gives the standard errors, from how much the views disagree about ``δ``. This runs from coarse
to fine, on the levels of `matching`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.poses import Vectors, vectors_of
from ..._projection.projectors import Options
from ..._projection.threads import Tick
from ..._solvers.measurement import Measurement
from .corrections import rms
from .matching import Level, ShiftModel
from .parameters import Calibration, Scanner

#: The bins across the coarsest detector, at least, and across the finest one, at most, of a slice
#: and of a panel. Sums over all rays give the parameters to a small fraction of such a bin.
COARSEST_BINS = 20
FINEST_BINS = {1: 200, 2: 72}
#: A second fit has bins of this many times the finest size, which still resolve what those do.
SECOND_FACTOR = 1.5
#: The Gaussian blur of data and model alike, in bins of a level, that suits the derivatives.
LOW_PASS = 1.2
#: The most views of a turn, per bin. With fewer, an image could explain any data.
VIEWS_PER_BIN = {1: 2.5, 2: 1.5}
#: CGLS iterations for a first image or a column of the Jacobian, and after a step.
FIRST_ITERATIONS = 6
LATER_ITERATIONS = 3
#: The steps with one Jacobian, and the most Jacobians on one level.
STEPS_PER_JACOBIAN = 4
MOST_JACOBIANS = 5
#: A Jacobian has served once a step is below this many standard errors. It is made anew if its
#: steps add up to more than the errors of `LIMITS`.
CONVERGED = 1.0
#: Shifts have settled once they change by less than this many bins of a level.
SETTLED_SHIFT = 0.05
#: A value within this many standard errors of 0 is no evidence against the given geometry.
SIGNIFICANCE = 2.0
#: A column of the Jacobian must be this many times as strong as the image's noise alone makes it.
NOISE_FACTOR = 3.0
#: The change of a parameter for the finite difference of the poses, in units of its `LIMITS`.
SMALL_CHANGE = 1e-4


class Limits(NamedTuple):
    """What is known of a parameter beforehand."""

    step: float  #: the longest one for which the linearisation holds
    error: float  #: the largest standard error with which a value is of any use


#: Those of the centre are in coarse bins.
LIMITS = {
    "centre": Limits(2.0, 0.5),
    "roll": Limits(np.deg2rad(5), np.deg2rad(1)),
    "slant": Limits(np.deg2rad(5), np.deg2rad(2)),
    "distance": Limits(0.3, 0.1),
    "angle_step": Limits(0.06, 0.01),
}


class Estimate(NamedTuple):
    """The values of some parameters, and their standard errors."""

    values: dict[str, float]  #: 0 for those that are insignificant or undetermined
    errors: dict[str, float]
    undetermined: list[str]


class _Linearisation:
    """The Jacobian of one level, less what an image or shifts could explain."""

    def __init__(
        self, level: Level, calibration: Calibration, names: Sequence[str], with_shifts: bool
    ) -> None:
        level.start(calibration)
        self._level = level
        self.names = names
        #: Whether the latest step has moved the views by much.
        self.has_large_shifts = False
        self._with_shifts = with_shifts
        self.residual(calibration, FIRST_ITERATIONS)
        self._images, columns = zip(*self._jacobian(calibration, names), strict=True)
        self._columns = np.array(columns)
        self._pure = np.array([self._shifts.project_out(each) for each in columns])
        self._pure = self._pure.reshape(len(names), len(columns[0]), -1).astype(float)

    def _jacobian(
        self, calibration: Calibration, names: Sequence[str]
    ) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the image that best explains each column, and what that leaves of the column."""
        level = self._level
        derivatives = level.pose_derivatives()
        for name in names:
            column = level.weighted(derivatives.along(_change_of_poses(level, calibration, name)))
            yield level.solve(column, FIRST_ITERATIONS, self._shifts.project_out)

    def above_noise(self, calibration: Calibration, names: Sequence[str]) -> set[str]:
        """Return those of some parameters on which the object depends, and not just its noise.

        The noise in an image has derivatives too, and always agrees with the geometry that it was
        reconstructed with. So it would confirm any value.
        """
        level = self._level
        image = level.x
        shape = len(self._residual), *(1,) * (self._residual.ndim - 1)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "float32"), shape)
        level.x, _ = level.solve(signs * self._residual, FIRST_ITERATIONS, self._shifts.project_out)
        found = set()
        for name, (_, column) in zip(names, self._jacobian(calibration, names), strict=True):
            of_noise = np.linalg.norm(self._shifts.project_out(column))
            if np.linalg.norm(self._pure[self.names.index(name)]) > NOISE_FACTOR * of_noise:
                found.add(name)
        level.x = image
        return found

    def residual(self, calibration: Calibration, iterations: int) -> NDArray:
        """Improve the image for a calibration, and keep what it leaves."""
        level = self._level
        level.use(calibration)
        model = level.project(level.x)
        self._shifts = ShiftModel(level, model, is_fitted=self._with_shifts)
        residual = level.weighted(level.data - model)
        self._residual = level.improve(residual, iterations, self._shifts.project_out)
        return self._residual

    def estimate(self, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Return the step for the `chosen` parameters, and their standard errors."""
        pure = self._pure[chosen]
        residual = self._shifts.project_out(self._residual).reshape(pure.shape[1:])
        normal = np.einsum("aqn,bqn->ab", pure, pure)
        sizes = np.sqrt(normal.diagonal())
        inverse = np.linalg.pinv(normal / np.outer(sizes, sizes), hermitian=True)
        inverse /= np.outer(sizes, sizes)
        step = inverse @ np.einsum("aqn,qn->a", pure, residual)
        left = residual - np.einsum("a,aqn->qn", step, pure)
        of_views = inverse @ np.einsum("aqn,qn->aq", pure, left)
        # Where a few views decide, their scatter is no guide, and that of all rays serves.
        variances = np.maximum((of_views**2).sum(axis=1), inverse.diagonal() * np.mean(left**2))
        return step, np.sqrt(variances)

    def determined(self, largest_errors: NDArray) -> tuple[NDArray, NDArray]:
        """Leave out parameters, the worst first, until the data determine the rest.

        Return a mask of those, and the standard errors of all.
        """
        chosen = np.array([column.any() for column in self._pure])
        errors = np.full(len(chosen), np.inf)
        while chosen.any():
            errors[chosen] = self.estimate(chosen)[1]
            excess = np.where(chosen, errors / largest_errors, 0)
            if excess.max() <= 1:
                break
            chosen[excess.argmax()] = False
        return chosen, errors

    def advance(self, calibration: Calibration, step: NDArray) -> Calibration:
        """Take a step in all parameters, with the image and the shifts that go with it."""
        for change, image in zip(step.tolist(), self._images, strict=True):
            self._level.x -= change * image
        left = self._residual - np.tensordot(step.astype("float32"), self._columns, 1)
        shifts = calibration.shifts + self._shifts.corrections(left, calibration.values.get("roll"))
        self.has_large_shifts = (
            rms(shifts - calibration.shifts) > SETTLED_SHIFT * self._level.factors[0]
        )
        changes = dict(zip(self.names, step.tolist(), strict=True))
        return replace(calibration.plus(changes), shifts=shifts)


def calibrate(
    image: Grid,
    measurement: Measurement,
    scanner: Scanner,
    names: Sequence[str],
    options: Options,
    *,
    with_shifts: bool = False,
    tick: Tick = None,
) -> Estimate:
    """Fit some parameters. `with_shifts`, each view may be shifted too, which is not returned."""
    values = dict.fromkeys(names, 0.0)
    shifts = np.zeros((len(measurement.data), measurement.data.ndim - 1))
    bins = measurement.data.shape[1:]
    factors = _binning_factors(bins)
    turns = max(np.ptp(scanner.angles) / (2 * np.pi), 1)

    def on_level(factor: int) -> tuple[Level, Calibration, NDArray]:
        """Return a level, the latest values for it, and its views."""
        views = measurement.order
        if not with_shifts:
            most = math.ceil(VIEWS_PER_BIN[len(bins)] * turns * max(bins) / factor)
            views = _with_ends(measurement.spread_views(most), views, scanner.angles)
        level = Level(image, measurement.take(views), factor, options, low_pass=LOW_PASS)
        return level, Calibration(scanner.take(views), values, shifts[views]), views

    costs = np.array(factors, float) ** -2
    above_noise: set[str] = set()
    for factor, cost in zip(factors, costs / costs.sum(), strict=True):
        level, calibration, views = on_level(factor)
        calibration, linear, chosen, errors = _converge(level, calibration, names, with_shifts)
        if doubtful := [name for name in names if name not in above_noise]:
            above_noise |= linear.above_noise(calibration, doubtful)
        coarser, values = values, dict(calibration.values)
        shifts[views] = calibration.shifts
        if tick is not None:
            tick(cost)

    biases = _biases(values, coarser if len(factors) > 1 else values, 2)
    if any(biases[name] > _limits(name, level).error for name in above_noise):
        # The coarser level may have stalled far from the values. So a fit starts from them.
        factor = math.ceil(SECOND_FACTOR * factors[-1])
        second, *_ = _converge(*on_level(factor)[:2], names, with_shifts)
        biases = _biases(values, second.values, factor / factors[-1])

    estimate = Estimate({}, {}, [])
    for name, is_chosen, error in zip(names, chosen, errors.tolist(), strict=True):
        if is_chosen:
            error = math.hypot(error, biases[name])
        if name not in above_noise:
            error = math.inf
        is_determined = is_chosen and error <= _limits(name, level).error
        is_significant = is_determined and abs(values[name]) > SIGNIFICANCE * error
        estimate.values[name] = values[name] if is_significant else 0.0
        estimate.errors[name] = error
        if not is_determined:
            estimate.undetermined.append(name)
    return estimate


def _biases(
    fine: Mapping[str, float], coarse: Mapping[str, float], ratio: float
) -> dict[str, float]:
    """Return the errors of the `fine` values, which fall with the square of the pixels' size."""
    return {name: abs(fine[name] - coarse[name]) / (ratio**2 - 1) for name in fine}


def _converge(
    level: Level, calibration: Calibration, names: Sequence[str], with_shifts: bool
) -> tuple[Calibration, _Linearisation, NDArray, NDArray]:
    """Return the best calibration on a level, its Jacobian, what it determines, and the errors."""
    longest, largest_errors = np.transpose([_limits(name, level) for name in names])
    for _ in range(MOST_JACOBIANS):
        linear = _Linearisation(level, calibration, names, with_shifts)
        # While the geometry is far off, so are the errors. Only hopeless parameters then rest.
        chosen, errors = linear.determined(longest / 2)
        if not chosen.any():
            break
        total = np.zeros(len(names))
        for count in range(STEPS_PER_JACOBIAN):
            if count:
                linear.residual(calibration, LATER_ITERATIONS)
            step = np.zeros(len(names))
            step[chosen], errors[chosen] = linear.estimate(chosen)
            step /= max(np.abs(step / longest).max(), 1)
            calibration = linear.advance(calibration, step)
            total += step
            if (np.abs(step) <= CONVERGED * errors).all():
                break
        has_settled = (np.abs(total) <= np.maximum(largest_errors, errors)).all()
        if has_settled and not linear.has_large_shifts:
            break
    return calibration, linear, chosen, errors


def _limits(name: str, level: Level) -> Limits:
    unit = level.factors[0] if name == "centre" else 1
    return Limits(*(unit * limit for limit in LIMITS[name]))


def _with_ends(views: NDArray, all_views: NDArray, angles: NDArray) -> NDArray:
    """Add the first and the last view of the scan, which say most about the range of the angles."""
    ends = all_views[[angles[all_views].argmin(), angles[all_views].argmax()]]
    return all_views[np.isin(all_views, np.r_[views, ends])]


def _change_of_poses(level: Level, calibration: Calibration, name: str) -> Vectors:
    """Return the derivative of a level's poses by a parameter."""
    step = SMALL_CHANGE * LIMITS[name].step
    before, after = (vectors_of(level.rays_for(calibration.plus({name: x}))) for x in (-step, step))
    pairs = zip(before.values(), after.values(), strict=True)
    return Vectors(*(None if a is None else (b - a) / (2 * step) for a, b in pairs))  # type: ignore[arg-type]


def _binning_factors(bins: tuple[int, ...]) -> list[int]:
    """Return the binning factor of each level, from coarse to fine."""
    factors = [-(-max(bins) // FINEST_BINS[len(bins)])]
    while max(bins) // (2 * factors[0]) >= COARSEST_BINS:
        factors.insert(0, 2 * factors[0])
    return factors
