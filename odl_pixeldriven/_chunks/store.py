"""The Zarr folder that holds a minimisation, and what makes it safe to go on from."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .stored_array import StoredArray

#: The layout of a store. A new layout gets a new number, and `Store.read` a migration.
FORMAT = 1
#: The group's attributes hold the state under this key. They are replaced whole, by way of a draft.
KEY = "odl_pixeldriven.reconstruct_tv"
ATTRIBUTES = ".zattrs"
DRAFT = ".zattrs.odl_pixeldriven"


@dataclass(frozen=True)
class Store:
    """A group in Zarr's format 2, which all of its releases read, without compression."""

    path: Path

    def read(self) -> dict[str, Any] | None:
        """Return the state, or None for a folder that is missing or empty. Refuse anything else."""
        if not self.path.exists() or (self.path.is_dir() and set(os.listdir(self.path)) <= {DRAFT}):
            return None
        try:
            state = json.loads((self.path / ATTRIBUTES).read_text("utf-8"))[KEY]
            version = state["version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(
                f"`store` is {str(self.path)!r}, which holds something else than a run of "
                "`chunked.reconstruct_tv`; choose a folder that is new or empty"
            ) from None
        if version != FORMAT:
            raise ValueError(
                f"`store` has the format version {version}, but this release reads up to version "
                f"{FORMAT}; upgrade odl-pixeldriven"
            )
        return state

    def commit(self, state: dict[str, Any]) -> None:
        """Replace the state, at one stroke."""
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / DRAFT).write_text(json.dumps({KEY: state | {"version": FORMAT}}), "utf-8")
        (self.path / DRAFT).replace(self.path / ATTRIBUTES)

    def create(
        self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any
    ) -> None:
        """Make an array of zeros, in place of any that is there."""
        zarr = import_extra("zarr", "dask")
        (self.path / ".zgroup").write_text('{"zarr_format": 2}', "utf-8")
        options = {
            "shape": shape,
            "chunks": chunks,
            "dtype": dtype,
            "fill_value": 0,
            "compressor": None,
        }
        version = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}
        zarr.open_array(str(self.path / name), mode="w", **options, **version)

    def __getitem__(self, name: str) -> StoredArray:
        return StoredArray(self.path / name)


def checksum(array: Any) -> Any:
    """Return a lazy number that tells Dask arrays apart by their values, in any chunks."""
    rng = np.random.default_rng(0)
    keys = [rng.bit_generator.random_raw(n) | 1 for n in array.shape]
    ones = ((1,) * n for n in array.numblocks)
    return array.map_blocks(_checksum_of, keys, chunks=tuple(ones), dtype=np.uint64).sum()


def _checksum_of(block: NDArray, keys: list[NDArray], block_info: Any = None) -> NDArray:
    """Add up the values' bits, each times a key for every one of its indices, modulo 2⁶⁴."""
    first, second, third = (
        key[slice(*ends)] for key, ends in zip(keys, block_info[0]["array-location"], strict=True)
    )
    planes = [(plane.astype("float32").view(np.uint32) @ third) @ second for plane in block]
    return np.reshape(np.array(planes, np.uint64) @ first, (1, 1, 1))


def summary(*arrays: Any) -> list[float]:
    """Return a few numbers that tell arrays apart, but not their rounding on different CPUs."""
    flat = (np.ravel(np.asarray(0 if x is None else x, float)) for x in arrays)
    return [
        float(y)
        for x in flat
        for y in (np.linalg.norm(x), np.linalg.norm(x) + x @ np.cos(np.arange(len(x)) ** 2) / 2)
    ]
