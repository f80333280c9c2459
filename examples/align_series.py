"""Align a tilt series that drifted, and draw three sections before and after, and the shifts.

The file is an .npz with `sinogram`, of the shape (views, bins, rows), and `angles_deg`. Without a
file it simulates a series.
"""

from pathlib import Path
from typing import Any

import numpy as np
import odl
from pictures import figure, parser, save, show

import odl_pixeldriven as pd

Transform = pd.PixelDrivenRayTransform


def nominal(shape: tuple[int, ...], angles: Any) -> Transform:
    """Return the scan as it was meant, on a volume with room for an object past the frame."""
    sides = np.array([shape[1], shape[1], 3 * shape[2] // 2])
    space = odl.uniform_discr(-sides / 2, sides / 2, sides, dtype="float32")
    panel = odl.uniform_partition(np.divide(shape[1:], -2), np.divide(shape[1:], 2), shape[1:])
    return Transform.from_angles(space, angles, panel, degrees=True, pixel="auto")


def simulated(n: int) -> tuple[Any, Any]:
    angles, rng = np.arange(-90, 90, 3), np.random.default_rng(0)
    A = nominal((len(angles), n, n), angles)
    x, y, z = (4 * side / n for side in A.domain.meshgrid)
    needle = ((x - 0.2) ** 2 + y**2 < 0.5 + 0.3 * z) * (1.5 + np.sign(np.sin(5 * z + x)))
    poses, (cos, sin) = A.vectors, (np.cos(0.1), np.sin(0.1))
    drift = np.cumsum(rng.normal(0, n / 150, (2, len(angles), 1)), axis=1)
    moved = dict(poses) | {
        "centres": poses.centres + drift[0] * poses.u + drift[1] * poses.v,
        "u": cos * poses.u + sin * poses.v,
        "v": cos * poses.v - sin * poses.u,
    }
    data = Transform.from_vectors(A.domain, (n, n), **moved, pixel="auto")(needle).data
    return rng.normal(data, 0.01 * data.max()), angles


def main() -> None:
    options = parser(__doc__, "align_series.png")
    options.add_argument("scan", nargs="?", type=Path, help="a measured series, as .npz")
    args = options.parse_args()
    if args.scan:
        try:
            with np.load(args.scan) as file:
                data, angles = file["sinogram"], file["angles_deg"]
        except (OSError, KeyError, ValueError, TypeError) as error:
            options.error(f"{args.scan} must be an .npz with `sinogram` and `angles_deg`: {error}")
        if data.ndim != 3:
            options.error(f"`sinogram` has the shape {data.shape}; give (views, bins, rows)")
    else:
        data, angles = simulated(32 if args.quick else 96)

    A = nominal(data.shape, angles)
    B = pd.align(A, data)
    print(f"The panel is rolled by {np.rad2deg(B.alignment.roll):.2f}°")

    canvas, axes = figure(2, 4, (3, 3.2))
    for name, scan, row in ("before", A, axes[0]), ("after", B, axes[1]):
        x, given = scan.domain.zero(), scan.range.element(data.astype("float32"))
        odl.solvers.conjugate_gradient_normal(scan, x, given, niter=20)
        print(f"{name}: relative residual {(scan(x) - given).norm() / given.norm():.4f}")
        volume = x.data[:, :, data.shape[2] // 4 :][:, :, : data.shape[2]]
        for axis, panel, title in zip((2, 1, 0), row, ("x-y", "x-z", "y-z"), strict=False):
            section = volume.take(volume.shape[axis] // 2, axis)
            show(panel, section, f"{title}, {name}", vmin=0, vmax=np.quantile(volume, 0.999))
    for panel, shifts, name in zip(axes[:, 3], B.alignment.shifts.T, ("bins", "rows"), strict=True):
        panel.plot(angles, shifts)
        panel.set(xlabel="angle in degrees", ylabel=f"shift in {name}")
    save(canvas, args.output)


if __name__ == "__main__":
    main()
