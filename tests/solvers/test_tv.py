"""`reconstruct_tv`."""

import tracemalloc
from functools import partial

import numpy as np
import odl
import pytest
from helpers import (
    OLD_ODL,
    apply,
    assert_close,
    cone,
    cube,
    fan,
    noise,
    parallel,
    part,
    relative,
    square,
    stack,
)
from scipy import ndimage

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo
from odl_pixeldriven._operators.lookup import engine_of
from odl_pixeldriven._projection.projectors.fourier import FourierProjector
from odl_pixeldriven._solvers import surrogate
from odl_pixeldriven._solvers.margin import margins_for
from odl_pixeldriven._solvers.measurement import Measurement
from odl_pixeldriven._solvers.tv import cross_validation

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The composition", "ignore::odl_pixeldriven.ResolutionWarning"
)

functionals = odl.solvers if OLD_ODL else odl.functionals


def with_noise(A):
    blob = 1.0 * (sum((x - 0.1) ** 2 for x in A.domain.meshgrid) < 0.5) - 0.1
    return apply(A, blob) + 0.05 * as_numpy(noise(A.range))


def by_odl(A, data, weight, weights, nonnegative):
    """The docstring's objective, times the squared norm of the image of ones, by ODL's PDHG."""
    root = A.range.element(np.sqrt(weights) * np.ones(A.range.shape))
    B, data, one = root * A, root * A.range.element(data), A.domain.one()
    size = float(B(one).norm() / one.norm())
    level, h, n = (
        float(data.norm() / B(one).norm()),
        np.median(A.domain.cell_sides),
        np.median(A.domain.shape),
    )
    gradient, bound = (
        odl.Gradient(A.domain, pad_mode="symmetric"),
        float(2 * np.linalg.norm(1 / A.domain.cell_sides)),
    )
    terms = functionals.SeparableSum(
        0.5 * functionals.L2NormSquared(A.range).translated(data / size),
        float(weight * level * h / n * bound) * functionals.GroupL1Norm(gradient.range),
    )
    keep = (functionals.IndicatorNonnegativity if nonnegative else functionals.ZeroFunctional)(
        A.domain
    )
    x, L = A.domain.zero(), odl.BroadcastOperator((1 / size) * B, (1 / bound) * gradient)
    odl.solvers.pdhg(x, keep, terms, L, 700, 2.5, 0.2)
    return x


UNEVEN = pd.PixelDrivenRayTransform.from_angles(
    square(20), np.arange(18) ** 1.3 / 14, part(-1.5, 1.5, 30)
)


@pytest.mark.parametrize(
    ("A", "weights", "nonnegative"),
    [
        (
            pd.PixelDrivenRayTransform(odl.uniform_discr([-1, -1], [1, 1], (17, 24)), fan(20, 30)),
            None,
            True,
        ),
        (UNEVEN, np.maximum(np.random.default_rng(0).uniform(-0.5, 3, (18, 30)), 0), False),
        (pd.PixelDrivenRayTransform(cube((9, 10, 8)), cone(12)), None, True),
    ],
)
def test_finds_the_minimiser_of_odls_pdhg(A, weights, nonnegative):
    data, options = with_noise(A), {"ray_weights": weights, "nonnegative": nonnegative}
    wanted = by_odl(A, data, 0.3, 1.0 if weights is None else weights, nonnegative)
    assert (
        relative(pd.reconstruct_tv(A, data, 0.3, steps=400, tolerance=0, **options), wanted) < 0.002
    )
    steps = []
    assert (
        relative(pd.reconstruct_tv(A, data, 0.3, callback=steps.append, **options), wanted) < 0.01
    )
    assert 1 < len(steps) < 100


def test_units_only_rescale_the_result():
    def solve(unit, size):
        space = odl.uniform_discr([-unit] * 2, [unit] * 2, (32, 32), dtype="float32")
        A = pd.PixelDrivenRayTransform.from_angles(
            space, np.arange(12) * 0.26, part(-1.5 * unit, 1.5 * unit, 40)
        )
        return as_numpy(pd.reconstruct_tv(A, data * size, steps=20, tolerance=0)) * (unit / size)

    data = exact.sinogram(exact.shepp_logan(), parallel())
    for unit, size in (1e-6, 1), (1e4, 1e-9), (1, 1e12):
        assert_close(solve(unit, size), solve(1, 1), 1e-3)


