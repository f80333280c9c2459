"""What a user asks of total variation, checked, for the solvers in memory and on Dask alike."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, positive_float, positive_int
from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._geometry.steps import Steps
from .._messages import warn
from .._operators.engine import Engine
from .._projectors import Options, period_of
from .._projectors.arrays import Factors, part
from .._sinograms.margin import enlarged, margins_for
from .primal_dual import Method, ramp_for
from .weight import automatic_weight

#: Steps, unless the user says otherwise.
USUAL_STEPS = 150
#: A face of the image shows what lies beyond it if it is so many times as bright as a layer further
#: in, and has this share of the image's typical value.
BRIGHT_FACE = 1.3
FACE_LEVEL = 0.3


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One objective. It holds the user's arrays as they are."""

    image: Grid
    rays: Rays
    options: Options  #: how to project the image with its margins
    data: Any  #: with one axis of views
    per_view: Factors  #: the weights that are constant over each view
    per_ray: Factors  #: the others
    largest: float  #: their largest product
    weight: float
    nonnegative: bool
    margins: NDArray  #: pixels before and after each axis

    @property
    def grid(self) -> Grid:
        """The image with its margins."""
        return enlarged(self.image, self.margins)

    @property
    def dtype(self) -> str:
        """The precision to work in."""
        return self.options.dtype

    def ray_weights(self, *index: slice) -> NDArray:
        """Return some of the weights that vary within views, at most 1."""
        start = np.full((1,) * self.data.ndim, 1 / self.largest)
        return math.prod((np.asarray(part(w, *index)) for w in self.per_ray), start=start).astype(
            self.dtype
        )

    def counted(self, views: slice) -> NDArray:
        """Return some of the data, with zeros where they have no weight."""
        data = self.data[views]
        return np.where(self.ray_weights(views) > 0, data, 0) if self.per_ray else data

    def gain(self, norms: tuple[float, float]) -> float:
        """Return about the norm of A, from those of the projections of ones and of the data."""
        return norms[0] / math.sqrt(math.prod(self.image.shape))

    def ramp(self, steps: Steps) -> NDArray:
        """Return the shape of the dual step."""
        pixels = max(self.grid.shape[:2])
        views, bins = self.data.shape[:2]
        return ramp_for(views, bins, pixels, float(steps.typical[0]))

    def method(self, norms: tuple[float, float], ramp: NDArray, bound: float) -> Method:
        """Return the solver's constants."""
        return Method(
            image=self.image,
            weight=self.weight,
            floor=0.0 if self.nonnegative else -np.inf,
            level=norms[1] / norms[0],
            gain=self.gain(norms),
            ramp=ramp,
            bound=bound,
            views=len(self.data),
            masked=bool(self.per_ray),
        )


def read_problem(
    engine: Engine, values: Any, mask: Any, weight: Any, nonnegative: bool, margin: Any
) -> Problem:
    """Check the other arguments that define the objective, and work out those that are "auto"."""
    if isinstance(weight, str):
        check_choice(weight, "weight", ["auto"])
        weight = automatic_weight(engine, values, mask)
    weights = [engine.by_view(w) for w in engine.sinogram_weights[1:]] + [mask] * (mask is not None)
    per_ray = [w for w in weights if math.prod(w.shape[1:]) > 1 or w is mask]
    weight = positive_float(weight, "weight")
    margins = _read_margin(margin, engine, values, mask)
    period = engine.options.period and period_of(enlarged(engine.image, margins), engine.scan)
    return Problem(
        image=engine.image,
        rays=engine.rays,
        options=replace(engine.options, period=period),
        data=values,
        per_view=[w for w in weights if not any(w is other for other in per_ray)],
        per_ray=per_ray,
        largest=math.prod(float(w.max()) for w in per_ray),
        weight=weight,
        nonnegative=bool(nonnegative),
        margins=margins,
    )


def read_end(steps: Any, tolerance: Any) -> tuple[int, float]:
    """Return the most steps, and the distance at which to stop before."""
    most = USUAL_STEPS if steps is None else positive_int(steps, "steps")
    return most, tolerance and positive_float(tolerance, "tolerance")


def check_callback(callback: Any) -> None:
    """Refuse a callback that cannot be called."""
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` is {callback!r}; pass a function of the image")


def warn_if_unfinished(steps: int | None, tolerance: float, distance: float) -> None:
    """Warn if steps that the user did not choose have run out."""
    if steps is None and tolerance and not distance <= tolerance:
        warn(
            f"`reconstruct_tv` stopped after {USUAL_STEPS} steps, an estimated {distance:.1%} from "
            f"the minimiser, short of the `tolerance` of {tolerance:.1%}; pass more `steps`, or a "
            "larger `weight`, which converges sooner"
        )


def warn_if_cut_off(engine: Engine, problem: Problem, x: Any) -> None:
    """Warn if a face of the scaled image `x` has had to hold what lies beyond it."""
    for axis, count in enumerate(x.shape):
        inward = max(count // 12, 2)
        if count <= 2 * inward:
            continue
        layers = np.take(x, [0, inward, count - 1, count - 1 - inward], axis)
        means = np.asarray(layers.mean(axis=tuple(n for n in range(x.ndim) if n != axis))).reshape(
            2, 2
        )
        bright = means[:, 0] > np.maximum(BRIGHT_FACE * means[:, 1], FACE_LEVEL)
        masks = problem.per_ray[-1:]
        if (
            bright.any()
            and margins_for(engine.image, engine.rays, problem.data, *masks)[axis, bright].any()
        ):
            return warn(
                f"`data` show an object that reaches past the image along axis {axis}, so its "
                'edge is too bright; pass `margin="auto"`'
            )


def _read_margin(margin: Any, engine: Engine, values: Any, mask: Any) -> NDArray:
    ndim = len(engine.image.shape)
    if isinstance(margin, str):
        check_choice(margin, "margin", ["auto"])
        return margins_for(engine.image, engine.rays, values, mask)
    pixels = np.asarray(0 if margin is None else margin)
    if pixels.dtype.kind not in "iu" or pixels.shape not in ((), (ndim,)) or pixels.min() < 0:
        raise ValueError(
            f'`margin` is {margin!r}; pass "auto", or the whole number of pixels to add on each '
            f"side, once for all axes or for each of the {ndim}"
        )
    margins = np.repeat(np.broadcast_to(pixels, ndim)[:, None], 2, axis=1)
    margins[2:] *= not engine.table.slices  # no ray leaves the slices of a stack
    return margins
