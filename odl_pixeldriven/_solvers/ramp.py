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


def ramp_response(views: float, bins: int, pixels: int, bins_per_pixel: float) -> NDArray:
    """Return the ramp at each cosine frequency of the detector, for an image `pixels` wide."""
    frequencies = np.arange(bins) * min(bins_per_pixel, _MOST_BINS_PER_PIXEL) * pixels / bins
    return 1 + np.minimum(frequencies, min(OVERLAP * views, pixels))


def cosine_filtered(sinogram: NDArray, response: NDArray) -> NDArray:
    """Filter each view along its bins with a frequency `response`. This overwrites `sinogram`."""
    from scipy import fft  # not needed at start-up

    spectrum = fft.dct(sinogram, axis=1, overwrite_x=True)
    spectrum *= response.astype(sinogram.dtype).reshape(-1, *(1,) * (sinogram.ndim - 2))
    return fft.idct(spectrum, axis=1, overwrite_x=True)


def filter_in_place(
    sinogram: NDArray, response: NDArray, ramp: NDArray, row_weights: NDArray
) -> float:
    """Filter some views, and return the inner product of the result ``v`` with ``ramp⁻¹ v``."""
    from scipy import fft  # not needed at start-up

    def along_bins(factors: NDArray) -> NDArray:
        return factors.astype(sinogram.dtype).reshape(-1, *(1,) * (sinogram.ndim - 2))

    root = np.sqrt(ramp)
    spectrum = fft.dct(sinogram, axis=1, norm="ortho", overwrite_x=True)
    spectrum *= along_bins(response / root)
    squares = weighted_squares(spectrum, spectrum, row_weights).sum()
    spectrum *= along_bins(root)
    sinogram[...] = fft.idct(spectrum, axis=1, norm="ortho", overwrite_x=True)
    return float(squares)


def weighted_squares(first: NDArray, second: NDArray, row_weights: NDArray) -> NDArray:
    """Return the inner product of each view in two sinograms."""
    rows = np.einsum("qpr,qpr->qr", np.atleast_3d(first), np.atleast_3d(second))
    return (rows * row_weights.reshape(len(rows), -1)).sum(axis=1)
