"""Draw how fast `pdhg` and ODL's solver of that name approach the minimiser of one TV problem.

ODL's solver gets blocks of norm 1. It runs with equal step sizes, and with the best of three
ratios.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl import functionals
from pictures import figure, parser, save

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def objective(pixels: int) -> tuple[Any, Any, Any]:
    """Return `f`, `g` and `L` for a noisy fan beam scan."""
    space = odl.uniform_discr([-1, -1], [1, 1], (pixels, pixels), dtype="float32")
    A = pd.PixelDrivenFanbeam.from_paper(space, 4, 8, pixels // 2, pixels, pixel="auto")
    clean = exact.sinogram(exact.shepp_logan(), A).data
    noisy = np.random.default_rng(0).normal(clean, 0.01 * clean.max())
    data = A.range.element(noisy.astype("float32"))

    size = A.norm(estimate=True)
    gradient = odl.Gradient(space, pad_mode="symmetric")
    bound = float(2 * np.linalg.norm(1 / space.cell_sides))  # on the gradient's norm
    L = odl.BroadcastOperator((1 / size) * A, (1 / bound) * gradient)
    g = functionals.SeparableSum(
        0.5 * functionals.L2NormSquared(A.range).translated(data / size),
        0.3 / pixels * functionals.GroupL1Norm(gradient.range),
    )
    return functionals.IndicatorNonnegativity(space), g, L


def main() -> None:
    args = parser(__doc__, "pdhg.png").parse_args()
    iterations = 3 if args.quick else 150
    f, g, L = objective(32 if args.quick else 192)
    minimiser = L.domain.zero()
    pd.pdhg(minimiser, f, g, L, 2 * iterations, tolerance=0)

    def distances(solver: Callable[..., Any], **options: Any) -> list[float]:
        found = []

        def record(x: Any) -> None:
            found.append((x - minimiser).norm() / minimiser.norm())

        solver(L.domain.zero(), f, g, L, iterations, callback=record, **options)
        return found

    tuned = [distances(odl.solvers.pdhg, tau=tau, sigma=0.9 / tau) for tau in (5, 15, 45)]
    curves = {
        "ODL's, with equal step sizes": distances(odl.solvers.pdhg, tau=0.9, sigma=0.9),
        "ODL's, with the best step sizes": min(tuned, key=lambda curve: np.log(curve).sum()),
        "pd.pdhg": distances(pd.pdhg, tolerance=0),
    }
    canvas, axes = figure(1, 1, (6, 3.2))
    for name, curve in curves.items():
        axes.semilogy(np.arange(1, iterations + 1), curve, label=name)
    axes.set(xlabel="iteration", ylabel="distance from the minimiser", ylim=(1e-3, 1))
    axes.legend()
    save(canvas, args.output)


if __name__ == "__main__":
    main()
