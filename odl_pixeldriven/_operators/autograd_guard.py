"""Refusing the wrong gradients of ``odl.contrib.torch``.

That wrapper turns the adjoint into the transpose by dividing by one constant weight per space. For
a space with an array weighting it takes the weight 1, and it ignores boundary fractions. It offers
no hook, and the adjoint must stay exact, so the only sign of it is its frame on the call stack.
"""

import sys
from types import FrameType
from typing import Any

import odl

from .spaces import weights_of


def has_constant_weight(space: Any) -> bool:
    """Tell whether a space's inner product is one constant, which ODL's wrapper can read."""
    if not isinstance(space, odl.DiscretizedSpace):
        return hasattr(getattr(space, "weighting", None), "const")
    return hasattr(space.weighting, "const") and len(weights_of(space, "space")) == 1


def refuse_wrong_gradient() -> None:
    """Raise an error if ODL's wrapper is calling for a gradient that it would scale wrongly."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        is_wrapper = frame.f_globals.get("__name__", "").startswith("odl.contrib.torch")
        if is_wrapper and frame.f_code.co_name == "backward":
            operator = frame.f_locals["ctx"].operator
            if not (has_constant_weight(operator.domain) and has_constant_weight(operator.range)):
                raise TypeError(
                    "`odl.contrib.torch` would give a wrong gradient, because the operator's "
                    "spaces have weights that vary, as for uneven angles or `nodes_on_bdry=True`; "
                    "wrap the operator with `odl_pixeldriven.as_torch_module` instead"
                )
            return
        frame = frame.f_back
