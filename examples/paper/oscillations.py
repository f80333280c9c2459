"""The views at 42.5° and 45° for P = 2N, N and N/2, and what pixel="area" makes of them.

The default sizes are the paper's.
"""

import numpy as np
import odl
from common import Astra, arguments, array, has_astra, pictures, relative, square
from odl.applications import tomo

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def main() -> None:
    args = arguments(__doc__, "oscillations.png")
    n, degrees = 32 if args.quick else 1200, [42.5, 45]
    space, angles = square(n), odl.nonuniform_partition(np.deg2rad(degrees))
    image = exact.cell_averages(exact.shepp_logan(), space)
    canvas, axes = pictures.figure(1, 2, (6, 3.8))
    rays = [("P = N, ray-driven", n, "line")] if has_astra("the ray-driven curve") else []
    print("| projector | error at 42.5° | error at 45° |\n|---|---|---|")
    for name, bins, model in [
        ("P = 2N", 2 * n, "point"),
        ("P = N", n, "point"),
        ("P = N/2", n // 2, "point"),
        *rays,
        ("P = 2N, area", 2 * n, "area"),
    ]:
        geometry = tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, bins))
        if model == "line":
            views = array(Astra(space, geometry, model)(image))
        else:
            views = array(pd.PixelDrivenRayTransform(space, geometry, pixel=model)(image))
        errors = map(relative, views, exact.sinogram(exact.shepp_logan(), geometry))
        print(f"| {name} | " + " | ".join(f"{error:.2%}" for error in errors) + " |")
        for panel, view in zip(axes, views, strict=True):
            panel.plot(geometry.det_grid.coord_vectors[0], view, lw=0.7, label=name)
    for panel, angle in zip(axes, degrees, strict=True):
        panel.set(title=f"{angle}°", xlabel="$s$", ylim=(0, 0.75))
    axes[0].legend(loc="upper left")
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
