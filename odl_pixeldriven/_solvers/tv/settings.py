"""Checking the arguments of `reconstruct_tv`, in memory and on Dask alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._arguments import check_choice, positive_float
from ..._operators.data import real_array
from ..._operators.engine import Engine
from ..._projection.projectors import period_of
from ..margin import enlarged, margins_for
from ..stopping import StoppingRule
from .cross_validation import cross_validated, is_small
from .problem import Problem
from .weight import fitted_weight

#: An object is taken to have one sign if the mean of its data is this fraction of their mean size.
ONE_SIGN = 0.7


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments, other than the operator and the data."""

    weight: float | str  #: a number, or "auto"
    margins: NDArray | str  #: pixels before and after each axis, or "auto"
    nonnegative: bool
    stopping: StoppingRule
    x0: Any
    callback: Callable[[Any], object] | None
    always_slack: bool = False  #: for any `ray_weights`, as in a store of format 1


def read_settings(
    engine: Engine,
    *,
    weight: Any,
    margin: Any = None,
    steps: Any = None,
    tolerance: Any = 0.01,
    nonnegative: Any = True,
    x0: Any = None,
    callback: Any = None,
) -> Settings:
    """Check the arguments. A lazy `x0` stays lazy."""
    if isinstance(weight, str):
        check_choice(weight, "weight", ["auto"])
    else:
        weight = positive_float(weight, "weight")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` is {callback!r}; pass a function that takes the image")
    if x0 is not None:
        x0 = real_array(x0, "x0", engine.image.shape, "image")
        if not (np.isfinite(x0.min()) and np.isfinite(x0.max())):
            raise ValueError("`x0` holds NaN or infinity; pass finite numbers, or leave it out")
    return Settings(
        weight=weight,
        margins=_read_margin(margin, engine),
        nonnegative=bool(nonnegative),
        stopping=StoppingRule.from_arguments(steps, tolerance),
        x0=x0,
        callback=callback,
    )


def problem_for(engine: Engine, data: Any, ray_weights: Any, settings: Settings) -> Problem:
    """Return the objective, with the settings that are "auto" worked out from the data."""
    weight = settings.weight
    if isinstance(weight, str):
        weight = automatic_weight(engine, data, ray_weights)
    margins = settings.margins
    if isinstance(margins, str):
        margins = margins_for(engine.image, engine.rays, data, ray_weights)
    options = engine.options
    if options.period:
        options = replace(options, period=period_of(enlarged(engine.image, margins), engine.scan))

    factors = [engine.by_view(factor) for factor in engine.sinogram_weights[1:]]
    view_weights = [factor for factor in factors if factor[0].size == 1]
    ray_factors = [factor for factor in factors if factor[0].size > 1]
    if ray_weights is not None:
        # Weights per view need no slack variable, which would slow down the convergence.
        if math.prod(ray_weights.shape[1:]) == 1 and not settings.always_slack:
            view_weights.append(np.asarray(ray_weights / ray_weights.max(), float))
        else:
            ray_factors.append(ray_weights)
    return Problem(
        image=engine.image,
        rays=engine.rays,
        options=options,
        data=data,
        view_weights=view_weights,
        user_weights=ray_weights,
        ray_factors=ray_factors,
        largest_ray_weight=math.prod(float(factor.max()) for factor in ray_factors),
        weight=weight,
        nonnegative=settings.nonnegative,
        margins=margins,
    )


def automatic_weight(engine: Engine, data: Any, ray_weights: Any) -> float:
    """Return the weight of the fitted rule, corrected by cross-validation if the scan is small."""
    weight = fitted_weight(engine.image, engine.rays, data, ray_weights)
    if not is_small(engine.image, len(data)):
        return weight
    data = np.asarray(data)
    ray_weights = None if ray_weights is None else np.asarray(ray_weights)
    data = data if ray_weights is None else np.where(ray_weights > 0, data, 0)
    total = data.sum(dtype=float)
    has_one_sign = abs(total) > ONE_SIGN * np.abs(data).sum(dtype=float)
    settings = read_settings(engine, weight=weight, margin="auto", nonnegative=has_one_sign)
    data = data * math.copysign(1, total)
    return cross_validated(problem_for(engine, data, ray_weights, settings))


def _read_margin(margin: Any, engine: Engine) -> NDArray | str:
    if isinstance(margin, str):
        check_choice(margin, "margin", ["auto"])
        return margin
    ndim = len(engine.image.shape)
    pixels = np.asarray(0 if margin is None else margin)
    if pixels.dtype.kind not in "iu" or pixels.shape not in ((), (ndim,)) or pixels.min() < 0:
        raise ValueError(
            f'`margin` is {margin!r}; pass "auto", or the whole number of pixels to add on each '
            f"side, once for all axes or for each of the {ndim}"
        )
    margins = np.repeat(np.broadcast_to(pixels, ndim)[:, None], 2, axis=1)
    if engine.table.slices:  # no ray leaves the slices of a stack
        margins[2] = 0
    return margins
