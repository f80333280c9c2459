"""The band-limited pixel."""

import pickle

import numpy as np
import odl
import pytest
from helpers import (
    PATHS,
    SCANS,
    apply,
    assert_adjoint,
    assert_close,
    cone,
    cube,
    fan,
    needs_scans,
    noise,
    parallel,
    part,
    relative,
    square,
    stack,
)
from reference import band_limited_matrix, gaussian, gaussian_sinogram

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo

ANGLES = odl.nonuniform_partition(np.deg2rad([-100, 0, 17, 45, 90, 133, 180, 251]))


def sinc(space, geometry, **options):
    return pd.PixelDrivenRayTransform(space, geometry, pixel="sinc", **options)


@pytest.mark.parametrize(
    ("path", "dtype", "tolerance"),
    [(PATHS[0], "float32", 1e-4), (PATHS[0], "complex128", 1e-9), (PATHS[-1], "float32", 1e-4)],
)
def test_equals_its_defining_sum(monkeypatch, path, dtype, tolerance):
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", path)
    for shape, bins, profile in (
        ((40, 40), part(-1.5, 1.5, 60), "box"),
        ((23, 57), part(-0.3, 0.9, 70), "hat"),
        ((51, 30), part(-2, 1, 7), "quadratic"),
        ((1, 2), part(-1, 1, 1), "box"),
    ):
        space = odl.uniform_discr([-0.7, -1.2], [1.3, 0.8], shape, dtype=dtype)
        A = sinc(
            space, tomo.Parallel2dGeometry(ANGLES, bins, translation=(0.1, 0)), profile=profile
        )
        matrix = band_limited_matrix(space, A.geometry, profile, A._engine.options.period)
        M, corner = pd.as_linear_operator(A), np.eye(1, space.size)[0]
        for f in as_numpy(noise(space)).ravel(), corner:
            assert_close(M @ f, matrix @ f, tolerance)
        g = as_numpy(noise(A.range)).ravel()
        assert_close(M.T @ g, matrix.T @ g, tolerance)
        assert_adjoint(A)


def test_no_copy_of_the_shadow_reaches_a_narrow_detector():
    space, centre = odl.uniform_discr([0, -1], [3, 1], (90, 64)), (2.3, 0.2)
    geometry = tomo.Parallel2dGeometry(part(0, np.pi, 40), part(-0.2, 0.5, 90))
    found = sinc(space, geometry, profile="box")(gaussian(space, centre, 0.12))
    assert_close(found, gaussian_sinogram(geometry, centre, 0.12), 1e-3)
    far = sinc(odl.uniform_discr([1e9, 3e9], [1e9 + 2, 3e9 + 2], (8, 8)), parallel())
    assert not apply(far, far.domain.one()).any()


@pytest.mark.parametrize(("n", "bins"), [(128, 256), (256, 256), (256, 64)])
@pytest.mark.extras
def test_beats_astras_best_in_the_worst_view(n, bins):
    pytest.importorskip("astra")
    space = square(n, "float32")
    geometry = tomo.Parallel2dGeometry(
        part(-np.pi / 360, np.pi * 359 / 360, 180), part(-1, 1, bins)
    )
    image, wanted = (
        exact.cell_averages(exact.shepp_logan(), space),
        exact.sinogram(exact.shepp_logan(), geometry),
    )
    peer = tomo.RayTransform(space, geometry, impl="astra_cpu")
    found = [peer(image, astra_proj_type=kind) for kind in ("line", "linear", "strip")]
    *theirs, ours = (
        max(map(relative, as_numpy(y), wanted))
        for y in (*found, sinc(space, geometry, profile="box")(image))
    )
    assert ours <= 0.9 * min(theirs)


def test_subsets_pickles_threads_and_stacks_agree_to_the_bit():
    space, geometry = square(300, "float32"), parallel(200, 400)
    A, x = sinc(space, geometry, threads=1), noise(space)
    wanted = apply(A.adjoint * A, x)
    for B in sinc(space, geometry, threads=5), pickle.loads(pickle.dumps(A)):
        np.testing.assert_array_equal(apply(B.adjoint * B, x), wanted)
    assert_close(A.subset([3, 0])(x), apply(A, x)[[3, 0]], 1e-6)
    thick, flat = sinc(cube(3), stack(3)), sinc(square(3), parallel(9, 24))
    volume = as_numpy(noise(thick.domain))
    np.testing.assert_array_equal(apply(thick, volume)[..., 1], apply(flat, volume[..., 1]))
    assert_adjoint(thick)


def test_norm_with_negative_entries():
    A = sinc(
        square(12), tomo.Parallel2dGeometry(part(0.7, 0.8, 2), part(1.45, 1.7, 6)), profile="box"
    )
    matrix = pd.as_linear_operator(A) @ np.eye(144)
    assert matrix.min() < -0.5 * matrix.max()
    wanted = np.linalg.norm(matrix, 2) * np.sqrt(A.range.cell_volume / A.domain.cell_volume)
    assert A.norm(estimate=True) == pytest.approx(wanted, rel=1e-3)


def test_fbp_takes_the_same_route_and_is_no_less_accurate():
    space, geometry = square(128), parallel(200, 192)
    for data, wanted in (
        (gaussian_sinogram(geometry, (0.2, -0.1), 0.1), gaussian(space, (0.2, -0.1), 0.1)),
        (
            exact.sinogram(exact.shepp_logan(), geometry),
            exact.cell_averages(exact.shepp_logan(), space),
        ),
    ):
        fast, direct = (
            pd.fbp_op(sinc(space, geometry)),
            pd.fbp_op(pd.PixelDrivenRayTransform(space, geometry)),
        )
        assert relative(fast(data), wanted) <= relative(direct(data), wanted)
    assert "Fourier" in fast._inversion.projector.name
    assert_adjoint(fast)


@pytest.mark.parametrize(
    ("space", "geometry"), [(square(), fan()), (cube(), cone()), (cube(), stack(5))]
)
def test_refuses_other_geometries(space, geometry):
    with pytest.raises(ValueError, match='`pixel="sinc"` needs parallel rays'):
        sinc(space, geometry)


@needs_scans
def test_reconstructs_the_tooth():
    scan = np.load(SCANS / "tooth.npz")
    bins = part(-0.5 - scan["centre_bin"], 639.5 - scan["centre_bin"], 640)
    space = odl.uniform_discr([-200, -200], [200, 200], (400, 400))
    A = pd.PixelDrivenRayTransform.from_angles(
        space, scan["angles_deg"], bins, degrees=True, pixel="sinc"
    )
    data, x = A.range.element(scan["sinogram"][..., 0].astype(float)), space.zero()
    odl.solvers.conjugate_gradient_normal(A, x, data, niter=20)
    assert relative(A(x), data) == pytest.approx(0.0092, abs=5e-4)
    assert relative(pd.fbp_op(A, filter_type="Hann")(data), x) < 0.15