@pytest.mark.parametrize(
    ("space", "geometry", "pixel"),
    [(square(32, "float32"), parallel(), "sinc"), (cube((32, 32, 1), "float32"), stack(1), "auto")],
)
def test_masks_start_progress_and_threads(space, geometry, pixel):
    A = pd.PixelDrivenRayTransform(space, geometry, pixel=pixel)
    data, seen = with_noise(A), []
    alive = np.ones(data.shape[1:], bool)
    alive[11] = False
    wanted = pd.reconstruct_tv(A, data, ray_weights=alive, progress=seen.append)
    assert seen == sorted(seen)
    assert seen[-1] == 1
    data[:, 11], start = np.nan, wanted.copy()
    assert_close(pd.reconstruct_tv(A, data, ray_weights=alive), wanted, 0)
    assert (
        relative(pd.reconstruct_tv(A, data, x0=start, ray_weights=np.isfinite(data)), wanted) < 0.02
    )
    assert_close(start, wanted, 0)
    with pytest.raises(ValueError, match=r"`data\[0, 11.*` is NaN"):
        pd.reconstruct_tv(A, data)
    assert not as_numpy(pd.reconstruct_tv(A, A.range.zero())).any()


def test_warns_if_steps_that_the_user_did_not_set_run_out():
    data = with_noise(UNEVEN)
    with pytest.warns(
        UserWarning, match=r"in 250 iterations.* an estimated \S+% from the minimiser"
    ):
        pd.reconstruct_tv(UNEVEN, data, 1e-4, tolerance=1e-6)
    pd.reconstruct_tv(UNEVEN, data, 1e-4, tolerance=1e-6, steps=250)


@pytest.mark.parametrize("textured", [False, True])
@pytest.mark.parametrize(
    ("views", "sigma"), [(20, 0), (180, 0), (45, 0.01), (360, 0.03), (90, 0.1)]
)
def test_the_automatic_weight_is_near_the_best(views, sigma, textured):
    rng, phantom = np.random.default_rng(0), exact.shepp_logan()
    if textured:
        spots = zip(rng.uniform(-0.3, 0.3, 150), rng.uniform(-0.55, 0.55, (150, 2)), strict=True)
        phantom = [*exact.disc(0.9), *(exact.Ellipse(v, (0.04, 0.06), c) for v, c in spots)]
    A = pd.PixelDrivenRayTransform(square(80, "float32"), parallel(views, 120), pixel="auto")
    fine = pd.PixelDrivenRayTransform(
        square(240, "float32"), A.geometry, pixel="area", profile="box"
    )
    data, truth = (
        apply(fine, exact.cell_averages(phantom, fine.domain)),
        exact.cell_averages(phantom, A.domain),
    )
    data = data + rng.normal(0, sigma * data.max(), data.shape)
    weight = pd.tv_weight(A, data)
    errors = [
        relative(pd.reconstruct_tv(A, data, weight * 3**n, steps=60), truth) for n in range(-2, 3)
    ]
    assert errors[2] < 1.35 * min(errors)
    assert relative(pd.reconstruct_tv(A, data, "auto", steps=60), truth) == errors[2]
    data[:, 50] = np.nan
    assert pd.tv_weight(A, data, ray_weights=np.isfinite(data)) == pytest.approx(weight, rel=0.3)


def test_held_out_views_correct_the_weight_of_a_foam_with_few_views(monkeypatch):
    A = pd.PixelDrivenRayTransform(square(96, "float32"), parallel(50, 140), pixel="auto")
    fine = pd.PixelDrivenRayTransform(
        square(192, "float32"), A.geometry, pixel="area", profile="box"
    )
    pores = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(192, 192)), 2) > 0
    x, y = fine.domain.meshgrid
    image = ((0.1 + pores) * (x * x + y * y < 0.7)).astype("float32")
    data, truth = apply(fine, image), image.reshape(96, 2, 96, 2).mean(axis=(1, 3))
    weights = "auto", *2.0 ** np.arange(-5, 1)
    errors = [relative(pd.reconstruct_tv(A, data, weight, steps=100), truth) for weight in weights]
    assert errors[0] < 1.2 * min(errors)
    monkeypatch.setattr("odl_pixeldriven._solvers.tv.cross_validation.LARGEST_COST", 0)
    assert relative(pd.reconstruct_tv(A, data, "auto", steps=100), truth) > 1.2 * errors[0]


