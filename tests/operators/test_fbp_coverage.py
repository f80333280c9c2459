"""Filtered backprojection of imperfect scans is right, or says that it is not."""

import warnings

import numpy as np
import odl
import pytest
from helpers import apply, assert_adjoint, assert_close, fan, part, relative, square
from reference import gaussian, posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::odl_pixeldriven.ResolutionWarning"
)

SPACE = square(128)
INSIDE = sum(x * x for x in SPACE.meshgrid) < 0.7**2
FAN = {"src_radius": 4, "det_radius": 0}
DISPLACED = part(-0.25, 1, 80)


def scan(angles, bins, space=SPACE, **extra):
    return pd.PixelDrivenRayTransform.from_angles(
        space, angles, bins, degrees=True, angle_weights="sparse", **extra
    )


def disc(A, radius=0.8, **options):
    return apply(pd.fbp_op(A, **options), exact.sinogram(exact.disc(radius), A))[INSIDE]


def blob_error(A, centre=(0.3, -0.2), width=0.17, **options):
    data = posed_gaussian(A.vectors, A.range.shape[1:], centre, width)
    return relative(pd.fbp_op(A, **options)(data), gaussian(A.domain, centre, width))


@pytest.mark.parametrize("beam", [{}, FAN])
@pytest.mark.parametrize("angles", [np.arange(355), np.r_[0:170, 175:360], np.r_[0:90, 99:351]])
def test_bridges_gaps_with_an_off_centre_detector(angles, beam):
    assert np.abs(disc(scan(angles, DISPLACED, **beam)) - 1).max() < 0.02


@pytest.mark.parametrize("beam", [{}, FAN])
@pytest.mark.parametrize("angles", [np.arange(200), np.arange(270), np.r_[0:100, 130:360]])
def test_objects_where_only_the_longer_side_would_see(angles, beam):
    with pytest.warns(UserWarning, match="right only for an object within 0.24"):
        F = pd.fbp_op(A := scan(angles, DISPLACED, **beam))
    found = apply(F, exact.sinogram(exact.disc(0.22), A))
    assert found[60:68, 60:68] == pytest.approx(1, abs=0.02)
    pd.fbp_op(scan(angles, DISPLACED, odl.uniform_discr([-0.24] * 2, [0.24] * 2, (8, 8)), **beam))


@pytest.mark.parametrize("beam", [{}, FAN])
def test_a_small_overlap(beam):
    def with_axis_at(centre):
        return scan(np.arange(360), part((-0.5 - centre) / 64, (63.5 - centre) / 64, 64), **beam)

    with pytest.warns(UserWarning, match="too small an overlap"):
        pd.fbp_op(with_axis_at(2.3))
    for centre in 8.1, 8.3, 8.75:
        assert np.abs(disc(with_axis_at(centre)) - 1).max() < 0.02


def test_without_padding_an_off_centre_detector_equals_a_centred_one():
    centred, displaced = (
        scan(np.arange(360), part(x, 1.5, round(64 * (1.5 - x)))) for x in (-1.5, -0.25)
    )
    assert blob_error(displaced, padding=False) == pytest.approx(
        blob_error(centred, padding=False), abs=1e-3
    )


@pytest.mark.parametrize("function", [lambda f: np.maximum(f, 0.002), np.sqrt, np.ones_like])
def test_filters_that_are_no_ramps(function):
    angles, s = np.deg2rad(np.arange(0, 180, 2)), part(-1.5, 1.5, 192).coord_vectors[0]
    A = scan(np.rad2deg(angles), part(-1.5, 1.5, 192))
    data = as_numpy(exact.sinogram(exact.disc(0.8), A))
    spectra = np.fft.rfft(data, 400) * function(2 * np.fft.rfftfreq(400)) / 2
    rows, (x, y) = np.fft.irfft(spectra)[:, :192] * 64, SPACE.meshgrid
    wanted = sum(
        np.interp(x * np.cos(a) + y * np.sin(a), s, row)
        for a, row in zip(angles, rows, strict=True)
    )
    assert relative(pd.fbp_op(A, filter_type=function)(data), wanted * np.pi / 90) < 0.01


def test_frames_of_nearly_equal_angles_all_count():
    rng = np.random.default_rng(0)
    angles = np.repeat(np.arange(0, 180, 3.0), 10) + rng.normal(0, 0.002, 600)
    A = pd.PixelDrivenRayTransform.from_angles(square(), angles, part(-1.5, 1.5, 48), degrees=True)
    for B in A, pd.PixelDrivenRayTransform(A.domain, A.geometry):
        assert B.angle_weights[10:-10] == pytest.approx(np.pi / 600, rel=0.01)
    frames, means = (
        rng.normal(size=(600, 48)),
        scan(np.arange(0, 180, 3), part(-1.5, 1.5, 48), square()),
    )
    wanted = pd.fbp_op(means)(frames.reshape(60, 10, 48).mean(axis=1))
    assert relative(pd.fbp_op(A)(frames), wanted) < 0.01


