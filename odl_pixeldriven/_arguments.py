"""Checks of arguments that several public functions take."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from ._compat import as_numpy, device_of, dtype_of, refuse_masked

_DTYPES = ("float32", "float64", "complex64", "complex128")


def check_space(space: Any, name: str) -> None:
    """Refuse anything but a discretized space of floating-point numbers on the CPU."""
    if not isinstance(space, odl.DiscretizedSpace):
        raise TypeError(
            f"`{name}` is a {type(space).__name__}, not a DiscretizedSpace; "
            "make one with `odl.uniform_discr`"
        )
    if device_of(space) != "cpu":
        raise ValueError(
            f"`{name}` is on the device {device_of(space)!r}, but these operators run on the CPU, "
            'not on a GPU; use `to_device("cpu")`'
        )
    if str(getattr(space, "dtype_identifier", space.dtype)) not in _DTYPES:
        raise ValueError(
            f"`{name}` has the dtype {space.dtype}, which is not supported; use one of "
            f'{", ".join(_DTYPES)}, such as with `astype("float32")`'
        )


def check_proj_space(proj_space: Any, vol_space: Any, shape: tuple[int, ...]) -> None:
    """Refuse a range that cannot hold the projections."""
    check_space(proj_space, "proj_space")
    if proj_space.shape != shape:
        raise ValueError(f"`proj_space` {shape_fault(proj_space.shape, shape, 'sinogram')}")
    if dtype_of(proj_space) != dtype_of(vol_space):
        raise ValueError(
            f"`proj_space` has the dtype {proj_space.dtype} but `vol_space` has "
            f"{vol_space.dtype}; make them equal with `astype`"
        )


def shape_fault(found: tuple[int, ...], wanted: tuple[int, ...], kind: str) -> str:
    """Say what is wrong with a shape, and how to mend it."""
    start = f"has the shape {found}, but this operator's {kind} has {wanted}"
    if sorted(found) != sorted(wanted):
        return f"{start}; pass one of that shape, or build an operator that matches"
    order = "(angle, bin)" if len(wanted) == 2 else "(angle, u, v)"
    hint = f", since ODL orders it {order}" if kind == "sinogram" else ""
    return f"{start}; it looks transposed{hint}; swap its axes with `numpy.transpose`"


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of some words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` is {value!r}; choose from {', '.join(map(repr, choices))}")


def positive_int(value: Any, name: str) -> int:
    """Return a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` is {value!r}, not a whole number; pass an int of at least 1")
    if int(value) < 1:
        raise ValueError(f"`{name}` is {value}; pass at least 1")
    return int(value)


def positive_float(value: Any, name: str) -> float:
    """Return a positive, finite number."""
    if isinstance(value, np.ndarray) and not value.ndim:  # as `numpy.load` gives numbers
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"`{name}` is {value!r}, not a number; pass a positive float")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"`{name}` is {value}; pass a positive, finite number")
    return float(value)


def free_memory() -> float:
    """Return the bytes that this process can still have, as far as the system tells."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable: *(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"\d+", 1),
    ):
        with suppress(OSError):
            limits += [int(n) * unit for n in re.findall(pattern, Path(path).read_text())]
    with suppress(ImportError, OSError):
        import resource  # not on Windows

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(address_space - pages * resource.getpagesize())
    return min(limits)


def finite_array(values: Any, name: str) -> NDArray:
    """Return a float64 copy of finite, real numbers."""
    refuse_masked(values, name)
    try:
        array = as_numpy(values, name).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` is not an array of real numbers; pass one ({error})") from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity; pass finite numbers")
    return array
