"""A transform or its adjoint at other poses, with its gradients by those, on NumPy arrays."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.poses import Vectors
from ..._projection.geometry.reading import rays_of
from ..._projection.geometry.table import is_stack
from ..._projection.pose_derivatives import PoseDerivatives
from ..adjoint import PixelDrivenBackProjection
from ..engine import Engine
from ..lookup import engine_of
from ..transform import Transform, wrap_engine
from ..vectors import geometry_from_vectors
from .matrix import Matrix

#: The fewest bins along each axis of the detector whose differences give a derivative.
FEWEST_BINS = 3


def transform_behind(operator: Any) -> Transform:
    """Return the transform that an operator is, or whose adjoint it is."""
    transform = operator.adjoint if isinstance(operator, PixelDrivenBackProjection) else operator
    if not isinstance(transform, Transform) or engine_of(transform).dtype.kind == "c":
        raise TypeError(
            "poses need the module of a real transform or of its adjoint; make that by itself "
            "with `as_torch_module`, and apply anything else outside"
        )
    return transform


class Posed:
    """The operator with the spaces and the model of another, and the given poses."""

    def __init__(self, operator: Any, poses: Vectors) -> None:
        transform = transform_behind(operator)
        given = engine_of(transform)
        geometry = geometry_from_vectors(transform.domain, given.rays.bins.shape, poses)
        rays = rays_of(geometry)
        if given.setup.pixel == "sinc" and given.table.slices and not is_stack(given.image, rays):
            raise ValueError(
                'these poses leave the slices of a stack, which `pixel="sinc"` cannot follow; '
                'build the operator with `pixel="auto"`'
            )
        self._engine = Engine(replace(given.setup, geometry=geometry, rows=None), rays)
        self._is_adjoint = transform is not operator
        posed = wrap_engine(Transform, self._engine)
        self.matrix = Matrix(posed.adjoint if self._is_adjoint else posed)

    def gradients(
        self, x: NDArray, result: NDArray, cotangent: NDArray, with_beam: bool
    ) -> dict[str, NDArray]:
        """Return the gradient of ``Σ cotangent * result`` by each pose, summed over a batch."""
        engine = self._engine
        if min(engine.rays.bins.shape) < FEWEST_BINS:
            raise ValueError(
                f"the detector has {engine.rays.bins.shape} bins, too few for gradients by the "
                f"poses; they need {FEWEST_BINS} along each axis"
            )
        totals: dict[str, Any] = {}
        for index in np.ndindex(x.shape[: x.ndim - len(self.matrix.in_shape)]):
            image, projections, weights = x[index], result[index], cotangent[index]
            if self._is_adjoint:  # the sum is that of the weighted sinogram times these projections
                image = (weights / math.prod(engine.image_weights[1:])).astype(x.dtype)
                projections = self._project(image)
                weights = math.prod(
                    engine.adjoint_weights, start=x[index].reshape(engine.flat_shape)
                )
            projections = projections.reshape(engine.flat_shape)
            derivatives = PoseDerivatives(
                self._project, engine.image, engine.rays, image, projections
            )
            for name, each in derivatives.gradient(weights.astype(x.dtype), with_beam).items():
                if each is not None:
                    totals[name] = totals.get(name, 0) + each
        return totals

    def _project(self, image: NDArray) -> NDArray:
        out = np.empty(self._engine.flat_shape, image.dtype)
        self._engine.projector.forward(image, out)
        return out
