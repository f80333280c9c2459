"""The ramp filter and its windows."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._operators.checks import check_choice, finite_array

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
    """
    lag = np.minimum(np.arange(size), size - np.arange(size))
    kernel = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    kernel[0] = 0.25
    frequency = 2 * np.fft.rfftfreq(size)
    if callable(filter_type):
        frequency[0] = 1e-9  # the window's limit at 0
        window = finite_array(filter_type(frequency), "filter_type(frequency)") / frequency
    else:
        name = filter_type.lower() if isinstance(filter_type, str) else filter_type
        check_choice(name, "filter_type", _WINDOWS)
        window = _WINDOWS[name](frequency / cutoff)
    return np.fft.rfft(kernel).real * window * (frequency <= cutoff)
