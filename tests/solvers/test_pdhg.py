"""`pdhg` finds the minimiser of ODL's own solver, on its fast paths and on its plain one."""

import pickle

import numpy as np
import odl
import pytest
from helpers import cone, cube, fan, noise, parallel, part, relative, square

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, element_of, tomo
from odl_pixeldriven._compat import functionals as fn
from odl_pixeldriven._projection.projectors.fourier import FourierProjector
from odl_pixeldriven._solvers import surrogate
from odl_pixeldriven._solvers.objectives import assembly, ray_blocks
from odl_pixeldriven._solvers.objectives.assembly import COMPILED, PLAIN, RAMP, SWEEPS
from odl_pixeldriven._solvers.objectives.flat import Flat
from odl_pixeldriven._solvers.stopping import StoppingRule

pytestmark = pytest.mark.filterwarnings("error::odl_pixeldriven.ConvergenceWarning")

AREA = {"pixel": "area", "profile": "box"}
SPACE = square(16)
A = pd.PixelDrivenRayTransform(SPACE, fan(20, 26), **AREA)
GRADIENT = odl.Gradient(SPACE)
POSITIVE = fn.IndicatorNonnegativity(SPACE)
times = odl.OperatorLeftVectorMult


def data_of(B, seed=0):
    blob = 1.0 * (sum((x - 0.1) ** 2 for x in B.domain.meshgrid) < 0.4)
    return B(element_of(B.domain, blob + 0.2)) + 0.03 * noise(B.range, seed)


def squares(B, seed=0):
    return B, fn.L2NormSquared(B.range).translated(data_of(B, seed))


def variation(weight=0.01, gradient=GRADIENT):
    return gradient, weight * fn.GroupL1Norm(gradient.range)


DATA = data_of(A)
FACTORS = A.range.element(np.exp(-as_numpy(DATA)) * (np.arange(26) != 9))
COUNTS = A.range.element(np.random.default_rng(0).poisson(30 * np.abs(as_numpy(DATA))) / 30)


class Own(fn.Functional):
    """A user's own functional, which has only the proximal operator of another."""

    def __init__(self, other):
        super().__init__(other.domain)
        self._other = other

    def _call(self, x):
        return self._other(x)

    @property
    def proximal(self):
        return self._other.proximal


class Opaque(odl.Operator):
    """A user's own operator, which hides another."""

    def __init__(self, other):
        super().__init__(other.domain, other.range, linear=True)
        self._other = other

    def _call(self, x):
        return self._other(x)

    @property
    def adjoint(self):
        return Opaque(self._other.adjoint)


def tgv():
    pairs = odl.ProductSpace(SPACE, GRADIENT.range)
    image, field = (odl.ComponentProjection(pairs, k) for k in range(2))
    dx, dy = (
        odl.PartialDerivative(SPACE, k, method="backward", pad_mode="symmetric") for k in (0, 1)
    )
    strain = odl.ProductSpaceOperator(
        [[dx, 0], [0, dy], [0.5 * dy, 0.5 * dx], [0.5 * dy, 0.5 * dx]]
    )
    f = fn.SeparableSum(POSITIVE, fn.ZeroFunctional(GRADIENT.range))
    priors = variation(0.01, GRADIENT * image - 8 * field), variation(0.02, strain * field)
    return f, (A * image, squares(A)[1]), *priors


def channels(wrap=lambda functional: functional):
    both = odl.DiagonalOperator(A, 0.5 * A)
    data = both.range.element([data_of(A, 1), data_of(A, 2)])
    partials = [
        odl.PartialDerivative(SPACE, axis) * odl.ComponentProjection(both.domain, k)
        for k in (0, 1)
        for axis in (0, 1)
    ]
    fit = wrap(fn.L2NormSquared(both.range).translated(data))
    return (
        fn.ZeroFunctional(both.domain),
        (both, fit),
        variation(0.01, odl.BroadcastOperator(*partials)),
    )


