"""`find_axis`."""

import pickle
import warnings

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
@pytest.mark.sweep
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
    with pytest.warns(UserWarning, match="not determine the direction"):
        axis = pd.find_axis(noisy(disc), angles, degrees=True, bin_width=0.04, **FAN)
    assert axis == (pytest.approx(30.2, abs=0.25), 0, False)
    white = np.random.default_rng(0).normal(size=disc.shape)
    for data, views in (white, 120), (white, 60), (0 * white, 120), (0 * white, 60), (head, 40):
        with pytest.warns(UserWarning, match="not determine the centre"):
            pd.find_axis(data[:views], angles[:views], degrees=True)
    u, v = np.ogrid[-30.2:33:1, -19.5:20]
    ball = np.broadcast_to(np.exp(-(u * u + v * v) / 60), (120, 64, 40))
    with pytest.warns(UserWarning, match="not determine the roll.*taken to be 0"):
        assert pd.find_axis(noisy(ball), angles, degrees=True).roll == 0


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


def head(angles, centre, count=256, width=1 / 120, phantom=None, **beam):
    A = pd.PixelDrivenRayTransform.from_angles(
        square(),
        angles,
        bins_around(centre, count, width),
        degrees=True,
        angle_weights="sparse",
        **beam,
    )
    return exact.sinogram(phantom or exact.shepp_logan(), A, average=False).data


def verdict(data, angles, centre, tolerance=0.5, **lengths):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        off = pd.find_axis(data, angles, degrees=True, **lengths).centre_bin - centre
    if any("the centre" in str(warning.message) for warning in caught):
        return "objects"
    return "right" if abs(off) <= tolerance else f"wrong by {off:.2f}"


def test_truncation_dead_bins_and_constants_do_no_harm():
    both_ends, half, full = np.linspace(0, 180, 361), np.arange(180), np.arange(360)
    assert verdict(head(both_ends, 107.5, width=1 / 256), both_ends, 107.5, 0.1) == "right"
    for angles in half, full:
        data = head(angles, 123.5)
        data[:, 230] = 9.2
        assert verdict(data, angles, 123.5, 0.1) == "right"
    data = head(half, 123.5)
    plain, raised = (pd.find_axis(2 * data / data.max() + x, half, degrees=True) for x in (0, 5))
    assert raised == pytest.approx(plain, abs=1e-3)


def test_objects_to_angles_that_cannot_be_the_scans():
    full = np.arange(360)
    moved = [e._replace(centre=np.add(e.centre, (0.4, 0.1))) for e in exact.shepp_logan()]
    data = head(full, 123.5, width=1 / 80, phantom=moved)
    with pytest.warns(UserWarning, match="look like a full turn"):
        pd.find_axis(data, full / 2, degrees=True)
    assert verdict(data[:180], full[::2], 123.5) == "objects"


def test_one_warning_and_the_middle_for_a_sixth_of_a_fan():
    data = head(np.arange(60), 130, 280, 0.01, **FAN)
    with pytest.warns(UserWarning, match="less than half a turn") as caught:
        axis = pd.find_axis(
            data,
            np.arange(60),
            degrees=True,
            bin_width=0.01,
            **FAN,
        )
    assert (axis, len(caught), str(caught[0].message).count("the centre")) == (
        (139.5, 0, False),
        1,
        1,
    )


@pytest.mark.parametrize("stop", [180, 360])
@pytest.mark.parametrize(("rows", "degrees"), [(16, 2), (64, 8)])
@pytest.mark.sweep
def test_few_rows_and_large_rolls(stop, rows, degrees):
    rng, roll, angles = np.random.default_rng(0), np.deg2rad(degrees), np.arange(0, stop, 1.5)
    panel = bins_around(60.2, 128, 0.02).append(bins_around((rows - 1) / 2, rows, 0.02))
    axes = [(np.cos(roll), 0, np.sin(roll)), (-np.sin(roll), 0, np.cos(roll))]
    A = pd.PixelDrivenRayTransform.from_angles(
        cube(), angles, panel, degrees=True, det_axes_init=axes
    )
    places = rng.uniform(-0.6, 0.6, (30, 3)) * [1, 1, rows / 60]
    data = sum(posed_gaussian(A.vectors, (128, rows), x, rng.uniform(0.03, 0.1)) for x in places)
    axis = pd.find_axis(data + rng.normal(0, 0.003 * data.max(), data.shape), angles, degrees=True)
    assert axis == (pytest.approx(60.2, abs=0.25), pytest.approx(roll, abs=np.deg2rad(0.3)), False)


