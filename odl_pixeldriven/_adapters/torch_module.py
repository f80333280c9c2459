"""The PyTorch module. Only `as_torch_module` imports this file."""

from typing import Any

import torch

from .._compat import as_numpy
from .._operators.base import ArrayOperator
from .._operators.checks import shape_fault
from . import as_torch_module
from .matrix import Matrix


class _Product(torch.autograd.Function):
    """A real matrix times a CPU tensor. Its derivatives are such products too, to any order."""

    @staticmethod
    def forward(x: torch.Tensor, matrix: Matrix) -> torch.Tensor:
        return torch.from_numpy(matrix.times(as_numpy(x)))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[torch.Tensor, Matrix], output: Any) -> None:
        context.matrix = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Product.apply(gradient, context.matrix.T), None

    @staticmethod
    def jvp(context: Any, tangent: torch.Tensor, _: None) -> torch.Tensor:
        return _Product.apply(tangent, context.matrix)

    @staticmethod
    def vmap(_: Any, dims: tuple[int, None], x: torch.Tensor, matrix: Matrix) -> tuple[Any, int]:
        return _Product.apply(x.movedim(dims[0], 0), matrix), 0


class OperatorModule(torch.nn.Module):
    """An operator as a layer without parameters."""

    def __init__(self, operator: ArrayOperator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Apply the operator to the last dimensions of `x`."""
        matrix = Matrix(self.operator)
        if not isinstance(x, torch.Tensor):
            raise TypeError(f"`x` is a {type(x).__name__}; convert it with `torch.as_tensor`")
        last = tuple(x.shape[-len(matrix.in_shape) :])
        if last != matrix.in_shape:
            fault = shape_fault(last, matrix.in_shape, self.operator._takes)
            raise ValueError(f"`x`, apart from its batch dimensions, {fault}")
        dtype = getattr(torch, matrix.dtype.name)
        if x.is_complex() and not dtype.is_complex:
            raise TypeError("`x` is complex but the operator is real; build it on a complex space")
        result = _Product.apply(x.to("cpu", dtype), matrix)
        alike = x.is_complex() if dtype.is_complex else x.is_floating_point()
        return result.to(x.device, x.dtype if alike else dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return as_torch_module, (self.operator,)  # saved models then name nothing private

    def extra_repr(self) -> str:
        """Describe the operator."""
        return repr(self.operator)
