"""The kernels against dense matrices of the formulas."""

import numpy as np
import odl
import pytest
from helpers import (
    PATHS,
    TOLERANCE,
    apply,
    arc,
    assert_close,
    cone,
    cube,
    cylinder,
    fan,
    noise,
    parallel,
    part,
    square,
    stack,
    sweep,
    use_kernels_of,
    wobble,
    wobble_3d,
)
from numpy.testing import assert_array_equal
from reference import dense_matrix, paper_matrix

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy, dtype_of, tomo
from odl_pixeldriven._projection.kernels.simd.cpu import has_neon

ANGLES = odl.nonuniform_partition(np.deg2rad([0, 17, 45, 90, 133, 180, 251]))
MODELS = [
    ("point", "hat"),
    ("point", "quadratic"),
    ("area", "box"),
    ("area", "hat"),
    ("area", "quadratic"),
]


def assert_matches(A, matrix):
    tolerance = TOLERANCE[dtype_of(A.domain).name]
    f, g = as_numpy(noise(A.domain)), as_numpy(noise(A.range))
    assert_close(apply(A, f), matrix @ f.ravel(), tolerance)
    cells = [np.diff(edges) for edges in A.geometry.motion_partition.cell_boundary_vecs]
    cells = cells[0] if len(cells) == 1 else np.outer(*cells)
    weighted = (g.reshape(cells.size, -1) * cells.reshape(-1, 1)).ravel()
    scale = A.geometry.det_partition.cell_volume / A.domain.cell_volume
    assert_close(apply(A.adjoint, g), scale * (matrix.T @ weighted), tolerance)


def problem(beam, ratio, dtype, shape=(37, 53)):
    """A non-square image, and an off-centre detector narrower than it, `ratio` bins per pixel."""
    space = odl.uniform_discr([-0.74, -1.06], [0.74, 1.06], shape, dtype=dtype)
    width = space.cell_sides[0] / ratio * {"parallel": 1, "fan": 2, "arc": 2 / 5}[beam]
    count = int(np.ceil(1.9 * ratio / space.cell_sides[0]))
    bins = part(-0.45 * count * width, 0.55 * count * width, count)
    if beam == "parallel":
        return space, tomo.Parallel2dGeometry(ANGLES, bins)
    return space, tomo.FanBeamGeometry(ANGLES, bins, 3, 3, 5 if beam == "arc" else None)


@pytest.mark.parametrize(
    ("path", "beam", "dtype"),
    [(PATHS[0], beam, dtype) for beam in ("parallel", "fan") for dtype in ("float32", "float64")]
    + sweep(
        *(
            (path, *case)
            for path in PATHS[1:]
            for case in (("parallel", "float32"), ("fan", "float64"))
        )
    ),
)
def test_papers_sums_at_any_ratio(monkeypatch, path, beam, dtype):
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", path)
    # Past a ratio of 3, float32 runs the float64 kernels, which one path is enough to show.
    widest = (4, 8) if dtype == "float64" or path == PATHS[0] else ()
    for ratio in 1 / 50, 1 / 7, 0.5, 1, 1.3, 2, 2.99, *widest:
        space, geometry = problem(beam, ratio, dtype)
        A = pd.PixelDrivenRayTransform(space, geometry)
        if path != PATHS[0]:
            use_kernels_of(A, pd.PixelDrivenRayTransform(*problem(beam, 1, dtype)))
        assert A.kernel_info.simd == path
        assert_matches(A, paper_matrix(space, geometry))


@pytest.mark.parametrize("make", [parallel, fan])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_entry_of_both_matrices(make, dtype):
    space = odl.uniform_discr([-1, -0.3], [1, 0.3], (35, 9), dtype=dtype)
    A = pd.PixelDrivenRayTransform(space, make(views=4, bins=83))
    matrix = paper_matrix(space, A.geometry)
    columns = [apply(A, e.reshape(space.shape)).ravel() for e in np.eye(space.size)]
    rows = [apply(A.adjoint, e.reshape(A.range.shape)).ravel() for e in np.eye(A.range.size)]
    assert_close(np.transpose(columns), matrix, TOLERANCE[dtype])
    assert_close(np.array(rows), matrix * A.range.cell_volume / space.cell_volume, TOLERANCE[dtype])


