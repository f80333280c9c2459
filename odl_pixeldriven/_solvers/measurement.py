"""A scan's rays, its data and their weights, which can take, sample and bin themselves.

The weight of a ray is stored as a product of two factors. Its *row weight* is constant along a row
of the detector, and so commutes with a filter along that row. Its *relative weight* is what varies
within the row, and is at most 1. So masked views and masked rows cost a solver nothing.

Views are always chosen by their angle and their weight, and never by their place in the sinogram.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._compat import is_lazy
from .._messages import import_extra
from .._projection.geometry.ordering import view_ranks
from .._projection.geometry.rays import Rays
from .._projection.projectors.arrays import ALL, part
from .._projection.threads import by_rows
from .binning import binned, interpolated

#: Some of the views: a range, or their numbers.
Views: TypeAlias = slice | NDArray

#: Subsets are dealt out separately from views whose weights differ by this factor.
WEIGHT_CLASS = 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """It refers to the user's arrays, and never changes them. Lazy ones stay lazy."""

    rays: Rays
    data: Any  #: (view, bin) or (view, bin, row); anything, even NaN, where the weight is 0
    row_weights: NDArray  #: (view, 1) or (view, 1, row or 1)
    ray_weights: Any  #: the relative weights times `peaks`; None if all of those are 1
    peaks: NDArray  #: the largest of `ray_weights` in each row, or 1 in the place of 0
    ranks: NDArray  #: of the views, by angle; repeated views have equal ones
    numbers: NDArray  #: of the views, in the user's sinogram

    @classmethod
    def of(cls, rays: Rays, data: Any, weights: Any = None) -> "Measurement":
        """Return the measurement with some `weights`, which broadcast to the data."""
        ones = np.ones((len(data),) + (1,) * (data.ndim - 1))
        unweighted = cls(
            rays=rays,
            data=data,
            row_weights=ones,
            ray_weights=None,
            peaks=ones[:1],
            ranks=view_ranks(rays),
            numbers=np.arange(len(data)),
        )
        return unweighted if weights is None else unweighted.weighted(weights)

    # ---- Reading it

    @property
    def is_on_dask(self) -> bool:
        """Whether the data are a Dask array."""
        return hasattr(self.data, "dask")

    @property
    def has_all_rays(self) -> bool:
        """Whether no ray can have the weight 0."""
        return self.ray_weights is None and bool(self.row_weights.all())

    @cached_property
    def view_weights(self) -> NDArray:
        """The mean row weight of each view."""
        return self.row_weights.reshape(len(self.data), -1).mean(axis=1)

    def relative_weights(self, views: Views = ALL) -> Any:
        """Return those of some views, in a shape that broadcasts."""
        if self.ray_weights is None:
            return np.ones((1,) * self.row_weights.ndim, "float32")
        given = part(self.ray_weights, views)
        weights = given / part(self.peaks, views).astype(np.result_type(given.dtype, "float32"))
        return weights.astype(np.result_type(self.data.dtype, "float32"), copy=False)

    def weights(self, views: Views = ALL) -> Any:
        """Return the whole weights of some views, in a shape that broadcasts."""
        return self.relative_weights(views) * self.row_weights[views].astype("float32")

    def values(self, views: Views = ALL, fill: float = 0.0) -> Any:
        """Return the data of some views, with `fill` for the rays of weight 0."""
        data = self.data[views]
        if data.dtype.kind != "f" or data.dtype.itemsize < 4:
            data = data.astype(np.result_type(data.dtype, "float32"))
        if self.ray_weights is not None:
            data = np.where(part(self.ray_weights, views) > 0, data, fill)
        if not self.row_weights[views].all():
            data = np.where(self.row_weights[views] > 0, data, fill)
        return data

    def filled(self, views: Views = ALL) -> NDArray:
        """Return the data of some views, interpolated across the rays of weight 0."""
        data = self.values(views, np.nan)
        if self.has_all_rays:
            return data
        is_known = np.broadcast_to(self.weights(views) > 0, data.shape)
        for axis in range(1, data.ndim):
            data = interpolated(data, axis)
        return np.where(is_known, self.values(views), np.nan_to_num(data))

    def mean(self, values: NDArray, axis: Any = None) -> Any:
        """Return the weighted mean of an array in the data's shape, and 0 without any weight."""
        weights = np.broadcast_to(self.weights(), self.data.shape)
        total = (values * weights).sum(axis, dtype=float)
        return total / np.maximum(weights.sum(axis, dtype=float), np.finfo(float).tiny)

    # ---- Choosing views

    @cached_property
    def order(self) -> NDArray:
        """The views that have a weight, in the order of their angles."""
        order = np.lexsort((-self.view_weights, self.ranks))
        return order[self.view_weights[order] > 0]

    @cached_property
    def distinct_views(self) -> float:
        """The number of different views of equal weight that would be worth as much as these."""
        weights = np.bincount(self.ranks, self.view_weights / self.view_weights.max())
        return float(weights.sum() ** 2 / (weights @ weights))

    def spread_views(self, most: float = math.inf) -> NDArray:
        """Return about `most` different views in order, at even steps of cumulative weight."""
        return self._spread(most)[0]

    def _spread(self, most: float) -> tuple[NDArray, NDArray]:
        """Also return the weight of all the views for which each of those stands."""
        ranks, firsts = np.unique(self.ranks[self.order], return_index=True)
        weights = np.bincount(self.ranks, self.view_weights)[ranks]
        if len(ranks) <= most < math.inf:
            return self.order[firsts], weights
        count = round(self.distinct_views)
        stride = max(math.ceil(count / most), 1)
        unit = weights.sum() / count
        targets = (np.arange(0, count, stride) + 0.5) * unit
        chosen, hits = np.unique(np.searchsorted(np.cumsum(weights), targets), return_counts=True)
        return self.order[firsts[chosen]], hits * stride * unit

    def subsets(self, count: int) -> list[NDArray]:
        """Deal out the views that have a weight, so that each subset resembles the whole scan."""
        weights = self.view_weights[self.order]
        classes = np.rint(np.log(weights / np.median(weights)) / math.log(WEIGHT_CLASS))
        dealt = self.order[np.argsort(classes, kind="stable")]
        return [dealt[first::count] for first in range(count)]

    # ---- Making others

    def with_data(self, data: Any) -> "Measurement":
        """Return the same rays and weights with other data."""
        return replace(self, data=data)

    def weighted(self, weights: Any) -> "Measurement":
        """Multiply the weights by others, in any shape that broadcasts to the data."""
        if self.ray_weights is not None and weights.shape[1] > 1:
            weights = weights * self.relative_weights()
        extremes = weights.min(axis=1, keepdims=True), weights.max(axis=1, keepdims=True)
        if hasattr(weights, "dask"):
            extremes = import_extra("dask", "dask").compute(*extremes)
        least, peaks = (np.asarray(each, float) for each in extremes)
        varies_in_rows = bool((least < peaks).any())
        for axis in range(peaks.ndim):
            if not np.ptp(peaks, axis=axis).any():
                peaks = peaks.take([0], axis)
        result = replace(self, row_weights=self.row_weights * (peaks / (peaks.max() or 1)))
        if varies_in_rows:
            return replace(result, ray_weights=weights, peaks=np.where(peaks > 0, peaks, 1))
        return result if weights.shape[1] == 1 else replace(result, ray_weights=None)

    def without_non_finite(self) -> "Measurement":
        """Give NaN and infinity the weight 0."""
        return self.weighted(np.isfinite(self.data))

    def take(self, views: Views, *bins: slice) -> "Measurement":
        """Return some views, and of those some bins along each axis. This reads a file's data."""
        numbers = np.arange(len(self.data))[views]
        if is_lazy(self.data) and not self.is_on_dask:
            data = np.stack([self.data[view, *bins] for view in numbers])
        else:
            data = self.data[:, *bins][views]

        def taken(factor: Any) -> Any:
            return None if factor is None else part(part(factor, ALL, *bins), views)

        return Measurement(
            rays=replace(self.rays.take(views), bins=self.rays.bins.sliced(*bins)),
            data=data,
            row_weights=part(self.row_weights, ALL, *bins)[views],
            ray_weights=taken(self.ray_weights),
            peaks=taken(self.peaks),
            ranks=self.ranks[views],
            numbers=self.numbers[views],
        )

    def loaded(self) -> "Measurement":
        """Return the same with NumPy arrays."""
        weights = None if self.ray_weights is None else np.asarray(self.ray_weights)
        return replace(self, data=np.asarray(self.data), ray_weights=weights)

    def with_repeats_of(self, views: NDArray, *bins: slice) -> "Measurement":
        """Return some views and all that repeat them, in order."""
        return self.take(self.order[np.isin(self.ranks[self.order], self.ranks[views])], *bins)

    def thinned(self, most: int, *bins: slice) -> "Measurement":
        """Return about `most` different views in order, weighted so as to stand for all."""
        views, weights = self._spread(most)
        factors = np.zeros(self.ranks.max() + 1)
        ranks = self.ranks[views]
        factors[ranks] = weights / np.bincount(self.ranks, self.view_weights)[ranks]
        some = self.with_repeats_of(views, *bins)
        return some.weighted(factors[some.ranks].reshape(-1, *(1,) * (self.data.ndim - 1)))

    def merged(self) -> "Measurement":
        """Read views that are in order, and replace repeated ones by their weighted mean."""
        listed = self.loaded()
        firsts = np.unique(self.ranks, return_index=True)[1]
        if len(firsts) == len(self.ranks):
            return listed
        weights = np.add.reduceat(listed.weights(), firsts)
        sums = np.add.reduceat(listed.weights() * listed.values(), firsts)
        return listed.take(firsts)._from_sums(sums, weights)

    def sample(self, most: int, *bins: slice) -> "Measurement":
        """Read about `most` different views in order, which stand for all."""
        return self.thinned(most, *bins).merged()

    def binned(self, factors: NDArray, threads: int = 1, rim: int = 0) -> "Measurement":
        """Read the weighted means of `factors` bins along each axis. Leftovers are dropped.

        So is a `rim` of bins at both ends of the last axis.
        """
        kept = slice(rim, -rim or None)
        bins = self.rays.bins.cut(kept).binned(factors)
        is_plain = self.ray_weights is None and self.row_weights[0].size == 1

        def sums_and_weights(views: slice) -> tuple[Any, Any]:
            values = self.values(views)
            if is_plain:
                return binned(values[..., kept], factors), np.float32(1)
            weights = np.broadcast_to(self.weights(views), values.shape)[..., kept]
            return binned(values[..., kept] * weights, factors), binned(weights, factors)

        if self.is_on_dask:
            sums, weights = import_extra("dask", "dask").compute(*sums_and_weights(ALL))
            weights = np.asarray(weights)
        else:
            sums = np.empty((len(self.data), *bins.shape), self.values(slice(0, 1)).dtype)
            weights = np.empty(len(sums) if is_plain else sums.shape, "float32")

            def bin_views(views: slice) -> None:
                sums[views], weights[views] = sums_and_weights(views)

            by_rows(bin_views, self.data, threads)
        coarse = replace(self, rays=replace(self.rays, bins=bins), data=sums)
        return coarse if is_plain else coarse._from_sums(sums, weights)

    def _from_sums(self, sums: NDArray, weights: NDArray) -> "Measurement":
        """Return these rays with new weights, and with the means of some weighted sums."""
        means = np.divide(sums, weights, out=sums, where=weights > 0)
        ones = np.ones((len(means),) + (1,) * (means.ndim - 1))
        return replace(
            self, data=means, row_weights=ones, ray_weights=None, peaks=ones[:1]
        ).weighted(weights)

    def normalised(self) -> tuple["Measurement", float]:
        """Return float32 data of at most 1 that are 0 without weight, and their unit."""
        values = self.values()
        unit = float(np.abs(values).max()) or 1.0
        return self.with_data((values / values.dtype.type(unit)).astype("float32")), unit
