"""`reconstruct_tv` and `tv_weight`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._checks import free_memory
from .._compat import as_numpy
from .._operators.data import read_data, real_array
from .._operators.engine import Engine
from .._operators.lookup import engine_of
from .._parallel.progress import Progress, ticks
from .arguments import (
    check_callback,
    read_end,
    read_problem,
    warn_if_cut_off,
    warn_if_unfinished,
)
from .in_memory import Solver
from .primal_dual import iterate
from .weight import automatic_weight

#: The volumes and sinograms that the solver holds, the result and the data included.
VOLUMES = 8
SINOGRAMS = 4


def reconstruct_tv(
    A: Any,
    data: Any,
    weight: float | Literal["auto"] = 1.0,
    *,
    margin: Literal["auto"] | int | Sequence[int] | None = None,
    steps: int | None = None,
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
    weight : float or "auto", optional
        More is smoother; try factors of 3. "auto" takes `tv_weight`, which suits the noise.
    margin : "auto" or int or sequence of int, optional
        For an object that is longer or wider than the image: solve on a larger image, and return
        the part that is ``A.domain``. "auto" makes it hold all of the object that the rays cross.
        Numbers are the pixels to add on each side, for all axes or for each. The factors in the
        objective stay those of ``A.domain``, so a weight means the same with any margin.
    steps : int, optional
        The most steps to take, by default 150. Each costs one projection and one backprojection.
    tolerance : float, optional
        Stop when the distance to the minimiser is about this share of the image's norm, where
        most views see it. That is estimated from how the steps shrink. With 0, all are taken.
    nonnegative : bool, optional
        Whether to keep the image at 0 or above.
    x0 : array_like or element of ``A.domain``, optional
        Where to start. It is not changed. By default, a large image or stack starts from the
        result on a coarser grid, whose steps are not counted.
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

    Warns
    -----
    UserWarning
        If it runs out of steps, unless you set `steps`; and, without a `margin`, if the object
        reaches so far past the image that its edge comes out too bright.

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
    most, tolerance = read_end(steps, tolerance)
    check_callback(callback)
    data, ray_weights, x0 = (_loaded(x, engine) for x in (data, ray_weights, x0))
    space = engine.setup.domain
    given = read_data(engine, data, ray_weights)
    start = None if x0 is None else real_array(x0, "x0", space.shape, "image")
    if start is not None and not np.isfinite(start).all():
        raise ValueError("`x0` holds NaN or infinity; pass finite numbers, or leave it out")
    problem = read_problem(engine, *given, weight, nonnegative, margin)

    def image() -> Any:
        element = space.element()
        solver.write(as_numpy(element))
        return element

    def take_step(number: int) -> None:
        solver.step(number)
        if callback is not None:
            callback(image())

    with ticks(progress, 1.0) as tick:
        solver = Solver(problem, engine.projector)
        if not all(solver.norms):  # there are no data, or no ray meets the image
            return space.zero()
        solver.start(start)
        if start is None:
            solver.start_from_coarse_grid()
        warn_if_unfinished(
            steps, tolerance, iterate(take_step, solver.moves, most, tolerance, tick)
        )
    if margin is None:
        warn_if_cut_off(engine, problem, solver.x)
    return image()


def tv_weight(A: Any, data: Any, *, ray_weights: ArrayLike | None = None) -> float:
    """Return the weight that ``reconstruct_tv(A, data, "auto")`` takes.

    It is the one whose image is likely to be nearest to the object, judged by the noise and the
    detail in the data, the image's size and the number of views.

    Parameters
    ----------
    A, data, ray_weights
        As for `reconstruct_tv`. Of a Dask array, only a sample is read.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(48, constant=3), pixel="auto")
    >>> data = pd.exact.sinogram(pd.exact.disc(), A).data
    >>> noisy = data + np.random.default_rng(0).normal(0, 0.1, data.shape)
    >>> pd.tv_weight(A, noisy) > 3 * pd.tv_weight(A, data)
    True
    """
    engine = engine_of(A)
    return automatic_weight(engine, *read_data(engine, data, ray_weights))


def _loaded(array: Any, engine: Engine) -> Any:
    """Compute a Dask array, unless the problem is too large for this machine."""
    if not hasattr(array, "dask"):
        return array
    numbers = VOLUMES * int(engine.setup.domain.size) + SINOGRAMS * int(engine.setup.range.size)
    if (needed := numbers * engine.dtype.itemsize) > (free := free_memory()):
        raise MemoryError(
            f"`reconstruct_tv` would load this Dask array, and needs {needed / 1e9:.3g} GB where "
            f"{free / 1e9:.3g} GB are free; use `chunked.reconstruct_tv`, which works slab by slab"
        )
    return np.asarray(array)
