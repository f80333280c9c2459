"""How much each ray counts, so that every line through the image counts once."""

import numpy as np
from numpy.typing import NDArray

from .._operators.angles import BRIDGED, TURN, closes, covered_weights, largest_step, unroll

#: Over this angle at either end, a short scan hands its lines to the views opposite.
FADE = np.deg2rad(30)

REMEDY = "use an iterative solver, such as `odl.solvers.conjugate_gradient_normal`"


def ray_weights(angles: NDArray, offsets: NDArray, *, fan: bool, reach: float) -> NDArray:
    """Return the angle step times the share of its line, for each view and bin.

    `offsets` are the rays' signed distances from the axis, or for a `fan` their angles from
    the central ray, counted like the views' angles. `reach` is the image's largest offset.
    """
    if not offsets.min() <= 0 <= offsets.max():
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")
    turned = unroll(angles, TURN)
    if _closes(turned, TURN) and (steps := covered_weights(turned, TURN)) is not None:
        return steps[:, None] * _detector_share(offsets)
    if not fan:
        turned = unroll(angles, TURN / 2)
        steps = covered_weights(turned, TURN / 2) if _closes(turned, TURN / 2) else None
        if steps is None:
            raise ValueError(
                f"`ray_trafo`'s angles leave a wedge of the half turn unseen; {REMEDY}"
            )
        return np.broadcast_to(steps[:, None], (len(angles), len(offsets)))
    steps = covered_weights(turned, None)
    needed = TURN / 2 + 2 * min(-offsets.min(), offsets.max(), reach)
    if steps is None or steps.sum() < needed - 2 * min(largest_step(angles), FADE / 4):
        raise ValueError(
            f"`ray_trafo`'s angles do not cover half a turn plus the fan, "
            f"{np.rad2deg(needed):.4g}°, without a gap; {REMEDY}"
        )
    return steps[:, None] * _short_scan_share(turned, offsets)


def _closes(angles: NDArray, period: float) -> bool:
    return closes(angles, period) or bool(period - np.ptp(angles) <= BRIDGED)


def _rise(x: NDArray) -> NDArray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _detector_share(offsets: NDArray) -> NDArray:
    """Return 1/2 where a full turn sees a line twice, passing smoothly to 1 where it does once."""
    short, long = sorted((-offsets.min(), offsets.max()))
    fade = min(short, long - short)
    if long - short < 1e-9 * long:
        return np.full(len(offsets), 0.5)
    side = np.sign(offsets) * np.sign(offsets.min() + offsets.max())
    if fade == short:  # one smooth step across the whole overlap
        return _rise(0.5 + 0.5 * side * np.abs(offsets) / max(short, 1e-9 * long))
    return 0.5 + 0.5 * side * _rise((np.abs(offsets) - (short - fade)) / fade)


def _short_scan_share(angles: NDArray, offsets: NDArray) -> NDArray:
    """Share each line between its two rays, by how far they are from the scan's ends."""
    margin = largest_step(angles) / 2
    length, here = np.ptp(angles) + 2 * margin, (angles - angles.min() + margin)[:, None]
    opposite = (here + TURN / 2 + 2 * offsets) % TURN
    detector = _detector_share(offsets)
    own, other = (_rise(np.minimum(at, length - at) / FADE) for at in (here, opposite))
    total = own * detector + other * (1 - detector)
    return np.divide(own * detector, total, out=np.zeros_like(total), where=total > 0)
