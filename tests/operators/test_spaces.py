"""Inner products, data types and memory layouts."""

import numpy as np
import odl
import pytest
from helpers import (
    OLD_ODL,
    PATHS,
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
)

import odl_pixeldriven as pd
from odl_pixeldriven._compat import RAY_TRAFO_IMPLS, as_numpy, tomo

WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, (32, 32))
DOMAINS = {
    "plain": square(),
    "complex": square(dtype="complex128"),
    "nodes on the boundary": square(nodes_on_bdry=True),
    "unweighted": square(weighting=1.0),
    "unweighted, nodes on the boundary": square(weighting=1.0, nodes_on_bdry=True),
    "constant": square(weighting=2.5),
    "array": square(weighting=WEIGHTS),
    "array, nodes on the boundary": square(weighting=WEIGHTS, nodes_on_bdry=[True, (False, True)]),
}
GEOMETRIES = {
    "plain": parallel(),
    "uneven": tomo.Parallel2dGeometry(
        odl.nonuniform_partition([0, 0.4, 1, 1.3, 2.2]), part(-1, 1, 9)
    ),
    "nodes": tomo.FanBeamGeometry(
        part(0, 3, 7, nodes_on_bdry=True), part(-2, 2, 9, nodes_on_bdry=True), 3, 1
    ),
    "sliced": fan(20)[1::3, 4:30:2],
}


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("domain", DOMAINS)
def test_adjoint_for_the_spaces_own_inner_products(domain, geometry):
    A = pd.PixelDrivenRayTransform(DOMAINS[domain], GEOMETRIES[geometry])
    assert A.is_linear
    assert A.adjoint.adjoint is A
    assert A.adjoint.geometry is A.geometry is GEOMETRIES[geometry]
    assert_adjoint(A)
    assert_adjoint(A.subset([3, 0, 1]))


@pytest.mark.parametrize("weighting", [1.0, 0.3, WEIGHTS[:12, :20]])
def test_a_given_range(weighting):
    space = odl.uniform_discr([0, 0], [1, 1], (12, 20), weighting=weighting, nodes_on_bdry=True)
    A = pd.PixelDrivenRayTransform(square(), fan(12, 20), proj_space=space)
    assert A.range is space
    assert_adjoint(A)


@pytest.mark.parametrize("slices", [16, pytest.param(2, marks=pytest.mark.sweep)])
def test_array_weights_in_3d(slices):
    rng = np.random.default_rng(0)
    panel = part([-1, -1], [1, 1], (5, slices))
    domain = odl.uniform_discr(
        [-1] * 3, [1] * 3, (6, 7, slices), weighting=rng.uniform(1, 2, (6, 7, slices))
    )
    for geometry in (
        stack(slices),
        tomo.Parallel3dEulerGeometry(part([0, 0], [3, 2], (3, 2)), panel),
    ):
        shape = geometry.partition.shape
        space = odl.uniform_discr_frompartition(
            geometry.partition, weighting=rng.uniform(1, 2, shape)
        )
        A = pd.PixelDrivenRayTransform(domain, geometry, proj_space=space)
        assert_adjoint(A)
        assert_adjoint(A.subset([2, 0]))
        assert_close(A.subset([2, 0])(noise(domain)), apply(A, noise(domain))[[2, 0]], 1e-12)


@pytest.mark.parametrize("geometry", [parallel(), fan(7, 33), parallel(1, 1), cone(), stack(3)])
@pytest.mark.parametrize("weighting", [None, 1.0])
def test_range_equals_odls(geometry, weighting):
    n = geometry.ndim
    space = odl.uniform_discr([-1] * n, [1] * n, [9] * n, dtype="float32", weighting=weighting)
    wanted = tomo.RayTransform(space, geometry, impl="pixel_driven").range
    found = pd.PixelDrivenRayTransform(space, geometry).range
    assert found == wanted
    assert found.axis_labels == wanted.axis_labels


