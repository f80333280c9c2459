"""How near the automatic weight of total variation comes to the best one, on seeded scans.

``fit_weights.py`` fits the rule on the seeds from 0 on. This table takes others.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import odl
from problems import QUICK
from scipy import ndimage
from timing import table

import odl_pixeldriven as pd

SIZES = {64: 0.17, 128: 0.33, 256: 0.31, 512: 0.15, 900: 0.025, 1500: 0.015}


class Scan(NamedTuple):
    """A simulated scan, whose data come from a grid twice as fine as its image."""

    A: Any
    data: Any
    truth: Any
    is_truncated: bool

    def error(self, image: Any) -> float:
        """Return the error in the field of view; up to a constant, for a truncated scan."""
        x, y = self.A.domain.meshgrid[:2]
        inside = np.broadcast_to(x * x + y * y < self.A.domain.max_pt[0] ** 2, self.truth.shape)
        difference = (np.asarray(image) - self.truth)[inside]
        return float(difference.std() if self.is_truncated else np.sqrt(np.mean(difference**2)))

    def error_at(self, weight: Any) -> float:
        """Return the error of the reconstruction with some weight."""
        return self.error(pd.reconstruct_tv(self.A, self.data, weight, margin="auto").data)


def random_object(space: odl.DiscretizedSpace, rng: np.random.Generator, kind: int) -> Any:
    """Return Shepp–Logan, a foam, a texture, a few large regions, or textured grains."""
    if kind == 0:
        return odl.phantom.shepp_logan(space, modified=True).data

    def field(features: float) -> Any:
        spectrum = np.fft.rfftn(rng.normal(size=space.shape).astype("float32"))
        spectrum = ndimage.fourier_gaussian(spectrum, space.shape[0] / features, space.shape[-1])
        values = np.fft.irfftn(spectrum)
        return values / values.std()

    features = np.exp(rng.uniform(np.log(25), np.log(max(space.shape[0] / 5, 40))))
    if kind == 1:
        values = (field(features) > 0) + 0.1
    elif kind == 2:
        values = np.maximum(1 + 0.35 * field(features), 0)
    elif kind == 3:
        values = 1 + 0.4 * np.round(field(12)).clip(-2, 2)
    else:
        values = (1 + rng.uniform(0.2, 1) * (field(25) > 0.3)) * (1 + 0.05 * field(features))
    return values * (sum(x * x for x in space.meshgrid) < rng.uniform(0.4, 0.85))


def random_scan(seed: int) -> Scan:
    rng = np.random.default_rng(seed)
    ndim = 3 if seed % 8 == 7 else 2
    n = 64 if ndim == 3 or QUICK else int(rng.choice(list(SIZES), p=list(SIZES.values())))
    views = int(np.clip(n * np.exp(rng.uniform(np.log(0.12), np.log(2.5))), 20, 800))
    beam = {"src_radius": 4, "det_radius": 0} if rng.random() < 0.4 else {}
    angles = np.arange(views) * (2 if beam else 1) * np.pi / views
    is_truncated = ndim == 2 and rng.random() < 0.2
    reach = 0.5 if is_truncated else 1.0
    sides = [1.04 * reach] * (ndim - 1)
    bins = odl.uniform_partition(np.negative(sides), sides, [int(1.04 * n)] * (ndim - 1))

    def transform(radius: float, size: int) -> Any:
        space = odl.uniform_discr([-radius] * ndim, [radius] * ndim, [size] * ndim, dtype="float32")
        model = {"pixel": "area", "profile": "box"}
        return pd.PixelDrivenRayTransform.from_angles(space, angles, bins, **model, **beam)

    A, finer = transform(reach, n), transform(1, round(2 * n / reach))
    fine = random_object(finer.domain, rng, rng.integers(5)).astype("float32")
    if rng.random() < 0.4:  # the blur of a real scanner
        fine = ndimage.gaussian_filter(fine, rng.uniform(1, 2.5))
    clean = finer(fine).data
    middle = fine[(slice(n, 3 * n),) * ndim] if is_truncated else fine
    truth = middle.reshape([n, 2] * ndim).mean(axis=(1, 3, 5)[:ndim])

    noise = rng.normal(size=clean.shape)
    if rng.random() < 0.3:  # a scintillator spreads each photon over several bins
        noise = ndimage.gaussian_filter(noise, (0, *[rng.uniform(0.5, 1.5)] * (ndim - 1)))
    if rng.random() < 0.4:  # fewer photons get through the thick parts
        noise *= np.exp(clean / clean.max())
    noise *= rng.choice([0, 0.002, 0.005, 0.01, 0.03, 0.08]) / noise.std()
    if rng.random() < 0.15:
        noise += rng.normal(0, 0.002, clean.shape[1:])
    return Scan(A, (clean + noise * clean.max()).astype("float32"), truth, is_truncated)


def error_curve(scan: Scan, start: float) -> dict[float, float]:
    """Return the errors at weights a factor of 2 apart, two to each side of the best one."""
    errors = {0: scan.error_at(start)}
    while True:
        best = min(errors, key=errors.get)
        missing = [k for k in range(best - 2, best + 3) if k not in errors and abs(k) <= 7]
        if QUICK or not missing:
            return {start * 2.0**k: errors[k] for k in sorted(errors)}
        power = min(missing, key=lambda k: abs(k - best))
        errors[power] = scan.error_at(start * 2.0**power)


def automatic_weight() -> None:
    ratios = []
    with warnings.catch_warnings(action="ignore"):  # poor weights do not converge
        for seed in range(6000, 6001 if QUICK else 6060):
            scan = random_scan(seed)
            weight = pd.tv_weight(scan.A, scan.data)
            errors = error_curve(scan, weight)
            ratios.append(np.array([errors[weight], scan.error_at(1.0)]) / min(errors.values()))
    table(
        f"Image error over that of the best weight, on {len(ratios)} scans",
        ["", "median", "worst"],
        [
            [name, f"{np.median(excess):.2f}", f"{excess.max():.2f}"]
            for name, excess in zip(('"auto"', "the default"), np.transpose(ratios), strict=True)
        ],
    )
