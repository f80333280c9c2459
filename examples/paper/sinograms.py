"""Shepp–Logan at 1200² pixels and 360 angles: both sinograms, and the backprojection.

The default sizes are the paper's.
"""

from common import arguments, shared

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def main() -> None:
    args = arguments(__doc__, "sinograms.png")
    n, views = (32, 12) if args.quick else (1200, 360)
    space, geometry = shared.square(n), shared.half_turn(views, n)
    A = pd.PixelDrivenRayTransform(space, geometry)
    image = exact.cell_averages(exact.shepp_logan(), space)
    ours, rays = A(image), shared.Astra(space, geometry, "line")(image)
    wanted = exact.sinogram(exact.shepp_logan(), geometry)
    print(f"pixel-driven against ray-driven: {shared.relative(ours, rays):.2%}")
    print(f"pixel-driven against exact:      {shared.relative(ours, wanted):.2%}")
    print(f"ray-driven against exact:        {shared.relative(rays, wanted):.2%}")

    canvas, axes = shared.figure(1, 4, (3.4, 3.6))
    shared.show(axes[0], image, "phantom")
    shared.show(axes[1], ours, "pixel-driven", aspect="auto")
    shared.show(axes[2], rays, "ray-driven (ASTRA)", aspect="auto")
    shared.show(axes[3], A.adjoint(ours), "backprojection")
    shared.save(canvas, args.output)


if __name__ == "__main__":
    main()
