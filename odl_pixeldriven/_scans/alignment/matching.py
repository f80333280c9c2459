"""Projection matching at one resolution: least squares for the image and the poses together.

For small corrections ``δ``, the data are ``g ≈ A x + J δ``, where the Jacobian ``J`` holds the
derivatives of the current projections along the detector. Alternating between ``x`` and ``δ``
converges very slowly, because the image absorbs most of a smooth drift. So each Gauss–Newton step
eliminates ``δ`` by variable projection, and solves

    min ‖P W (g - A x)‖²,    then    δ = (W J)⁺ W (g - A x),

where ``P`` projects out the span of ``W J``. The solver is CGLS, and the weighting ``W`` holds the
root of a ramp filter, which preconditions it. The image is 0 wherever rays see only air. This
combination is our own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._operators.models import bin_widths
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.poses import Vectors, vectors_of
from ..._projection.geometry.rays import Rays, normalized
from ..._projection.pose_derivatives import PoseDerivatives
from ..._projection.projectors import Options, make_projector
from ..._solvers.binning import binned
from ..._solvers.margin import convex_shadow, enlarged, margins_for
from ..._solvers.measurement import Measurement
from ..._solvers.noise import estimate_noise
from ..._solvers.ramp import ramp_response
from .corrections import Corrections

#: The Gaussian blur of the binned data, in their own bins, which makes them differentiable.
BLUR = 0.8
#: Binning leaves at least this many bins along each axis of the detector.
FEWEST_BINS = 8
#: A ray sees air if it is below a few times the noise, within these fractions of the largest line
#: integral, and if the same holds for all rays within `AIR_CLEARANCE` bins.
LOWEST_AIR = 0.015
HIGHEST_AIR = 0.1
AIR_CLEARANCE = 2
#: The blur leaves noise with about a fifth of its second differences, so this is about 3σ.
AIR_DEVIATIONS = 15
#: A pixel is outside the object's support if this fraction of its rays see air.
AIR_RAYS = 0.02
#: A detector axis resolves an image axis if their cosine exceeds this. A roll gives less.
RESOLVING_COSINE = 0.4
#: Coarse pixels around the image, into which the object may seem to move.
PADDING = 2
#: CGLS iterations for a first image, whose projections only have to give usable derivatives.
INITIAL_ITERATIONS = 4
#: Levenberg's damping, relative to the mean curvature, for directions in which nothing varies.
DAMPING = 1e-4
#: The linearisation holds up to about this shift, in binned bins, and this roll, in radians.
LARGEST_SHIFT_STEP = 2
LARGEST_ROLL_STEP = 0.1

#: Removes from weighted data what some parameters can explain.
Projection: TypeAlias = Callable[[NDArray], NDArray]


class Poses(Protocol):
    """Any corrections to a geometry."""

    def applied_to(self, rays: Rays) -> Rays:
        """Return the corrected rays."""


class Level:
    """A scan binned by `factor` along each axis of the detector, and the image that matches it."""

    def __init__(
        self,
        image: Grid,
        measurement: Measurement,
        factor: int,
        options: Options,
        *,
        low_pass: float = 0.0,
    ) -> None:
        """With a `low_pass`, in binned bins, the blur is in ``W``, and applies to the model too."""
        from scipy.ndimage import gaussian_filter  # not needed at start-up

        self._image = image
        self.given_rays = rays = measurement.rays
        self._options = options
        #: The standard error of the roll, in the latest Gauss–Newton step.
        self.roll_error = np.inf
        self.factors = np.minimum(factor, np.maximum(np.array(rays.bins.shape) // FEWEST_BINS, 1))
        blur = (0, *(0 if low_pass else BLUR for _ in self.factors))
        self._binned, _ = measurement.binned(self.factors).normalised()
        is_known = np.broadcast_to(measurement.weights() > 0, measurement.data.shape)
        known = binned(is_known, self.factors)
        sums, coverage = (
            gaussian_filter(values, blur, mode="constant")
            for values in (self._binned.data * known, known)
        )
        self.data = sums / np.maximum(coverage, 1e-6)
        self.data /= max(np.abs(self.data).max(), 1e-30)
        self._binned = self._binned.with_data(self.data)
        # Next to an edge or a masked pixel the blur is one-sided, so those bins count far less.
        self._root_weights = np.sqrt(self._binned.weights(), dtype="float32") * coverage**4
        views, bins = measurement.distinct_views, self.data.shape[1]
        ramp = ramp_response(views, bins, pixels=bins, bins_per_pixel=1.0)
        self._low_pass = low_pass
        ramp = ramp * np.exp(-((low_pass * np.pi * np.arange(bins) / bins) ** 2))
        self._root_ramp = np.sqrt(ramp, dtype="float32").reshape(-1, *(1,) * (self.data.ndim - 2))

    def contrasts(self) -> NDArray:
        """Return the standard deviation of each view, over the bins that have weight."""
        views = len(self.data)
        data = self.data.reshape(views, -1)
        valid = (self._root_weights > 0.5 * self._root_weights.mean()).reshape(views, -1)
        counts = np.maximum(valid.sum(axis=1, keepdims=True), 1)
        means = np.where(valid, data, 0).sum(axis=1, keepdims=True) / counts
        return np.sqrt(np.mean(np.where(valid, data - means, 0) ** 2, axis=1))

    def mean_view_energy(self) -> float:
        """Return the mean squared norm of a weighted view."""
        return _squared_norm(self.weighted(self.data)) / len(self.data)

    def leave_out(self, views: NDArray) -> None:
        """Give some views no weight."""
        self._root_weights[views] = 0
        self._binned = self._binned.weighted(~views.reshape(-1, *(1 for _ in self.factors)))

    def start(self, corrections: Poses) -> None:
        """Choose the image's grid and its support for some corrections, and fit a first image."""
        from scipy.ndimage import binary_erosion  # not needed at start-up

        image = self._image
        rays = self.rays_for(corrections)
        region = enlarged(image, margins_for(image, replace(self._binned, rays=rays)))
        step = _pixel_sides(image, rays)
        shape = np.ceil(region.size / step).astype(int) + 2 * PADDING
        self._grid = Grid(region.middle - (shape - 1) / 2 * step, step, tuple(map(int, shape)))
        self.use(corrections)

        threshold = AIR_DEVIATIONS * estimate_noise(self.data, {1: 2}, skip_zeros=False)
        air = ~convex_shadow(np.abs(self.data) >= max(LOWEST_AIR, min(threshold, HIGHEST_AIR)))
        neighbourhood = np.ones((1, *(2 * AIR_CLEARANCE + 1 for _ in self.factors)))
        air = binary_erosion(air & (self._root_weights > 0), neighbourhood, border_value=1)
        air_rays = self._backproject(air.astype("float32"))
        all_rays = self._backproject(np.ones_like(self.data))
        self._support = (air_rays < AIR_RAYS * all_rays).astype("float32")
        self.x = np.zeros(self._grid.shape, "float32")
        self.improve(self.weighted(self.data), INITIAL_ITERATIONS)

    def misfits(self, corrections: Corrections, iterations: int) -> NDArray:
        """Fit the image alone, and return the squared norm of each view's weighted residual."""
        self.use(corrections)
        residual = self.improve(self.weighted(self.data - self.project(self.x)), iterations)
        return (residual.reshape(len(residual), -1) ** 2).sum(axis=1, dtype=float)

    def gauss_newton_step(
        self, corrections: Corrections, fit: tuple[str, ...], iterations: int
    ) -> Corrections:
        """Return improved corrections, for the parameters that `fit` names."""
        self.use(corrections)
        model = self.project(self.x)
        shifts = ShiftModel(self, model, is_fitted="shift" in fit)

        # The roll's column of the Jacobian, and the part of it that shifts cannot imitate.
        roll_column = pure_roll = np.zeros_like(model)
        if "roll" in fit:
            roll_column = self.weighted(self._roll_derivative(model))
            pure_roll = shifts.project_out(roll_column)
        roll_curvature = max(_squared_norm(pure_roll), 1e-30)

        def fitted_roll(values: NDArray) -> float:
            return _inner(pure_roll, values) / roll_curvature

        def project_out(values: NDArray) -> NDArray:
            return shifts.project_out(values) - pure_roll * fitted_roll(values)

        residual = self.improve(self.weighted(self.data - model), iterations, project_out)
        roll = fitted_roll(residual)
        residual = residual - roll * roll_column
        of_views = (pure_roll * residual).reshape(len(model), -1).sum(axis=1, dtype=float)
        self.roll_error = float(np.linalg.norm(of_views)) / roll_curvature or np.inf
        return Corrections(
            corrections.shifts + shifts.corrections(residual, corrections.roll),
            corrections.roll + float(np.clip(roll, -LARGEST_ROLL_STEP, LARGEST_ROLL_STEP)),
        )

    def pose_derivatives(self, projections: NDArray | None = None) -> PoseDerivatives:
        """Return those of the current image, whose `projections` may be at hand."""
        projections = self.project(self.x) if projections is None else projections
        return PoseDerivatives(self.project, self._grid, self.current_rays, self.x, projections)

    def shifts_from_noise(
        self, corrections: Corrections, fit: tuple[str, ...], iterations: int
    ) -> NDArray:
        """Return the shifts that noise alone would cause, by a wild bootstrap of the residual."""
        self.use(corrections)
        data = self.data
        model = self.project(self.x)
        shape = len(data), *(1,) * (data.ndim - 1)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "float32"), shape)
        self.data = model + signs * (data - model)
        perturbed = self.gauss_newton_step(corrections, fit, iterations)
        self.data = data
        return perturbed.shifts - corrections.shifts

    def rays_for(self, corrections: Poses) -> Rays:
        """Return the binned rays with some corrections."""
        return replace(corrections.applied_to(self.given_rays), bins=self._binned.rays.bins)

    def use(self, corrections: Poses) -> None:
        """Build the projector for some corrections."""
        self.current_rays = self.rays_for(corrections)
        self._projector = make_projector(self._grid, self.current_rays, self._options, stack=False)
        # Lengths are relative to the image's size, which keeps any unit within float32's range.
        self._unit = 1 / self._grid.size.max()

    def project(self, x: NDArray) -> NDArray:
        """Return the projections of an image."""
        out = np.empty_like(self.data)
        self._projector.forward(x, out)
        return np.multiply(out, self._unit, out=out, casting="same_kind")

    def _backproject(self, sinogram: NDArray) -> NDArray:
        out = np.empty(self._grid.shape, "float32")
        self._projector.back(sinogram, [np.full((1,) * sinogram.ndim, self._unit)], out)
        return out

    def weighted(self, sinogram: NDArray) -> NDArray:
        """Apply ``W``. The result stays in the cosine basis, which is orthonormal."""
        from scipy import fft  # not needed at start-up

        spectrum = fft.dct(sinogram * self._root_weights, axis=1, norm="ortho", overwrite_x=True)
        return self._across_rows(spectrum * self._root_ramp)

    def _weighted_transposed(self, spectrum: NDArray) -> NDArray:
        from scipy import fft  # not needed at start-up

        spectrum = self._across_rows(spectrum * self._root_ramp)
        return fft.idct(spectrum, axis=1, norm="ortho") * self._root_weights

    def _across_rows(self, values: NDArray) -> NDArray:
        """Apply the low pass along a panel's second axis. It is its own transpose."""
        from scipy.ndimage import gaussian_filter1d  # not needed at start-up

        if not self._low_pass or values.ndim < 3:
            return values
        return gaussian_filter1d(values, self._low_pass, axis=2, mode="constant", truncate=3)

    def improve(
        self, residual: NDArray, iterations: int, project_out: Projection = lambda values: values
    ) -> NDArray:
        """Improve the image on the projected residual, and return the whole weighted residual."""
        change, residual = self.solve(residual, iterations, project_out)
        self.x += change
        return residual

    def solve(
        self, residual: NDArray, iterations: int, project_out: Projection
    ) -> tuple[NDArray, NDArray]:
        """Fit an image to some projected, weighted data by CGLS. Return it, and what it leaves."""
        projected = project_out(residual)
        x, direction = np.zeros_like(self.x), np.zeros_like(self.x)
        previous_norm = np.inf
        for _ in range(iterations):
            gradient = self._backproject(self._weighted_transposed(projected)) * self._support
            norm = _squared_norm(gradient)
            if not norm > 0:
                break
            direction = gradient + norm / previous_norm * direction
            previous_norm = norm
            change = self.weighted(self.project(direction))
            projected_change = project_out(change)
            step_size = norm / max(_squared_norm(projected_change), 1e-30)
            x += step_size * direction
            residual = residual - step_size * change
            projected = projected - step_size * projected_change
        return x, residual

    def _roll_derivative(self, projections: NDArray) -> NDArray:
        """Return the derivative of the projections as the whole panel rolls about its middle."""
        rays = self.current_rays
        poses = vectors_of(rays)
        assert poses.v is not None
        lever = (rays.bins.middle - self.given_rays.bins.middle) @ rays.axes
        centres, u, v = (np.cross(-rays.normal, x) for x in (lever, poses.u, poses.v))
        fixed = (None if x is None else 0 * x for x in (poses.sources, poses.directions))
        return self.pose_derivatives(projections).along(Vectors(centres, u, v, *fixed))


