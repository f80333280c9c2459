"""Fast pixel-driven ray transforms for ODL, with exact adjoints, on any CPU.

Importing the package also makes ``RayTransform(space, geometry, impl="pixel_driven")`` work.
"""

from ._messages import ResolutionWarning
from ._operators import backend as _backend
from ._operators.angles import interval_weights
from ._operators.fanbeam import PixelDrivenFanbeam
from ._operators.transform import PixelDrivenRayTransform

__version__ = "0.1.0"

__all__ = [
    "PixelDrivenFanbeam",
    "PixelDrivenRayTransform",
    "ResolutionWarning",
    "interval_weights",
]

# Pickles name a class by its module, which must outlast any move of the private files.
PixelDrivenRayTransform.__module__ = PixelDrivenFanbeam.__module__ = __name__

_backend.register()