@pytest.mark.parametrize("beam", [{}, FAN])
def test_many_turns_with_jitter_are_complete(beam):
    angles = np.arange(600) * 6 + np.random.default_rng(0).normal(0, 0.005, 600)
    for given, degrees in (angles, True), (np.deg2rad(angles), False):
        A = pd.PixelDrivenRayTransform.from_angles(
            square(), given, part(-1.6, 1.6, 96), degrees=degrees, **beam
        )
        assert blob_error(A) < 0.02


def test_warns_of_few_views_and_of_a_fan_that_is_a_little_short():
    with pytest.warns(UserWarning, match="20.5° apart"):
        pd.fbp_op(scan(np.arange(30) * 5.5, part(-1.5, 1.5, 96)))
    with pytest.warns(UserWarning, match="outer parts"):
        pd.fbp_op(scan(np.arange(203), part(-1, 1, 96), **FAN))


def test_a_far_source():
    A = scan(np.arange(0, 360, 2), part(-1.5, 1.5, 96), square(), src_radius=1e8, det_radius=1)
    assert blob_error(A) < 0.005


@pytest.mark.parametrize("beam", [{}, FAN])
@pytest.mark.parametrize("stop", [360, 270])
def test_a_mild_offset_with_an_object_on_the_longer_side(beam, stop):
    """At 270° the object stays where the shorter side sees it, but fills all of that."""
    A = scan(np.arange(stop), part(-0.92 if stop == 270 else -0.6, 1, 128), **beam)
    assert np.abs(disc(A, 0.85) - 1).max() < 0.02


def test_a_short_scan_uses_the_longer_side_where_it_can():
    """The longer side sees all of this object's outer lines during the scan."""
    with pytest.warns(UserWarning, match="off centre"):
        assert (
            blob_error(scan(np.arange(-165, 166), part(-0.45, 1.1, 160), **FAN), (0.5, 0), 0.1)
            < 0.02
        )


def test_warns_of_parkers_weights():
    geometry = tomo.cone_beam_geometry(square(), 4, 4, short_scan=True, num_angles=90)
    A = pd.PixelDrivenRayTransform(square(), geometry)
    with pytest.warns(UserWarning, match="weighted twice"):
        pd.fbp_op(A) * tomo.parker_weighting(A)
    pd.fbp_op(A) * (A.range.one() * 2)


@pytest.mark.parametrize(
    ("bins", "stop"), [(part(-0.75, 0.75, 96), 180), (part(-0.3, 0.75, 67), 360)]
)
def test_edge_padding_continues_a_wide_object(bins, stop):
    A = scan(np.arange(stop), bins)
    found = disc(A, 1.5, padding="edge")
    assert np.abs(found - 1).max() < 0.3
    assert found.max() < 1.1 * np.median(found)
    assert_adjoint(pd.fbp_op(A, "edge"))
    with pytest.raises(ValueError, match="`padding` is 'zeros'"):
        pd.fbp_op(A, "zeros")


def test_poses_that_wobble_in_the_plane():
    def shift(angle):
        return np.stack([0.05 * np.cos(3 * angle), 0.05 * np.sin(2 * angle)], axis=-1)

    A = pd.PixelDrivenRayTransform(
        square(64), fan(180, 200, src_shift_func=shift, det_shift_func=shift)
    )
    assert blob_error(A) < 0.02
    assert_adjoint(pd.fbp_op(A))
    assert_close(
        pd.fbp_op(A.subset(slice(None, None, -1)))(A.range.one()), pd.fbp_op(A)(A.range.one()), 1e-9
    )


@pytest.mark.sweep
def test_random_scans_are_right_or_object():
    silent = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        step, span = rng.choice([1, 2, 4]), rng.choice([rng.uniform(150, 400), 180, 360, 720])
        angles = np.arange(0, span, step) + rng.uniform(0, 360)
        for _ in range(rng.integers(3)):
            start = rng.integers(len(angles))
            angles = np.delete(angles, slice(start, start + rng.integers(40 // step)))
        angles = rng.permutation(
            angles + rng.normal(size=len(angles)) * rng.choice([0, 0.005, 0.2])
        )
        ends = np.array([-rng.choice([1.3, rng.uniform(0, 1.3)]), 1.3]) * rng.choice([-1, 1])
        beam = {"src_radius": rng.uniform(2.5, 9), "det_radius": 0} if seed % 2 else {}
        A = scan(angles, part(*sorted(ends), round(60 * np.ptp(ends))), square(), **beam)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                error = blob_error(A, rng.uniform(-0.3, 0.3, 2))
            except (UserWarning, ValueError) as objection:
                assert "`ray_trafo`" in str(objection)  # noqa: PT017
                continue
        assert error < 0.02, seed
        silent += 1
    assert silent > 50
