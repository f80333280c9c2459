"""Adding each lane's quad to a place of its own, which no CPU does well in one instruction.

Every bin has a *slot* of four numbers for the quads that start there, so that a lane needs
one short load, add and store, and no two accesses overlap in part. `fold` adds up the slots.
Where neighbouring lanes are likely to meet, a bin has several copies of its slot.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from ..beams.footprint import Quad
from ..compiling import inline
from ..spec import Spec
from .memory import add_quads, item, store, store_quads
from .vector import Vector, floor, iota, whole


class Scatter(NamedTuple):
    """One thread's slots, and two vectors of quads on their way there. All start as zeros."""

    slots: NDArray
    quads: NDArray  #: ``8 * lanes`` numbers
    targets: NDArray  #: ``2 * lanes`` int32


@inline
def copy_offsets(spec: Spec, copies: int) -> Vector:
    """Return the offset of each lane's copy of a slot."""
    return whole(iota(spec) - floor(iota(spec) * (1.0 / copies)) * copies) * 4


@inline
def push(spec: Spec, scatter: Scatter, turn: int, target: Vector, quad: Quad) -> int:
    """Queue quads for ``slots[target]``, add the ones queued before, and return the next turn.

    The first turn is `ZERO`. The delay lets the additions overlap with the caller's arithmetic.
    """
    store_quads(scatter.quads, 4 * turn, quad)
    store(scatter.targets, turn, target)
    turn ^= spec.lanes
    add_quads(spec, scatter.slots, scatter.targets, scatter.quads, turn)
    return turn


@inline
def flush(spec: Spec, scatter: Scatter, turn: int) -> None:
    """Add the quads that are still queued."""
    add_quads(spec, scatter.slots, scatter.targets, scatter.quads, turn ^ spec.lanes)
    scatter.quads[:] = 0.0


@inline
def fold(slots: NDArray, first: int, copies: int, third: int, out: NDArray) -> None:
    """Add to `out` what the slots hold for the bins from `first`.

    The four numbers of a slot are for its own bin, the next, and the two from `third` bins on.
    """
    size = 4 * copies
    for p in range(len(out)):
        total = out[p]
        for copy in range(copies):
            near = (first + p) * size + 4 * copy
            far = near - third * size
            total += (item(slots, near) + item(slots, near - size + 1)) + (
                item(slots, far + 2) + item(slots, far - size + 3)
            )
        out[p] = total
