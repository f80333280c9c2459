"""Reconstruct a scan directly, with CGLS and with total variation, and draw the results.

Of a measured scan, it prints the report of `check_scan` and removes the ring artefacts. Without a
file it simulates a noisy fan beam scan. docs/scan-files.md describes the files.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import odl
import tifffile
from pictures import figure, parser, save, show
from scan_file import open_scan

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def simulated(pixels: int, pixel: str) -> tuple[pd.PixelDrivenRayTransform, Any]:
    space = odl.uniform_discr([-1, -1], [1, 1], (pixels, pixels), dtype="float32")
    if pixel == "sinc":  # it takes parallel beams only
        angles, bins = np.linspace(0, np.pi, pixels // 2, endpoint=False), space.partition.byaxis[0]
        A = pd.PixelDrivenRayTransform.from_angles(space, angles, bins, pixel=pixel, profile="box")
    else:
        A = pd.PixelDrivenFanbeam.from_paper(space, 4, 8, max(pixels // 2, 40), pixels, pixel=pixel)
    data = exact.sinogram(exact.shepp_logan(), A).data
    return A, data + np.random.default_rng(0).normal(0, 0.01 * data.max(), data.shape)


def resized(
    A: pd.PixelDrivenRayTransform, pixels: int | None, width: float | None, **model: Any
) -> Any:
    """Return the same scan for an image of another size."""
    partition, stack = A.domain.partition, A.kernel_info.kernel.startswith("stack")
    low, high, shape = partition.min_pt.copy(), partition.max_pt.copy(), np.array(partition.shape)
    high[:2], shape[:2] = width / 2 if width else high[0], pixels or shape[0]
    low[:2] = -high[:2]
    if (sources := A.vectors.sources) is not None:  # a cone's rays spread on the far side
        spread = 1 + high[0] / np.linalg.norm(sources[0])
        low[2:], high[2:] = spread * low[2:], spread * high[2:]
    if not stack:
        shape[2:] = np.ceil((high - low)[2:] / (2 * high[0] / shape[0]))
    space = odl.uniform_discr(low, high, shape, dtype="float32")
    return A.from_vectors(
        space, A.range.shape[1:], **A.vectors, angle_weights=A.angle_weights, **model
    )


def arguments() -> argparse.Namespace:
    options = parser(__doc__, "reconstruction.png")
    add = options.add_argument
    add("scan", nargs="?", type=Path, help="a measured scan, as .npz")
    add("--pixels", type=int, help="per side of the image")
    add("--width", type=float, help="of the image, in the scan's unit")
    add("--tv-weight", type=float, help="as in the manual: more is smoother; by default automatic")
    add("--weight", type=lambda x: float(x) / 5e-4, dest="tv_weight", help=argparse.SUPPRESS)
    add("--pixel", default="auto", choices=["auto", "point", "area", "sinc"])
    add("--tiff", type=Path, help="save the TV image there too, slice by slice")
    add("--row", type=int, help="of a parallel volume, take only this row; by default all")
    add("--keep-rings", action="store_true", help="do not remove ring artefacts")
    add("--beam-hardening", action="store_true", help="correct a measured scan for it")
    add("--trust", action="store_true", help="skip the checks of unit, sign and order")
    return options.parse_args()


def draw(images: dict[str, Any], brightest: float, path: Path) -> None:
    shape = images["TV"].shape
    across = (2, 1, 0) if len(shape) == 3 and shape[2] >= 8 else (2,)
    canvas, axes = figure(len(across), len(images), (4.2, 4.2))
    for panels, (name, image) in zip(
        np.reshape(axes, (len(across), -1)).T, images.items(), strict=True
    ):
        volume = np.atleast_3d(image.data)
        for panel, axis in zip(panels, across, strict=True):
            section = volume.take(int(volume.shape[axis] * (0.7 if axis == 2 else 0.5)), axis)
            title = f"{name}, across {'xyz'[axis]}" if len(across) > 1 else name
            show(panel, section, title, vmin=0, vmax=brightest)
    save(canvas, path)


def main() -> None:
    args = arguments()
    if args.scan:
        model = {} if args.pixel == "auto" else {"pixel": args.pixel}
        model |= {"profile": "box"} if args.pixel == "sinc" else {}
        A, sinogram = open_scan(args.scan, trust=args.trust, row=args.row, **model)
        if args.pixels or args.width:
            A = resized(A, args.pixels, args.width, pixel=A.pixel, profile=A.profile)
        if not args.keep_rings:
            sinogram = pd.remove_rings(A, sinogram)
        if args.beam_hardening:
            sinogram = pd.correct_beam_hardening(A, sinogram)
    else:
        A, sinogram = simulated(args.pixels or (32 if args.quick else 320), args.pixel)
    data, solid, images = A.range.element(sinogram.astype("float32")), A.domain.ndim == 3, {}
    print(A)

    try:
        direct = pd.fbp_op(A, "edge" if args.scan else True, "Shepp-Logan")
        images["FDK" if solid and A.vectors.sources is not None else "FBP"] = direct(data)
    except ValueError as error:
        print(f"No direct reconstruction: {error}")

    images["CGLS"], steps = A.domain.zero(), 10 if solid and A.domain.shape[2] >= 8 else 20
    odl.solvers.conjugate_gradient_normal(A, images["CGLS"], data, niter=steps)
    residual = np.linalg.norm((A(images["CGLS"]) - data).data) / np.linalg.norm(data.data)
    print(f"CGLS: relative residual {residual:.4f} after {steps} iterations")

    weight, steps = args.tv_weight or pd.tv_weight(A, data), 2 if args.quick else None
    print(f"TV: weight {weight:.3g}")
    images["TV"] = pd.reconstruct_tv(A, data, weight, margin="auto", steps=steps, progress=True)
    if args.tiff:  # as pictures: slice, then row from the top, then column
        tifffile.imwrite(args.tiff, images["TV"].data.T[..., ::-1, :], photometric="minisblack")
        print(f"Wrote {args.tiff}")
    draw(images, np.quantile(images["TV"].data, 0.997) if args.scan else 0.5, args.output)


if __name__ == "__main__":
    main()
