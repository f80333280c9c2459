"""The entries of the matrix one by one, in float64, for those who want it written out.

Arrays have a row for each number, and their length is a whole number of vectors.
"""

from numpy.typing import NDArray

from .beams import line_detector, panel
from .beams.footprint import Shadow, share
from .compiling import inline, kernel
from .simd.memory import load, store
from .simd.vector import splat
from .spec import Spec
from .tiles import Pair


@inline
def _keep(shadow: Shadow, origin: int, at: int, out: NDArray) -> None:
    store(out[0], at, shadow.centre + origin)
    store(out[1], at, shadow.width)


@kernel
def cast_pixels(
    spec: Spec, view: NDArray, bins: int, pixels: NDArray, shadows: NDArray, gains: NDArray
) -> None:
    """Write the padded position, the width and the gain of some pixels, given by their indices."""
    frame = line_detector.frame_at(spec, view, bins, 0.0, 0.0)
    for at in range(0, len(gains), spec.lanes):
        ramp = line_detector.ramps(frame, load(spec, pixels[0], at), load(spec, pixels[1], at))
        shadow, gain = line_detector.cast(
            spec, frame, line_detector.centre(frame), ramp, splat(spec, 0.0), False
        )
        _keep(shadow, frame.origin, at, shadows[0])
        store(gains, at, gain)


@kernel
def cast_voxels(
    spec: Spec, view: NDArray, _: Pair, voxels: NDArray, shadows: NDArray, gains: NDArray
) -> None:
    """Do the same for both axes of a panel."""
    frame = panel.read_view(spec, view)
    for at in range(0, len(gains), spec.lanes):
        i, j, k = load(spec, voxels[0], at), load(spec, voxels[1], at), load(spec, voxels[2], at)
        u, v, gain = panel.cast(spec, frame, i, j, k)
        _keep(u, 0, at, shadows[0])
        _keep(v, 0, at, shadows[1])
        store(gains, at, gain)


@kernel
def shares(spec: Spec, offsets: NDArray, widths: NDArray) -> None:
    """Replace the `offsets` of shadows from bins by the bins' shares of them."""
    for at in range(0, len(offsets), spec.lanes):
        width = load(spec, widths, at)
        store(offsets, at, share(spec, load(spec, offsets, at), width, 1.0 / width))
