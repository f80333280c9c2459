"""Adding each lane's quad to a place of its own, which no CPU does well in one instruction.

Every bin has a *slot* of four numbers for the quads that start there, so that a lane needs
one short load, add and store, and no two accesses overlap in part. `fold` adds up the slots.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from ..beams.footprint import Quad
from ..compiling import inline
from ..spec import Spec
from .memory import add_quads, item, store, store_quads
from .vector import Vector


class Scatter(NamedTuple):
    """One thread's slots, and two vectors of quads on their way there. All start as zeros."""

    slots: NDArray
    quads: NDArray  #: ``8 * lanes`` numbers
    targets: NDArray  #: ``2 * lanes`` int32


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
def fold(slots: NDArray, first: int, third: int, out: NDArray) -> None:
    """Add to `out` what the slots hold for the bins from `first`.

    The four numbers of a slot are for its own bin, the next, and the two from `third` bins on.
    """
    for p in range(len(out)):
        near = 4 * (first + p)
        far = near - 4 * third
        out[p] += (item(slots, near) + item(slots, near - 3)) + (
            item(slots, far + 2) + item(slots, far - 1)
        )