def test_a_margin_for_a_long_object():
    A = pd.PixelDrivenRayTransform(cube(32, "float32"), cone(60, (48, 36)), pixel="auto")
    u, v = A.geometry.det_grid.meshgrid
    chords = 2 * np.sqrt(
        np.maximum(0.7**2 - (4 * u) ** 2 / (64 + u**2), 0) * (1 + v**2 / (64 + u**2))
    )
    data = np.broadcast_to(chords, A.range.shape)
    with pytest.warns(UserWarning, match='past the image along axis 2.*margin="auto"'):
        assert as_numpy(pd.reconstruct_tv(A, data))[12:20, 12:20, 0].mean() > 1.3
    for margin in "auto", (0, 0, 16):
        found = as_numpy(pd.reconstruct_tv(A, data, margin=margin))
        assert found[12:20, 12:20].mean(axis=(0, 1)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("pixel", ["auto", "sinc"])
def test_a_margin_for_a_wide_object(pixel):
    geometry = tomo.Parallel2dGeometry(part(0, np.pi, 120), part(-0.5, 0.5, 64))
    space = odl.uniform_discr([-0.5] * 2, [0.5] * 2, (64, 64), dtype="float32")
    A, phantom = pd.PixelDrivenRayTransform(space, geometry, pixel=pixel), exact.shepp_logan()
    data, truth = exact.sinogram(phantom, A), as_numpy(exact.cell_averages(phantom, space))
    inside = sum(x * x for x in space.meshgrid) < 0.5**2

    def error(x):
        return (as_numpy(x) - truth)[inside].std() / np.sqrt(np.mean(truth[inside] ** 2))

    with pytest.warns(UserWarning, match="reaches past the image"):
        assert error(pd.reconstruct_tv(A, data, 0.1, steps=50)) > 0.3
    assert error(pd.reconstruct_tv(A, data, "auto", margin="auto")) < 0.07


def test_an_object_within_the_image_gets_no_margin():
    A = pd.PixelDrivenRayTransform(square(32, "float32"), fan(40, 50), pixel="auto")
    pd.reconstruct_tv(A, A(A.domain.one()))  # it fills the image, but needs no warning
    data = exact.sinogram(exact.disc(0.8), A)
    plain = pd.reconstruct_tv(A, data, steps=20)
    assert_close(pd.reconstruct_tv(A, data, steps=20, margin="auto"), plain, 0)


def test_memory_and_equal_bits():
    A, B = (
        pd.PixelDrivenRayTransform(cube(72, "float32"), cone(40, (80, 80)), pixel="auto", threads=n)
        for n in (2, 1)
    )
    data = with_noise(A)
    wanted = pd.reconstruct_tv(B, data, steps=2, ray_weights=data > -0.1)
    mask = data > -0.1
    tracemalloc.start()
    found = pd.reconstruct_tv(A, data, steps=2, ray_weights=mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 8 * as_numpy(found).nbytes + 3 * data.nbytes
    assert_close(found, wanted, 0)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        (
            "`A` is on complex",
            {"A": pd.PixelDrivenRayTransform(square(20, "complex64"), parallel(18, 30))},
        ),
        ("`data` .* transposed", {"data": np.ones((30, 18))}),
        ("`weight` is 0", {"weight": 0}),
        ("`weight` is 'best'", {"weight": "best"}),
        ("`margin` is 0.5", {"margin": 0.5}),
        ("`x0` holds NaN", {"x0": np.full((20, 20), np.nan)}),
        ("`ray_weights` has the shape", {"ray_weights": np.ones(18)}),
        ("`ray_weights` must be", {"ray_weights": -np.ones(30)}),
    ],
)
def test_refuses(message, arguments):
    with pytest.raises(ValueError, match=message):
        pd.reconstruct_tv(**({"A": UNEVEN, "data": np.ones((18, 30))} | arguments))