def with_tv(B, **gradient):
    space = B.domain
    return (
        fn.IndicatorBox(space, 0, 1.1),
        squares(B),
        variation(0.01, odl.Gradient(space, **gradient)),
    )


def uneven():
    angles = np.random.default_rng(0).uniform(0, np.pi, 30)
    bins = part(-1.5, 1.5, 25, nodes_on_bdry=True)
    return pd.PixelDrivenRayTransform.from_angles(SPACE, angles, bins, **AREA)


#: How each objective is treated, and a function that returns its ``f`` and its blocks.
FAST, GENERIC = (RAMP, COMPILED), (RAMP, SWEEPS)
OBJECTIVES = {
    "TV": (FAST, lambda: (POSITIVE, squares(A), variation())),
    "in the other order": (FAST[::-1], lambda: (POSITIVE, variation(), squares(3.0 * A))),
    "central differences": (FAST, lambda: with_tv(A, method="central", pad_mode="order1")),
    "periodic differences": (GENERIC, lambda: with_tv(A, pad_mode="periodic")),
    "uneven angles": (FAST, lambda: with_tv(uneven())),
    "ODL's class": (
        FAST,
        lambda: with_tv(tomo.RayTransform(SPACE, fan(20, 26), impl="pixel_driven")),
    ),
    "partial cells": (
        GENERIC,
        lambda: with_tv(
            pd.PixelDrivenRayTransform(square(16, nodes_on_bdry=True), fan(20, 26), **AREA)
        ),
    ),
    "cone": (FAST, lambda: with_tv(pd.PixelDrivenRayTransform(cube((7, 8, 6)), cone(12), **AREA))),
    "factors": (FAST, lambda: (POSITIVE, squares(times(A, FACTORS)), variation(0.003))),
    "factors, own functional": (
        FAST,
        lambda: (
            POSITIVE,
            (times(A, FACTORS), Own(squares(times(A, FACTORS))[1])),
            variation(0.003),
        ),
    ),
    "own operator inside": (
        FAST,
        lambda: (POSITIVE, squares(A * Opaque(0.5 * odl.IdentityOperator(SPACE))), variation()),
    ),
    "own operator outside": (
        (PLAIN, COMPILED),
        lambda: (POSITIVE, squares(Opaque(A)), variation()),
    ),
    "own prior": (GENERIC, lambda: (POSITIVE, squares(A), (GRADIENT, Own(variation()[1])))),
    "own f": (GENERIC, lambda: (Own(0.05 * fn.L1Norm(SPACE)), squares(A), variation())),
    "anisotropic": (
        FAST,
        lambda: (POSITIVE, squares(A), (GRADIENT, 0.01 * fn.L1Norm(GRADIENT.range))),
    ),
    "smooth": (
        FAST,
        lambda: (POSITIVE, squares(A), (GRADIENT, 0.003 * fn.L2NormSquared(GRADIENT.range))),
    ),
    "Huber prior": (
        FAST,
        lambda: (POSITIVE, squares(A), (GRADIENT, 0.02 * fn.Huber(GRADIENT.range, 1))),
    ),
    "Huber": (
        FAST,
        lambda: (POSITIVE, (A, fn.Huber(A.range, 0.05).translated(DATA)), variation(0.1)),
    ),
    "L1": (FAST, lambda: (POSITIVE, (A, fn.L1Norm(A.range).translated(DATA)), variation(0.3))),
    "L2 without its square": (
        FAST,
        lambda: (POSITIVE, (A, fn.L2Norm(A.range).translated(DATA)), variation(0.02)),
    ),
    "emission": (
        FAST,
        lambda: (
            POSITIVE,
            (A, fn.KullbackLeibler(A.range, COUNTS).translated(-0.05 * A.range.one())),
            variation(0.05),
        ),
    ),
    "transmission": (
        FAST,
        lambda: (
            POSITIVE,
            (A, pd.TransmissionLikelihood(A.range, np.exp(-as_numpy(DATA)), 1, 0.01)),
            variation(0.003),
        ),
    ),
    "TGV": ((*FAST, COMPILED), tgv),
    "channels": (FAST, channels),
    "channels, own functional": (FAST, lambda: channels(Own)),
    "denoising": (
        (PLAIN,),
        lambda: (fn.L2NormSquared(SPACE).translated(A.adjoint(DATA)), variation(0.3)),
    ),
}


