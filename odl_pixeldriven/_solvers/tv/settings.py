"""Checking the arguments of `reconstruct_tv`, in memory and on Dask alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._arguments import check_choice, positive_float
from ..._operators.engine import Engine
from ..._projection.projectors import Options, period_of
from ..margin import enlarged, margins_for
from ..measurement import Measurement
from ..reading import real_array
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


def problem_for(engine: Engine, measurement: Measurement, settings: Settings) -> Problem:
    """Return the objective, with the settings that are "auto" worked out from the data."""
    margins_of_data = cache(lambda: margins_for(engine.image, measurement))
    weight = settings.weight
    if isinstance(weight, str):
        weight = automatic_weight(engine, measurement, margins_of_data)
    margins = margins_of_data() if isinstance(settings.margins, str) else settings.margins
    return Problem(
        image=engine.image,
        measurement=measurement,
        options=options_with(engine, margins),
        weight=weight,
        nonnegative=settings.nonnegative,
        margins=margins,
    )


def options_with(engine: Engine, margins: NDArray) -> Options:
    """Return how to project the operator's image with some margins."""
    if not engine.options.period:
        return engine.options
    return replace(engine.options, period=period_of(enlarged(engine.image, margins), engine.scan))


def automatic_weight(
    engine: Engine, measurement: Measurement, margins_of_data: Callable[[], NDArray]
) -> float:
    """Return the weight of the fitted rule, corrected by cross-validation if the scan is small."""
    weight = fitted_weight(engine.image, measurement)
    if not is_small(engine.image, measurement):
        return weight
    measurement, _ = measurement.take(measurement.order).loaded().normalised()
    total = measurement.data.sum(dtype=float)
    margins = margins_of_data()
    problem = Problem(
        image=engine.image,
        measurement=measurement.with_data(measurement.data * math.copysign(1, total)),
        options=options_with(engine, margins),
        weight=weight,
        nonnegative=bool(abs(total) > ONE_SIGN * np.abs(measurement.data).sum(dtype=float)),
        margins=margins,
    )
    return cross_validated(problem)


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
