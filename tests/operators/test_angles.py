"""Angle weights, angles in any order, and subsets."""

import numpy as np
import odl
import pytest
from helpers import (
    apply,
    assert_adjoint,
    assert_close,
    cone,
    cube,
    fan,
    noise,
    parallel,
    part,
    square,
    stack,
    wobble,
)
from numpy.testing import assert_allclose

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, element_of, tomo

# A warning that these tests do not expect is a false alarm.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::odl_pixeldriven.ResolutionWarning"
)

BINS = part(-1.5, 1.5, 30)


def effective_weights(A):
    """The weight of each view, as the range's inner product really applies it."""
    rows = np.eye(A.range.shape[0])[:, :, None] * np.eye(A.range.shape[1])[3]
    return np.array([element_of(A.range, row).norm() ** 2 for row in rows]) / 0.1


def from_degrees(angles, **kwargs):
    return pd.PixelDrivenRayTransform.from_angles(square(), angles, BINS, degrees=True, **kwargs)


UNEVEN = odl.nonuniform_partition([0.5, 1, 2, 2.2], min_pt=0, max_pt=3)


@pytest.mark.parametrize(
    ("angles", "choice", "wanted"),
    [
        (UNEVEN, "cells", [0.75, 0.75, 0.6, 0.9]),
        (UNEVEN, "periodic", [0.9, 0.75, 0.6, 0.75]),
        (UNEVEN, "sparse", [1, 1, 1, 1]),
        (UNEVEN, [1, 2, 3, 4], [1, 2, 3, 4]),
        (part(0, 3, 4, nodes_on_bdry=True), "cells", [0.5, 1, 1, 0.5]),
        (part(0, 3, 4, nodes_on_bdry=True), "sparse", [1, 1, 1, 1]),
        (part(0, 3, 4, nodes_on_bdry=True), [5, 10, 10, 5], [5, 10, 10, 5]),
        (part(0, 3, 6)[::2], "cells", [0.75, 1, 1.25]),
        (part(0, 3, 1), "cells", [3]),
        (odl.nonuniform_partition([0.3]), "cells", [1]),
    ],
)
def test_weights_on_a_partition(angles, choice, wanted):
    A = pd.PixelDrivenRayTransform(
        square(), tomo.Parallel2dGeometry(angles, BINS), angle_weights=choice
    )
    assert_allclose(A.angle_weights, wanted)
    assert_allclose(effective_weights(A), wanted)
    assert_adjoint(A)


@pytest.mark.parametrize(
    ("angles", "wanted"),
    [
        ([135, 90, 45, 0], [45] * 4),
        ([0, 45, 90, 135, 180], [22.5, 45, 45, 45, 22.5]),
        ([0, 90, 180, 270, 360], [45, 90, 90, 90, 45]),
        ([10, 20, 20, 30, 20], [10, 10 / 3, 10 / 3, 10, 10 / 3]),
        ([340, 350, 0, 10, 20], [10] * 5),
        ([-10, 0, 730], [10] * 3),
        ([0, 100, 170, 260], [100, 85, 80, 95]),
    ],
)
def test_weights_of_a_list(angles, wanted):
    A = from_degrees(angles)
    assert_allclose(np.rad2deg(effective_weights(A)), wanted)
    assert_allclose(A.angles, np.deg2rad(angles))
    assert_adjoint(A)


@pytest.mark.parametrize("count", [13, 100, 234])
def test_golden_angles_fill_a_turn(count):
    golden = np.pi * (3 - 5**0.5) * np.arange(count)
    assert pd.PixelDrivenFanbeam.from_angles(
        square(), golden, BINS, 4, 0
    ).angle_weights.sum() == pytest.approx(2 * np.pi)
    half = np.rad2deg(golden / 2 % np.pi)
    assert from_degrees(half).angle_weights.sum() == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("space", "geometry", "radii"),
    [
        (square(), parallel(), {}),
        (square(), fan(), {"src_radius": 4, "det_radius": 4}),
        (cube(), stack(16), {}),
        (cube(), cone(), {"src_radius": 4, "det_radius": 4}),
    ],
)
def test_rows_keep_the_users_order(space, geometry, radii):
    A = pd.PixelDrivenRayTransform(space, geometry)
    order = np.random.default_rng(0).permutation(len(geometry.angles))
    kind = pd.PixelDrivenFanbeam if radii else pd.PixelDrivenRayTransform
    B = kind.from_angles(space, geometry.angles[order], geometry.det_partition, **radii)
    x, y = noise(space), as_numpy(noise(A.range))
    assert_close(B(x), apply(A, x)[order], 1e-12)
    assert_close(B.adjoint(y[order]), A.adjoint(y), 1e-12)
    assert_allclose(B.geometry.angles, geometry.angles)


