"""Exact data against closed forms and brute force."""

import numpy as np
import odl
import pytest
from helpers import (
    apply,
    arc,
    assert_close,
    fan,
    parallel,
    part,
    square,
    wobble,
)
from reference import miss_distances

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, edited_geometry

GEOMETRIES = [
    parallel(det_axis_init=(1, 0.3)),
    fan(src_shift_func=wobble),
    arc(radius=5),
    arc(radius=20, det_axis_init=(-1, 0)),
]


@pytest.mark.parametrize("n", [1, 2, 7, 300])
def test_cell_averages_keep_the_mass(n):
    phantom = exact.shepp_logan()
    mass = sum(np.pi * e.value * e.axes[0] * e.axes[1] for e in phantom)
    assert as_numpy(exact.cell_averages(phantom, square(n))).mean() * 4 == pytest.approx(
        mass, rel=1e-11
    )


def test_cell_averages_match_odls_phantom():
    fine = square(800, nodes_on_bdry=True)
    coarse = (
        as_numpy(odl.phantom.shepp_logan(fine, modified=True))
        .reshape(20, 40, 20, 40)
        .mean(axis=(1, 3))
    )
    assert_close(exact.cell_averages(exact.shepp_logan(), square(20)), coarse, 0.02)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_line_integrals_of_a_disc(geometry):
    chords = 2 * np.sqrt(np.maximum(0.25 - miss_distances(geometry, (0.2, -0.3)) ** 2, 0))
    assert_close(
        exact.sinogram(exact.disc(0.5, (0.2, -0.3)), geometry, average=False), chords, 1e-10
    )


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_bin_averages_and_errors_against_fine_sampling(geometry):
    ends, detector = geometry.det_params, geometry.detector
    extra = [detector.radius] if hasattr(detector, "radius") else []
    fine = type(detector)(part(ends.min_pt, ends.max_pt, 40 * 1000), detector.axis, *extra)
    phantom = exact.shepp_logan()
    samples = exact.sinogram(phantom, edited_geometry(geometry, detector=fine), average=False)
    samples = samples.reshape(12, 40, 1000)
    A = pd.PixelDrivenRayTransform(square(), geometry)
    data = exact.sinogram(phantom, A)
    assert_close(data, samples.mean(axis=2), 2e-5)
    whole, per_view = exact.l2_errors(phantom, A, data)
    assert_close(per_view, np.sqrt(samples.var(axis=2).mean(axis=1) * ends.extent), 1e-3)
    assert whole == pytest.approx(np.sqrt(np.mean(per_view**2) * geometry.motion_params.extent[0]))


def test_bin_averages_of_a_disc_in_closed_form():
    s = np.clip(np.linspace(-1.5, 1.5, 41), -0.6, 0.6)
    integral = s * np.sqrt(0.36 - s**2) + 0.36 * np.arcsin(s / 0.6)
    assert_close(exact.sinogram(exact.disc(), parallel())[5], np.diff(integral) * 40 / 3, 1e-9)


def test_whole_error_between_the_angles():
    phantom = exact.disc(0.3, (0.5, 0))
    A, fine = (pd.PixelDrivenRayTransform(square(), parallel(views)) for views in (6, 30))
    data = apply(A, exact.cell_averages(phantom, A.domain))
    wanted = exact.l2_errors(phantom, fine, np.repeat(data, 5, axis=0))[0]
    assert exact.l2_errors(phantom, A, subangles=5)[0] == pytest.approx(wanted)
