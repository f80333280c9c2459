"""The back ends behind ``RayTransform(..., impl="pixel_driven")`` and ``"pixel_driven_point"``."""

from typing import Any

from .._compat import RAY_TRAFO_IMPLS
from .._operators.build import Choices, engine_for_geometry
from .._operators.lookup import Backend
from .._operators.transform import wrap_engine
from .ray_transform import PixelDrivenRayTransform

NAME = "pixel_driven"


class PixelDrivenImpl(Backend):
    """ODL's protocol for back ends. The adjoint is exact for the range that ODL picks."""

    pixel = "auto"

    def __init__(self, geometry: Any, vol_space: Any, proj_space: Any) -> None:
        choices = Choices(proj_space=proj_space, pixel=self.pixel)
        remedy = f'pass `impl="{NAME}"`'
        engine = engine_for_geometry(vol_space, geometry, choices, remedy=remedy)
        self.transform = wrap_engine(PixelDrivenRayTransform, engine)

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