# Over the list, models meet every beam, path and precision, without compiling the whole product.
# The paper's own two are above, and an arc adds nothing to the quadratic.
CASES = [
    (
        beam,
        *model,
        PATHS[(m + b) % len(PATHS)],
        ["float32", "float64"][m % 2 if b < 2 else 1 - m % 2],
    )
    for m, model in enumerate(MODELS)
    for b, beam in enumerate(["parallel", "fan", "arc"])
    if (m, beam) not in {(0, "parallel"), (0, "fan"), (1, "arc"), (4, "arc")}
]


@pytest.mark.parametrize(("beam", "pixel", "profile", "path", "dtype"), CASES)
@pytest.mark.sweep
def test_pixel_models_and_profiles(monkeypatch, beam, pixel, profile, path, dtype):
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", path)
    model = {"pixel": pixel, "profile": profile}
    usual = pd.PixelDrivenRayTransform(*problem(beam, 2.9 if beam == "fan" else 1, dtype), **model)
    for ratio in 1 / 50, 0.4, 1, 2.9 if dtype == "float32" else 8:
        space, geometry = problem(beam, ratio, dtype, shape=(23, 33))
        A = use_kernels_of(pd.PixelDrivenRayTransform(space, geometry, **model), usual)
        assert_matches(A, dense_matrix(space, geometry, pixel, profile))


@pytest.mark.parametrize(
    "geometry",
    [
        parallel(det_pos_init=(1, 1), det_axis_init=(1, 0.3), translation=(0.2, -0.1)),
        fan(src_shift_func=wobble, det_shift_func=wobble, det_axis_init=(-1, 0.2)),
        arc(radius=3, src_shift_func=wobble, translation=(0.1, 0.2)),
        arc(radius=40, det_axis_init=(-1, 0)),
        tomo.FanBeamGeometry(part(0, 6, 9), part(-1.3, 1.4, 30), 1.8, 1, 2.8),
    ],
)
def test_odd_geometries(geometry):
    space = odl.uniform_discr([-0.8, -1.1], [1.1, 0.7], (41, 19))
    assert_matches(pd.PixelDrivenRayTransform(space, geometry), dense_matrix(space, geometry))


@pytest.mark.parametrize(("pixel", "profile"), [MODELS[0], MODELS[2]])
@pytest.mark.parametrize("ratio", [0.7, 1, 1.45])
def test_a_far_source_with_its_tall_bands_and_large_tiles(pixel, profile, ratio):
    space = odl.uniform_discr([-1, -0.6], [1, 0.6], (135, 81), dtype="float32")
    detector = part(-1.7, 2.3, int(135 * ratio))
    geometry = tomo.FanBeamGeometry(ANGLES, detector, 13, 13)
    A = pd.PixelDrivenRayTransform(space, geometry, pixel=pixel, profile=profile)
    assert A._engine.projector._edge == 64
    assert_matches(A, dense_matrix(space, geometry, pixel, profile))


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_spaces(dtype):
    A = pd.PixelDrivenRayTransform(square(dtype=dtype), fan())
    assert_matches(A, paper_matrix(A.domain, A.geometry))


@pytest.mark.parametrize("make", [parallel, fan])
@pytest.mark.parametrize(("n", "views", "bins"), [(1, 1, 1), (1, 5, 7), (9, 1, 7), (9, 5, 1)])
def test_sizes_of_one(make, n, views, bins):
    A = pd.PixelDrivenRayTransform(square(n), make(views, bins))
    assert_matches(A, paper_matrix(A.domain, A.geometry))


@pytest.mark.parametrize("radius", [1.3, 0.9, 0.5])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pixels_outside_the_sources_circle_are_left_out(radius, dtype):
    space, geometry = square(45, dtype), tomo.FanBeamGeometry(ANGLES, part(-4, 4, 31), radius, 2)
    with pytest.warns(UserWarning, match="source's circle"):
        A = pd.PixelDrivenRayTransform(space, geometry)
    assert_matches(A, paper_matrix(space, geometry))
    outside = sum(x * x for x in space.meshgrid) >= radius**2
    assert np.isfinite(apply(A, np.where(outside, np.nan, 1.0))).all()
    assert not apply(A.adjoint, A.range.one())[outside].any()


