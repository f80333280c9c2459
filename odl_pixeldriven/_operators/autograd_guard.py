"""Right gradients, or none, from ``odl.contrib.torch``.

That wrapper turns the adjoint into the transpose by dividing by one constant weight per space. For
a space with an array weighting it takes the weight 1, and it ignores boundary fractions, as ASTRA's
adjoint does too. It offers no hook, and the adjoint must stay exact for everyone else, so the only
sign of it is its frame on the call stack.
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


def factor_for_wrapper(domain: Any, range: Any) -> float | None:
    """Return the factor on a plain transpose that ODL's wrapper expects in the place of an adjoint.

    It is None if the wrapper is not calling, or if the exact adjoint gives the right gradient.
    """
    wrapped = _operator_being_differentiated()
    if wrapped is None:
        return None
    spaces = [each for each in (wrapped.domain, wrapped.range) if not isinstance(each, odl.Field)]
    if all(map(has_constant_weight, spaces)):
        return None
    weightings = [getattr(each, "weighting", None) for each in (*spaces, domain, range)]
    if wrapped.is_linear and len(spaces) == 2 and all(hasattr(x, "const") for x in weightings):
        return float(domain.weighting.const / range.weighting.const)
    raise TypeError(
        "`odl.contrib.torch` would give a wrong gradient, because the operator's spaces have "
        "weights that vary, as for uneven angles; wrap the operator with "
        "`odl_pixeldriven.as_torch_module` instead"
    )


def _operator_being_differentiated() -> Any:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        is_wrapper = frame.f_globals.get("__name__", "").startswith("odl.contrib.torch")
        if is_wrapper and frame.f_code.co_name == "backward":
            return frame.f_locals["ctx"].operator
        frame = frame.f_back
    return None
