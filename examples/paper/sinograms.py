"""Shepp–Logan at 1200² pixels and 360 angles: both sinograms, and the backprojection.

The default sizes are the paper's.
"""

from common import Astra, arguments, half_turn, has_astra, pictures, relative, square

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def main() -> None:
    args = arguments(__doc__, "sinograms.png")
    n, views = (32, 12) if args.quick else (1200, 360)
    space, geometry = square(n), half_turn(views, n)
    A = pd.PixelDrivenRayTransform(space, geometry)
    image = exact.cell_averages(exact.shepp_logan(), space)
    ours, wanted = A(image), exact.sinogram(exact.shepp_logan(), geometry)
    sinograms = {"pixel-driven": ours}
    print(f"pixel-driven against exact:      {relative(ours, wanted):.2%}")
    if has_astra("the ray-driven sinogram"):
        sinograms["ray-driven (ASTRA)"] = rays = Astra(space, geometry, "line")(image)
        print(f"ray-driven against exact:        {relative(rays, wanted):.2%}")
        print(f"pixel-driven against ray-driven: {relative(ours, rays):.2%}")

    canvas, axes = pictures.figure(1, len(sinograms) + 2, (3.4, 3.6))
    pictures.show(axes[0], image, "phantom")
    for panel, (name, sinogram) in zip(axes[1:-1], sinograms.items(), strict=True):
        pictures.show(panel, sinogram, name, aspect="auto")
    pictures.show(axes[-1], A.adjoint(ours), "backprojection")
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