def test_the_automatic_weight_of_a_scan_too_large_for_cross_validation():
    A = pd.PixelDrivenRayTransform(square(384, "float32"), parallel(300, 420), pixel="auto")
    assert A.domain.size * 300 > cross_validation.LARGEST_COST
    clean = as_numpy(exact.sinogram(exact.shepp_logan(), A, average=False))
    data = np.random.default_rng(0).normal(clean, 0.03 * clean.max())
    truth, weight = exact.cell_averages(exact.shepp_logan(), A.domain), pd.tv_weight(A, data)
    errors = [relative(pd.reconstruct_tv(A, data, weight * 2.5**n), truth) for n in (-1, 0, 1)]
    assert errors[1] < 1.2 * min(errors)


def test_fine_detail_in_few_views_is_not_taken_for_noise():
    A, finer = (  # data of `A` itself would want no weight at all
        pd.PixelDrivenRayTransform(square(n, "float32"), fan(45, 70), pixel="area", profile="box")
        for n in (64, 128)
    )
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 2.6)
    fine = (field > 0) * (sum(x * x for x in finer.domain.meshgrid) < 0.85)
    data, foam = finer(fine.astype("float32")), fine.reshape(64, 2, 64, 2).mean(axis=(1, 3))
    found, others = (
        [relative(pd.reconstruct_tv(A, data, weight, steps=60), foam) for weight in weights]
        for weights in (["auto"], [0.03, 0.1, 0.3, 1])
    )
    assert found[0] < 1.6 * min(others)


@pytest.mark.parametrize("slices", [0, 2])
def test_a_coarse_start_is_nearer_and_leads_to_the_same_minimiser(slices, monkeypatch):
    monkeypatch.setattr("odl_pixeldriven._solvers.tv.coarse.SMALLEST_IMAGE", 0)
    flat = pd.PixelDrivenRayTransform(
        square(100, "float32"), tomo.Parallel2dGeometry(part(0, np.pi, 60), part(-1, 1, 100))
    )
    data = pd.exact.sinogram(pd.exact.disc(1.1), flat).data + 0.05 * noise(flat.range).data
    data[:, 30], space, geometry = np.nan, flat.domain, flat.geometry
    if slices:
        space, data = cube((100, 100, slices), "float32"), np.stack([data, 2 * data], axis=2)
        panel = part([-1, -1], [1, 1], (100, slices))
        geometry = tomo.Parallel3dAxisGeometry(geometry.motion_partition, panel)
    A = pd.PixelDrivenRayTransform(space, geometry, pixel="area")
    solve = partial(
        pd.reconstruct_tv, A, data, ray_weights=np.isfinite(data), margin=3, tolerance=0
    )
    best = solve(steps=400, x0=space.zero())
    warm, cold = ((solve(steps=3, x0=x0) - best).norm() for x0 in (None, space.zero()))
    assert warm < 0.5 * cold
    assert (solve(steps=150) - best).norm() < 0.01 * best.norm()


@pytest.mark.parametrize("shape", [(60, 1), (60, 100)])
def test_a_restart_from_the_result_stays_near_it_and_ends_sooner(shape):
    A = pd.PixelDrivenRayTransform(square(64, "float32"), fan(60, 100), pixel="auto")
    data = exact.sinogram(exact.shepp_logan(), A).data + 0.01 * noise(A.range).data
    weights = np.ones(shape)
    weights[::8] = 0
    solve, cold, warm = partial(pd.reconstruct_tv, A, data, 0.4, ray_weights=weights), [], []
    best = solve(steps=600, tolerance=0)
    restarted = solve(x0=solve(callback=cold.append), callback=warm.append)
    assert len(warm) <= len(cold)
    assert relative(restarted, best) < 0.01