def arguments(name):
    f, *blocks = OBJECTIVES[name][1]()
    operators, functionals = zip(*blocks, strict=True)
    return f, fn.SeparableSum(*functionals), odl.BroadcastOperator(*operators)


def numbers(x):
    return Flat(x.space).array(x)


def solved(f, g, L, *args, **options):
    x = L.domain.zero()
    record = pd.pdhg(x, f, g, L, *args, **options)
    return x, record


def iterates_of_odl(f, g, L):
    """Run ODL's solver from 0, with blocks of norm 1 and step sizes that suit its variables."""
    start = Flat(L.domain).element(np.random.default_rng(0).normal(1, 2, Flat(L.domain).size))
    norms = [float(odl.power_method_opnorm(K, start.copy(), maxiter=10)) for K in L.operators]
    L = odl.BroadcastOperator(*((1 / n) * K for K, n in zip(L.operators, norms, strict=True)))
    g = fn.SeparableSum(*(F * n for F, n in zip(g.functionals, norms, strict=True)))
    x, y, tau = L.domain.zero(), L.range.zero(), 1.0
    for iterations in 30, 30, *[60] * 12:
        odl.solvers.pdhg(x, f, g, L, iterations, tau, 0.8 / len(norms) / tau, y=y)
        tau = 0.05 * float(x.norm() / y.norm())
        yield numbers(x)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_finds_the_minimiser_of_odls_solver(name):
    objective = arguments(name)
    minimiser, _ = solved(*objective, 200, tolerance=0)
    assert any(relative(numbers(minimiser), x) < 0.004 for x in iterates_of_odl(*objective))
    x, record = solved(*objective)
    assert record.blocks == OBJECTIVES[name][0]
    assert record.converged
    assert len(record.distances) == record.iterations < 200
    images = (numbers(each[0] if name == "TGV" else each) for each in (x, minimiser))
    assert relative(*images) < 0.015


@pytest.mark.parametrize("name", ["TV", "TGV", "channels", "smooth", "Huber prior", "cone"])
def test_compiled_sweeps_equal_the_generic_ones(name, monkeypatch):
    wanted, _ = solved(*arguments(name), 150, tolerance=0)
    monkeypatch.setattr(assembly, "taps_of", lambda _: None)
    found, record = solved(*arguments(name), 150, tolerance=0)
    assert SWEEPS in record.blocks
    assert relative(numbers(found), numbers(wanted)) < 0.004


@pytest.mark.parametrize("name", ["TV", "TGV", "channels", "uneven angles"])
def test_subsets_reach_the_same_minimiser(name, monkeypatch):
    wanted, _ = solved(*arguments(name), 200, tolerance=0)
    monkeypatch.setattr(ray_blocks, "LEAST_WORK", 1)
    monkeypatch.setattr(ray_blocks, "VIEWS_PER_SUBSET", 3)
    f, g, L = arguments(name)
    rule = StoppingRule(200, 0)
    solver = assembly.assemble(Flat(L.domain), numbers(L.domain.zero()), f, g, L, rule).solver
    assert len(solver.schedule) > 1
    assert relative(numbers(solved(f, g, L, 200, tolerance=0)[0]), numbers(wanted)) < 0.004


