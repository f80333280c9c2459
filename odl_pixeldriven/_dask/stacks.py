"""Slabs of stacks, each of which is a problem of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import shape_fault
from .._compat import as_numpy, dtype_of, edited_geometry, tomo
from .._operators.base import as_element
from .._operators.constructors import PixelDrivenRayTransform
from .._operators.engine import Engine
from .._operators.setup import Setup
from .._operators.spaces import Divisible
from .._operators.transform import wrap_engine


@dataclass(frozen=True)
class _SlabTask:
    """Applies a function to one slab. It holds no array as large as the stack."""

    function: Callable[[Any, Any], Any]
    setup: Setup  #: without its spaces
    domain: Divisible
    range: Divisible
    project: bool

    def __call__(self, block: NDArray, block_info: Any = None) -> NDArray:
        slab = slice(*block_info[0]["array-location"][-1])
        domain, space = (s.cut(2, slab, s.partition[:, :, slab]) for s in (self.domain, self.range))
        geometry = self.setup.geometry
        detector = tomo.Flat2dDetector(geometry.det_partition[:, slab], geometry.detector.axes)
        geometry = edited_geometry(geometry, detector=detector)
        setup = replace(self.setup, domain=domain, range=space, geometry=geometry)
        B = wrap_engine(PixelDrivenRayTransform, Engine(setup))
        source, target = (domain, space) if self.project else (space, domain)
        wanted = target.shape
        # A copy, since a user's function may write to its data, and Dask may need them again.
        result = as_numpy(self.function(B, as_element(source, np.array(block), "slab")))
        if result.shape != wanted:
            raise ValueError(
                f"the result of `reconstruct` {shape_fault(result.shape, wanted, 'image')}"
            )
        if not np.can_cast(result.dtype, dtype_of(domain), "same_kind"):
            raise TypeError(
                f"the result of `reconstruct` has the dtype {result.dtype}, which does not fit "
                f"the operator's {dtype_of(domain)}; return its real part, or build `A` on a "
                "complex space"
            )
        return result.astype(dtype_of(domain), copy=False)


def over_slabs(
    function: Callable[[Any, Any], Any], engine: Engine, array: Any, *, project: bool
) -> Any:
    """Apply ``function(B, data)`` to the slabs of a Dask array: a volume if `project`."""
    domain = engine.setup.domain
    space = engine.setup.range
    setup = replace(engine.setup, domain=None, range=None)
    task = _SlabTask(function, setup, Divisible.of(domain), Divisible.of(space), project)
    chunks = (*(space if project else domain).shape[:2], array.chunks[2])
    return array.map_blocks(
        task, chunks=chunks, dtype=engine.dtype, meta=np.empty((0, 0, 0), engine.dtype)
    )
