"""The images of a binned scan from which beam hardening is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._messages import quietly
from ..._operators.fbp.filtering import Filter
from ..._operators.fbp.inversion import Inversion
from ..._operators.fbp.prepare import prepare_scan
from ..._projection.geometry.gaps import TURN, closes, distinct, unroll
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import centre_of_rotation, orbit_if_any
from ..._projection.geometry.rays import Rays
from ..._projection.projectors import Options, make_projector
from ..._solvers.margin import AIR, convex_shadow, margins_for
from ..._solvers.measurement import Measurement
from ..._solvers.stopping import StoppingRule
from ..._solvers.tv.in_memory import set_up
from ..._solvers.tv.problem import Problem
from . import model
from .flatness import blurred
from .model import Dense

#: A pixel counts if it has this fraction of the typical sensitivity, as in the field of view.
WELL_SEEN = 0.97
#: A ray meets the object if its value is above this, and a pixel lies outside the object if more
#: than this fraction of its rays do not.
FAINTEST = 0.02
AIR_RAYS = 0.02
#: Without an inversion formula, TV with this weight and so many iterations is nearly linear, for a
#: change of the data by this fraction.
TV_WEIGHT = 0.3
TV_STOPPING = StoppingRule(iterations=60, tolerance=0.0)
SMALL_CHANGE = 0.1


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

    def dense_parts_of(self, image: NDArray, dense: Dense) -> NDArray:
        """Return them alone, within the field of view, from the image after their curve."""
        return dense.excess(image) * self.region.reshape(self.grid.shape)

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
        return self._backprojection(_redundancy_weights(self.scan.rays))

    def _backprojection(self, values: NDArray) -> NDArray:
        sinogram = np.broadcast_to(values, self.data.shape).astype("float32")
        out = np.empty(self.grid.shape, "float32")
        make_projector(self.grid, self.scan.rays, self.options).back(sinogram, (), out)
        return out

    @cached_property
    def biases(self) -> list[NDArray]:
        """Smooth images that the truncation of the projections may have added, if any."""
        ends = self.data[:, [0, -1]][:, _redundancy_weights(self.scan.rays).ravel()[[-1, 0]] == 1]
        if np.mean(ends > 2 * AIR) < AIR:
            return []
        x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in self.grid.shape[:2]), indexing="ij")
        squares = x * x + y * y
        planes = x, y, x * y, x * x - y * y, squares, squares**2, squares**4, squares**8
        return [np.broadcast_to(plane[..., None], self.region.shape) for plane in planes]


def _redundancy_weights(rays: Rays) -> NDArray:
    """Return a weight for each bin, whose backprojection is even within the field of view.

    A full turn measures each line twice, except with the long side of an offset detector.
    """
    bins = np.arange(rays.bins.shape[0]).reshape(-1, *(1,) * (len(rays.bins.shape) - 1))
    orbit = orbit_if_any(rays)
    if orbit is None or not closes(distinct(unroll(orbit.angles, TURN)).angles, TURN):
        return np.ones(bins.shape)
    mirrored = 2 * np.mean(centre_of_rotation(rays)) - bins
    return 1.0 + ((mirrored < -1) | (mirrored > len(bins)))
