"""Gradients by the poses, against finite differences of the operator."""

import warnings

import numpy as np
import odl
import pytest
from helpers import OLD_ODL, assert_close, cone, cube, fan, parallel, part, square, stack

import odl_pixeldriven as pd

pytestmark = pytest.mark.extras
torch = pytest.importorskip("torch")

AREA = {"pixel": "area", "profile": "box"}
SCANS = {
    "parallel": (square(64), parallel(7, 80)),
    "fan": (square(64), fan(7, 80)),
    "stack": (cube(32), stack(32, 5, 48)),
    "cone": (cube(48), cone(5, (64, 64))),
}


def smooth_images(space):
    rng = np.random.default_rng(0)

    def blob():
        offsets = (x - rng.uniform(-0.25, 0.25) for x in space.meshgrid)
        return np.exp(-sum((x / rng.uniform(0.2, 0.3)) ** 2 for x in offsets))

    return torch.tensor(np.array([blob() + blob(), blob()]))


@pytest.mark.parametrize("is_adjoint", [False, True])
@pytest.mark.parametrize("name", SCANS)
def test_gradients_agree_with_finite_differences(name, is_adjoint):
    A = pd.PixelDrivenRayTransform(*SCANS[name], **AREA)
    images = smooth_images(A.domain)
    sinograms = pd.as_torch_module(A)(images.flip(0)).roll(2, 2)
    module = pd.as_torch_module(A.adjoint if is_adjoint else A)
    x, weights = (sinograms, images) if is_adjoint else (images, sinograms)
    poses = {key: torch.tensor(pose) for key, pose in A.vectors.items() if pose is not None}
    if "directions" in poses:
        poses["directions"] *= 3
    assert_close(module(x, **poses), module(x), 1e-9)

    def loss(x, **changed):
        return (module(x, **(poses | changed)) * weights).sum()

    leaves = {key: value.clone().requires_grad_() for key, value in ({"x": x} | poses).items()}
    gradients = dict(
        zip(leaves, torch.autograd.grad(loss(**leaves), [*leaves.values()]), strict=True)
    )
    assert (gradients["x"] * x).sum().item() == pytest.approx(loss(x).item())
    for key, pose in poses.items():
        gradient = gradients[key]
        step = 0.001 if key in "uv" else 0.02
        noise = torch.tensor(np.random.default_rng(1).normal(0, 0.3, pose.shape))
        change = step * (gradient / gradient.abs().max() + noise)
        wanted = (loss(x, **{key: pose + change}) - loss(x, **{key: pose - change})).item() / 2
        assert (gradient * change).sum().item() == pytest.approx(wanted, rel=0.03), key


def test_one_vector_stands_for_all_views_and_the_others_are_the_operators():
    sources = [(x, -5) for x in (-1, 0, 1)]
    A = pd.PixelDrivenRayTransform.from_vectors(
        square(64), 80, (0, 1.5), (0.04, 0), sources=sources, **AREA
    )
    project, x = pd.as_torch_module(A), smooth_images(A.domain).float()
    centre = torch.tensor([0.2, 1.5], requires_grad=True)
    moved = project(x, centres=centre)
    assert moved.dtype == torch.float32
    assert_close(moved[..., :-5].detach(), project(x)[..., 5:], 1e-5)
    (moved * project(x)).sum().backward()
    assert centre.grad.shape == (2,)
    assert centre.grad[0] < 0
    with pytest.raises(ValueError, match="`directions` is no pose"):
        project(x, directions=centre)
    with pytest.raises(ValueError, match=r"`u` has the shape \(4, 2\)"):
        project(x, u=torch.ones(4, 2))
    with pytest.raises(TypeError, match="poses need the module of a real transform"):
        pd.as_torch_module(2 * A)(x, centres=centre)


def test_a_gradient_is_not_lost_in_silence():
    space, bins = square(), part(-1.5, 1.5, 40)
    angles = torch.linspace(0, 3, 12, requires_grad=True)
    with pytest.warns(UserWarning, match="`angles` requires a gradient.*`as_torch_module`"):
        A = pd.PixelDrivenRayTransform.from_angles(space, angles, bins)
    poses = {**A.vectors, "centres": torch.tensor(A.vectors.centres, requires_grad=True)}
    with pytest.warns(UserWarning, match="`centres` requires a gradient"):
        A.from_vectors(space, 40, **poses)
    x = torch.ones(32, 32, dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match="`x` requires a gradient"):
        A(x)
    with warnings.catch_warnings(action="error"):
        pd.as_torch_module(A)(x, **poses).sum().backward()
        with torch.no_grad():
            A(x)
    if not OLD_ODL:
        tensors = odl.uniform_discr([-1, -1], [1, 1], (32, 32), impl="pytorch")
        B = pd.PixelDrivenRayTransform(tensors, parallel())
        with pytest.warns(UserWarning, match="requires a gradient"):
            B(tensors.element(x))
