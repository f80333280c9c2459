"""Rates that the paper proves and does not plot: backprojection, limited, sparse and fan.

Pixels and angle steps shrink like the bins, or like their square. The data are those of an
off-centre disc, for which the second rule should give a rate near 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from common import arguments, array, half_turn, pictures, rate, square
from odl.applications import tomo

import odl_pixeldriven as pd
from odl_pixeldriven import exact

DISC = exact.disc(0.5, (0.2, 0.1))
Transform = pd.PixelDrivenRayTransform


def backprojection(space: Any, bins: Any) -> float:
    """Backproject the strip |s| < 0.6, and measure the L² error on the unit disc."""
    n = space.shape[0]
    A = Transform(space, half_turn(n // 2, bins.size))
    strip = np.diff(np.clip(bins.cell_boundary_vecs[0], -0.6, 0.6)) / bins.cell_sides[0]
    found, squares = array(A.adjoint(np.tile(strip, (n // 2, 1)))), 0.0
    for dx, dy in np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / n / 3**0.5:  # Gauss points
        r = np.hypot(space.meshgrid[0] + dx, space.meshgrid[1] + dy)
        squares += np.sum((found - 2 * np.arcsin(0.6 / np.maximum(r, 0.6)))[r < 1] ** 2) / n**2
    return squares**0.5


def limited(space: Any, bins: Any) -> float:
    angles = odl.uniform_partition(*np.deg2rad([-70, 70]), space.shape[0] // 2)
    return exact.l2_errors(
        DISC, Transform(space, tomo.Parallel2dGeometry(angles, bins)), subangles=2
    )[0]


def sparse(space: Any, bins: Any) -> float:
    A = Transform.from_angles(space, [0, 30, 45, 100], bins, degrees=True, angle_weights="sparse")
    return exact.l2_errors(DISC, A)[0]


def fan(space: Any, bins: Any) -> float:
    A = pd.PixelDrivenFanbeam.from_paper(space, 3, 5, space.shape[0], bins.size)
    return exact.l2_errors(DISC, A, subangles=2)[0]


EXPERIMENTS: dict[str, Callable[[Any, Any], float]] = {
    "backprojection": backprojection,
    "limited to ±70°": limited,
    "four sparse angles": sparse,
    "fan beam": fan,
}


def main() -> None:
    args = arguments(__doc__, "rates.png")
    counts = [12, 18] if args.quick else [32, 64, 128, 256] + [512] * args.full
    rules = {"N = P": lambda P: P, "N = P²/32": lambda P: P * P // 32}
    canvas, axes = pictures.figure(1, 4, (3.4, 3.4))
    print(
        f"| P = {counts[0]} to {counts[-1]} | "
        + " | ".join(f"{rule}: errors, rate" for rule in rules)
        + " |\n|---|---|---|"
    )
    for panel, (name, error) in zip(axes, EXPERIMENTS.items(), strict=True):
        cells = []
        for label, rule in rules.items():
            errors = [error(square(rule(P)), odl.uniform_partition(-1, 1, P)) for P in counts]
            cells.append(f"{errors[0]:.4f} to {errors[-1]:.4f}, {rate(counts, errors):.2f}")
            panel.loglog(counts, errors, "*-", label=label)
        print(f"| {name} | " + " | ".join(cells) + " |")
        panel.set(title=name, xlabel="P", ylabel="L² error")
        panel.set_xticks(counts, map(str, counts))
        panel.set_xticks([], minor=True)
    axes[0].legend()
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
