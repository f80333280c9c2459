"""Everything that defines an operator, and how it is stored."""

import pickle
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._compat import edited_geometry

#: The layout of pickled state. A new layout gets a new number, and `from_state` a migration.
FORMAT = 1

_SHIFTS = ("src_shift_func", "det_shift_func")


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The checked arguments of an operator. Tables and kernels are derived from it."""

    domain: Any
    range: Any
    geometry: Any
    #: For each row of the sinogram, the index on the geometry's first axis; None for all, in order.
    rows: NDArray | None
    angle_weights: NDArray
    pixel: str
    profile: str
    threads: int | None

    def to_state(self) -> dict[str, Any]:
        """Return what a pickle holds: ODL's objects, arrays and plain values only.

        A shift function that cannot be pickled, as ODL's default ones cannot, is stored as its
        values at the geometry's angles.
        """
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        functions: dict[str, Any] = {name: getattr(self.geometry, name, None) for name in _SHIFTS}
        shifts = {
            name: np.array(function(self.geometry.angles), dtype=float, ndmin=2)
            for name, function in functions.items()
            if not _can_pickle(function)
        }
        geometry = edited_geometry(self.geometry, **dict.fromkeys(shifts))
        return state | {"version": FORMAT, "geometry": geometry, "shifts": shifts}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Setup":
        """Undo `to_state`."""
        if state.get("version") != FORMAT:
            raise ValueError(
                f"this operator was pickled in format version {state.get('version')}, but this "
                f"release reads up to version {FORMAT}; upgrade odl-pixeldriven"
            )
        angles = getattr(state["geometry"], "angles", None)
        shifts = {name: _Shift(angles, values) for name, values in state["shifts"].items()}
        state = state | {"geometry": edited_geometry(state["geometry"], **shifts)}
        return cls(**{field.name: state[field.name] for field in fields(cls)})


def _can_pickle(function: Any) -> bool:
    if isinstance(function, _Shift):  # its values are stored, so that its name need not last
        return False
    try:
        pickle.dumps(function)
    except Exception:  # an object's own `__reduce__` may raise anything
        return False
    return True


@dataclass(frozen=True, eq=False)
class _Shift:
    """A shift function, exact at the angles where it was sampled and linear between them."""

    angles: Any
    values: NDArray

    def __call__(self, angle: NDArray) -> NDArray:
        if len(self.values) == 1:
            return self.values
        columns = [np.interp(np.atleast_1d(angle), self.angles, v) for v in self.values.T]
        return np.stack(columns, axis=-1)
