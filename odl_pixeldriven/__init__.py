"""Fast pixel-driven ray transforms for ODL, with exact adjoints, on any CPU.

Importing the package also makes ``RayTransform(space, geometry, impl="pixel_driven")`` work.
"""

from . import chunked, exact
from ._adapters import as_linear_operator, as_torch_module
from ._advice import ResolutionReport, convergent_setup, resolution_report
from ._compat import _WeightedSpace  # noqa: F401 (pickles refer to it here)
from ._fbp.operator import fbp_op
from ._messages import ResolutionWarning
from ._operators import backend as _backend
from ._operators.angles import interval_weights
from ._operators.fanbeam import PixelDrivenFanbeam
from ._operators.transform import PixelDrivenRayTransform

__version__ = "0.1.0"

__all__ = [
    "PixelDrivenFanbeam",
    "PixelDrivenRayTransform",
    "ResolutionReport",
    "ResolutionWarning",
    "as_linear_operator",
    "as_torch_module",
    "chunked",
    "convergent_setup",
    "exact",
    "fbp_op",
    "interval_weights",
    "resolution_report",
]

# Pickles name these by their module, which must outlast any move of the private files.
for _public in (
    PixelDrivenFanbeam,
    PixelDrivenRayTransform,
    ResolutionReport,
    ResolutionWarning,
    as_torch_module,
    fbp_op,
):
    _public.__module__ = __name__

_backend.register()
