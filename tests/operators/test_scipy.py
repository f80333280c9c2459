"""`as_linear_operator`."""

import pickle

import numpy as np
import odl
import pytest
from helpers import (
    assert_close,
    fan,
    noise,
    parallel,
    square,
)
from reference import paper_matrix
from scipy.sparse.linalg import lsqr, svds

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo

A = pd.PixelDrivenFanbeam(
    square(6, nodes_on_bdry=True), fan(36, 14), angle_weights=np.arange(1, 37)
)


@pytest.mark.parametrize(
    "operator",
    [
        A,
        A.adjoint,
        pd.fbp_op(A),
        pd.fbp_op(A).adjoint,
        tomo.RayTransform(square(6), fan(), impl="pixel_driven").adjoint,
        0.3 * A,
        -(A * 2) + A * noise(A.domain),
        A.adjoint * (noise(A.range) * A) + 0.1 * odl.IdentityOperator(A.domain),
        2 * tomo.RayTransform(square(6), fan(), impl="pixel_driven_point").adjoint,
    ],
)
def test_transpose_is_the_plain_one(operator):
    M = pickle.loads(pickle.dumps(pd.as_linear_operator(operator)))
    matrix = M @ np.eye(M.shape[1])
    x = noise(operator.domain)
    assert_close(matrix @ x.data.ravel(), operator(x), 1e-12)
    assert_close(M.T @ np.eye(M.shape[0]), matrix.T, 1e-12)
    assert_close(M.H @ (1j * np.eye(M.shape[0])), 1j * matrix.T, 1e-12)


def test_lsqr_and_svds():
    M, matrix = pd.as_linear_operator(A), paper_matrix(A.domain, A.geometry)
    data = noise(A.range).data.ravel()
    assert_close(
        lsqr(M, data, atol=1e-13, btol=1e-13, iter_lim=500)[0],
        np.linalg.lstsq(matrix, data)[0],
        1e-8,
    )
    assert_close(
        np.sort(svds(M, 3, return_singular_vectors=False)), np.linalg.svd(matrix)[1][2::-1], 1e-10
    )


@pytest.mark.extras
def test_pylops_wraps_it():
    pylops = pytest.importorskip("pylops")
    assert pylops.utils.dottest(pylops.aslinearoperator(pd.as_linear_operator(A)), rtol=1e-10)


def test_complex_multiples_are_conjugated():
    B = pd.PixelDrivenRayTransform(square(4, "complex128"), parallel(3, 5))
    M = pd.as_linear_operator((1 + 2j) * B)
    assert_close(M.H @ np.eye(15), (M @ np.eye(16)).conj().T, 1e-12)
    with pytest.raises(TypeError, match="`A` contains a RealPart"):
        pd.as_linear_operator(odl.RealPart(B.range) * B)


@pytest.mark.parametrize("count", [3, 33, 70])
@pytest.mark.sweep
def test_batches_equal_their_members_even_next_to_the_source(count):
    with pytest.warns(UserWarning, match="source's circle"):
        B = pd.PixelDrivenFanbeam.from_paper(
            square(21, "float32"), 1.3, 2, 7, 12, det_width=5, pixel="auto"
        )
    for operator in B, B.adjoint:
        M = pd.as_linear_operator(operator)
        for N in M, M.T:
            columns = np.random.default_rng(0).normal(size=(N.shape[1], count))
            assert_close(N @ columns, np.transpose([N @ x for x in columns.T]), 1e-5)


def test_a_multiplication_operator_equals_a_factor():
    A = pd.PixelDrivenRayTransform(square(), parallel())
    w, v = noise(A.range), noise(A.domain, 1)
    M = pd.as_linear_operator(odl.MultiplyOperator(w) * A * odl.MultiplyOperator(v))
    plain = pd.as_linear_operator(A)
    x, y = (as_numpy(noise(space, 2)).ravel() for space in (A.domain, A.range))
    w, v = as_numpy(w).ravel(), as_numpy(v).ravel()
    assert_close(M @ x, w * (plain @ (v * x)), 1e-12)
    assert_close(M.T @ y, v * (plain.T @ (w * y)), 1e-12)
