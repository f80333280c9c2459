"""Keeping pickles independent of the private files, which may move."""

import copyreg
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

_PACKAGE = "odl_pixeldriven"

#: The private modules that pickles of earlier releases name, and that no longer exist. They held
#: the back ends of ``RayTransform``, and the public functions and classes.
_FORMER_MODULES = (
    "_adapters.sparse_matrix",
    "_advice",
    "_alignment.align",
    "_checking.check",
    "_checking.report",
    "_rings.removal",
    "_scans.axis",
    "_scans.counts",
    "_transforms.backend",
    "_transforms.fanbeam",
    "_transforms.ray_transform",
    "_tv.reconstruct",
)

_CLASSES: dict[str, type] = {}


def _restore(name: str, *args: object) -> object:
    """Return a blank instance of a class. Pickles call this, as a member of the package."""
    return copyreg.__newobj__(_CLASSES[name], *args)  # type: ignore[attr-defined]


_restore.__module__ = _PACKAGE


def _reduce(thing: object) -> tuple:
    args = thing if isinstance(thing, tuple) else getattr(thing, "args", ())
    return _restore, (type(thing).__name__, *args), thing.__getstate__()


def store_by_name(classes: Iterable[type]) -> None:
    """Let pickles name the instances of some classes through the package itself.

    The classes keep their own ``__module__``, since `inspect` finds their source by it.
    """
    for kind in classes:
        _CLASSES[kind.__name__] = kind
        copyreg.pickle(kind, _reduce)


def keep_former_modules(members: Iterable[Any]) -> None:
    """Let earlier pickles find some functions and classes where those used to be."""
    by_name = {member.__name__: member for member in members}
    for name in _FORMER_MODULES:
        for path in f"{_PACKAGE}.{name.partition('.')[0]}", f"{_PACKAGE}.{name}":
            if path not in sys.modules:
                sys.modules[path] = ModuleType(path)
                vars(sys.modules[path]).update(by_name)
