"""Draw a slice before and after `correct_beam_hardening`, and a profile through both.

Without a file it simulates a scan. docs/scan-files.md describes the files.
"""

from pathlib import Path
from typing import Any

import numpy as np
from pictures import figure, parser, save, show
from scan_file import open_scan
from scipy import ndimage

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def simulated(bins: int) -> tuple[pd.PixelDrivenRayTransform, Any]:
    """Return a scan of a disc with holes, in a beam of two energies."""
    scanner = {"bin_width": 2 / bins, "centre_bin": (bins - 1) / 2}
    A = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((180, bins)), np.arange(180), degrees=True, **scanner
    )
    holes = [exact.Ellipse(-1, (0.15, 0.1), centre) for centre in [(0.3, 0.3), (-0.2, -0.4)]]
    lengths = exact.sinogram([*exact.disc(0.8), *holes], A).data
    return A, -np.log(0.5 * np.exp(-lengths) + 0.5 * np.exp(-3 * lengths))


def main() -> None:
    options = parser(__doc__, "beam_hardening.png")
    options.add_argument("scan", nargs="?", type=Path, help="a measured slice, as .npz")
    args = options.parse_args()
    A, data = open_scan(args.scan) if args.scan else simulated(96 if args.quick else 256)

    inverse = pd.fbp_op(A, filter_type="Shepp-Logan")
    images = {
        "as measured": inverse(data).data,
        "corrected": inverse(pd.correct_beam_hardening(A, data)).data,
    }
    brightest = np.quantile(images["as measured"], 0.99)
    canvas, (*panels, plot) = figure(1, 3, (4, 4.2))
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        show(panel, image, name, vmin=0.6 * brightest, vmax=1.1 * brightest)
        plot.plot(ndimage.gaussian_filter(image, 1.5)[:, len(image) // 2], label=name)
    plot.set(title="the middle row", xlabel="pixel")
    plot.legend()
    save(canvas, args.output)


if __name__ == "__main__":
    main()
