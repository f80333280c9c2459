"""The PyTorch module. Only `as_torch_module` imports this file.

Tracers must see the product as one opaque operation, and not step into NumPy. Such an operation
takes no Python objects, so it gets a key to the operator. All modules of one operator share their
key, and so their compiled graphs.
"""

import copy
import uuid
import weakref
from typing import TYPE_CHECKING, Any

import odl
import torch
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from ..._arguments import shape_fault
from ..._compat import as_numpy, dtype_of
from . import as_torch_module
from .matrix import Matrix
from .torch_poses import product_at

_OPERATORS: weakref.WeakValueDictionary[str, odl.Operator] = weakref.WeakValueDictionary()
_KEYS: weakref.WeakKeyDictionary[odl.Operator, str] = weakref.WeakKeyDictionary()
#: An exported graph holds only the key, and may outlive its module. These stay for its sake.
_TRACED: dict[str, odl.Operator] = {}


def _key_of(operator: odl.Operator) -> str:
    """Return the same key for the same operator, and for the same expression of operators."""
    kind = type(operator).__name__
    if isinstance(operator, odl.OperatorSum | odl.OperatorComp):
        return f"{kind}({_key_of(operator.left)}, {_key_of(operator.right)})"
    if isinstance(operator, odl.OperatorLeftScalarMult | odl.OperatorRightScalarMult):
        return f"{kind}({_key_of(operator.operator)}, {operator.scalar!r})"
    return _KEYS.setdefault(operator, uuid.uuid4().hex)


def _keep_for_graph(key: str) -> None:
    """Keep an operator for a graph, unless that is `torch.compile`'s, which runs with a module."""
    exporting = getattr(torch.compiler, "is_exporting", lambda: True)()
    if exporting or not torch.compiler.is_compiling():
        _TRACED[key] = _OPERATORS[key]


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
    if not x.is_meta:
        _keep_for_graph(key)
    return x.new_empty((*x.shape[: x.ndim - len(matrix.in_shape)], *matrix.T.in_shape))


class _Product(torch.autograd.Function):
    """`product` with derivatives of any order, in both modes. They are such products too."""

    @staticmethod
    def forward(x: torch.Tensor, key: str, transposed: bool) -> torch.Tensor:
        if get_proxy_mode() is not None or torch.jit.is_tracing():
            _keep_for_graph(key)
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
        self._operator = operator
        self._key = _key_of(operator)
        self._shape = tuple(map(int, operator.domain.shape))
        self._dtype = getattr(torch, dtype_of(operator.domain).name)
        self._registered = _OPERATORS.setdefault(self._key, operator)  # keeps the key alive

    if TYPE_CHECKING:

        def __call__(self, x: torch.Tensor, **poses: torch.Tensor | None) -> torch.Tensor:
            """Apply the operator. PyTorch's own annotation would say ``Any``."""

    def forward(
        self,
        x: torch.Tensor,
        centres: torch.Tensor | None = None,
        u: torch.Tensor | None = None,
        v: torch.Tensor | None = None,
        sources: torch.Tensor | None = None,
        directions: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """Apply the operator to the last dimensions of `x`, with any poses in place of its own."""
        if not isinstance(x, torch.Tensor):
            raise TypeError(f"`x` is a {type(x).__name__}; convert it with `torch.as_tensor`")
        last = tuple(x.shape[-len(self._shape) :])
        dtype = self._dtype
        if last != self._shape:
            fault = shape_fault(last, self._shape, getattr(self.operator, "_takes", "input"))
            raise ValueError(f"`x`, apart from its batch dimensions, {fault}")
        if x.is_complex() and not dtype.is_complex:
            raise TypeError("`x` is complex but the operator is real; build it on a complex space")
        poses = {"centres": centres, "u": u, "v": v, "sources": sources, "directions": directions}
        if x.is_meta or all(pose is None for pose in poses.values()):
            result = _apply(x.to("meta" if x.is_meta else "cpu", dtype), self._key)
        else:
            result = product_at(self.operator, x.to("cpu", dtype), poses)
        alike = x.is_complex() if dtype.is_complex else x.is_floating_point()
        return result.to(x.device, x.dtype if alike else dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        own = "_operator", "_registered", "_key", "_shape", "_dtype", "_compiled_call_impl"
        state = {name: value for name, value in vars(self).items() if name not in own}
        return as_torch_module, (self.operator,), state  # saved models then name nothing private

    def __deepcopy__(self, memo: dict[int, Any]) -> "OperatorModule":
        twin = memo[id(self)] = OperatorModule(self.operator)  # operators never change
        twin.__dict__.update(copy.deepcopy(self.__reduce__()[2], memo))
        return twin

    def extra_repr(self) -> str:
        """Describe the operator."""
        return repr(self.operator)
