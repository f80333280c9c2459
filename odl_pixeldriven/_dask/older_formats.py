"""Continuing the stores of earlier releases.

Format 1 was a Zarr group with two copies of each variable. Its chunks are the same plain files as
today's. So its migration only makes a record that names its folders, and the next iteration
replaces them.

Formats 1 and 2 lack the backprojection of the dual variable, which the next iteration computes.
Their stored weights hold all that varies within a view, and not only what varies within a row.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._operators.engine import Engine
from .._solvers.primal_dual import SAFETY_FACTOR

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


def read_format_1(path: Path) -> dict[str, Any]:
    """Return the record of format 2 that stands for the store in a folder."""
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


def upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record of format 2 in today's format."""
    if "updates" not in record:
        return record
    kept = {key: value for key, value in record.items() if key not in ("updates", "eigenvalue")}
    distances = [count * update / 2 for count, update in enumerate(record["updates"], 1)]
    kept["history"] = {"distances": distances}
    if "eigenvalue" in record:
        kept |= {"bound": SAFETY_FACTOR * record["eigenvalue"], "has_older_weights": True}
    return kept


def older_row_weights(engine: Engine, ray_weights: Any, record: dict[str, Any]) -> NDArray:
    """Return the weights that such a run has kept out of its stored ones."""
    factors = [engine.by_view(factor) for factor in engine.sinogram_weights[1:]]
    if ray_weights is not None and not record.get("always_slack"):
        factors.append(ray_weights / ray_weights.max())
    weights = np.ones((engine.flat_shape[0], 1, 1))
    for factor in factors:
        if factor.shape[1:] == (1, 1):
            weights = weights * np.asarray(factor)
    return weights
