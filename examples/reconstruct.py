"""Reconstruct a scan with ODL's Landweber, CGLS and TV solvers, and draw the results.

Without a file it simulates a noisy fan beam scan. docs/scans.md describes the files.
"""

from pathlib import Path
from typing import Any

import numpy as np
import odl
from shared import (
    array,
    figure,
    load_scan,
    need,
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


def simulate(pixels: int) -> tuple[pd.PixelDrivenRayTransform, Any]:
    A = pd.PixelDrivenFanbeam.from_paper(square(pixels), 4, 8, pixels // 2, pixels)
    return A, noisy(exact.sinogram(exact.shepp_logan(), A), 0.01)


def main() -> None:
    options = parser(__doc__, "reconstruction.png")
    options.add_argument("scan", nargs="?", type=Path, help="a measured scan, as .npz")
    options.add_argument("--pixels", type=int, help="per side of the image")
    options.add_argument("--width", type=float, help="of the image, in the scan's unit")
    options.add_argument("--weight", type=float, default=5e-4, help="of TV: more is smoother")
    args = options.parse_args()
    tqdm = need("tqdm", "examples").tqdm
    canvas, axes = figure(1, 4, (3.4, 3.5))

    if args.scan:
        A, sinogram = load_scan(args.scan, args.pixels, args.width)
        data = A.range.element(sinogram)
    else:
        A, data = simulate(args.pixels or (32 if args.quick else 320))
    print(A)

    def solve(name: str, steps: int, method: Any) -> Any:
        residuals = []
        with tqdm(total=steps, desc=f"{name:9}") as bar:

            def watch(x: Any) -> None:
                residuals.append(relative(A(x), data))
                bar.update()

            x = method(steps, watch)
        print(f"{name}: relative residual {residuals[-1]:.4f} after {steps} steps")
        axes[3].loglog(np.arange(len(residuals)) + 1, residuals, label=name)
        return x

    def from_zero(solver: Any) -> Any:
        def method(steps: int, watch: Any) -> Any:
            x = A.domain.zero()
            solver(A, x, data, niter=steps, callback=watch)
            return x

        return method

    long = 10 if args.quick else 200
    images = {
        "Landweber": solve("Landweber", long, from_zero(odl.solvers.landweber)),
        "CGLS": solve("CGLS", 20, from_zero(odl.solvers.conjugate_gradient_normal)),
    }
    level = float(np.quantile(array(images["CGLS"]), 0.99))
    images["TV"] = solve(
        "TV", long, lambda steps, watch: total_variation(A, data, args.weight * level, steps, watch)
    )

    for panel, (name, image) in zip(axes, images.items(), strict=False):
        show(panel, image, name, vmin=0, vmax=level if args.scan else 0.5)
    axes[3].set(title="Relative residual", xlabel="step")
    axes[3].legend()
    save(canvas, args.output)


if __name__ == "__main__":
    main()
