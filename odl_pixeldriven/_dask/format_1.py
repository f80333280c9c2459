"""Reading a store of format 1, which was a Zarr group with two copies of each variable.

Its chunks are the same plain files as today's. So the migration only makes a record that names its
folders, and the next iteration replaces them.
"""

import json
from pathlib import Path
from typing import Any

_ATTRIBUTES = ".zattrs"
_KEY = "odl_pixeldriven.reconstruct_tv"
DRAFT = ".zattrs.odl_pixeldriven"
#: The files in the store's own folder.
FILES = _ATTRIBUTES, DRAFT, ".zgroup"

_CONSTANTS = {"data": "data", "weights": "weights", "visibility": "visible"}
_VARIABLES = {
    "image": "image",
    "relaxed": "ahead",
    "tv_dual_x": "flowx",
    "tv_dual_y": "flowy",
    "tv_dual_z": "flowz",
    "dual": "dual",
    "slack": "slack",
}
#: All of its subfolders.
ARRAYS = {
    *_CONSTANTS.values(),
    *(f"{name}{copy}" for name in _VARIABLES.values() for copy in "01"),
    *("target", "back", "parts"),
}


def read_record(path: Path) -> dict[str, Any]:
    """Return the record of today's format that stands for the store in a folder."""
    state = json.loads((path / _ATTRIBUTES).read_text("utf-8"))[_KEY]
    record = {key: state[key] for key in ("version", "identity", "weight", "margins", "slices")}
    record |= {"updates": state["moves"], "arrays": {}}
    if not state["moves"]:  # there is nothing to lose by setting up again
        return record
    copy = len(state["moves"]) % 2
    folders = _CONSTANTS | {name: f"{old}{copy}" for name, old in _VARIABLES.items()}
    if not (path / "weights").exists():
        del folders["weights"], folders["slack"]
    data_chunks = json.loads((path / "data" / ".zarray").read_text("utf-8"))["chunks"]
    return record | {
        "arrays": folders,
        "tile": state["tile"],
        "data_views": data_chunks[0],
        "norms": state["norms"],
        "eigenvalue": state["bound"],
        "always_slack": True,
    }
