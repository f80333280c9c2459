"""Projection matching at one level of detail: least squares for the image and the poses at once.

For small corrections ``δ`` the data are ``A x + J δ``, where ``J`` holds the slopes of the current
projections. Fitting ``x`` and ``δ`` in turns crawls, as the image absorbs most of a smooth drift.
So ``δ`` is eliminated, by taking the span of ``J`` out of the residual, and conjugate gradients
solve for ``x`` alone. The residual is weighted by a ramp along the bins, which makes them quick.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays, dot
from .._operators.models import bin_widths
from .._projectors import Options, make_projector
from .._sinograms.binning import binned, binned_rays
from .._sinograms.margin import enlarged, margins_for

#: The blur of the coarse data, in their own bins.
BLUR = 0.8
#: Rays below this share of the largest line integral see air, if those within so many bins do too.
AIR = 0.015
CLEARANCE = 2
#: Coarse pixels around the image, into which the object may seem to move.
PADDING = 2
#: Steps that fit a new image to poses as they are.
FIRST_STEPS = 4
#: A direction of a shift counts less where the slopes along it are this small beside the others'.
DAMPING = 1e-4


@dataclass(frozen=True)
class Poses:
    """Corrections to a scan."""

    shifts: NDArray  #: (views, detector axes), in bins along the axes as they were
    roll: float = 0.0  #: of the panel about its middle

    def applied(self, rays: Rays) -> Rays:
        """Return the corrected rays."""
        middle = rays.middle + ((self.shifts * rays.bins.step)[..., None] * rays.axes).sum(1)
        axes = rays.axes
        if self.roll:
            normal = -rays.normal[:, None]
            cos = np.cos(self.roll)
            sin = np.sin(self.roll)
            axes = cos * axes + sin * np.cross(normal, axes)
        direction = rays.heading if rays.source is None else None
        return replace(
            rays, origin=middle - rays.bins.middle @ axes, axes=axes, direction=direction
        )


class Level:
    """A scan with `factor` bins merged along each axis, and the image that matches it."""

    def __init__(
        self,
        image: Grid,
        rays: Rays,
        data: NDArray,
        weights: NDArray,
        factor: int,
        options: Options,
    ) -> None:
        from scipy.ndimage import gaussian_filter  # not needed at start-up

        self._image = image
        self._rays = rays
        self._options = options
        self.factors = np.minimum(factor, np.maximum(np.array(rays.bins.shape) // 8, 1))
        blur = (0, *(BLUR for _ in self.factors))
        counted = gaussian_filter(binned(weights > 0, self.factors), blur, mode="constant")
        sums = gaussian_filter(
            binned(np.where(weights > 0, data, 0), self.factors), blur, mode="constant"
        )
        self.data = sums / np.maximum(counted, 1e-6)
        self.data /= max(np.abs(self.data).max(), 1e-30)
        # Next to an edge or a hole, the blur has had to do with one side.
        self.roots = np.sqrt(binned(weights, self.factors)) * counted**4
        self._ramp = np.sqrt(
            1 + np.minimum(np.arange(self.data.shape[1]), 0.4 * len(data)), dtype="float32"
        )
        self._ramp = self._ramp.reshape(-1, *(1,) * (data.ndim - 2))

    def contrasts(self) -> NDArray:
        """Return how much each view varies, where it counts."""
        data, counts = (
            x.reshape(len(x), -1) for x in (self.data, self.roots > 0.5 * self.roots.mean())
        )
        means = (data * counts).sum(axis=1, keepdims=True) / np.maximum(
            counts.sum(axis=1, keepdims=True), 1
        )
        return np.sqrt(np.mean(((data - means) * counts) ** 2, axis=1))

    def energy(self) -> float:
        """Return the weighted squares of the usual view."""
        return _squares(self._weighted(self.data)) / len(self.data)

    def leave_out(self, views: NDArray) -> None:
        """Give some views no weight."""
        self.roots[views] = 0

    def start(self, poses: Poses) -> None:
        """Choose the image's grid and its support for some poses, and fit a first image."""
        from scipy.ndimage import binary_erosion

        rays = binned_rays(poses.applied(self._rays), self.factors)
        image = self._image
        step = np.full(len(image.shape), bin_widths(image, rays).min())
        whole = enlarged(image, margins_for(image, rays, self.data, self.roots))
        shape = np.ceil(whole.size / step).astype(int) + 2 * PADDING
        self._grid = Grid(whole.middle - (shape - 1) / 2 * step, step, tuple(map(int, shape)))
        self._aim(poses)
        noise = np.median(np.abs(np.diff(self.data, 2, axis=1))) * 3
        air = (self.data < max(AIR, min(3 * noise, 0.1))) & (self.roots > 0)
        air = binary_erosion(
            air, np.ones((1, *(2 * CLEARANCE + 1 for _ in self.factors))), border_value=1
        )
        in_air = self._back(air.astype("float32"))
        seen = self._back(np.ones_like(self.data))
        self._support = (in_air < 0.02 * seen).astype("float32")
        self._x = np.zeros(self._grid.shape, "float32")
        self._solve(self._weighted(self.data), lambda r: r, FIRST_STEPS)

    def _aim(self, poses: Poses) -> None:
        self._aimed = rays = binned_rays(poses.applied(self._rays), self.factors)
        self._projector = make_projector(self._grid, rays, self._options, stack=False)
        # Lengths count in the image's size, which keeps any unit within float32.
        self._unit = 1 / self._grid.size.max()

    def _forward(self, x: NDArray) -> NDArray:
        out = np.empty_like(self.data)
        self._projector.forward(x, out)
        return np.multiply(out, self._unit, out=out, casting="same_kind")

    def _back(self, values: NDArray) -> NDArray:
        out = np.empty(self._grid.shape, "float32")
        self._projector.back(values, [np.full((1,) * values.ndim, self._unit)], out)
        return out

    def _weighted(self, values: NDArray) -> NDArray:
        from scipy import fft

        return fft.dct(values * self.roots, axis=1, norm="ortho", overwrite_x=True) * self._ramp

    def _solve(self, residual: NDArray, keep: Callable[[NDArray], NDArray], steps: int) -> NDArray:
        """Improve the image by CGLS on the part of a residual to `keep`, and return the whole."""
        from scipy import fft

        direction = np.zeros_like(self._x)
        before = np.inf
        kept = keep(residual).copy()
        for _ in range(steps):
            gradient = self._back(fft.idct(kept * self._ramp, axis=1, norm="ortho") * self.roots)
            gradient *= self._support
            if not (squares := _squares(gradient)) > 0:
                break
            direction = gradient + squares / before * direction
            before = squares
            change = self._weighted(self._forward(direction))
            kept_change = keep(change)
            length = squares / max(_squares(kept_change), 1e-30)
            self._x += length * direction
            residual = residual - length * change
            kept = kept - length * kept_change
        return residual

    def misfits(self, poses: Poses, steps: int) -> NDArray:
        """Fit the image alone, and return each view's weighted squares."""
        self._aim(poses)
        residual = self._solve(
            self._weighted(self.data - self._forward(self._x)), lambda r: r, steps
        )
        return (residual.reshape(len(residual), -1) ** 2).sum(axis=1, dtype=float)

    def improved(self, poses: Poses, fit: tuple[str, ...], steps: int) -> Poses:
        """Take a step of Gauss and Newton."""
        self._aim(poses)
        model = self._forward(self._x)
        count = len(self.data)
        slopes = [
            np.gradient(model, axis=a) if model.shape[a] > 1 else 0 * model
            for a in range(1, model.ndim)
        ]
        columns = np.stack([self._weighted(s).reshape(count, -1) for s in slopes], axis=1)
        normal = (columns @ columns.mT).astype(float)
        normal += (DAMPING * np.trace(normal, axis1=1, axis2=2).mean() + 1e-30) * np.eye(
            len(slopes)
        )
        inverse = np.linalg.inv(normal).astype("float32") * ("shift" in fit)

        def shifts_for(values: NDArray) -> NDArray:
            return inverse @ (columns @ values.reshape(count, -1, 1))

        def without_shifts(values: NDArray) -> NDArray:
            return values - (shifts_for(values).mT @ columns).reshape(values.shape)

        turning = turn = np.zeros_like(model)
        if "roll" in fit:
            turning = self._weighted(self._turning(*slopes))
            turn = without_shifts(turning)
        size = max(_squares(turn), 1e-30)

        def keep(values: NDArray) -> NDArray:
            return without_shifts(values) - turn * (_inner(turn, values) / size)

        residual = self._solve(self._weighted(self.data - model), keep, steps)
        roll = _inner(turn, residual) / size
        shifts = np.clip(shifts_for(residual - roll * turning)[..., 0], -2, 2)
        # These are along the panel's axes as they are now.
        moves = ((shifts * self._aimed.bins.step)[..., None] * self._aimed.axes).sum(axis=1)
        along = (
            dot(self._rays.duals, moves[:, None]) if poses.roll else shifts * self._aimed.bins.step
        )
        return Poses(
            poses.shifts + along / self._rays.bins.step,
            poses.roll + float(np.clip(roll, -0.1, 0.1)),
        )

    def noise(self, poses: Poses, fit: tuple[str, ...], steps: int) -> Poses:
        """Return the corrections that noise alone would get: the misfits, with random signs."""
        self._aim(poses)
        data = self.data
        model = self._forward(self._x)
        signs = np.random.default_rng(0).choice(
            np.array([-1, 1], "float32"), (len(data), *(1,) * (data.ndim - 1))
        )
        self.data = model + signs * (data - model)
        found = self.improved(poses, fit, steps)
        self.data = data
        return Poses(found.shifts - poses.shifts, found.roll - poses.roll)

    def _turning(self, along_u: NDArray, along_v: NDArray) -> NDArray:
        """Return how the projections change as the panel rolls about its middle."""
        rays = self._aimed
        middle = self._rays.bins.middle
        turned = np.cross(-rays.normal[:, None], rays.axes) @ rays.duals.mT / rays.bins.step
        u, v = (x - m for x, m in zip(rays.bins.mesh(), middle, strict=True))
        (uu, uv), (vu, vv) = np.moveaxis(turned, 0, -1)[..., None, None].astype("float32")
        u, v = u.astype("float32"), v.astype("float32")
        return along_u * (u * uu + v * vu) + along_v * (u * uv + v * vv)


def _inner(x: NDArray, y: NDArray) -> float:
    return float(
        np.einsum("qn,qn->q", x.reshape(len(x), -1), y.reshape(len(y), -1)).sum(dtype=float)
    )


def _squares(x: NDArray) -> float:
    return _inner(x, x)
