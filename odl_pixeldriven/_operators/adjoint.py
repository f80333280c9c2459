"""The adjoint of a transform."""

from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from .._projection.progress import Progress
from .._projection.projectors.arrays import scale
from .base import ArrayOperator


class PixelDrivenBackProjection(ArrayOperator):
    """The adjoint of a `PixelDrivenRayTransform`."""

    _takes = "sinogram"

    def __init__(self, transform: ArrayOperator) -> None:
        super().__init__(transform.range, transform.domain, linear=True)
        self._transform = transform
        self._engine = transform._engine

    @property
    def adjoint(self) -> ArrayOperator:
        """The transform itself."""
        return self._transform

    @property
    def geometry(self) -> Any:
        """The transform's geometry."""
        return self._transform.geometry

    def norm(self, estimate: bool = False, **kwargs: Any) -> float:
        """Estimate the operator norm, which is the transform's."""
        if estimate and "xstart" in kwargs:
            return float(odl.power_method_opnorm(self, **kwargs))
        return self._transform.norm(estimate, **kwargs)

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        self._engine.adjoint(x, out, progress)

    def _multiply_transposed(self, x: NDArray, out: NDArray) -> None:
        self._engine.adjoint_transpose(x, out)

    def _multiply_batch(self, x: NDArray, out: NDArray, transposed: bool) -> None:
        engine = self._engine
        if len(engine.image.shape) > 2 or len(engine.image_weights) > 1:
            super()._multiply_batch(x, out, transposed)
        elif transposed:
            self._transform._multiply_batch(x, out, False)
            scale(out, engine.adjoint_weights, out)
        else:
            weighted = np.empty_like(x)
            scale(x, engine.adjoint_weights, weighted)
            self._transform._multiply_batch(weighted, out, True)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._transform, "adjoint")

    def __repr__(self) -> str:
        return f"{self._transform!r}.adjoint"

    __str__ = __repr__