@pytest.mark.parametrize("has_factors", [False, True])
def test_the_fourier_projector_stands_in_for_a_large_parallel_scan(has_factors, monkeypatch):
    B = pd.PixelDrivenRayTransform(square(48), parallel(70, 72), **AREA)
    factors = B.range.element(np.exp(-as_numpy(data_of(B))))
    blocks = (
        squares(times(B, factors) if has_factors else B),
        variation(0.005, odl.Gradient(B.domain)),
    )
    operators, functionals = zip(*blocks, strict=True)
    f = fn.IndicatorNonnegativity(B.domain)
    objective = f, fn.SeparableSum(*functionals), odl.BroadcastOperator(*operators)
    wanted, _ = solved(*objective, 300, tolerance=0)
    monkeypatch.setattr(surrogate, "FEWEST_PIXELS", 0)
    monkeypatch.setattr(surrogate, "FEWEST_VIEWS", dict.fromkeys(surrogate.FEWEST_VIEWS, 0))
    calls, forward = [], FourierProjector.forward
    monkeypatch.setattr(FourierProjector, "forward", lambda *x: calls.append(forward(*x)))
    found, record = solved(*objective)
    assert record.converged
    assert len(calls) > record.iterations
    assert relative(found, wanted) < 0.01


def test_the_nuclear_norm_of_frobenius_is_joint_tv():
    f, (both, fit), joint = channels()
    gradients = odl.DiagonalOperator(GRADIENT, 2)
    results = [
        solved(f, fn.SeparableSum(fit, H), odl.BroadcastOperator(both, K), 30, tolerance=0)[0]
        for K, H in (joint, (gradients, 0.01 * fn.NuclearNorm(gradients.range)))
    ]
    assert relative(*map(numbers, results)) < 1e-6


def test_a_background_may_stand_in_the_operator():
    likelihood, background = fn.KullbackLeibler(A.range, COUNTS), 0.05 * A.range.one()
    g = fn.SeparableSum(likelihood, variation(0.05)[1])
    wanted, _ = solved(*arguments("emission"), 200, tolerance=0)
    for B in A, Opaque(A):
        found, _ = solved(
            POSITIVE, g, odl.BroadcastOperator(B + background, GRADIENT), 500, tolerance=0
        )
        assert relative(found, wanted) < 0.004


@pytest.mark.parametrize("kind", ["squares", "own", "Huber"])
def test_units_only_rescale_the_result(kind):
    def solve(length, value, factor):
        space = odl.uniform_discr([-length] * 2, [length] * 2, (16, 16), dtype="float32")
        bins = part(-1.5 * length, 1.5 * length, 26)
        B = pd.PixelDrivenRayTransform.from_angles(space, np.arange(20) * 0.157, bins, **AREA)
        data = element_of(B.range, shadows * length * value)
        fit = (
            2 * length * value * fn.Huber(B.range, length * value)
            if kind == "Huber"
            else fn.L2NormSquared(B.range)
        )
        fit = factor * fit.translated(data)
        gradient, norm = variation(0.01 * factor * value * length**2, odl.Gradient(space))
        g = fn.SeparableSum(Own(fit) if kind == "own" else fit, norm)
        x, _ = solved(fn.IndicatorNonnegativity(space), g, odl.BroadcastOperator(B, gradient))
        return as_numpy(x) / value

    shadows = as_numpy(data_of(pd.PixelDrivenRayTransform(SPACE, parallel(20, 26), **AREA)))
    for units in (1e-5, 1e4, 1), (1e3, 1e-6, 1e5):
        assert relative(solve(*units), solve(1, 1, 1)) < 0.01


def test_a_bare_transform_a_start_callbacks_and_odls_options():
    f, (_, g) = 0.1 * fn.L2NormSquared(SPACE), squares(A)
    wanted = SPACE.zero()
    normal = A.adjoint * A + 0.1 * odl.IdentityOperator(SPACE)
    odl.solvers.conjugate_gradient(normal, wanted, A.adjoint(DATA), 100)
    x, stored, seen = SPACE.one(), odl.solvers.CallbackStore(), []
    options = {"theta": 1, "gamma_dual": 0.5, "callback": stored, "progress": seen.append}
    record = pd.pdhg(x, f, g, A, 90, 1.0, 1.0, tolerance=0, **options)
    assert record.iterations == len(stored.results) == 90
    assert not record.converged
    assert seen[-1] == 1
    assert stored.results[-1] == x
    assert relative(x, wanted) < 1e-4
    assert pickle.loads(pickle.dumps(record)) == record
    assert pd.pdhg(x, f, g, A, 0).iterations == 0
    assert pd.pdhg(x, f, g, A).converged
    assert relative(x, wanted) < 0.01


