"""Fingerprints of a minimisation's arguments, so that a store continues only its own run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .._operators.engine import Engine
from .._solvers.reading import refuse_non_finite


def identity_of(engine: Engine, data: Any, weights: Any, x0: Any) -> dict[str, Any]:
    """Return the fingerprints of the operator and of Dask arrays. This also checks the data."""
    dask = import_extra("dask", "dask")
    arrays = import_extra("dask.array", "dask")
    if weights is not None:
        weights = arrays.broadcast_to(weights, data.shape).rechunk(data.chunks)
    checked = arrays.map_blocks(_checked, data, weights, meta=np.empty((0, 0, 0), data.dtype))
    given = {"sinogram": checked, "ray_weights": weights, "x0": x0}
    (checksums,) = dask.compute({name: _checksum(x) for name, x in given.items() if x is not None})

    rays = engine.rays
    numbers = _summary(
        *(rays.origin, rays.axes, rays.source, rays.heading, rays.curvature),
        *(x for grid in (engine.image, rays.bins) for x in (grid.first, grid.step, grid.shape)),
        *engine.sinogram_weights[1:],
    )
    model = [engine.setup.pixel, engine.setup.profile, engine.options.dtype]
    identity = dict.fromkeys(given) | {name: int(value) for name, value in checksums.items()}
    return identity | {"A": [model, numbers]}


def check_identity(stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse a store that was made for other arguments."""
    different = [name for name in wanted if name != "A" and stored[name] != wanted[name]]
    stored_model, stored_numbers = stored["A"]
    model, numbers = wanted["A"]
    is_alike = stored_model == model and len(stored_numbers) == len(numbers)
    if not (is_alike and np.allclose(stored_numbers, numbers, 1e-9, 1e-12 * max(numbers))):
        different.append("A")
    if different:
        raise ValueError(
            f"`store` holds a run for another `{'` and `'.join(different)}`; pass the same "
            "arguments to continue it, or another folder"
        )


def _checked(block: NDArray, weights: NDArray | None, block_info: Any = None) -> NDArray:
    first = [start for start, _ in block_info[0]["array-location"]]
    values = block if weights is None else np.where(weights > 0, block, 0)
    refuse_non_finite(values, "sinogram", first)
    return values


def _checksum(array: Any) -> Any:
    """Return a lazy number that tells Dask arrays apart by their values, in any chunks."""
    rng = np.random.default_rng(0)
    keys = [rng.bit_generator.random_raw(count) | 1 for count in array.shape]
    chunks = tuple((1,) * count for count in array.numblocks)
    return array.map_blocks(_block_checksum, keys, chunks=chunks, dtype=np.uint64).sum()


def _block_checksum(block: NDArray, keys: list[NDArray], block_info: Any = None) -> NDArray:
    """Add up the values' bits, each times a key for every one of its indices, modulo 2⁶⁴."""
    location = block_info[0]["array-location"]
    first, second, third = (key[slice(*ends)] for key, ends in zip(keys, location, strict=True))
    planes = [(plane.astype("float32").view(np.uint32) @ third) @ second for plane in block]
    return np.reshape(np.array(planes, np.uint64) @ first, (1, 1, 1))


def _summary(*arrays: Any) -> list[float]:
    """Return two numbers per array that tell arrays apart, but not their rounding on other CPUs."""
    numbers = []
    for array in arrays:
        values = np.ravel(np.asarray(0 if array is None else array, float))
        norm = float(np.linalg.norm(values))
        numbers += [norm, norm + float(values @ np.cos(np.arange(len(values)) ** 2)) / 2]
    return numbers
