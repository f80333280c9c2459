"""`from_scan`."""

import warnings

import numpy as np
import pytest
from helpers import SCANS, cube, needs_scans, part, relative, square
from reference import gaussian, posed_gaussian

import odl_pixeldriven as pd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

from_scan, FAN = pd.PixelDrivenRayTransform.from_scan, {"src_radius": 8, "det_radius": 4}
BLOBS = [((0.3, -0.2, 0.1), 0.12), ((-0.35, 0.1, -0.25), 0.1), ((0.0, 0.4, 0.3), 0.11)]


def measure(angles, shape, centre, width, roll=0, **beam):
    ndim, low = len(shape) + 1, -width * (np.array(centre) + 0.5)
    if ndim == 3:
        beam["det_axes_init"] = [(np.cos(roll), 0, np.sin(roll)), (-np.sin(roll), 0, np.cos(roll))]
    panel, space = part(low, low + width * np.array(shape), shape), [square(64), cube(64)][ndim - 2]
    poses = pd.PixelDrivenRayTransform.from_angles(
        space, angles, panel, degrees=True, pixel="auto", **beam
    ).vectors
    return sum(posed_gaussian(poses, shape, centre[:ndim], size) for centre, size in BLOBS)


def assert_inverts(A, data):
    wanted = sum(gaussian(A.domain, centre[: A.domain.ndim], size) for centre, size in BLOBS)
    assert relative(pd.fbp_op(A)(data), wanted) < 0.05
    assert (A.pixel, A.profile, A.domain.dtype) == ("area", "box", "float32")


@pytest.mark.parametrize(
    ("stop", "centre", "beam", "pixels"),
    [(180, 42.3, {}, 86), (360, 42.3, {}, 94), (360, 14.2, {}, 151), (-360, 47, FAN, 94)],
)
def test_slices(stop, centre, beam, pixels):
    angles, width = np.linspace(0, stop, 120, endpoint=False), 0.036 if beam else 0.024
    data = measure(angles, (90,), [centre], width, **beam)
    A = from_scan(data, np.abs(angles), degrees=True, bin_width=width, **beam)
    assert (A.domain.shape, *A.domain.cell_sides) == ((pixels,) * 2, *[pytest.approx(0.024)] * 2)
    assert_inverts(A, data)
    B = from_scan(data, np.abs(angles), degrees=True, bin_width=width, centre_bin=centre, **beam)
    assert_inverts(B, data)


@pytest.mark.parametrize(
    ("roll", "beam", "kernel"), [(0, {}, "stack"), (0.05, {}, "3D"), (0.05, FAN, "3D")]
)
def test_volumes(roll, beam, kernel):
    angles, width = np.arange(0, 360, 4), 0.048 if beam else 0.032
    data = measure(angles, (64, 48), (30.4, 21), width, roll, **beam)
    A = from_scan(data, angles, degrees=True, bin_width=width, centre_row=21, **beam)
    assert (A.domain.shape, A.kernel_info.kernel) == ((66, 66, 48), kernel)
    assert_inverts(A, data)
    given = {"centre_bin": 30.4, "centre_row": 21, "roll": roll, "pixel_size": 0.064}
    B = from_scan(data, angles, degrees=True, bin_width=width, **given, **beam)
    assert B.domain.shape == (33, 33, 48 if kernel == "stack" else 24)


@pytest.mark.extras
def test_a_dask_array_gives_the_same_axis():
    da, angles = pytest.importorskip("dask.array"), np.arange(0, 360, 6)
    data = measure(angles, (64, 111), (30.4, 55), 0.025, 0.05)
    A, B = (from_scan(x, angles, degrees=True) for x in (data, da.from_array(data, (9, 64, 111))))
    assert np.abs(A.vectors.centres - B.vectors.centres).max() < 0.05
    assert np.abs(A.vectors.u - B.vectors.u).max() < 0.002


