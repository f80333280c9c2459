"""The weights that a space really uses, and spaces that use the weights we want."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from .._compat import as_numpy, compact, dtype_of, space_like
from .._projection.geometry.gaps import rounding_of
from .._projection.geometry.grid import Grid

_ANGLE_LABELS = {1: [r"$\varphi$"], 2: [r"$\vartheta$", r"$\varphi$"]}
_ANGLE_LABELS[3] = [*_ANGLE_LABELS[2], r"$\psi$"]
_BIN_LABELS = {1: ["$s$"], 2: ["$u$", "$v$"]}


def weights_of(space: Any, name: str) -> list[NDArray]:
    """Return factors whose product is the diagonal of a space's inner product.

    The first is a single number that carries the scale; the others are of order 1. Each
    broadcasts to the space's shape, and has length 1 along the axes where it does not vary.
    """
    weighting = space.weighting
    if space.exponent != 2 or not (hasattr(weighting, "const") or hasattr(weighting, "array")):
        raise ValueError(
            f"`{name}` has no diagonal inner product (its weighting is a "
            f"{type(weighting).__name__} with the exponent {space.exponent:g}), which the "
            "adjoint needs; use a constant or an array as `weighting`, with the exponent 2"
        )
    values = as_numpy(weighting.const if hasattr(weighting, "const") else weighting.array)
    values = compact(np.broadcast_to(values, space.shape))
    if values.dtype.kind == "c" and values.imag.any():
        raise ValueError(f"`{name}` has complex weights; use positive, finite real ones")
    if not 0 < values.real.min() <= values.real.max() < np.inf:
        raise ValueError(
            f"`{name}` has weights that are zero, negative, NaN or infinite, and so no inner "
            "product; make its `weighting` positive and finite"
        )
    largest = float(values.real.max())
    factors = [np.full((1,) * space.ndim, largest)]
    if values.size > 1:
        factors.append(values.real / largest)
    return factors + (boundary_fractions(space.partition) if space.is_weighted else [])


def boundary_fractions(partition: Any) -> list[NDArray]:
    """Return the factors by which ODL scales the end cells of a weighted, uniform space."""
    if not partition.is_uniform:
        return []
    factors = []
    for axis, ends in enumerate(partition.boundary_cell_fractions):
        whole = np.isclose(ends, 1.0)
        if not whole.all():
            fractions = np.ones(partition.shape[axis])
            fractions[[0, -1]] = np.where(whole, 1.0, ends)
            factors.append(
                fractions.reshape([-1 if n == axis else 1 for n in range(partition.ndim)])
            )
    return factors


def is_unweighted(space: Any) -> bool:
    """Tell whether a space is unweighted on purpose, not by having pixels of size 1."""
    return not space.is_weighted and not math.isclose(space.cell_volume, 1.0, rel_tol=1e-9)


def sinogram_space(vol_space: Any, views: Any, detector: Any, bins: Grid, weights: NDArray) -> Any:
    """Return the space with the paper's inner product, on partitions of views and detector."""
    partition = views.append(detector)
    weights = weights.reshape(weights.shape + (1,) * detector.ndim)
    if not is_unweighted(vol_space):
        weights = weights * bins.step.prod()
    # The detector's own boundary fractions stay, as in every other ODL space.
    fractions = [w for w in boundary_fractions(partition) if max(w.shape[: views.ndim]) > 1]
    labels = _ANGLE_LABELS[views.ndim] + _BIN_LABELS[detector.ndim]
    if is_unweighted(vol_space) and (weights == 1).all():
        return space_like(vol_space, partition, 1.0, labels)
    return _space_with(vol_space, partition, weights, fractions, labels)


@dataclass(frozen=True)
class Divisible:
    """A space that can be cut along an axis. It pickles small, whatever its weights."""

    partition: Any
    labels: tuple[str, ...]
    weights: list[NDArray] | None  #: None for an unweighted space
    sample: Any  #: a tiny space of the same data type and array back end

    @classmethod
    def of(cls, space: Any) -> "Divisible":
        """Take a space apart."""
        weights = weights_of(space, "space") if space.is_weighted else None
        sample = space_like(space, odl.uniform_partition(0, 1, 1), 1.0, None)
        return cls(space.partition, space.axis_labels, weights, sample)

    def cut(self, axis: int, index: NDArray | slice, partition: Any) -> Any:
        """Return the space of the entries `index` along `axis`, with the weights they have here."""
        if self.weights is None:
            return space_like(self.sample, partition, 1.0, self.labels)
        some = (*(slice(None),) * axis, index)
        weights = reduce(np.multiply, (w[some] if w.shape[axis] > 1 else w for w in self.weights))
        return _space_with(
            self.sample, partition, weights, boundary_fractions(partition), self.labels
        )


def _space_with(
    like: Any, partition: Any, weights: NDArray, fractions: list[NDArray], labels: Any
) -> Any:
    """Return a space whose weighting times `fractions` is `weights`; a constant if one will do."""
    weights = reduce(np.divide, fractions, weights)
    if np.ptp(weights) <= 1e-8 * weights.max():
        # ODL's RayTransform has this constant; equal spaces need it to the last bit.
        usual = float(partition.extent.prod()) / float(partition.size)
        constant = (
            usual if math.isclose(usual, weights.max(), rel_tol=1e-8) else float(weights.mean())
        )
        if constant != 1 or not fractions:  # ODL applies no fractions to the constant 1
            return space_like(like, partition, constant, labels)
    limits = np.finfo(dtype_of(like))
    if not float(limits.tiny) <= weights.min() <= weights.max() <= float(limits.max):
        raise ValueError(
            f"`angle_weights` times the bin size do not fit {limits.dtype}; rescale them, or use "
            "a float64 space"
        )
    return space_like(like, partition, weights, labels)


def evened(views: Any) -> Any:
    """Return a partition of angles that are even but for rounding as a uniform one."""
    if views.ndim > 1 or views.size < 3:
        return views
    (angles,) = views.coord_vectors
    count = views.size
    step = np.ptp(angles) / (count - 1)
    even = np.linspace(angles[0], angles[-1], count)
    slack = min(rounding_of(angles), 0.01 * step)
    if not 1e-6 * slack < np.abs(angles - even).max() <= slack:
        return views
    ends = np.r_[views.min_pt, views.max_pt]
    usual = even[[0, -1]] + [-step / 2, step / 2]
    start, stop = np.where(np.abs(ends - usual) <= 2 * slack, usual, ends)
    return odl.nonuniform_partition(even, min_pt=start, max_pt=stop)


def views_partition(angles: NDArray) -> Any:
    """Return a partition with the `angles` as nodes, or the rows' numbers if they are unsorted."""
    if len(angles) == 1:
        return odl.nonuniform_partition(angles, min_pt=angles[0] - 0.5, max_pt=angles[0] + 0.5)
    if (np.diff(angles) > 0).all():
        return odl.nonuniform_partition(angles)
    return odl.uniform_partition(-0.5, len(angles) - 0.5, len(angles))
