"""A pose per view: from vectors or matrices to an ODL geometry, and from any rays to vectors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import odl
from numpy.typing import NDArray

from ..._compat import tomo
from .grid import Grid
from .rays import Rays, dot, normalized


@dataclass(frozen=True, eq=False)
class Vectors(Mapping[str, Any]):
    """The arguments of ``from_vectors``, as attributes and as a mapping for ``**``."""

    centres: NDArray
    u: NDArray
    v: NDArray | None
    sources: NDArray | None
    directions: NDArray | None

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


class _AlignmentFields(NamedTuple):
    shifts: NDArray  #: of each view, in bins; in 3D along `u` and `v` as they were
    roll: float  #: of all views, in radians, from `u` toward `v`


class Alignment(_AlignmentFields):
    """What `align` has found: two values, with the others as further attributes.

    Those are None if they were not fitted.
    """

    centre: float | None = None  #: the bins by which the axis falls further along the detector
    slant: float | None = None  #: in radians, counter-clockwise about the axis
    distance: float | None = None  #: from the source to the axis
    angle_step: float | None = None  #: the factor on the angles
    shift_error: float | None = None
    roll_error: float | None = None
    centre_error: float | None = None
    slant_error: float | None = None
    distance_error: float | None = None
    angle_step_error: float | None = None

    def take(self, views: NDArray) -> "Alignment":
        """Return it for some of the views."""
        some = Alignment(self.shifts[views], self.roll)
        vars(some).update(vars(self))
        return some

    def __repr__(self) -> str:
        others = "".join(f", {name}={value:.6g}" for name, value in vars(self).items())
        return f"Alignment(shifts={self.shifts!r}, roll={self.roll!r}{others})"


def vectors_of(rays: Rays) -> Vectors:
    """Return new arrays with the poses of a flat detector."""
    steps = rays.axes * rays.bins.step[:, None]
    centres = rays.middle.copy()
    v = steps[:, 1] if len(steps[0]) > 1 else None
    if rays.source is None:
        return Vectors(centres, steps[:, 0], v, None, rays.heading.copy())
    return Vectors(centres, steps[:, 0], v, rays.source.copy(), None)


def vectors_from_matrices(matrices: NDArray, image: Grid, bins: tuple[int, ...]) -> Vectors:
    """Return poses that project like the matrices, with the detector through the image's middle."""
    if not (sizes := np.abs(matrices).max(axis=(1, 2), keepdims=True)).all():
        raise ValueError(f"`matrices[{np.argmin(sizes)}]` is all zeros; leave that view out")
    linear = matrices[..., :-1] / sizes
    # Count bins from the detector's middle, and points from the image's.
    shifts = matrices[..., -1] / sizes[..., 0] + linear @ image.middle
    half = (np.array(bins) - 1) / 2
    rows = linear[:, :-1] - half[:, None] * linear[:, -1:]
    depth = shifts[:, -1]
    slope = np.abs(linear[:, -1]) @ image.size
    parallel = slope <= 1e-12 * np.abs(depth)
    if (level := np.abs(depth) <= 1e-12 * slope).any():
        raise ValueError(
            f"`matrices[{np.argmax(level)}]` puts the middle of `vol_space` level with the source, "
            "so it does not tell which way the rays go; use `from_vectors`"
        )
    if parallel.any() != parallel.all():
        raise ValueError("`matrices` mix parallel and divergent views; build an operator for each")
    rows = rows / depth[:, None, None]
    last = linear[:, -1] / depth[:, None]
    if parallel.all():
        last = rows[:, 0, ::-1] * [-1, 1] if len(bins) == 1 else np.cross(rows[:, 1], rows[:, 0])
    square = np.concatenate([rows, last[:, None]], axis=1)
    with np.errstate(all="ignore"):
        regular = np.abs(np.linalg.det(normalized(square))) > 1e-12
    if not regular.all():
        raise ValueError(
            f"`matrices[{np.argmin(regular)}]` has dependent rows, and so is no projection; check "
            "that it maps a point to (bin, row, 1), up to a factor"
        )
    columns = np.linalg.inv(square).mT  # the steps of the bins, and the ray to the middle one
    steps = columns[:, :-1]
    ray = columns[:, -1]
    off_middle = shifts[:, :-1] / depth[:, None] - half
    centres = image.middle - (off_middle[..., None] * steps).sum(axis=1)
    v = steps[:, 1] if len(bins) > 1 else None
    if parallel.all():
        return Vectors(centres, steps[:, 0], v, None, normalized(ray))
    return Vectors(centres, steps[:, 0], v, centres - ray, None)


class VectorGeometry(tomo.Geometry):
    """The ODL geometry of a pose per view. Its motion parameter is the view's number.

    The detector's parameters are lengths, for bins of the views' mean size.
    """

    # Pickles refer to the class by this module and this name.
    __module__ = "odl_pixeldriven"
    __qualname__ = "_VectorGeometry"
    alignment: Alignment | None = None

    def __init__(self, vectors: Vectors, bins: tuple[int, ...]) -> None:
        steps = np.stack([vectors.u] if vectors.v is None else [vectors.u, vectors.v], axis=1)
        widths = np.sqrt(dot(steps, steps)).mean(axis=0)
        count = len(steps)
        ndim = len(bins) + 1
        partition = odl.uniform_partition(-widths * bins / 2, widths * bins / 2, bins)
        if ndim == 2:
            detector = tomo.Flat1dDetector(partition, (1, 0))
        else:
            detector = tomo.Flat2dDetector(partition, [(1, 0, 0), (0, 1, 0)])
        super().__init__(ndim, odl.uniform_partition(-0.5, count - 0.5, count), detector)
        self._centres = vectors.centres
        self._axes = steps / widths[:, None]
        self._sources = vectors.sources
        self._directions = None if vectors.directions is None else normalized(vectors.directions)

    @property
    def angles(self) -> NDArray:
        """The views' numbers, which stand where other geometries have angles."""
        return self.motion_grid.coord_vectors[0]

    def det_refpoint(self, view: Any) -> NDArray:
        """Return the middle of the detector."""
        return self._centres[_numbers(view)]

    def rotation_matrix(self, view: Any) -> NDArray:
        """Return the map from the detector at rest to its pose; it may also stretch and shear."""
        axes = self._axes[_numbers(view)]
        return np.concatenate([axes, np.zeros_like(axes[..., :1, :])], axis=-2).mT

    def det_to_src(self, view: Any, dparam: Any) -> NDArray:
        """Return unit vectors from points of the detector back along their rays."""
        points = self.det_point_position(view, dparam)
        if self._directions is not None:
            return np.broadcast_to(-self._directions[_numbers(view)], points.shape)
        assert self._sources is not None
        return normalized(self._sources[_numbers(view)] - points)

    def rays(self, bins: Grid) -> Rays:
        """Return the rays to the given bins."""
        every = Rays(self._centres, self._axes, bins, self._sources, direction=self._directions)
        return every.take(_numbers(self.angles))

    def __repr__(self) -> str:
        return f"<geometry of {len(self.angles)} poses and {self.det_partition.shape} bins>"


def _numbers(view: Any) -> NDArray:
    return np.rint(view).astype(int)
