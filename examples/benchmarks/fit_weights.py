"""Fit the coefficients of the automatic weight, and print them for ``_tv/weight.py``.

It reconstructs each of 500 simulated scans with about six weights, which takes half an hour.
"""

import warnings
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import least_squares
from weights import error_curve, random_scan

import odl_pixeldriven as pd
from odl_pixeldriven._operators.lookup import engine_of
from odl_pixeldriven._solvers.measurement import Measurement
from odl_pixeldriven._solvers.tv.weight import Features, features_of, weight_for

#: The features on which each term may depend, with the exponents from which the fit starts.
TERMS = [
    {"pixel_noise": 1.5, "correlation": 0, "fine_detail": -0.3, "coarse_detail": 0}
    | {"sparsity": 0, "pixels": 0, "views_per_pixel": 0, "is_volume": -0.3},
    {"fine_detail": 1, "coarse_detail": 0, "sparsity": -2, "pixels": 0, "views_per_pixel": -0.7},
]
#: A pull toward those exponents, which keeps the rule tame on scans unlike the simulated ones.
RIDGE = np.array([[0.2], [0.6]])


def error_ratio(errors: dict[float, float]) -> Any:
    """Return the error over the least one, as a function of the weight's logarithm."""
    x = np.log(list(errors))
    y = np.log(np.array(list(errors.values())) / min(errors.values()))
    # Beyond the measured weights, the error is taken to go on growing.
    ends = y[[0, -1]] + 8 * np.maximum(y[[0, -1]] - y[[1, -2]], 0.03)
    curve = PchipInterpolator(np.r_[x[0] - 5.5, x, x[-1] + 5.5], np.r_[ends[0], y, ends[1]])
    return lambda log_weight: float(np.exp(curve(np.clip(log_weight, x[0] - 5.5, x[-1] + 5.5))))


def fit(features: Any, curves: list[dict[float, float]]) -> Any:
    """Return the coefficients that make the error ratios smallest, with a stress on the worst."""
    start = np.array([[0, *(term.get(name, 0) for name in Features._fields)] for term in TERMS])
    free = np.array([[True, *(name in term for name in Features._fields)] for term in TERMS])
    ratios = [error_ratio(errors) for errors in curves]
    best = np.log([min(errors, key=errors.get) for errors in curves])

    def coefficients_of(values: Any) -> Any:
        coefficients = start.astype(float)
        coefficients[free] = values
        return coefficients

    def residuals(values: Any) -> Any:
        coefficients = coefficients_of(values)
        logarithms = np.log(weight_for(features, coefficients))
        excess = np.array([ratio(x) - 1 for ratio, x in zip(ratios, logarithms, strict=True)])
        pull = (RIDGE * (coefficients - start)[:, 1:]).ravel()
        return np.r_[2 * excess, 0.06 * (logarithms - best), pull]

    return coefficients_of(least_squares(residuals, start[free]).x)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # poor weights do not converge
    features, curves = [], []
    for seed in range(500):
        scan = random_scan(seed)
        engine = engine_of(scan.A)
        features.append(features_of(engine.image, Measurement.of(engine.rays, scan.data)))
        curves.append(error_curve(scan, pd.tv_weight(scan.A, scan.data)))
    print(fit(np.array(features), curves).round(2).tolist())
