"""Reconstruct exact data on the geometries that ODL hands out, changing nothing but ``impl=``."""

import warnings
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from odl.contrib.tomo import elekta_icon_geometry, elekta_icon_space
from pictures import figure, parser, save, show

import odl_pixeldriven as pd  # the import registers the back ends

IMPLS = "pixel_driven", "pixel_driven_point"


def scans(n: int) -> dict[str, tuple[Any, Any]]:
    square = odl.uniform_discr([-1, -1], [1, 1], (2 * n, 2 * n), dtype="float32")
    cube = odl.uniform_discr([-1, -1, -1], [1, 1, 1], (n, n, n), dtype="float32")
    return {
        "parallel": (square, tomo.parallel_beam_geometry(square)),
        "fan": (square, tomo.cone_beam_geometry(square, 4, 4)),
        "cone": (cube, tomo.cone_beam_geometry(cube, 4, 4, num_angles=2 * n)),
        "helix": (cube, tomo.helical_geometry(cube, 4, 4, num_turns=3, num_angles=6 * n)),
        "Elekta Icon": (
            elekta_icon_space((n, n, n)),
            elekta_icon_geometry(num_angles=60, detector_shape=(195, 180)),
        ),
    }


def gaussian(space: Any, geometry: Any) -> tuple[Any, Any]:
    """Return a Gaussian off the centre, and its exact integrals along ODL's own rays."""
    size = space.domain.extent[0]
    centre, width = (
        space.domain.mid_pt + size * np.array([0.08, -0.05, 0.02])[: space.ndim],
        size / 8,
    )
    bins = geometry.det_grid.points().T
    bins, views = bins[0] if space.ndim == 2 else tuple(bins), []
    for angle in geometry.angles:
        offset, along = (
            geometry.det_point_position(angle, bins) - centre,
            geometry.det_to_src(angle, bins),
        )
        views.append((offset**2).sum(axis=-1) - (offset * along).sum(axis=-1) ** 2)
    integrals = np.sqrt(2 * np.pi) * width * np.exp(-np.array(views) / (2 * width**2))
    squares = sum((x - c) ** 2 for x, c in zip(space.meshgrid, centre, strict=True))
    return np.exp(-squares / (2 * width**2)), integrals.reshape(geometry.partition.shape)


def main() -> None:
    args = parser(__doc__, "switch_backend.png").parse_args()
    warnings.simplefilter("ignore", pd.ResolutionWarning)  # the point model is here to compare
    impls, norm = IMPLS[: 1 if args.quick else 2], np.linalg.norm
    canvas, axes = figure(1 + len(impls), 5, (2.9, 3.1))
    for panels, (name, (space, geometry)) in zip(
        axes.T, scans(20 if args.quick else 28).items(), strict=True
    ):
        truth, integrals = (x.astype("float32") for x in gaussian(space, geometry))
        middle = np.s_[..., space.shape[-1] // 2] if space.ndim == 3 else ...
        for panel, impl in zip(panels[1:], impls, strict=True):
            A = tomo.RayTransform(space, geometry, impl=impl)

            x = space.zero()
            odl.solvers.conjugate_gradient_normal(A, x, A.range.element(integrals), niter=15)

            error = norm(x.data - truth) / norm(truth)
            print(f"{name}, {impl}: {error:.1%} off after 15 steps of CGLS")
            if impl == "pixel_driven":
                show(panels[0], x.data[middle], name, vmin=0, vmax=1)
            title = f"{impl}: {error:.1%} off"
            show(panel, (x.data - truth)[middle], title, vmin=-0.05, vmax=0.05, cmap="RdBu_r")
    save(canvas, args.output)


if __name__ == "__main__":
    main()
