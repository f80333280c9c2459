"""How near the automatic weight of total variation comes to the best one, on seeded scans."""

import warnings
from typing import Any

import numpy as np
import odl
from problems import QUICK
from scipy import ndimage
from timing import table

import odl_pixeldriven as pd


def _object(space: odl.DiscretizedSpace, rng: np.random.Generator) -> Any:
    """Return Shepp–Logan, a foam or a smooth texture."""
    if (kind := rng.integers(3)) == 0:
        return odl.phantom.shepp_logan(space, modified=True).data
    field = ndimage.gaussian_filter(rng.normal(size=space.shape), space.shape[0] / 50)
    values = (field > 0) + 0.1 if kind == 1 else np.maximum(1 + 0.35 * field / field.std(), 0)
    return values * (sum(x * x for x in space.meshgrid) < 0.85)


def _excess(seed: int) -> list[float]:
    """Return the errors of "auto" and of the default weight, over that of the best weight."""
    rng, ndim = np.random.default_rng(seed), 3 if seed % 6 == 5 else 2
    n = 64 if ndim == 3 or QUICK else int(rng.choice([64, 128, 256, 512], p=[0.3, 0.3, 0.3, 0.1]))
    views = int(rng.choice([20, 45, 90, 180, 360, 720][: 4 if ndim == 3 else 6]))
    beam = {"src_radius": 4, "det_radius": 0} if rng.random() < 0.4 else {}
    angles = np.arange(views) * (2 if beam else 1) * np.pi / views
    bins = odl.uniform_partition(
        [-1.1] * (ndim - 1), [1.1] * (ndim - 1), [int(1.1 * n)] * (ndim - 1)
    )
    A, finer = (
        pd.PixelDrivenRayTransform.from_angles(
            odl.uniform_discr([-1] * ndim, [1] * ndim, [size] * ndim, dtype="float32"),
            angles,
            bins,
            pixel="area",
            profile="box",
            **beam,
        )
        for size in (n, 2 * n)
    )
    fine = _object(finer.domain, rng)
    truth, clean = fine.reshape([n, 2] * ndim).mean(axis=(1, 3, 5)[:ndim]), finer(fine).data
    data = rng.normal(clean, rng.choice([0, 0.003, 0.01, 0.03, 0.1]) * clean.max())
    weights = [*(pd.tv_weight(A, data) * 2.0 ** np.array([0, -3, -2, -1, 1, 2, 3])), 1.0]
    errors = [np.linalg.norm(pd.reconstruct_tv(A, data, w).data - truth) for w in weights]
    return [errors[0] / min(errors), errors[-1] / min(errors)]


def automatic_weight() -> None:
    with warnings.catch_warnings(action="ignore"):  # poor weights run out of steps
        found = np.array([_excess(seed) for seed in range(1 if QUICK else 48)])
    table(
        f"Image error over that of the best weight, on {len(found)} scans",
        ["", "median", "worst"],
        [
            [name, f"{np.median(excess):.2f}", f"{excess.max():.2f}"]
            for name, excess in zip(('"auto"', "the default"), found.T, strict=True)
        ],
    )
