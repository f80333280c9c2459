"""The paper's set-ups and measures, for its experiments."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

import odl_pixeldriven as pd

sys.path.insert(0, str(Path(__file__).parent.parent))
import pictures
from astra_projector import Astra, has_astra  # noqa: F401 (the scripts take them from here)

# Resolutions that oscillate are the point of these experiments.
warnings.simplefilter("ignore", pd.ResolutionWarning)


def arguments(description: str | None, output: str) -> argparse.Namespace:
    """Parse the command line."""
    options = pictures.parser(description, output)
    options.add_argument("--full", action="store_true", help="the paper's sizes, or the largest")
    return options.parse_args()


def square(n: int) -> odl.DiscretizedSpace:
    """Return n² pixels on [-1, 1]²."""
    return odl.uniform_discr([-1, -1], [1, 1], (n, n), dtype="float32")


def half_turn(views: int, bins: int) -> Any:
    """Return the paper's parallel geometry: the angles ``q π / views``, bins on [-1, 1]."""
    angles = odl.uniform_partition(-np.pi / 2 / views, np.pi - np.pi / 2 / views, views)
    return tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, bins))


def array(x: Any) -> np.ndarray:
    """Return the numbers of an ODL element or an array."""
    return x.data if hasattr(x, "space") else x


def relative(found: Any, wanted: Any) -> float:
    """Return the relative L² error."""
    return float(np.linalg.norm(array(found) - array(wanted)) / np.linalg.norm(array(wanted)))


def rate(bins: Sequence[int], errors: Sequence[float]) -> float:
    """Return the power of the bin width that fits the errors best."""
    return float(-np.polyfit(np.log(bins), np.log(errors), 1)[0])
