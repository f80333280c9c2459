"""`fbp_op` and the operators behind it."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import odl
from numpy.typing import NDArray

from ..._arguments import positive_float
from ..._compat import as_numpy, tomo
from ..._messages import ScanWarning, warn
from ..._projection.progress import Progress, ticks
from ..._projection.projectors.arrays import scale
from ..base import ArrayOperator
from ..constructors import PixelDrivenRayTransform
from ..engine import real_parts
from ..lookup import engine_of, transform_of
from ..transform import Transform
from .filtering import Filter
from .filters import FilterType
from .inversion import Inversion
from .prepare import prepare_scan


def fbp_op(
    ray_trafo: Any,
    padding: bool | Literal["edge"] = True,
    filter_type: FilterType = "Ram-Lak",
    frequency_scaling: float = 1.0,
) -> odl.Operator:
    """Return the filtered backprojection of a transform, with the arguments of ODL's.

    It is quantitatively right for uneven and unsorted angles, half and full turns, short fan
    scans, off-centre, rolled and curved detectors, and poses that deviate a little. It applies
    Feldkamp's approximation (FDK) to circular cone beams and to laminography, and Katsevich's
    formula to helices. It tests itself on exact data along the scan's rays, and warns if it fails.
    It weighs the rays itself, so leave out ODL's ``parker_weighting`` and ``tam_danielson_window``.

    Parameters
    ----------
    ray_trafo : PixelDrivenRayTransform or RayTransform
        The scan. Its weights and profile play no part. With ``pixel="sinc"`` the backprojection
        takes the same fast route. With areas, pixels that are coarser than bins get their means.
    padding : bool or "edge", optional
        True pads the data with zeros. "edge" continues them smoothly, for objects that are
        wider than the detector. With False, the filter wraps around the detector.
    filter_type : str or callable, optional
        "Ram-Lak", "Shepp-Logan", "Cosine", "Hamming" or "Hann", from sharp to smooth; or the
        filter, ramp included, as a function of an array of frequencies from 0 to 1.
    frequency_scaling : float, optional
        The highest frequency that passes, as a fraction of the detector's highest.

    Returns
    -------
    odl.Operator
        A linear operator from ``ray_trafo.range`` to ``ray_trafo.domain``, with an adjoint. Its
        attribute `slices` is the ``slice`` of the volume, along the rotation axis, that the scan
        determines. It is ``slice(None)`` in 2D, and where a circular scan sees every slice.

    Raises
    ------
    ValueError
        For a scan that it cannot invert: a missing wedge, sources far from any circle or helix,
        a pitch too large for the panel, or a detector that misses the rotation axis.

    Warns
    -----
    ScanWarning
        For a scan that it inverts poorly or in part, with the cause: smooth objects come out over
        2% off, tilted rays leave a missing cone, or the scan does not determine all slices.

    See Also
    --------
    reconstruct_tv : For few views, much noise or a missing wedge.
    chunked.fbp : The same for volumes that do not fit in memory.

    Notes
    -----
    The orbit is fitted to the rays, and the data are rebinned to a flat detector on the rotation
    axis where necessary. Rays along the same line share its weight through smooth windows. The
    formula for helices follows Noo, Pack and Heuscher, Phys. Med. Biol. 48, 2003.

    References
    ----------
    - A. C. Kak and M. Slaney, "Principles of Computerized Tomographic Imaging", IEEE Press, 1988.
    - L. A. Feldkamp, L. C. Davis and J. W. Kress, "Practical cone-beam algorithm", J. Opt. Soc. Am.
      A 1(6), 1984.
    - A. Katsevich, "Theoretically exact filtered backprojection-type inversion algorithm for spiral
      CT", SIAM J. Appl. Math. 62(6), 2002.
    - F. Noo, J. Pack and D. Heuscher, "Exact helical reconstruction using native cone-beam
      geometries", Phys. Med. Biol. 48(23), 2003.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(64))
    >>> blob = A.domain.element(lambda x: np.exp(-8 * (x[0] ** 2 + x[1] ** 2)))
    >>> bool((pd.fbp_op(A)(A(blob)) - blob).norm() < 0.005 * blob.norm())
    True
    """
    choice = read_filter(padding, filter_type, frequency_scaling)
    if isinstance(ray_trafo, tomo.RayTransform):  # on any back end
        scan = ray_trafo.domain, ray_trafo.geometry
        ray_trafo = PixelDrivenRayTransform(*scan, proj_space=ray_trafo.range, pixel="auto")
    return FilteredBackProjection(transform_of(ray_trafo, "ray_trafo"), choice)


def read_filter(padding: Any, filter_type: FilterType, frequency_scaling: float) -> Filter:
    """Check the arguments of `fbp_op` that describe the filter."""
    if isinstance(padding, str) and padding != "edge":
        raise ValueError(f'`padding` is {padding!r}; pass True for zeros, "edge", or False')
    cutoff = positive_float(frequency_scaling, "frequency_scaling")
    return Filter(padding=padding, kind=filter_type, cutoff=cutoff)


class FilteredBackProjection(ArrayOperator):
    """What `fbp_op` returns."""

    _takes = "sinogram"

    def __init__(self, transform: Transform, choice: Filter) -> None:
        super().__init__(transform.range, transform.domain, linear=True)
        self._arguments = transform, choice.padding, choice.kind, choice.cutoff
        self._engine = engine = engine_of(transform)
        scan, self.slices = prepare_scan(
            engine.image, engine.rays, choice.padding, engine.options.area
        )
        self._inversion = Inversion(engine.image, scan, choice, engine.options)

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        with ticks(progress, self._engine.work) as tick:
            for given, target in real_parts(x.reshape(self._engine.flat_shape), out):
                self._inversion.apply(given, target, tick)

    def _multiply_transposed(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        with ticks(progress, self._engine.work) as tick, self._engine.by_views(out) as flat:
            for given, target in real_parts(x, flat):
                self._inversion.transposed(given, target, tick)

    def __mul__(self, other: Any) -> Any:
        if getattr(other, "space", None) == self.domain and _tapers(as_numpy(other)):
            warn(
                "this looks like `parker_weighting` or `tam_danielson_window`, but `fbp_op` weighs "
                "the rays itself, so they would be weighted twice; leave the factor out",
                ScanWarning,
            )
        return super().__mul__(other)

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


def _tapers(weights: NDArray) -> bool:
    """Tell whether weights fade out at both ends of the views, or at the top and bottom rows."""
    if weights.dtype.kind == "c" or weights.min() < -1e-6:
        return False
    profiles = [
        np.moveaxis(weights, a, 0).reshape(weights.shape[a], -1).mean(axis=1)
        for a in {0, 2 % weights.ndim}
    ]
    return any(max(p[0], p[-1]) < 0.6 * p[len(p) // 2] for p in profiles)


class _Adjoint(ArrayOperator):
    """``(sinogram weights)⁻¹ Fᵀ (image weights)`` for a filtered backprojection ``F``."""

    _takes = "image"

    def __init__(self, fbp: FilteredBackProjection) -> None:
        super().__init__(fbp.range, fbp.domain, linear=True)
        self._fbp = fbp
        self._engine = fbp._engine
        image, *self._before = fbp._engine.image_weights
        sinogram, *after = fbp._engine.sinogram_weights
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
