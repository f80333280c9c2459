"""Norms of finite differences, with bounds on the values: TV, joint TV, TGV and their relatives.

The prior is ``Σ λ φ(|K x|)``, for linear operators ``K`` that couple neighbouring pixels only, and
the absolute value, Huber's function or the square as ``φ``. Its proximal operator takes the sweeps
of `composite`, compiled. Their step sizes come from Gershgorin's bound, and so are always stable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.threads import run_plainly
from ..primal_dual import PASS_COST
from .composite import SWEEP_STEP
from .stencil_kernel import Taps, update_dual, update_primal

#: A channel that no data term sees, such as TGV's vector field, has a step size of its own. It is
#: this fraction of the one that would give it as much say in the sweeps as the image has.
AUXILIARY_STEP = 0.02


class Norm(NamedTuple):
    """One summand of the prior."""

    taps: Taps
    channels: int  #: of ``K x``
    is_grouped: bool  #: whether ``|K x|`` is the length of each pixel's vector
    weight: float  #: λ
    smoothing: float  #: the width of Huber's parabola; 0 for the absolute value
    radius: float  #: the slope of ``φ`` beyond it: 1, or infinite for a parabola throughout


class Stencils:
    """The prior, and its dual variables, which are divided by their weights."""

    def __init__(
        self,
        norms: Sequence[Norm],
        bounds: NDArray,
        has_data: NDArray,
        shape: tuple[int, ...],
        dtype: np.dtype,
        sweeps: int,
        threads: int,
    ) -> None:
        """`bounds` and `has_data` have a row for each channel, whose `shape` has three axes."""
        counts = [norm.channels for norm in norms]
        firsts = np.cumsum([0, *counts])
        self._shape = len(bounds), *shape
        self._bounds = bounds.astype(dtype)
        self._sweeps = sweeps
        self._threads = threads
        self._dual = np.zeros((firsts[-1], *shape), dtype)
        self._weights = np.repeat([norm.weight for norm in norms], counts)
        self._smoothing = np.repeat([norm.smoothing for norm in norms], counts)
        self._radii = np.repeat([norm.radius for norm in norms], counts)
        self._groups = np.array(
            [
                (first, stop if norm.is_grouped else first + 1)
                for norm, start, stop in zip(norms, firsts, firsts[1:], strict=False)
                for first in ([start] if norm.is_grouped else range(start, stop))
            ]
        )
        self._taps = Taps(
            np.vstack(
                [np.add(n.taps.places, [k, 0, 0, 0]) for n, k in zip(norms, firsts, strict=False)]
            ),
            np.vstack([norm.taps.coefficients for norm in norms]),
        )
        self._transposed = _transposed(self._taps)
        self._primal_steps, self._dual_steps = self._relative_step_sizes(has_data)

    def _relative_step_sizes(self, has_data: NDArray) -> tuple[NDArray, NDArray]:
        """Return each channel's primal step size over τ, and its dual step size times τ."""
        sizes = np.zeros((len(self._dual), len(has_data)))
        places, coefficients = self._taps
        np.add.at(sizes, (places[:, 0], places[:, 1]), np.abs(coefficients).max(axis=1))
        primal = np.ones(len(has_data))
        of_images = (sizes[:, has_data] ** 2).sum(axis=1)
        for channel in np.flatnonzero(~has_data):
            coupled = (sizes[:, channel] > 0) & (of_images > 0)
            if coupled.any():
                ratios = of_images[coupled] / sizes[coupled, channel] ** 2
                primal[channel] = AUXILIARY_STEP * ratios.min()

        gram = sizes * primal @ sizes.T
        gram[np.diag_indices_from(gram)] += gram.diagonal() == 0
        equilibration = gram.diagonal() ** -0.5
        dual = SWEEP_STEP * equilibration / (gram @ equilibration)
        for first, stop in self._groups:
            dual[first:stop] = dual[first:stop].min()
        return primal, dual

    def denoise(self, noisy: NDArray, step_size: float, out: NDArray) -> None:
        """Write the proximal operator to `out`."""
        noisy, x, p = noisy.reshape(self._shape), out.reshape(self._shape), self._dual
        sigma = self._dual_steps / (step_size * self._weights)
        forward = _scaled(self._taps, sigma, np.ones(len(x)), x.dtype)
        back = _scaled(self._transposed, -step_size * self._primal_steps, self._weights, x.dtype)
        shrinkage = np.column_stack([1 / (1 + sigma * self._smoothing), 1 / self._radii])
        shrinkage = shrinkage[self._groups[:, 0]].astype(x.dtype)

        def primal(start: int, stop: int) -> None:
            update_primal(noisy, back, p, self._bounds, start, stop, x)

        def dual(start: int, stop: int) -> None:
            line = np.empty(x.shape[3], x.dtype)
            update_dual(x, forward, self._groups, shrinkage, start, stop, line, p)

        cost = PASS_COST * p[:, 0].size
        for stage in [primal, dual] * self._sweeps + [primal]:
            run_plainly(stage, x.shape[1], cost, self._threads)


def _transposed(taps: Taps) -> Taps:
    places = taps.places[:, [1, 0, 2, 3]] * [1, 1, 1, -1]
    rolled = [
        np.roll(row, shift) for row, shift in zip(taps.coefficients, taps.places[:, 3], strict=True)
    ]
    return Taps(np.ascontiguousarray(places), np.array(rolled))


def _scaled(taps: Taps, of_targets: NDArray, of_sources: NDArray, dtype: np.dtype) -> Taps:
    factors = of_targets[taps.places[:, 0]] * of_sources[taps.places[:, 1]]
    return Taps(taps.places, (taps.coefficients * factors[:, None]).astype(dtype))
