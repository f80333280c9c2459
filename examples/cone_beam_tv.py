"""Reconstruct a volume from few, noisy cone beam views with FDK and with TV."""

import numpy as np
import odl
from odl.applications import tomo
from pictures import figure, parser, save, show

import odl_pixeldriven as pd


def main() -> None:
    args = parser(__doc__, "cone_beam_tv.png").parse_args()
    n = 16 if args.quick else 96
    space = odl.uniform_discr([-1] * 3, [1] * 3, [n] * 3, dtype="float32")
    panel = odl.uniform_partition([-2.4, -2.4], [2.4, 2.4], (n, n))
    geometry = tomo.ConeBeamGeometry(odl.uniform_partition(0, 2 * np.pi, 48), panel, 4, 4)
    A = pd.PixelDrivenRayTransform(space, geometry, pixel="auto")
    print(A)

    # The data come from a finer grid, so that the solver does not meet its own operator.
    fine = odl.uniform_discr([-1] * 3, [1] * 3, [2 * n] * 3, dtype="float32")
    phantom = odl.phantom.shepp_logan(fine, modified=True)
    data = pd.PixelDrivenRayTransform(fine, geometry, pixel="auto")(phantom).data
    data += np.random.default_rng(0).normal(0, 0.01 * data.max(), data.shape)
    truth = phantom.data.reshape(n, 2, n, 2, n, 2).mean(axis=(1, 3, 5))

    volumes = {
        "phantom": truth,
        "FDK": pd.fbp_op(A)(data).data,
        "TV": pd.reconstruct_tv(A, data, progress=True).data,
    }

    canvas, axes = figure(3, 3, (3, 3.2))
    for row, (name, volume) in zip(axes, volumes.items(), strict=True):
        print(
            f"{name}: relative error {np.linalg.norm(volume - truth) / np.linalg.norm(truth):.3f}"
        )
        for section, axis in zip(row, (2, 1, 0), strict=True):
            show(section, volume.take(n // 2, axis), f"{name}, {'xyz'[axis]} = 0", vmin=0, vmax=0.5)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
