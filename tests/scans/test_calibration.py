"""`align` as a calibration, on exact integrals along poses that are written out here."""

import pickle

import numpy as np
import odl
import pytest
from helpers import SCANS, needs_scans, part, relative
from test_align import balls

import odl_pixeldriven as pd
from odl_pixeldriven._scans.alignment import calibration

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Transform = pd.PixelDrivenRayTransform
TRUE = {"centre": 2.0, "slant": np.deg2rad(3), "distance": 130.0, "angle_step": 380 / 360}
GIVEN = {"centre": 0.0, "slant": 0.0, "distance": 100.0, "angle_step": 1.0, "roll": 0.0}
ACCURACY = {"centre": 0.05, "slant": 0.004, "distance": 4, "angle_step": 0.2 / 360, "roll": 0.002}


def scan(angles, shape, values, pitch=0.0, jitter=0.0):
    """Return the operator that the user believes in, and the data of a scanner with `values`."""
    rng, ndim, n = np.random.default_rng(0), len(shape) + 1, shape[0]
    values = GIVEN | values
    turned = np.deg2rad(angles) * values["angle_step"]
    zero, up = 0 * turned, np.array([0, 0, 1])
    across = np.column_stack(
        [np.cos(turned + values["slant"]), np.sin(turned + values["slant"]), zero]
    )
    heights = np.outer(pitch * angles / 360, up)
    cos, sin = np.cos(values["roll"]), np.sin(values["roll"])
    shifts = rng.normal(0, jitter, (len(angles), 1)) - values["centre"]
    poses = {
        "sources": values["distance"] * np.column_stack([np.sin(turned), -np.cos(turned), zero])
        + heights,
        "centres": shifts * across + heights,
        "u": cos * across + sin * up,
        "v": cos * up - sin * across,
    }
    sides = np.array([n, n, *shape[1:]]) + pitch * 2 * up[:ndim].round().astype(int)
    sides = sides.astype(int)
    centres = rng.uniform(-0.24, 0.24, (25, ndim)) * sides
    poses = {name: x[:, :ndim] for name, x in poses.items()}
    data = balls(poses, shape, centres, rng.uniform(0.04, 0.1, 25) * n, rng.uniform(0.3, 1, 25))
    A = Transform.from_angles(
        odl.uniform_discr(-sides / 2, sides / 2, sides, dtype="float32"),
        angles,
        part(np.divide(shape, -2), np.divide(shape, 2), shape),
        degrees=True,
        src_radius=GIVEN["distance"],
        det_radius=0,
        pixel="auto",
        **({"pitch": pitch} if pitch else {}),
    )
    return A, rng.normal(data, 0.005 * data.max()).astype("float32")


def assert_found(alignment, values):
    for name, value in values.items():
        found, error = getattr(alignment, name), getattr(alignment, f"{name}_error")
        if name == "slant" and "distance" in values:  # each imitates the other in part
            assert abs(found - value) < 3 * error < np.deg2rad(0.5)
        else:
            assert found == pytest.approx(value, abs=ACCURACY[name]), name
        assert abs(found - value) < 6 * error < 10 * ACCURACY[name], name


TURN = np.arange(0, 360, 2.0)


@pytest.mark.parametrize("names", [*([name] for name in TRUE), list(TRUE)], ids=", ".join)
def test_finds_the_parameters_of_a_fan(names):
    values = {name: TRUE[name] for name in names}
    A, data = scan(TURN, (96,), values)
    seen = []
    B = pd.align(A, data, fit=names, progress=seen.append)
    assert_found(B.alignment, values)
    shifts, roll = B.alignment
    assert (shifts.any(), roll, seen[-1]) == (False, 0, 1)
    assert vars(pickle.loads(pickle.dumps(B.subset([3, 1]))).alignment) == vars(B.alignment)
    assert relative(B(pd.reconstruct_tv(B, data, 0.1, steps=40)), data) < 0.025


