"""The ramp filter as a preconditioner for iterative solvers.

For parallel beams, ``A A*`` acts on each view like ``1 / |k|``, where ``k`` is the spatial
frequency along the detector. This holds only as long as neighbouring views overlap in Fourier
space; at higher frequencies each view stands alone, and ``A A*`` is constant. So

    ramp(k) = 1 + min(k, OVERLAP * views, pixels)

approximates its inverse, with ``k`` in half waves across the image. It is applied through the
discrete cosine transform, whose even extension adds no jump at the ends of a truncated view.
"""

import numpy as np
from numpy.typing import NDArray

#: Half waves across the image, per view, up to which neighbouring views overlap. The sampling
#: theorem gives 2 / π for half a turn.
OVERLAP = 0.6
#: A limit on the bins per pixel, which are unbounded for a source that touches the image.
_MOST_BINS_PER_PIXEL = 1e3


def ramp_response(views: int, bins: int, pixels: int, bins_per_pixel: float) -> NDArray:
    """Return the ramp at each cosine frequency of the detector, for an image `pixels` wide."""
    frequencies = np.arange(bins) * min(bins_per_pixel, _MOST_BINS_PER_PIXEL) * pixels / bins
    return 1 + np.minimum(frequencies, min(OVERLAP * views, pixels))


def cosine_filtered(sinogram: NDArray, response: NDArray) -> NDArray:
    """Filter each view along its bins with a frequency `response`. This overwrites `sinogram`."""
    from scipy import fft  # not needed at start-up

    spectrum = fft.dct(sinogram, axis=1, overwrite_x=True)
    spectrum *= response.astype(sinogram.dtype).reshape(-1, *(1,) * (sinogram.ndim - 2))
    return fft.idct(spectrum, axis=1, overwrite_x=True)


def filtered_squares(sinogram: NDArray, response: NDArray) -> NDArray:
    """Return the scalar product of each view with its filtered self."""
    from scipy import fft  # not needed at start-up

    spectrum = np.atleast_3d(fft.dct(sinogram, axis=1, norm="ortho"))
    return (np.einsum("qkr,qkr->qk", spectrum, spectrum) * response).sum(axis=1)
