"""`as_linear_operator`."""

import numpy as np
import pytest
from helpers import (
    assert_close,
    fan,
    noise,
    square,
)
from reference import paper_matrix
from scipy.sparse.linalg import lsqr, svds

import odl_pixeldriven as pd
from odl_pixeldriven._compat import tomo

A = pd.PixelDrivenFanbeam(square(6, nodes_on_bdry=True), fan(9, 14), angle_weights=np.arange(1, 10))


@pytest.mark.parametrize(
    "operator",
    [
        A,
        A.adjoint,
        pd.fbp_op(A),
        pd.fbp_op(A).adjoint,
        tomo.RayTransform(square(6), fan(), impl="pixel_driven").adjoint,
    ],
)
def test_transpose_is_the_plain_one(operator):
    M = pd.as_linear_operator(operator)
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


def test_pylops_wraps_it():
    pylops = pytest.importorskip("pylops")
    assert pylops.utils.dottest(pylops.aslinearoperator(pd.as_linear_operator(A)), rtol=1e-10)
