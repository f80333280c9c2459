"""Taking ``g(L x)`` apart into its summands, and reading what each of them is.

Only exact types are recognised, since a subclass may mean anything. Whatever is not recognised is
left to its own proximal operator.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import odl

from ..._compat import as_numpy, functional_types, functionals, tomo
from ..._operators.transform import Transform
from ..data_terms.pointwise import Absolute, Emission, Penalty, Square, Transmission
from .flat import Flat
from .transmission import TransmissionLikelihood

#: The attributes in which ODL's composite operators keep their parts.
_PARTS = "operator", "left", "right", "operators"


class Term(NamedTuple):
    """The summand ``functional(operator(x))``, of the block `block` of the user's ``L``."""

    operator: Any
    functional: Any
    block: int


class Affine(NamedTuple):
    """An operator as ``factor * core(x) + shift``. The arrays are flat."""

    core: Any
    factor: Any = 1.0
    shift: Any = 0.0


@dataclass(frozen=True)
class Separable:
    """The functional ``weight * Σ penalty(factor * v + shift)``, with the weights of its space.

    With `groups`, the penalty applies to the length of each pixel's vector of components.
    """

    penalty: Penalty
    groups: bool = False
    weight: float = 1.0
    factor: Any = 1.0
    shift: Any = 0.0

    def after(self, factor: Any, shift: Any) -> "Separable":
        """Return the functional of ``factor * v + shift``."""
        return replace(self, factor=self.factor * factor, shift=self.factor * shift + self.shift)


def without_factor(operator: Any) -> Affine:
    """Return an affine operator as its linear part plus a shift."""
    if operator.is_linear:
        return Affine(operator)
    zero = operator.domain.zero()
    return Affine(operator.derivative(zero), shift=Flat(operator.range).array(operator(zero)))


def terms_of(L: Any, g: Any) -> list[Term]:
    """Return the summands of the objective."""
    blocks = _summands(L, g) or [(L, g)]
    return [Term(*pair, number) for number, block in enumerate(blocks) for pair in _split(*block)]


def _split(operator: Any, functional: Any) -> Iterator[tuple[Any, Any]]:
    summands = _summands(operator, functional)
    if summands is None:
        yield operator, functional
    else:
        for summand in summands:
            yield from _split(*summand)


def _summands(operator: Any, functional: Any) -> list[tuple[Any, Any]] | None:
    rows = rows_of(operator)
    if rows is None:
        return None
    parts = _parts_of(functional, any(transforms_in(operator)))
    return None if parts is None else list(zip(rows, parts, strict=True))


def rows_of(operator: Any) -> list[Any] | None:
    """Return the operator that gives each component of a product, if it is made of such."""
    kind = type(operator)
    if kind is odl.BroadcastOperator:
        return list(operator.operators)
    if kind is odl.OperatorLeftScalarMult and (rows := rows_of(operator.operator)):
        return [operator.scalar * row for row in rows]
    if kind is odl.OperatorLeftVectorMult and (rows := rows_of(operator.operator)):
        return list(map(odl.OperatorLeftVectorMult, rows, operator.vector))
    if kind is odl.OperatorComp and (rows := rows_of(operator.left)):
        return [row * operator.right for row in rows]
    if kind not in (odl.DiagonalOperator, odl.ProductSpaceOperator):
        return None
    summands: list[list[Any]] = [[] for _ in operator.range]
    for row, column, entry in zip(
        operator.ops.row, operator.ops.col, operator.ops.data, strict=True
    ):
        summands[row].append(entry * odl.ComponentProjection(operator.domain, int(column)))
    return [sum(row[1:], row[0]) for row in summands] if all(summands) else None


def _parts_of(functional: Any, splits_norms: bool) -> list[Any] | None:
    """Return the functional of each component, if it is a sum of such."""
    kind = type(functional)
    space = functional.domain
    if kind is functionals.SeparableSum:
        return list(functional.functionals)
    if kind in (functionals.L2NormSquared, functionals.L1Norm) and splits_norms:
        return [kind(each) for each in space] if space == odl.ProductSpace(*space) else None
    if kind is functionals.KullbackLeibler and space == odl.ProductSpace(*space):
        counts = [None] * len(space) if functional.prior is None else functional.prior
        return list(map(kind, space, counts))
    if kind is functional_types.FunctionalLeftScalarMult:
        parts = _parts_of(functional.functional, splits_norms)
        return parts and [functional.scalar * each for each in parts]
    if kind is functional_types.FunctionalTranslation:
        parts = _parts_of(functional.functional, splits_norms)
        shifts = functional.translation
        return parts and [each.translated(x) for each, x in zip(parts, shifts, strict=True)]
    return None


