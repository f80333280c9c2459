"""The projector for the band-limited pixel, by the Fourier slice theorem."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..geometry.grid import Grid
from ..geometry.rays import Rays, dot
from ..geometry.table import Table
from ..kernels.beams.footprint import PAD
from ..kernels.fourier import gridding_forward_back as gridding
from ..kernels.fourier.gridding_forward_back import RUN
from ..threads import CHUNK, FFT_COST, Tick, in_chunks, rescaled, run_plainly
from . import plan
from .arrays import Factors, empty
from .base import Options, Projector
from .spectrum import Spectrum, bell_polynomials, fast_length

#: Pixels, and bins, between the detector and the nearest copy of the image's shadow.
CLEARANCE = 4
#: The longest period, and line through the spectrum, that fits memory and patience.
LONGEST_PERIOD = 2**24
#: Points of a line per pixel or bin, past which most of the work is for the empty detector.
SPARSEST_LINE = 16


def period_of(image: Grid, rays: Rays) -> int:
    """Return the bins after which the projections repeat, so that no copy nears the detector."""
    duals = rays.duals[:, 0] / rays.bins.step[0]
    bins = rays.bins.shape[0]
    middle = dot(image.middle - rays.middle, duals)
    reach = np.abs(duals) @ (image.size / 2 + CLEARANCE * image.step) + bins / 2 + CLEARANCE
    # A view in which the shadow itself is that far from the detector is taken to be zero.
    least = max(np.max(reach + np.abs(middle), where=np.abs(middle) < reach, initial=0), bins)
    if not least < LONGEST_PERIOD:
        raise ValueError(
            f'the image\'s shadow is {least:.3g} bins wide, too many for `pixel="sinc"`; crop the '
            'image, or pass `pixel="auto"`'
        )
    ratio = np.abs(duals * image.step).max(axis=1).min()
    if not least / (2 * ratio) < LONGEST_PERIOD:  # the points of a line
        raise ValueError(
            f'pixels are only {ratio:.3g} bins wide, too fine for `pixel="sinc"`; give `vol_space` '
            'and the detector in the same unit, or pass `pixel="auto"`'
        )
    return fast_length(least)


class FourierProjector(Projector):
    """Drives `kernels.fourier`, between an FFT of the image and one of each view."""

    name = "2D, Fourier"

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        assert options.period is not None
        self._spectrum = spectrum = Spectrum(table.shape, self.dtype)
        self._vector = self._spec(2, degree=1, registers=2 * spectrum.margin // self._spec().native)
        period = options.period
        steps = table.views[:, 6:8]
        shape = np.array(table.shape)
        origin = table.views[:, 8] - (PAD + (1 - options.degree) / 2) + steps @ (shape // 2)
        middle = origin + steps @ ((shape - 1) / 2 - shape // 2) - (table.bins[0] - 1) / 2
        reach = np.abs(steps) @ (shape / 2 + CLEARANCE) + table.bins[0] / 2 + CLEARANCE
        points = np.ceil(period / 2 / np.abs(steps).max(axis=1) - 1e-9) * (
            np.abs(middle) < reach * (1 - 1e-12)
        )
        mirror = np.where(steps[:, 1] < 0, -1.0, 1.0)
        turn = -2 * np.pi * (origin / period % 1)
        per_point = steps * mirror[:, None] * spectrum.size / period
        self._views = np.column_stack([per_point, points, turn, mirror])
        response = np.sinc(np.arange(max(points.max(), 1)) / period) ** (options.degree + 1)
        response[0] = 0.5  # every other point also stands for its mirror image
        self._tables = gridding.Tables(
            bell_polynomials(self.dtype), response, spectrum.origin, period
        )
        if points.max() > SPARSEST_LINE * max(*table.shape, table.bins[0]):
            self.slow_paths.append("the image is far smaller than the detector, so views are long")
        self._batch = max(CHUNK // period, 4)
        self._cost = plan.POINT_COST * float(points.mean()) + FFT_COST * period / 2

    def _scratch(self) -> gridding.Scratch:
        bells = empty((RUN, self._vector.lanes), self.dtype)
        values = np.empty(2 * RUN, self.dtype)
        return gridding.Scratch(np.empty(RUN, np.int64), bells, values)

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        from scipy import fft  # not needed at start-up

        grid = self._spectrum.of(image, self.threads)
        period = self._tables.period
        pairs = grid.view(self.dtype)

        def project(some: slice) -> None:
            spectra = np.zeros((some.stop - some.start, period // 2 + 1), grid.dtype)
            scratch = self._scratch()
            gridding.forward(
                self._vector,
                self._views[some],
                pairs,
                self._tables,
                scratch,
                spectra.view(self.dtype),
            )
            sums = fft.irfft(spectra, overwrite_x=True)[:, : out.shape[1]]
            self._weigh_alone(sums, (), some.start, out[some])

        tick = rescaled(tick, self.pixels / self._cost)
        in_chunks(project, len(out), self._batch, self._cost, self.threads, tick)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        from scipy import fft

        period = self._tables.period
        grid, spectra = self._spectrum.zeros_and(len(sinogram), period // 2 + 1)
        doubled = [*weights, np.full((1, 1), 2 / period)]

        def transform(some: slice) -> None:
            padded = np.zeros((some.stop - some.start, period), self.dtype)
            self._weigh_alone(sinogram[some], doubled, some.start, padded[:, : sinogram.shape[1]])
            spectra[some] = fft.rfft(padded)

        in_chunks(transform, len(sinogram), self._batch, FFT_COST * period / 2, self.threads)
        self._spread(spectra.view(self.dtype), grid.view(self.dtype), tick)
        self._spectrum.transposed(grid, out, self.threads)

    def _spread(self, spectra: NDArray, grid: NDArray, tick: Tick) -> None:
        """Add the lines to the grid. A band of rows spills into the next, so they take turns."""
        height = plan.GRID_BAND
        tops = range(0, len(grid), height)
        cost = self._cost * len(spectra) / len(tops)
        tick = rescaled(tick, self.pixels / self._cost)

        def spread(mine: list[int], start: int, stop: int) -> None:
            scratch = self._scratch()
            spec = self._vector
            for top in mine[start:stop]:
                gridding.back(
                    spec, self._views, spectra, self._tables, (top, top + height), scratch, grid
                )

        for turn in 0, 1:  # in order, so that the short tasks at the end get the emptiest bands
            work = partial(spread, list(tops[turn::2]))
            run_plainly(work, len(tops[turn::2]), cost, self.threads, tick)
