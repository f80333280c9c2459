"""Running the kernels on whole arrays: choosing one, padding, and cutting work for threads."""

from dataclasses import replace

from .._geometry.table import Table
from .base import Options, Projector
from .fourier import FourierProjector, period_of
from .plane import PlaneProjector
from .stack import StackProjector
from .volume import LineProjector, VolumeProjector, suits_lines

__all__ = ["Options", "Projector", "make_projector", "period_of"]


def make_projector(table: Table, options: Options) -> Projector:
    """Return the projector that suits a table."""
    if table.slices:
        return StackProjector(table, make_projector(replace(table, slices=0), options))
    if len(table.shape) == 2:
        return (FourierProjector if options.period else PlaneProjector)(table, options)
    return (LineProjector if suits_lines(table, options) else VolumeProjector)(table, options)
