"""Measure convergence in 3D against exact line integrals of a Gaussian and a ball."""

from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray
from odl.applications import tomo
from pictures import figure, parser, save

import odl_pixeldriven as pd

CENTRE, WIDTH, RADIUS = np.array([0.1, -0.1, 0.05]), 0.2, 0.6
part = odl.uniform_partition


def geometries(bins: int) -> dict[str, Any]:
    near, far = (part([-half] * 2, [half] * 2, [bins] * 2) for half in (1.6, 3.2))
    turn, climb = part(0, 2 * np.pi, 5), {"pitch": 1, "offset_along_axis": -0.5}
    return {
        "parallel, tilted axis": tomo.Parallel3dAxisGeometry(turn, near, axis=(1, 2, 3)),
        "parallel, Euler angles": tomo.Parallel3dEulerGeometry(part([0, 0], [3, 2], (3, 2)), near),
        "circular cone": tomo.ConeBeamGeometry(turn, far, 4, 4),
        "helix, tilted axis": tomo.ConeBeamGeometry(turn, far, 4, 4, axis=(1, 0, 1), **climb),
    }


def squared_misses(geometry: Any) -> NDArray:
    """Return the squared distance from the centre to each of ODL's rays."""
    bins, rows = tuple(geometry.det_grid.points().T), []
    for angles in geometry.motion_grid.points():
        angle = angles[0] if len(angles) == 1 else tuple(angles)
        offset = geometry.det_point_position(angle, bins) - CENTRE
        rows.append((np.cross(offset, geometry.det_to_src(angle, bins)) ** 2).sum(axis=-1))
    return np.reshape(rows, geometry.partition.shape)


def errors(voxels: int, geometry: Any) -> list[float]:
    space = odl.uniform_discr([-1] * 3, [1] * 3, [voxels] * 3, dtype="float32")
    A, misses = pd.PixelDrivenRayTransform(space, geometry), squared_misses(geometry)
    squares = sum((x - c) ** 2 for x, c in zip(space.meshgrid, CENTRE, strict=True))
    gaussian = np.sqrt(2 * np.pi) * WIDTH * np.exp(-misses / (2 * WIDTH**2))
    chords = 2 * np.sqrt(np.maximum(RADIUS**2 - misses, 0))
    pairs = (np.exp(-squares / (2 * WIDTH**2)), gaussian), (squares < RADIUS**2, chords)
    return [np.linalg.norm(A(x).data - exact) / np.linalg.norm(exact) for x, exact in pairs]


def main() -> None:
    args = parser(__doc__, "convergence_3d.png").parse_args()
    sizes = [(12, 10), (24, 16)] if args.quick else [(40, 30), (96, 60), (256, 120)]
    canvas, axes = figure(1, 2)
    print("| voxels, bins | " + " | ".join(f"{n}³, {bins}²" for n, bins in sizes) + " |")
    print("|---" * (len(sizes) + 1) + "|")
    for name in geometries(1):
        found = np.array([errors(n, geometries(bins)[name]) for n, bins in sizes])
        print(f"| {name} | " + " | ".join(f"{a:.2%} / {b:.1%}" for a, b in found) + " |")
        for panel, column, title in zip(axes, found.T, ("Gaussian", "ball"), strict=True):
            panel.loglog([bins for _, bins in sizes], column, "*-", label=name)
            panel.set(title=title, xlabel="bins per side", ylabel="relative error")
    axes[0].legend()
    save(canvas, args.output)


if __name__ == "__main__":
    main()
