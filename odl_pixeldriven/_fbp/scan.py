"""A scan as filtered backprojection needs it: what to do to the data, and where to backproject."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import distinct
from .._geometry.grid import Grid
from .._geometry.rays import Rays, dot
from .._kernels.tiles import Pair
from .._projectors.arrays import part
from .helix import helix_cells
from .orbit import Orbit
from .redundancy import FILLING, Fan, Pass, coverage_of, ray_weights
from .upright import Upright

#: With ``padding="edge"``, the data fade out over this share of the width that the detector sees.
RUN_OUT = 0.75


@dataclass(frozen=True)
class Scan:
    """The steps before the filter: flatten, weigh, widen."""

    orbit: Orbit
    upright: Upright
    fan: Fan
    weights: list[NDArray]  #: factors on the flat data
    #: Bins added before and after the columns, for the filter's tails, and how many of the added
    #: ones on each side continue the data.
    margins: tuple[int, int]
    run_out: int
    gains: NDArray  #: per view, after the filter
    holes: NDArray  #: as in `Coverage`
    passes: list[Pass]  #: none for a helix, and for a part of a scan
    #: Rows added before and after the measured ones, which repeat the end rows.
    rim: Pair = (0, 0)
    area: bool = False  #: whether to backproject to the pixels' areas rather than their centres

    @property
    def rays(self) -> Rays:
        """The rays of the widened detector."""
        bins = self.upright.rays.bins
        before = np.array([self.margins[0], self.rim[0]])[: len(bins.shape)]
        shape = np.add(bins.shape, [sum(self.margins), sum(self.rim)][: len(bins.shape)])
        widened = Grid(bins.first - before * bins.step, bins.step, tuple(map(int, shape)))
        return replace(self.upright.rays, bins=widened)

    @property
    def depth_power(self) -> int:
        """The power of the depth by which the backprojection of a fan or cone divides."""
        return 1 if self.orbit.climb else 2

    def backprojected(self) -> tuple[Rays, NDArray, NDArray]:
        """Return the rays to backproject along, and for each the filtered view and its gain.

        All views come first as they are. Those beside a hole then give part of their weight to
        turned copies, which interpolates the data across it.
        """
        kept = np.ones(len(self.gains))
        views = [np.arange(len(kept))]
        turns = [0 * kept]
        shares = [kept]
        for view, side in np.argwhere(self.holes[:, :2]):
            hole, cell = self.holes[view, [side, 2]]
            count = round(hole / FILLING)
            places = np.arange(1, count) / count
            views.append(np.full(count - 1, view))
            turns.append(places * hole * (2 * side - 1))
            shares.append((1 - places) * hole / count / cell)
            kept[view] -= shares[-1].sum()
        every = np.concatenate(views)
        rays = self.rays.take(every).turned(
            self.orbit.centre, np.concatenate(turns), *self.orbit.axis
        )
        return rays, every, np.concatenate(shares) * self.gains[every]

    def needed_for(self, views: NDArray, rows: slice) -> tuple["Scan", NDArray, slice]:
        """Return the scan for some views and flat rows, and the data's that it needs."""
        views = np.unique(views)
        count = self.upright.rays.bins.shape[1]
        if self.orbit.climb:  # its filter runs across the rows, and takes the neighbouring views
            numbers = distinct(self.orbit.angles).which
            views = np.flatnonzero(
                (numbers[views].min() - 1 <= numbers) & (numbers <= numbers[views].max() + 1)
            )
            return self._take(views), views, slice(None)
        rim = self.rim[0] * (rows.start == 0), self.rim[1] * (rows.stop == count)
        scan, rows = replace(self._take(views), rim=rim)._cropped(rows)
        return scan, views, rows

    def _take(self, views: NDArray) -> "Scan":
        """Return some of the views, with the weights that they have in the whole."""
        weights = [part(w, views) for w in self.weights]
        upright = self.upright.take(views)
        orbit = self.orbit.take(views)
        per_view = {"gains": self.gains[views], "holes": self.holes[views], "passes": []}
        return replace(self, orbit=orbit, upright=upright, weights=weights, **per_view)

    def _cropped(self, rows: slice) -> tuple["Scan", slice]:
        """Return the scan of some flat rows, and the measured rows that these need."""
        old = self.upright
        flat = replace(old.rays, bins=old.rays.bins.cut(rows))
        needed = rows
        upright = replace(old, measured=flat, rays=flat)
        if old.rays is not old.measured:
            # Rows map to curves that bend little, so a few columns and a margin find their ends.
            width, height = flat.bins.shape
            bins = flat.bins
            few = Grid(
                bins.first, bins.step * [max(width - 1, 1) / 16, max(height - 1, 1)], (17, 2)
            )
            places = replace(old, rays=replace(flat, bins=few)).places(slice(None))[..., 1]
            places = np.clip(np.nan_to_num(places), 0, old.measured.bins.shape[1] - 1)
            needed = slice(
                max(int(places.min()) - 3, 0),
                min(int(places.max()) + 5, old.measured.bins.shape[1]),
            )
            measured = replace(old.measured, bins=old.measured.bins.cut(needed))
            upright = replace(old, measured=measured, rays=flat)
        weights = [part(w, slice(None), slice(None), rows) for w in self.weights]
        return replace(self, upright=upright, weights=weights), needed


