"""`find_axis`."""

import numpy as np
import pytest
from helpers import SCANS, cube, needs_scans, part, square
from reference import posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven import exact

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::odl_pixeldriven.ResolutionWarning"
)

FAN = {"src_radius": 3, "det_radius": 1}


def bins_around(centre, count, width):
    return part((-0.5 - centre) * width, (count - 0.5 - centre) * width, count)


def noisy(data, seed=0):
    return data + np.random.default_rng(seed).normal(0, 0.03 * data.max(), data.shape)


@pytest.mark.parametrize(
    ("angles", "centre", "width", "beam"),
    [
        (np.arange(180), 70.3, 0.016, {}),
        (np.linspace(200, 20, 121), 88.6, 0.016, {}),
        (np.arange(0, 270, 2), 76.45, 0.016, {}),
        (np.arange(0, 360, 2), 20.7, 0.008, {}),
        (np.arange(0, 360, 3), 85.25, 0.02, FAN),
        (np.arange(200) * 137.5, 138.1, 0.01, FAN),
    ],
)
def test_noisy_simulations(angles, centre, width, beam):
    for seed, sign in enumerate((1, -1)):
        geometry = pd.PixelDrivenRayTransform.from_angles(
            square(),
            sign * angles,
            bins_around(centre, 160, width),
            degrees=True,
            angle_weights="sparse",
            **beam,
        )
        data = noisy(exact.sinogram(exact.shepp_logan(), geometry).data, seed)
        axis = pd.find_axis(data, angles, degrees=True, bin_width=width, **beam)
        assert axis == (pytest.approx(centre, abs=0.25), 0, bool(beam) and sign < 0)


@pytest.mark.parametrize(
    ("stop", "centre", "beam"), [(360, 43.3, FAN), (360, 17.6, FAN), (180, 50.8, {})]
)
def test_rolled_panels(stop, centre, beam):
    rng, roll, angles = (
        np.random.default_rng(0),
        np.deg2rad(-1.5),
        np.linspace(0, stop, 90, endpoint=False),
    )
    panel = bins_around(centre, 96, 0.03).append(bins_around(31.5, 64, 0.03))
    axes = [(np.cos(roll), 0, np.sin(roll)), (-np.sin(roll), 0, np.cos(roll))]
    poses = pd.PixelDrivenRayTransform.from_angles(
        cube(), -angles if beam else angles, panel, degrees=True, det_axes_init=axes, **beam
    ).vectors
    data = sum(
        posed_gaussian(
            poses, (96, 64), rng.uniform(-0.5, 0.5, 3) * [1, 1, 1.5], rng.uniform(0.04, 0.12)
        )
        for _ in range(25)
    )
    axis = pd.find_axis(noisy(data), angles, degrees=True, bin_width=0.03, **beam)
    assert axis == (
        pytest.approx(centre, abs=0.25),
        pytest.approx(roll, abs=np.deg2rad(0.3)),
        bool(beam),
    )


def test_warns_where_the_data_do_not_decide():
    angles = np.arange(0, 360, 3)
    A = pd.PixelDrivenRayTransform.from_angles(
        square(), angles, bins_around(30.2, 64, 0.04), degrees=True, **FAN
    )
    disc, head = (
        exact.sinogram(phantom, A).data for phantom in (exact.disc(), exact.shepp_logan())
    )
    with pytest.warns(UserWarning, match="not decide the direction"):
        axis = pd.find_axis(noisy(disc), angles, degrees=True, bin_width=0.04, **FAN)
    assert axis == (pytest.approx(30.2, abs=0.25), 0, False)
    white = np.random.default_rng(0).normal(size=disc.shape)
    for data, views in (white, 120), (white, 60), (0 * white, 120), (0 * white, 60), (head, 40):
        with pytest.warns(UserWarning, match="not decide the centre"):
            pd.find_axis(data[:views], angles[:views], degrees=True)
    with pytest.warns(UserWarning, match="not decide the roll"):
        pd.find_axis(
            noisy(np.pad(disc[..., None] * np.ones(2), ((0, 0), (0, 0), (19, 19)))),
            angles,
            degrees=True,
        )


@pytest.mark.parametrize(
    ("message", "data", "options"),
    [
        ("for 9 angles", np.ones((20, 9)), {}),
        ("too small", np.ones((9, 5)), {}),
        ("holds NaN", np.full((9, 20), np.nan), {}),
        ("a fan needs both", np.ones((9, 20)), {"src_radius": 3}),
    ],
)
def test_refuses(message, data, options):
    with pytest.raises(ValueError, match=message):
        pd.find_axis(data, np.arange(9) * 0.7, **options)


@needs_scans
@pytest.mark.parametrize("name", ["walnut", "tooth", "cylinder"])
def test_measured_scans(name):
    scan = np.load(SCANS / f"{name}.npz")
    lengths = {key: float(scan[key]) for key in ("bin_width", *FAN) if key in scan}
    axis = pd.find_axis(scan["sinogram"], -scan["angles_deg"], degrees=True, **lengths)
    assert axis.centre_bin == pytest.approx(scan["centre_bin"], abs=0.5)
    assert np.rad2deg(axis.roll) == pytest.approx(scan.get("roll_deg", 0), abs=0.3)
    assert axis.reversed == ("src_radius" in scan)
