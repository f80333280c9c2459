"""The back ends behind ``RayTransform(..., impl="pixel_driven")`` and ``"pixel_driven_point"``.

A pickled ``RayTransform`` names its back end's class by this module. If that moves, add the old
path to `_pickles`.
"""

from itertools import takewhile
from typing import Any, ClassVar, Self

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
    """What `set_default_backend` returns. Changes may overlap, and be undone in any order."""

    _active: ClassVar[list["BackendChange"]] = []
    #: The back ends that came before ours, and ASTRA's, when no change was active.
    _predecessors: ClassVar[set[str]] = set()
    _replaced: ClassVar[dict[str, Any]] = {}

    def __init__(self, replaces_astra: bool) -> None:
        self._replaces_astra = replaces_astra
        if not self._active:
            self._predecessors.clear()
            self._predecessors.update(takewhile(lambda name: name != IMPL, RAY_TRAFO_IMPLS))
        self._active.append(self)
        for name in _ASTRA_NAMES if replaces_astra else ():
            if RAY_TRAFO_IMPLS.get(name) is not PixelDrivenImpl:
                self._replaced[name] = RAY_TRAFO_IMPLS.get(name)
                RAY_TRAFO_IMPLS[name] = PixelDrivenImpl
        RAY_TRAFO_IMPLS.move_to_end(IMPL)

    def undo(self) -> None:
        """Take back this change, and nothing else. Existing operators keep their back ends."""
        if self not in self._active:
            return
        self._active.remove(self)
        while self._replaced and not any(each._replaces_astra for each in self._active):
            name, previous = self._replaced.popitem()
            if RAY_TRAFO_IMPLS.get(name) is not PixelDrivenImpl:  # someone else has replaced it
                continue
            if previous is None:
                del RAY_TRAFO_IMPLS[name]
            else:
                RAY_TRAFO_IMPLS[name] = previous
        for name in [] if self._active else list(RAY_TRAFO_IMPLS):
            if name != IMPL and name not in self._predecessors:
                RAY_TRAFO_IMPLS.move_to_end(name)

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
    return BackendChange(replace_astra)
