"""Filtered backprojection of exact data."""

from importlib import import_module

import numpy as np
import odl
import pytest
from helpers import (
    apply,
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
    wobble,
)
from reference import gaussian, gaussian_sinogram

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo

# A warning that these tests do not expect is a false alarm.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::odl_pixeldriven.ResolutionWarning"
)

RNG = np.random.default_rng(0)
FAN = {"src_radius": 2, "det_radius": 2}
ARC = FAN | {"det_curvature_radius": 4}


def steps(stop, count, start=0):
    return np.linspace(start, stop, count, endpoint=False)


def jittered(stop, count):
    return RNG.permutation(steps(stop, count) + RNG.uniform(-0.4, 0.4, count) * stop / count)


CASES = {
    "half turn": (steps(180, 90), (-1.5, 1.5), {}),
    "both ends": (np.linspace(180, 0, 91), (-1.5, 1.5), {}),
    "three quarters": (steps(270, 100), (-1.5, 1.5), {}),
    "full turn": (steps(360, 120), (-1.5, 1.5), {}),
    "uneven": (jittered(180, 120), (-1.3, 1.7), {}),
    "golden": (np.arange(200) * 111.24611797, (-1.5, 1.5), {}),
    "random": (RNG.uniform(0, 180, 1000), (-1.5, 1.5), {}),
    "narrow": (steps(180, 90), (-1, 1), {}),
    "displaced": (steps(360, 180), (-0.3, 1.5), {}),
    "mirrored, translated": (
        steps(180, 90),
        (-1.5, 1.5),
        {"det_axis_init": (-1, 0.2), "translation": (0.1, 0.1)},
    ),
    "fan": (steps(360, 180), (-3, 3), FAN),
    "fan, uneven": (jittered(360, 240), (-2.6, 3.1), FAN),
    "fan, displaced": (steps(360, 240), (-3, 0.6), FAN),
    "fan, tilted": (steps(360, 180), (-3, 3), FAN | {"det_axis_init": (1, 0.15)}),
    "fan, shifted": (
        steps(360, 180),
        (-3, 3),
        FAN | {"det_shift_func": lambda a: np.array([[0.1, 0.3]])},
    ),
    "short": (steps(254, 200), (-3, 3), FAN),
    "short, across zero, mirrored": (
        steps(-80, 200, 200) % 360,
        (-3, 3),
        FAN | {"det_axis_init": (-1, 0)},
    ),
    "short, off centre": (jittered(300, 240), (-2.5, 3.2), FAN),
    "arc": (steps(360, 180), (-0.7, 0.7), ARC),
    "arc about the axis": (steps(360, 180), (-1.2, 1.3), FAN | {"det_curvature_radius": 2}),
    "arc, short": (steps(262, 200), (-0.7, 0.7), ARC),
}


@pytest.mark.parametrize("name", CASES)
def test_inverts_exact_data(name):
    angles, ends, extra = CASES[name]
    space = square(64)
    A = pd.PixelDrivenRayTransform.from_angles(
        space, angles, part(*ends, 200), degrees=True, **extra
    )
    rows = np.searchsorted(A.geometry.angles, A.angles)
    data = gaussian_sinogram(A.geometry, (0.2, -0.1), 0.17)[rows]
    F = pd.fbp_op(A)
    assert relative(F(data), gaussian(space, (0.2, -0.1), 0.17)) < 0.005
    assert_adjoint(F)


@pytest.mark.parametrize(
    ("geometry", "limit"),
    [
        (stack(32, 50, 120), 0.005),
        (
            tomo.Parallel3dAxisGeometry(
                part(0, np.pi, 50), part([-2, -2], [2, 2], (160, 160)), axis=(1, 1, 1)
            ),
            0.005,
        ),
        # FDK is exact only in the plane of the source.
        (cone(80, (140, 140)), 0.02),
        (cone(80, (140, 140), axis=(0, 1, 0)), 0.02),
    ],
)
def test_inverts_volumes(geometry, limit):
    space, centre = cube(32), (0.15, 0.0, 0.0)
    F = pd.fbp_op(pd.PixelDrivenRayTransform(space, geometry))
    assert (
        relative(F(gaussian_sinogram(geometry, centre, 0.2)), gaussian(space, centre, 0.2)) < limit
    )
    assert_adjoint(F)


