"""Whether the way from counts to an image is right, or names the true cause, on seeded scans."""

import re
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import odl
from problems import QUICK
from timing import table

import odl_pixeldriven as pd
from odl_pixeldriven import exact

BINS, DARK = 128, 100
#: Each fault, and the words by which a warning or an error names its cause.
FAULTS = {
    "bright flats": "flats do not match|intensity drifted",
    "dim flats": "flats do not match|intensity drifted",
    "fading beam": "intensity drifted|flickered",
    "closed shutter": "shutter was closed|no usable numbers",
    "saturation": "saturated",
    "no logarithm": "counts or transmissions",
    "no minus sign": "minus sign",
    "wrong centre": "centre of rotation",
    "jitter": "`align`",
}
HARMLESS = "noise", "truncation", "few views", "beam hardening", "stripes"
#: An image is right if its error is at most this much above that of the same scan without faults.
TOLERANCE = 0.05


class Outcome(NamedTuple):
    """What the three calls gave."""

    error: float
    messages: str


def random_phantom(rng: np.random.Generator) -> list[exact.Ellipse]:
    """Return a disc, Shepp–Logan, or an ellipse with inclusions."""
    kind = rng.integers(4)
    if kind == 0:
        return [exact.Ellipse(1, (0.75, 0.75), rng.uniform(-0.05, 0.05, 2))]
    if kind == 1:
        return [e._replace(axes=np.multiply(e.axes, 0.9)) for e in exact.shepp_logan()]
    body = exact.Ellipse(0.5, rng.uniform(0.6, 0.78, 2), rng.uniform(-0.05, 0.05, 2))
    return [body] + [
        exact.Ellipse(rng.uniform(-0.1, 1), rng.uniform(0.02, 0.2, 2), rng.uniform(-0.35, 0.35, 2))
        for _ in range(rng.integers(3, 20))
    ]


def three_calls(seed: int, traits: set[str]) -> Outcome:
    """Simulate a scan with some faults or harmless traits, and reconstruct it as a user would."""
    rng = np.random.default_rng(seed)
    phantom = random_phantom(rng)
    fan = {"src_radius": 5, "det_radius": 0} if rng.random() < 0.3 else {}
    span = 360 if fan or rng.random() < 0.4 else 180
    few_views, zoom, peak = rng.integers(24, 60), rng.uniform(1.4, 2.5), rng.uniform(0.8, 2.5)
    views = few_views if "few views" in traits else 180
    angles = np.arange(views) * span / views
    width = 2 / BINS / (zoom if "truncation" in traits else 1)
    centre = (BINS - 1) / 2 + rng.uniform(-3, 3)
    wrong_centre = centre + rng.choice([-1, 1]) * rng.uniform(3, 6)
    scanner: dict[str, Any] = {"degrees": True, "bin_width": width, **fan}
    ideal = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((views, BINS)), angles, centre_bin=centre, reversed=False, **scanner
    )
    poses = ideal.vectors
    if "jitter" in traits:
        poses.centres[...] += rng.normal(0, 2, (views, 1)) * poses.u
    actual = ideal.from_vectors(ideal.domain, BINS, **poses, pixel="auto")
    truth = exact.sinogram(phantom, actual).data
    scale = peak / truth.max()
    truth = scale * truth
    if "beam hardening" in traits:
        truth = truth * (1 - 0.08 * truth / peak)

    beam = 300 if "noise" in traits else 20000
    beam = 90000 if "saturation" in traits else beam
    intensity = np.full((views, 1), float(beam))
    if "fading beam" in traits:
        intensity *= np.linspace(1.15, 0.8, views)[:, None]
    if "closed shutter" in traits:
        intensity[rng.integers(1, views - 1)] = 0
    gains = rng.normal(1, 0.01, BINS) if "stripes" in traits else 1
    flat = beam * (2 if "bright flats" in traits else 0.5 if "dim flats" in traits else 1)

    def read(mean: Any) -> Any:
        counts = rng.poisson(mean) + rng.normal(DARK, 2, np.shape(mean)).round()
        return np.minimum(counts, 65535).astype("uint16")

    counts = read(intensity * gains * np.exp(-truth))
    flats, darks = read(np.full((20, BINS), flat)), read(np.zeros((20, BINS)))
    if "wrong centre" in traits:
        scanner["centre_bin"] = wrong_centre
    elif "jitter" in traits or "few views" in traits:  # these have no centre to find, or hardly
        scanner["centre_bin"] = centre
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = pd.line_integrals(counts, flats, darks)
        data = np.exp(-data) if "no logarithm" in traits else data
        data = -data if "no minus sign" in traits else data
        try:
            A = pd.PixelDrivenRayTransform.from_scan(data, angles, **scanner)
            image = pd.reconstruct_tv(A, data, "auto", margin="auto")
        except ValueError as error:
            return Outcome(np.inf, " ".join([*(str(w.message) for w in caught), str(error)]))
    return Outcome(_error(image, phantom, scale), " ".join(str(w.message) for w in caught))


def _error(image: odl.DiscretizedSpaceElement, phantom: Any, scale: float) -> float:
    space = image.space
    inside = sum(x * x for x in space.meshgrid) < space.max_pt[0] ** 2
    wanted = scale * exact.cell_averages(phantom, space).data[inside]
    return float(np.linalg.norm(image.data[inside] - wanted) / np.linalg.norm(wanted))


def verdict_on_faults(seed: int, count: int) -> tuple[str, set[str], Outcome]:
    rng = np.random.default_rng([seed, count])
    faults = set(rng.choice(list(FAULTS), count, replace=False).tolist())
    outcome = three_calls(seed, faults)
    if any(re.search(FAULTS[fault], outcome.messages) for fault in faults):
        return "names a true cause", faults, outcome
    if outcome.error <= three_calls(seed, set()).error + TOLERANCE:
        return "right", faults, outcome
    return "objects, for another cause" if outcome.messages else "wrong in silence", faults, outcome


def verdict_on_good_scan(seed: int) -> tuple[str, set[str], Outcome]:
    rng = np.random.default_rng([seed, 0])
    traits = set(rng.choice(HARMLESS, rng.integers(3), replace=False).tolist())
    outcome = three_calls(seed, traits)
    return "warns" if outcome.messages else "quiet", traits, outcome


def faults(first_seed: int = 7000, verbose: bool = False) -> None:
    seeds = range(first_seed, first_seed + (1 if QUICK else 150))
    rows = []
    for name, results in (
        ("one fault", [verdict_on_faults(seed, 1) for seed in seeds]),
        ("two faults", [verdict_on_faults(seed, 2) for seed in seeds]),
        ("good", [verdict_on_good_scan(seed) for seed in seeds]),
    ):
        counts = Counter(verdict for verdict, _, _ in results)
        rows.append([name, ", ".join(f"{n} {verdict}" for verdict, n in counts.most_common())])
        for seed, (verdict, traits, outcome) in zip(seeds, results, strict=True):
            if verbose and verdict not in ("names a true cause", "right", "quiet"):
                print(seed, verdict, sorted(traits), f"{outcome.error:.2f}", outcome.messages[:130])
    table(f"Counts to image, on {len(seeds)} scans of each kind", ["scans", "outcome"], rows)


if __name__ == "__main__":
    faults(int(sys.argv[1]), verbose=True)
