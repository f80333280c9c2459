"""ODL's elements, operators and proximal operators, on flat NumPy arrays of real numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from ..._compat import as_numpy, compact, dtype_of, element_of
from ..._operators.spaces import weights_of

#: Power iterations for the norm of an operator. The solver corrects an estimate that is too low.
POWER_ITERATIONS = 8


@dataclass(frozen=True)
class Component:
    """A space that is no product, within a product space."""

    space: Any
    place: slice  #: in the flat array
    factor: float  #: its weight in the product

    @cached_property
    def weights(self) -> NDArray:
        """The diagonal of its inner product, in a shape that broadcasts."""
        if isinstance(self.space, odl.DiscretizedSpace):
            factors = weights_of(self.space, "L")
        else:
            factors = [compact(np.broadcast_to(_weighting(self.space), self.space.shape))]
        return math.prod(factors, start=np.full((1,) * self.space.ndim, self.factor))


class Flat:
    """A space, whose components lie one after the other. A complex number is two real ones."""

    def __init__(self, space: Any) -> None:
        self.space = space
        self.components = []
        self.size = 0
        for each, factor in _components(space, 1.0):
            size = each.size * (2 if each.is_complex else 1)
            self.components.append(Component(each, slice(self.size, self.size + size), factor))
            self.size += size
        dtypes = [dtype_of(each.space) for each in self.components]
        self.dtype = np.finfo(np.result_type(*dtypes, "float32")).dtype
        self.is_real = all(dtype.kind == "f" for dtype in dtypes)

    @cached_property
    def constant_weight(self) -> float | None:
        """The weight of every number in the inner product, if they are all equal."""
        weights = np.concatenate([each.weights.ravel() for each in self.components])
        return float(weights[0]) if np.ptp(weights) <= 1e-9 * weights[0] else None

    @cached_property
    def largest_weight(self) -> float:
        """The unit of the solver's inner products, in which plain sums then bound this one."""
        return max(float(each.weights.max()) for each in self.components)

    def element(self, values: NDArray) -> Any:
        """Return an element to read from, which shares the array's memory where it can."""
        parts = (_wrapped(each.space, values.ravel()[each.place]) for each in self.components)
        return _assembled(self.space, parts)

    def array(self, element: Any, out: NDArray | None = None) -> NDArray:
        """Copy the numbers of an element to a contiguous array."""
        out = np.empty(self.size, self.dtype) if out is None else out
        for each, part in zip(self.components, _parts(element), strict=True):
            _shaped(each.space, out.ravel()[each.place])[...] = as_numpy(part)
        return out

    def assign(self, element: Any, values: NDArray) -> None:
        """Copy the numbers of an array to an element."""
        for each, part in zip(self.components, _parts(element), strict=True):
            as_numpy(part)[...] = _shaped(each.space, values[each.place])

    def squared_norm(self, values: NDArray) -> float:
        """Return the square of the space's own norm, which may be beyond the range of its dtype."""
        total = 0.0
        for each in self.components:
            magnitudes = np.abs(_shaped(each.space, values.ravel()[each.place]))
            total += float((np.square(magnitudes, dtype=float) * each.weights).sum())
        return total

    def relative_squares(self, values: NDArray) -> float:
        """Return that over the `largest_weight`."""
        return self.squared_norm(values) / self.largest_weight

    def occupied(self, values: NDArray) -> NDArray:
        """Tell for each component whether it holds anything but zeros."""
        return np.array([values[each.place].any() for each in self.components])