def transforms_in(operator: Any) -> Iterator[Any]:
    """Yield the ray transforms that an expression of operators holds."""
    if isinstance(operator, Transform | tomo.RayTransform):
        yield operator
    elif isinstance(operator, odl.ProductSpaceOperator):
        for entry in operator.ops.data:
            yield from transforms_in(entry)
    elif type(operator).__module__.partition(".")[0] == "odl":
        for name in _PARTS:
            parts = getattr(operator, name, ())
            for part in parts if isinstance(parts, tuple | list) else [parts]:
                yield from transforms_in(part)


def affine_form(operator: Any) -> Affine:
    """Take the factors and the shifts off the outside of an operator."""
    kind = type(operator)

    def outer(inner: Any, factor: Any, shift: Any = 0.0) -> Affine:
        form = affine_form(inner)
        return Affine(form.core, factor * form.factor, factor * form.shift + shift)

    if not Flat(operator.range).is_real:
        return Affine(operator)
    if kind is odl.OperatorLeftScalarMult:
        return outer(operator.operator, float(operator.scalar))
    if kind is odl.OperatorLeftVectorMult:
        return outer(operator.operator, _numbers(operator.vector))
    if kind is odl.OperatorVectorSum:
        return outer(operator.operator, 1.0, _numbers(operator.vector))
    if kind is odl.OperatorComp:
        left = operator.left
        if type(left) is odl.MultiplyOperator and left.domain == left.range:
            return outer(operator.right, _numbers(left.multiplicand))
        if type(left) in (odl.ScalingOperator, odl.IdentityOperator):
            return outer(operator.right, float(left.scalar))
        form = affine_form(left)
        if form.core is not left:
            inner = affine_form(form.core * operator.right)
            return Affine(
                inner.core, form.factor * inner.factor, form.factor * inner.shift + form.shift
            )
    return Affine(operator)


def separable_form(functional: Any) -> Separable | None:
    """Return a functional as a sum of one known penalty, if it is one."""
    kind = type(functional)
    space = functional.domain
    if not Flat(space).is_real:
        return None
    if kind is functional_types.FunctionalLeftScalarMult and functional.scalar > 0:
        form = separable_form(functional.functional)
        return form and replace(form, weight=form.weight * float(functional.scalar))
    if kind is functional_types.FunctionalRightScalarMult:
        form = separable_form(functional.functional)
        return form and form.after(float(functional.scalar), 0.0)
    if kind is functional_types.FunctionalTranslation:
        form = separable_form(functional.functional)
        return form and form.after(1.0, -_numbers(functional.translation))
    if kind is functionals.L2NormSquared:
        return Separable(Square())
    if kind is functionals.L1Norm:
        return Separable(Absolute())
    if isinstance(space, odl.ProductSpace):
        return _norm_of_vectors(functional)
    if kind is functionals.Huber:
        return Separable(Absolute(functional.gamma))
    if kind is functionals.KullbackLeibler:
        counts = functional.prior
        return Separable(Emission(np.ones(space.shape) if counts is None else as_numpy(counts)))
    if kind is TransmissionLikelihood:
        return Separable(Transmission(functional.counts, functional.flats, functional.background))
    return None


def _norm_of_vectors(functional: Any) -> Separable | None:
    kind = type(functional)
    components = Flat(functional.domain).components
    if any(each.factor != 1 for each in components):
        return None
    if kind is functionals.NuclearNorm:  # the 2-norm of the singular values is Frobenius's
        exponents = functional.outernorm.exponent, functional.pwisenorm.exponent
        return Separable(Absolute(), groups=True) if exponents == (1, 2) else None
    if len(components) != len(functional.domain):
        return None
    if kind is functionals.Huber:
        return Separable(Absolute(functional.gamma), groups=True)
    if kind is functionals.GroupL1Norm and functional.pointwise_norm.exponent in (1, 2):
        return Separable(Absolute(), groups=functional.pointwise_norm.exponent == 2)
    return None


def bounds_of(functional: Any) -> list[tuple[float, float]] | None:
    """Return the bounds on each component, if a functional is nothing but such bounds."""
    kind = type(functional)
    count = len(Flat(functional.domain).components)
    if kind is functionals.SeparableSum:
        parts = [bounds_of(each) for each in functional.functionals]
        return None if None in parts else [pair for part in parts for pair in part or ()]
    if kind in (functionals.ZeroFunctional, functionals.ConstantFunctional):
        return [(-np.inf, np.inf)] * count
    if kind in (functionals.IndicatorBox, functionals.IndicatorNonnegativity):
        lower = -np.inf if functional.lower is None else functional.lower
        upper = np.inf if functional.upper is None else functional.upper
        if np.isscalar(lower) and np.isscalar(upper):
            return [(float(lower), float(upper))] * count  # type: ignore[arg-type]
    return None


def _numbers(vector: Any) -> Any:
    return Flat(vector.space).array(vector) if hasattr(vector, "space") else float(vector)
