"""Fast pixel-driven ray transforms for ODL, with exact adjoints, on any CPU.

Importing the package also makes ``RayTransform(space, geometry, impl="pixel_driven")`` work.
"""

from inspect import isfunction as _isfunction

from . import _pickles, chunked, exact, skimage  # noqa: F401 (`import *` must not hide scikit-image)
from ._compat import _WeightedElement, _WeightedSpace  # noqa: F401 (pickles refer to them here)
from ._messages import ConvergenceWarning, ResolutionWarning, ScanWarning
from ._operators import backend as _backend
from ._operators.adapters import as_linear_operator, as_torch_module
from ._operators.adapters.sparse_matrix import as_sparse_matrix
from ._operators.advice import ResolutionReport, convergent_setup, resolution_report
from ._operators.backend import set_default_backend
from ._operators.constructors import PixelDrivenRayTransform
from ._operators.fanbeam import PixelDrivenFanbeam
from ._operators.fbp.operator import fbp_op
from ._operators.weights import interval_weights
from ._pickles import _restore  # noqa: F401 (likewise)
from ._projection.geometry.poses import Alignment as _Alignment
from ._projection.geometry.poses import VectorGeometry as _VectorGeometry  # noqa: F401 (likewise)
from ._projection.geometry.poses import Vectors as _Vectors
from ._scans.alignment.align import align
from ._scans.check.check_scan import check_scan
from ._scans.check.report import ScanReport
from ._scans.flat_field.counts import line_integrals
from ._scans.hardening.correction import correct_beam_hardening
from ._scans.rings.removal import remove_rings
from ._scans.rotation_axis.centre import Axis as _Axis
from ._scans.rotation_axis.find import find_axis
from ._solvers.objectives.pdhg import Convergence as _Convergence
from ._solvers.objectives.pdhg import pdhg
from ._solvers.objectives.transmission import TransmissionLikelihood
from ._solvers.tv.reconstruct import reconstruct_tv, tv_weight

__version__ = "0.4.0"

__all__ = [
    "ConvergenceWarning",
    "PixelDrivenFanbeam",
    "PixelDrivenRayTransform",
    "ResolutionReport",
    "ResolutionWarning",
    "ScanReport",
    "ScanWarning",
    "TransmissionLikelihood",
    "align",
    "as_linear_operator",
    "as_sparse_matrix",
    "as_torch_module",
    "check_scan",
    "chunked",
    "convergent_setup",
    "correct_beam_hardening",
    "exact",
    "fbp_op",
    "find_axis",
    "interval_weights",
    "line_integrals",
    "pdhg",
    "reconstruct_tv",
    "remove_rings",
    "resolution_report",
    "set_default_backend",
    "tv_weight",
]

_pickles.store_by_name(
    [
        ConvergenceWarning,
        PixelDrivenFanbeam,
        PixelDrivenRayTransform,
        ResolutionReport,
        ResolutionWarning,
        ScanReport,
        ScanWarning,
        TransmissionLikelihood,
        _Alignment,
        _Axis,
        _Convergence,
        _Vectors,
    ]
)
_PUBLIC = [globals()[_name] for _name in __all__]
_pickles.keep_former_modules([*_PUBLIC, _backend.PixelDrivenImpl, _backend.PixelDrivenPointImpl])
for _function in filter(_isfunction, _PUBLIC):
    _function.__module__ = __name__

_backend.register()