def test_complex_spaces_take_the_plain_method():
    B = pd.PixelDrivenRayTransform(square(16, "complex128"), fan(20, 26), **AREA)
    f, g = 0.1 * fn.L2NormSquared(B.domain), fn.L2NormSquared(B.range).translated(data_of(B))
    x, record = solved(f, g, B, 300, tolerance=0)
    assert record.blocks == (PLAIN,)
    assert (B.adjoint(B(x) - data_of(B)) + 0.1 * x).norm() < 1e-3 * x.norm()


def test_warns_only_if_the_limit_is_its_own(monkeypatch):
    monkeypatch.setattr("odl_pixeldriven._solvers.objectives.pdhg.DEFAULT_ITERATIONS", 12)
    with pytest.warns(pd.ConvergenceWarning, match="`pdhg` did not converge in 12 iterations"):
        solved(*arguments("TV"), tolerance=1e-9)
    assert not solved(*arguments("TV"), 12, tolerance=1e-9)[1].converged


@pytest.mark.parametrize(
    ("error", "message", "changes"),
    [
        (TypeError, "`g` holds a .* no proximal", {"g": fn.L2Norm(A.range) + fn.L1Norm(A.range)}),
        (TypeError, "`f` holds a .* no proximal", {"f": fn.L1Norm(A.range) * A}),
        (TypeError, "`g` is defined on", {"g": POSITIVE}),
        (TypeError, "`f` is a NoneType", {"f": None}),
        (TypeError, "`L` is not linear", {"L": A * odl.PowerOperator(SPACE, 2)}),
        (TypeError, "unknown arguments", {"steps": 3}),
        (ValueError, "`niter` is -1", {"niter": -1}),
        (ValueError, "not finite", {"g": squares(A)[1].translated(element_of(A.range, np.nan))}),
        (
            ValueError,
            "not finite",
            {"g": fn.L1Norm(A.range).translated(element_of(A.range, np.nan))},
        ),
        (
            ValueError,
            "not finite",
            {"g": Own(squares(A)[1].translated(element_of(A.range, np.nan)))},
        ),
    ],
)
def test_refuses_and_leaves_the_start_as_it_was(error, message, changes):
    x = SPACE.one()
    with pytest.raises(error, match=message):
        pd.pdhg(x, **({"f": POSITIVE, "g": squares(A)[1], "L": A, "callback": id} | changes))
    assert x == SPACE.one()


@pytest.mark.parametrize("background", [0, 3])
@pytest.mark.parametrize("step_size", [1e-4, 0.03, 5.0])
def test_the_transmission_likelihood_against_its_formula(step_size, background):
    space, rng = odl.rn(40, weighting=0.5), np.random.default_rng(0)
    flats, z = rng.uniform(20, 2000, 40), rng.uniform(0, 5, 40)
    counts = rng.poisson(flats * np.exp(-z) + background) * (np.arange(40) > 2)
    F = pd.TransmissionLikelihood(space, counts, flats, background)

    def terms(z):
        means = flats * np.exp(-z) + background
        return means - counts + counts * np.log(np.maximum(counts, 1) / means)

    assert F(space.element(z)) == pytest.approx(0.5 * terms(z).sum())
    slopes = (terms(z + 1e-6) - terms(z - 1e-6)) / 2e-6
    assert relative(F.gradient(space.element(z)), slopes) < 1e-6
    v = z + rng.normal(0, 1, 40)
    grid = np.linspace(-4, 16, 20001)[:, None]
    wanted = grid[np.argmin(step_size * terms(grid) + (grid - v) ** 2 / 2, axis=0), 0]
    assert np.abs(as_numpy(F.proximal(step_size)(space.element(v))) - wanted).max() < 1e-3
    assert pickle.loads(pickle.dumps(F))(space.element(z)) == F(space.element(z))
