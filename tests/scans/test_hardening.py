"""`correct_beam_hardening`, on exact line integrals with a spectrum."""

import numpy as np
import odl
import pytest
from helpers import SCANS, apply, assert_close, needs_scans, part, relative
from scipy import ndimage

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import tomo
from odl_pixeldriven.exact import Ellipse

pytestmark = pytest.mark.filterwarnings("error::odl_pixeldriven.ScanWarning")

from_scan = pd.PixelDrivenRayTransform.from_scan
AREA = {"pixel": "area", "profile": "box"}
PINS = [Ellipse(1, (0.05, 0.06), centre) for centre in ((0.3, 0.1), (-0.25, 0.2), (0, -0.35))]
BODY = [Ellipse(1, (0.8, 0.7)), Ellipse(-1, (0.1, 0.07), (0.1, 0.42))]
HOLES = [pin._replace(value=-1) for pin in PINS]


def scanner(span=180, width=2.0):
    angles = np.arange(240) * span / 240
    return from_scan(
        np.zeros((240, 200)), angles, degrees=True, bin_width=width / 200, centre_bin=99.5
    )


A = scanner()


def polychromatic(soft, dense=0.0, share=0.35):
    energies = np.linspace(0.25, 1, 16)
    photoelectric = (energies / 0.5) ** -3
    spectrum = (1 - energies) * np.exp(-0.2 * photoelectric)
    exponents = np.multiply.outer(soft, 1 - share + share * photoelectric)
    exponents += np.multiply.outer(dense, 1.5 + 5 * photoelectric)
    return -np.log(np.exp(-1.5 * exponents) @ spectrum / spectrum.sum())


def lengths(phantom, B=A):
    return exact.sinogram(phantom, B).data


def unevenness(data, phantom, B=A):
    inside = ndimage.binary_erosion(
        exact.cell_averages(phantom, B.domain).data > 0.99, iterations=5
    )
    return ndimage.gaussian_filter(apply(pd.fbp_op(B), data), 1.5)[inside].std()


def test_one_material_gets_a_rising_convex_curve_that_keeps_the_mean():
    data, seen = polychromatic(lengths(BODY)), []
    before = data.copy()
    corrected = pd.correct_beam_hardening(A, data, progress=seen.append)
    assert_close(data, before, 0)
    assert unevenness(corrected, BODY) < unevenness(data, BODY) / 5
    assert corrected.mean() == pytest.approx(data.mean())
    grid = np.linspace(0.05, data.max(), 20)
    order = np.argsort(data.ravel())
    curve = np.interp(grid, data.ravel()[order], corrected.ravel()[order])
    assert (np.diff(curve) > 0).all()
    assert (np.diff(curve, 2) > -1e-6).all()
    assert seen[-1] == 1
    assert_close(pd.correct_beam_hardening(A, 1e20 * data), 1e20 * corrected, 1e-3)


def test_the_streaks_of_metal_fade():
    data = polychromatic(lengths(BODY + HOLES), lengths(PINS))
    corrected = pd.correct_beam_hardening(A, data)
    assert unevenness(corrected, BODY + HOLES) < unevenness(data, BODY + HOLES) / 3


@pytest.mark.parametrize(
    "kind", ["flat", "textured", "dense parts", "truncated", "negative", "zero"]
)
def test_data_without_hardening_stay(kind):
    rng = np.random.default_rng(0)
    spots = zip(rng.uniform(-0.2, 0.2, 100), rng.uniform(-0.4, 0.4, (100, 2)), strict=True)
    extra = {
        "textured": [Ellipse(value, (0.03, 0.05), centre) for value, centre in spots],
        "dense parts": [pin._replace(value=5) for pin in PINS],
    }
    B = scanner(width=1.0) if kind == "truncated" else A
    data = rng.normal(lengths(BODY + extra.get(kind, []), B), 0.002)
    data *= {"negative": -1, "zero": 0}.get(kind, 1)
    assert_close(pd.correct_beam_hardening(B, data), data, 0)


