"""Running the kernels on whole arrays: choosing one, padding, and cutting work for threads."""

from dataclasses import replace

from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._geometry.table import Table
from .base import Options, Projector
from .fourier import FourierProjector, period_of
from .plane import PlaneProjector
from .stack import StackProjector
from .transposed import along_other_axes
from .volume import LineProjector, VolumeProjector, suits_lines

__all__ = ["Options", "Projector", "make_projector", "period_of"]


def make_projector(
    table: Table, options: Options, scan: tuple[Grid, Rays] | None = None
) -> Projector:
    """Return the projector that suits a table; given its `scan`, in any order of the axes."""
    if table.slices:
        return StackProjector(table, make_projector(replace(table, slices=0), options))
    if len(table.shape) == 2:
        return (FourierProjector if options.period else PlaneProjector)(table, options)
    if suits_lines(table, options):
        return LineProjector(table, options)
    return (scan and along_other_axes(*scan, table, options)) or VolumeProjector(table, options)
