"""ASTRA's CPU projectors by name, as ODL operators. It needs the extra ``astra``."""

import sys
import warnings
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import odl
from odl.applications import tomo


def has_astra(*curves: str) -> bool:
    """Tell whether ASTRA is installed, and if not, say which `curves` are left out."""
    if not (found := find_spec("astra") is not None):
        print(f'Left out: {" and ".join(curves)}. That needs ASTRA: pip install ".[astra]"')
    return found


class Astra(odl.Operator):
    """ODL's ``RayTransform`` on ASTRA's CPU, with one of ASTRA's projectors chosen by name."""

    def __init__(
        self, space: odl.DiscretizedSpace, geometry: Any, kind: str, *, back: bool = False
    ) -> None:
        """Build the projector `kind`, such as "line" or "linear", or its backprojection."""
        if not find_spec("astra"):
            sys.exit('This needs ASTRA; install it with: pip install ".[astra]"')
        warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
        transform = tomo.RayTransform(space, geometry, impl="astra_cpu")
        self._inner = transform.adjoint if back else transform
        self._arguments, self._back = (space, geometry, kind), back
        super().__init__(self._inner.domain, self._inner.range, linear=True)

    def _call(self, x: Any) -> Any:
        return self._inner(x, astra_proj_type=self._arguments[2])

    @cached_property
    def adjoint(self) -> "Astra":
        """ASTRA's matching operator the other way."""
        return Astra(*self._arguments, back=not self._back)
