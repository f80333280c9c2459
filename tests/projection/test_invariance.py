"""Results and warnings depend neither on the unit of length nor on the data's sign."""

import warnings

import numpy as np
import odl
import pytest
from helpers import apply, assert_close, parallel, part, relative, square

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo

pytestmark = pytest.mark.filterwarnings("error::odl_pixeldriven.ScanWarning")

Transform = pd.PixelDrivenRayTransform
AREA = {"pixel": "area", "profile": "box"}
ANGLES = np.arange(0, 360, 4)


def scanner(unit, magnification):
    """Bins of `unit` at the axis, and a source 150 of them away."""
    if magnification is None:
        return {"bin_width": unit}
    radii = {"src_radius": 150 * unit, "det_radius": 150 * unit * (magnification - 1)}
    return radii | {"bin_width": unit * magnification}


def all_results(data, unit, magnification):
    lengths = scanner(unit, magnification)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        A = Transform.from_scan(data, ANGLES, degrees=True, **lengths)
        results = [
            np.array(pd.find_axis(data, ANGLES, degrees=True, **lengths), float),
            apply(A, A.domain.one()) / unit,
            apply(pd.fbp_op(A), data) * unit,
            np.array(pd.tv_weight(A, data)),
            as_numpy(pd.reconstruct_tv(A, data, "auto", margin="auto", steps=12)) * unit,
            1 + pd.align(A, data).alignment.shifts,
        ]
    return results, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("rows", [0, pytest.param(12, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("magnification", [None, 1])
def test_units_and_magnifications(magnification, rows):
    shape = (48, rows) if rows else (48,)
    A = Transform.from_scan(
        np.zeros((len(ANGLES), *shape)),
        ANGLES,
        degrees=True,
        centre_bin=24.2,
        roll=0,
        reversed=False,
        **scanner(1, magnification),
    )
    rng = np.random.default_rng(0)
    image = 0
    for centre in rng.uniform(-1, 1, (8, 3)) * [12, 12, 3]:
        squares = sum((x - c) ** 2 for x, c in zip(A.domain.meshgrid, centre, strict=False))
        image = image + 0.1 * np.exp(-squares / 8)
    data = rng.normal(apply(A, image), 0.002)
    wanted, messages = all_results(data, 1, magnification)
    assert not messages
    for unit, factor in (1e-9, 6), (6.5e-6, 200), (1e6, 30):
        found, messages = all_results(data, unit, magnification and factor)
        assert not messages
        for one, other in zip(found, wanted, strict=True):
            assert_close(one, other, 2e-3)


def test_a_fan_of_high_magnification_passes_the_self_test():
    space = odl.uniform_discr([-1.7, -1.7], [1.7, 1.7], (64, 64), dtype="float32")
    geometry = tomo.FanBeamGeometry(part(0, 2 * np.pi, 360), part(-51.2, 51.2, 256), 20, 580)
    A = Transform(space, geometry, **AREA)
    blob = space.element(lambda x: np.exp(-4 * (x[0] ** 2 + x[1] ** 2)))
    assert relative(pd.fbp_op(A)(A(blob)), blob) < 0.01


def jittered(phantom, size):
    A = Transform(square(64, "float32"), parallel(90, 96), **AREA)
    shifts = np.random.default_rng(0).normal(0, size, 90)
    poses = A.vectors
    poses.centres[...] += shifts[:, None] * poses.u
    moved = Transform.from_vectors(A.domain, 96, **poses, **AREA)
    return A, exact.sinogram(phantom, moved).data, shifts


MIXED = [exact.Ellipse(1, (0.3, 0.2), (0.3, 0.3)), exact.Ellipse(-0.6, (0.3, 0.45), (-0.3, -0.2))]


@pytest.mark.parametrize("phantom", [exact.shepp_logan(), MIXED])
def test_align_takes_either_sign(phantom):
    A, data, shifts = jittered(phantom, 1.3)
    found = pd.align(A, data).alignment.shifts
    translations = np.column_stack([np.cos(A.angles), np.sin(A.angles)])
    error = found - shifts
    error -= translations @ np.linalg.lstsq(translations, error)[0]
    assert error.std() < 0.15
    assert_close(pd.align(A, -data).alignment.shifts, found, 1e-6)


def test_negated_data_give_the_negated_image():
    space = odl.uniform_discr([-0.5] * 2, [0.5] * 2, (48, 48), dtype="float32")
    A = Transform(space, tomo.Parallel2dGeometry(part(0, np.pi, 60), part(-0.5, 0.5, 48)), **AREA)
    data = exact.sinogram(exact.shepp_logan(), A).data
    one, other = (
        pd.reconstruct_tv(A, x, "auto", margin="auto", nonnegative=False) for x in (data, -data)
    )
    assert_close(other, -one, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_an_aligned_tilt_series_keeps_its_poses(seed):
    rng = np.random.default_rng(seed)
    spots = [exact.Ellipse(1, (0.05, 0.05), rng.uniform(-1, 1, 2) * [1.5, 0.2]) for _ in range(30)]
    slab = [exact.Ellipse(0.3, (3, 0.3)), *spots]
    A = Transform.from_angles(
        square(96, "float32"), np.arange(-60, 61, 2), part(-1, 1, 96), degrees=True, **AREA
    )
    data = rng.normal(exact.sinogram(slab, A).data, 0.005)
    assert np.abs(pd.align(A, data).alignment.shifts).max() < 0.1


def test_masked_values_get_no_weight_or_are_refused():
    A, data, _ = jittered(exact.shepp_logan(), 0)
    dead = np.broadcast_to(np.arange(96) == 40, data.shape)
    masked = np.ma.array(np.where(dead, -999, data), mask=dead)
    wanted = pd.reconstruct_tv(A, data, "auto", ray_weights=~dead, steps=5)
    assert_close(pd.reconstruct_tv(A, masked, "auto", steps=5), wanted, 0)
    weights = np.ma.array(np.ones(data.shape), mask=dead)
    assert_close(pd.reconstruct_tv(A, masked.data, "auto", ray_weights=weights, steps=5), wanted, 0)
    assert np.abs(pd.align(A, masked).alignment.shifts).max() < 0.1
    centre = pd.find_axis(data, A.angles).centre_bin
    assert pd.find_axis(masked, A.angles).centre_bin == pytest.approx(centre, abs=0.1)
    for call in (
        A.adjoint,
        pd.fbp_op(A),
        pd.skimage.iradon,
        lambda x: pd.as_linear_operator(A).rmatvec(x.ravel()),
    ):
        with pytest.raises(ValueError, match="has masked values"):
            call(masked)
