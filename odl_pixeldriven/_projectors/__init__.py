"""Running the kernels on whole arrays: choosing one, padding, and cutting work for threads."""

from .._geometry.table import Table
from .base import Options, Projector
from .plane import PlaneProjector
from .stack import StackProjector
from .volume import LineProjector, VolumeProjector, suits_lines


def make_projector(table: Table, options: Options) -> Projector:
    """Return the projector that suits a table."""
    if table.slices:
        return StackProjector(table, options)
    if len(table.shape) == 2:
        return PlaneProjector(table, options)
    return (LineProjector if suits_lines(table, options) else VolumeProjector)(table, options)
