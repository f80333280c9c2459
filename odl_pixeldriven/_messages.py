"""Warnings that point at the user's line, and errors for missing extras."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any


class ResolutionWarning(UserWarning):
    """The pixel model or the profile is known to be several percent off for this scan.

    Examples
    --------
    >>> import warnings
    >>> import odl_pixeldriven as pd
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", pd.ResolutionWarning)
    ...     A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16, constant=8))
    """


class ConvergenceWarning(UserWarning):
    """An iterative method stopped before it reached its tolerance.

    Examples
    --------
    >>> import warnings
    >>> import odl_pixeldriven as pd
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pd.ConvergenceWarning)  # as a pipeline might
    """


class ScanWarning(UserWarning):
    """The data or the geometry of a scan look wrong, so that its reconstruction may be wrong too.

    Examples
    --------
    >>> import warnings
    >>> import odl_pixeldriven as pd
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pd.ScanWarning)  # as a pipeline might
    """


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back this package's warnings, in this thread alone."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def is_quiet() -> bool:
    """Tell whether warnings are held back, so that a costly check may be left out."""
    return _QUIET.get()


def warn(message: str, category: type[Warning] = ScanWarning) -> None:
    """Warn on behalf of the first caller outside this package and ODL."""
    if is_quiet():
        return
    frame = sys._getframe()
    level = 1
    inside = ("odl_pixeldriven", "odl")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, an optional extra; install it with "
            f'`pip install "odl-pixeldriven[{extra}]"`, or `pip install ".[{extra}]"` in a clone'
        ) from error
