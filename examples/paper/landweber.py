"""Landweber's residuals for the matched pair, and with ASTRA's forward projectors instead.

Each method solves for its own data, with the pixel-driven backprojection. --full has the
paper's N = P = 300 and Q = 100; the default has half of each.
"""

import numpy as np
import odl
from common import Astra, arguments, half_turn, has_astra, pictures, square

import odl_pixeldriven as pd


def main() -> None:
    args = arguments(__doc__, "landweber.png")
    n, views, steps = (
        (32, 12, 5) if args.quick else (300, 100, 1500) if args.full else (150, 50, 1500)
    )
    space, geometry = square(n), half_turn(views, n)
    A, phantom = (
        pd.PixelDrivenRayTransform(space, geometry),
        odl.phantom.shepp_logan(space, modified=True),
    )
    step = A.norm(estimate=True) ** -2
    canvas, axes = pictures.figure(1, 1, (6, 4))
    projectors = {"PD / PD*": A}
    theirs = {"RD / PD* (ASTRA line)": "line", "JO / PD* (ASTRA linear)": "linear"}
    if has_astra(*theirs):
        projectors |= {name: Astra(space, geometry, kind) for name, kind in theirs.items()}
    for name, forward in projectors.items():
        x, data, residuals = space.zero(), forward(phantom), []
        residual = data
        for _ in range(steps):
            x += step * A.adjoint(residual)
            residual = data - forward(x)
            residuals.append(residual.norm() / data.norm())
        marks = sorted({min(500, steps), steps})
        print(f"{name}: " + ", ".join(f"{residuals[k - 1]:.1e} after {k} steps" for k in marks))
        axes.loglog(np.arange(steps) + 1, residuals, label=name)
    axes.set(xlabel="step", ylabel="relative residual")
    axes.legend()
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