@pytest.mark.parametrize("kind", ["shuffled, about 0", "backward", "by vectors"])
def test_the_range_of_the_angles_however_they_were_given(kind):
    angles = {
        "shuffled, about 0": np.random.default_rng(0).permutation(TURN - 180),
        "backward": -TURN,
    }
    A, data = scan(angles.get(kind, TURN + 90), (96,), {"angle_step": 340 / 360})
    if kind == "by vectors":
        A = A.from_vectors(A.domain, 96, **A.vectors, pixel="auto")
    assert_found(pd.align(A, data, fit="angle_step").alignment, {"angle_step": 340 / 360})


def test_a_coarse_level_that_stalls_does_not_veto_the_finest(monkeypatch):
    converge, levels = calibration._converge, []

    def stalling_at_first(level, start, *arguments):
        found, *rest = converge(level, start, *arguments)
        levels.append(level)
        return start if len(levels) == 1 else found, *rest

    monkeypatch.setattr(calibration, "_converge", stalling_at_first)
    A, data = scan(TURN, (64,), {"angle_step": 375 / 360})
    assert_found(pd.align(A, data, fit="angle_step").alignment, {"angle_step": 375 / 360})


def test_they_combine_with_shifts():
    values = {"centre": 2.0, "angle_step": 370 / 360}
    A, data = scan(TURN, (96,), values, jitter=0.7)
    B = pd.align(A, data, fit=["shift", *values])
    assert B.alignment.centre == pytest.approx(2, abs=0.2)
    assert B.alignment.angle_step == pytest.approx(370 / 360, abs=0.5 / 360)
    assert B.alignment.shifts.std() == pytest.approx(0.7, rel=0.15)
    assert 0 < B.alignment.shift_error < 0.1


def test_a_scan_that_is_right_stays_right():
    A, data = scan(TURN, (96,), {})
    assert_found(pd.align(A, data, fit=list(TRUE)).alignment, {name: GIVEN[name] for name in TRUE})


def test_what_the_data_do_not_determine_is_left_with_a_warning():
    space = odl.uniform_discr([-1, -1], [1, 1], (64, 64), dtype="float32")
    A = Transform.from_angles(space, TURN, part(-1, 1, 64), degrees=True, pixel="auto")
    data = np.random.default_rng(0).normal(pd.exact.sinogram(pd.exact.disc(0.7), A).data, 0.005)
    with pytest.warns(pd.ScanWarning, match='do not determine "distance" and "angle_step"'):
        B = pd.align(A, np.roll(data, 1, axis=1), fit=["centre", "distance", "angle_step"])
    assert (B.alignment.angle_step, B.alignment.slant) == (1, None)
    assert B.alignment.centre == pytest.approx(1, abs=0.05)


def test_poses_on_no_orbit_are_refused():
    sources = [(x, -5) for x in np.linspace(-1, 1, 9)]
    space = odl.uniform_discr([-1, -1], [1, 1], (32, 32), dtype="float32")
    A = Transform.from_vectors(space, 41, (0, 1.5), (0.1, 0), sources=sources, pixel="auto")
    with pytest.raises(ValueError, match="no circle or helix"):
        pd.align(A, A(space.one()), fit="centre")


@pytest.mark.sweep
@pytest.mark.parametrize("pitch", [0, 16])
def test_a_cone_and_a_helix(pitch):
    values = {"centre": 2.0, "roll": np.deg2rad(1.5), "angle_step": 368 / 360}
    angles = np.arange(-360, 360, 5.0) if pitch else np.arange(0, 360, 4.0)
    A, data = scan(angles, (48, 32), values, pitch)
    assert_found(pd.align(A, data, fit=list(values)).alignment, values)


@needs_scans
@pytest.mark.sweep
def test_the_cylinder_from_no_roll_and_the_axis_in_the_middle():
    file = np.load(SCANS / "cylinder.npz")
    data = file["sinogram"].astype("float32")
    scanner = {
        key: float(file[key]) for key in ("bin_width", "src_radius", "det_radius", "centre_row")
    }
    A = Transform.from_scan(
        data,
        file["angles_deg"],
        degrees=True,
        centre_bin=87,
        roll=0,
        reversed=False,
        check=False,
        **scanner,
    )
    found = pd.align(A, data, fit=["centre", "roll"]).alignment
    assert 87 + found.centre == pytest.approx(float(file["centre_bin"]), abs=0.3)
    assert np.rad2deg(found.roll) == pytest.approx(float(file["roll_deg"]), abs=0.2)
