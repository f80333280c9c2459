"""The sums that the stopping rule and the step size get from an update."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from odl_pixeldriven._solvers.primal_dual import relax


def sums_of(update, threads=1, first_slice=0):
    weights = np.ones_like(update, np.uint8)
    return relax(update, np.zeros_like(update), weights, 1.0, threads, first_slice)


@pytest.mark.parametrize("shape", [(70, 9, 130), (5, 1, 7), (3, 80, 2)])
def test_sums_depend_on_neither_the_memory_order_nor_the_slabs(shape):
    update = np.random.default_rng(0).normal(size=shape)
    wanted = sums_of(update)
    assert wanted[0] == pytest.approx((update**2).sum())
    assert_allclose(sums_of(np.asfortranarray(update), threads=2), wanted, atol=1e-9)
    slabs = [sums_of(update[..., :1].copy()), sums_of(update[..., 1:].copy("F"), first_slice=1)]
    assert_allclose(sum(slabs), wanted, atol=1e-9)


@pytest.mark.parametrize("shape", [(50_001,), (150, 200), (30, 40, 50)])
def test_sketches_preserve_the_angle_between_smooth_images(shape):
    rng = np.random.default_rng(1)
    ratios = []
    for _ in range(20):
        one, noise = (ndimage.gaussian_filter(rng.normal(size=shape), 3) for _ in range(2))
        other = one + 0.3 * noise
        ratios.append(gap(sums_of(one)[2:], sums_of(other)[2:]) / gap(one.ravel(), other.ravel()))
    assert np.abs(np.log(ratios)).mean() < 0.35


def gap(one, other):
    return 1 - one @ other / np.linalg.norm(one) / np.linalg.norm(other)
