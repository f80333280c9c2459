"""The summands whose operator gives sinograms, which get the ramp filter as their preconditioner.

A summand is ``F(factor * K x + shift)``. The factor moves into a known data term, so that the
filter acts on the ray transform itself. Mistaking an operator for one costs speed, and never
correctness.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from ..._operators.lookup import engine_of, unwrapped
from ..._operators.transform import Transform
from ..._projection.geometry.grid import Grid, grid_of
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.reading import rays_of
from ..._projection.geometry.steps import steps_of
from ..._projection.projectors import make_projector
from ..._projection.projectors.arrays import ALL, part
from ..._projection.threads import by_rows
from ..data_terms.least_squares import LeastSquares
from ..data_terms.pointwise import Square
from ..data_terms.proximal import ProximalOperator, Split
from ..measurement import Measurement
from ..ramp import ramp_response
from ..schedule import MOST_SUBSETS, ScaledProjector, has_even_rows, schedule_for
from ..solver import Block, LinearMap, Subset
from ..stopping import StoppingRule
from ..surrogate import surrogate_options
from ..visibility import FULLY_VISIBLE, FieldOfView
from .flat import Component, Flat, FlatOperator, Proximal
from .probing import minimum_and_curvature
from .terms import (
    Affine,
    Separable,
    Term,
    affine_form,
    separable_form,
    transforms_in,
    without_factor,
)

#: The views of a subset, and the pixels times views that outweigh the interpreter's overhead.
VIEWS_PER_SUBSET = 12
LEAST_WORK = 2**20


@dataclass(frozen=True)
class RayTerm:
    """A summand on its way to becoming a `Block`."""

    term: Term
    form: Affine
    transform: Any  #: the first ray transform in it
    rays: Rays
    domain: Flat
    start: NDArray
    threads: int

    @classmethod
    def of(cls, term: Term, domain: Flat, start: NDArray, threads: int) -> "RayTerm | None":
        """Return the summand, if it gives one sinogram, or several of the same shape."""
        sinograms = Flat(term.operator.range)
        transform = next(transforms_in(term.operator), None)
        shapes = {each.space.shape for each in sinograms.components}
        if transform is None or shapes != {transform.range.shape} or not sinograms.is_real:
            return None
        try:
            is_ours = isinstance(unwrapped(transform), Transform)
            rays = engine_of(transform).rays if is_ours else rays_of(transform.geometry)
        except (TypeError, ValueError):  # only another back end knows this geometry
            return None
        found = cls(term, affine_form(term.operator), transform, rays, domain, start, threads)
        if found.separable is not None:
            return found
        # An unknown proximal operator takes one step size for all rays, and so no factors.
        if np.ptp(found.weights_in_rows) > 0:
            return None
        return replace(found, form=without_factor(term.operator))

    @cached_property
    def range(self) -> Flat:
        """The space of the sinograms."""
        return Flat(self.term.operator.range)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sinograms, one after the other along one axis of views."""
        return len(self.range.components) * len(self.rays.origin), *self.rays.bins.shape

    @cached_property
    def separable(self) -> Separable | None:
        """The functional of ``K x``, if it is a known penalty of each ray."""
        form = separable_form(self.term.functional) if len(self.range.components) == 1 else None
        if form is None or form.groups or self.shape != self.transform.range.shape:
            return None
        return form.after(self.form.factor, self.form.shift)

    @cached_property
    def _weights(self) -> NDArray:
        """The sinograms' inner product, divided by the largest weight of the image's."""
        views = self.transform.range.shape[: -len(self.rays.bins.shape)]
        bins = np.broadcast_shapes(*(c.weights.shape[len(views) :] for c in self.range.components))
        parts = [np.broadcast_to(each.weights, views + bins) for each in self.range.components]
        return np.reshape(parts, (-1, *bins)) / self.domain.largest_weight

    @cached_property
    def row_weights(self) -> NDArray:
        """The part of those weights that commutes with the filter."""
        return self._weights.max(axis=1, keepdims=True)

    @cached_property
    def weights_in_rows(self) -> NDArray:
        """The rest of them."""
        return self._weights / self.row_weights

    @cached_property
    def _backprojection(self) -> NDArray:
        """That of random positive sinograms, which is near the leading singular vector."""
        return FlatOperator(self.form.core, self.domain, self.range).adjoint_of_noise()

    @cached_property
    def has_data(self) -> NDArray:
        """Which components of the image it depends on."""
        return self.domain.occupied(self._backprojection)

    @cached_property
    def operator(self) -> FlatOperator:
        """``K``, scaled to a norm of about 1."""
        unscaled = FlatOperator(self.form.core, self.domain, self.range)
        return replace(unscaled, scale=unscaled.norm_from(self._backprojection, iterations=1))

    @cached_property
    def _image(self) -> Grid:
        return grid_of(self.transform.domain.partition, "vol_space")

    @cached_property
    def ramp(self) -> NDArray:
        """The preconditioner."""
        views = Measurement.of(self.rays, np.empty((len(self.rays.origin), 0))).distinct_views
        bins_per_pixel = float(steps_of(self._image, self.rays).typical[0])
        return ramp_response(views, self.shape[1], max(self._image.shape[:2]), bins_per_pixel)

    def watch(self, weights: NDArray) -> None:
        """Add its field of view to the pixels' `weights` in the stopping rule."""
        image = self._image
        seen = np.empty(image.shape, np.uint8)
        FieldOfView.of(image, self.rays).write_weights(image, seen)
        for each, has_data in zip(self.domain.components, self.has_data, strict=True):
            if has_data:
                own = seen.ravel() if each.space == self.transform.domain else FULLY_VISIBLE
                weights[each.place] = np.maximum(weights[each.place], own)

    # ---- The data term, as a function of the scaled ``K x``

    @property
    def is_quadratic(self) -> bool:
        """Whether the data term is weighted least squares."""
        return self.separable is not None and isinstance(self.separable.penalty, Square)

    @cached_property
    def curvature(self) -> float:
        """The typical second derivative of the data term, or NaN if it shows none."""
        if not self.is_quadratic:
            return self._minimum[1]
        return float(self._curvatures.max()) or math.nan

    @cached_property
    def _curvatures(self) -> NDArray:
        """The second derivative of least squares, for each ray."""
        assert self.separable is not None
        factor = self._by_ray(self.separable.factor).astype(float) * self.operator.scale
        return 2 * self.separable.weight * factor**2 * self.weights_in_rows

    @cached_property
    def _minimum(self) -> tuple[NDArray, float]:
        return minimum_and_curvature(self._proximal, self._projections())

    def block(self, unit: float) -> Block:
        """Return the block of the objective divided by `unit`."""
        sinogram = np.zeros(self.shape, self.start.dtype)
        share = self.curvature / unit if math.isfinite(self.curvature) else 1.0
        if self.is_quadratic:
            squares = self._least_squares(share)
            weights = squares.measurement.row_weights / self._weights
            return Block(
                replace(self.operator, dual_weights=weights), squares, ALL, self.ramp, sinogram
            )
        split = Split(
            proximal=lambda values, step_size: self._proximal(values, step_size / unit),
            row_weights=self.row_weights,
            dual=np.zeros_like(sinogram),
            slack=self._minimum[0],
            threads=self.threads,
        )
        operator = replace(self.operator, dual_weights=1 / self.weights_in_rows)
        return Block(operator, split, ALL, share * self.ramp, sinogram)

    @cached_property
    def _component(self) -> Component | None:
        """The component of the image to which ``K`` applies our own transform, if that is all."""
        core, components = self.form.core, self.domain.components
        if not (isinstance(unwrapped(self.transform), Transform) and self.domain.constant_weight):
            return None
        is_picked = type(core) is odl.OperatorComp and type(core.right) is odl.ComponentProjection
        if core is self.transform or (is_picked and core.left is self.transform):
            picked = np.flatnonzero(self.has_data)
            return components[picked[0]] if len(picked) == 1 else None
        return None

    def with_surrogate(self, block: Block, stopping: StoppingRule) -> Block | None:
        """Return its `block` with the Fourier projector as a stand-in, if that pays."""
        term = block.term
        if self._component is None or not isinstance(term, LeastSquares):
            return None
        engine = engine_of(self.transform)
        options = surrogate_options(engine.image, term.measurement, engine.projector, stopping)
        if options is None:
            return None
        projector = make_projector(engine.image, self.rays, options)
        operator = ScaledProjector(projector, self.operator.scale, term.row_weights)
        return replace(block, operator=_OfComponent(operator, self._component))

    def most_subsets(self, block: Block) -> int:
        """Return into how many subsets its `block` can be cut with a gain."""
        term = block.term
        if self._component is None or not isinstance(term, LeastSquares):
            return 1
        engine = engine_of(self.transform)
        views = round(term.measurement.distinct_views) if term.measurement.order.size else 0
        if engine.options.period or not views or not has_even_rows(term.measurement):
            return 1
        work = views * engine.projector.effort * math.prod(engine.image.shape)
        return min(views // VIEWS_PER_SUBSET, work // LEAST_WORK, MOST_SUBSETS)

    def subsets(self, block: Block, count: int) -> list[Subset]:
        """Cut its `block` into subsets of the views."""
        term, component = block.term, self._component
        assert isinstance(term, LeastSquares)
        assert component is not None
        engine = engine_of(self.transform)
        whole = ScaledProjector(engine.projector, self.operator.scale, term.row_weights)
        schedule = schedule_for(engine.image, term.measurement, whole, term, count, block.sinogram)
        for subset in schedule:
            subset.blocks = [
                replace(each, operator=_OfComponent(each.operator, component))
                for each in subset.blocks
            ]
        return schedule

    def _least_squares(self, share: float) -> LeastSquares:
        assert self.separable is not None
        factor, shift = map(self._by_ray, (self.separable.factor, self.separable.shift))
        data = np.zeros(self.shape, self.start.dtype)
        np.divide(-shift, factor, out=data, where=factor != 0)
        measurement = Measurement.of(self.rays, data, self._curvatures)
        row_weights = measurement.row_weights * self.row_weights * share
        term = LeastSquares(
            measurement=replace(measurement, row_weights=row_weights),
            unit=self.operator.scale,
            dual=np.zeros_like(data),
            slack=None if measurement.ray_weights is None else np.zeros_like(data),
            threads=self.threads,
        )
        if term.has_slack:
            term.start_slack(self._projections() if self.start.any() else None)
        return term

    def _projections(self) -> NDArray:
        out = np.zeros(self.shape, self.start.dtype)
        if self.start.any():
            self.operator.forward(self.start, out)
        return out

    def _by_ray(self, values: Any) -> NDArray:
        return np.reshape(values, self.shape if np.ndim(values) else (1,) * len(self.shape))

    @cached_property
    def _proximal(self) -> ProximalOperator:
        return self._by_functional() if self.separable is None else self._by_penalty(self.separable)

    def _by_penalty(self, form: Separable) -> ProximalOperator:
        factors, shifts = self._by_ray(form.factor), self._by_ray(form.shift)

        def proximal(values: NDArray, step_size: float) -> NDArray:
            out = np.empty_like(values)

            def of_views(views: slice) -> None:
                factor = part(factors, views).astype(float) * self.operator.scale
                shift = part(shifts, views)
                step_sizes = step_size * form.weight * factor**2 * self.weights_in_rows[views]
                result = form.penalty.proximal(factor * values[views] + shift, step_sizes, views)
                out[views] = np.where(factor != 0, (result - shift) / factor, values[views])

            by_rows(of_views, values, self.threads)
            return out

        return proximal

    def _by_functional(self) -> ProximalOperator:
        own = Proximal(self.term.functional, "g", prefer_conjugate=True)
        scale = self.operator.scale
        shift = self._by_ray(self.form.shift).astype(self.start.dtype)

        def proximal(values: NDArray, step_size: float) -> NDArray:
            return (own.primal(scale * values + shift, step_size * scale**2) - shift) / scale

        return proximal


@dataclass(frozen=True)
class _OfComponent:
    """An operator on one component of a flat array."""

    operator: LinearMap
    component: Component

    def forward(self, image: NDArray, out: NDArray) -> None:
        self.operator.forward(self._part(image), out)

    def adjoint(self, sinogram: NDArray, out: NDArray) -> None:
        place = self.component.place
        out[: place.start] = out[place.stop :] = 0
        self.operator.adjoint(sinogram, self._part(out))

    def _part(self, values: NDArray) -> NDArray:
        return values[self.component.place].reshape(self.component.space.shape)