def scan_of(
    image: Grid, orbit: Orbit, upright: Upright, padding: Any, whole: Scan | None = None
) -> Scan:
    """Work out the weights of a scan. A thinned copy keeps the decisions made for the `whole`."""
    flat = upright.rays
    disc, corners = orbit.reach(image)
    view = _typical_view(flat, orbit)
    u = flat.bins.centres(0)[None]
    directions = view.directions(u)[0]
    points = view.points(u)[0]
    # In the typical view, the rays run along y and the source moves along x.
    offsets = points[:, 0] * directions[:, 1] - points[:, 1] * directions[:, 0]
    fan = Fan(offsets, np.inf if orbit.radii is None else float(orbit.radii.mean()), disc, corners)
    holes = np.zeros((len(orbit.angles), 3))
    passes = []
    if orbit.climb:
        weights = [np.ones((1, 1))]
        gains = helix_cells(orbit.angles) / (2 * np.pi)
    else:
        passes = _passes(orbit, upright, fan, whole)
        weights = [ray_weights(passes, offsets), directions[None, :, 1]]
        for own in passes:
            holes[own.views] = own.coverage.holes
        gains = 1 / (
            np.sqrt(dot(flat.axes[:, 0], flat.axes[:, 0]) - dot(flat.axes[:, 0], flat.heading) ** 2)
            * flat.bins.step[0]
        )
        if flat.source is None:  # the cosine of the tilt
            gains *= dot(flat.heading, orbit.inward)
        else:
            gains *= orbit.radii * dot(flat.origin - flat.source, flat.heading)
    if orbit.axis.size:
        weights = [w[..., None] for w in weights]
        if flat.source is not None and not orbit.climb:
            assert view.source is not None
            level = np.linalg.norm(points - view.source, axis=1)[:, None]
            heights = (orbit.height_of(flat.origin) - orbit.height_of(flat.source)).mean()
            heights = heights + flat.bins.centres(1) * (flat.axes[0, 1] @ orbit.axis[0])
            weights.append((level / np.hypot(level, heights))[None])
    margins, run_out = _margins(view, fan, padding)
    return Scan(orbit, upright, fan, weights, margins, run_out, gains, holes, passes)


def _passes(orbit: Orbit, upright: Upright, fan: Fan, whole: Scan | None) -> list[Pass]:
    groups = upright.passes()
    columns = upright.rays.bins.centres(0)
    passes = []
    for n, views in enumerate(groups):
        first, last = upright.ends[views[0], 0]
        ends = np.linspace(first, last, len(columns))
        own = fan._replace(offsets=np.interp(ends, columns, fan.offsets)) if groups[1:] else fan
        if whole is not None:
            coverage = whole.passes[n].coverage.thinned(orbit.angles[views])
        else:
            coverage = coverage_of(orbit.angles[views], own, alone=len(groups) == 1)
        passes.append(Pass(views, own, coverage))
    return passes


def _typical_view(flat: Rays, orbit: Orbit) -> Rays:
    """Return the mean view from above, with the axis at 0 and the source on the negative y axis."""
    basis = np.stack([orbit.tangents, orbit.inward], axis=2)

    def seen(vectors: NDArray) -> NDArray:
        return (vectors[:, None] @ basis).mean(axis=0)

    source = None if flat.source is None else seen(flat.source - orbit.centre)
    origin = seen(flat.origin - orbit.centre)
    axes = seen(flat.axes[:, 0])[None]
    return Rays(
        origin,
        axes,
        flat.bins.leading(1),
        source,
        direction=np.array([[0.0, 1.0]]) if source is None else None,
    )


def _margins(view: Rays, fan: Fan, padding: Any) -> tuple[tuple[int, int], int]:
    """Return the bins to add at both ends, and how many of them continue the data.

    With padding they take in the image's shadow, within reason. Without, they only make the
    detector reach equally far to both sides.
    """
    radius, spare = (min(fan.corners, 0.9 * fan.radius), 2) if padding else (fan.sides[1], 0)
    turn = np.linspace(0, 2 * np.pi, 721)
    shadow = view.parameters(radius * np.stack([np.cos(turn), np.sin(turn)], axis=-1)[None])
    index = (shadow - view.bins.first) / view.bins.step
    count = view.bins.shape[0]
    run_out = round(RUN_OUT * count * 2 * fan.sides[1] / sum(fan.sides)) if padding == "edge" else 0
    wanted = np.round([spare - index.min(), index.max() + spare + 1 - count])
    before, after = np.clip(wanted, 0, 2 * count).astype(int).tolist()
    return (before, after), run_out
