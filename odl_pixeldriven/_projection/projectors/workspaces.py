"""Small scratch memory that outlasts a call, since making it costs as much as projecting a view.

All operators share it, so a thousand operators of one view each keep no more than one would.
Whoever takes a workspace has it to themselves until they give it back. One that an error keeps is
lost.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

#: The most workspaces that are kept: those of a few operators that take turns.
MOST_KEPT = 8

_Workspace = TypeVar("_Workspace")
_KEPT: dict[Hashable, Any] = {}


def take(key: Hashable, make: Callable[[], _Workspace]) -> _Workspace:
    """Return the workspace that was kept under a key, or else a new one."""
    workspace = _KEPT.pop(key, None)
    return make() if workspace is None else workspace


def give_back(key: Hashable, workspace: object) -> None:
    """Keep a workspace for the next call."""
    if len(_KEPT) >= MOST_KEPT:
        _KEPT.clear()
    _KEPT[key] = workspace
