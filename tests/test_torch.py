"""`as_torch_module`."""

import pickle

import numpy as np
import pytest
from helpers import (
    assert_close,
    fan,
    part,
    square,
)

import odl_pixeldriven as pd
from odl_pixeldriven._adapters.matrix import Matrix

torch = pytest.importorskip("torch")


def uneven(dtype="float64"):
    space = square(4, dtype, nodes_on_bdry=True)
    return pd.PixelDrivenFanbeam.from_angles(space, [2, 0, 0.5, 4.5], part(-3, 3, 5), 4, 4)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_gradients(adjoint, dtype):
    operator = uneven(dtype).adjoint if adjoint else uneven(dtype)
    module = pd.as_torch_module(operator)
    torch.manual_seed(0)
    x = torch.randn(2, *operator.domain.shape, dtype=getattr(torch, dtype), requires_grad=True)
    assert torch.autograd.gradcheck(module, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(module, x)


@pytest.mark.parametrize("batch", [(), (0,), (3,), (2, 1, 2)])
def test_batches(batch):
    A = uneven()
    x = torch.rand(*batch, 4, 4, dtype=torch.float64).transpose(-1, -2)
    found = pickle.loads(pickle.dumps(pd.as_torch_module(A)))(x)
    assert found.shape == (*batch, 4, 5)
    for index in np.ndindex(batch):
        assert_close(found[index], A(x[index].numpy()), 0)


def test_vmap_precision_and_errors():
    module, x = pd.as_torch_module(uneven()), torch.rand(4, 3, 4)
    assert module(x[:, 0]).dtype == torch.float32
    assert torch.equal(torch.vmap(module, in_dims=1)(x), module(x.movedim(1, 0)))
    with pytest.raises(ValueError, match="transposed"):
        pd.as_torch_module(uneven().adjoint)(torch.rand(2, 5, 4))


def test_cpu_tensors_are_not_copied(monkeypatch):
    seen, times = [], Matrix.times

    def spy(self, x):
        seen.extend([x, times(self, x)])
        return seen[-1]

    monkeypatch.setattr(Matrix, "times", spy)
    x = torch.rand(3, 4, 4, dtype=torch.float64)
    y = pd.as_torch_module(uneven())(x)
    assert [array.ctypes.data for array in seen] == [x.data_ptr(), y.data_ptr()]


def test_tensors_come_back_on_their_device():
    class Elsewhere(torch.Tensor):
        """Stands in for a GPU tensor, with the one other device that every build has."""

        device = torch.device("meta")

        def to(self, *args):
            return self.as_subclass(torch.Tensor).to(*args)

    assert (
        pd.as_torch_module(uneven())(torch.rand(4, 4).as_subclass(Elsewhere)).device.type == "meta"
    )


@pytest.mark.filterwarnings(
    "ignore:This DataLoader will create", "ignore:.*fork:DeprecationWarning"
)
def test_data_loader_workers():
    module = pd.as_torch_module(pd.PixelDrivenRayTransform(square(128), fan(200, 128), threads=2))
    images = torch.rand(4, 128, 128, dtype=torch.float64)
    wanted = module(images)
    loader = torch.utils.data.DataLoader(
        images, batch_size=None, num_workers=2, collate_fn=module, timeout=120
    )
    assert torch.equal(torch.stack(list(loader)), wanted)
