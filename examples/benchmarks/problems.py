"""The benchmark's problems. They use only what every release has, so any commit can run them."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from scipy.spatial.transform import Rotation

import odl_pixeldriven as pd

warnings.simplefilter("ignore", pd.ResolutionWarning)
warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")

QUICK = "--quick" in sys.argv
BEAMS = "parallel", "fan"
MODELS = {"point, hat": {}, "area, box": {"pixel": "area", "profile": "box"}}
ROLL = [
    (np.cos(np.pi / 180), 0, np.sin(np.pi / 180)),
    (-np.sin(np.pi / 180), 0, np.cos(np.pi / 180)),
]
part = odl.uniform_partition
TIP = Rotation.from_euler("xyz", [0.5] * 3, degrees=True).apply([(1, 0, 0), (0, 0, 1)])


def sized(n: int) -> int:
    """Shrink a size for --quick."""
    return max(n // 16, 4) if QUICK else n


def plane(
    beam: str,
    n: int = 512,
    views: int = 360,
    bins: int = 768,
    *,
    odd: bool = False,
    dtype: str = "float32",
    **options: Any,
) -> pd.PixelDrivenRayTransform:
    """Return a parallel, fan or curved scan; if `odd`, off centre and with jittered angles."""
    space = odl.uniform_discr([-1, -1], [1, 1], [sized(n)] * 2, dtype=dtype)
    turn, half = {"parallel": (np.pi, 1.5), "fan": (2 * np.pi, 3.2), "curved": (2 * np.pi, 0.4)}[
        beam
    ]
    angles, shift = part(0, turn, sized(views)), 0.15 * half * odd
    if odd:
        jitter = np.random.default_rng(0).uniform(-0.4, 0.4, angles.size) * angles.cell_sides
        angles = odl.nonuniform_partition(angles.coord_vectors[0] + jitter, min_pt=0, max_pt=turn)
    detector = part(shift - half, shift + half, sized(bins))
    if beam == "parallel":
        return pd.PixelDrivenRayTransform(
            space, tomo.Parallel2dGeometry(angles, detector), **options
        )
    geometry = tomo.FanBeamGeometry(angles, detector, 4, 4, 8 if beam == "curved" else None)
    return pd.PixelDrivenRayTransform(space, geometry, **options)


def box(n: int, slices: int, height: float = 1) -> odl.DiscretizedSpace:
    shape = sized(n), sized(n), sized(slices)
    return odl.uniform_discr([-1, -1, -height], [1, 1, height], shape, dtype="float32")


def stack(n: int, slices: int, views: int, **options: Any) -> pd.PixelDrivenRayTransform:
    panel = part([-1.5, -1], [1.5, 1], (sized(3 * n // 2), sized(slices)))
    geometry = tomo.Parallel3dAxisGeometry(part(0, np.pi, sized(views)), panel)
    return pd.PixelDrivenRayTransform(box(n, slices), geometry, **options)


def cone(
    n: int,
    views: int,
    geometry: dict[str, Any],
    *,
    shift: float = 0,
    length: int = 1,
    bins: int | None = None,
    **options: Any,
) -> pd.PixelDrivenRayTransform:
    """Return a circular scan of a cube, or a helical one of a volume of a greater `length`."""
    half = np.array([0.4 if "det_curvature_radius" in geometry else 3.2, 3.2])
    panel = part((shift - 1) * half, (shift + 1) * half, [sized(bins or 3 * n // 2)] * 2)
    climb = {"pitch": 2, "offset_along_axis": -length} if length > 1 else {}
    scan = tomo.ConeBeamGeometry(
        part(0, 2 * np.pi * length, sized(views)), panel, 4, 4, **climb, **geometry
    )
    return pd.PixelDrivenRayTransform(box(n, n * length, length), scan, **options)


def above_a_panel(laminography: bool, **options: Any) -> pd.PixelDrivenRayTransform:
    """Return a source on an arc over a fixed panel, or a beam at 30° to the plane of rotation."""
    turn, step = np.linspace(0, 2 * np.pi, sized(120), endpoint=False), 6.4 / sized(192)
    cos, sin = np.cos(turn), np.sin(turn)
    if laminography:
        sources = np.column_stack([np.sqrt(12) * cos, np.sqrt(12) * sin, 0 * turn + 2])
        centres, u = -sources, np.column_stack([-sin, cos, 0 * turn])
        v = np.cross(sources / 4, u)
    else:
        sources = 4 * np.column_stack([np.sin(0.4 * cos), 0 * turn, np.cos(0.4 * cos)])
        centres, u, v = (np.tile(x, (len(turn), 1)) for x in ([0, 0, -4], [1, 0, 0], [0, 1, 0]))
    poses = {"sources": sources, "centres": centres, "u": step * u, "v": step * v}
    return pd.PixelDrivenRayTransform.from_vectors(
        box(128, 128), (sized(192),) * 2, **poses, **options
    )


#: Functions of a model's options.
PROBLEMS: dict[str, Callable[..., pd.PixelDrivenRayTransform]] = {
    "parallel, 512², 360 views": lambda **m: plane("parallel", **m),
    "parallel, 509², off centre, uneven": lambda **m: plane(
        "parallel", 509, 353, 761, odd=True, **m
    ),
    "fan, 512², 360 views": lambda **m: plane("fan", **m),
    "fan, 509², off centre, uneven": lambda **m: plane("fan", 509, 353, 761, odd=True, **m),
    "fan with an arc, 512²": lambda **m: plane("curved", **m),
    "fan with an arc, 509², off centre": lambda **m: plane("curved", 509, 353, 761, odd=True, **m),
    "cone, 128³, 120 views": lambda **m: cone(128, 120, {}, **m),
    "cone, 125³, off centre": lambda **m: cone(125, 113, {}, shift=0.1, **m),
    "helix, 128² × 512, 240 views": lambda **m: cone(128, 240, {}, length=4, **m),
    "cone, rolled by 1°": lambda **m: cone(128, 120, {"det_axes_init": ROLL}, **m),
    "cone of 51³, rolled by 1°": lambda **m: cone(51, 120, {"det_axes_init": ROLL}, bins=192, **m),
    "cone, tipped by 0.5°": lambda **m: cone(128, 120, {"det_axes_init": TIP}, **m),
    "cone, 125³, off centre, rolled": lambda **m: cone(
        125, 113, {"det_axes_init": ROLL}, shift=0.1, **m
    ),
    "cone, 125³, off centre, tipped": lambda **m: cone(
        125, 113, {"det_axes_init": TIP}, shift=0.1, **m
    ),
    "cone about x": lambda **m: cone(128, 120, {"axis": (1, 0, 0)}, **m),
    "cone, panel turned by 90°": lambda **m: cone(
        128, 120, {"det_axes_init": [(0, 0, 1), (-1, 0, 0)]}, **m
    ),
    "tomosynthesis, 128³": lambda **m: above_a_panel(False, **m),
    "laminography, 128³": lambda **m: above_a_panel(True, **m),
    "cone, tilted axis": lambda **m: cone(128, 60, {"axis": (1, 1, 1)}, **m),
    "stack, 256² × 64, 180 views": lambda **m: stack(256, 64, 180, **m),
    "stack, 256² × 17": lambda **m: stack(256, 17, 180, **m),
    "stack, 256² × 4": lambda **m: stack(256, 4, 180, **m),
    "parallel, 128², 90 views": lambda **m: plane("parallel", 128, 90, 192, **m),
    "fan, 128², 90 views": lambda **m: plane("fan", 128, 90, 192, **m),
    "a sixteenth of 360 parallel views, 512²": lambda **m: plane("parallel", **m).subset(
        slice(0, None, 16)
    ),
    "one parallel view, 112²": lambda **m: plane("parallel", 112, 90, 168, **m).subset([2]),
    "batch of 32, parallel, 128²": lambda **m: plane("parallel", 128, 90, 192, **m),
    "batch of 32, fan, 128²": lambda **m: plane("fan", 128, 90, 192, **m),
    "FBP, parallel, 512²": lambda **m: plane("parallel", **m),
    "FDK, cone, 128³": lambda **m: cone(128, 120, {}, **m),
}


def by_odl(beam: str, radius: float = 4, **options: Any) -> pd.PixelDrivenRayTransform:
    """Return the scan that ODL's helpers pick."""
    space = plane(beam).domain
    if beam == "parallel":
        geometry = tomo.parallel_beam_geometry(space, sized(360))
    else:
        geometry = tomo.cone_beam_geometry(space, radius, radius, sized(360))
    return pd.PixelDrivenRayTransform(space, geometry, **options)


