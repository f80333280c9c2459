"""FDK on real panels and poses, and Katsevich's formula on helices, from exact data."""

from functools import partial

import numpy as np
import odl
import pytest
from helpers import apply, assert_adjoint, cone, cube, cylinder, part, relative
from reference import gaussian, gaussian_sinogram, posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven._compat import tomo

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::odl_pixeldriven.ResolutionWarning",
    "ignore:Unable to infer accurate dtype",  # from ODL 0.8's flying_focal_spot
)

CENTRE, WIDTH = (0.2, -0.15, 0.03), 0.2


def rolled(degrees, tip=0):
    roll, tip = np.deg2rad([degrees, tip])
    up = np.array([0, np.sin(tip), np.cos(tip)])
    return [
        np.cos(roll) * np.eye(3)[0] + np.sin(roll) * up,
        np.cos(roll) * up - np.sin(roll) * np.eye(3)[0],
    ]


PANELS = {
    "barely rolled": cone(60, (130, 130), det_axes_init=rolled(0.001)),
    "rolled": cone(60, (130, 130), det_axes_init=rolled(8)),
    "on its side": cone(60, (130, 130), det_axes_init=rolled(90)),
    "tipped": cone(60, (130, 130), det_axes_init=rolled(1, 10)),
    "cylinder": cylinder(60, (130, 130)),
    "raised": cone(60, (130, 130), det_shift_func=lambda a: np.array([[0, 0.2, 1.0]])),
    "parallel, rolled": tomo.Parallel3dAxisGeometry(
        part(0, np.pi, 40), part([-1.6, -1.6], [1.6, 1.6], (130, 130)), det_axes_init=rolled(5)
    ),
}


@pytest.mark.parametrize("name", PANELS)
def test_panels(name):
    F = pd.fbp_op(pd.PixelDrivenRayTransform(cube(24), PANELS[name]))
    found = F(gaussian_sinogram(PANELS[name], CENTRE, WIDTH))
    assert relative(found, gaussian(cube(24), CENTRE, WIDTH)) < 0.02
    assert F.slices == slice(None)
    assert_adjoint(F)


def test_poses_that_stray_from_a_circle():
    rng = np.random.default_rng(0)
    poses = pd.PixelDrivenRayTransform(cube(24), cone(90, (130, 130))).vectors
    for name, size in ("sources", 0.03), ("centres", 0.05), ("u", 5e-4), ("v", 5e-4):
        poses[name][:] += rng.normal(0, size, (90, 3))
    F = pd.fbp_op(pd.PixelDrivenRayTransform.from_vectors(cube(24), (130, 130), **poses))
    found = F(posed_gaussian(poses, (130, 130), CENTRE, WIDTH))
    assert relative(found, gaussian(cube(24), CENTRE, WIDTH)) < 0.02
    assert_adjoint(F)


@pytest.mark.parametrize("rows", [2, 4])
@pytest.mark.parametrize("radii", [{}, {"src_radius": 1e3, "det_radius": 0}])
def test_end_slices_under_tall_rows(rows, radii):
    panel = part([-1.5, -1], [1.5, 1], (96, 16 // rows))
    A = pd.PixelDrivenRayTransform.from_angles(
        cube(16), np.arange(0, 360, 4), panel, degrees=True, **radii
    )
    chords = 2 * np.sqrt(np.maximum(0.64 - panel.meshgrid[0] ** 2, 0))
    assert apply(pd.fbp_op(A), np.broadcast_to(chords, A.range.shape))[5:11, 5:11] == pytest.approx(
        1, abs=0.02
    )


def test_fdk_weighs_rows_by_their_height_above_the_source():
    """An object that does not vary along the axis, seen by a panel far above the source."""
    space = odl.uniform_discr([-1, -1, 1.4], [1, 1, 1.6], (24, 24, 2))
    geometry = cone(60, (130, 40), det_shift_func=lambda a: np.array([[0, 0, 3.0]]))
    u, v = geometry.det_grid.meshgrid
    flat = tomo.FanBeamGeometry(geometry.motion_partition, geometry.det_partition.byaxis[0], 4, 4)
    data = gaussian_sinogram(flat, CENTRE[:2], WIDTH)[..., None] * np.sqrt(
        1 + (v + 3) ** 2 / (64 + u**2)
    )
    with pytest.warns(UserWarning, match="tilted by 20.6°"):
        found = apply(pd.fbp_op(pd.PixelDrivenRayTransform(space, geometry)), data)
    assert (
        relative(
            found[..., 0],
            gaussian(odl.uniform_discr([-1, -1], [1, 1], (24, 24)), CENTRE[:2], WIDTH),
        )
        < 0.01
    )


TURNS = part(0, 7 * np.pi, 280)
SPOTS = partial(
    tomo.flying_focal_spot,
    apart=TURNS,
    shifts=[(0, 0.01, 0.005), (0.01, -0.01, 0.005), (0, 0.01, -0.005), (0.01, -0.01, -0.005)],
)


def helix(curved=False, pitch=1.0, **extra):
    panel = (
        part([-0.37, -0.8], [0.37, 0.8], (120, 36))
        if curved
        else part([-3, -0.9], [3, 0.9], (120, 40))
    )
    radius = (8, None) if curved else None
    return tomo.ConeBeamGeometry(
        TURNS, panel, 4, 4, radius, pitch=pitch, offset_along_axis=-1.75 * pitch, **extra
    )


HELICES = {
    "flat": helix(),
    "downward": helix(pitch=-1.0),
    "cylinder, flying spot": helix(curved=True, src_shift_func=SPOTS),
    "rolled, about x": helix(
        axis=(1, 0, 0), src_to_det_init=(0, 1, 0), det_axes_init=[(0.02, 0, 1), (1, 0, -0.02)]
    ),
}


@pytest.mark.parametrize("name", HELICES)
def test_helices(name):
    space, centre = cube(24), (0.3, -0.2, 0.25)
    F = pd.fbp_op(pd.PixelDrivenRayTransform(space, HELICES[name]))
    found = F(gaussian_sinogram(HELICES[name], centre, WIDTH))
    assert relative(found, gaussian(space, centre, WIDTH)) < 0.02
    assert F.slices == slice(0, 24)
    assert_adjoint(F)


def test_says_which_slices_a_helix_determines():
    space = odl.uniform_discr([-1, -1, -2], [1, 1, 2], (12, 12, 40))
    with pytest.warns(UserWarning, match="only slices 6 to 33 of the 40"):
        F = pd.fbp_op(pd.PixelDrivenRayTransform(space, helix()))
    u, v = helix().det_grid.meshgrid
    flat = tomo.FanBeamGeometry(TURNS, helix().det_partition.byaxis[0], 4, 4)
    data = gaussian_sinogram(flat, (0.3, 0), 0.25)[..., None] * np.sqrt(1 + v**2 / (64 + u**2))
    wanted = gaussian(odl.uniform_discr([-1, -1], [1, 1], (12, 12)), (0.3, 0), 0.25)
    errors = np.array([relative(found, wanted) for found in apply(F, data).transpose(2, 0, 1)])
    assert errors[F.slices].max() < 0.02 < 0.1 < errors[[3, -4]].min()
