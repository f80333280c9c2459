"""The back ends behind ``RayTransform(..., impl="pixel_driven")`` and ``"pixel_driven_point"``.

A pickled ``RayTransform`` names its back end's class by this module. If that moves, add the old
path to `_pickles`.
"""

from typing import Any, Self

from .._compat import RAY_TRAFO_IMPLS
from .._messages import ScanWarning, warn
from .build import Choices, engine_for_geometry
from .constructors import PixelDrivenRayTransform
from .lookup import Backend
from .models import IMPL, POINT_IMPL
from .spaces import boundary_fractions
from .transform import wrap_engine

_ASTRA_NAMES = "astra_cpu", "astra_cuda"


class PixelDrivenImpl(Backend):
    """ODL's protocol for back ends. The adjoint is exact for the range that ODL picks."""

    pixel = "auto"

    def __init__(self, geometry: Any, vol_space: Any, proj_space: Any) -> None:
        choices = Choices(proj_space=proj_space, pixel=self.pixel)
        engine = engine_for_geometry(vol_space, geometry, choices, remedy=f'pass `impl="{IMPL}"`')
        self.transform = wrap_engine(PixelDrivenRayTransform, engine)
        if vol_space.is_weighted and boundary_fractions(vol_space.partition):
            warn(
                "The image has partial cells at its boundary, as with `nodes_on_bdry=True`. The "
                "exact adjoint is larger in them, which ODL's own `fbp_op` does not expect, so its "
                "outermost pixels will be too bright; use `odl_pixeldriven.fbp_op`, or whole cells",
                ScanWarning,
            )

    def call_forward(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Project."""
        return self.transform._call(x, out, **kwargs)

    def call_backward(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Backproject."""
        return self.transform.adjoint._call(x, out, **kwargs)


class PixelDrivenPointImpl(PixelDrivenImpl):
    """The same with the paper's sums, whatever the resolution."""

    pixel = "point"


def register() -> None:
    """Make the back ends known to ODL, whose default is the last entry.

    That stays another back end where there is one, and is the accurate one of ours otherwise.
    """
    for name, impl in (IMPL, PixelDrivenImpl), (POINT_IMPL, PixelDrivenPointImpl):
        RAY_TRAFO_IMPLS[name] = impl
        RAY_TRAFO_IMPLS.move_to_end(name, last=False)


class BackendChange:
    """What `set_default_backend` returns."""

    def __init__(self) -> None:
        self._previous = dict(RAY_TRAFO_IMPLS)

    def undo(self) -> None:
        """Restore ODL's back ends to what they were. Existing operators keep theirs."""
        RAY_TRAFO_IMPLS.clear()
        RAY_TRAFO_IMPLS.update(self._previous)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def set_default_backend(*, replace_astra: bool = False) -> BackendChange:
    """Make ours the default back end of ``RayTransform``, for libraries that build their own.

    Parameters
    ----------
    replace_astra : bool, optional
        Whether to serve ``impl="astra_cuda"`` and ``impl="astra_cpu"`` too.

    Returns
    -------
    context manager
        The change holds at once, for the whole process. Leaving a ``with`` block undoes it, and so
        does the method ``undo()``.

    See Also
    --------
    PixelDrivenRayTransform : The class, with all options.

    Examples
    --------
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> with pd.set_default_backend(replace_astra=True):
    ...     R = tomo.RayTransform(space, tomo.parallel_beam_geometry(space), impl="astra_cuda")
    >>> R(space.one()).shape
    (72, 47)
    """
    change = BackendChange()
    if replace_astra:
        RAY_TRAFO_IMPLS.update(dict.fromkeys(_ASTRA_NAMES, PixelDrivenImpl))
    RAY_TRAFO_IMPLS.move_to_end(IMPL)
    return change
