"""The compile-time choices of a kernel, and the decorators that compile for them.

Every kernel takes a `Spec` as its first argument. Each distinct value is a numba type of its
own whose attributes are constants, so ``if spec.area:`` costs nothing at run time and one
source serves all beams, pixel models, profiles, precisions and CPUs.
"""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, unbox

from .cpu import PATHS

PARALLEL, FLAT, ARC = range(3)

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Spec:
    """What a kernel is compiled for."""

    path: str  #: a key of `PATHS`
    dtype: str  #: "float32" or "float64"
    beam: int  #: `PARALLEL`, or a point source facing a `FLAT` detector or an `ARC`
    degree: int  #: of the profile, a B-spline: 0 is the box, 1 the hat, 2 the quadratic
    area: bool  #: whether a pixel casts an interval rather than a point
    cells: int  #: gaps between the profile's knots that one quad of bins covers
    squared: bool = False  #: weigh by 1 / depth², as filtered backprojection does
    registers: int = 1  #: per vector; several hide each other's latency
    wide: bool = True  #: whether a permute chooses from two registers rather than one

    @property
    def native(self) -> int:
        """Numbers per register."""
        return max(4, PATHS[self.path][1] // np.dtype(self.dtype).itemsize)

    @property
    def lanes(self) -> int:
        """Numbers per vector."""
        return self.registers * self.native

    @property
    def block_width(self) -> int:
        """Columns of the most compact block of pixels that fills a vector."""
        return 1 << self.lanes.bit_length() // 2

    @property
    def block_height(self) -> int:
        """Rows of that block."""
        return self.lanes // self.block_width

    @property
    def permutes(self) -> bool:
        """Whether the CPU can shuffle a vector by indices known only at run time."""
        return self.path != "portable"

    @property
    def window(self) -> int:
        """Bins that one permute can choose from."""
        return self.native * (2 if self.wide else 1)

    @property
    def taps(self) -> int:
        """Bins that `cells` neighbouring cells feed; at most 4."""
        return self.cells + self.degree

    @property
    def double(self) -> bool:
        """Whether the numbers are float64."""
        return self.dtype == "float64"

    @property
    def single(self) -> "Spec":
        """The same choices with vectors of one register."""
        return replace(self, registers=1)

    @cached_property
    def _numba_type_(self) -> "SpecType":
        return SpecType(self)


@cache
def _sources_digest() -> str:
    """Identify this folder's code: numba's cache alone misses edits to a kernel's callees."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class SpecType(types.Dummy):
    """The numba type of one `Spec`."""

    def __init__(self, spec: Spec) -> None:
        self.spec = replace(spec)  # a copy without the cached reference back to this type
        checked = bool(numba.config.BOUNDSCHECK)
        super().__init__(f"{self.spec}, {checked=}, {_sources_digest()}")


register_model(SpecType)(models.OpaqueModel)


@unbox(SpecType)
def _unbox(_type: SpecType, _object: Any, c: Any) -> NativeValue:
    return NativeValue(c.context.get_dummy_value())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = SpecType

    def generic_resolve(self, owner: SpecType, name: str) -> types.Type:
        return numba.typeof(getattr(owner.spec, name))


@lower_getattr_generic(SpecType)
def _constant(context: Any, _builder: Any, owner: SpecType, _value: Any, name: str) -> Any:
    value = getattr(owner.spec, name)
    if isinstance(value, Spec):
        return context.get_dummy_value()
    return context.get_constant(numba.typeof(value), value)


# Reference counting is off: an atomic increment per array per call would swamp the inner loops.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: F) -> F:
    """Compile a piece of a kernel, to be merged into its callers."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile an entry point that releases the GIL and is cached on disk where possible."""
    try:
        return cast(F, numba.njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_uncached()
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))


@cache
def _warn_uncached() -> None:
    warnings.warn(
        "odl_pixeldriven found no writable cache folder, so every process compiles its kernels "
        "anew, which takes seconds; set NUMBA_CACHE_DIR to a writable folder",
        RuntimeWarning,
        stacklevel=2,
    )
