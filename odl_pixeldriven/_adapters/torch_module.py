"""The PyTorch module. Only `as_torch_module` imports this file.

Tracers must see the product as one opaque operation, and not step into NumPy. Such an operation
takes no Python objects, so it gets a key to the operator.
"""

import uuid
import weakref
from typing import Any

import odl
import torch
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from .._checks import shape_fault
from .._compat import as_numpy, dtype_of
from . import as_torch_module
from .matrix import Matrix

_OPERATORS: weakref.WeakValueDictionary[str, odl.Operator] = weakref.WeakValueDictionary()
#: A traced graph holds only the key, and may outlive its module. These stay for its sake.
_TRACED: dict[str, odl.Operator] = {}


def _matrix(key: str, transposed: bool) -> Matrix:
    if key not in _OPERATORS:
        raise RuntimeError(
            "this graph was traced in another process, and holds no ray transform of its own; "
            "save the module with `torch.save`, and trace it again after loading"
        )
    return Matrix(_OPERATORS[key], transposed)


@torch.library.custom_op("odl_pixeldriven::product", mutates_args=(), device_types="cpu")
def product(x: torch.Tensor, key: str, transposed: bool) -> torch.Tensor:
    """Multiply a batch by an operator's matrix, or by its conjugate transpose."""
    return torch.from_numpy(_matrix(key, transposed).times(as_numpy(x)))


@product.register_fake
def _shape_of_product(x: torch.Tensor, key: str, transposed: bool) -> torch.Tensor:
    matrix = _matrix(key, transposed)
    _TRACED[key] = matrix.operator
    return x.new_empty((*x.shape[: x.ndim - len(matrix.in_shape)], *matrix.T.in_shape))


class _Product(torch.autograd.Function):
    """`product` with derivatives of any order, in both modes. They are such products too."""

    @staticmethod
    def forward(x: torch.Tensor, key: str, transposed: bool) -> torch.Tensor:
        if get_proxy_mode() is not None or torch.jit.is_tracing():
            _TRACED[key] = _OPERATORS[key]
        return product(x, key, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[torch.Tensor, str, bool], output: Any) -> None:
        _, ctx.key, ctx.transposed = inputs
        ctx.operator = _OPERATORS[ctx.key]  # keeps it alive

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return _Product.apply(gradient, ctx.key, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return _Product.apply(tangent, ctx.key, ctx.transposed)

    @staticmethod
    def vmap(_: Any, dims: tuple[int, ...], x: torch.Tensor, *others: Any) -> tuple[Any, int]:
        return _Product.apply(x.movedim(dims[0], 0), *others), 0


# Exported graphs call the operation directly.
product.register_autograd(_Product.backward, setup_context=_Product.setup_context)
product.register_vmap(_Product.vmap)


@torch.compiler.allow_in_graph
def _apply(x: torch.Tensor, key: str) -> torch.Tensor:
    return _Product.apply(x, key, False)


class OperatorModule(torch.nn.Module):
    """An operator as a layer without parameters."""

    def __init__(self, operator: odl.Operator) -> None:
        super().__init__()
        self.operator = operator

    @property
    def operator(self) -> odl.Operator:
        """The ODL operator."""
        return self._operator

    @operator.setter
    def operator(self, operator: odl.Operator) -> None:
        self._operator, self._key = operator, uuid.uuid4().hex
        self._shape = tuple(map(int, operator.domain.shape))
        self._dtype = getattr(torch, dtype_of(operator.domain).name)
        _OPERATORS[self._key] = operator

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Apply the operator to the last dimensions of `x`."""
        if not isinstance(x, torch.Tensor):
            raise TypeError(f"`x` is a {type(x).__name__}; convert it with `torch.as_tensor`")
        last, dtype = tuple(x.shape[-len(self._shape) :]), self._dtype
        if last != self._shape:
            fault = shape_fault(last, self._shape, getattr(self.operator, "_takes", "input"))
            raise ValueError(f"`x`, apart from its batch dimensions, {fault}")
        if x.is_complex() and not dtype.is_complex:
            raise TypeError("`x` is complex but the operator is real; build it on a complex space")
        result = _apply(x.to("cpu", dtype), self._key)
        alike = x.is_complex() if dtype.is_complex else x.is_floating_point()
        return result.to(x.device, x.dtype if alike else dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        own = "_operator", "_key", "_shape", "_dtype", "_compiled_call_impl"
        state = {name: value for name, value in vars(self).items() if name not in own}
        return as_torch_module, (self.operator,), state  # saved models then name nothing private

    def extra_repr(self) -> str:
        """Describe the operator."""
        return repr(self.operator)
