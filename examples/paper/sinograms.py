"""Shepp–Logan at 1200² pixels and 360 angles: both sinograms, and the backprojection.

The default sizes are the paper's.
"""

from common import Astra, arguments, half_turn, pictures, relative, square

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def main() -> None:
    args = arguments(__doc__, "sinograms.png")
    n, views = (32, 12) if args.quick else (1200, 360)
    space, geometry = square(n), half_turn(views, n)
    A = pd.PixelDrivenRayTransform(space, geometry)
    image = exact.cell_averages(exact.shepp_logan(), space)
    ours, rays = A(image), Astra(space, geometry, "line")(image)
    wanted = exact.sinogram(exact.shepp_logan(), geometry)
    print(f"pixel-driven against ray-driven: {relative(ours, rays):.2%}")
    print(f"pixel-driven against exact:      {relative(ours, wanted):.2%}")
    print(f"ray-driven against exact:        {relative(rays, wanted):.2%}")

    canvas, axes = pictures.figure(1, 4, (3.4, 3.6))
    pictures.show(axes[0], image, "phantom")
    pictures.show(axes[1], ours, "pixel-driven", aspect="auto")
    pictures.show(axes[2], rays, "ray-driven (ASTRA)", aspect="auto")
    pictures.show(axes[3], A.adjoint(ours), "backprojection")
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
