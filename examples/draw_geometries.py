"""Draw the conventions of the 2D geometries, from ODL's own geometry objects."""

from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from pictures import figure, parser, save

ANGLE, PIXEL = np.deg2rad(25), np.array([0.5, 0.17])


def draw(axes: Any, geometry: Any, title: str, label: str) -> None:
    for at in np.linspace(-1, 1, 7):
        axes.plot([at, at], [-1, 1], [-1, 1], [at, at], color="0.85", lw=0.8, zorder=0)
    edges = geometry.det_point_position(ANGLE, geometry.det_partition.cell_boundary_vecs[0])
    axes.plot(*edges.T, "k.-", ms=4)
    axes.annotate("bin 0", edges[0], (-8, -14), textcoords="offset points")
    axes.annotate(label, edges[-1], (4, 2), textcoords="offset points")
    across, along = geometry.rotation_matrix(ANGLE).T
    for tip, name in (
        ([1.35, 0], "$x$"),
        ([0, 1.35], "$y$"),
        (1.35 * across, r"$\theta$"),
        (1.35 * along, r"$\theta^\perp$"),
    ):
        colour = "C0" if "theta" in name else "0.4"
        axes.annotate(
            name,
            (0, 0),
            tip,
            color=colour,
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "<-", "color": colour},
        )
    turn = np.linspace(0, ANGLE)
    axes.plot(0.9 * np.cos(turn), 0.9 * np.sin(turn), "C0", lw=0.8)
    axes.text(0.93, 0.14, r"$\varphi$", color="C0")

    u = np.linspace(*geometry.det_partition.cell_boundary_vecs[0][[0, -1]], 2000)
    points, back = geometry.det_point_position(ANGLE, u), geometry.det_to_src(ANGLE, u)
    hit = points[np.argmin(np.abs(((PIXEL - points) * back[:, ::-1]) @ [1, -1]))]
    start = PIXEL - 2.2 * along
    if hasattr(geometry, "src_radius"):
        start = geometry.src_position(ANGLE)
        axes.plot(*np.transpose([edges[0], start, edges[-1]]), color="0.6", lw=0.6)
        axes.plot(*np.transpose([start, geometry.det_refpoint(ANGLE)]), "k:", lw=0.8)
        axes.annotate("source", start, (5, -3), textcoords="offset points")
        axes.text(*(-1.7 * along - 0.08 * across), "src_radius", ha="right", size=9)
        axes.text(*(1.55 * along - 0.15 * across), "det_radius", ha="right", va="top", size=9)
    axes.plot(*np.transpose([start, PIXEL, hit]), "C3.-", lw=1)
    axes.annotate("$t$", hit, (-2, 6), textcoords="offset points", color="C3")
    axes.set(title=title, aspect="equal", xlim=(-3, 2), ylim=(-2.7, 3.1))
    axes.axis("off")


def main() -> None:
    args = parser(__doc__, "geometries.png").parse_args()
    turn, bins = odl.uniform_partition(0, 2 * np.pi, 8), odl.uniform_partition(-2, 2, 10)
    arc = odl.uniform_partition(-0.43, 0.43, 10)
    canvas, axes = figure(1, 3, (3.6, 4.7))
    draw(axes[0], tomo.Parallel2dGeometry(turn, bins, det_pos_init=(0, 2.1)), "parallel", "$s$")
    draw(axes[1], tomo.FanBeamGeometry(turn, bins, 2.6, 2.1), "fan, flat detector", "$s$")
    draw(
        axes[2],
        tomo.FanBeamGeometry(turn, arc, 2.6, 2.1, 4.7),
        "fan, curved detector",
        "$s$, radians",
    )
    save(canvas, args.output)


if __name__ == "__main__":
    main()