def test_few_views_of_a_large_image_and_many_of_a_small_one():
    for n, geometry in (600, parallel(2, 5)), (5, fan(700, 9)):
        A = pd.PixelDrivenRayTransform(square(n), geometry)
        assert_matches(A, paper_matrix(A.domain, geometry))


def test_float32_stays_close_to_float64_on_a_large_image():
    for geometry in parallel(5, 3072), fan(5, 3072), parallel(4, 3):
        single, double = (
            pd.PixelDrivenRayTransform(square(2048, t), geometry) for t in ("float32", "float64")
        )
        for values in as_numpy(noise(single.domain)), np.full((2048, 2048), 0.1, "float32"):
            assert_close(single(values), double(values), 1e-5)
        g = as_numpy(noise(single.range))
        assert_close(single.adjoint(g), double.adjoint(g), 1e-5)


@pytest.mark.parametrize(("pixel", "profile"), [MODELS[0], MODELS[2]])
@pytest.mark.parametrize(("radius", "bins"), [(1.9, 800), (9, 1300)])
@pytest.mark.sweep
def test_float32_stays_close_to_float64_at_every_pixel_of_one_view(pixel, profile, radius, bins):
    """Nothing averages the rounding here: next to the source, or in the corners of large tiles."""
    angle = odl.nonuniform_partition([0.7], min_pt=0, max_pt=1)
    geometry = tomo.FanBeamGeometry(angle, part(-3, 3, bins), radius, radius)
    single, double = (
        pd.PixelDrivenRayTransform(square(300, t), geometry, pixel=pixel, profile=profile)
        for t in ("float32", "float64")
    )
    assert "float64" not in str(single.kernel_info)
    g = as_numpy(noise(single.range))
    assert_close(single.adjoint(g), double.adjoint(g), 1e-5)


PANEL = part([-1.6, -1.2], [1.4, 1.5], (13, 29))
VOLUMES = {
    "cone": cone(3, (11, 37)),
    "helix": cone(5, pitch=3, axis=(1, 2, 3), src_shift_func=wobble_3d, det_shift_func=wobble_3d),
    "upside down": cone(3, (11, 37), pitch=1, det_axes_init=[(1, 0, 0), (0, 0, -1)]),
    "fine bins": tomo.ConeBeamGeometry(
        part(0, 6, 2), part([-0.2, -0.6], [0.1, 0.7], (7, 60)), 4, 4
    ),
    "coarse rows": cone(3, (1, 14)),
    "rolled": cone(3, (31, 57), det_axes_init=[(1, 0, 0.03), (-0.03, 0, 1)]),
    "tipped": cone(3, (11, 37), det_axes_init=[(1, 0, 0), (0, 0.05, 1)]),
    "cylinder": cylinder(3, (11, 37), pitch=2, src_shift_func=wobble_3d),
    "tilted cylinder": cylinder(3, (11, 17), radius=4, axis=(1, 0, 0)),
    "tilted": tomo.Parallel3dAxisGeometry(part(0, 3, 3), PANEL, axis=(1, 0.2, 0.4)),
    "skew": tomo.Parallel3dAxisGeometry(
        part(0, 3, 3), PANEL, det_axes_init=[(1, 0, 0), (0.4, 0, 1)]
    ),
    "euler": tomo.Parallel3dEulerGeometry(part([0, 0], [3, 2], (2, 2)), PANEL),
}
TILTED = "rolled", "tipped", "tilted", "skew"
VOLUME_CASES = [
    (name, "point", "hat", PATHS[0], "float64") for name in VOLUMES if name not in TILTED
]
VOLUME_CASES += [
    *((name, "area", "box", PATHS[0], "float32") for name in VOLUMES),
    ("cone", "point", "hat", PATHS[0], "float32"),
]
VOLUME_CASES += sweep(
    *((name, "point", "hat", PATHS[0], "float64") for name in TILTED),
    ("rolled", "point", "quadratic", PATHS[1 % len(PATHS)], "float32"),
    ("cone", "area", "quadratic", PATHS[1 % len(PATHS)], "float32"),
    ("cone", "area", "hat", PATHS[-1], "float32"),
    ("helix", "area", "hat", PATHS[-1], "float32"),
)


