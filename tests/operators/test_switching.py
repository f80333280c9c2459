"""The claims of docs/switching.md, over seeded spaces and geometries, and `set_default_backend`."""

import warnings

import numpy as np
import odl
import pytest
from helpers import (
    OLD_ODL,
    apply,
    assert_adjoint,
    assert_close,
    cone,
    cube,
    noise,
    parallel,
    part,
    square,
)

import odl_pixeldriven as pd
from odl_pixeldriven._compat import RAY_TRAFO_IMPLS, tomo

Transform = pd.PixelDrivenRayTransform
KINDS = "plain", "unit pixels", "nodes on the boundary", "sliced", "uneven"


def random_setup(kind, seed):
    rng = np.random.default_rng(seed)
    shape, views = rng.integers(12, 30, 2), 2 * int(rng.integers(6, 20))
    half = shape / 2 if kind == "unit pixels" else shape / rng.uniform(20, 30)
    space = odl.uniform_discr(-half, half, shape, nodes_on_bdry=kind == "nodes on the boundary")
    angles, reach = part(0, 2 * np.pi, views), 1.5 * half.max()
    if kind == "uneven":
        angles = odl.nonuniform_partition(np.linspace(0, 1, views) ** 1.2 * 6)
    if seed % 2:
        geometry = tomo.FanBeamGeometry(angles, part(-reach, reach, 40), 3 * reach, 0)
    else:
        geometry = tomo.Parallel2dGeometry(angles, part(-reach, reach, 40))
    return space, geometry[::2] if kind == "sliced" else geometry


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_the_class_and_the_back_end(kind, seed):
    space, geometry = random_setup(kind, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        R = tomo.RayTransform(space, geometry, impl="pixel_driven")
        f, g = noise(space), noise(R.range).data
        projections = R(f)
    assert any("partial cells" in str(w.message) for w in caught) == kind.startswith("nodes")
    A = Transform(space, geometry, impl="pixel_driven")
    same = Transform(space, geometry, impl="pixel_driven", proj_space=R.range)
    assert_close(A(f), projections, 0)
    assert_close(same.adjoint(g), R.adjoint(g), 0)
    assert same.range == R.range
    for operator in R, A:
        assert_adjoint(operator)
    assert (A.range == R.range) == (kind in ("plain", "nodes on the boundary", "sliced"))
    if kind == "unit pixels":
        assert_close(A.adjoint(g), R.adjoint(g) * A.range.cell_volume, 1e-12)


@pytest.mark.parametrize("pixel", ["point", "auto"])
def test_impl_names_the_pixel_model(pixel):
    space, geometry = random_setup("plain", 0)
    A, f = Transform(space, geometry, pixel=pixel), noise(space)
    for rebuild in tomo.RayTransform, Transform:
        assert_close(rebuild(space, geometry, impl=A.impl)(f), A(f), 0)
    assert Transform(space, geometry, impl=None).impl == "pixel_driven_point"
    assert Transform.from_angles(space, [0, 1], part(-1, 1, 40), impl=A.impl).pixel == A.pixel
    with pytest.raises(ValueError, match="`impl` is 'astra_cuda'"):
        Transform(space, geometry, impl="astra_cuda")
    with pytest.raises(ValueError, match="pass only one"):
        Transform(space, geometry, impl="pixel_driven_point", pixel="area")


def test_set_default_backend():
    before = list(RAY_TRAFO_IMPLS.items())
    scan = cube(8, "float32"), cone()
    wanted = Transform(*scan, pixel="auto")(scan[0].one())
    with pd.set_default_backend():
        assert RAY_TRAFO_IMPLS.get("astra_cuda") is dict(before).get("astra_cuda")
        operators = [tomo.RayTransform(*scan)]
    assert list(RAY_TRAFO_IMPLS.items()) == before
    change = pd.set_default_backend(replace_astra=True)
    operators += [tomo.RayTransform(*scan, impl=name) for name in (None, "astra_cuda", "astra_cpu")]
    change.undo()
    assert list(RAY_TRAFO_IMPLS.items()) == before
    for R in operators:
        assert_close(R(scan[0].one()), wanted, 0)
        assert_close(pd.as_linear_operator(R) @ np.ones(8**3), wanted, 0)
        assert pd.reconstruct_tv(R, wanted, steps=2) in R.domain


@pytest.mark.extras
@pytest.mark.skipif(OLD_ODL, reason="its wrapper needs an old PyTorch")
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_through_odls_wrapper_are_right_or_refused(kind):
    torch = pytest.importorskip("torch")
    from odl.contrib.torch import OperatorModule

    space, geometry = random_setup(kind, 0)
    with warnings.catch_warnings(action="ignore"):
        A = Transform(space, geometry, pixel="auto")
        R = tomo.RayTransform(space, geometry, impl="pixel_driven")
        R.get_impl()
    refused = 0
    for operator in A, A.adjoint, A.adjoint * A, R:
        x = torch.rand(1, *operator.domain.shape, dtype=torch.float64, requires_grad=True)
        (wanted,) = torch.autograd.grad(pd.as_torch_module(operator)(x).square().sum(), x)
        try:
            (found,) = torch.autograd.grad(OperatorModule(operator)(x).square().sum(), x)
        except TypeError as error:
            refused += "as_torch_module" in str(error) or 99
        else:
            assert_close(found, wanted, 1e-10)
    assert refused == {"uneven": 2}.get(kind, 0)


def test_a_dropped_angle_keeps_its_exact_adjoint():
    angles = np.delete(np.arange(0, 180, 3), 17)
    A = Transform.from_angles(square(), angles, part(-1.5, 1.5, 48), degrees=True, pixel="auto")
    assert_adjoint(A)
    assert apply(A.adjoint, A.range.one())[16, 16] == pytest.approx(np.pi)


@pytest.mark.extras
@pytest.mark.skipif(OLD_ODL, reason="its wrapper needs an old PyTorch")
def test_training_code_for_astra_on_every_other_view_keeps_its_gradients():
    torch = pytest.importorskip("torch")
    from odl.contrib.torch import OperatorModule

    space = square(12)
    with pd.set_default_backend(replace_astra=True):
        R = tomo.RayTransform(space, parallel(12, 20)[::2], impl="astra_cpu")
    squares = odl.functionals.L2NormSquared(R.range) * R
    for operator in R, R.adjoint, tomo.fbp_op(R), squares:
        x, change = (torch.from_numpy(noise(operator.domain, seed).data[None]) for seed in range(2))
        x.requires_grad_()

        def loss(x, operator=operator):
            result = OperatorModule(operator)(x)
            return (result if operator is squares else result.square()).sum()

        (gradient,) = torch.autograd.grad(loss(x), x)
        difference = (loss(x + change) - loss(x - change)).item() / 2  # exact for a quadratic
        assert (gradient * change).sum().item() == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("replaces", [(False, False), (True, False), (False, True), (True, True)])
def test_changes_of_the_back_end_are_undone_in_any_order(replaces, order, monkeypatch):
    before = list(RAY_TRAFO_IMPLS.items())
    changes = [pd.set_default_backend(replace_astra=each) for each in replaces]
    changes[order[0]].undo()
    changes[order[0]].undo()
    assert list(RAY_TRAFO_IMPLS)[-1] == "pixel_driven"
    is_replaced = RAY_TRAFO_IMPLS.get("astra_cuda") is RAY_TRAFO_IMPLS["pixel_driven"]
    assert is_replaced == replaces[order[1]]
    monkeypatch.setitem(RAY_TRAFO_IMPLS, "theirs", object)
    changes[order[1]].undo()
    assert list(RAY_TRAFO_IMPLS.items()) == [*before, ("theirs", object)]