#: Functions of a beam and a model's options, away from the usual case. Some are for fans alone.
VARIANTS: dict[str, Callable[..., pd.PixelDrivenRayTransform]] = {
    "the usual case": plane,
    "2048², 90 views": lambda beam, **m: plane(beam, 2048, 90, 3072, **m),
    "2048², 8 views": lambda beam, **m: plane(beam, 2048, 8, 3072, **m),
    "128², 360 views": lambda beam, **m: plane(beam, 128, 360, 192, **m),
    "bins of 30 pixels": lambda beam, **m: plane(beam, bins=26, **m),
    "bins of 4 pixels": lambda beam, **m: plane(beam, bins=192, **m),
    "bins of half a pixel": lambda beam, **m: plane(beam, bins=1536, **m),
    "bins of a quarter pixel": lambda beam, **m: plane(beam, bins=3072, **m),
    "ODL's default detector": by_odl,
    "float64": lambda beam, **m: plane(beam, dtype="float64", **m),
    "with the hat": lambda beam, **m: plane(beam, **(m | {"profile": "hat"})),
    "with the quadratic": lambda beam, **m: plane(beam, **(m | {"profile": "quadratic"})),
    "wide fan, radii 2 and 2": lambda beam, **m: by_odl(beam, 2, **m),
    "curved fan": lambda _, **m: plane("curved", **m),
}


def random_element(space: odl.DiscretizedSpace) -> Any:
    return space.element(np.random.default_rng(0).random(space.shape, space.dtype))


def both_ways(A: odl.Operator) -> Callable[[], object]:
    """Return the job that the benchmark is about: forward plus adjoint, through ODL."""
    x = random_element(A.domain)
    return lambda: A.adjoint(A(x))


def job_for(problem: str, model: str, beam: str | None = None) -> Callable[[], object]:
    """Return the job of one of the `PROBLEMS`, or with a `beam`, of the `VARIANTS`.

    A batch goes through SciPy.
    """
    if beam:
        return both_ways(VARIANTS[problem](beam, **MODELS[model]))
    A = PROBLEMS[problem](**MODELS[model])
    if problem.startswith("batch"):
        M, images = pd.as_linear_operator(A), np.ones((32, A.domain.size), "float32").T
        return lambda: M.H @ (M @ images)
    if problem.startswith(("FBP", "FDK")):
        F, data = pd.fbp_op(A), random_element(A.range)
        return lambda: F(data)
    return both_ways(A)