def random_verdict(seed, troubles):
    rng = np.random.default_rng([seed, troubles])
    kinds = ["wide", "noisy", "dead", "rings", "flicker", "short", "few", "aside", "angles"]
    has, beam = set(rng.choice(kinds, troubles)), FAN if seed % 3 == 0 else {}
    span = 360 if beam or seed % 3 == 1 else 180
    views = rng.integers(20, 60) if "few" in has else rng.choice([1, 2]) * 180
    angles = np.linspace(0, span, views + (ends := rng.integers(2)), endpoint=bool(ends))
    angles = angles[: round(views * rng.uniform(0.6, 1))] if "short" in has else angles
    phantom = [exact.Ellipse(0.3, rng.uniform(0.6, 0.8, 2), rng.uniform(-0.1, 0.1, 2))] + [
        exact.Ellipse(rng.uniform(-0.2, 1), rng.uniform(0.02, 0.2, 2), rng.uniform(-0.45, 0.45, 2))
        for _ in range(rng.integers(3, 20))
    ]
    centre = 79.5 + rng.uniform(-1, 1) * (100 if "aside" in has else 10)
    width = (4 / 3 if beam else 1) / 70 / (rng.uniform(1.5, 4) if "wide" in has else 1)
    start = rng.uniform(0, 360)
    data = head(angles + start, centre, 160, width, phantom, **beam)
    data /= data.max()
    data += rng.normal(0, rng.uniform(0.02, 0.15) if "noisy" in has else 0.005, data.shape)
    data += rng.normal(0, 0.02, 160) * ("rings" in has) + rng.normal(0, 0.03, (len(data), 1)) * (
        "flicker" in has
    )
    data[:, rng.integers(160, size=3 * ("dead" in has))] = 9.2
    given = angles * (180 / span * (2 if span == 180 else 1) if "angles" in has else 1)
    return verdict(data, given + start, centre, bin_width=width, **beam)


@pytest.mark.sweep
def test_random_scans_with_several_troubles():
    assert {random_verdict(seed, 0) for seed in range(9)} == {"right"}
    assert {random_verdict(seed, 1 + seed // 3 % 3) for seed in range(36)} == {"right", "objects"}


@needs_scans
def test_crops_of_measured_half_turns():
    dendrite, neutron = (np.load(SCANS / f"{name}.npz") for name in ("dendrite", "neutron"))
    for start in 450, 480, 510:
        crop = dendrite["sinogram"][:, start : start + 300]
        assert verdict(crop, dendrite["angles_deg"], 629 - start, 2) in ("right", "objects")
    data = -np.log(np.maximum(neutron["counts"] / neutron["counts"][:, :30].mean(), 1e-4))
    for start in 130, 145, 160:
        for views in 229, 230:
            crop, angles = data[:views, start : start + 200], neutron["angles_deg"][:views]
            assert verdict(crop, angles, 245 - start, 1) == "right"


@needs_scans
@pytest.mark.parametrize("name", ["walnut", "tooth", "cylinder"])
def test_measured_scans(name):
    scan = np.load(SCANS / f"{name}.npz")
    lengths = {key: float(scan[key]) for key in ("bin_width", *FAN) if key in scan}
    axis = pd.find_axis(scan["sinogram"], -scan["angles_deg"], degrees=True, **lengths)
    assert axis.centre_bin == pytest.approx(scan["centre_bin"], abs=0.5)
    assert np.rad2deg(axis.roll) == pytest.approx(scan.get("roll_deg", 0), abs=0.3)
    assert axis.reversed == ("src_radius" in scan)


def porous_spheroid(aspect, stop, roll, seed=0):
    """Exact chords through an off-centre spheroid with 25 pores, on a panel of 64 x 64 bins."""
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, stop, 60, endpoint=False)
    u, v = np.meshgrid(np.arange(64) - 30.7, np.arange(64) - 31.5, indexing="ij")
    across, up = u * np.cos(roll) - v * np.sin(roll), u * np.sin(roll) + v * np.cos(roll)

    def chords(centre, radius, height):
        offsets = centre[0] * np.cos(np.deg2rad(angles)) + centre[1] * np.sin(np.deg2rad(angles))
        squares = (across - offsets[:, None, None]) ** 2 + ((up - centre[2]) / height) ** 2
        return 2 * np.sqrt(np.maximum(radius**2 - squares, 0))

    pores = rng.uniform(-11, 11, (25, 3)) * [1, 1, aspect]
    data = chords((2, -1, 1), 22, aspect) - sum(chords(pore, 2, 1) for pore in pores)
    return rng.normal(data, 0.005 * data.max()), angles


@pytest.mark.parametrize("stop", [180, 360])
@pytest.mark.parametrize("aspect", [1, 0.6, 1.3])
def test_the_roll_of_a_rounded_object(aspect, stop):
    data, angles = porous_spheroid(aspect, stop, np.deg2rad(2))
    with warnings.catch_warnings(action="ignore"):  # the check below is the stricter one
        axis = pd.find_axis(data, angles, degrees=True)
    assert axis == (pytest.approx(30.7, abs=0.1), pytest.approx(np.deg2rad(2), abs=0.0035), False)


def test_an_imprecise_centre_is_used_and_its_uncertainty_told():
    angles = np.arange(0, 180, 0.5)
    clean = head(angles, 534.5, 1024, 1 / 480, exact.disc(0.8))
    data = np.random.default_rng(0).normal(clean, 0.15 * clean.max())
    with pytest.warns(pd.ScanWarning, match=r"centre of rotation.* bin 53\d\.\d ± \d"):
        axis = pd.find_axis(data, angles, degrees=True)
    centre, _, _ = axis
    assert abs(centre - 534.5) < 2.5 * axis.centre_error < 10
    assert pickle.loads(pickle.dumps(axis)).centre_error == axis.centre_error
