"""`as_sparse_matrix`, against the dense matrices of the formulas."""

import numpy as np
import odl
import pytest
from helpers import (
    TOLERANCE,
    apply,
    arc,
    assert_close,
    cone,
    cube,
    cylinder,
    fan,
    noise,
    parallel,
    part,
    square,
    stack,
)
from reference import dense_matrix
from scipy.sparse import csr_array

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo

PLANE, SOLID = odl.uniform_discr([-1, -0.7], [0.8, 1], (13, 9)), cube((5, 6, 7))
EULER = tomo.Parallel3dEulerGeometry(part([0, 0], [3, 2], (2, 2)), cone().det_partition)


@pytest.mark.parametrize(
    ("space", "geometry", "pixel", "profile"),
    [
        (PLANE, parallel(5, 17), "point", "hat"),
        (PLANE, fan(5, 60), "area", "box"),
        (PLANE, arc(5, 30), "area", "quadratic"),
        (SOLID, cone(3, pitch=2, axis=(1, 2, 3)), "area", "box"),
        (SOLID, cylinder(3), "area", "hat"),
        (SOLID, EULER, "point", "quadratic"),
        (SOLID, stack(7, 3, 9), "point", "hat"),
    ],
)
def test_equals_the_formulas(space, geometry, pixel, profile):
    M = pd.as_sparse_matrix(
        pd.PixelDrivenRayTransform(space, geometry, pixel=pixel, profile=profile)
    )
    assert (type(M), M.has_canonical_format, M.data.all()) == (csr_array, True, True)
    assert_close(M.toarray(), dense_matrix(space, geometry, pixel, profile), 1e-12)


@pytest.mark.filterwarnings("ignore:.*source's circle")
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_adjoints_weights_back_ends_and_pixels_that_are_left_out(dtype):
    space = square(20, dtype, nodes_on_bdry=True)
    A = pd.PixelDrivenFanbeam.from_angles(space, [2, 0, 0.5, 4.5], part(-3, 3, 25), 1.2, 2)
    plugin = tomo.RayTransform(square(20, dtype), fan(), impl="pixel_driven")
    for B in A, A.adjoint, A.subset([2, 1]).adjoint, plugin, plugin.adjoint:
        M, x = pd.as_sparse_matrix(B), noise(B.domain)
        assert (M.dtype, M.data.all()) == (dtype, True)
        assert_close(M @ as_numpy(x).ravel(), apply(B, x).ravel(), TOLERANCE[dtype])


def test_an_image_off_the_detector_has_no_entries():
    A = pd.PixelDrivenRayTransform(
        odl.uniform_discr([1e9, 3e9], [1e9 + 2, 3e9 + 2], (8, 8)), parallel()
    )
    assert pd.as_sparse_matrix(A).nnz == 0


def test_refusals():
    with pytest.raises(ValueError, match="dense"):
        pd.as_sparse_matrix(pd.PixelDrivenRayTransform(square(), parallel(), pixel="sinc"))
    with pytest.raises(MemoryError, match=r"about \S+e\+13 entries, or \S+ GB"):
        pd.as_sparse_matrix(pd.PixelDrivenRayTransform(cube(2048), cone(720, (2048, 2048))))
    with pytest.raises(TypeError, match="`A` is a Filtered"):
        pd.as_sparse_matrix(pd.fbp_op(pd.PixelDrivenRayTransform(square(), parallel(40))))
    uneven = odl.nonuniform_partition(4 * np.tan(np.linspace(-0.5, 0.5, 9)))
    with pytest.raises(ValueError, match=r"equiangular.*`det_curvature_radius`"):
        pd.PixelDrivenFanbeam.from_angles(square(), [0, 1], uneven, 4, 0)