def test_a_wide_margin_on_the_coarse_grid_gives_as_good_an_image(monkeypatch):
    geometry = tomo.Parallel2dGeometry(part(0, np.pi, 150), part(-0.45, 0.45, 130))
    space = odl.uniform_discr([-0.45] * 2, [0.45] * 2, (130, 130), dtype="float32")
    A, phantom = pd.PixelDrivenRayTransform(space, geometry, pixel="auto"), exact.shepp_logan()
    data = exact.sinogram(phantom, A).data + 0.002 * noise(A.range).data
    inside = sum(x * x for x in space.meshgrid) < 0.45**2

    def error():
        image = pd.reconstruct_tv(A, data, 0.3, margin="auto", steps=80)
        return as_numpy(image - exact.cell_averages(phantom, space))[inside].std()

    quick = error()
    monkeypatch.setattr("odl_pixeldriven._solvers.tv.coarse.WIDE_MARGIN", np.inf)
    assert quick < 1.03 * error()


def test_a_thin_stack_gives_what_its_plain_layout_gives(monkeypatch):
    A = pd.PixelDrivenRayTransform(cube((30, 28, 3), "float32"), stack(3, 20, 40), pixel="auto")
    data = with_noise(A)
    thin = pd.reconstruct_tv(A, data, steps=10)
    monkeypatch.setattr("odl_pixeldriven._solvers.tv.in_memory.THIN_VOLUME", 0)
    assert_close(thin, pd.reconstruct_tv(A, data, steps=10), 1e-4)


@pytest.mark.parametrize("guess", [0.01, 0.5, 20])
@pytest.mark.parametrize("geometry", [parallel(90, 100), fan(121, 70)])
def test_a_wrong_guess_of_the_step_size_reaches_the_same_minimiser(geometry, guess, monkeypatch):
    A = pd.PixelDrivenRayTransform(square(64, "float32"), geometry, pixel="auto")
    data = with_noise(A)
    wanted = pd.reconstruct_tv(A, data, 3, steps=400, tolerance=0)
    monkeypatch.setattr("odl_pixeldriven._solvers.schedule.FIRST_BOUND", guess)
    assert relative(pd.reconstruct_tv(A, data, 3, steps=400, tolerance=0), wanted) < 0.002


def test_correlated_noise_gets_a_larger_weight_than_its_roughness_suggests():
    A = pd.PixelDrivenRayTransform(square(128, "float32"), parallel(240, 192), pixel="auto")
    data, white = exact.sinogram(exact.shepp_logan(), A).data, 0.03 * noise(A.range).data
    correlated = ndimage.gaussian_filter1d(white, 1.2, axis=1)
    assert 0.2 < pd.tv_weight(A, data + correlated) / pd.tv_weight(A, data + white) < 1


def test_specks_at_the_ends_of_the_detector_do_not_widen_the_margin():
    angles = np.arange(90) * np.pi / 90
    bins = odl.uniform_partition(-1, 1, 64)
    space = odl.uniform_discr([-0.8, -0.8], [0.8, 0.8], (50, 50), dtype="float32")
    A = pd.PixelDrivenRayTransform.from_angles(space, angles, bins, pixel="auto")
    data = pd.exact.sinogram(pd.exact.disc(0.5), A).data
    data[:, [0, -1]] = 0.1
    engine = engine_of(A)
    assert not margins_for(engine.image, Measurement.of(engine.rays, data)).any()


@pytest.mark.parametrize(
    ("space", "geometry", "rows"),
    [
        (cube((32, 32, 12), "float32"), stack(12, 45, 48), [5]),
        (cube(24, "float32"), cone(30, (36, 36)), [17, 18]),
        (cube(24, "float32"), cone(30, (36, 36)), [16, 17, 18, 19]),
    ],
)
def test_masked_rows_are_filled_from_their_neighbours(space, geometry, rows):
    A = pd.PixelDrivenRayTransform(space, geometry, pixel="auto")
    data = with_noise(A)
    data[..., rows] = np.nan
    solve = partial(pd.reconstruct_tv, A, data, ray_weights=np.isfinite(data), margin=0)
    assert relative(solve(), solve(steps=400, tolerance=0)) < 0.013


