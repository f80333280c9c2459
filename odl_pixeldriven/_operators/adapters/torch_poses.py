"""PyTorch's side of `posed`. Only `torch_module` imports this file."""

from typing import Any

import numpy as np
import torch

from ..._compat import as_numpy
from ..._projection.geometry.poses import Vectors
from .posed import Posed, transform_behind


class _PosedProduct(torch.autograd.Function):
    """The product at some poses, with first derivatives by them and by the input."""

    @staticmethod
    def forward(ctx: Any, operator: Any, x: torch.Tensor, *poses: torch.Tensor | None) -> Any:
        arrays: Any = [None if each is None else as_numpy(each) for each in poses]
        ctx.posed = Posed(operator, Vectors(*arrays))
        result = torch.from_numpy(ctx.posed.matrix.times(as_numpy(x)))
        ctx.save_for_backward(x, result, *poses)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: torch.Tensor) -> Any:
        x, result, *tensors = ctx.saved_tensors
        poses = Vectors(*tensors)
        _, needs_x, *needs_poses = ctx.needs_input_grad
        by_x = torch.from_numpy(ctx.posed.matrix.T.times(as_numpy(cotangent))) if needs_x else None
        wanted = [name for name, is_needed in zip(poses, needs_poses, strict=True) if is_needed]
        found = {}
        if wanted:
            with_beam = "sources" in wanted or "directions" in wanted
            found = ctx.posed.gradients(*map(as_numpy, (x, result, cotangent)), with_beam)
        if "directions" in found:  # their lengths do not matter
            found["directions"] /= np.linalg.norm(as_numpy(poses.directions), axis=1, keepdims=True)
        by_poses = (
            torch.from_numpy(found[x]) if x in wanted and x in found else None for x in poses
        )
        return None, by_x, *by_poses


@torch.compiler.disable
def product_at(operator: Any, x: torch.Tensor, given: dict[str, Any]) -> torch.Tensor:
    """Apply an operator with some of its poses replaced by the `given` ones that are not None."""
    poses = []
    for name, own in transform_behind(operator).vectors.items():
        pose = own if given[name] is None else given[name]
        if own is None and pose is not None:
            raise ValueError(
                f"`{name}` is no pose of this operator; pass those that its `vectors` has, or "
                "build another with `from_vectors`"
            )
        poses.append(None if own is None else _as_rows(pose, name, own.shape))
    return _PosedProduct.apply(operator, x, *poses)


def _as_rows(pose: Any, name: str, shape: tuple[int, int]) -> torch.Tensor:
    tensor = torch.as_tensor(pose).to("cpu", torch.float64)
    if tuple(tensor.shape) not in (shape, shape[1:], (1, shape[1])):
        raise ValueError(
            f"`{name}` has the shape {tuple(tensor.shape)}; pass {shape}, a row for each view, or "
            "one vector for all"
        )
    return tensor.expand(shape)
