"""Running the kernels on whole arrays: choosing one, padding, and cutting work for threads."""

from .._geometry.table import Table
from .base import Options, Projector
from .plane import PlaneProjector
from .stack import FEWEST_SLICES, SliceBySliceProjector, StackProjector
from .volume import VolumeProjector


def make_projector(table: Table, options: Options) -> Projector:
    """Return the projector that suits a table."""
    if table.slices >= FEWEST_SLICES:
        return StackProjector(table, options)
    if table.slices:
        return SliceBySliceProjector(table, options)
    return (
        PlaneProjector(table, options) if len(table.shape) == 2 else VolumeProjector(table, options)
    )
