"""What the examples share: pictures, measured scans, a TV solver, and ASTRA's projectors."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray
from odl import functionals
from odl.applications import tomo

import odl_pixeldriven as pd

#: Pixels per side and width of the image, for scans whose object is known to fit them.
KNOWN_GRIDS = {"walnut": (328, 42.0), "tooth": (400, 400.0)}


def need(module: str, extra: str) -> ModuleType:
    """Import an optional package, or stop with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        sys.exit(f'This example needs {module}; install it with: pip install ".[{extra}]"')


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    """Return a parser with the options that all examples have."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--output", type=Path, default=output, help=f"the picture ({output})")
    options.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    return options


def figure(rows: int, columns: int, size: tuple[float, float] = (4, 3.4)) -> tuple[Any, Any]:
    """Return a figure and its axes, each of the given size in inches."""
    canvas = need("matplotlib.figure", "examples").Figure(
        (columns * size[0], rows * size[1]), layout="constrained"
    )
    return canvas, canvas.subplots(rows, columns)


def show(axes: Any, image: Any, title: str, **options: Any) -> None:
    """Draw an image with its first axis to the right and its second upward, as ODL does."""
    axes.imshow(array(image).T, origin="lower", cmap="gray", **options)
    axes.set(title=title, xticks=[], yticks=[])


def save(canvas: Any, path: Path) -> None:
    """Write a figure, and say so."""
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)
    print(f"Wrote {path}")


def array(x: Any) -> NDArray:
    """Return the numbers of an ODL element or an array."""
    return x.data if hasattr(x, "space") else x


def relative(found: Any, wanted: Any) -> float:
    """Return the relative L² error."""
    return float(np.linalg.norm(array(found) - array(wanted)) / np.linalg.norm(array(wanted)))


def square(n: int, dtype: str = "float32") -> odl.DiscretizedSpace:
    """Return n² pixels on [-1, 1]²."""
    return odl.uniform_discr([-1, -1], [1, 1], (n, n), dtype=dtype)


def half_turn(views: int, bins: int) -> Any:
    """Return the paper's parallel geometry: the angles ``q π / views``, bins on [-1, 1]."""
    angles = odl.uniform_partition(-np.pi / 2 / views, np.pi - np.pi / 2 / views, views)
    return tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, bins))


def noisy(data: Any, level: float) -> Any:
    """Add seeded Gaussian noise of `level` times the largest value."""
    values = array(data)
    noise = np.random.default_rng(0).normal(0, level * values.max(), values.shape)
    return data.space.element((values + noise).astype(values.dtype))


def load_scan(
    path: Path, pixels: int | None = None, width: float | None = None, *, stack: bool = False
) -> tuple[pd.PixelDrivenRayTransform, NDArray]:
    """Return the operator and the sinogram of a file as docs/scans.md describes it."""
    try:
        with np.load(path) as file:
            scan = dict(file)
    except (OSError, ValueError, TypeError, EOFError) as error:
        sys.exit(f"{path} cannot be read as a scan ({error}); write it with numpy.savez")
    if missing := {"sinogram", "angles_deg", "bin_width", "centre_bin"} - set(scan):
        sys.exit(f"{path} lacks {sorted(missing)}; docs/scans.md lists the keys of a scan")
    data, angles = np.atleast_3d(scan["sinogram"]).astype(float), scan["angles_deg"]
    if len(data) != len(angles):
        sys.exit(f"{path} has {len(angles)} angles but {len(data)} rows; store it as (view, bin)")
    radii = {key: float(scan[key]) for key in ("src_radius", "det_radius") if key in scan}
    if len(radii) == 1:
        sys.exit(f"{path} has only {list(radii)}; a fan needs src_radius and det_radius")
    _, count, slices = data.shape
    step = float(scan["bin_width"])
    bins = odl.uniform_partition(
        *(np.array([-0.5, count - 0.5]) - scan["centre_bin"]) * step, count
    )
    shrink = radii["src_radius"] / sum(radii.values()) if radii else 1
    usual = KNOWN_GRIDS.get(path.stem, (count, count * step * shrink))
    pixels, half = pixels or usual[0], (width or usual[1]) / 2
    image = odl.uniform_partition([-half, -half], [half, half], (pixels, pixels))
    if stack:
        rows = odl.uniform_partition(0, slices * step, slices)
        image, bins = image.append(rows), bins.append(rows)
    space = odl.uniform_discr_frompartition(image)
    A = pd.PixelDrivenRayTransform.from_angles(space, angles, bins, degrees=True, **radii)
    return A, data if stack else data[..., 0].copy()


def total_variation(
    A: odl.Operator,
    data: Any,
    weight: float,
    steps: int,
    callback: Callable[[Any], None] | None = None,
    norm: float | None = None,
) -> Any:
    """Minimise ``½ ‖A x - data‖² + weight ‖∇x‖₁`` over ``x ≥ 0`` with ODL's PDHG.

    Both operators are scaled to norm 1 first, so `weight` is in units of the image's values.
    """
    norm = norm or A.norm(estimate=True)
    bound = float(2 * np.linalg.norm(1 / A.domain.cell_sides))
    gradient = odl.Gradient(A.domain, pad_mode="symmetric")
    L = odl.BroadcastOperator((1 / norm) * A, (1 / bound) * gradient)
    fit = 0.5 * functionals.L2NormSquared(A.range).translated(data / norm)
    terms = functionals.SeparableSum(fit, weight * functionals.GroupL1Norm(gradient.range))
    x, positive = A.domain.zero(), functionals.IndicatorNonnegativity(A.domain)
    # The dual variables are far smaller than the image, so they take the shorter steps.
    odl.solvers.pdhg(x, positive, terms, L, steps, tau=14.0, sigma=0.035, callback=callback)
    return x


class Astra(odl.Operator):
    """ODL's ``RayTransform`` on ASTRA's CPU, with one of ASTRA's projectors chosen by name."""

    def __init__(
        self, space: odl.DiscretizedSpace, geometry: Any, kind: str, *, back: bool = False
    ) -> None:
        """Build the projector `kind`, such as "line" or "linear", or its backprojection."""
        need("astra", "astra")
        warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
        transform = tomo.RayTransform(space, geometry, impl="astra_cpu")
        self._inner = transform.adjoint if back else transform
        self._arguments, self._back = (space, geometry, kind), back
        super().__init__(self._inner.domain, self._inner.range, linear=True)

    def _call(self, x: Any) -> Any:
        return self._inner(x, astra_proj_type=self._arguments[2])

    @cached_property
    def adjoint(self) -> "Astra":
        """ASTRA's matching operator the other way."""
        return Astra(*self._arguments, back=not self._back)
