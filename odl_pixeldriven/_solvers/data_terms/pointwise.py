"""Convex penalties of one number, whose proximal operators take a step size for each ray.

A new one needs a class here, and a line in ``objectives.terms.separable_form`` that recognises it.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._projection.kernels.compiling import kernel
from ..._projection.projectors.arrays import part

#: Newton's method falls back on bisection, which reaches float64's accuracy within this many steps.
MOST_NEWTON_STEPS = 100
#: It converges quadratically, so the error after a step of this size is near that accuracy.
LAST_NEWTON_STEP = 1e-7
#: The exponential of more than this would overflow in the products that follow.
LARGEST_EXPONENT = 300.0


class Penalty(Protocol):
    """A function of each ray's value."""

    def proximal(self, values: NDArray, step_sizes: Any, views: slice) -> NDArray:
        """Return the minimiser of ``step_sizes * penalty(u) + ½ (u - values)²`` for some views."""


class Square:
    """``u²``."""

    def proximal(self, values: NDArray, step_sizes: Any, views: slice) -> NDArray:
        """Shrink by a factor."""
        return values / (1 + 2 * step_sizes)


@dataclass(frozen=True)
class Absolute:
    """``|u|``, or Huber's function, which is ``u² / (2 smoothing)`` near 0."""

    smoothing: float = 0.0

    def proximal(self, values: NDArray, step_sizes: Any, views: slice) -> NDArray:
        """Shrink by at most the step size."""
        return values - step_sizes * np.clip(values / (self.smoothing + step_sizes), -1, 1)


@dataclass(frozen=True)
class Emission:
    """``u - counts log u``, the negative log-likelihood of Poisson counts with the mean ``u``."""

    counts: NDArray

    def proximal(self, values: NDArray, step_sizes: Any, views: slice) -> NDArray:
        """Return the positive root of a quadratic."""
        shifted = values - step_sizes
        return (shifted + np.sqrt(shifted**2 + 4 * step_sizes * self.counts[views])) / 2


@dataclass(frozen=True)
class Transmission:
    """The same for the mean ``flats exp(-u) + background``."""

    counts: NDArray
    flats: NDArray
    background: NDArray

    def proximal(self, values: NDArray, step_sizes: Any, views: slice) -> NDArray:
        """Solve for each ray by Newton's method."""
        given = (part(each, views) for each in (self.counts, self.flats, self.background))
        arrays = np.broadcast_arrays(values, step_sizes, *given)
        result, *others = (np.array(each, float, order="C").ravel() for each in arrays)
        _transmission_proximal(result, *others)
        return result.reshape(values.shape)


@kernel
def _transmission_proximal(
    values: NDArray, step_sizes: NDArray, counts: NDArray, flats: NDArray, background: NDArray
) -> None:
    """Replace each value ``v`` by the root of ``u - v - t s (1 - n / (s + r))``.

    Here ``s = flat exp(-u)``. The root lies between ``v`` and the minimiser of the penalty, if that
    has one, as it does for more counts ``n`` than the background ``r``.
    """
    for ray in range(len(values)):
        v, t, n, r = values[ray], step_sizes[ray], counts[ray], background[ray]
        if flats[ray] <= 0:
            continue
        if n > r:
            best = math.log(flats[ray] / (n - r))
            low, high = min(v, best), max(v, best)
            u = best + (v - best) / (1 + t * (n - r) * (n - r) / n)
        else:
            low, high = v, max(v, math.log(t * flats[ray])) + 1
            u = v
        previous_step = 2 * (high - low)
        for _ in range(MOST_NEWTON_STEPS):
            signal = flats[ray] * math.exp(max(min(-u, LARGEST_EXPONENT), -LARGEST_EXPONENT))
            share = signal / (signal + r)
            mismatch = u - v - t * (signal - n * share)
            slope = 1 + t * (signal - n * share * (1 - share))
            if mismatch < 0:
                low = u
            else:
                high = u
            step = mismatch / slope
            if not (low <= u - step <= high and 2 * abs(step) <= previous_step):
                step = u - (low + high) / 2
            u -= step
            previous_step = abs(step)
            if previous_step < LAST_NEWTON_STEP:
                break
        values[ray] = u
