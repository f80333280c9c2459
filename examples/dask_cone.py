"""Go from raw counts on disk to FDK and TV volumes in Zarr, on two Dask workers.

It simulates the counts of a cone beam scan. At the default size, the workers' memory limits add up
to under half of what total variation needs in memory, and the run takes 10 GB of disk. For a real
cluster, connect a `Client` to it instead. It needs the extra ``dask``.
"""

import tempfile
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
from pictures import figure, parser, save, show

import odl_pixeldriven as pd
from odl_pixeldriven import chunked

FLAT, DARK = 20000, 100


def write_counts(A: pd.PixelDrivenRayTransform, slices: int, path: str) -> None:
    """Store the noisy counts of a ball with holes, a few views to a chunk."""
    shape = A.domain.shape
    x, y, z = (
        da.linspace(-1, 1, n, chunks=chunk, dtype="float32").reshape(axis)
        for n, chunk, axis in zip(shape, (-1, -1, slices), [(-1, 1, 1), (-1, 1), -1], strict=True)
    )
    ball = (x * x + y * y < 0.7 - z * z) & (da.sin(9 * x) * da.cos(9 * y) * da.cos(9 * z) < 0.3)
    chunked.forward(A, ball * np.float32(2 / shape[0])).to_zarr(f"{path}.exact")
    integrals = da.from_zarr(f"{path}.exact", chunks=(4, -1, -1))
    counts = da.random.default_rng(0).poisson(FLAT * da.exp(-integrals), chunks=integrals.chunks)
    (counts + DARK).astype("uint16").to_zarr(path)


def main() -> None:
    options = parser(__doc__, "dask_cone.png")
    options.add_argument("--size", type=int, default=512, help="bins per side of the panel")
    options.add_argument("--views", type=int, default=90)
    options.add_argument("--steps", type=int, default=12, help="of total variation")
    options.add_argument("--memory", default="1.1GB", help="each worker's limit")
    options.add_argument("--folder", type=Path, help="keeps the volumes; by default none is kept")
    args = options.parse_args()
    n, views, steps = (24, 40, 3) if args.quick else (args.size, args.views, args.steps)
    slices, angles = 16 if args.quick else 32, np.arange(views) * 360 / views
    scanner = {"src_radius": 6 * n, "det_radius": 0, "centre_bin": (n - 1) / 2}
    scanner |= {"roll": 0, "reversed": False, "degrees": True, "threads": 1}

    with (
        tempfile.TemporaryDirectory() as scratch,
        distributed.Client(
            n_workers=2, threads_per_worker=1, memory_limit=args.memory, dashboard_address=None
        ),
    ):
        folder = args.folder or Path(scratch)
        A = pd.PixelDrivenRayTransform.from_scan(da.zeros((views, n, n)), angles, **scanner)
        print(A)
        needed = 4 * (8 * A.domain.size + 3 * A.range.size)
        print(f"TV in memory would need {needed / 1e9:.2g} GB; each worker has {args.memory}")
        write_counts(A, slices, f"{scratch}/counts.zarr")

        counts = da.from_zarr(f"{scratch}/counts.zarr")
        pd.line_integrals(counts, FLAT + DARK, DARK).to_zarr(f"{scratch}/data.zarr")
        data = da.from_zarr(f"{scratch}/data.zarr")
        chunked.fbp(A, data, slices=slices).to_zarr(folder / "fdk.zarr")
        chunked.reconstruct_tv(
            A, data, "auto", store=f"{scratch}/tv", slices=slices, steps=steps
        ).to_zarr(folder / "tv.zarr")

        canvas, axes = figure(2, 2, (4, 4.2))
        for name, row in zip(("FDK", "TV"), axes, strict=True):
            volume = da.from_zarr(folder / f"{name.lower()}.zarr")
            for panel, axis, title in zip(row, (2, 1), ("x-y", "x-z"), strict=True):
                section = volume[(slice(None),) * axis + (volume.shape[axis] // 2,)].compute()
                show(panel, section, f"{name}, {title}", vmin=0, vmax=3 / volume.shape[0])
    save(canvas, args.output)


if __name__ == "__main__":
    main()
