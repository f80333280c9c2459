"""Compiling and caching. This folder alone uses names that numba and llvmlite keep private.

`internals` has those that the kernels cannot do without. `quicker` and `cache` only save time,
and fall back to numba's public behaviour where a name has gone.
"""

from .decorators import ZERO, inline, kernel, summing_kernel

__all__ = ["ZERO", "inline", "kernel", "summing_kernel"]
