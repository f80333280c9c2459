"""Every kind of geometry against exact line integrals along ODL's own rays."""

from functools import partial

import numpy as np
import odl
import pytest
from helpers import (
    PATHS,
    TOLERANCE,
    apply,
    arc,
    assert_adjoint,
    assert_close,
    cone,
    cube,
    fan,
    noise,
    parallel,
    part,
    relative,
    square,
    stack,
    sweep,
    wobble,
    wobble_3d,
)
from reference import gaussian, gaussian_sinogram, miss_distances

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo

SPOT = partial(
    tomo.flying_focal_spot, apart=part(0, 2 * np.pi, 12), shifts=[(0, 0.05), (0.1, -0.05)]
)
PLANE = {
    "parallel": parallel(bins=90),
    "rotated": parallel(bins=90, det_pos_init=(1, 2)),
    "mirrored": parallel(bins=90, det_axis_init=(-1, 0)),
    "translated": parallel(bins=90, translation=(0.2, -0.3)),
    "tilted": parallel(bins=90, det_axis_init=(1, 0.4)),
    "sliced": parallel(24, 120)[3:20:2, 10:100],
    "fan": fan(bins=90),
    "fan rotated": fan(bins=90, src_to_det_init=(-1, 1), translation=(0.1, 0.2)),
    "fan mirrored and tilted": fan(bins=90, det_axis_init=(-1, 0.3)),
    "fan on the axis": tomo.FanBeamGeometry(part(0, 6, 12), part(-1.6, 1.6, 90), 3, 0),
    "flying focal spot": fan(bins=90, src_shift_func=SPOT, det_shift_func=wobble),
    "arc about the source": arc(bins=90),
    "arc about the axis": arc(bins=90, radius=4),
    "arc, nearly flat": arc(bins=90, radius=500),
    "arc, convex": arc(bins=90, radius=12, det_axis_init=(-1, 0)),
    "arc, shifted": arc(bins=90, src_shift_func=wobble, det_axis_init=(1, 0.1)),
}


@pytest.mark.parametrize("name", PLANE)
def test_line_integrals_of_a_gaussian(name):
    space = odl.uniform_discr([-0.9, -1.1], [1.1, 0.9], (160, 190))
    A = pd.PixelDrivenRayTransform(space, PLANE[name])
    found = A(gaussian(space, (0.2, -0.1), 0.2))
    assert relative(found, gaussian_sinogram(PLANE[name], (0.2, -0.1), 0.2)) < 0.005
    assert_adjoint(A)


def volume_geometries(bins):
    panel = part([-1.6, -1.6], [1.6, 1.6], (bins, bins))
    return {
        "tilted": tomo.Parallel3dAxisGeometry(part(0, 3, 5), panel, axis=(1, 2, 3)),
        "euler": tomo.Parallel3dEulerGeometry(part([0, 0, 0], [3, 2, 1], (2, 2, 2)), panel),
        "cone": cone(5, (bins, bins)),
        "helix": cone(
            5,
            (bins, bins),
            axis=(1, 0, 1),
            pitch=1,
            offset_along_axis=-0.5,
            src_shift_func=wobble_3d,
        ),
    }


@pytest.mark.parametrize("name", volume_geometries(2))
@pytest.mark.sweep
def test_volumes_converge(name):
    centre, gaussian_errors, ball_errors = (0.1, -0.1, 0.05), [], []
    for n, bins in (40, 30), (96, 60):
        space, geometry = cube(n), volume_geometries(bins)[name]
        A = pd.PixelDrivenRayTransform(space, geometry)
        blob = gaussian(space, centre, 0.2)
        gaussian_errors.append(relative(A(blob), gaussian_sinogram(geometry, centre, 0.2)))
        chords = 2 * np.sqrt(np.maximum(0.36 - miss_distances(geometry, centre) ** 2, 0))
        ball_errors.append(relative(A(1.0 * (blob > np.exp(-4.5))), chords))
    assert gaussian_errors[1] < min(0.012, gaussian_errors[0] / 3)
    assert ball_errors[1] < ball_errors[0] / 1.5
    assert_adjoint(A)


@pytest.mark.parametrize(
    ("path", "slices", "model", "dtype"),
    [
        (PATHS[0], 2, {}, "complex128"),
        (PATHS[0], 70, {}, "float32"),
        *sweep(
            (PATHS[1 % len(PATHS)], 16, {"pixel": "area"}, "float64"),
            (PATHS[-1], 32, {"profile": "quadratic"}, "float32"),
        ),
    ],
)
def test_a_stack_equals_its_slices(monkeypatch, path, slices, model, dtype):
    flat = odl.uniform_discr([-1, -1], [1, 1], (21, 35), dtype=dtype)
    B = pd.PixelDrivenRayTransform(flat, parallel(70, 60), **model)
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", path)
    A = pd.PixelDrivenRayTransform(cube((21, 35, slices), dtype), stack(slices, 70, 60), **model)
    for whole, single in (A, B), (A.adjoint, B.adjoint):
        x = as_numpy(noise(whole.domain))
        wanted = np.stack([apply(single, x[..., k]) for k in range(slices)], axis=-1)
        assert_close(whole(x), wanted, TOLERANCE[dtype])


def test_the_papers_constructor():
    A = pd.PixelDrivenFanbeam.from_paper(square(), R_E=3, R=5, num_angles=7, num_bins=20)
    geometry = A.geometry
    assert (geometry.src_radius, geometry.det_radius, A.range.shape) == (3, 2, (7, 20))
    assert geometry.det_partition.extent[0] == pytest.approx(2 * 5 / np.sqrt(3**2 - 1))
    assert A.angle_weights.sum() == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("make", [parallel, fan])
@pytest.mark.extras
def test_agrees_with_astra(make):
    pytest.importorskip("astra")
    space, geometry = square(128, "float32"), make(30, 400)
    image = space.element(gaussian(space, (0.3, -0.1), 0.2).astype("float32"))
    A = pd.PixelDrivenRayTransform(space, geometry, pixel="area")
    peer = tomo.RayTransform(space, geometry, impl="astra_cpu")
    assert A.range == peer.range
    assert relative(A(image), peer(image)) < 0.01
    # Means over 8 x 8 pixels, since ASTRA's line model ripples from pixel to pixel.
    ours, theirs = (
        apply(B.adjoint, A(image)).reshape(16, 8, 16, 8).mean((1, 3)) for B in (A, peer)
    )
    assert relative(ours, theirs) < 0.01
