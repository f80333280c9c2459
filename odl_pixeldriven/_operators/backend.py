"""The back ends behind ``RayTransform(..., impl="pixel_driven")`` and ``"pixel_driven_point"``."""

from typing import Any

from .._compat import RAY_TRAFO_IMPLS, tomo
from .build import Choices, engine_for_geometry
from .constructors import PixelDrivenRayTransform
from .engine import Engine

NAME = "pixel_driven"


class PixelDrivenImpl:
    """ODL's protocol for back ends. The adjoint is exact for the range that ODL picks."""

    pixel = "auto"

    def __init__(self, geometry: Any, vol_space: Any, proj_space: Any) -> None:
        choices, remedy = Choices(proj_space=proj_space, pixel=self.pixel), f'pass `impl="{NAME}"`'
        engine = engine_for_geometry(vol_space, geometry, choices, remedy=remedy)
        self.transform = PixelDrivenRayTransform._around(engine)

    def call_forward(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Project."""
        return self.transform._call(x, out, **kwargs)

    def call_backward(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Backproject."""
        return self.transform.adjoint._call(x, out, **kwargs)


class PixelDrivenPointImpl(PixelDrivenImpl):
    """The same with the paper's sums, whatever the resolution."""

    pixel = "point"


_IMPLS = {f"{NAME}_point": PixelDrivenPointImpl, NAME: PixelDrivenImpl}


def register() -> None:
    """Make the back ends known to ODL, whose default is the last entry.

    That stays another back end where there is one, and is the accurate one of ours otherwise.
    """
    for name, impl in reversed(_IMPLS.items()):
        RAY_TRAFO_IMPLS[name] = impl
        RAY_TRAFO_IMPLS.move_to_end(name, last=False)


def unwrapped(operator: Any) -> Any:
    """Return our own operator behind a ``RayTransform`` on these back ends, or its adjoint."""
    names = *_IMPLS, *(impl.__name__ for impl in _IMPLS.values())
    if isinstance(operator, tomo.RayTransform) and operator.impl in names:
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


def engine_of(operator: Any, name: str = "A") -> Engine:
    """Return what the rest of this package may know of the transform in the argument `name`."""
    return transform_of(operator, name)._engine