class ShiftModel:
    """What a shift of each view's detector can explain, near the projections `model`."""

    def __init__(self, level: Level, model: NDArray, is_fitted: bool) -> None:
        self._level = level
        self._is_fitted = is_fitted
        if not is_fitted:
            return
        derivatives = [
            np.gradient(model, axis=axis) if model.shape[axis] > 1 else np.zeros_like(model)
            for axis in range(1, model.ndim)
        ]
        columns = [level.weighted(each).reshape(len(model), -1) for each in derivatives]
        self._jacobian = np.stack(columns, axis=1)
        normal = (self._jacobian @ self._jacobian.mT).astype(float)
        damping = DAMPING * np.trace(normal, axis1=1, axis2=2).mean() + 1e-30
        self._inverse = np.linalg.inv(normal + damping * np.eye(len(columns))).astype("float32")

    def project_out(self, values: NDArray) -> NDArray:
        """Return weighted data less what shifts explain of them."""
        if not self._is_fitted:
            return values
        return values - (self._fitted(values).mT @ self._jacobian).reshape(values.shape)

    def corrections(self, residual: NDArray, roll: float | None) -> NDArray:
        """Return the shifts that explain a residual, in bins along the uncorrected axes."""
        current, given = self._level.current_rays, self._level.given_rays
        if not self._is_fitted:
            return np.zeros(given.axes.shape[:2])
        shifts = np.clip(self._fitted(residual)[..., 0], -LARGEST_SHIFT_STEP, LARGEST_SHIFT_STEP)
        shifts = shifts * current.bins.step
        if roll:
            cos, sin = np.cos(roll), np.sin(roll)
            shifts = shifts @ np.array([[cos, sin], [-sin, cos]])
        return shifts / given.bins.step

    def _fitted(self, values: NDArray) -> NDArray:
        return self._inverse @ (self._jacobian @ values.reshape(len(values), -1, 1))


def _pixel_sides(image: Grid, rays: Rays) -> NDArray:
    """Return for each image axis the width of the finest bins that resolve it in some view.

    A panel with few rows keeps them while its columns are binned, so its voxels are no cubes.
    """
    widths = bin_widths(image, rays)
    resolves = np.abs(normalized(rays.axes)).max(axis=0) > RESOLVING_COSINE
    return np.where(resolves, widths[:, None], widths.max()).min(axis=0)


def _inner(x: NDArray, y: NDArray) -> float:
    per_view = np.einsum("qn,qn->q", x.reshape(len(x), -1), y.reshape(len(y), -1))
    return float(per_view.sum(dtype=float))


def _squared_norm(x: NDArray) -> float:
    return _inner(x, x)
