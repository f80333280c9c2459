"""Evenly spaced pixels or bins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Most pixels or bins along one axis: float32 counts exactly a little beyond it.
MAX_AXIS = 2**22


@dataclass(frozen=True)
class Grid:
    """Cell ``n`` is centred at ``first + n * step``, axis by axis."""

    first: NDArray
    step: NDArray
    shape: tuple[int, ...]

    def centres(self, axis: int) -> NDArray:
        """Return the cells' centres along one axis."""
        return self.first[axis] + self.step[axis] * np.arange(self.shape[axis])

    def leading(self, count: int) -> "Grid":
        """Return the grid of the first `count` axes."""
        return Grid(self.first[:count], self.step[:count], self.shape[:count])

    def cut(self, some: slice) -> "Grid":
        """Return the grid of some cells in a row along the last axis."""
        return self.sliced(*(slice(None),) * (len(self.shape) - 1), some)

    def sliced(self, *index: slice) -> "Grid":
        """Return the grid of the cells that rising slices pick along the first axes."""
        index += (slice(None),) * (len(self.shape) - len(index))
        ranges = [range(count)[some] for count, some in zip(self.shape, index, strict=True)]
        first = self.first + self.step * [each.start for each in ranges]
        return Grid(first, self.step * [each.step for each in ranges], tuple(map(len, ranges)))

    def binned(self, factors: NDArray) -> "Grid":
        """Return the grid with `factors` cells merged along each axis, less any leftover ones."""
        shape = tuple(map(int, self.shape // factors))
        return Grid(self.first + (factors - 1) / 2 * self.step, self.step * factors, shape)

    def regridded(self, shape: NDArray) -> "Grid":
        """Return a grid of another shape that covers the same region."""
        step = self.size / shape
        return Grid(self.first + (step - self.step) / 2, step, tuple(shape.tolist()))

    def mesh(self) -> tuple[NDArray, ...]:
        """Return the centres along all axes, shaped to broadcast against each other."""
        return np.ix_(*(self.centres(axis) for axis in range(len(self.shape))))

    @property
    def size(self) -> NDArray:
        """Lengths of the sides."""
        return self.step * self.shape

    @property
    def middle(self) -> NDArray:
        """The centre of the whole grid."""
        return self.first + (self.size - self.step) / 2

    def corners(self) -> NDArray:
        """Return the grid's outer corners, one per row."""
        signs = np.array(list(np.ndindex((2,) * len(self.shape)))) - 0.5
        return self.middle + signs * self.size


def grid_of(partition: Any, name: str) -> Grid:
    """Read an ODL partition, which errors call `name`."""
    if not 0 < min(partition.shape) <= max(partition.shape) <= MAX_AXIS:
        raise ValueError(
            f"`{name}` has the shape {partition.shape}, but the kernels' indices allow 1 to "
            f"{MAX_AXIS} cells per axis; use a coarser grid, or split it"
        )
    steps = []
    for axis, (centres, extent) in enumerate(
        zip(partition.coord_vectors, partition.extent, strict=True)
    ):
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else extent
        if not 0 < step < np.inf:
            raise ValueError(
                f"`{name}` has cells of width {step} along axis {axis}; give it a positive, "
                "finite extent"
            )
        # ODL's own `is_uniform` has an absolute tolerance, and so accepts any tiny grid.
        slack = 1e-4 * step + 4 * np.spacing(np.abs(centres).max())
        if np.abs(centres - centres[0] - step * np.arange(len(centres))).max() > slack:
            remedy = "resample to `odl.uniform_partition` or `odl.uniform_discr`"
            if "det_partition" in name:
                remedy += (
                    "; for an equiangular fan, give the bins' angles as a uniform partition, and "
                    "the geometry a `det_curvature_radius`"
                )
            raise ValueError(
                f"`{name}` is not uniform along axis {axis}, but pixels and bins must be evenly "
                f"spaced; {remedy}"
            )
        steps.append(step)
    first = np.array([centres[0] for centres in partition.coord_vectors])
    return Grid(first, np.array(steps), tuple(int(n) for n in partition.shape))