def test_a_limited_scan_comes_nearer_to_a_linear_one():
    B = scanner(span=150)
    linear = lengths(BODY, B)
    data = polychromatic(linear)
    linear *= data.mean() / linear.mean()
    assert relative(pd.correct_beam_hardening(B, data), linear) < 0.5 * relative(data, linear)


def test_masked_rays_are_ignored_and_stay_masked():
    data = polychromatic(lengths(BODY))
    wanted = pd.correct_beam_hardening(A, data)
    data[:, 70] = np.nan
    found = pd.correct_beam_hardening(A, np.ma.masked_invalid(data))
    assert (found.mask == np.isnan(data)).all()
    assert np.abs(found - wanted).max() < 0.01 * wanted.max()


def volume_scan(kind):
    space = odl.uniform_discr([-1, -1, -0.25], [1, 1, 0.25], (64, 64, 16), dtype="float32")
    turn, panel = part(0, 2 * np.pi, 100), part([-1, -0.25], [1, 0.25], (64, 16))
    geometry = {
        "stack": tomo.Parallel3dAxisGeometry(turn, panel),
        "cone": tomo.ConeBeamGeometry(turn, panel, 8, 0),
        "helix": tomo.ConeBeamGeometry(
            part(0, 6 * np.pi, 300), panel, 8, 0, pitch=0.3, offset_along_axis=-0.45
        ),
    }[kind]
    B = pd.PixelDrivenRayTransform(space, geometry, **AREA)
    long = odl.uniform_discr([-1, -1, -1], [1, 1, 1], (128, 128, 64), dtype="float32")
    x, y, z = long.meshgrid
    body = (x / 0.85) ** 2 + (y / 0.7) ** 2 + 0 * z < 1
    return B, apply(pd.PixelDrivenRayTransform(long, geometry, **AREA), 1.0 * body)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["stack", "cone", "helix"])
def test_volumes(kind):
    B, linear = volume_scan(kind)
    data = polychromatic(linear)
    linear = linear * data.mean() / linear.mean()
    assert relative(pd.correct_beam_hardening(B, data), linear) < 0.4 * relative(data, linear)
    assert relative(pd.correct_beam_hardening(B, linear), linear) < 0.005


@pytest.mark.extras
@pytest.mark.parametrize("pins", [[], PINS])
def test_a_dask_array_comes_back_lazily(pins):
    da = pytest.importorskip("dask.array")
    data = polychromatic(lengths(BODY + HOLES), lengths(pins) if pins else 0.0)
    lazy = pd.correct_beam_hardening(A, da.from_array(data, (50, 64)))
    assert_close(lazy.compute(), pd.correct_beam_hardening(A, data), 1e-3)


def test_the_check_reports_mild_hardening_in_its_text_alone():
    report = pd.check_scan(A, polychromatic(lengths(BODY), share=0.2))
    assert not report.findings
    assert "`correct_beam_hardening`" in str(report)
    assert "hardening" not in str(pd.check_scan(A, lengths(BODY)))


def measured(name):
    scan = np.load(SCANS / f"{name}.npz")
    keys = {"bin_width", "centre_bin", "src_radius", "det_radius"} & set(scan)
    data = scan["sinogram"].astype("float32")
    scanner = {key: float(scan[key]) for key in keys}
    return from_scan(data, scan["angles_deg"], degrees=True, check=False, **scanner), data


@needs_scans
@pytest.mark.sweep
@pytest.mark.parametrize(("name", "left"), [("disc", 1 / 3), ("casting", 1 / 2)])
def test_hardened_measured_scans(name, left):
    B, data = measured(name)
    assert list(pd.check_scan(B, data).findings) == ["hardening"]
    corrected = pd.correct_beam_hardening(B, data)
    before, after = (ndimage.gaussian_filter(apply(pd.fbp_op(B), x), 2) for x in (data, corrected))
    inside = ndimage.binary_erosion(after > 0.7 * np.quantile(after, 0.9), iterations=6)
    assert after[inside].std() < left * before[inside].std()
    assert not pd.check_scan(B, corrected).findings


@needs_scans
@pytest.mark.parametrize("name", ["tooth", "walnut"])
def test_other_measured_scans_stay(name):
    B, data = measured(name)
    assert_close(pd.correct_beam_hardening(B, data), data, 0)
