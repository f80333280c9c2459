"""`pdhg` beside ODL's solver, which gets normalised blocks and its best step size from a search."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import odl
from odl import functionals as fn
from problems import MODELS, QUICK, cone, plane
from timing import duration, peak_memory, table
from weights import random_object

import odl_pixeldriven as pd

#: The most iterations that ODL's solver gets.
MOST_ITERATIONS = 3 if QUICK else 1500


class Objective(NamedTuple):
    """``f(x) + Σ functional(operator(x))``."""

    f: Any
    blocks: list[tuple[Any, Any]]
    watched: Callable[[Any], Any] = lambda x: x.data  #: the part of ``x`` that is an image

    def arguments(self, norms: list[float] | None = None) -> tuple[Any, Any, Any]:
        """Return `f`, `g` and `L`; with `norms`, for blocks that are divided by them."""
        blocks = self.blocks
        if norms is not None:
            blocks = [((1 / n) * K, F * n) for (K, F), n in zip(blocks, norms, strict=True)]
        operators, functionals = zip(*blocks, strict=True)
        return self.f, fn.SeparableSum(*functionals), odl.BroadcastOperator(*operators)


class Haar(odl.Operator):
    """Three levels of the orthonormal Haar transform of an image."""

    def __init__(self, space: Any, inverse: bool = False) -> None:
        super().__init__(space, space, linear=True)
        self._inverse = inverse

    def _call(self, x: Any) -> Any:
        values = x.data.copy()
        levels = [(values[:: 2**n, :: 2**n], axis) for n in range(3) for axis in (0, 1)]
        for coarse, axis in levels[:: -1 if self._inverse else 1]:
            pairs = np.moveaxis(coarse, axis, 0)
            even, odd = pairs[:-1:2], pairs[1::2]
            even[...], odd[...] = (even + odd) * 0.5**0.5, (even - odd) * 0.5**0.5
        return self.range.element(values)

    @property
    def adjoint(self) -> "Haar":
        """The inverse."""
        return Haar(self.domain, not self._inverse)


def objectives(n: int, seed: int) -> dict[str, Objective]:
    """Return the objectives on `n` pixels across, for an object that `seed` draws."""
    rng = np.random.default_rng(seed)
    area = MODELS["area, box"]
    A = plane(("fan", "parallel")[seed % 2], n, n // 2 + 20, 3 * n // 2, **area)
    space, h = A.domain, float(A.domain.cell_sides[0])
    clean = A(random_object(space, rng, seed % 5).astype("float32")).data
    peak = float(clean.max())
    clean = clean / peak

    def sinogram(values: Any) -> Any:
        return A.range.element(np.asarray(values, "float32"))

    def squares(data: Any) -> Any:
        return fn.L2NormSquared(data.space).translated(data)

    def variation(weight: float, space: Any = space) -> tuple[Any, Any]:
        gradient = odl.Gradient(space)
        return gradient, weight * fn.GroupL1Norm(gradient.range)

    noisy = sinogram(rng.normal(clean, 0.01))
    spiky = sinogram(
        noisy.data + (rng.random(clean.shape) < 0.02) * rng.normal(0, 0.5, clean.shape)
    )
    factors = sinogram(np.exp(-clean))
    positive = fn.IndicatorNonnegativity(space)
    gradient = odl.Gradient(space, pad_mode="symmetric")
    weight = 0.1 * h
    emission = sinogram(rng.poisson(200 * factors.data * clean + 5))
    background = 5 * A.range.one()
    counts = rng.poisson(2000 * np.exp(-3 * clean) + 2)

    # TGV, for x = (image, vector field). The field is per pixel, as ODL's one step size needs.
    pairs = odl.ProductSpace(space, gradient.range)
    image, field = (odl.ComponentProjection(pairs, k) for k in range(2))
    dx, dy = (
        odl.PartialDerivative(space, k, method="backward", pad_mode="symmetric") for k in range(2)
    )
    strain = odl.ProductSpaceOperator(
        [[dx, 0], [0, dy], [0.5 * dy, 0.5 * dx], [0.5 * dy, 0.5 * dx]]
    )

    channels = odl.DiagonalOperator(A, 3)
    gradients = odl.BroadcastOperator(
        *(
            odl.PartialDerivative(space, axis) * odl.ComponentProjection(channels.domain, k)
            for k in range(3)
            for axis in range(2)
        )
    )
    colours = channels.range.element([sinogram(rng.normal(c * clean, 0.01)) for c in (1, 0.7, 0.4)])

    C = cone(n // 8 * 2, 48, {}, **area)
    rays = C(random_object(C.domain, rng, seed % 5).astype("float32")).data
    rays = C.range.element(rng.normal(rays / rays.max(), 0.01).astype("float32"))
    return {
        "TV": Objective(positive, [(A, squares(noisy)), variation(weight)]),
        "TV, factors on the rays": Objective(
            positive,
            [
                (odl.OperatorLeftVectorMult(A, factors), squares(factors * noisy)),
                variation(weight / 3),
            ],
        ),
        "TGV": Objective(
            fn.SeparableSum(positive, fn.ZeroFunctional(gradient.range)),
            [
                (A * image, squares(noisy)),
                (gradient * image - (1 / h) * field, weight * fn.GroupL1Norm(gradient.range)),
                (strain * field, 2 * weight * fn.GroupL1Norm(strain.range)),
            ],
            lambda x: x[0].data,
        ),
        "wavelets": Objective(
            positive, [(A, squares(noisy)), (Haar(space), 0.05 * fn.L1Norm(space))]
        ),
        "a smooth prior": Objective(
            positive, [(A, squares(noisy)), (gradient, h * h * fn.L2NormSquared(gradient.range))]
        ),
        "Huber's data term": Objective(
            positive, [(A, fn.Huber(A.range, 0.02).translated(spiky)), variation(25 * weight)]
        ),
        "an L1 data term": Objective(
            positive, [(A, fn.L1Norm(A.range).translated(spiky)), variation(50 * weight)]
        ),
        "Poisson emission": Objective(
            positive,
            [
                (
                    odl.OperatorLeftVectorMult(A, factors),
                    fn.KullbackLeibler(A.range, emission).translated(-background),
                ),
                variation(5 * weight),
            ],
        ),
        "Poisson transmission": Objective(
            positive,
            [(A, pd.TransmissionLikelihood(A.range, counts, 2000, 2)), variation(600 * weight)],
        ),
        "joint channels": Objective(
            fn.SeparableSum(positive, 3),
            [(channels, squares(colours)), (gradients, weight * fn.GroupL1Norm(gradients.range))],
            lambda x: np.array([part.data for part in x]),
        ),
        "a cone": Objective(
            fn.IndicatorNonnegativity(C.domain),
            [(C, squares(rays)), variation(0.4 * float(C.domain.cell_sides[0]), C.domain)],
        ),
    }


class _Arrived(Exception):
    pass


def until_near(solve: Callable[..., Any], objective: Objective, wanted: Any) -> tuple[float, float]:
    """Return the iterations and the seconds to within 1%, set-up included and checks left out."""
    spent, iterations, last = 0.0, 0, time.perf_counter()

    def check(x: Any) -> None:
        nonlocal spent, iterations, last
        spent += time.perf_counter() - last
        iterations += 1
        if np.linalg.norm(objective.watched(x) - wanted) < 0.01 * np.linalg.norm(wanted):
            raise _Arrived
        last = time.perf_counter()

    with suppress(_Arrived):
        solve(objective.f.domain.zero(), check)
        return np.inf, spent
    return iterations, spent


def best_of_odl(objective: Objective, wanted: Any, guess: float) -> tuple[float, float, Any]:
    """Search τ in factors of 2 from a `guess`. Also return a function that runs the best one."""
    norms = [float(odl.power_method_opnorm(K, maxiter=20)) for K, _ in objective.blocks]
    f, g, L = objective.arguments(norms)
    size = 1.05 * float(odl.power_method_opnorm(L, maxiter=40))
    results: dict[int, tuple[float, float]] = {}

    def solver(power: int, most: int) -> Callable[..., Any]:
        tau = guess * 2.0**power
        return lambda x, check: odl.solvers.pdhg(
            x, f, g, L, most, tau, 1 / (tau * size**2), callback=check
        )

    def iterations(power: int) -> float:
        if power not in results:
            most = int(min([MOST_ITERATIONS, *(found[0] for found in results.values())]))
            results[power] = until_near(solver(power, most), objective, wanted)
        return results[power][0]

    best = 0
    while (better := min(best, best + 1, best - 1, key=iterations)) != best:
        best = better
    return *results[best], solver(best, 3)


def compare(name: str, objective: Objective) -> list[str]:
    f, g, L = objective.arguments()
    x = f.domain.zero()
    pd.pdhg(x, f, g, L, 3 if QUICK else 400, tolerance=0)
    wanted = objective.watched(x)

    def ours(x: Any, check: Any, most: int = MOST_ITERATIONS) -> None:
        pd.pdhg(x, f, g, L, most, tolerance=0, callback=check)

    iterations, seconds = until_near(ours, objective, wanted)
    # The image over the dual variable of a residual of 1%, for which τ is near its best.
    K, F = objective.blocks[0]
    dual = F.convex_conj.proximal(1e6)(1e6 * K(x)).norm() * odl.power_method_opnorm(K, maxiter=4)
    guess = 0.1 * float(x.norm() / dual)
    their_iterations, their_seconds, theirs = best_of_odl(objective, wanted, guess)
    stopped = f.domain.zero()
    record = pd.pdhg(stopped, f, g, L, MOST_ITERATIONS)
    distance = np.linalg.norm(objective.watched(stopped) - wanted) / np.linalg.norm(wanted)
    memory = peak_memory(lambda: ours(stopped, None, 3)) / peak_memory(
        lambda: theirs(stopped, None)
    )
    return [
        name,
        f"{iterations:g}, {duration(seconds)}",
        f"{their_iterations:g}, {duration(their_seconds)}",
        f"{iterations / their_iterations:.2f}, {seconds / their_seconds:.2f}",
        f"{record.iterations}, {distance:.1%}",
        f"{memory:.1f}",
    ]


def against_odl(n: int = 256, seed: int = 7) -> None:
    chosen = list(objectives(n, seed).items())[: 1 if QUICK else None]
    table(
        f"`pdhg` to within 1% of the minimiser, on {n}²: iterations and time",
        ["", "ours", "ODL's, best tuned", "ratios", "stops at", "memory ratio"],
        (compare(*each) for each in chosen),
    )