def test_the_norm_does_not_jump_at_pixel_area_one():
    def norm(side):
        space = odl.uniform_discr([-8 * side] * 2, [8 * side] * 2, (16, 16))
        geometry = tomo.Parallel2dGeometry(part(0, np.pi, 20), part(-12, 12, 16))
        return pd.PixelDrivenRayTransform(space, geometry).norm(estimate=True)

    assert norm(1.0) == pytest.approx(norm(1.001), rel=2e-3)


@pytest.mark.parametrize("domain", ["plain", "array, nodes on the boundary"])
def test_norm_is_the_largest_singular_value(domain):
    A = pd.PixelDrivenRayTransform(DOMAINS[domain], GEOMETRIES["uneven"])
    normal = [apply(A * A.adjoint, e.reshape(A.range.shape)).ravel() for e in np.eye(A.range.size)]
    norm = A.norm(estimate=True)
    assert type(norm) is float
    assert norm == pytest.approx(np.sqrt(np.linalg.eigvals(normal).real.max()), rel=1e-5)
    assert A.norm(estimate=True) is norm is A.adjoint.norm(estimate=True)
    assert pd.PixelDrivenRayTransform(A.domain, A.geometry).norm(estimate=True) == norm
    assert A.norm(estimate=True, maxiter=40) == pytest.approx(norm, rel=1e-3)


OPERATORS = [
    (square(), fan()),
    (square(dtype="complex64"), parallel()),
    (cube(), cone()),
    (cube(), stack(16)),
]


@pytest.mark.parametrize(("space", "geometry"), OPERATORS)
def test_out_is_overwritten(space, geometry):
    A = pd.PixelDrivenRayTransform(space, geometry)
    for operator in A, A.adjoint:
        x, out = noise(operator.domain), operator.range.element()
        as_numpy(out)[...] = np.nan
        assert operator(x, out=out) is out
        np.testing.assert_array_equal(as_numpy(out), apply(operator, x))


@pytest.mark.parametrize(("space", "geometry"), OPERATORS[::2])
def test_accepts_any_layout(space, geometry):
    A = pd.PixelDrivenRayTransform(space, geometry)
    for operator in A, A.adjoint:
        x = np.round(as_numpy(noise(operator.domain)) * 9)
        wanted, frozen = apply(operator, x), x.copy()
        frozen.flags.writeable = False
        strided = np.repeat(x[::-1], 2, axis=1)[::-1, ::2]
        for given in (
            np.asfortranarray(x),
            strided,
            frozen,
            x.astype(int),
            x.astype(">f4"),
            x.tolist(),
        ):
            np.testing.assert_array_equal(apply(operator, given), wanted)
        np.testing.assert_array_equal(apply(operator, operator.domain.element(strided)), wanted)
        out = operator.range.element(np.zeros(wanted.shape, order="F"))
        operator(x, out=out)
        np.testing.assert_array_equal(as_numpy(out), wanted)


def test_out_may_be_the_input():
    A = pd.PixelDrivenRayTransform(cube(), stack(16, 16, 16), proj_space=cube())
    x = noise(A.domain)
    wanted = apply(A.adjoint, x)
    np.testing.assert_array_equal(as_numpy(A.adjoint(x, out=x)), wanted)


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8 has no PyTorch back end")
@pytest.mark.parametrize("geometry", ["plain", "uneven"])
@pytest.mark.extras
def test_pytorch_spaces(geometry):
    torch = pytest.importorskip("torch")
    A, B = (
        pd.PixelDrivenRayTransform(square(impl=impl), GEOMETRIES[geometry])
        for impl in ("pytorch", "numpy")
    )
    assert isinstance(A(A.domain.one()).data, torch.Tensor)
    np.testing.assert_array_equal(
        apply(A.adjoint * A, noise(A.domain)), apply(B.adjoint * B, noise(B.domain))
    )
    assert_adjoint(A)
    assert_adjoint(A.subset([2, 1]))


