"""Laws that hold for every geometry, and the kernels' memory safety."""

import numpy as np
import odl
import pytest
from helpers import (
    PATHS,
    ROOT,
    TOLERANCE,
    apply,
    assert_close,
    fan,
    noise,
    parallel,
    part,
    run_python,
    square,
    sweep,
)

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo

WIDEST, SECOND, PORTABLE = PATHS[0], PATHS[1 % len(PATHS)], PATHS[-1]
HOSTILE = {
    "2D": [
        f"{WIDEST} fan float32 area box",
        f"{SECOND} arc float64 area hat",
        f"{PORTABLE} parallel float64 point hat",
    ],
    "3D": [
        f"{WIDEST} cone float32 area box",
        f"{SECOND} cylinder float64 point hat",
        f"{WIDEST} stack float64 area box",
    ],
}


@pytest.mark.parametrize("name", HOSTILE)
@pytest.mark.sweep
def test_hostile_geometries_with_bounds_checking(name):
    # Little optimization keeps every check, and compiles sooner.
    printed = run_python(
        ROOT / "tests" / "hostile.py", *HOSTILE[name], NUMBA_BOUNDSCHECK="1", NUMBA_OPT="1"
    )
    assert printed.count("seed 59") == len(HOSTILE[name])


def test_bounds_checking_covers_vector_access(monkeypatch):
    import numba

    from odl_pixeldriven._projection.kernels.simd.memory import load, store
    from odl_pixeldriven._projection.kernels.spec import Spec

    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    spec, array = Spec("portable", "float32", 0, 1, False, 1), np.arange(8, dtype="float32")
    move = numba.njit(lambda spec, a, source, target: store(a, target, load(spec, a, source)))
    move(spec, array, 4, 0)
    assert array.tolist() == [4, 5, 6, 7] * 2
    for source, target in (5, 0), (-1, 0), (0, 5):
        with pytest.raises(IndexError):
            move(spec, array, source, target)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_unit_of_length_does_not_matter(scale, dtype):
    def build(s):
        space = odl.uniform_discr([-s, -s], [s, s], (32, 32), dtype=dtype)
        return pd.PixelDrivenFanbeam(
            space, tomo.FanBeamGeometry(part(0, 6, 9), part(-3 * s, 3 * s, 40), 4 * s, 4 * s)
        )

    A, B = build(1.0), build(scale)
    f, g = as_numpy(noise(A.domain)), as_numpy(noise(A.range))
    assert_close(apply(B, f) / scale, A(f), TOLERANCE[dtype])
    assert_close(B.adjoint(g), A.adjoint(g), TOLERANCE[dtype])
    assert B.norm(estimate=True) == pytest.approx(A.norm(estimate=True) * scale**0.5, rel=1e-5)


def test_an_image_far_off_the_detector_gives_zeros():
    A = pd.PixelDrivenRayTransform(
        odl.uniform_discr([1e9, 3e9], [1e9 + 2, 3e9 + 2], (32, 32)), parallel()
    )
    assert not apply(A, A.domain.one()).any()
    assert not apply(A.adjoint, A.range.one()).any()
    assert A.norm(estimate=True) == 0


def test_nan_stays_near_its_rays():
    A = pd.PixelDrivenRayTransform(square(), parallel())
    image = np.ones((32, 32))
    image[10, 20] = np.nan
    assert set(np.isnan(apply(A, image)).sum(axis=1)) <= {2, 3, 4}


@pytest.mark.parametrize("make", [parallel, fan])
@pytest.mark.parametrize("model", [{}, {"pixel": "area", "profile": "box"}])
@pytest.mark.parametrize("bins", [250, *sweep((140,))])
def test_no_negative_output_from_rounding(make, model, bins):
    A = pd.PixelDrivenRayTransform(square(96, "float32"), make(200, bins), **model)
    B = pd.PixelDrivenRayTransform(A.domain, A.geometry, pixel="area") if bins == 140 else A
    for operator in A, A.adjoint, B, B.adjoint:
        x = as_numpy(noise(operator.domain))
        # Sparse; subnormal, as the background of MLEM gets; and over many orders of magnitude.
        for values in np.maximum(x - 3, 0), np.maximum(x - 2, 0) * 1e-41, 10 ** (5 * x) * (x > 1):
            assert apply(operator, values).min() >= 0


def test_a_huge_panel_keeps_its_slots_within_int32():
    geometry = tomo.ConeBeamGeometry(
        part(0, 6, 3000), part([-9, -9], [9, 9], (8000, 8000)), 4, 4, axis=(1, 1, 1)
    )
    projector = pd.PixelDrivenRayTransform(
        odl.uniform_discr([-1] * 3, [1] * 3, [8] * 3), geometry
    )._engine.projector
    assert 0 < projector._most_views * 4 * 8008**2 < 2**31
