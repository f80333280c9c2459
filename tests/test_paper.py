"""The paper's rates, the reference figures, and the advice that follows from them."""

import warnings

import numpy as np
import odl
import pytest
from helpers import (
    apply,
    arc,
    fan,
    parallel,
    part,
    relative,
    square,
)

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo


def half_turn(views, bins):
    return tomo.Parallel2dGeometry(
        part(-np.pi / 2 / views, np.pi - np.pi / 2 / views, views), part(-1, 1, bins)
    )


@pytest.mark.parametrize(
    ("P", "N", "whole", "worst"),
    [
        (100, 100, 0.0357, 0.0204),
        (200, 200, 0.0445, 0.0725),
        (400, 400, 0.0302, 0.0720),
        (100, 211, 0.0353, 0.0207),
        (200, 644, 0.0190, 0.0128),
        (400, 2177, 0.0100, 0.0076),
    ],
)
def test_reference_errors_of_the_disc(P, N, whole, worst):
    A = pd.PixelDrivenRayTransform(square(N, "float32"), half_turn(N // 10, P))
    found, per_view = exact.l2_errors(exact.disc(), A)
    assert (found, per_view.max()) == pytest.approx((whole, worst), abs=1e-4)


def percent_errors(space, geometry, *models):
    image, wanted = (
        exact.cell_averages(exact.shepp_logan(), space),
        exact.sinogram(exact.shepp_logan(), geometry),
    )
    for pixel, profile in models:
        found = apply(
            pd.PixelDrivenRayTransform(space, geometry, pixel=pixel, profile=profile), image
        )
        views = np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
        yield 100 * relative(found, wanted)
        yield 100 * views.max()


@pytest.mark.parametrize(
    ("N", "P", "wanted"),
    [
        (512, 512, [0.82, 6.74, 0.45, 0.60, 0.35, 0.48]),
        (256, 512, [3.22, 19.45, 1.07, 1.50, 1.10, 2.17]),
        (512, 128, [0.85, 1.27, 0.88, 1.27, 0.12, 0.21]),
    ],
)
def test_reference_accuracy_of_the_pixel_models(N, P, wanted):
    found = percent_errors(
        square(N, "float32"), half_turn(180, P), ("point", "hat"), ("area", "hat"), ("area", "box")
    )
    assert list(found) == pytest.approx(wanted, rel=0.05)


@pytest.mark.sweep
def test_area_gains_as_much_in_fan_beam():
    geometry = tomo.FanBeamGeometry(part(0, 2 * np.pi, 60), part(-2, 2, 512), 4, 4)
    point, _, area, area_worst = percent_errors(
        square(256, "float32"), geometry, ("point", "hat"), ("area", "hat")
    )
    assert area < min(1.07 * 1.1, point / 2.5)
    assert area_worst < 1.5 * 1.1


@pytest.mark.parametrize("radii", [{}, {"src_radius": 3, "det_radius": 2}])
def test_convergent_setups_have_their_rate(radii):
    errors, ratios = [], []
    for bins in 16, 64:
        A = pd.PixelDrivenRayTransform(*pd.convergent_setup(bins, 0.5, constant=4, **radii))
        errors.append(exact.l2_errors(exact.disc(0.5, (0.2, 0.1)), A, subangles=2)[0])
        report = pd.resolution_report(A)
        ratios.append(np.array([report.pixel_ratio, report.angle_ratio]) / report.bin_width**0.5)
    assert errors[1] < errors[0] / 4**0.5
    assert np.array(ratios) == pytest.approx(4, rel=0.1)


def test_backprojection_converges():
    errors = []
    for n in 16, 64:
        A = pd.PixelDrivenRayTransform(square(n), parallel(n, n))
        found = A.adjoint(A.range.element(lambda x: x[1] ** 2 + 0 * x[0]))
        errors.append(relative(found, np.pi / 2 * sum(x * x for x in A.domain.meshgrid)))
    assert errors[1] < errors[0] / 12


def test_landweber_reaches_the_reference_residual():
    A = pd.PixelDrivenRayTransform(square(300, "float32"), half_turn(100, 300))
    data, x = A(odl.phantom.shepp_logan(A.domain, modified=True)), A.domain.zero()
    odl.solvers.landweber(A, x, data, niter=500)
    assert relative(A(x), as_numpy(data)) == pytest.approx(2.7e-3, rel=0.1)


def test_report():
    report = pd.resolution_report(pd.PixelDrivenRayTransform(square(50), half_turn(10, 100)))
    found = report.pixel_ratio, report.bin_term, report.angle_term, report.pixel_term
    assert found == pytest.approx((2, 0.02**0.5, np.pi / 10 / 0.02, 2 * 3**0.5))
    assert 'pixel="area"' in str(report)
    for geometry in fan(bins=64), arc(bins=62):
        report = pd.resolution_report(pd.PixelDrivenRayTransform(square(40), geometry))
        assert (report.pixel_ratio, report.bin_term) == pytest.approx(
            (1, (0.05 * np.log(20)) ** 0.5)
        )


@pytest.mark.parametrize(
    ("bins", "pixel", "count"), [(40, "point", 0), (41, "point", 1), (99, "area", 0)]
)
def test_warns_once_of_wide_pixels(bins, pixel, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        A = pd.PixelDrivenRayTransform(square(32), half_turn(20, bins), pixel=pixel)
        pd.fbp_op(A), A.subset([1]), A.adjoint
    assert [(w.category, w.filename) for w in caught] == [(pd.ResolutionWarning, __file__)] * count
    assert all('pixel="area"' in str(w.message) for w in caught)
