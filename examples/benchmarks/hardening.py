"""`correct_beam_hardening` on exact line integrals of seeded objects, with simulated spectra."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from problems import QUICK
from scipy import ndimage
from timing import peak_memory, race, table

import odl_pixeldriven as pd
from odl_pixeldriven.exact import Ellipse

#: Each dense material's attenuation over the body's, and the photoelectric share of it.
DENSE = {"bone": (2.2, 0.55), "metal": (7.0, 0.8)}


class Scan(NamedTuple):
    """A scan, and a label for each region of its image that should be flat; 0 near edges."""

    A: pd.PixelDrivenRayTransform
    data: Any
    labels: Any

    def unevenness(self, data: Any) -> float:
        """Return the deviation of the slightly blurred FBP image from each region's mean."""
        image = ndimage.gaussian_filter(pd.fbp_op(self.A)(data).data, 2)
        means = ndimage.mean(image, self.labels, np.arange(self.labels.max() + 1))
        return float((image - means[self.labels])[self.labels > 0].std())


def spots(rng: np.random.Generator, count: int, largest: float) -> list[Ellipse]:
    """Return ellipses within the body that do not touch."""
    found: list[Ellipse] = []
    while len(found) < count:
        centre = rng.uniform(-0.35, 0.35, 2)
        if all(np.linalg.norm(centre - other.centre) > 2.2 * largest for other in found):
            found.append(Ellipse(1, rng.uniform(0.5, 1, 2) * largest, centre, rng.uniform(0, 3)))
    return found


def random_scan(
    seed: int, dense: str | None, hardened: bool = True, textured: bool = False, bins: int = 384
) -> Scan:
    rng = np.random.default_rng(seed)
    fan = {"src_radius": 4, "det_radius": 0, "reversed": False} if seed % 2 else {}
    angles = np.arange(bins) * (360 if fan else 180) / bins
    A = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((bins, bins)), angles, degrees=True, bin_width=2 / bins, centre_bin=bins / 2, **fan
    )
    parts = spots(rng, 6, 0.06 if dense == "metal" else 0.11)
    holes, inserts = parts[:2], parts[2 : 2 + int(rng.integers(2, 5)) if dense else 2]
    body = [Ellipse(1, rng.uniform(0.65, 0.85, 2), rng.uniform(-0.04, 0.04, 2))]
    soft = body + [each._replace(value=-1) for each in holes + inserts]
    if textured:
        grains = zip(rng.uniform(-0.2, 0.2, 150), rng.uniform(-0.42, 0.42, (150, 2)), strict=True)
        soft += [Ellipse(value, (0.03, 0.05), centre) for value, centre in grains]

    # Kramers's spectrum behind a filter. Attenuation is Compton's constant plus a photoelectric
    # part.
    energies = np.linspace(0.25, 1, 24)
    photoelectric = (energies / 0.5) ** -3
    spectrum = (1 - energies) * np.exp(-rng.uniform(0.1, 0.6) * photoelectric)
    photoelectric = photoelectric if hardened else np.ones_like(energies)
    share, depth = rng.uniform(0.15, 0.5), rng.uniform(1, 2)
    layers = [(soft, 1 - share + share * photoelectric)]
    if dense:
        contrast, share = DENSE[dense]
        layers.append((inserts, contrast * (1 - share + share * photoelectric)))
    exponents = sum(pd.exact.sinogram(x, A, average=False).data[..., None] * mu for x, mu in layers)
    transmission = np.exp(-depth * exponents) @ spectrum / spectrum.sum()
    data = -np.log(rng.poisson(1e6 * transmission) / 1e6).astype("float32")

    labels = np.zeros(A.domain.shape, int)
    for number, (material, _) in enumerate(layers, 1):
        is_inside = pd.exact.cell_averages(material, A.domain).data > 0.99
        labels[ndimage.binary_erosion(is_inside, iterations=bins // 64)] = number
    return Scan(A, data, labels)


def hardening(first_seed: int = 200, count: int = 8) -> None:
    seeds = range(first_seed, first_seed + (1 if QUICK else count))
    bins = 64 if QUICK else 384
    rows = []
    for dense in None, *DENSE:
        scans = (random_scan(seed, dense, bins=bins) for seed in seeds)
        ratios = [
            x.unevenness(pd.correct_beam_hardening(x.A, x.data)) / x.unevenness(x.data)
            for x in scans
        ]
        rows.append([f"unevenness left, {dense or 'one material'}", ratios])
    rows.append(["one material, if it had no hardening", [floor(seed, bins) for seed in seeds]])
    changes = []
    for seed in seeds:
        for dense, textured in (None, False), (None, True), (list(DENSE)[seed // 2 % 2], False):
            A, data, _ = random_scan(seed, dense, False, textured, bins)
            inverse = pd.fbp_op(A)
            change = inverse(pd.correct_beam_hardening(A, data) - data).norm()
            changes.append(change / inverse(data).norm())
    rows.append(["change of the image, without hardening", changes])
    table(
        f"Beam hardening, on {len(seeds)} objects of each kind",
        ["", "median", "worst"],
        [[name, f"{np.median(x):.3f}", f"{max(x):.3f}"] for name, x in rows],
    )
    table(
        "Its cost: the time over that of `reconstruct_tv`, and the memory in sinograms",
        ["", "time", "memory"],
        [cost(size) for size in ([64] if QUICK else [512, 1024])],
    )


def floor(seed: int, bins: int) -> float:
    """Return the share of the unevenness that is noise and aliasing, and so must remain."""
    hardened, linear = (random_scan(seed, None, x, bins=bins) for x in (True, False))
    perfect = linear.data * (hardened.data.mean() / linear.data.mean())
    return hardened.unevenness(perfect) / hardened.unevenness(hardened.data)


def cost(bins: int) -> list[str]:
    A, data, _ = random_scan(100, "bone", bins=bins)
    correct = partial(pd.correct_beam_hardening, A, data)
    ours, of_tv = race({"ours": correct, "TV": partial(pd.reconstruct_tv, A, data)}, 3).values()
    return [f"{bins}²", f"{ours / of_tv:.2f}", f"{peak_memory(correct) / data.nbytes:.1f}"]
