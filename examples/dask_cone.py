"""Go from a folder of TIFF frames to FDK and TV volumes in Zarr, on two Dask workers.

It simulates the counts of a cone beam scan, one file per view. At the default size, the workers'
memory limits add up to under half of what total variation needs in memory, and the run takes 10 GB
of disk. With --folder it keeps its files, and continues where it was if it is killed. For a real
cluster, connect a `Client` to it instead. It needs the extra ``dask``.
"""

import tempfile
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np
import tifffile
from pictures import figure, parser, save, show

import odl_pixeldriven as pd
from odl_pixeldriven import chunked

FLAT, DARK = 20000, 100


def write_frames(A: pd.PixelDrivenRayTransform, slices: int, folder: Path) -> None:
    """Write the noisy counts of a porous ball, from a detector whose gains are 1% off."""
    shape = A.domain.shape
    x, y, z = (
        da.linspace(-1, 1, n, chunks=chunk, dtype="float32").reshape(axis)
        for n, chunk, axis in zip(shape, (-1, -1, slices), [(-1, 1, 1), (-1, 1), -1], strict=True)
    )
    pores = da.sin(9 * x) * da.cos(9 * y) * da.cos(9 * z) > 0.3
    ball = ((x - 0.08) ** 2 + y * y < 0.6 - z * z) & ~pores
    rng = np.random.default_rng(0)
    gains = rng.normal(1, 0.01, A.range.shape[1:])
    with tempfile.TemporaryDirectory() as scratch:
        chunked.forward(A, ball * np.float32(2 / shape[0])).to_zarr(f"{scratch}/exact")
        draft = folder.with_suffix(".draft")
        draft.mkdir(parents=True, exist_ok=True)
        for view, integrals in enumerate(da.from_zarr(f"{scratch}/exact")):
            counts = DARK + rng.poisson(FLAT * gains * np.exp(-integrals.compute()))
            tifffile.imwrite(draft / f"view_{view:04}.tif", counts.astype("uint16").T[::-1])
    draft.rename(folder)


def read_frames(folder: Path) -> Any:
    """Return a folder's pictures lazily, as (view, bin, row) with the rows going up."""
    paths = sorted(folder.glob("*.tif"))
    first = tifffile.imread(paths[0])
    pictures = (dask.delayed(tifffile.imread)(path) for path in paths)
    frames = da.stack([da.from_delayed(x, first.shape, first.dtype) for x in pictures])
    return frames[:, ::-1].transpose(0, 2, 1)


def main() -> None:
    options = parser(__doc__, "dask_cone.png")
    options.add_argument("--size", type=int, default=512, help="bins per side of the panel")
    options.add_argument("--views", type=int, default=90)
    options.add_argument("--steps", type=int, default=12, help="iterations of total variation")
    options.add_argument("--memory", default="1.1GB", help="each worker's limit")
    options.add_argument("--folder", type=Path, help="keeps the files; by default none is kept")
    args = options.parse_args()
    n, views, steps = (24, 40, 3) if args.quick else (args.size, args.views, args.steps)
    slices = 16 if args.quick else 32
    angles = np.arange(views) * 360 / views
    scanner = {"src_radius": 6 * n, "det_radius": 0, "centre_bin": (n - 1) / 2}
    scanner |= {"roll": 0, "reversed": False, "degrees": True, "threads": 1, "check": False}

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
        if not (folder / "frames").exists():
            write_frames(A, slices, folder / "frames")

        if not (folder / "data.zarr").exists():
            data = pd.line_integrals(read_frames(folder / "frames"), FLAT + DARK, DARK)
            print(pd.check_scan(A, data))
            pd.remove_rings(A, data).to_zarr(folder / "draft.zarr", mode="w")
            (folder / "draft.zarr").rename(folder / "data.zarr")
        data = da.from_zarr(folder / "data.zarr")
        chunked.fbp(A, data, slices=slices).to_zarr(folder / "fdk.zarr", mode="w")
        chunked.reconstruct_tv(
            A, data, "auto", store=folder / "store", slices=slices, steps=steps
        ).to_zarr(folder / "tv.zarr", mode="w")

        canvas, axes = figure(2, 2, (4, 4.2))
        for name, row in zip(("FDK", "TV"), axes, strict=True):
            volume = da.from_zarr(folder / f"{name.lower()}.zarr")
            for panel, axis, title in zip(row, (2, 1), ("x-y", "x-z"), strict=True):
                section = volume[(slice(None),) * axis + (volume.shape[axis] // 2,)].compute()
                show(panel, section, f"{name}, {title}", vmin=0, vmax=3 / volume.shape[0])
    save(canvas, args.output)


if __name__ == "__main__":
    main()
