"""Finding our transform, and its engine, behind an operator that a user passes."""

from typing import Any

from .._compat import backend_class_of, tomo
from .engine import Engine
from .transform import Transform


class Backend:
    """The base of our ``RayTransform`` back ends, each of which wraps one `transform`."""

    transform: Transform


def unwrapped(operator: Any) -> Any:
    """Return our own operator behind a ``RayTransform`` on our back ends, or behind its adjoint."""
    if isinstance(operator, tomo.RayTransform) and issubclass(backend_class_of(operator), Backend):
        return operator.get_impl().transform
    if type(operator).__name__ == "RayBackProjection":  # ODL defines it inside a method
        return unwrapped(operator.adjoint).adjoint
    return operator


def transform_of(operator: Any, name: str = "A") -> Transform:
    """Return the transform that a user passed as the argument `name`."""
    transform = unwrapped(operator)
    if not isinstance(transform, Transform):
        raise TypeError(
            f"`{name}` is a {type(operator).__name__}; pass a PixelDrivenRayTransform, a "
            'PixelDrivenFanbeam, or a RayTransform with `impl="pixel_driven"`'
        )
    return transform


def engine_of(operator: Any, name: str = "A") -> Engine:
    """Return what the rest of this package may know of the transform in the argument `name`."""
    return transform_of(operator, name)._engine
