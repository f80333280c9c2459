"""The field of view that the stopping rule watches, against elementary geometry."""

import numpy as np
import odl
import pytest
from helpers import cube, part, square

import odl_pixeldriven as pd
from odl_pixeldriven._compat import tomo
from odl_pixeldriven._operators.lookup import engine_of
from odl_pixeldriven._solvers.visibility import FieldOfView

TURN = part(0, 2 * np.pi, 120)


def watched(space, geometry):
    engine = engine_of(pd.PixelDrivenRayTransform(space, geometry))
    weights = np.empty(space.shape, np.uint8)
    FieldOfView.of(engine.image, engine.rays).write_weights(engine.image, weights)
    return weights > 0


@pytest.mark.parametrize(
    ("geometry", "radius"),
    [
        (tomo.Parallel2dGeometry(part(0, np.pi, 90), part(-0.8, 0.8, 40)), 0.8),
        (tomo.Parallel2dGeometry(TURN, part(-0.2, 0.8, 40)), 0.8),
        (tomo.Parallel2dGeometry(part(0, 1.5 * np.pi, 90), part(-0.8, 0.2, 40)), 0.8),
        (tomo.FanBeamGeometry(TURN, part(-2, 2, 40), 1.6, 1.6), 1.6 * np.sin(np.arctan(2 / 3.2))),
        (
            tomo.FanBeamGeometry(
                part(0, 4.5, 90), part(-0.4, 0.4, 40), 2, 2, det_curvature_radius=4
            ),
            2 * np.sin(0.4),
        ),
    ],
)
@pytest.mark.parametrize("shape", [(300, 300), (40, 70)])
def test_it_is_the_disc_that_the_far_end_of_the_detector_touches(geometry, radius, shape):
    space = odl.uniform_discr([-1, -1], [1, 1], shape)
    radii, found = np.hypot(*space.meshgrid), watched(space, geometry)
    assert found[radii < radius].all()
    assert not found[radii > 1.2 * radius].any()


@pytest.mark.parametrize("shape", [(40, 40, 40), (30, 50, 20), (20, 20, 60)])
def test_it_holds_the_middle_of_a_wide_cone(shape):
    """A backprojection is weakest there, by its weights."""
    space = odl.uniform_discr([-1] * 3, [1] * 3, shape)
    found = watched(space, tomo.ConeBeamGeometry(TURN, part([-3, -0.8], [3, 0.8], (20, 20)), 2, 0))
    x, y, z = space.meshgrid
    heights = np.abs(z) / (0.8 * (2 - np.hypot(x, y)) / 2)
    assert found[heights < 1].all()
    assert not found[np.broadcast_to(np.abs(z) > 0.85, shape)].any()


def test_it_holds_the_whole_length_of_a_helix():
    turns, panel = part(0, 12 * np.pi, 360), part([-1, -0.2], [1, 0.2], (20, 8))
    space = cube(24)
    found = watched(
        space, tomo.ConeBeamGeometry(turns, panel, 3, 0, pitch=0.5, offset_along_axis=-1.5)
    )
    x, y, z = space.meshgrid
    assert found[np.hypot(x, y) + 0 * z < 0.9].all()


def test_a_single_view_watches_its_strip():
    space = square(32)
    found = watched(space, tomo.Parallel2dGeometry(part(-0.1, 0.1, 1), part(-0.2, 0.5, 10)))
    x, y = space.meshgrid
    assert (found == ((x > -0.2) & (x < 0.5) & np.isfinite(y))).all()
