"""Reconstruct a parallel beam stack slab by slab on two Dask workers, from Zarr to Zarr.

Without a file it simulates a small stack. For a real cluster, connect a `Client` to it instead.
It needs the extra ``dask``.
"""

import tempfile
from pathlib import Path
from typing import Any

import dask.array as da
import distributed
import numpy as np
import odl
from odl.applications import tomo
from pictures import figure, parser, save, show
from scan_file import open_scan

import odl_pixeldriven as pd
from odl_pixeldriven import chunked


def main() -> None:
    options = parser(__doc__, "dask_stack.png")
    options.add_argument("scan", nargs="?", type=Path, help="a measured stack, as .npz")
    options.add_argument("--slices", type=int, default=1, help="per slab")
    options.add_argument(
        "--trust", action="store_true", help="skip the checks of unit, sign and order"
    )
    args = options.parse_args()

    if args.scan:
        A, sinogram = open_scan(args.scan, trust=args.trust)
        if not A.kernel_info.kernel.startswith("stack"):
            options.error(
                f"{args.scan} has one row, radii or a roll, so it is no stack; use reconstruct.py"
            )
    else:
        n = 24 if args.quick else 128
        space = odl.uniform_discr([-1, -1, -1], [1, 1, 1], (n, n, 6))
        A = pd.PixelDrivenRayTransform(space, tomo.parallel_beam_geometry(space), pixel="auto")
        sinogram = A(odl.phantom.shepp_logan(space, modified=True)).data
    print(A)

    def cgls(B: pd.PixelDrivenRayTransform, data: Any) -> Any:
        x = B.domain.zero()
        odl.solvers.conjugate_gradient_normal(B, x, data, niter=20)
        return x

    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster),
    ):
        da.from_array(sinogram, (-1, -1, args.slices)).to_zarr(f"{folder}/sinogram.zarr")
        data = da.from_zarr(f"{folder}/sinogram.zarr")
        chunked.map_slabs(cgls, A, data).to_zarr(f"{folder}/volume.zarr")
        stored = da.from_zarr(f"{folder}/volume.zarr")
        volume, projected = da.compute(stored, chunked.forward(A, stored))

    canvas, axes = figure(1, 2, (4.5, 4.7))
    middle = (volume.shape[2] - 1) // 2
    for panel, k in zip(axes, (middle, min(middle + 1, volume.shape[2] - 1)), strict=True):
        residual = np.linalg.norm((projected - sinogram)[..., k]) / np.linalg.norm(sinogram[..., k])
        print(f"slice {k}: relative residual {residual:.4f}")
        show(panel, volume[..., k], f"slice {k}", vmin=0, vmax=np.quantile(volume, 0.995))
    save(canvas, args.output)


if __name__ == "__main__":
    main()
