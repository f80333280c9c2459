"""Choosing the solver's parts for ``f(x) + g(L x)``.

A summand whose operator gives sinograms is a data term with the ramp filter. Beside such a one, the
summands without a ray transform join ``f`` in the prior. All others take the textbook's dual step.

The objective is divided by its data term's curvature, so that the step sizes have no unit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._operators.lookup import engine_of, unwrapped
from ..._operators.transform import Transform
from ..._projection.projectors.arrays import ALL
from ..._projection.threads import default_threads
from ..data_terms.pointwise import Absolute, Square
from ..data_terms.proximal import Plain
from ..priors.composite import Composite, Summand
from ..priors.stencils import Norm, Stencils
from ..schedule import FIRST_BOUND
from ..solver import Block, LinearMap, Prior, Solver, Subset
from ..stopping import StoppingRule
from ..visibility import FULLY_VISIBLE
from .balance import Balance
from .flat import Flat, FlatOperator, Proximal
from .probing import minimum_and_curvature, taps_of, volume_shape
from .ray_blocks import RayTerm
from .terms import (
    Term,
    affine_form,
    bounds_of,
    rows_of,
    separable_form,
    terms_of,
    transforms_in,
    without_factor,
)

#: Compiled sweeps per step, with all views and with a subset. They are cheap beside a projection,
#: and even in number, as each overshoots on fine detail.
STENCIL_SWEEPS = 12
SWEEPS_PER_SUBSET = 4
#: Fewer subsets gain less than the over-relaxation that they forgo.
FEWEST_SUBSETS = 4

RAMP = "data term with the ramp filter"
COMPILED = "prior in compiled sweeps"
SWEEPS = "prior in sweeps through ODL"
PLAIN = "not recognised, so by the plain method"


class Assembly(NamedTuple):
    """A solver, and how it treats each block of ``L``."""

    solver: Solver
    treatments: tuple[str, ...]
    own_operators: list[LinearMap] | None  #: of its blocks, if some of those have stand-ins


def assemble(
    domain: Flat, start: NDArray, f: Any, g: Any, L: Any, stopping: StoppingRule
) -> Assembly:
    """Return the solver for an objective, which takes over the flat array `start`."""
    threads = _threads_of(L)
    terms = terms_of(L, g)
    rays = {n: x for n, term in enumerate(terms) if (x := RayTerm.of(term, domain, start, threads))}
    others = [n for n, term in enumerate(terms) if not any(transforms_in(term.operator))]
    bounds = bounds_of(f)
    norms = {n: norm for n in others if bounds and (norm := _norm_of(terms[n], domain))}

    treatments = [RAMP if n in rays else PLAIN for n in range(len(terms))]
    if rays and len(norms) < len(others):
        norms = {}
        treatments = [SWEEPS if n in others else each for n, each in enumerate(treatments)]
    elif len(norms) == len(terms):  # the solver needs a data term
        norms = {}
    treatments = [COMPILED if n in norms else each for n, each in enumerate(treatments)]
    generic = {
        n: _GenericTerm.of(terms[n], domain)
        for n, each in enumerate(treatments)
        if each in (PLAIN, SWEEPS)
    }
    plain = [term for n, term in generic.items() if treatments[n] == PLAIN]

    curvatures = [term.curvature for term in rays.values()] or [x.curvature(start) for x in plain]
    unit = max(filter(math.isfinite, curvatures), default=1.0)
    blocks = [term.block(unit) for term in rays.values()] + [term.block(unit) for term in plain]
    operators = [term.operator for term in plain]
    has_data = np.any(
        [term.has_data for term in rays.values()]
        + [domain.occupied(each.adjoint_of_noise()) for each in operators],
        axis=0,
    )

    bound = FIRST_BOUND if rays else float(len(plain))
    schedule = [Subset(blocks, bound)]
    if norms and not plain:  # sweeps through ODL would cost more than subsets save
        schedule = _by_subsets(list(rays.values()), blocks) or schedule
    own_operators = None
    if len(schedule) == 1:  # without a coarse start, subsets gain as much as stand-ins
        pairs = zip(rays.values(), blocks, strict=False)
        quick = [term.with_surrogate(block, stopping) for term, block in pairs]
        if any(quick):
            own_operators = [block.operator for block in blocks]
            schedule = [Subset([x or block for x, block in zip_longest(quick, blocks)], bound)]

    prior: Prior
    if norms:
        scaled = [norm._replace(weight=norm.weight / unit) for norm in norms.values()]
        sweeps = STENCIL_SWEEPS if len(schedule) == 1 else SWEEPS_PER_SUBSET
        shape = volume_shape(domain.components[0].space.shape)
        prior = Stencils(scaled, np.array(bounds), has_data, shape, domain.dtype, sweeps, threads)
    else:
        own = Proximal(f, "f", prefer_conjugate=False)
        summands = [x.summand(unit) for n, x in generic.items() if treatments[n] == SWEEPS]
        prior = Composite(
            lambda x, tau: own.primal(x, tau / unit), summands, domain.relative_squares
        )

    visibility = np.zeros(domain.size, np.uint8)
    for term in rays.values():
        term.watch(visibility)
    if not visibility.any():
        visibility[...] = FULLY_VISIBLE
    balance = Balance(blocks, bound, any(map(math.isfinite, curvatures)))
    balance.solver = Solver(start, schedule, prior, balance, visibility, threads)
    by_block: dict[int, dict[str, None]] = {}
    for each, treatment in zip(terms, treatments, strict=True):
        by_block.setdefault(each.block, {})[treatment] = None
    joined = tuple("; ".join(names) for names in by_block.values())
    return Assembly(balance.solver, joined, own_operators)


def _by_subsets(terms: list[RayTerm], blocks: list[Block]) -> list[Subset]:
    """Return steps that each take a subset of the views of every block, if that pays."""
    pairs = list(zip(terms, blocks, strict=True))
    count = min(term.most_subsets(block) for term, block in pairs)
    if count < FEWEST_SUBSETS:
        return []
    steps = zip(*(term.subsets(block, count) for term, block in pairs), strict=True)
    return [
        Subset([block for each in step for block in each.blocks], max(x.bound for x in step))
        for step in steps
    ]


def _threads_of(L: Any) -> int:
    ours = [each for each in transforms_in(L) if isinstance(unwrapped(each), Transform)]
    return engine_of(ours[0]).projector.threads if ours else default_threads()


def _norm_of(term: Term, domain: Flat) -> Norm | None:
    """Return a summand as a norm of finite differences, if it is one."""
    form = separable_form(term.functional)
    target = Flat(term.operator.range)
    if form is None or np.ndim(form.factor) or np.any(form.shift) or not term.operator.is_linear:
        return None
    if not (isinstance(form.penalty, Absolute | Square) and domain.constant_weight):
        return None
    taps = taps_of(FlatOperator(term.operator, domain, target)) if target.constant_weight else None
    if taps is None:
        return None
    taps = taps._replace(coefficients=taps.coefficients * form.factor)
    weight = form.weight * (target.constant_weight or 0) / domain.constant_weight
    channels = len(target.components)
    if isinstance(form.penalty, Absolute):
        return Norm(taps, channels, form.groups, weight, form.penalty.smoothing, radius=1.0)
    # The square is Huber's parabola of any width. This one gives the dual the unit of the image.
    width = float(np.abs(taps.coefficients).max()) or 1.0
    return Norm(taps, channels, True, 2 * weight * width, width, radius=math.inf)


class _GenericTerm(NamedTuple):
    """A summand ``F(scale K x + shift)``, of which nothing is known but the proximal operator."""

    operator: FlatOperator  #: K, with a norm of about 1
    proximal: Proximal
    shift: Any

    @classmethod
    def of(cls, term: Term, domain: Flat) -> "_GenericTerm":
        proximal = Proximal(term.functional, "g", prefer_conjugate=True)
        linear, _, shift = without_factor(term.operator)
        operator = FlatOperator(linear, domain, proximal.space)
        return cls(replace(operator, scale=operator.norm_from()), proximal, shift)

    def curvature(self, start: NDArray) -> float:
        """Return the typical second derivative by ``K x``, or NaN if it shows none."""
        values = self._zeros()
        self.operator.forward(start, values)
        scale = self.operator.scale
        _, curvature = minimum_and_curvature(self.proximal.primal, values * scale + self.shift)
        return curvature * scale**2

    def block(self, unit: float) -> Block:
        """Return it as a data term of the objective divided by `unit`."""
        term = Plain(
            conjugate_proximal=self._conjugate_proximal(unit),
            squared_norm=self._squared_norm,
            dual=self._zeros(),
        )
        return Block(self.operator, term, ALL, np.ones(1), self._zeros())

    def summand(self, unit: float) -> Summand:
        """Return it as a part of that objective's prior."""
        return Summand(
            operator=self.operator,
            conjugate_proximal=self._conjugate_proximal(unit),
            squared_norm=self._squared_norm,
            dual=self._zeros(),
        )

    def _conjugate_proximal(self, unit: float) -> Callable[[NDArray, float], NDArray]:
        scale = self.operator.scale
        dual_unit = unit / scale

        def proximal(values: NDArray, step_size: float) -> NDArray:
            sigma = step_size * dual_unit / scale
            return self.proximal.dual(values * dual_unit + sigma * self.shift, sigma) / dual_unit

        return proximal

    def _squared_norm(self, values: NDArray) -> float:
        return self.operator.range.squared_norm(values) / self.operator.domain.largest_weight

    def _zeros(self) -> NDArray:
        return np.zeros(self.operator.range.size, self.operator.domain.dtype)


def is_affine(operator: Any) -> bool:
    """Tell whether each block of an operator is linear, but for a constant that it adds."""
    if operator.is_linear:
        return True
    rows = rows_of(operator)
    return all(map(is_affine, rows)) if rows else affine_form(operator).core.is_linear