@dataclass(frozen=True)
class FlatOperator:
    """A linear operator of ODL's, divided by `scale`."""

    operator: Any
    domain: Flat
    range: Flat
    scale: float = 1.0
    dual_weights: NDArray | float = 1.0  #: a factor on the argument of the adjoint

    @cached_property
    def _adjoint(self) -> Any:
        return self.operator.adjoint

    def forward(self, image: NDArray, out: NDArray) -> None:
        """Apply the operator."""
        self.range.array(self.operator(self.domain.element(image)), out)
        out *= 1 / self.scale

    def adjoint(self, sinogram: NDArray, out: NDArray) -> None:
        """Apply its adjoint."""
        factor = np.asarray(self.dual_weights / self.scale, sinogram.dtype)
        self.domain.array(self._adjoint(self.range.element(sinogram * factor)), out)

    def adjoint_of_noise(self) -> NDArray:
        """Apply the adjoint to seeded, positive numbers."""
        values = np.random.default_rng(0).uniform(1, 2, self.range.size).astype(self.range.dtype)
        out = np.empty(self.domain.size, self.domain.dtype)
        self.adjoint(values, out)
        return out

    def norm_from(self, start: NDArray | None = None, iterations: int = POWER_ITERATIONS) -> float:
        """Estimate the norm by the power method, by default from seeded noise. It is never 0."""
        x = np.random.default_rng(0).normal(1, 4, self.domain.size) if start is None else start
        x = x.astype(self.domain.dtype)
        y = np.empty(self.range.size, self.range.dtype)
        for iteration in range(iterations):
            if iteration:
                self.adjoint(y / (np.abs(y).max() or 1), x)
            x /= np.abs(x).max() or 1
            self.forward(x, y)
        return math.sqrt(self.range.squared_norm(y) / (self.domain.squared_norm(x) or 1)) or 1.0


class Proximal:
    """The proximal operators of a functional and of its conjugate, of which it needs only one."""

    def __init__(self, functional: Any, name: str, *, prefer_conjugate: bool) -> None:
        """Errors call the functional `name`."""
        self.space = Flat(functional.domain)
        for is_conjugate in prefer_conjugate, not prefer_conjugate:
            try:
                self._factory = (functional.convex_conj if is_conjugate else functional).proximal
                self._factory(1.0)
            except (NotImplementedError, AttributeError):
                continue
            self._is_conjugate = is_conjugate
            return
        raise TypeError(
            f"`{name}` holds a {type(functional).__name__}, which has no proximal operator; give "
            "it the property `proximal`. Of a sum or a composition, make each summand a block of "
            "`g`, with its operator as a block of `L`"
        )

    def primal(self, values: NDArray, step_size: float) -> NDArray:
        """Return the functional's proximal operator."""
        return self._either(values, step_size, is_direct=not self._is_conjugate)

    def dual(self, values: NDArray, step_size: float) -> NDArray:
        """Return that of its conjugate."""
        return self._either(values, step_size, is_direct=self._is_conjugate)

    def _either(self, values: NDArray, step_size: float, is_direct: bool) -> NDArray:
        if not is_direct:  # Moreau's decomposition
            return values - step_size * self._either(values / step_size, 1 / step_size, True)
        result = self._factory(float(step_size))(self.space.element(values))
        return self.space.array(result, np.empty(values.shape, values.dtype))


def _components(space: Any, factor: float) -> Iterator[tuple[Any, float]]:
    if isinstance(space, odl.ProductSpace):
        for each, weight in zip(space, np.broadcast_to(_weighting(space), len(space)), strict=True):
            yield from _components(each, factor * float(weight))
    elif hasattr(space, "shape") and hasattr(space, "weighting"):
        yield space, factor
    else:
        raise TypeError(
            f"`L` maps from or to {space!r}, which holds no arrays; use spaces such as "
            "`odl.uniform_discr` and `odl.rn`, or products of them"
        )


def _weighting(space: Any) -> NDArray:
    weighting = space.weighting
    return as_numpy(weighting.const if hasattr(weighting, "const") else weighting.array)


def _parts(element: Any) -> Iterator[Any]:
    if isinstance(element.space, odl.ProductSpace):
        for part in element:
            yield from _parts(part)
    else:
        yield element


def _assembled(space: Any, parts: Iterator[Any]) -> Any:
    if isinstance(space, odl.ProductSpace):
        return space.element([_assembled(each, parts) for each in space])
    return next(parts)


def _shaped(space: Any, values: NDArray) -> NDArray:
    if space.is_complex:
        values = values.view(np.result_type(values.dtype, "complex64"))
    return values.reshape(space.shape)


def _wrapped(space: Any, values: NDArray) -> Any:
    values = _shaped(space, values)
    if space.impl == "numpy" and values.dtype == dtype_of(space):
        return space.element(values)
    return element_of(space, values)
