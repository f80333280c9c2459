"""Choosing a pixel model, and telling where a chosen one is known to be off."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import check_choice
from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays, dot, normalized
from .._projection.geometry.steps import steps_of
from .._projection.geometry.table import is_stack, one_slice

DEGREES = {"box": 0, "hat": 1, "quadratic": 2}
#: The names of our back ends, and the pixel model of each.
IMPL = "pixel_driven"
POINT_IMPL = "pixel_driven_point"
PIXEL_OF_IMPL = {IMPL: "auto", POINT_IMPL: "point"}

#: Bins per pixel up to which the point model ripples by under 1.3% along each detector axis.
FINE_POINT = 0.36
#: Bins that the image must span for the hat's blur at its rim to count for little.
FEWEST_BINS = 8
#: Bins per pixel at the axis past which many views of a 2D scan oscillate, not just a few.
WIDEST_POINT = 1.25
#: The same next to the source, where few pixels are magnified that much.
WIDEST_NEAR_SOURCE = 3.4
#: The same for cones, whose slices beat against the rows in every view.
WIDEST_IN_CONE = 0.6
#: The same for parallel rays in 3D.
WIDEST_IN_3D = 1.1
#: The ripple that deserves a warning.
WORST_RIPPLE = 0.03
#: The same for areas, whose estimate leaves out the model's other errors.
WORST_AREA_RIPPLE = 0.025
#: The worst view's error stays below this many times that estimate.
RIPPLE_BOUND = 1.6


class Model(NamedTuple):
    """A pixel model and a profile."""

    pixel: str
    profile: str


def pixel_for(pixel: str | None, impl: str | None) -> str:
    """Return the pixel model that a user asks for, by its own name or by that of a back end."""
    if impl is None:
        return "point" if pixel is None else pixel
    check_choice(impl.lower() if isinstance(impl, str) else impl, "impl", PIXEL_OF_IMPL)
    implied = PIXEL_OF_IMPL[impl.lower()]
    if implied == "point" and pixel not in (None, "point"):
        raise ValueError(f"`impl` is {impl!r}, but `pixel` is {pixel!r}; pass only one of them")
    return implied if pixel is None else pixel


def choose_model(pixel: str, profile: str | None, image: Grid, rays: Rays) -> Model:
    """Check a user's choice, and fill in what it leaves open."""
    check_choice(pixel, "pixel", ("auto", "point", "area", "sinc"))
    if profile is not None:
        check_choice(profile, "profile", DEGREES)
    if (pixel, profile) == ("point", "box"):
        raise ValueError(
            '`profile="box"` does not converge with `pixel="point"`; pass `pixel="area"` too'
        )
    if pixel == "point" or pixel == "area":
        return Model(pixel, profile or "hat")
    image, rays = in_plane(image, rays)
    if pixel == "sinc":
        if rays.source is not None or len(image.shape) == 3:
            raise ValueError(
                '`pixel="sinc"` needs parallel rays in 2D, or a stack: parallel rays about z, with '
                'one detector row per slice; pass `pixel="auto"` for this geometry'
            )
        return Model(pixel, profile or "hat")
    fine = max(steps_of(image, rays).longest.max(), pixel_ratios(image, rays).max()) <= FINE_POINT
    if fine and profile != "box" and _spanned_bins(image, rays).min() >= FEWEST_BINS:
        return Model("point", profile or "hat")
    return Model("area", profile or "box")


def model_fault(model: Model, image: Grid, rays: Rays) -> str | None:
    """Say why a model's projections will be several percent off, if they will."""
    image, rays = in_plane(image, rays)
    ratios = pixel_ratios(image, rays)
    solid = len(image.shape) == 3
    if solid and model.profile != "box" and (rows := _spanned_bins(image, rays).min()) < 4:
        return (
            f"the volume is only {rows:.3g} bins across, so the {model.profile} profile loses much "
            "of it to the bins beside its shadow"
        )
    if model.pixel != "point":
        return None
    limit = (WIDEST_IN_3D if rays.source is None else WIDEST_IN_CONE) if solid else WIDEST_POINT
    if ratios.max() > limit * (1 + 1e-9):
        return f"pixels are {ratios.max():.3g} bins wide, so the projections will oscillate"
    if rays.source is None:
        return _ripple_fault(model, image, rays) if solid else None
    # Objects fill the disc in the image rather than its corners.
    nearness = min(image.size[:2].min() / 2 / _mean_depth(image, rays), 0.9)
    if (widest := ratios.max() / (1 - nearness)) > WIDEST_NEAR_SOURCE:
        return (
            f"pixels near the source are {widest:.3g} bins wide, so the projections will oscillate"
        )
    return None