@pytest.mark.parametrize(("name", "pixel", "profile", "path", "dtype"), VOLUME_CASES)
def test_volumes(monkeypatch, name, pixel, profile, path, dtype):
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", path)
    space = odl.uniform_discr([-0.4, -0.2, -1], [0.5, 0.3, 1.1], (9, 5, 35), dtype=dtype)
    A = pd.PixelDrivenRayTransform(space, VOLUMES[name], pixel=pixel, profile=profile)
    assert A.kernel_info.kernel == "3D"
    assert_matches(A, dense_matrix(space, VOLUMES[name], pixel, profile))


def tilted_scan(seed, dtype, **model):
    """A panel with any small roll, seen from above or not, whose bins are coarse or fine."""
    rng = np.random.default_rng(seed)
    shape, pitch = (
        np.array([*rng.integers(2, 11, 2), rng.choice([3, 40])]),
        10 ** rng.uniform(-0.4, 0.8),
    )
    space = odl.uniform_discr(-shape / 2, shape / 2, shape, dtype=dtype)
    roll, tip = rng.normal(0, 0.03), rng.choice([0, 0.01, 0.5])
    axes = (1, 0, roll), (-roll, tip, rng.choice([-1, 1]))
    bins = np.ceil(np.array([20, 2 * shape[2] + 8]) / pitch * rng.uniform(0.4, 1, 2)).astype(int)
    panel = part(-0.4 * bins * pitch, 0.6 * bins * pitch, bins)
    geometry = tomo.ConeBeamGeometry(part(0, 5, 2), panel, 90, 90, det_axes_init=axes)
    return pd.PixelDrivenRayTransform(space, geometry, **model)


@pytest.mark.parametrize(
    ("pixel", "profile", "dtype"), [("area", "box", "float32"), ("point", "hat", "float64")]
)
@pytest.mark.sweep
def test_rolled_and_tipped_panels(pixel, profile, dtype):
    notes = ""
    for seed in range(16):
        A = tilted_scan(seed, dtype, pixel=pixel, profile=profile)
        assert_matches(A, dense_matrix(A.domain, A.geometry, pixel, profile))
        notes += str(A.kernel_info)
    assert notes.count("is rolled") >= 3 or (PATHS[0] == "portable" and not has_neon())
    assert notes.count("is tipped") >= 3 or PATHS[0] != "avx512"


@pytest.mark.parametrize("shift", [-6e-7, -2e-7, -6e-8, 6e-8, 2e-7])
def test_rows_that_meet_rolled_lines_within_rounding_of_a_voxel(shift):
    """Thin voxels take several turns, which must all round such a row's place the same way."""
    space = odl.uniform_discr([-1.5, -1, -20], [1.5, 1, 20], (3, 2, 40), dtype="float32")
    axes = (np.cos(0.02), 0, np.sin(0.02)), (-np.sin(0.02), 0, np.cos(0.02))
    for pitch in np.arange(2, 5, 0.5) * np.cos(0.02):
        half = np.array([2.5, 7.5]) * pitch
        panel, views = part(shift - half, shift + half, (5, 15)), odl.nonuniform_partition([0, 3])
        geometry = tomo.Parallel3dAxisGeometry(views, panel, det_axes_init=axes)
        A = pd.PixelDrivenRayTransform(space, geometry, pixel="area", profile="box")
        assert_matches(A, dense_matrix(space, geometry, "area", "box"))


