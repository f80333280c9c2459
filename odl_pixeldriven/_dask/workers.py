"""The cluster that runs a task, and the projector for the CPU of its worker."""

from dataclasses import replace
from typing import Any

from .._messages import import_extra
from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays
from .._projection.kernels.simd.cpu import chosen_path
from .._projection.projectors import Options, Projector, make_projector


def current_client() -> Any:
    """Return the client of Dask's current cluster, or None."""
    client = getattr(import_extra("dask.base", "dask").get_scheduler(), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def on_this_worker(options: Options) -> Options:
    """Return the options for the CPU that runs a task."""
    return replace(options, path=chosen_path())


def projector_for(slab: Grid, rays: Rays, options: Options, stack: bool = False) -> Projector:
    """Return the projector of one slab."""
    return make_projector(slab, rays, on_this_worker(options), stack=stack)
