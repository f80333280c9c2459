"""The compile-time choices of a kernel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .compiling.constants import SpecType
from .simd.cpu import PATHS

PARALLEL, FLAT, ARC = range(3)


@dataclass(frozen=True)
class Spec:
    """What a kernel is compiled for."""

    path: str  #: a key of `PATHS`
    dtype: str  #: "float32" or "float64"
    beam: int  #: `PARALLEL`, or a point source facing a `FLAT` detector or an `ARC`
    degree: int  #: of the profile, a B-spline: 0 is the box, 1 the hat, 2 the quadratic
    area: bool  #: whether a pixel casts an interval rather than a point
    taps: int  #: bins that the unrolled code serves at once; loops see to any more
    inverting: bool = False  #: weigh as inversions do: a fan by 1 / depth², a helix by 1 / depth
    registers: int = 1  #: per vector; several hide each other's latency
    wide: bool = True  #: whether a window is two registers rather than one
    centred: bool = False  #: in 2D, whether an arc is centred on a source that is not near
    level: bool = False  #: in 3D, whether a line along z keeps its depth, and its shadows tile
    upright: bool = False  #: whether it also keeps its place on the panel's first axis

    @property
    def native(self) -> int:
        """Numbers per register."""
        return max(4, PATHS[self.path][1] // np.dtype(self.dtype).itemsize)

    @cached_property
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
        """Numbers that one permute can choose from."""
        return self.native * (2 if self.wide else 1)

    @property
    def reloads(self) -> bool:
        """Whether a window for each tap is quicker than an index for each; AVX2's are short."""
        return self.path == "avx2"

    @property
    def box(self) -> bool:
        """Whether the profile is the box, which only areas have."""
        return self.degree == 0

    @property
    def steepness_by_lines(self) -> bool:
        """Whether a fan's boxes take their steepness from factors for each row and column."""
        return self.box and (self.beam == FLAT or self.centred)

    @property
    def double(self) -> bool:
        """Whether the numbers are float64."""
        return self.dtype == "float64"

    @property
    def rounder(self) -> float:
        """A number so large that adding it rounds, and leaves the result in the lowest bits."""
        return 1.5 * 2.0 ** np.finfo(self.dtype).nmant

    @property
    def slack(self) -> float:
        """What rounding may add to a width. A tap for so little of it can be left out."""
        return 4 * float(np.finfo(self.dtype).eps)

    @property
    def single(self) -> "Spec":
        """The same choices with vectors of one register, for code without windows."""
        return replace(self, registers=1, wide=True)

    @property
    def short(self) -> "Spec":
        """The same choices with vectors of which two fit the registers of any CPU."""
        return replace(self, registers=min(self.registers, 4))

    @property
    def short_lanes(self) -> int:
        """Numbers per such vector."""
        return self.short.lanes

    @property
    def precise(self) -> "Spec":
        """The same choices in float64, for tables of positions."""
        return replace(self.single, dtype="float64", centred=False)

    @cached_property
    def _numba_type_(self) -> SpecType:
        return SpecType(self)