def test_a_thin_plate_seen_steeply_from_nearby():
    """The rows at the edge of its shadow meet its lines beyond their ends, at another depth."""
    space = odl.uniform_discr([-2, -2, -1], [2, 2, 1], (4, 4, 2), dtype="float32")
    pose = {"src_to_det_init": (0, 0.75, -0.66), "det_axes_init": [(1, 0, 0), (0, 0.66, 0.75)]}
    for pitch in np.linspace(2, 2.8, 9):
        panel = part([-3 * pitch, -4 * pitch], [3 * pitch, 4 * pitch], (6, 8))
        geometry = tomo.ConeBeamGeometry(part(0, 5, 3), panel, 20, 0, **pose)
        A = pd.PixelDrivenRayTransform(space, geometry, pixel="area", profile="box")
        assert_matches(A, dense_matrix(space, geometry, "area", "box"))


@pytest.mark.parametrize(("pixel", "profile"), [MODELS[2], *sweep(MODELS[0])])
def test_an_arc_that_is_centred_on_a_far_source(pixel, profile):
    space = odl.uniform_discr([-30, 60], [45, 130], (75, 70), dtype="float32")
    geometry = tomo.FanBeamGeometry(ANGLES, part(-0.25, 0.3, 150), 420, 300, 720)
    A = pd.PixelDrivenRayTransform(space, geometry, pixel=pixel, profile=profile)
    assert "arc" not in str(A.kernel_info)
    assert_matches(A, dense_matrix(space, geometry, pixel, profile))
    beside = tomo.FanBeamGeometry(ANGLES, geometry.det_partition, 420, 300, 720.001)
    assert "not centred" in str(pd.PixelDrivenRayTransform(space, beside).kernel_info)


@pytest.mark.parametrize("slices", [3, 17, 40])
def test_stacks(slices):
    space, geometry = cube((11, 9, slices)), stack(slices, views=4, bins=13)
    A = pd.PixelDrivenRayTransform(space, geometry)
    assert A.kernel_info.kernel.startswith("stack")
    assert_matches(A, dense_matrix(space, geometry))


def test_stacks_whose_slices_lie_one_after_the_other():
    A = pd.PixelDrivenRayTransform(cube((70, 33, 35)), stack(35, views=150, bins=50))
    for B in A, A.adjoint:
        x, out = as_numpy(noise(B.domain)), np.full(B.range.shape, np.nan, order="F")
        B._multiply(np.asfortranarray(x), out)
        assert_array_equal(out, apply(B, x))


@pytest.mark.parametrize("axis", [(1, 2, 2), (0, 0, 1)])
def test_voxels_that_come_level_with_the_source_are_left_out(axis):
    space = cube((9, 8, 21))
    geometry = tomo.ConeBeamGeometry(part(0, 6, 5), PANEL, 0.9, 0.5, axis=axis)
    with pytest.warns(UserWarning, match="level with the source"):
        A = pd.PixelDrivenRayTransform(space, geometry)
    sources, ends = geometry.src_position(geometry.angles), geometry.det_refpoint(geometry.angles)
    inside = (((space.points()[:, None] - sources) * (ends - sources)).sum(-1) > 0).all(axis=1)
    assert 0.3 < inside.mean() < 0.9
    assert_matches(A, dense_matrix(space, geometry) * inside)
    assert_close(A.subset([1])(space.one()), apply(A, space.one())[[1]], 1e-12)


def test_a_plate_above_a_circling_source_keeps_its_voxels():
    space = odl.uniform_discr([-1, -1, -0.1], [1, 1, 0.1], (12, 12, 3))
    geometry = tomo.ConeBeamGeometry(
        part(0, 2 * np.pi, 5),
        PANEL,
        0.8,
        0,
        src_shift_func=lambda a: np.array([[0.0, 0.0, -4.0]]),
        det_shift_func=lambda a: np.array([[0.0, 0.0, 0.5]]),
        det_axes_init=[(1, 0, 0), (0, 1, 0)],
    )
    assert_matches(pd.PixelDrivenRayTransform(space, geometry), dense_matrix(space, geometry))


def test_float32_stays_close_to_float64_in_a_cone_with_fine_bins():
    single, double = (
        pd.PixelDrivenRayTransform(cube(128, t), cone(20, (400, 400)))
        for t in ("float32", "float64")
    )
    f, g = as_numpy(noise(single.domain)), as_numpy(noise(single.range))
    assert_close(single(f), double(f), 1e-5)
    assert_close(single.adjoint(g), double.adjoint(g), 1e-5)
