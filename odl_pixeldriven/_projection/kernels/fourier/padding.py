"""What goes before and after the FFT of an image's rows, for the gridding, and the transposes.

In NumPy these would be a dozen short calls, between which the threads would wait for the GIL.
"""

from numpy.typing import NDArray

from ..compiling import inline, kernel


@inline
def _times(values: NDArray, factors: NDArray, factor: float, out: NDArray) -> None:
    for n in range(len(values)):
        out[n] = values[n] * factors[n] * factor


@kernel
def pad(image: NDArray, down: NDArray, across: NDArray, padded: NDArray) -> None:
    """Write weighted rows with their middle pixel first, and zeros between their two halves."""
    left, right = image.shape[1] // 2, image.shape[1] - image.shape[1] // 2
    for i in range(len(image)):
        _times(image[i, left:], across[left:], down[i], padded[i])
        padded[i, right:] = 0.0
        _times(image[i, :left], across, down[i], padded[i, padded.shape[1] - left :])


@kernel
def pad_transposed(padded: NDArray, down: NDArray, across: NDArray, image: NDArray) -> None:
    """Apply the transpose of `pad`."""
    left, right = image.shape[1] // 2, image.shape[1] - image.shape[1] // 2
    for i in range(len(image)):
        _times(padded[i, :right], across[left:], down[i], image[i, left:])
        _times(padded[i, padded.shape[1] - left :], across, down[i], image[i])


@kernel
def extend(spectra: NDArray, margin: int, grid: NDArray) -> None:
    """Write the spectra of real rows with their mirror images in a margin at both ends."""
    last = spectra.shape[1] - 1
    for i in range(len(spectra)):
        given, row = spectra[i], grid[i, margin:]
        for n in range(last + 1):
            row[n] = given[n]
        for n in range(1, margin + 1):
            grid[i, margin - n], row[last + n] = given[n].conjugate(), given[last - n].conjugate()


@kernel
def fold_margins(grid: NDArray, margin: int, last: int) -> None:
    """Apply the transpose of `extend` in place, for an inverse real FFT to follow."""
    for i in range(len(grid)):
        row = grid[i, margin:]
        for n in range(1, margin + 1):
            row[n] += grid[i, margin - n].conjugate()
            row[last - n] += row[last + n].conjugate()
        row[0], row[last] = 2.0 * row[0], 2.0 * row[last]  # that FFT counts all others twice
