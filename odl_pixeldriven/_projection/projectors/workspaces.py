"""Small scratch memory that outlasts a call, since making it costs as much as projecting a view.

Each thread keeps its own, which all operators share. So a thousand operators of one view each keep
no more than one would. A workspace holds nothing that matters from one kernel to the next.
"""

import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

#: The most workspaces that a thread keeps: those of a few operators that take turns.
MOST_KEPT = 6

_Workspace = TypeVar("_Workspace")
_OF_THREAD = threading.local()


def kept(key: Hashable, make: Callable[[], _Workspace]) -> _Workspace:
    """Return the workspace that this thread has kept under a key, or else keep a new one."""
    workspaces = vars(_OF_THREAD).setdefault("workspaces", {})
    if key not in workspaces:
        if len(workspaces) >= MOST_KEPT:
            del workspaces[next(iter(workspaces))]
        workspaces[key] = make()
    return workspaces[key]