def test_a_helix_does_not_wrap():
    angles = np.linspace(12 * np.pi, 0, 61)
    A = pd.PixelDrivenRayTransform.from_angles(
        cube(), angles, cone().det_partition, src_radius=4, det_radius=4, pitch=0.1
    )
    assert_allclose(A.angle_weights, np.pi / 5)


@pytest.mark.parametrize("angles", [np.arange(180), np.linspace(0.5, 120.5, 50), [0, 10, 20]])
def test_warns_of_degrees(angles):
    with pytest.warns(UserWarning, match="degrees=True") as caught:
        pd.PixelDrivenRayTransform.from_angles(square(), angles, BINS, angle_weights="sparse")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "angles", [np.linspace(0, 20 * np.pi, 601), np.arange(600) * 0.1047, np.arange(400) * np.pi / 4]
)
def test_many_turns_in_radians_pass_as_such(angles):
    A = pd.PixelDrivenRayTransform.from_angles(square(), angles, BINS)
    assert A.angle_weights.sum() == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("count", [90, 3000])
def test_angles_that_are_even_but_for_rounding_suit_odls_fbp(count):
    angles = np.linspace(0, np.pi, count, endpoint=False).astype("float32")
    A = pd.PixelDrivenRayTransform.from_angles(square(), angles, BINS)
    for B in A, pd.PixelDrivenRayTransform(square(), A.geometry), A.subset(slice(1, None, 2)):
        assert np.ptp(B.angle_weights) == 0
        assert hasattr(B.range.weighting, "const")
        assert apply(tomo.fbp_op(B) * B, square().one())[16, 16] > 0.4
    assert (A.angles == angles).all()


def test_warns_of_a_wedge():
    angles = np.r_[0:50, 120:170]
    with pytest.warns(UserWarning, match="wedge.*interval_weights"):
        from_degrees(angles)
    with pytest.warns(UserWarning, match="wedge"):
        from_degrees(angles[:50], angle_weights="periodic")
    for partition in (
        odl.nonuniform_partition(np.deg2rad(angles)),
        odl.nonuniform_partition(np.deg2rad(angles[:50]), max_pt=3),
    ):
        with pytest.warns(UserWarning, match="wedge"):
            pd.PixelDrivenRayTransform(square(), tomo.Parallel2dGeometry(partition, BINS))
    weights = pd.interval_weights(angles, [(0, 49), (120, 169)], degrees=True)
    assert effective_weights(from_degrees(angles, angle_weights=weights)).sum() == pytest.approx(
        np.deg2rad(98)
    )


@pytest.mark.parametrize("count", [100, 1000])
def test_random_angles_have_no_wedge(count):
    for seed in range(30):
        A = from_degrees(np.random.default_rng(seed).uniform(0, 180, count))
        assert A.angle_weights.sum() == pytest.approx(np.pi)


def test_interval_weights():
    weights = pd.interval_weights([100, 355, 5, 5, 130], [(-10, 20), (100, 140)], degrees=True)
    assert_allclose(np.rad2deg(weights), [15, 10, 10, 10, 25])
    assert_allclose(pd.interval_weights([0.2, 0.6], (0, 1)), [0.4, 0.6])


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.PixelDrivenRayTransform(square(), parallel(translation=(0.3, 0.1))),
        lambda: pd.PixelDrivenFanbeam(
            square(), fan(src_shift_func=wobble), angle_weights=np.arange(1, 13)
        ),
        lambda: pd.PixelDrivenRayTransform(
            square(), tomo.Parallel2dGeometry(part(0, 3, 9, nodes_on_bdry=True), BINS)
        ),
        lambda: from_degrees([50, 10, 30, 10, 70, 20]),
        lambda: pd.PixelDrivenRayTransform(cube(), cone(pitch=1)),
    ],
)
def test_subsets_add_up(make):
    A = make()
    x, count = noise(A.domain), A.range.shape[0]
    whole, normal = apply(A, x), A.adjoint(A(x))
    mask = np.arange(count) % 4 == 0
    for split in (
        [slice(k, None, 3) for k in range(3)],
        [[-1, 0], np.arange(1, count - 2), count - 2],
        [mask, ~mask],
    ):
        parts = [A.subset(index) for index in split]
        assert_close(sum(apply(B.adjoint * B, x) for B in parts), normal, 1e-12)
        for B, index in zip(parts, split, strict=True):
            assert type(B) is type(A)
            assert_close(B(x), whole[index], 1e-12)
            assert_allclose(B.geometry.angles, np.unique(A.angles[index]))
            assert_allclose(B.geometry.det_refpoint(B.angles), A.geometry.det_refpoint(B.angles))
    assert_close(A.subset(slice(None, None, -1)).subset([0, 2])(x), whole[[-1, -3]], 1e-12)
