"""Which vector instructions the kernels use."""

import os
import platform

from ..compiling.internals import cpu_features

#: Widest first: the CPU features that a path needs, and its bytes per vector.
PATHS: dict[str, tuple[set[str], int]] = {
    "avx512": ({"+avx512f", "+avx512dq", "+avx512vl"}, 64),
    "avx2": ({"+avx2", "+fma"}, 32),
    "portable": (set(), 16),
}


def available_paths() -> list[str]:
    """Return the paths that numba's target can execute, widest first."""
    features = cpu_features()
    return [name for name, (needed, _) in PATHS.items() if needed <= features]


def has_neon() -> bool:
    """Tell whether this is a 64-bit ARM, whose portable path has a permute after all."""
    return platform.machine().lower() in ("aarch64", "arm64")


def chosen_path() -> str:
    """Return the widest path, or the one that ``ODL_PIXELDRIVEN_SIMD`` asks for."""
    paths = available_paths()
    wanted = os.environ.get("ODL_PIXELDRIVEN_SIMD", "").strip().lower() or paths[0]
    if wanted not in paths:
        raise ValueError(
            f"ODL_PIXELDRIVEN_SIMD is {wanted!r}, which this CPU cannot run; "
            f"unset it or choose from {paths}"
        )
    return wanted
