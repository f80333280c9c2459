"""Compare with ASTRA's CPU projectors through ODL: accuracy on exact data, and TV."""

import time
import warnings

import odl
from shared import (
    Astra,
    array,
    figure,
    half_turn,
    noisy,
    parser,
    relative,
    save,
    show,
    square,
    total_variation,
)

import odl_pixeldriven as pd
from odl_pixeldriven import exact

MODELS = [("point", "hat"), ("area", "hat"), ("area", "box")]


def operators(
    space: odl.DiscretizedSpace, geometry: object, kinds: list[str]
) -> dict[str, odl.Operator]:
    ours = {
        f"{p}, {k}": pd.PixelDrivenRayTransform(space, geometry, pixel=p, profile=k)
        for p, k in MODELS
    }
    return ours | {f"ASTRA {kind}": Astra(space, geometry, kind) for kind in kinds}


def accuracy(size: int, views: int, beams: list[str]) -> None:
    print("Error against exact bin averages in %, whole sinogram / worst view\n")
    phantom = exact.shepp_logan()
    for beam in beams:
        # ASTRA's strip model for fans does not take the geometry that ODL hands it.
        kinds = ["line", "linear", "strip"] if beam == "parallel" else ["line_fanflat"]
        for row, (n, bins) in enumerate([(size, size), (size // 2, size), (size, size // 4)]):
            space, geometry = square(n), half_turn(views, bins)
            if beam == "fan":
                geometry = pd.PixelDrivenFanbeam.from_paper(space, 4, 8, views, bins).geometry
            image, wanted = exact.cell_averages(phantom, space), exact.sinogram(phantom, geometry)
            cells = {}
            for name, A in operators(space, geometry, kinds).items():
                found = array(A(image))
                worst = max(map(relative, found, wanted))
                cells[name] = f"{100 * relative(found, wanted):.2f} / {100 * worst:.2f}"
            if row == 0:
                print(
                    f"| {beam}: N, P | "
                    + " | ".join(cells)
                    + " |\n"
                    + "|---" * (len(cells) + 1)
                    + "|"
                )
            print(f"| {n}, {bins} | " + " | ".join(cells.values()) + " |")
        print()


def main() -> None:
    args = parser(__doc__, "compare_astra.png").parse_args()
    warnings.simplefilter("ignore", pd.ResolutionWarning)
    accuracy(*((32, 12, ["parallel"]) if args.quick else (512, 180, ["parallel", "fan"])))

    n, views, steps = (16, 12, 3) if args.quick else (192, 60, 150)
    space, phantom = square(n), exact.shepp_logan()
    truth = exact.cell_averages(phantom, space)
    canvas, axes = figure(2, 5, (2.8, 3.1))
    print(f"TV, {steps} steps, {n}² pixels, {views} views, exact data with 1% noise\n")
    print("| bins | projector | image error | seconds |\n|---|---|---|---|")
    for row, bins in zip(axes, (n, 2 * n), strict=True):
        candidates = operators(space, half_turn(views, bins), ["linear", "strip"])
        ours = candidates["point, hat"]
        data, norm = noisy(exact.sinogram(phantom, ours), 0.01), 1.01 * ours.norm(estimate=True)
        for panel, (name, A) in zip(row, candidates.items(), strict=True):
            A.adjoint(A(truth))  # leaves compilation out of the time
            start = time.perf_counter()
            x = total_variation(A, data, 5e-4, steps, norm=norm)
            seconds = time.perf_counter() - start
            print(f"| {bins} | {name} | {100 * relative(x, truth):.2f}% | {seconds:.1f} |")
            show(panel, x, f"{name}; {bins} bins", vmin=0, vmax=0.5)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
