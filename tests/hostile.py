"""Seeded laws over hostile geometries. `test_properties` runs this with bounds checking on."""

import os
import sys
import warnings

import numpy as np
import odl
from helpers import (
    TOLERANCE,
    apply,
    noise,
    part,
    use_kernels_of,
)

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo
from odl_pixeldriven._projection.projectors import plan


def random_operator(rng, kind, dtype, **model):
    """Anything from a pixel to a few tiles, at any scale, on the detector or far off it."""
    ndim = 2 if kind in ("parallel", "fan", "arc") else 3
    scale = rng.choice([1e-9, 1, 1, 1e9])
    shape = rng.integers(1, 70 if ndim == 2 else 12, ndim)
    shape[2:] += 30 if kind == "stack" else rng.choice([0, 20, 60])
    half = scale * 10 ** rng.uniform(-0.5, 0.3, ndim)
    centre = (
        scale
        * rng.normal(size=ndim)
        * rng.choice([0, 0.3, 3, 1e3, 1e7], p=[0.3, 0.4, 0.2, 0.05, 0.05])
    )
    space = odl.uniform_discr(centre - half, centre + half, shape, dtype=dtype)
    angles = np.unique(
        np.r_[rng.uniform(-7, 7, rng.integers(1, 5)), np.pi / 4 * rng.integers(8, size=2)]
    )
    angles = odl.nonuniform_partition(angles)
    bins = rng.integers(1, 150 if ndim == 2 else 30, ndim - 1)
    width = scale * 10 ** rng.uniform(-2, 1, ndim - 1)
    start = width * rng.uniform(-1.2, 0.2, ndim - 1)
    radii = scale * 10 ** rng.uniform(-0.7, 1), scale * rng.uniform(0, 3)
    if rng.random() < 0.5:  # near enough to a real scan for the fast paths
        space = odl.uniform_discr(-half, half, shape, dtype=dtype)
        radii = 2.5 * half.max() + radii[0], radii[1]
        width = (
            bins * space.cell_sides[[0, -1]][: ndim - 1] * 10 ** rng.uniform(-0.6, 0.6, ndim - 1)
        )
        start = width * rng.uniform(-1.2, 0.2, ndim - 1)
    if kind == "stack":
        detector = part(
            [start[0], space.min_pt[2]], [start[0] + width[0], space.max_pt[2]], (bins[0], shape[2])
        )
        geometry = tomo.Parallel3dAxisGeometry(angles, detector)
    elif kind in ("cone", "cylinder"):
        geometry = random_cone(rng, kind, angles, part(start, start + width, bins), radii, scale)
    elif kind == "arc":
        radius = sum(radii) * 10 ** rng.choice([0, rng.uniform(-0.25, 1)])
        geometry = tomo.FanBeamGeometry(
            angles, part(-rng.uniform(0.01, 1), rng.uniform(0.01, 1), bins), *radii, radius
        )
    else:
        detector, tilt = part(start, start + width, bins), (1, rng.normal())
        if kind == "fan":
            geometry = tomo.FanBeamGeometry(angles, detector, *radii, det_axis_init=tilt)
        else:
            geometry = tomo.Parallel2dGeometry(angles, detector, det_axis_init=tilt)
    return pd.PixelDrivenRayTransform(
        space, geometry, angle_weights=rng.uniform(0.5, 2, angles.size), **model
    )


def random_cone(rng, kind, angles, panel, radii, scale):
    options = {"pitch": scale * rng.choice([0, 1])}
    if kind == "cylinder":
        options["det_curvature_radius"] = sum(radii) * 10 ** rng.uniform(-0.25, 1), None
        panel = part(-rng.uniform(0.01, 1), rng.uniform(0.01, 1), panel.shape[0]).append(
            panel.byaxis[1]
        )
        options["axis"] = (1, 0, 0) if rng.random() < 0.3 else (0, 0, 1)
    elif rng.random() < 0.3:
        options["axis"] = rng.normal(size=3)
    elif rng.random() < 0.5:
        roll, tip, sign = rng.normal() * 0.05, rng.choice([0, 0.01, 0.5]), rng.choice([-1, 1])
        options["det_axes_init"] = (1, 0, roll), (-roll, tip, sign)
    return tomo.ConeBeamGeometry(angles, panel, *radii, **options)


def check_laws(A, rng):
    f, g = (as_numpy(noise(space, rng.integers(99))) for space in (A.domain, A.range))
    weights = (
        A.range.weighting.array if hasattr(A.range.weighting, "array") else A.range.weighting.const
    )
    # Sparse, non-negative input is where rounding would show as a negative number.
    f, g = np.maximum(f - 1, 0), np.maximum(g - 1, 0)
    projected, back = apply(A, f), apply(A.adjoint, g)
    assert 0 <= projected.min() <= projected.max() < np.inf
    assert 0 <= back.min() <= back.max() < np.inf
    left = np.sum(projected.astype(float) * g * weights)
    right = np.sum(back.astype(float) * f) * A.domain.cell_volume
    total = np.sum(apply(A, np.ones_like(f)).astype(float) * weights)
    assert abs(left - right) <= TOLERANCE[f.dtype.name] * total
    # Sparse input makes the products far smaller than that total, which would hide a wrong scale.
    assert abs(left - right) <= 5e-5 * left + 1e-8 * total
    for operator, x in (A, f), (A.adjoint, g):
        x.flat[rng.integers(x.size, size=3)] = np.nan, np.inf, -np.inf
        operator(x)


def main(path, kind, dtype, pixel, profile, count=60):
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    os.environ["ODL_PIXELDRIVEN_SIMD"] = path
    first = None
    for seed in range(int(count)):
        rng = np.random.default_rng(seed)
        print(kind, "seed", seed)
        plan.FEW_VIEWS = seed % 2 * 128  # else no 2D image would be copied as a whole
        A = random_operator(rng, kind, dtype, pixel=pixel, profile=profile)
        if A._engine.projector.dtype == dtype:  # float64 has cases of its own
            first = A if first is None else first
            check_laws(use_kernels_of(A, first), rng)


if __name__ == "__main__":
    for case in sys.argv[1:]:
        main(*case.split())
