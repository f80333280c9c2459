"""The bounds that choose a kernel, and the cases in which a sample of them chose wrongly."""

import warnings

import numpy as np
import odl
import pytest
from helpers import apply, assert_close, noise, parallel, part, square
from reference import _hit, dense_matrix

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, tomo
from odl_pixeldriven._projection.projectors.volume import VolumeProjector

Transform = pd.PixelDrivenRayTransform
AREA = {"pixel": "area", "profile": "box", "angle_weights": "sparse"}


def random_scan(seed, ndim):
    """Oblong voxels, near sources, and panels that are flat or curved, rolled or off centre."""
    rng = np.random.default_rng(seed)
    shape, sides = rng.integers(3, 30, ndim), 10 ** rng.uniform(-0.3, 0.2, ndim)
    half, shift = shape * sides / 2, rng.normal(0, 2, ndim)
    space = odl.uniform_discr(shift - half, shift + half, shape)
    angles = odl.nonuniform_partition(np.unique(np.r_[0, rng.uniform(0, 6, 2)]))
    near = np.linalg.norm((half + np.abs(shift))[:2]) * rng.uniform(1.2, 3) + 2
    far, bins = near * rng.uniform(0, 2), rng.integers(8, 50, ndim - 1)
    width, options = bins * 10 ** rng.uniform(-0.2, 0.4, ndim - 1), {}
    if seed % 2:
        radius = (near + far) * rng.uniform(0.7, 2)
        width[0] = min(width[0] / radius, 2)
        options["det_curvature_radius"] = radius if ndim == 2 else (radius, None)
    elif ndim == 3:
        roll, tip = rng.normal(0, 0.05, 2) * (rng.random(2) < 0.5)
        options["det_axes_init"] = (1, 0, roll), (-roll, tip, 1)
    if ndim == 3:
        axes = (0, 0, 1), (0, 0, 1), (1, 0, 0), (0, 1, 0), (1, 0, 1)
        options["axis"] = axes[seed // 2 % (5 - seed % 2)]
        options["pitch"] = rng.choice([0, 5])
        if options["axis"] != (0, 0, 1):
            near = np.linalg.norm(half + np.abs(shift)) * 1.3 + 2
            options.pop("det_axes_init", None)
    start = width * rng.uniform(-0.8, -0.2, ndim - 1)
    kind = tomo.FanBeamGeometry if ndim == 2 else tomo.ConeBeamGeometry
    return space, kind(angles, part(start, start + width, bins), near, far, **options)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.sweep
def test_steps_bound_every_pixel_that_the_detector_sees(ndim):
    checked = 0
    for seed in range(40):
        space, geometry = random_scan(seed, ndim)
        steps = Transform(space, geometry, **AREA)._engine.table.steps
        points, panel = space.points()[:: 1 + 6 * (ndim - 2)], geometry.det_partition
        for angle in geometry.angles:
            moved = [
                _hit(geometry, angle, points + 1e-20j * e)[0] for e in np.diag(space.cell_sides)
            ]
            found = np.abs(np.imag(moved)).transpose(1, 2, 0) * 1e20 / panel.cell_sides[:, None]
            off = np.abs(moved[0].real - panel.mid_pt) - panel.extent / 2
            found = found[(off / panel.cell_sides < found.max(axis=2) / 2 + 1).all(axis=1)]
            checked += len(found) > 0
            assert (found <= steps.longest * (1 + 1e-9) + 1e-12).all(), seed
            if ndim == 3:
                assert (found[:, 1, 2] >= steps.shortest * (1 - 1e-9) - 1e-12).all(), seed
                assert not (found[:, 1, :2] > steps.sideways * found[:, 1, 2:] + 1e-9).any(), seed
    assert checked > 100


@pytest.mark.sweep
def test_the_chosen_kernel_agrees_with_the_general_one():
    special = 0
    for seed in range(60):
        A = Transform(*random_scan(seed, 3), **AREA)
        engine = A._engine
        special += not isinstance(engine.projector, VolumeProjector)
        f, g = as_numpy(noise(A.domain)), as_numpy(noise(A.range))
        found = apply(A, f), apply(A.adjoint, g)
        engine.projector = VolumeProjector(engine.table, engine.options)
        assert_close(found[0], A(f), 1e-11)
        assert_close(found[1], A.adjoint(g), 1e-11)
    assert special > 12


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (1, 2, 0), (0, 2, 1)])
@pytest.mark.parametrize("panel", ["uv", "vu"])
@pytest.mark.sweep
def test_lines_run_along_any_axis_of_the_volume_and_the_panel(order, panel):
    def scan(order, panel):
        shape, bins = np.array([9, 14, 19])[list(order)], (23, 30)[:: 1 if panel == "uv" else -1]
        space = odl.uniform_discr(-shape / 2, shape / 2, shape)
        poses = {"sources": 40 * way, "centres": -9 * way, panel[0]: across, panel[1]: up}
        poses = {name: x[:, list(order)] for name, x in poses.items()}
        return Transform.from_vectors(space, bins, **poses, **AREA)

    turn, up = np.linspace(0, 5, 11), np.tile([0, 0, 1.0], (11, 1))
    way = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    across = np.cross(up, way)
    A, upright, bins = (
        scan(order, panel),
        scan((0, 1, 2), "uv"),
        (0, 1, 2) if panel == "uv" else (0, 2, 1),
    )
    assert A.kernel_info.slow_paths == upright.kernel_info.slow_paths
    f, g = as_numpy(noise(upright.domain)), as_numpy(noise(upright.range))
    assert_close(A(f.transpose(order)), apply(upright, f).transpose(bins), 1e-12)
    assert_close(A.adjoint(g.transpose(bins)), apply(upright.adjoint, g).transpose(order), 1e-12)


