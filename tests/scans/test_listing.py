"""No result depends on how the views are listed, on the paths of small and of large scans."""

import numpy as np
import odl
import pytest
from helpers import relative

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BINS = 80
SPACE = odl.uniform_discr([-1, -1], [1, 1], (76, 76), dtype="float32")
PHANTOM = [
    exact.Ellipse(1, (0.8, 0.65), (0.03, 0.02)),
    exact.Ellipse(-1, (0.1, 0.15), (0.3, 0.2)),
    exact.Ellipse(0.4, (0.12, 0.08), (-0.35, -0.1)),
]


def operator(angles):
    bins = odl.uniform_partition(-1.03, 1.07, BINS)
    return pd.PixelDrivenRayTransform.from_angles(
        SPACE, angles, bins, degrees=True, pixel="area", profile="box"
    )


ANGLES = np.arange(384) * 360 / 384
RNG = np.random.default_rng(0)
SOUND = RNG.normal(exact.sinogram(PHANTOM, operator(ANGLES)).data, 0.01)
STRIPED = SOUND + RNG.normal(0, 0.02, BINS)
HARDENED = np.log(1 + 0.5 * np.maximum(SOUND, -1))
SLIPPED = np.where((np.arange(384) % 50 == 7)[:, None], np.roll(SOUND, 2, axis=1), SOUND)


def listing(kind):
    """Return the rows of the first listing that another one holds, with -1 for added ones."""
    rng, rows = np.random.default_rng(1), np.arange(len(ANGLES))
    if kind == "shuffled":
        return rng.permutation(rows)
    if kind == "bit-reversed":
        return np.argsort([f"{row:09b}"[::-1] for row in rows])
    if kind == "some twice":
        return np.r_[rows, rng.choice(rows, 40)]
    if kind == "all twice":
        return np.repeat(rows, 2)
    return np.column_stack([np.full_like(rows, -1), rows]).ravel()


def tv(A, data, angles, **weights):
    return as_numpy(pd.reconstruct_tv(A, data, "auto", margin="auto", **weights))


def check(A, data, angles, **weights):
    report = pd.check_scan(A, data + 0.3, **weights)
    assert list(report.findings) == ["air"]
    return np.array([report.air_level, report.stripes])


def offsets(A, data, angles, **weights):
    return np.nanmean(data - pd.remove_rings(A, data, **weights), axis=0)


def curve(A, data, angles, **weights):
    corrected = pd.correct_beam_hardening(A, data, **weights)
    assert not np.array_equal(corrected, data, equal_nan=True)
    return np.nanquantile(corrected, np.linspace(0.3, 1, 8))


def shifts(A, data, angles, **weights):
    found = pd.align(A, data, **weights).alignment.shifts
    is_measured = np.isfinite(data[:, 0])
    return found[is_measured][np.unique(angles[is_measured], return_index=True)[1]]


def calibration(A, data, angles, **weights):
    found = pd.align(A, np.roll(data, 1, axis=1), fit=["centre", "angle_step"], **weights).alignment
    return np.array([found.centre, 10 * found.angle_step])


def axis(A, data, angles, **_):
    return np.array(pd.find_axis(np.ma.masked_invalid(data), angles, degrees=True).centre_bin)


def layout(A, data, angles, **_):
    B = pd.PixelDrivenRayTransform.from_scan(np.ma.masked_invalid(data), angles, degrees=True)
    return np.array([*B.domain.shape, *B.geometry.det_partition.min_pt])


def weight(A, data, angles, **weights):
    return np.array(pd.tv_weight(A, data, **weights))


#: Each function, its data, and the relative difference that it may show.
CALLS = {
    tv: (SOUND, 0.02),
    weight: (SOUND, 0.1),
    check: (STRIPED, 0.02),
    offsets: (STRIPED, 0.1),
    curve: (HARDENED, 0.01),
    shifts: (SLIPPED, 0.15),
    calibration: (SOUND, 0.003),
    axis: (SOUND, 0.001),
    layout: (SOUND, 0.001),
}


#: The thresholds with which this scan takes the paths of a large one.
AS_IF_LARGE = {
    "_solvers.schedule.LEAST_WORK": 1,
    "_solvers.tv.coarse.SMALLEST_IMAGE": 0,
    "_solvers.tv.cross_validation.LARGEST_COST": 0,
    "_scans.rings.removal.ENOUGH_VIEWS": 90,
    "_scans.stripes.MOST_VIEWS": 100,
}


@pytest.mark.parametrize(
    ("call", "is_large"),
    [*((call, False) for call in CALLS), *((call, True) for call in (tv, weight, check, offsets))],
)
def test_every_listing_gives_the_same(call, is_large, monkeypatch):
    for name, value in AS_IF_LARGE.items() if is_large else ():
        monkeypatch.setattr(f"odl_pixeldriven.{name}", value)
    data, tolerance = CALLS[call]
    wanted = call(operator(ANGLES), data, ANGLES)
    for kind in "shuffled", "bit-reversed", "some twice", "all twice", "masked in between":
        rows = listing(kind)
        is_added = rows < 0
        angles = np.where(is_added, np.roll(ANGLES[rows], -1) - 180 / 384, ANGLES[rows]) % 360
        listed = np.where(is_added[:, None], np.nan, data[rows])
        weights = {"ray_weights": np.isfinite(listed)} if is_added.any() else {}
        assert relative(call(operator(angles), listed, angles, **weights), wanted) < tolerance, kind


def test_repeated_angles_neither_diverge_nor_warn():
    space = odl.uniform_discr([-1, -1], [1, 1], (256, 256), dtype="float32")
    angles, bins = np.arange(20) * np.pi / 20, odl.uniform_partition(-1.45, 1.45, 371)
    once, A = (
        pd.PixelDrivenRayTransform.from_angles(space, np.repeat(angles, n), bins, pixel="auto")
        for n in (1, 5)
    )
    rng = np.random.default_rng(0)
    data = rng.normal(exact.sinogram(PHANTOM, A, average=False).data, 0.01)
    wanted = pd.reconstruct_tv(once, data.reshape(20, 5, -1).mean(axis=1), steps=200, tolerance=0)
    assert relative(pd.reconstruct_tv(A, data), wanted) < 0.013
    stripes = rng.normal(0, 0.03, 371)
    assert (pd.remove_rings(A, data + stripes) - data).std() < stripes.std()
