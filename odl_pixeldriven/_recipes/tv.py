"""`reconstruct_tv`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import positive_float, positive_int, shape_fault
from .._compat import as_numpy, compact, element_of
from .._operators.backend import engine_of
from .._operators.engine import Engine
from .._projectors.progress import Progress, ticks
from .primal_dual import Problem, Solver

#: From a good `x0`, the image stands still for a few steps, until the dual variables have grown.
FEWEST_STEPS = 10


def reconstruct_tv(
    A: Any,
    data: Any,
    weight: float = 1.0,
    *,
    steps: int = 150,
    tolerance: float = 0.01,
    nonnegative: bool = True,
    x0: Any = None,
    ray_weights: ArrayLike | None = None,
    callback: Callable[[Any], object] | None = None,
    progress: Progress = None,
) -> Any:
    r"""Reconstruct an image or a volume with total variation, which suppresses noise and streaks.

    It minimises

    .. math:: \frac{\|A x - g\|_w^2}{2 \, \|A 1\|_w^2}
              + \text{weight} \cdot \frac{\|g\|_w}{\|A 1\|_w} \cdot \frac{h}{n}
              \cdot \operatorname{mean} |\nabla x| .

    :math:`g` are the data and :math:`1` is the image of ones. :math:`\|\cdot\|_w` is the norm of
    ``A.range``, with each square also multiplied by its ray's weight. :math:`\nabla` is
    ``odl.Gradient(A.domain, pad_mode="symmetric")``. :math:`h` and :math:`n` are the medians of
    ``A.domain.cell_sides`` and ``A.domain.shape``. So rescaling the data, the weights or the unit
    of length only rescales the result.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A scan on real spaces.
    data : array_like or element of ``A.range``
        The line integrals.
    weight : float, optional
        More is smoother. Try factors of 3.
    steps : int, optional
        The most steps to take. Each costs one projection and one backprojection.
    tolerance : float, optional
        Stop when the distance to the minimiser is about this share of the image's norm, as
        estimated by the last step's length times the steps so far. With 0, all `steps` are taken.
    nonnegative : bool, optional
        Whether to keep the image at 0 or above.
    x0 : array_like or element of ``A.domain``, optional
        Where to start. It is not changed.
    ray_weights : array_like, optional
        How much each ray counts, in any shape that broadcasts to the data's. Rays of weight 0 or
        False, such as those of dead bins, are ignored, and may hold NaN.
    callback : callable, optional
        Called with a copy of the image after each step.
    progress : bool or callable, optional
        True shows a bar, and a function is told the finished fraction.

    Returns
    -------
    element of ``A.domain``

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> space, geometry = pd.convergent_setup(48, constant=3)
    >>> A = pd.PixelDrivenRayTransform(space, geometry, pixel="auto")
    >>> x = pd.reconstruct_tv(A, pd.exact.sinogram(pd.exact.disc(), A))
    >>> round(float(x.data[40, 40]), 1), round(float(x.data[2, 2]), 1)
    (1.0, 0.0)
    """
    engine = engine_of(A)
    if engine.dtype.kind == "c":
        raise ValueError("`A` is on complex spaces, which have no order; build it on a real one")
    weight, steps = positive_float(weight, "weight"), positive_int(steps, "steps")
    tolerance = tolerance and positive_float(tolerance, "tolerance")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` is {callback!r}; pass a function of the image")
    space, weights = engine.setup.domain, [engine.by_view(w) for w in engine.sinogram_weights[1:]]
    values = _real_array(data, "data", engine.setup.range.shape, "sinogram").reshape(
        engine.flat_shape
    )
    mask = None if ray_weights is None else _read_ray_weights(ray_weights, engine)
    _check_finite(values, mask)
    start = None if x0 is None else _real_array(x0, "x0", space.shape, "image")
    if start is not None and not np.isfinite(start).all():
        raise ValueError("`x0` holds NaN or infinity; pass finite numbers, or leave it out")

    with ticks(progress, 1.0) as tick:
        problem = Problem(engine, values, weights if mask is None else [*weights, mask])
        result = space.zero()
        x, done = as_numpy(result), 0.0
        if not problem.level:  # there are no data, or no ray meets the image
            return result
        if start is not None:
            np.multiply(start, 1 / problem.level, out=x, casting="same_kind")
        solver = Solver(problem, weight, 0.0 if nonnegative else -np.inf, x)
        for step in range(1, steps + 1):
            distance = solver.step() * step
            if callback is not None:
                callback(_scaled(space, x, problem.level))
            if tolerance and distance <= tolerance and step >= FEWEST_STEPS:
                break
            if tick is not None:  # the distance falls about like one over the steps
                share = max(step / steps, 0.99 * tolerance / max(distance, tolerance, 1e-30), done)
                tick(share - done)
                done = share
    x *= problem.level
    return result


def _scaled(space: Any, x: NDArray, factor: float) -> Any:
    element = element_of(space, x)
    as_numpy(element)[...] *= factor
    return element


def _real_array(values: Any, name: str, shape: tuple[int, ...], kind: str) -> NDArray:
    array = as_numpy(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` has the dtype {array.dtype}; pass an array of real numbers")
    if array.shape != shape:
        raise ValueError(f"`{name}` {shape_fault(array.shape, shape, kind)}")
    return array


def _read_ray_weights(given: Any, engine: Engine) -> NDArray:
    array, shape = as_numpy(given), engine.setup.range.shape
    try:
        array = compact(np.broadcast_to(array, shape))
    except ValueError:
        raise ValueError(
            f"`ray_weights` has the shape {array.shape}, which does not broadcast to the data's, "
            f"{shape}; pass one weight per ray, or per bin"
        ) from None
    if (
        array.dtype.kind not in "biuf"
        or not 0 <= array.min() <= array.max() < np.inf
        or not array.any()
    ):
        raise ValueError("`ray_weights` must be finite, not negative, and not all 0; use 0 to mask")
    # Even a weight per view goes with those per ray, which may be 0.
    array = engine.by_view(array)
    return np.broadcast_to(array, (len(array), *engine.flat_shape[1:]))


def _check_finite(values: NDArray, mask: NDArray | None) -> None:
    for q, view in enumerate(values):
        bad = ~np.isfinite(view)
        if bad.any() and (bad := bad if mask is None else bad & (mask[q % len(mask)] > 0)).any():
            where = ", ".join(map(str, (q, *np.argwhere(bad)[0])))
            raise ValueError(
                f"`data[{where}]` is NaN or infinite; mask such rays with "
                "`ray_weights=numpy.isfinite(data)`"
            )
