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

import numpy as np
from numpy.typing import NDArray

from ..._operators.models import bin_widths
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays, dot, normalized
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


class Level:
    """A scan binned by `factor` along each axis of the detector, and the image that matches it."""

    def __init__(
        self,
        image: Grid,
        measurement: Measurement,
        factor: int,
        options: Options,
    ) -> None:
        from scipy.ndimage import gaussian_filter  # not needed at start-up

        self._image = image
        self._rays = rays = measurement.rays
        self._options = options
        self.factors = np.minimum(factor, np.maximum(np.array(rays.bins.shape) // FEWEST_BINS, 1))
        blur = (0, *(BLUR for _ in self.factors))
        self._binned, _ = measurement.binned(self.factors).normalised()
        is_known = np.broadcast_to(measurement.weights() > 0, measurement.data.shape)
        known = binned(is_known, self.factors)
        sums, coverage = (
            gaussian_filter(values, blur, mode="constant")
            for values in (self._binned.data * known, known)
        )
        self._data = sums / np.maximum(coverage, 1e-6)
        self._data /= max(np.abs(self._data).max(), 1e-30)
        self._binned = self._binned.with_data(self._data)
        # Next to an edge or a masked pixel the blur is one-sided, so those bins count far less.
        self._root_weights = np.sqrt(self._binned.weights(), dtype="float32") * coverage**4
        views, bins = measurement.distinct_views, self._data.shape[1]
        ramp = ramp_response(views, bins, pixels=bins, bins_per_pixel=1.0)
        self._root_ramp = np.sqrt(ramp, dtype="float32").reshape(-1, *(1,) * (self._data.ndim - 2))

    def contrasts(self) -> NDArray:
        """Return the standard deviation of each view, over the bins that have weight."""
        views = len(self._data)
        data = self._data.reshape(views, -1)
        valid = (self._root_weights > 0.5 * self._root_weights.mean()).reshape(views, -1)
        counts = np.maximum(valid.sum(axis=1, keepdims=True), 1)
        means = np.where(valid, data, 0).sum(axis=1, keepdims=True) / counts
        return np.sqrt(np.mean(np.where(valid, data - means, 0) ** 2, axis=1))

    def mean_view_energy(self) -> float:
        """Return the mean squared norm of a weighted view."""
        return _squared_norm(self._weighted(self._data)) / len(self._data)

    def leave_out(self, views: NDArray) -> None:
        """Give some views no weight."""
        self._root_weights[views] = 0
        self._binned = self._binned.weighted(~views.reshape(-1, *(1 for _ in self.factors)))

    def start(self, corrections: Corrections) -> None:
        """Choose the image's grid and its support for some corrections, and fit a first image."""
        from scipy.ndimage import binary_erosion  # not needed at start-up

        image = self._image
        rays = self._binned_rays(corrections)
        region = enlarged(image, margins_for(image, replace(self._binned, rays=rays)))
        step = _pixel_sides(image, rays)
        shape = np.ceil(region.size / step).astype(int) + 2 * PADDING
        self._grid = Grid(region.middle - (shape - 1) / 2 * step, step, tuple(map(int, shape)))
        self._use(corrections)

        threshold = AIR_DEVIATIONS * estimate_noise(self._data, {1: 2}, skip_zeros=False)
        air = ~convex_shadow(np.abs(self._data) >= max(LOWEST_AIR, min(threshold, HIGHEST_AIR)))
        neighbourhood = np.ones((1, *(2 * AIR_CLEARANCE + 1 for _ in self.factors)))
        air = binary_erosion(air & (self._root_weights > 0), neighbourhood, border_value=1)
        air_rays = self._backproject(air.astype("float32"))
        all_rays = self._backproject(np.ones_like(self._data))
        self._support = (air_rays < AIR_RAYS * all_rays).astype("float32")
        self._x = np.zeros(self._grid.shape, "float32")
        self._cgls(self._weighted(self._data), INITIAL_ITERATIONS)

    def misfits(self, corrections: Corrections, iterations: int) -> NDArray:
        """Fit the image alone, and return the squared norm of each view's weighted residual."""
        self._use(corrections)
        residual = self._cgls(self._weighted(self._data - self._project(self._x)), iterations)
        return (residual.reshape(len(residual), -1) ** 2).sum(axis=1, dtype=float)

    def gauss_newton_step(
        self, corrections: Corrections, fit: tuple[str, ...], iterations: int
    ) -> Corrections:
        """Return improved corrections, for the parameters that `fit` names."""
        self._use(corrections)
        model = self._project(self._x)
        views = len(model)
        derivatives = [
            np.gradient(model, axis=axis) if model.shape[axis] > 1 else np.zeros_like(model)
            for axis in range(1, model.ndim)
        ]
        jacobian = np.stack([self._weighted(d).reshape(views, -1) for d in derivatives], axis=1)
        normal = (jacobian @ jacobian.mT).astype(float)
        damping = DAMPING * np.trace(normal, axis1=1, axis2=2).mean() + 1e-30
        normal += damping * np.eye(len(derivatives))
        inverse = np.linalg.inv(normal).astype("float32")
        if "shift" not in fit:
            inverse[...] = 0

        def fitted_shifts(values: NDArray) -> NDArray:
            return inverse @ (jacobian @ values.reshape(views, -1, 1))

        def without_shifts(values: NDArray) -> NDArray:
            return values - (fitted_shifts(values).mT @ jacobian).reshape(values.shape)

        # The roll's column of the Jacobian, and the part of it that shifts cannot imitate.
        roll_column = pure_roll = np.zeros_like(model)
        if "roll" in fit:
            roll_column = self._weighted(self._roll_derivative(*derivatives))
            pure_roll = without_shifts(roll_column)
        roll_curvature = max(_squared_norm(pure_roll), 1e-30)

        def fitted_roll(values: NDArray) -> float:
            return _inner(pure_roll, values) / roll_curvature

        def project_out(values: NDArray) -> NDArray:
            return without_shifts(values) - pure_roll * fitted_roll(values)

        residual = self._cgls(self._weighted(self._data - model), iterations, project_out)
        roll = fitted_roll(residual)
        shifts = fitted_shifts(residual - roll * roll_column)[..., 0]
        shifts = np.clip(shifts, -LARGEST_SHIFT_STEP, LARGEST_SHIFT_STEP) * self._current.bins.step
        if corrections.roll:  # from the panel's current axes to the uncorrected ones
            displacements = (shifts[..., None] * self._current.axes).sum(axis=1)
            shifts = dot(self._rays.duals, displacements[:, None])
        return Corrections(
            corrections.shifts + shifts / self._rays.bins.step,
            corrections.roll + float(np.clip(roll, -LARGEST_ROLL_STEP, LARGEST_ROLL_STEP)),
        )

    def shifts_from_noise(
        self, corrections: Corrections, fit: tuple[str, ...], iterations: int
    ) -> NDArray:
        """Return the shifts that noise alone would cause, by a wild bootstrap of the residual."""
        self._use(corrections)
        data = self._data
        model = self._project(self._x)
        shape = len(data), *(1,) * (data.ndim - 1)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "float32"), shape)
        self._data = model + signs * (data - model)
        perturbed = self.gauss_newton_step(corrections, fit, iterations)
        self._data = data
        return perturbed.shifts - corrections.shifts

    def _binned_rays(self, corrections: Corrections) -> Rays:
        return replace(corrections.applied_to(self._rays), bins=self._binned.rays.bins)

    def _use(self, corrections: Corrections) -> None:
        """Build the projector for some corrections."""
        self._current = self._binned_rays(corrections)
        self._projector = make_projector(self._grid, self._current, self._options, stack=False)
        # Lengths are relative to the image's size, which keeps any unit within float32's range.
        self._unit = 1 / self._grid.size.max()

    def _project(self, x: NDArray) -> NDArray:
        out = np.empty_like(self._data)
        self._projector.forward(x, out)
        return np.multiply(out, self._unit, out=out, casting="same_kind")

    def _backproject(self, sinogram: NDArray) -> NDArray:
        out = np.empty(self._grid.shape, "float32")
        self._projector.back(sinogram, [np.full((1,) * sinogram.ndim, self._unit)], out)
        return out

    def _weighted(self, sinogram: NDArray) -> NDArray:
        """Apply ``W``. The result stays in the cosine basis, which is orthonormal."""
        from scipy import fft  # not needed at start-up

        spectrum = fft.dct(sinogram * self._root_weights, axis=1, norm="ortho", overwrite_x=True)
        return spectrum * self._root_ramp

    def _weighted_transposed(self, spectrum: NDArray) -> NDArray:
        from scipy import fft  # not needed at start-up

        return fft.idct(spectrum * self._root_ramp, axis=1, norm="ortho") * self._root_weights

    def _cgls(
        self,
        residual: NDArray,
        iterations: int,
        project_out: Callable[[NDArray], NDArray] = lambda values: values,
    ) -> NDArray:
        """Improve the image on the projected residual, and return the whole weighted residual."""
        projected = project_out(residual)
        direction = np.zeros_like(self._x)
        previous_norm = np.inf
        for _ in range(iterations):
            gradient = self._backproject(self._weighted_transposed(projected)) * self._support
            norm = _squared_norm(gradient)
            if not norm > 0:
                break
            direction = gradient + norm / previous_norm * direction
            previous_norm = norm
            change = self._weighted(self._project(direction))
            projected_change = project_out(change)
            step_size = norm / max(_squared_norm(projected_change), 1e-30)
            self._x += step_size * direction
            residual = residual - step_size * change
            projected = projected - step_size * projected_change
        return residual

    def _roll_derivative(self, along_u: NDArray, along_v: NDArray) -> NDArray:
        """Return the derivative of the projections as the panel rolls about its middle."""
        rays = self._current
        rotation = np.cross(-rays.normal[:, None], rays.axes) @ rays.duals.mT / rays.bins.step
        (uu, uv), (vu, vv) = np.moveaxis(rotation, 0, -1)[..., None, None].astype("float32")
        u, v = (
            (centres - middle).astype("float32")
            for centres, middle in zip(rays.bins.mesh(), self._rays.bins.middle, strict=True)
        )
        return along_u * (u * uu + v * vu) + along_v * (u * uv + v * vv)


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
