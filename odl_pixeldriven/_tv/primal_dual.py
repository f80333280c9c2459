"""The steps of a primal-dual solver for least squares plus total variation, on parts of arrays.

It is Chambolle and Pock's method with three changes. The dual step is a ramp filter, which undoes
the blur of backprojection, so that fine detail converges as fast as coarse. The primal step
denoises by total variation, with a few cheap sweeps that start where the last ones ended. And all
variables are over-relaxed: they move further than a step says, to a point *ahead* of the image.

The filter does not commute with weights per ray. So ``w r²`` is written as the least of
``(r - z)² + z² w / (1 - w)`` over a *slack* ``z``, which becomes a further primal variable.

The data term is ``½ Σ w (A x - g)²``, scaled so that the image and the norm of A are near 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._kernels import variation
from .._parallel.threads import Tick, run_plainly

#: The first primal step per pixel across the image, at the weight 1. Weaker weights take more.
STRIDE = 0.45
STRIDE_POWER = -0.3
#: Long steps fill in the image, and short ones settle data that no image fits. So after this many,
#: they shrink like one over their number, to this share in 2D or 3D, and are over-relaxed.
LONG_STEPS = 4
SHORTEST = {2: 0.35, 3: 0.15}
RELAXATION = 1.75
#: Pairs of projections for the dual step's bound, and a margin for what they may miss.
BOUNDING_PAIRS = 6
MARGIN = 1.15
#: Half waves across the image, per view, up to which neighbouring views see the same.
OVERLAP = 0.6
#: The slack's share of the room that the steps have.
SLACK_SHARE = 0.3
#: What a sweep of denoising costs per pixel, in pixel-views; the fewest and most per step.
SWEEP_COST = 16
FEWEST_SWEEPS = 4
MOST_SWEEPS = 6
#: From a good start, the image stands still for a few steps, until the dual variables have grown.
FEWEST_STEPS = 10


def ramp_for(views: int, bins: int, pixels: int, step: float) -> NDArray:
    """Return about the inverse of ``A A*`` on a cosine series, for so many bins per pixel."""
    waves = np.arange(bins) * min(step, 1e3) * pixels / bins  # half waves across the image
    return 1 + np.minimum(waves, min(OVERLAP * views, pixels))


def filtered(values: NDArray, response: NDArray) -> NDArray:
    """Multiply the cosine series of each line of bins by a `response`, and spoil the `values`."""
    from scipy import fft  # not needed at start-up

    series = fft.dct(values, axis=1, overwrite_x=True)
    series *= response.astype(values.dtype).reshape(-1, *(1,) * (values.ndim - 2))
    return fft.idct(series, axis=1, overwrite_x=True)


def first_guess(shape: tuple[int, ...], slices: range, dtype: str) -> NDArray:
    """Return some slices of the noise from which the search for the bound starts."""
    if len(shape) == 2:
        return np.random.default_rng(0).random(shape, dtype) - np.dtype(dtype).type(0.47)  # type: ignore[call-overload]
    # The largest eigenvectors vary little from slice to slice, so one pattern serves several.
    plane = first_guess(shape[:2], slices, dtype)
    signs = np.random.default_rng(1).normal(1, 1, shape[2])
    return plane[..., None] * signs[slices].astype(dtype)


def visibility(seen: NDArray, usual: float) -> NDArray:
    """Return how much each pixel counts in the test for the end, given the backprojected ones."""
    return (255 * np.clip(10 * seen / max(usual, 1e-30) - 9, 0, 1)).astype(np.uint8)


@dataclass(frozen=True, kw_only=True)
class Method:
    """The constants of one minimisation. Steps count from 1."""

    image: Grid  #: the user's, without any margin
    weight: float
    floor: float
    level: float  #: the value of the constant image whose projections are as large as the data
    gain: float  #: about the norm of A
    ramp: NDArray
    bound: float  #: on the largest eigenvalue of ``A* ramp A``, with A scaled
    views: int
    masked: bool  #: whether there are weights per ray

    @cached_property
    def _across(self) -> float:
        """Pixels across the image."""
        return float(np.median(self.image.shape))

    @cached_property
    def _axes(self) -> NDArray:
        """The weights of the differences along three axes; an image has no second."""
        axes = np.median(self.image.step) / self.image.step * (np.array(self.image.shape) > 1)
        return axes if len(axes) == 3 else np.insert(axes, 1, 0)

    @cached_property
    def sweeps(self) -> int:
        """Sweeps of denoising per step. They overshoot on the finest detail, so come in pairs."""
        return int(np.clip(self.views // SWEEP_COST, FEWEST_SWEEPS, MOST_SWEEPS)) // 2 * 2

    def stride(self, step: int) -> float:
        """Return the length of the primal step."""
        first = STRIDE * self._across * max(self.weight, 1e-3) ** STRIDE_POWER
        return max(first * min(max(LONG_STEPS / step, SHORTEST[len(self.image.shape)]), 1.0), 1.0)

    def relaxation(self, step: int) -> float:
        """Return how far the variables move, in steps."""
        return RELAXATION if step > LONG_STEPS else 1.0

    def dual_step(
        self,
        step: int,
        out: NDArray,
        data: NDArray,
        weights: NDArray,
        dual: NDArray,
        slack: NDArray,
    ) -> None:
        """Turn projections in `out` into what to backproject, and move `dual` and `slack` on."""
        steps = self.ramp * (
            (1 - SLACK_SHARE * self.masked) / (self.stride(step) * MARGIN * self.bound)
        )
        relaxation = self.relaxation(step)
        out -= np.multiply(data, 1 / self.level, dtype=out.dtype)
        out *= out.dtype.type(1 / self.gain)
        out -= dual
        if self.masked:
            out -= slack
        change = filtered(out, steps / (1 + steps))
        extrapolated = dual + 2 * change
        dual += relaxation * change
        out[...] = extrapolated
        if self.masked:
            length = float(SLACK_SHARE / steps.max())
            moved = (slack + length * out) * ((1 - weights) / (1 - weights + length * weights))
            slack += relaxation * (moved - slack)

    def denoise(
        self, step: int, target: NDArray, flow: variation.Flow, x: NDArray, threads: int
    ) -> None:
        """Write the denoised `target` to `x`, and move the `flow` on. A sweep reaches one pixel."""
        if x.ndim == 2:
            x = x[:, None]
            target = target[:, None]
        axes = self._axes
        stride = self.stride(step)
        radius = max(self.weight / self._across, 1e-18)
        climb = 0.45 / max(axes @ axes, 1e-3)  # under 2 over the squared norm of the differences
        settling = np.array([*(axes * stride), self.floor], x.dtype)
        climbing = np.array([*(axes * climb / stride), radius], x.dtype)

        def settle(start: int, stop: int) -> None:
            variation.settle(target, flow, settling, (start, stop), x)

        def ascend(start: int, stop: int) -> None:
            variation.climb(x, climbing, (start, stop), flow)

        for half in [settle, ascend] * self.sweeps + [settle]:
            run_plainly(half, len(x), SWEEP_COST // 2 * x[0].size, threads)

    def relax(self, step: int, x: NDArray, ahead: NDArray, visible: NDArray) -> NDArray:
        """Move the point `ahead` past `x`. Return the visible squares of that move, and of `x`."""
        move = (x - ahead) * x.dtype.type(self.relaxation(step))
        ahead += move
        return np.array(
            [
                np.einsum("n,n,n", *(a.ravel() for a in (y, y, visible)), dtype=float)
                for y in (move, x)
            ]
        )


def distance(moves: list[float]) -> float:
    """Estimate how far the minimiser is from the relative lengths of the moves so far.

    They shrink about like ``k⁻³`` by the end, which leaves ``k / 2`` times the last one to go.
    """
    return len(moves) * moves[-1] / 2


def iterate(
    take_step: Callable[[int], None], moves: list[float], steps: int, tolerance: float, tick: Tick
) -> float:
    """Take steps, each of which adds to `moves`, and return the `distance` that is left."""
    done = 0.0
    while len(moves) < steps:
        if len(moves) >= FEWEST_STEPS and tolerance and distance(moves) <= tolerance:
            break
        take_step(len(moves) + 1)
        if tick is not None:  # the distance falls about like one over the steps
            near = 0.99 * tolerance / max(distance(moves), tolerance, 1e-30)
            share = max(len(moves) / steps, near, done)
            tick(share - done)
            done = share
    return distance(moves)


def relative(squares: NDArray) -> float:
    """Return the relative length of a move, from the sums of `relax`."""
    return math.sqrt(squares[0] / max(squares[1], 1e-300))