def test_fine_pixels_are_areas_too_unless_asked():
    given = np.ones((4, 9)), [0, 1, 2, 3]
    assert from_scan(*given, centre_bin=4, pixel_size=0.2).pixel == "area"
    assert from_scan(*given, centre_bin=4, pixel_size=0.2, pixel="auto").pixel == "point"


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("not determine the centre.*pass `centre_bin`", {}),
        ("`centre_bin` is 99, off", {"centre_bin": 99}),
        ("`centre_bin` is nan", {"centre_bin": np.nan}),
        ("`roll` is 2, but it is in radians", {"roll": 2}),
        ("a fan needs both", {"src_radius": 3}),
        ("`pixel_size` is 0", {"pixel_size": 0, "centre_bin": 20}),
    ],
)
def test_refuses(message, arguments):
    with pytest.raises(ValueError, match=message):
        from_scan(np.random.default_rng(0).random((60, 40)), np.arange(60) * 0.1, **arguments)


@needs_scans
def test_the_cylinder_as_its_file_has_it():
    scan = np.load(SCANS / "cylinder.npz")
    lengths = {key: scan[key] for key in ("bin_width", "src_radius", "det_radius")}
    A = from_scan(scan["sinogram"], -scan["angles_deg"], degrees=True, **lengths)
    assert A.domain.shape == (175, 175, 135)
    assert np.rad2deg(A.angles) == pytest.approx(scan["angles_deg"])
    assert np.rad2deg(A.vectors.u[0, 2] / scan["bin_width"]) == pytest.approx(-0.85, abs=0.1)


def offset_scan(span):
    angles = np.arange(170) * span / 170
    scanner = {"degrees": True, "centre_bin": 15.3}
    A = pd.PixelDrivenRayTransform.from_scan(np.zeros((170, 80)), angles, **scanner)
    phantom = [pd.exact.Ellipse(1, (50, 40), (3, 2))]
    return pd.exact.sinogram(phantom, A).data, angles, scanner, phantom


def test_an_offset_detector_with_most_of_a_turn_gets_the_whole_image():
    data, angles, scanner, phantom = offset_scan(340)
    with warnings.catch_warnings(action="error", category=pd.ScanWarning):
        A = pd.PixelDrivenRayTransform.from_scan(data, angles, **scanner)
    assert A.domain.shape == (128, 128)
    image = pd.reconstruct_tv(A, data, tolerance=0, steps=100)
    assert relative(image, pd.exact.cell_averages(phantom, A.domain)) < 0.05
    with pytest.warns(pd.ScanWarning, match="only a full circle"):
        pd.fbp_op(A)


def test_an_offset_detector_with_half_a_turn_is_not_cropped_in_silence():
    data, angles, scanner, _ = offset_scan(180)
    with pytest.warns(pd.ScanWarning, match="holds only the middle of the object"):
        pd.PixelDrivenRayTransform.from_scan(data, angles, **scanner)


@pytest.mark.filterwarnings("error::odl_pixeldriven.ScanWarning")
@pytest.mark.parametrize("span", [180, 360])
def test_masked_rays_are_left_out(span):
    angles, scanner = np.arange(180) * span / 180, {"degrees": True, "bin_width": 1 / 56}
    true = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((180, 128)), angles, centre_bin=66.3, **scanner
    )
    data = pd.exact.sinogram(pd.exact.shepp_logan(), true).data
    data[:, [20, 50, 51, 90]] = data[[0, 33, 34]] = np.nan
    data[np.random.default_rng(0).random(data.shape) < 0.02] = 1e6
    masked = np.ma.masked_array(data, ~(data < 1e5))
    assert pd.find_axis(masked, angles, degrees=True).centre_bin == pytest.approx(66.3, abs=0.25)
    A = pd.PixelDrivenRayTransform.from_scan(masked, angles, **scanner)
    image = pd.reconstruct_tv(A, pd.remove_rings(A, masked), "auto", margin="auto")
    assert relative(image, pd.exact.cell_averages(pd.exact.shepp_logan(), A.domain)) < 0.1
