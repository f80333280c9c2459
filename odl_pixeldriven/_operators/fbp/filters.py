"""The ramp filter, its windows, and filtering along the columns of a detector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._arguments import check_choice, finite_array

#: A name, or the filter as a function of the frequency from 0 to 1, ramp included.
FilterType: TypeAlias = str | Callable[[NDArray], NDArray]

#: ODL's windows, as functions of the frequency over the cut-off.
_WINDOWS: dict[str, Callable[[NDArray], NDArray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda x: np.sinc(x / 2),
    "cosine": lambda x: np.cos(np.pi * x / 2),
    "hamming": lambda x: 0.54 + 0.46 * np.cos(np.pi * x),
    "hann": lambda x: np.cos(np.pi * x / 2) ** 2,
}


def response(size: int, filter_type: FilterType, cutoff: float) -> NDArray:
    """Return the filter at the frequencies of a real FFT of `size` bins of width 1.

    The ramp is sampled in space. Sampled in frequency, it would shift the image by a constant.
    A function that does not start like a ramp is taken as it is.
    """
    lag = np.minimum(np.arange(size), size - np.arange(size))
    # Ramachandran and Lakshminarayanan's kernel, which vanishes at even lags.
    kernel = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    frequency = 2 * np.fft.rfftfreq(size)
    ramp = np.fft.rfft(kernel).real
    passband = frequency <= cutoff
    if not callable(filter_type):
        name = filter_type.lower() if isinstance(filter_type, str) else filter_type
        check_choice(name, "filter_type", _WINDOWS)
        return np.where(passband, ramp * _WINDOWS[name](frequency / cutoff), 0)

    def evaluate(lowest: float) -> NDArray:
        values = finite_array(filter_type(np.r_[lowest, frequency[1:]]), "filter_type(frequency)")
        if values.shape not in ((), frequency.shape):
            raise ValueError(
                f"`filter_type` returns the shape {values.shape} for {len(frequency)} frequencies; "
                "return one number for each"
            )
        return np.broadcast_to(values, frequency.shape)

    # A ramp grows a thousandfold between these two frequencies.
    values = evaluate(1e-9)
    growth_reference = abs(evaluate(1e-6)[0])
    if abs(values[0]) <= 1.01e-3 * growth_reference:
        return np.where(passband, ramp * values / np.r_[1e-9, frequency[1:]], 0)
    vanishes_at_zero = abs(values[0]) < 0.9 * growth_reference
    return np.where(passband, np.r_[0 if vanishes_at_zero else values[0], values[1:]] / 2, 0)


def hilbert_response(size: int, filter_type: FilterType, cutoff: float) -> NDArray:
    """Return the windowed Hilbert transform, for data that lie half a bin further on."""
    lag = (np.arange(size) + size // 2) % size - size // 2
    window = response(size, filter_type, cutoff) / response(size, "ram-lak", 1.0)
    return np.fft.rfft(1 / (np.pi * (lag - 0.5))) * window


@dataclass(frozen=True)
class Convolution:
    """Filters along axis 1, from `width` bins to as many plus the `margins`."""

    width: int
    margins: tuple[int, int]
    taper: NDArray  #: how the data continue past each end, as factors on the end bin
    size: int  #: of the FFT
    response: NDArray

    def _filtered(self, padded: NDArray, transposed: bool) -> NDArray:
        from scipy import fft  # not needed at start-up

        spectrum = fft.rfft(padded, overwrite_x=True)
        factors = self.response
        spectrum *= factors.conj() if transposed else factors
        return fft.irfft(spectrum, self.size, overwrite_x=True)

    def _positions(self) -> tuple[slice, NDArray, NDArray]:
        """Return where the data lie in the FFT's array, and their continuations on both sides."""
        first = self.margins[0]
        steps = np.arange(len(self.taper))
        return slice(first, first + self.width), first - 1 - steps, first + self.width + steps

    def apply(self, data: NDArray) -> NDArray:
        """Return the filtered data."""
        data = np.moveaxis(data, 1, -1)
        inner, left, right = self._positions()
        padded = np.zeros((*data.shape[:-1], self.size), data.dtype)
        padded[..., inner] = data
        padded[..., left] = data[..., :1] * self.taper
        padded[..., right] = data[..., -1:] * self.taper
        filtered = self._filtered(padded, transposed=False)
        return np.moveaxis(filtered[..., : self.width + sum(self.margins)], -1, 1)

    def transposed(self, filtered: NDArray) -> NDArray:
        """Apply the transpose."""
        filtered = np.moveaxis(filtered, 1, -1)
        inner, left, right = self._positions()
        padded = np.zeros((*filtered.shape[:-1], self.size), filtered.dtype)
        padded[..., : filtered.shape[-1]] = filtered
        padded = self._filtered(padded, transposed=True)
        data = padded[..., inner]
        data[..., 0] += padded[..., left] @ self.taper
        data[..., -1] += padded[..., right] @ self.taper
        return np.moveaxis(data, -1, 1)