def test_auto_minds_every_view():
    turn, widths = np.linspace(0, np.pi, 1500), np.full((1500, 1), 4.0)
    u = np.column_stack([np.cos(turn), np.sin(turn)])
    space = odl.uniform_discr([-64, -64], [64, 64], (128, 128))
    for width, wanted in (4, "point"), (0.5, "area"):
        widths[376] = width
        poses = {"centres": (0, 0), "u": u * widths, "directions": u[:, ::-1] * [-1, 1]}
        assert Transform.from_vectors(space, 48, **poses, pixel="auto").pixel == wanted


def test_thin_voxels_close_to_the_source_of_a_cylinder():
    space = odl.uniform_discr([-36, -7, -6], [36, 7, 6], (72, 14, 40))
    panel = part([-1.2, -36], [1.2, 36], (64, 80))
    geometry = tomo.ConeBeamGeometry(
        odl.nonuniform_partition([0, np.pi]), panel, 20, 40, (60, None)
    )
    A, f = Transform(space, geometry, **AREA), np.zeros(space.shape)
    f[35:37, :2, -3:] = 1
    corner = odl.uniform_discr_frompartition(space.partition[35:37, :2, -3:])
    assert_close(A(f), dense_matrix(corner, geometry, "area", "box").sum(axis=1), 1e-12)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("depth", [0.3, 0.51, 1.01])
def test_nothing_is_backprojected_where_no_ray_passes(ndim, depth):
    shape, (x, y, *z) = (64, 64, 6)[:ndim], np.eye(ndim)
    space = odl.uniform_discr(np.divide(shape, -2), np.divide(shape, 2), shape)
    with pytest.warns(UserWarning, match="level with the source.*give or take a pixel"):
        A = Transform.from_vectors(
            space, (64, 8)[: ndim - 1], 80 * y, x, *z, sources=(-19.5 - depth) * y, pixel="auto"
        )
    x, y = space.meshgrid[:2]
    beside = np.abs(x) - 0.5 > (y + 20 + depth) * 32 / (99.5 + depth) + 0.5
    found = apply(A.adjoint, A.range.one())
    assert not (found * beside).any()
    assert found[31:33, 14:].any(axis=(0, *range(2, ndim))).all()


def test_the_band_limited_pixel_names_a_slip_of_units():
    space = odl.uniform_discr([-1e-9] * 2, [1e-9] * 2, (32, 32))
    with pytest.raises(ValueError, match=r"only \S+e-10 bins wide.*same unit"):
        Transform(space, parallel(), pixel="sinc")
    small = odl.uniform_discr([-0.01] * 2, [0.01] * 2, (32, 32))
    assert "far smaller" in str(Transform(small, parallel(), pixel="sinc").kernel_info)
    assert "far smaller" not in str(Transform(square(), parallel(), pixel="sinc").kernel_info)


@pytest.mark.parametrize("column", [0, 20, -1])
def test_a_nan_on_a_rolled_panel_stays_near_its_rays(column):
    space = odl.uniform_discr([-40, -4, -100], [40, 4, 100], (80, 8, 200), dtype="float32")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.ResolutionWarning)
        A = Transform.from_vectors(
            space, (40, 220), (0, 0, 0), (1, 0, 0.2), (-0.2, 0, 1), directions=(0, 1, 0), **AREA
        )
    data = np.ones(A.range.shape)
    data[:, column] = np.nan
    x, _, z = space.meshgrid
    apart = np.abs((x + 0.2 * z) / 1.04 + 19.5 - column % 40)
    assert 0 < (np.isnan(apply(A.adjoint, data)) * apart).max() < 3


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("side", [8, 16])
def test_a_long_volume_seen_end_on(axis, side):
    shape, steps = np.roll([2048, side, side], axis), np.roll(np.eye(3), axis, axis=1)
    space = odl.uniform_discr(shape / -2, shape / 2, shape, dtype="float32")
    A = Transform.from_vectors(space, (64, 64), (0, 0, 0), *steps[1:], directions=steps[0], **AREA)
    assert apply(A, np.full(shape, 0.1))[0, 28:36, 28:36] == pytest.approx(204.8, rel=1e-5)


@pytest.mark.sweep
def test_tipped_panels_with_the_source_close_to_the_volume():
    """Voxels next to the source cast shadows that are wider than the whole panel."""
    space = odl.uniform_discr([-8, -9.5, -34], [6, 8, 36], (11, 17, 65))
    pose = np.array([(-23.3, 0.7, -52.3), (0.92, 0.003, -0.2), (-0.003, 0.94, 0.003)])
    rng = np.random.default_rng(0)
    poses = [(pose, (8.9, 0, 41.4))]
    for distance in np.linspace(1, 20, 40):
        source = np.array([6, 0, 36]) + distance * np.array([0.47, rng.normal(0, 0.1), 0.88])
        poses.append((pose + rng.normal(0, [[3], [0.02], [0.02]], (3, 3)), source))
    for (centre, u, v), source in poses:
        with warnings.catch_warnings(action="ignore"):
            A = Transform.from_vectors(space, (7, 66), centre, u, v, sources=source, **AREA)
        matrix, kernels = pd.as_sparse_matrix(A), pd.as_linear_operator(A)
        f, g = rng.random(matrix.shape[1]), rng.random(matrix.shape[0])
        assert_close(kernels @ f, matrix @ f, 1e-11)
        assert_close(kernels.T @ g, matrix.T @ g, 1e-11)
