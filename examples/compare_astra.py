"""Compare with ASTRA's CPU projectors through ODL: accuracy on exact data, and TV."""

import warnings
from typing import Any

import numpy as np
import odl
from astra_projector import Astra
from numpy.linalg import norm
from odl import functionals
from odl.applications import tomo
from pictures import figure, parser, save, show

import odl_pixeldriven as pd
from odl_pixeldriven import exact

PHANTOM = exact.shepp_logan()


def problem(beam: str, pixels: int, bins: int, views: int) -> tuple[Any, Any]:
    space = odl.uniform_discr([-1, -1], [1, 1], (pixels, pixels), dtype="float32")
    if beam == "fan":
        return space, pd.PixelDrivenFanbeam.from_paper(space, 4, 8, views, bins).geometry
    angles = odl.uniform_partition(-np.pi / 2 / views, np.pi - np.pi / 2 / views, views)
    return space, tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, bins))


def projectors(space: Any, geometry: Any, kinds: list[str]) -> dict[str, odl.Operator]:
    models = [("point", "hat"), ("area", "hat"), ("area", "box")]
    models += [] if hasattr(geometry, "src_radius") else [("sinc", "box")]
    ours = {
        f"{p}, {k}": pd.PixelDrivenRayTransform(space, geometry, pixel=p, profile=k)
        for p, k in models
    }
    return ours | {f"ASTRA {kind}": Astra(space, geometry, kind) for kind in kinds}


def total_variation(A: odl.Operator, data: Any, size: float, weight: float, steps: int) -> Any:
    """Run ODL's PDHG, which takes any operator. `size` is the norm of `A`."""
    gradient = odl.Gradient(A.domain, pad_mode="symmetric")
    L = odl.BroadcastOperator((1 / size) * A, float(A.domain.cell_sides[0] / 8**0.5) * gradient)
    fit = 0.5 * functionals.L2NormSquared(A.range).translated(data / size)
    terms = functionals.SeparableSum(fit, weight * functionals.GroupL1Norm(gradient.range))
    x = A.domain.zero()
    odl.solvers.pdhg(x, functionals.IndicatorNonnegativity(A.domain), terms, L, steps, 14.0, 0.035)
    return x


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def main() -> None:
    args = parser(__doc__, "compare_astra.png").parse_args()
    warnings.simplefilter("ignore", pd.ResolutionWarning)

    print("Error against exact bin averages in %, whole sinogram / worst view")
    size, views = (32, 12) if args.quick else (512, 180)
    # ASTRA's strip model for fans does not take the geometry that ODL hands it.
    beams = [("parallel", ["line", "linear", "strip"]), ("fan", ["line_fanflat"])]
    for beam, kinds in beams[: 1 if args.quick else 2]:
        print()
        row(f"{beam}: N, P", *projectors(*problem(beam, 8, 8, 2), kinds))
        for pixels, bins in [(size, size), (size // 2, size), (size, size // 4)][
            : 1 if args.quick else 3
        ]:
            space, geometry = problem(beam, pixels, bins, views)
            image, wanted = exact.cell_averages(PHANTOM, space), exact.sinogram(PHANTOM, geometry)
            misses = [A(image).data - wanted for A in projectors(space, geometry, kinds).values()]
            errors = [
                (norm(m) / norm(wanted), max(norm(m, axis=1) / norm(wanted, axis=1)))
                for m in misses
            ]
            row(
                f"{pixels}, {bins}",
                *(f"{100 * whole:.2f} / {100 * worst:.2f}" for whole, worst in errors),
            )

    pixels, views, steps = (32, 12, 3) if args.quick else (192, 60, 200)
    weights = [5e-4] if args.quick else [5e-4, 7e-4, 1e-3, 1.4e-3, 2e-3, 2.8e-3]
    print(f"\nTV at each projector's best weight; {pixels}² pixels, {views} views, 1% noise\n")
    canvas, axes = figure(2, 6, (2.8, 3.1))
    for panels, bins in zip(axes, (pixels, pixels if args.quick else 2 * pixels), strict=True):
        space, geometry = problem("parallel", pixels, bins, views)
        candidates, truth = (
            projectors(space, geometry, ["linear", "strip"]),
            exact.cell_averages(PHANTOM, space),
        )
        data = exact.sinogram(PHANTOM, candidates["area, box"])
        data.data[...] += np.random.default_rng(0).normal(0, 0.01 * data.data.max(), data.shape)
        size = 1.01 * candidates["area, box"].norm(estimate=True)
        for panel, (name, A) in zip(panels, candidates.items(), strict=True):
            images = {weight: total_variation(A, data, size, weight, steps) for weight in weights}
            error, best = min(((x - truth).norm() / truth.norm(), w) for w, x in images.items())
            row(f"{bins} bins", name, f"{error:.1%}", f"weight {best:g}")
            show(panel, images[best], f"{name}; {bins} bins", vmin=0, vmax=0.5)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
