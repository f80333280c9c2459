"""The back end behind ``RayTransform(..., impl="pixel_driven")``."""

from typing import Any

from .._compat import RAY_TRAFO_IMPLS, tomo
from .transform import PixelDrivenRayTransform

NAME = "pixel_driven"


class PixelDrivenImpl:
    """ODL's protocol for back ends. The adjoint is exact for the range that ODL picks."""

    def __init__(self, geometry: Any, vol_space: Any, proj_space: Any) -> None:
        self.transform = PixelDrivenRayTransform(vol_space, geometry, proj_space=proj_space)

    def call_forward(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Project."""
        return self.transform._call(x, out, **kwargs)

    def call_backward(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Backproject."""
        return self.transform.adjoint._call(x, out, **kwargs)


def register() -> None:
    """Make the back end known to ODL, whose default stays the last entry."""
    RAY_TRAFO_IMPLS[NAME] = PixelDrivenImpl
    RAY_TRAFO_IMPLS.move_to_end(NAME, last=False)


def unwrapped(operator: Any) -> Any:
    """Return our own operator behind a ``RayTransform`` on this back end, or behind its adjoint."""
    if isinstance(operator, tomo.RayTransform) and operator.impl in (
        NAME,
        PixelDrivenImpl.__name__,
    ):
        return operator.get_impl().transform
    if type(operator).__name__ == "RayBackProjection":
        return unwrapped(operator.adjoint).adjoint
    return operator


def transform_of(operator: Any, name: str = "A") -> PixelDrivenRayTransform:
    """Return the transform that a user passed as the argument `name`."""
    transform = unwrapped(operator)
    if not isinstance(transform, PixelDrivenRayTransform):
        raise TypeError(
            f"`{name}` is a {type(operator).__name__}; pass a PixelDrivenRayTransform, a "
            f'PixelDrivenFanbeam, or a RayTransform with `impl="{NAME}"`'
        )
    return transform