@pytest.mark.parametrize(
    ("space", "geometry"),
    [
        *OPERATORS,
        (square(), GEOMETRIES["uneven"]),
        (square(), GEOMETRIES["nodes"]),
        (square(2), fan()),
    ],
)
def test_plugin(space, geometry):
    for impl, pixel in ("pixel_driven", "auto"), ("pixel_driven_point", "point"):
        R = tomo.RayTransform(space, geometry, impl=impl)
        assert_adjoint(R)
        out, x = R.range.element(), noise(space)
        R(x, out=out)
        wanted = apply(pd.PixelDrivenRayTransform(space, geometry, pixel=pixel), x)
        np.testing.assert_array_equal(as_numpy(out), wanted)


def test_plugin_leaves_odls_default_alone():
    assert list(RAY_TRAFO_IMPLS)[:2] == ["pixel_driven_point", "pixel_driven"]
    assert next(reversed(RAY_TRAFO_IMPLS)) != "pixel_driven"


def test_array_weighted_ranges_print_and_compare():
    A, B = (
        pd.PixelDrivenFanbeam(square(), fan(), angle_weights=w) for w in ("cells", range(1, 13))
    )
    assert "weighting=<array>" in repr(B(B.domain.one()))
    assert A.range != B.range
    assert B.range != A.range
    assert B.range == odl.DiscretizedSpace(B.range.partition, B.range.tspace)
    assert_close(A.adjoint(B.range.one()), A.adjoint(A.range.one()), 0)


def test_repr_is_short_and_names_the_path():
    A = pd.PixelDrivenFanbeam(square(), fan())
    assert repr(A).startswith("PixelDrivenFanbeam((32, 32) -> (12, 40)")
    assert PATHS[0] in repr(A.adjoint)
    assert len(repr(A)) < 140


def test_slow_paths_are_visible(monkeypatch):
    assert "float64" in str(
        pd.PixelDrivenFanbeam(square(8, "float32"), fan(3, 400)).kernel_info.slow_paths
    )
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", "portable")
    assert "portable" in pd.PixelDrivenFanbeam(square(), fan()).kernel_info.slow_paths[0]


def test_uneven_weights_survive_slicing_and_conversion():
    A = pd.PixelDrivenFanbeam(square(), fan(), angle_weights=range(1, 13), use_cache=False)
    assert (A.impl, A.use_cache) == ("pixel_driven_point", False)
    y, weights = A(noise(A.domain)), 0.16 * np.arange(1, 13)[:, None] * np.ones(40)
    values = as_numpy(y)
    for index in np.s_[2:4], 3, np.s_[:, 5], np.s_[[4, 1], ::2], values > 0:
        np.testing.assert_array_equal(as_numpy(y[index]), values[index])
        assert y[index].norm() ** 2 == pytest.approx((weights * values**2)[index].sum())
        assert repr(y[index][:1])
    assert (y[2, 20], y[3:3].size) == (values[2, 20], 0)
    for dtype in "float32", "complex128":
        assert A.range.astype(dtype).one().norm() == pytest.approx(A.range.one().norm())
    assert as_numpy(y.astype("float32")).dtype == "float32"


def test_the_norm_of_a_cone_takes_few_pairs(monkeypatch):
    from scipy.sparse.linalg import svds

    space = cube(20, "float32")
    A = pd.PixelDrivenRayTransform(
        space, tomo.cone_beam_geometry(space, 4, 4, 30, det_shape=(30, 30)), pixel="auto"
    )
    wanted = svds(pd.as_linear_operator(A), 1, tol=1e-5, return_singular_vectors=False)[0]
    calls, back = [], A._engine.projector.back
    monkeypatch.setattr(A._engine.projector, "back", lambda *args: calls.append(back(*args)))
    wanted *= np.sqrt(A.range.cell_volume / space.cell_volume)
    assert A.norm(estimate=True) == pytest.approx(wanted, rel=1e-3)
    assert len(calls) <= 25
