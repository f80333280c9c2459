"""`as_torch_module`."""

import copy
import gc
import pickle
from functools import partial

import numpy as np
import pytest
from helpers import (
    OLD_ODL,
    ROOT,
    TOLERANCE,
    assert_close,
    fan,
    part,
    run_python,
    square,
)

import odl_pixeldriven as pd
from odl_pixeldriven._operators.adapters.matrix import Matrix

pytestmark = pytest.mark.extras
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
    # A batch may take another kernel than its members, so only the same batch has the same bits.
    flat = pd.as_torch_module(A)(x.reshape(-1, 4, 4).contiguous())
    assert torch.equal(found.reshape(-1, 4, 5), flat)
    for index in np.ndindex(batch):
        assert_close(found[index], A(x[index].numpy()), TOLERANCE["float64"])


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
    wanted = torch.stack([module(image) for image in images])
    loader = torch.utils.data.DataLoader(images, batch_size=None, num_workers=2, collate_fn=module)
    assert torch.equal(torch.stack(list(loader)), wanted)


def module_and_input():
    torch.manual_seed(0)
    return pd.as_torch_module(uneven()), torch.rand(3, 4, 4, dtype=torch.float64)


def test_tracers_see_a_function_of_the_input():
    from torch.fx.experimental.proxy_tensor import make_fx

    (module, x), other = module_and_input(), torch.rand(3, 4, 4, dtype=torch.float64)
    traced = [
        torch.func.linearize(module, x)[1],
        make_fx(pd.as_torch_module(uneven()))(x),  # the graph outlives its module
        make_fx(module, tracing_mode="fake")(x),
        torch.export.export(module, (x,)).module(),
    ]
    gc.collect()
    for function in traced:
        assert torch.equal(function(other), module(other))
    assert torch.autograd.gradcheck(traced[-1], x.requires_grad_())


def test_jacobians_in_every_mode():
    module, x = module_and_input()
    wanted = pd.as_linear_operator(module.operator) @ np.eye(16)
    jacobian = partial(torch.autograd.functional.jacobian, module, vectorize=True)
    for method in (
        jacobian,
        partial(jacobian, strategy="forward-mode"),
        torch.func.jacfwd(module),
        torch.func.jacrev(module),
    ):
        assert_close(method(x[0]), wanted, 1e-12)


def test_the_operation_passes_opcheck():
    module, x = module_and_input()
    results = torch.library.opcheck(
        torch.ops.odl_pixeldriven.product, (x.requires_grad_(), module._key, False)
    )
    assert set(results.values()) == {"SUCCESS"}
    with pytest.raises(RuntimeError, match="traced in another process"):
        torch.ops.odl_pixeldriven.product(x, "stale", False)


def test_a_process_whose_first_call_is_compiled():
    printed = run_python(
        "-c",
        """
        from test_torch import *
        module, x = module_and_input()
        loss = lambda x: module(x).square().sum()
        compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
        found, wanted = (torch.autograd.grad(f(x.requires_grad_()), x)[0] for f in (compiled, loss))
        jvp = lambda x: torch.func.jvp(module, (x,), (x,))[1]
        tangent = torch.compile(jvp, backend="aot_eager")
        print(torch.allclose(found, wanted), torch.allclose(tangent(x.detach()), module(x)))
        """,
    )
    assert printed.split() == ["True", "True"]


def test_modules_of_one_operator_share_a_compiled_graph_and_leave_nothing_behind():
    graphs, A, x = [], uneven(), module_and_input()[1]
    compiled = torch.compile(
        lambda module, x: module(x), fullgraph=True, backend=lambda g, _: graphs.append(g) or g
    )
    for _ in range(6):
        module = pd.as_torch_module(2.0 * A.adjoint * A)
        for twin in module, copy.deepcopy(module):
            assert torch.equal(compiled(twin, x), module(x))
    assert len(graphs) == 1
    assert not torch.equal(compiled(pd.as_torch_module(3.0 * A.adjoint * A), x), module(x))
    torch.compile(module, backend="aot_eager")(x.requires_grad_()).sum().backward()
    key = module._key
    del module, twin
    torch.compiler.reset()  # its own cache holds on to the modules that it compiled
    gc.collect()
    with pytest.raises(RuntimeError, match="holds no ray transform"):
        torch.ops.odl_pixeldriven.product(x, key, False)


def test_meta_tensors_give_the_shape():
    x = torch.empty(2, 4, 4, device="meta", requires_grad=True)
    y = pd.as_torch_module(uneven())(x)
    y.sum().backward()
    assert (y.shape, y.is_meta, y.dtype, x.grad.shape) == ((2, 4, 5), True, x.dtype, x.shape)


def test_copies_keep_hooks_buffers_and_mode():
    module, x = module_and_input()
    module.register_buffer("scale", torch.tensor(2.0))
    stored = pickle.dumps(module.eval())
    module.register_forward_hook(lambda own, _, y: y * own.scale)
    for twin, factor in (copy.deepcopy(module), 1), (pickle.loads(stored), 2):
        assert (twin.training, twin.scale) == (False, 2)
        assert torch.equal(twin(x) * factor, module(x))
    assert b"odl_pixeldriven." not in stored


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8 cannot load the spaces of ODL 1.0")
def test_loads_a_model_of_format_1():
    model, x = (
        torch.load(ROOT / "tests" / "data" / "format_1.pt", weights_only=False),
        module_and_input()[1],
    )
    assert_close(model(x), pd.as_torch_module(uneven().adjoint * uneven())(x).numpy(), 1e-12)


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8 has no PyTorch back end")
def test_out_may_be_a_conjugate_view():
    A = pd.PixelDrivenRayTransform(square(8, "complex128", impl="pytorch"), fan())
    x, out = (
        A.domain.one() * 1j,
        A.range.element(torch.zeros(12, 40, dtype=torch.complex128).conj(), copy=False),
    )
    assert out.data.is_conj()
    assert_close(A(x, out=out), A(x), 0)
