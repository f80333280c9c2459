"""Weighted least squares, ``½ ‖A x - g‖²_w``.

Its dual step is

    Δy = Σ (1 + Σ)⁻¹ (A u - g - z - y).

The filter ``Σ`` commutes with the row weights, which are part of the inner product, but not with
the relative weights ``w``. So ``w r²`` is written as the minimum over a *slack variable* ``z`` of
``(r - z)² + z² w / (1 - w)``, and ``z`` is a second primal variable. Without such weights it is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._projection.threads import by_rows
from ..measurement import Measurement, Views
from ..primal_dual import Step
from ..ramp import filter_in_place, weighted_squares


@dataclass(kw_only=True)
class LeastSquares:
    """The data term of a measurement, whose data ``g`` are divided by `unit`."""

    measurement: Measurement
    unit: float
    dual: NDArray
    slack: NDArray | None  #: None without relative weights
    threads: int
    #: For each view, the weighted squared norm of ``A u - g`` in its latest step.
    squared_residuals: NDArray = field(init=False)

    def __post_init__(self) -> None:
        self.squared_residuals = np.zeros(len(self.dual))

    @property
    def has_slack(self) -> bool:
        """Whether there are relative weights."""
        return self.slack is not None

    @property
    def row_weights(self) -> NDArray:
        """Those of the sinograms' inner product."""
        return self.measurement.row_weights

    def start_slack(self, projections: NDArray | None) -> None:
        """Give the slack variable the value that suits the projections of an initial image.

        Without an image, the rays of weight 0 are expected to resemble their neighbours.
        """
        slack = self.slack
        assert slack is not None

        def start(views: slice) -> None:
            data = self.data(views)
            if projections is None:
                slack[views] = self.measurement.filled(views) / self.unit - data
            else:
                weights = self.measurement.relative_weights(views)
                slack[views] = (projections[views] - data) * (1 - weights)

        by_rows(start, slack, self.threads)

    def data(self, views: Views) -> NDArray:
        """Return ``g`` for some views."""
        values = self.measurement.values(views)
        return (values * values.dtype.type(1 / self.unit)).astype(self.dual.dtype, copy=False)

    def propose(self, views: Views, sinogram: NDArray, ramp: NDArray, step: Step) -> float:
        """Replace the projections in `sinogram` by ``Δy``, and return ``⟨Δy, ramp⁻¹ Δy⟩``."""
        sigma = step.dual * ramp
        response = sigma / (1 + sigma)

        def propose(some: Views, residual: NDArray) -> float:
            row_weights = self.row_weights[some]
            residual -= self.data(some)
            weighted = residual
            if self.slack is not None:
                weighted = residual * self.measurement.relative_weights(some)
            self.squared_residuals[some] = weighted_squares(residual, weighted, row_weights)
            residual -= self.dual[some]
            if self.slack is not None:
                residual -= self.slack[some]
            return filter_in_place(residual, response, ramp, row_weights)

        return self._in_chunks(propose, views, sinogram)

    def accept(self, views: Views, change: NDArray, ramp: NDArray, step: Step) -> None:
        """Update the dual and the slack variable."""
        step_size = step.slack(ramp)

        def accept(some: Views, change: NDArray) -> None:
            dual = self.dual[some]
            if self.slack is not None:
                weights = self.measurement.relative_weights(some)
                shrinkage = (1 - weights) / (1 - weights + step_size * weights)
                slack = self.slack[some]
                updated = (slack + step_size * (dual + 2 * change)) * shrinkage
                self.slack[some] = slack + step.relaxation * (updated - slack)
            self.dual[some] = dual + step.relaxation * change

        self._in_chunks(accept, views, change)

    def _in_chunks(
        self, function: Callable[[Views, NDArray], Any], views: Views, sinogram: NDArray
    ) -> Any:
        """Call a function for a few of the `views` at a time, and add up what it returns."""

        def call(chunk: slice) -> Any:
            return function(chunk if isinstance(views, slice) else views[chunk], sinogram[chunk])

        return by_rows(call, sinogram, self.threads)
