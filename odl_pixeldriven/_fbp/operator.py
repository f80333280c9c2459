"""`fbp_op` and the operators behind it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from .._compat import tomo
from .._geometry.table import build_table
from .._operators.backend import transform_of
from .._operators.base import ArrayOperator
from .._operators.checks import positive_float
from .._operators.engine import real_parts
from .._operators.progress import Progress, ticks
from .._operators.transform import PixelDrivenRayTransform
from .._projectors import make_projector
from .._projectors.arrays import part, scale
from .._projectors.threads import run
from .filters import FilterType, response
from .scan import scan_of

#: Numbers per FFT call. It is fixed, so that the result does not depend on the threads.
_BATCH = 2**16


def fbp_op(
    ray_trafo: Any,
    padding: bool = True,
    filter_type: FilterType = "Ram-Lak",
    frequency_scaling: float = 1.0,
) -> odl.Operator:
    """Return the filtered backprojection of a transform, with the arguments of ODL's.

    It is quantitatively right for uneven and unsorted angles, half and full turns, off-centre
    detectors, flat and curved fans, and short fan scans. In 3D it inverts parallel beams about
    one axis, and applies Feldkamp's approximation (FDK) to circular cone beams.

    Parameters
    ----------
    ray_trafo : PixelDrivenRayTransform or RayTransform
        The scan. Its weights, pixel model and profile play no part.
    padding : bool, optional
        Whether to pad the data with zeros. Without, the filter wraps around the detector.
    filter_type : str or callable, optional
        "Ram-Lak", "Shepp-Logan", "Cosine", "Hamming" or "Hann", from sharp to smooth; or the
        filter, ramp included, as a function of an array of frequencies from 0 to 1.
    frequency_scaling : float, optional
        The highest frequency that passes, as a fraction of the detector's highest.

    Returns
    -------
    odl.Operator
        A linear operator from ``ray_trafo.range`` to ``ray_trafo.domain``, with an adjoint.

    Raises
    ------
    ValueError
        For a scan that it cannot invert: a missing wedge, a helix, Euler angles, shifts that
        change from view to view, or a detector that misses the rotation axis.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(64))
    >>> blob = A.domain.element(lambda x: np.exp(-8 * (x[0] ** 2 + x[1] ** 2)))
    >>> bool((pd.fbp_op(A)(A(blob)) - blob).norm() < 0.005 * blob.norm())
    True
    """
    cutoff = positive_float(frequency_scaling, "frequency_scaling")
    if isinstance(ray_trafo, tomo.RayTransform):  # on any back end; "area" spares it a warning
        scan = ray_trafo.domain, ray_trafo.geometry
        ray_trafo = PixelDrivenRayTransform(*scan, proj_space=ray_trafo.range, pixel="area")
    return FilteredBackProjection(
        transform_of(ray_trafo, "ray_trafo"), padding, filter_type, cutoff
    )


class FilteredBackProjection(ArrayOperator):
    """What `fbp_op` returns."""

    _takes = "sinogram"

    def __init__(
        self,
        transform: PixelDrivenRayTransform,
        padding: bool,
        filter_type: FilterType,
        cutoff: float,
    ) -> None:
        from scipy import fft  # not needed at start-up

        super().__init__(transform.range, transform.domain, linear=True)
        self._arguments = transform, padding, filter_type, cutoff
        self._engine = engine = transform._engine
        self._scan = scan = scan_of(engine, transform.angles, extend=padding)
        table = build_table(engine.image, scan.rays, degree=1)
        factor = np.full((1,) * len(table.shape), scan.factor)
        options = replace(
            engine.projector.options,
            degree=1,
            area=False,
            squared=len(table.shape) == 2 and scan.rays.source is not None,
        )
        self._projector = make_projector(replace(table, factor=factor), options)
        self._shape = (len(scan.rays.origin), *scan.rays.bins.shape)
        self._width = self.domain.shape[1] if scan.resampling is None else scan.resampling.shape[0]
        longest_lag = max(scan.first + self._width, self._shape[1] - scan.first)
        self._size = fft.next_fast_len(2 * longest_lag, real=True) if padding else self._width
        self._response = response(self._size, filter_type, cutoff).astype(options.dtype)
        self._response = self._response.reshape(-1, *(1,) * (self.domain.ndim - 2))

    def _filter(self, rows: NDArray) -> NDArray:
        from scipy import fft

        spectrum = fft.rfft(rows, self._size, axis=1)
        with np.errstate(all="ignore"):
            spectrum *= self._response
        return fft.irfft(spectrum, self._size, axis=1, overwrite_x=True)

    def _by_batches(self, function: Any) -> None:
        views, size = self._shape[0], self._size * int(np.prod(self._shape[2:]))
        batch = max(_BATCH // size, 1)

        def work(start: int, stop: int) -> None:
            for q in range(start * batch, stop * batch, batch):
                function(slice(q, q + batch))

        run(lambda: work, -(-views // batch), 32 * batch * size, self._projector.threads)

    def _filtered(self, sinogram: NDArray) -> NDArray:
        scan, filtered = self._scan, np.empty(self._shape, sinogram.dtype)

        def prepare(views: slice) -> None:
            weighted = np.empty_like(sinogram[views])
            scale(sinogram[views], [part(w, views) for w in scan.weights], weighted)
            rows = np.zeros_like(filtered[views])
            rows[:, scan.first : scan.first + self._width] = (
                weighted if scan.resampling is None else weighted @ scan.resampling.T
            )
            filtered[views] = self._filter(rows)[:, : self._shape[1]]

        self._by_batches(prepare)
        return filtered

    def _filtered_transposed(self, projected: NDArray, out: NDArray) -> None:
        scan = self._scan

        def finish(views: slice) -> None:
            rows = self._filter(projected[views])[:, scan.first : scan.first + self._width]
            rows = rows if scan.resampling is None else rows @ scan.resampling
            scale(rows, [part(w, views) for w in scan.weights], out[views])

        self._by_batches(finish)

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        with ticks(progress, self._engine.work) as tick:
            for given, target in real_parts(x, out):
                self._projector.back(self._filtered(given), (), target, tick)

    def _multiply_transposed(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        with ticks(progress, self._engine.work) as tick:
            for given, target in real_parts(x, out):
                projected = np.empty(self._shape, given.dtype)
                self._projector.forward(given, projected, tick)
                self._filtered_transposed(projected, target)

    @cached_property
    def adjoint(self) -> odl.Operator:
        """The exact adjoint, for the inner products of both spaces."""
        return _Adjoint(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return fbp_op, self._arguments

    def __repr__(self) -> str:
        transform, padding, filter_type, cutoff = self._arguments
        return f"fbp_op({transform!r}, {padding=}, {filter_type=}, frequency_scaling={cutoff})"

    __str__ = __repr__


class _Adjoint(ArrayOperator):
    """``(sinogram weights)⁻¹ Fᵀ (image weights)`` for a filtered backprojection ``F``."""

    _takes = "image"

    def __init__(self, fbp: FilteredBackProjection) -> None:
        super().__init__(fbp.range, fbp.domain, linear=True)
        self._fbp = fbp
        (image, *self._before), (sinogram, *after) = (
            fbp._engine.image_weights,
            fbp._engine.sinogram_weights,
        )
        self._before = [np.ones_like(image), *self._before]
        self._after = [image / sinogram, *(1 / w for w in after)]

    @property
    def adjoint(self) -> FilteredBackProjection:
        return self._fbp

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        weighted = np.empty_like(x)
        scale(x, self._before, weighted)
        self._fbp._multiply_transposed(weighted, out, progress)
        scale(out, self._after, out)

    def _multiply_transposed(self, x: NDArray, out: NDArray) -> None:
        weighted = np.empty_like(x)
        scale(x, self._after, weighted)
        self._fbp._multiply(weighted, out)
        scale(out, self._before, out)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._fbp, "adjoint")

    def __repr__(self) -> str:
        return f"{self._fbp!r}.adjoint"

    __str__ = __repr__