def _area_ripple(image: Grid, rays: Rays, degree: int) -> float:
    """Estimate the error of the worst view of a smooth volume, where its shadows do not tile.

    The grid of voxels has waves, one for each whole frequency. A wave shows on the panel if the
    rays run along its fronts, as far as the rectangular shadow and the bins let it through.
    """
    waves = np.array([k for k in np.ndindex(5, 5, 5) if k > (2, 2, 2)]) - 2.0  # one of each ± pair
    along = rays.heading if rays.source is None else normalized(image.middle - rays.source)
    steps = rays.jacobian(image.middle, np.diag(image.step))
    if not np.isfinite(steps).all():
        return 0.0
    # Through a Gaussian of these widths a wave averages out, unless the rays keep to its fronts.
    widths = np.maximum(image.size / 8, image.step)
    frequencies = waves / image.step
    path = 2 * np.pi / np.linalg.norm(along / widths, axis=1, keepdims=True)
    turns = 0 * widths if rays.source is None else widths / _mean_depth(image, rays)
    spread = 1 + path**2 * (frequencies**2 @ turns**2)
    crossed = (path * along @ frequencies.T) ** 2 / spread
    view, wave = np.nonzero(crossed < 10)
    steps = steps[view]
    on_panel = np.linalg.solve(steps.mT @ steps, steps.mT @ waves[wave, :, None])[..., 0]  # per bin
    heights = np.sinc(on_panel * np.abs(steps).max(axis=1)) * np.sinc(on_panel) ** (degree + 1)
    squares = (
        2 * heights.prod(axis=1) ** 2 * np.exp(-crossed[view, wave]) / np.sqrt(spread[view, wave])
    )
    return float(np.sqrt(np.bincount(view, squares, 1).max()))


def tiling_fault(model: Model, image: Grid, rays: Rays) -> str | None:
    """Say that areas will ripple, and how much finer the voxels must be, if they will."""
    upright = (np.abs(normalized(rays.axes)) > 1 - 1e-9).all(axis=0).any()
    if model.pixel != "area" or len(image.shape) < 3 or upright:
        return None

    def ripple(finer: float) -> float:
        step = image.step / finer
        shape: Any = image.size / step
        grid = Grid(image.middle - (image.size - step) / 2, step, shape)
        return _area_ripple(grid, rays, DEGREES[model.profile])

    if (now := ripple(1)) < WORST_AREA_RIPPLE:
        return None
    factors = 1.5, 2, 3, 4, 6, 8, 12, 16
    finer = next((x for x in factors if ripple(x) < WORST_AREA_RIPPLE), factors[-1])
    return (
        "The detector is rotated against the grid of voxels, whose shadows then do not tile it, so "
        f"some views of a smooth volume will be up to {RIPPLE_BOUND * now:.0%} off; make the "
        f"voxels {finer:g} times as fine, or the bins as many times as wide, or give the geometry "
        "in axes in which the detector is upright"
    )


def _ripple_fault(model: Model, image: Grid, rays: Rays) -> str | None:
    """Judge parallel rays along whose rows the slices land at the same spots in every view."""
    steps = np.abs(rays.duals[:, 1] * image.step / rays.bins.step[1])
    step = steps.max()
    if np.ptp(steps, axis=0).max() > 1e-9 * step or np.sort(steps[0])[-2] > 1e-9 * step:
        return None
    ripple = np.sqrt(2) * abs(np.sinc(1 / step)) ** (DEGREES[model.profile] + 1)
    if ripple < WORST_RIPPLE:
        return None
    return f"slices are {step:.3g} rows apart, so every view will ripple by about {ripple:.0%}"


def in_plane(image: Grid, rays: Rays) -> tuple[Grid, Rays]:
    """Return one slice of a stack, whose rows have no pixel model, or else the scan as it is."""
    return one_slice(image, rays) if is_stack(image, rays) else (image, rays)


def bin_widths(image: Grid, rays: Rays) -> NDArray:
    """Return for each detector axis the bins' mean width, as seen in the image's middle."""
    widths = np.sqrt(dot(rays.axes, rays.axes)).mean(axis=0) * rays.bins.step
    widths[0] *= rays.curvature or 1
    if rays.source is None:
        return widths
    return widths * _mean_depth(image, rays) / dot(rays.middle - rays.source, rays.heading).mean()


def pixel_ratios(image: Grid, rays: Rays) -> NDArray:
    """Return for each detector axis the width of a pixel in such bins."""
    if len(image.shape) == 2:
        return image.step.max() / bin_widths(image, rays)
    along = np.abs(normalized(rays.axes))
    return (along * image.step).max(axis=(0, 2)) / bin_widths(image, rays)


def _spanned_bins(image: Grid, rays: Rays) -> NDArray:
    along = np.abs(normalized(rays.axes))
    return (along @ image.size).min(axis=0) / bin_widths(image, rays)


def _mean_depth(image: Grid, rays: Rays) -> float:
    assert rays.source is not None
    return float(max(dot(image.middle - rays.source, rays.heading).mean(), image.step.min()))
