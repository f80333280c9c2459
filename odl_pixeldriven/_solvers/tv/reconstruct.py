"""`reconstruct_tv` and `tv_weight`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

from ..._compat import Image, as_numpy, is_lazy
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._projection.progress import Progress, ticks
from ..._projection.threads import Tick
from ..margin import margins_for
from ..reading import read_measurement
from ..stopping import StoppingRule
from ..surrogate import finish_with_own_operators, surrogate_options
from .diagnosis import warn_of_faults, warn_unless_converged
from .in_memory import ScaledImage, require_memory, set_up
from .problem import Problem
from .settings import Settings, automatic_weight, problem_for, read_settings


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
) -> Image:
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
        The regularisation weight. Larger values give smoother images; try factors of 3. With
        "auto" it is `tv_weight`, which suits the noise.
    margin : "auto" or int or sequence of int, optional
        For an object that the image or the detector truncates: solve on a larger image, and return
        the part that is ``A.domain``. "auto" makes it hold all of the object that the rays cross.
        Numbers are the pixels to add on each side, for all axes or for each. The factors in the
        objective stay those of ``A.domain``, so a weight means the same with any margin.
        A wide margin of a large image is solved on a coarser grid only.
    steps : int, optional
        The maximum number of iterations, by default 250. Each costs one projection and one
        backprojection.
    tolerance : float, optional
        Stop when the estimated distance to the minimiser is this fraction of the image's norm,
        both measured within the field of view. With 0, all iterations are done.
    nonnegative : bool, optional
        Whether to constrain the image to values of 0 or above.
    x0 : array_like or element of ``A.domain``, optional
        The initial image, which is not changed. By default, a large image starts from the solution
        on a coarser grid, whose iterations are not counted.
    ray_weights : array_like, optional
        The statistical weight of each ray, in any shape that broadcasts to the data's. Rays of
        weight 0 or False, such as those of dead pixels, are ignored, and may hold NaN.
    callback : callable, optional
        Called with a copy of the image after each iteration.
    progress : bool or callable, optional
        True shows a progress bar, and a function is called with the finished fraction.

    Returns
    -------
    element of ``A.domain``

    Warns
    -----
    ConvergenceWarning
        If it does not reach the tolerance, unless you set `steps`.
    ScanWarning
        If there is no `margin`, and truncation makes the edge of the image too bright; or if the
        residual is far larger than the noise and the weight explain.

    Raises
    ------
    MemoryError
        At once, if the problem does not fit into the free memory.

    See Also
    --------
    tv_weight : The automatic regularisation weight.
    chunked.reconstruct_tv : The same for volumes that do not fit in memory.
    fbp_op : A direct reconstruction, which is quicker but noisier.

    Notes
    -----
    The solver is the primal-dual method of Chambolle and Pock, over-relaxed as by Condat, with a
    ramp filter as the preconditioner of its dual step. A large scan with many views is solved by
    subsets of them, in a seeded random order, as by Chambolle, Ehrhardt, Richtárik and Schönlieb.
    Each step tests its step sizes, and is shortened if they fail. Unless you set `steps`, the
    Fourier projector stands in for `A` during most iterations of a large parallel scan.

    References
    ----------
    - A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with
      applications to imaging", J. Math. Imaging Vis. 40(1), 2011.
    - L. Condat, "A primal-dual splitting method for convex optimization involving Lipschitzian,
      proximable and linear composite terms", J. Optim. Theory Appl. 158(2), 2013.
    - A. Chambolle, M. J. Ehrhardt, P. Richtárik and C.-B. Schönlieb, "Stochastic primal-dual hybrid
      gradient algorithm with arbitrary sampling and imaging applications", SIAM J. Optim. 28(4),
      2018.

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
    sinograms_to_read = int(is_lazy(data))
    require_memory(engine.image.shape, engine.flat_shape, engine.dtype, sinograms_to_read)
    data, ray_weights, x0 = (_computed(x) for x in (data, ray_weights, x0))
    measurement = read_measurement(engine, data, ray_weights)
    if measurement.ray_weights is not None:  # for the slack variable
        require_memory(engine.image.shape, engine.flat_shape, engine.dtype, 1)
    settings = read_settings(
        engine,
        weight=weight,
        margin=margin,
        steps=steps,
        tolerance=tolerance,
        nonnegative=nonnegative,
        x0=x0,
        callback=callback,
    )
    problem = problem_for(engine, measurement, settings)
    with ticks(progress, 1.0) as tick:
        outcome = _minimise(engine, problem, settings, tick)
    if outcome is None:  # the data are all zero, or no ray meets the image
        return engine.setup.domain.zero()
    image = _as_element(engine, outcome.image)
    warn_of_faults(
        problem,
        outcome.image.values,
        outcome.relative_residual,
        outcome.has_settled,
        margin is not None,
    )
    return image


class _Outcome(NamedTuple):
    """What is kept of a minimisation, whose other variables make room for the result."""

    image: ScaledImage
    relative_residual: float
    has_settled: bool


def _minimise(engine: Engine, problem: Problem, settings: Settings, tick: Tick) -> _Outcome | None:
    surrogate = surrogate_options(
        problem.grid, problem.measurement, engine.projector, settings.stopping
    )
    minimisation = set_up(
        replace(problem, options=surrogate or problem.options),
        None if surrogate else engine.projector,
        settings.x0,
        from_coarse_grid=True,
        by_subsets=True,
    )
    if minimisation is None:
        return None
    solver = minimisation.solver

    def call_back() -> None:
        if settings.callback is not None:
            settings.callback(_as_element(engine, minimisation.image))

    def run(rule: StoppingRule, tick: Tick = None) -> None:
        rule.run(solver.iterate, solver.history, call_back, tick)

    stopping = replace(settings.stopping, fewest=solver.fewest_iterations)
    run(stopping, tick)
    if surrogate:
        own = minimisation.operator_with(problem.options)
        stopping = finish_with_own_operators(solver, [own], stopping, run)
    warn_unless_converged(stopping, solver.history)
    has_settled = len(solver.history) >= solver.fewest_iterations
    return _Outcome(minimisation.image, minimisation.relative_residual, has_settled)


def _as_element(engine: Engine, image: ScaledImage) -> Any:
    element = engine.setup.domain.element()
    image.write(as_numpy(element))
    return element


def tv_weight(A: Any, data: Any, *, ray_weights: ArrayLike | None = None) -> float:
    """Return the weight that ``reconstruct_tv(A, data, "auto")`` takes.

    It is the one whose image is likely to be nearest to the object, judged by the noise and the
    detail in the data, the image's size and the number of views. For a small scan, up to about
    256² pixels and 400 views, that estimate is then corrected by cross-validation over the views,
    which takes a few reconstructions.

    Parameters
    ----------
    A, data, ray_weights
        As for `reconstruct_tv`. Of a large Dask array, only a sample is read.

    Returns
    -------
    float

    See Also
    --------
    reconstruct_tv : The objective in which the weight stands.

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
    measurement = read_measurement(engine, data, ray_weights)
    return automatic_weight(engine, measurement, partial(margins_for, engine.image, measurement))


def _computed(array: Any) -> Any:
    return array.compute() if hasattr(array, "compute") else array
