"""Running the kernels on whole arrays: choosing one, padding, and cutting work for threads."""

from dataclasses import replace
from functools import partial

from numpy.typing import NDArray

from ..geometry.grid import Grid
from ..geometry.rays import Rays
from ..geometry.table import Table, build_table
from .base import Options, Projector
from .fourier import FourierProjector, period_of
from .plane import PlaneProjector
from .stack import StackProjector
from .transposed import along_other_axes
from .volume import LineProjector, VolumeProjector, suits_lines

__all__ = ["Options", "Projector", "make_projector", "period_of", "stack_of"]


def make_projector(
    image: Grid, rays: Rays, options: Options, *, stack: bool = True, gains: NDArray | None = None
) -> Projector:
    """Return the projector that suits a scan. The other arguments are those of `build_table`."""
    tabulate = partial(
        build_table, degree=options.degree, area=options.area, stack=stack, gains=gains
    )
    table = tabulate(image, rays)
    if table.slices:
        return stack_of(table, table.slices, options)
    if len(table.shape) == 2:
        return _for_images(table, options)
    if suits_lines(table, options):
        return LineProjector(table, options)
    found = along_other_axes(image, rays, partial(tabulate, stack=False), table, options)
    return found or VolumeProjector(table, options)


def stack_of(table: Table, slices: int, options: Options) -> Projector:
    """Return the projector for so many slices, each with the scan of a 2D table."""
    return StackProjector(
        replace(table, slices=slices), _for_images(replace(table, slices=0), options)
    )


def _for_images(table: Table, options: Options) -> Projector:
    return (FourierProjector if options.period else PlaneProjector)(table, options)
