"""3D: stacks against 2D, cone beam against RTK, and a large volume."""

from typing import Any

import numpy as np
import odl
import peers
from common import QUICK, both_ways, image, part, race, scan, sized, table, work, working_memory
from odl.applications import tomo

import odl_pixeldriven as pd

Transform = pd.PixelDrivenRayTransform


def box(n: int, slices: int, height: float = 1) -> odl.DiscretizedSpace:
    shape = sized(n), sized(n), sized(slices)
    return odl.uniform_discr([-1, -1, -height], [1, 1, height], shape, dtype="float32")


def stack(n: int, slices: int, views: int) -> pd.PixelDrivenRayTransform:
    panel = part([-1.5, -1], [1.5, 1], (sized(3 * n // 2), sized(slices)))
    return Transform(
        box(n, slices), tomo.Parallel3dAxisGeometry(part(0, np.pi, sized(views)), panel)
    )


def cone(n: int, views: int, turns: int = 1, **options: Any) -> Any:
    panel = part([-3.2, -3.2], [3.2, 3.2], [sized(3 * n // 2)] * 2)
    return tomo.ConeBeamGeometry(part(0, 2 * np.pi * turns, sized(views)), panel, 4, 4, **options)


def volumes() -> None:
    circular = Transform(box(128, 128), cone(128, 120))
    cases = {
        "2D parallel beam, 512², 360 views": Transform(image(), scan("parallel")),
        "stack, 512² × 4, 360 views": stack(512, 4, 360),
        "stack, 512² × 16, 360 views": stack(512, 16, 360),
        "stack, 256³, 180 views": stack(256, 256, 180),
        "cone, 128³, 120 views, 192² bins": circular,
        'the same with pixel="area"': Transform(circular.domain, circular.geometry, pixel="area"),
        "the same about a tilted axis": Transform(circular.domain, cone(128, 120, axis=(1, 1, 1))),
        "helix, 128² × 1024, 480 views": Transform(
            box(128, 1024, 8), cone(128, 480, 8, pitch=2, offset_along_axis=-8)
        ),
    }
    if QUICK:  # each further kind would compile kernels of its own
        cases = {name: A for name, A in cases.items() if name.startswith(("2D", "cone"))}
    jobs = {name: both_ways(A) for name, A in cases.items()}
    peer = peers.rtk(circular)
    t = race(jobs | ({"RTK": peer} if peer else {}), 3)
    rows = [[name, f"{t[name]:.3f} s", f"{work(A) / t[name]:.1f}"] for name, A in cases.items()]
    if peer:
        ratio = t["RTK"] / t["cone, 128³, 120 views, 192² bins"]
        rows.append(
            [
                "RTK on that cone",
                f"{t['RTK']:.2f} s, {ratio:.0f}× ours",
                f"{work(circular) / t['RTK']:.2f}",
            ]
        )
    table("Volumes", ["", "time", "G voxel-views per second"], rows)


def large_volumes() -> None:
    rows = []
    for name, A in {
        "stack": stack(512, 512, 360),
        "cone": Transform(box(512, 512), cone(512, 360)),
    }.items():
        found = []
        seconds = race({0: lambda A=A, found=found: found.append(working_memory(A))}, 1)[0]
        rows.append([name, f"{seconds:.0f} s", f"{found[0]:.2f}"])
    table("512³, 360 views", ["", "time", "working memory over volume plus sinogram"], rows)
