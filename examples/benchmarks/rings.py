"""The error of the TV image after removing stripes, over that of the same data without any."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import odl
from problems import QUICK
from scipy import ndimage
from timing import table
from weights import Scan, random_object

import odl_pixeldriven as pd

STRIPES = "Gaussian", "heavy-tailed", "wide"


def clean_scan(seed: int, on_axis: bool = False) -> Scan:
    """Return a noisy scan of a random object, or of a tube and a wire on the rotation axis."""
    rng = np.random.default_rng(seed)
    n = 64 if QUICK else int(rng.choice([128, 256]))
    beam = {"src_radius": 4, "det_radius": 0} if rng.random() < 0.3 else {}
    span = 2 * np.pi if beam or rng.random() < 0.3 else np.pi
    angles = np.linspace(0, span, rng.choice([120, 180, 360]), endpoint=False)
    shift = rng.uniform(-0.02, 0.02)
    bins = odl.uniform_partition(shift - 1.06, shift + 1.06, int(1.06 * n))
    A, finer = (
        pd.PixelDrivenRayTransform.from_angles(
            odl.uniform_discr([-1, -1], [1, 1], [size] * 2, dtype="float32"),
            angles,
            bins,
            pixel="area",
            profile="box",
            **beam,
        )
        for size in (n, 2 * n)
    )
    if on_axis:
        radii = np.hypot(*finer.domain.meshgrid)
        inner = rng.uniform(0.3, 0.8)
        outer = inner + rng.uniform(0.02, 0.1)
        wire = rng.uniform(0, 0.04)
        fine = np.select([radii < wire, radii < inner, radii < outer], [2.2, 0.2, 1.0])
    else:
        fine = np.roll(random_object(finer.domain, rng, seed % 5), rng.integers(n // 16), axis=0)
    exact = finer(fine.astype("float32")).data
    data = rng.normal(exact, rng.choice([0.003, 0.01]) * exact.max())
    return Scan(A, data, fine.reshape(n, 2, n, 2).mean(axis=(1, 3)), is_truncated=False)


def striped(scan: Scan, kind: str, seed: int) -> Any:
    """Return the data with stripes of 1% of their peak."""
    rng = np.random.default_rng([seed, 1])
    bins = scan.data.shape[1]
    stripes = rng.standard_t(2.5, bins) if kind == "heavy-tailed" else rng.normal(size=bins)
    stripes = ndimage.gaussian_filter1d(stripes, 1.5) if kind == "wide" else stripes
    return scan.data + 0.01 * scan.data.max() * stripes / stripes.std()


def error_ratios(scan: Scan, sinograms: list[Any]) -> list[float]:
    """Return the image error from each sinogram, over that from the scan's own data."""
    reference = scan.error_at("auto")
    return [scan._replace(data=data).error_at("auto") / reference for data in sinograms]


def algotoms_filters() -> list[Callable[[Any], Any]]:
    if not find_spec("algotom"):
        return []
    from algotom.prep import removal

    return [
        *(lambda g, n=n: removal.remove_stripe_based_sorting(g, n) for n in (3, 7, 15)),
        *(lambda g, n=n: removal.remove_stripe_based_filtering(g, 3, n) for n in (3, 7, 15)),
        *(lambda g, n=n: removal.remove_stripe_based_normalization(g, n) for n in (3, 9)),
        lambda g: removal.remove_all_stripe(g, 3, 31, 9),
    ]


def rings() -> None:
    seeds = range(8000, 8001 if QUICK else 8015)
    filters = [] if QUICK else algotoms_filters()
    cases = [(kind, False) for kind in (*STRIPES, None)] + [("Gaussian", True), (None, True)]
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for kind, on_axis in cases:
            ratios = []
            for seed in seeds:
                scan = clean_scan(seed, on_axis)
                data = striped(scan, kind, seed) if kind else scan.data
                results = [data, pd.remove_rings(scan.A, data), *(f(data.copy()) for f in filters)]
                untreated, ours, *theirs = error_ratios(scan, results)
                ratios.append([untreated, ours, min(theirs, default=np.nan)])
            name = f"{kind or 'no'} stripes" + (", tube on the axis" if on_axis else "")
            rows.append(
                [name, *(f"{np.median(x):.2f}, {x.max():.2f}" for x in np.transpose(ratios))]
            )
    table(
        f"Image error over that without stripes: median and worst of {len(seeds)} scans",
        ["", "no removal", "`remove_rings`", "algotom's best"],
        rows,
    )
