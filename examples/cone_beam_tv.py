"""Reconstruct a volume from few, noisy cone beam views with FDK and with TV."""

import numpy as np
import odl
from odl.applications import tomo
from shared import array, figure, need, noisy, parser, relative, save, show, total_variation

import odl_pixeldriven as pd


def main() -> None:
    args = parser(__doc__, "cone_beam_tv.png").parse_args()
    n, views, steps = (16, 12, 3) if args.quick else (96, 48, 120)
    space, fine = (
        odl.uniform_discr([-1] * 3, [1] * 3, [m] * 3, dtype="float32") for m in (n, 2 * n)
    )
    panel = odl.uniform_partition([-2.4, -2.4], [2.4, 2.4], (n, n))
    geometry = tomo.ConeBeamGeometry(odl.uniform_partition(0, 2 * np.pi, views), panel, 4, 4)
    A = pd.PixelDrivenRayTransform(space, geometry, pixel="area")
    print(A)

    # The data come from a finer grid, so that the solver does not meet its own operator.
    phantom = odl.phantom.shepp_logan(fine, modified=True)
    data = noisy(pd.PixelDrivenRayTransform(fine, geometry, pixel="area")(phantom), 0.01)
    truth = array(phantom).reshape(n, 2, n, 2, n, 2).mean(axis=(1, 3, 5))

    with need("tqdm", "examples").tqdm(total=steps, desc="TV") as bar:
        tv = total_variation(A, data, 1e-3, steps, lambda _: bar.update())
    volumes = {"phantom": truth, "FDK": array(pd.fbp_op(A)(data)), "TV": array(tv)}

    canvas, axes = figure(3, 3, (3, 3.2))
    for row, (name, volume) in zip(axes, volumes.items(), strict=True):
        if volume is not truth:
            print(f"{name}: relative error {relative(volume, truth):.3f}")
        for panel_axes, axis in zip(row, (2, 1, 0), strict=True):
            title = f"{name}, {'xyz'[axis]} = 0"
            show(panel_axes, volume.take(n // 2, axis), title, vmin=0, vmax=0.5)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