def test_an_offset_detector_with_less_than_a_turn_stops_near_the_minimiser():
    angles, detector = np.arange(200) * 1.5 * np.pi / 200, part(-0.3, 1.55, 60)
    A = pd.PixelDrivenRayTransform.from_angles(
        square(64, "float32"), angles, detector, pixel="auto"
    )
    data = exact.sinogram(exact.disc(0.8), A)
    minimiser = pd.reconstruct_tv(A, data, 2, steps=1000, tolerance=0)
    assert relative(pd.reconstruct_tv(A, data, 2), minimiser) < 0.01


def test_the_slow_oscillation_of_a_truncated_scan_with_few_views_dies_down():
    """Its updates keep their direction for a while, which must not lengthen the steps."""
    geometry = tomo.Parallel2dGeometry(part(0, np.pi, 29), part(-0.5, 0.5, 128))
    space = odl.uniform_discr([-0.5] * 2, [0.5] * 2, (128, 128), dtype="float32")
    A = pd.PixelDrivenRayTransform(space, geometry, pixel="auto")
    inside, data = np.hypot(*space.meshgrid) < 0.5, exact.sinogram(exact.disc(0.75), A)

    def solved(**options):
        return as_numpy(pd.reconstruct_tv(A, data, 0.5, margin="auto", **options))[inside]

    minimiser = solved(steps=1000, tolerance=0)
    assert relative(solved(), minimiser) < 0.013
    assert relative(solved(steps=150, tolerance=0), minimiser) < 0.005


def test_a_gap_too_wide_to_fill_in_time_gives_a_warning():
    A = pd.PixelDrivenRayTransform(cube(24, "float32"), cone(30, (36, 36)), pixel="auto")
    is_known = ~np.isin(np.arange(36), np.arange(13, 23))
    with pytest.warns(pd.ConvergenceWarning):
        pd.reconstruct_tv(A, with_noise(A), 0.1, ray_weights=is_known, margin=0)


@pytest.mark.parametrize(("shape", "weight"), [((128, 128), 10), ((128, 8), 1), ((16, 256), 1)])
def test_large_weights_and_oblong_pixels_stop_near_the_minimiser(shape, weight):
    space = odl.uniform_discr([-1, -1], [1, 1], shape, dtype="float32")
    A = pd.PixelDrivenRayTransform(space, parallel(60, 186), pixel="area", profile="box")
    data = exact.sinogram(exact.shepp_logan(), A).data + 0.005 * noise(A.range).data
    solve = partial(pd.reconstruct_tv, A, data, weight, margin=0)
    assert relative(solve(), solve(steps=800, tolerance=0)) < 0.013


@pytest.mark.parametrize("fault", [0, 0.2, 0.7])
def test_the_fourier_projector_stands_in_and_is_checked(fault, monkeypatch):
    A = pd.PixelDrivenRayTransform(square(96, "float32"), parallel(150, 144), pixel="auto")
    data = exact.sinogram(exact.shepp_logan(), A).data + 0.005 * noise(A.range).data
    wanted = pd.reconstruct_tv(A, data, steps=300, tolerance=0)
    monkeypatch.setattr(surrogate, "FEWEST_PIXELS", 0)
    monkeypatch.setattr(surrogate, "FEWEST_VIEWS", dict.fromkeys(surrogate.FEWEST_VIEWS, 0))
    calls, forward, back = [], FourierProjector.forward, FourierProjector.back
    # The norm stays as it was, since it scales the objective.
    gains = np.sqrt(np.repeat([1 - fault, 1 + fault], 75))[:, None]

    def faulty_forward(self, image, out):
        calls.append(forward(self, image, out))
        out *= gains

    def faulty_back(self, sinogram, weights, out):
        back(self, sinogram, [*weights, gains], out)

    monkeypatch.setattr(FourierProjector, "forward", faulty_forward)
    monkeypatch.setattr(FourierProjector, "back", faulty_back)
    assert relative(pd.reconstruct_tv(A, data), wanted) < 0.01
    assert calls


def test_a_result_beyond_the_range_of_its_dtype_is_refused():
    A = pd.PixelDrivenRayTransform(square(32, "float32"), parallel(), pixel="auto")
    with pytest.raises(ValueError, match="not finite"):
        pd.reconstruct_tv(A, 1e50 * with_noise(A).astype(float))