def test_fdk_is_exact_for_an_object_that_does_not_vary_along_the_axis():
    space = odl.uniform_discr([-1, -1, -0.8], [1, 1, 0.8], (32, 32, 5))
    geometry = cone(90, (160, 60))
    u, v = geometry.det_grid.meshgrid
    data = gaussian_sinogram(fan(90, 160), (0.2, 0.1), 0.2)[..., None] * np.sqrt(
        1 + v**2 / (64 + u**2)
    )
    found = pd.fbp_op(pd.PixelDrivenRayTransform(space, geometry))(data)
    assert relative(found, np.dstack([gaussian(square(32), (0.2, 0.1), 0.2)] * 5)) < 0.005


@pytest.mark.parametrize("name", ["Ram-Lak", "Shepp-Logan", "Cosine", "Hamming", "Hann"])
def test_filters_are_odls(name):
    odls = import_module(tomo.fbp_op.__module__)._fbp_filter
    A = pd.PixelDrivenRayTransform(square(64), parallel(60, 97))
    phantom = odl.phantom.shepp_logan(A.domain, modified=True)
    found = apply(pd.fbp_op(A, True, name, 0.7), A(phantom))
    assert_close(found, pd.fbp_op(A, True, lambda f: odls(f, name, 0.7))(A(phantom)), 1e-12)
    assert found.mean() == pytest.approx(as_numpy(phantom).mean(), rel=1e-3)


def test_bridges_a_few_lost_frames():
    angles = np.delete(steps(180, 720), slice(100, 110))
    with pytest.warns(UserWarning, match="wedge"):
        A = pd.PixelDrivenRayTransform.from_angles(
            square(), angles, part(-1.5, 1.5, 200), degrees=True
        )
    found = pd.fbp_op(A)(gaussian_sinogram(A.geometry, (0.2, -0.1), 0.17))
    assert relative(found, gaussian(A.domain, (0.2, -0.1), 0.17)) < 0.005


def test_options():
    A = pd.PixelDrivenRayTransform(square(dtype="complex64", nodes_on_bdry=True), parallel(40, 60))
    data = as_numpy(noise(A.range))
    assert_close(
        pd.fbp_op(A, filter_type=lambda f: f * np.cos(np.pi * f / 2))(data),
        pd.fbp_op(A, True, "cosine")(data),
        1e-5,
    )
    plugin = tomo.RayTransform(A.domain, A.geometry, impl="pixel_driven")
    assert_close(pd.fbp_op(plugin)(data), pd.fbp_op(A)(data), 1e-6)
    assert 1e-3 < relative(pd.fbp_op(A, padding=False)(data), pd.fbp_op(A)(data)) < 0.2
    assert_adjoint(pd.fbp_op(A, padding=False))


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (tomo.Parallel2dGeometry(part(0, 2, 60), part(-1, 1, 9)), "wedge"),
        (parallel(1), "wedge"),
        (
            tomo.FanBeamGeometry(part(0, np.pi, 60), part(-3, 3, 9), 4, 4),
            "half a turn plus the fan",
        ),
        (
            tomo.Parallel2dGeometry(part(0, np.pi, 60), part(0.1, 1, 9)),
            "does not see the rotation axis",
        ),
        (fan(src_shift_func=lambda a: 4 * wobble(a)), "shift functions"),
        (cone(90, pitch=9), "pitch, 9, is too large"),
        (tomo.Parallel2dGeometry(part(0, np.deg2rad(160), 160), part(-1, 1, 9)), "wedge of 20"),
        (tomo.Parallel3dEulerGeometry(part([0, 0], [3, 2], (3, 2)), cone().det_partition), "Euler"),
    ],
)
def test_refuses_what_it_cannot_invert(geometry, message):
    A = pd.PixelDrivenRayTransform(square() if geometry.ndim == 2 else cube(), geometry)
    with pytest.raises(ValueError, match=f"`ray_trafo`.*{message}"):
        pd.fbp_op(A)
