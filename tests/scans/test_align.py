"""`align`, on exact integrals along poses that the operator does not know."""

import pickle
import warnings

import numpy as np
import odl
import pytest
from helpers import SCANS, apply, arc, assert_close, needs_scans, part, relative, square
from scipy import ndimage

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Transform, CONE = pd.PixelDrivenRayTransform, {"src_radius": 200, "det_radius": 0}


def balls(poses, shape, centres, radii, values):
    """Line integrals of balls, with a soft rim in place of the bins' width."""
    ends, grid = (
        poses["centres"],
        np.indices(shape).reshape(len(shape), -1).T - (np.array(shape) - 1) / 2,
    )
    steps = np.stack([poses[name] for name in "uv"[: len(shape)]], axis=1)
    ends = (ends[:, None] + grid @ steps).astype("float32")
    along = (
        poses["directions"][:, None]
        if poses["sources"] is None
        else ends - poses["sources"][:, None]
    )
    along, total = (along / np.linalg.norm(along, axis=-1, keepdims=True)).astype("float32"), 0
    along, foot = np.broadcast_to(along, ends.shape), np.einsum("qpi,qpi->qp", ends, along)
    squares = np.einsum("qpi,qpi->qp", ends, ends)
    for centre, radius, value in zip(centres.astype("float32"), radii, values, strict=True):
        misses = squares - 2 * ends @ centre + centre @ centre - (foot - along @ centre) ** 2
        total = total + value * radius * np.maximum(1 - misses / radius**2, 0) ** 1.5
    return total.reshape(-1, *shape)


def drifted(angles, shape, seed=0, *, size=0.33, length=0.5, rms=3, roll=0, **beam):
    """Return the nominal operator, the data, and the true shifts."""
    rng, ndim, n = np.random.default_rng(seed), len(shape) + 1, shape[0]
    sides = np.array([n, n, *shape[1:]])
    space = odl.uniform_discr(-sides / 2, sides / 2, sides, dtype="float32")
    panel = part(np.divide(shape, -2), np.divide(shape, 2), shape)
    A = Transform.from_angles(space, angles, panel, degrees=True, pixel="auto", **beam)
    poses, shifts = dict(A.vectors), rng.normal(0, rms, (len(angles), len(shape)))
    poses["centres"] = poses["centres"] + sum(
        s[:, None] * poses[a] for s, a in zip(shifts.T, "uv", strict=False)
    )
    if ndim == 3:
        cos, sin, u, v = np.cos(roll), np.sin(roll), poses["u"], poses["v"]
        poses |= {"u": cos * u + sin * v, "v": cos * v - sin * u}
    centres = (
        rng.uniform(-1, 1, (25, ndim))
        * np.array([size * n / 2] * 2 + [length * sides[-1] / 2])[:ndim]
    )
    data = balls(
        poses,
        shape,
        centres,
        rng.uniform(0.15, 0.35, 25) * min(size, 0.5) * n,
        rng.uniform(0.3, 1, 25),
    )
    return A, (data + rng.normal(0, 0.01 * data.max(), data.shape)).astype("float32"), shifts


def rigid_part(A, shifts):
    """The shifts that a move of the object explains."""
    poses = A.vectors
    moves = np.stack([x for x in (poses.u, poses.v) if x is not None], axis=1)
    moves = moves.reshape(shifts.size, -1)
    return (moves @ np.linalg.lstsq(moves, shifts.ravel())[0]).reshape(shifts.shape)


def shift_error(A, B, shifts):
    errors = B.alignment.shifts.reshape(shifts.shape) - shifts
    return np.sqrt(np.mean((errors - rigid_part(A, errors)) ** 2))


HALF, FULL = np.arange(0, 180, 3), np.arange(0, 360, 5)
CASES = {
    "2D, half turn": (np.arange(180), (128,), {}),
    "2D, fan": (np.arange(0, 360, 2), (128,), {"src_radius": 300, "det_radius": 0}),
    "half turn": (HALF, (64, 56), {"roll": np.deg2rad(10)}),
    "full turn": (FULL, (64, 56), {"roll": np.deg2rad(-6)}),
    "cone": (FULL, (64, 56), {"roll": np.deg2rad(10), **CONE}),
    "long object": (HALF, (64, 48), {"roll": np.deg2rad(8), "length": 1.5}),
    "long object, cone": (FULL, (64, 48), {"roll": np.deg2rad(-4), "length": 1.5, **CONE}),
}


@pytest.mark.parametrize("name", CASES)
def test_finds_the_poses(name):
    angles, shape, options = CASES[name]
    A, data, shifts = drifted(angles, shape, **options)
    B = pd.align(A, data)
    assert shift_error(A, B, shifts) < 0.15
    assert B.alignment.roll == pytest.approx(options.get("roll", 0), abs=np.deg2rad(0.1))
    assert np.abs(rigid_part(A, B.alignment.shifts.reshape(shifts.shape))).max() < 1e-6


