"""What the paper's experiments share."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import odl_pixeldriven as pd

sys.path.insert(0, str(Path(__file__).parent.parent))
import shared

# Resolutions that oscillate are the point of these experiments.
warnings.simplefilter("ignore", pd.ResolutionWarning)


def arguments(description: str | None, output: str) -> argparse.Namespace:
    """Parse the command line."""
    options = shared.parser(description, output)
    options.add_argument("--full", action="store_true", help="the paper's sizes, or the largest")
    return options.parse_args()


def rate(bins: Sequence[int], errors: Sequence[float]) -> float:
    """Return the power of the bin width that fits the errors best."""
    return float(-np.polyfit(np.log(bins), np.log(errors), 1)[0])
