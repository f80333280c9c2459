"""`TransmissionLikelihood`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray

from ..._arguments import finite_array
from ..._compat import as_numpy, dtype_of, element_of, functionals
from ..data_terms.pointwise import Transmission


class TransmissionLikelihood(functionals.Functional):
    r"""The negative log-likelihood of transmitted photon counts, as a functional of line integrals.

    The counts :math:`n` are Poisson distributed, with the mean :math:`m = b e^{-z} + r` for the
    line integral :math:`z`, the flat field :math:`b` and the background :math:`r`. The functional
    is

    .. math:: F(z) = \sum w \, \big(m - n + n \log (n / m)\big),

    where :math:`w` are the weights of `space`. It needs no logarithm of the data, so it takes rays
    without any count, and weights each ray as its noise demands. It has a `gradient` and a
    `proximal`, and so works in `pdhg` and in ODL's own solvers.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        The sinograms, such as ``A.range``. It is a likelihood only if all views weigh the same.
    counts : array_like
        The photons that each ray measured.
    flats : array_like
        The mean counts without an object and without the background, in any shape that broadcasts.
        A ray with 0 here says nothing, which is the way to mask it.
    background : array_like, optional
        The mean counts from scatter, random coincidences and dark current. With a background, the
        functional is convex only where :math:`m^2 \ge n r`, which holds near a good fit.

    See Also
    --------
    pdhg : Minimises it together with a prior.
    line_integrals : For least squares, which is as good where counts are many.

    References
    ----------
    H. Erdoğan and J. A. Fessler, "Monotonic algorithms for transmission tomography", IEEE Trans.
    Med. Imaging 18(9), 1999.

    Examples
    --------
    >>> import numpy as np
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> space = odl.rn(2)
    >>> likelihood = pd.TransmissionLikelihood(space, counts=[105, 15], flats=100, background=5)
    >>> round(likelihood([0, np.log(10)]), 9)
    0.0
    """

    def __init__(
        self, space: Any, counts: ArrayLike, flats: ArrayLike, background: ArrayLike = 0.0
    ) -> None:
        if isinstance(space, odl.ProductSpace) or not getattr(space, "is_real", False):
            raise TypeError(f"`space` is {space!r}; pass a real space of sinograms, as `A.range`")
        super().__init__(space, linear=False)
        self.counts = _read(counts, "counts", space.shape)
        self.flats = _read(flats, "flats", space.shape)
        self.background = _read(background, "background", space.shape)

    def _call(self, x: Any) -> float:
        from scipy.special import kl_div  # not needed at start-up

        terms = np.where(self.flats > 0, kl_div(self.counts, self._signal(x) + self.background), 0)
        return float(element_of(self.domain, terms).inner(self.domain.one()))

    def _signal(self, x: Any) -> NDArray:
        return self.flats * np.exp(-as_numpy(x).astype(float))

    @property
    def gradient(self) -> odl.Operator:
        """The gradient, in the inner product of the space."""
        return _Pointwise(self.domain, self._derivatives)

    def _derivatives(self, x: NDArray) -> NDArray:
        signal = self._signal(x)
        means = signal + self.background
        shares = np.divide(
            signal, means, out=np.ones_like(means) * (self.flats > 0), where=means > 0
        )
        return self.counts * shares - signal

    @property
    def proximal(self) -> Callable[[float], odl.Operator]:
        """The proximal operator, as a function of the step size."""
        penalty = Transmission(self.counts, self.flats, self.background)

        def of_step_size(sigma: Any) -> odl.Operator:
            solve = partial(penalty.proximal, step_sizes=as_numpy(sigma), views=slice(None))
            return _Pointwise(self.domain, solve)

        return of_step_size

    def __repr__(self) -> str:
        return f"TransmissionLikelihood(shape={self.domain.shape}, dtype={dtype_of(self.domain)})"


class _Pointwise(odl.Operator):
    """A function of NumPy arrays, as an operator on a space."""

    def __init__(self, space: Any, function: Callable[[NDArray], NDArray]) -> None:
        super().__init__(space, space)
        self._function = function

    def _call(self, x: Any) -> Any:
        return element_of(self.range, self._function(as_numpy(x)))


def _read(values: Any, name: str, shape: tuple[int, ...]) -> NDArray:
    array = finite_array(values, name)
    try:
        np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has the shape {array.shape}, which does not broadcast to that of `space`, "
            f"{shape}; pass one number per ray or per bin, and of several frames their mean"
        ) from None
    if array.min() < 0:
        raise ValueError(
            f"`{name}` has negative values, which no count can have; pass the raw counts, with "
            "the dark field as `background`"
        )
    return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