@pytest.mark.parametrize("name", ["2D, half turn", "2D, fan", "half turn", "cone"])
def test_an_aligned_scan_stays(name):
    angles, shape, options = CASES[name]
    A, data, _ = drifted(angles, shape, **(options | {"rms": 0, "roll": 0}))
    assert np.sqrt(np.mean(pd.align(A, data).alignment.shifts ** 2)) < 0.05


def verdict(angles, shape, **options):
    A, data, shifts = drifted(angles, shape, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = shift_error(A, pd.align(A, data), shifts)
    return "warns" if caught else "right" if error < 0.5 else f"wrong by {error:.2f}"


@pytest.mark.parametrize(
    ("angles", "shape", "options"),
    [
        (np.arange(-60, 61, 2), (64, 56), {"roll": 0.1}),
        (np.arange(-60, 61), (128,), {}),
        (np.arange(180), (128,), {"size": 1.5}),
        (np.arange(0, 360, 2), (128,), {"size": 1.5}),
    ],
)
@pytest.mark.sweep
def test_incomplete_scans_are_right_or_warn(angles, shape, options):
    assert verdict(angles, shape, **options) in ("right", "warns")


def test_blank_views_masks_progress_and_what_the_result_keeps():
    A, data, shifts = drifted(np.random.default_rng(0).permutation(180) * 1.0, (128,))
    A = Transform(
        A.domain, A.geometry, angle_weights=np.linspace(1, 2, 180), pixel="area", threads=1
    ).subset(np.searchsorted(A.geometry.angles, A.angles))
    data[7], data[90], data[:, 60], seen = (
        0,
        np.random.default_rng(0).random(128) * data.max(),
        np.nan,
        [],
    )
    before = data.copy()
    with pytest.warns(UserWarning, match="Could not align the projections 7, 90,"):
        B = pd.align(A, data, ray_weights=np.isfinite(data), progress=seen.append)
    np.testing.assert_array_equal(data, before)
    assert (seen, seen[-1]) == (sorted(seen), 1)
    assert not B.alignment.shifts[[7, 90]].any()
    others = np.delete(np.arange(180), [7, 90])
    assert shift_error(A.subset(others), B.subset(others), shifts[others]) < 0.15
    assert (B.range, B.pixel, B.profile, B.kernel_info.threads) == (A.range, "area", "hat", 1)
    assert_close(B.angle_weights, A.angle_weights, 0)
    assert_close(
        B.vectors.centres, A.vectors.centres + B.alignment.shifts[:, None] * A.vectors.u, 1e-12
    )
    stored = pickle.dumps(B)
    assert b"odl_pixeldriven." not in stored
    assert_close(pickle.loads(stored).alignment.shifts, B.alignment.shifts, 0)
    assert A.alignment is None


@pytest.mark.sweep
def test_fbp_and_tv_take_the_result():
    A, data, _ = drifted(HALF, (64, 56), roll=0.1)
    still, wanted, _ = drifted(HALF, (64, 56), rms=0)
    B, wanted = pd.align(A, data), pd.reconstruct_tv(still, wanted, 3)

    def error(X):  # the random shifts also move the object as a whole, which no one can tell
        found = as_numpy(pd.reconstruct_tv(X, data, 3))
        move = np.subtract(*(ndimage.center_of_mass(x**2) for x in (as_numpy(wanted), found)))
        return relative(ndimage.shift(found, move), wanted)

    assert error(B) < 0.15 < 0.3 < error(A)
    with pytest.warns(UserWarning, match="right only for an object within 2"):  # in all views
        direct = pd.fbp_op(B, filter_type="Hann")(data)
    assert relative(direct, wanted) < 0.25
    only = pd.align(A, data, fit="shift").alignment
    assert (only.roll, only.shifts.shape) == (0, (60, 2))


@pytest.mark.parametrize(
    ("message", "geometry", "options"),
    [("curved", arc(), {}), ("`fit` is 'angle'", None, {"fit": ["angle"]})],
)
def test_refuses(message, geometry, options):
    A = Transform(square(), geometry) if geometry else drifted(HALF, (32,))[0]
    with pytest.raises(ValueError, match=message):
        pd.align(A, A.range.one(), **options)


@needs_scans
@pytest.mark.sweep
def test_the_needle():
    scan = np.load(SCANS / "needle.npz")
    data = scan["sinogram"]
    with pytest.warns(pd.ScanWarning, match="`align`"):
        A = Transform.from_scan(data, scan["angles_deg"], degrees=True, centre_bin=31.5, roll=0)
    B = pd.align(A, data)
    assert abs(np.rad2deg(B.alignment.roll)) == pytest.approx(10.3, abs=0.3)
    tall = odl.uniform_discr([-32, -32, -48], [32, 32, 48], (64, 64, 96), dtype="float32")
    C, x = Transform.from_vectors(tall, (64, 64), **B.vectors, pixel="auto"), tall.zero()
    odl.solvers.conjugate_gradient_normal(C, x, C.range.element(data), 20)
    assert relative(apply(C, x), data) < 0.03
