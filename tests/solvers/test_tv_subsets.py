"""`reconstruct_tv` by subsets of the views, and its denoiser on any number of threads."""

from functools import partial

import numpy as np
import pytest
from helpers import apply, cone, cube, fan, noise, part, relative, square, stack, sweep

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy
from odl_pixeldriven._operators.lookup import engine_of
from odl_pixeldriven._solvers import schedule
from odl_pixeldriven._solvers.data_terms.offsets import Covariance, WithOffsets
from odl_pixeldriven._solvers.measurement import Measurement
from odl_pixeldriven._solvers.priors.tiling import denoise
from odl_pixeldriven._solvers.priors.variation_kernel import Parameters
from odl_pixeldriven._solvers.reading import read_measurement
from odl_pixeldriven._solvers.tv.in_memory import set_up
from odl_pixeldriven._solvers.tv.settings import problem_for, read_settings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AREA = {"pixel": "area", "profile": "box"}
EVEN = np.arange(320) * np.pi / 320


def with_angles(angles):
    return pd.PixelDrivenRayTransform.from_angles(
        square(40, "float32"), angles, part(-1.5, 1.5, 60), **AREA
    )


def data_of(A):
    blob = 1.0 * (sum((x - 0.1) ** 2 for x in A.domain.meshgrid) < 0.4)
    return apply(A, blob) + 0.03 * as_numpy(noise(A.range))


@pytest.fixture
def by_subsets(monkeypatch):
    """Return `reconstruct_tv`, made to use subsets on scans that are too small to gain by them."""

    def reconstruct(*args, **kwargs):
        counts = []
        deal = Measurement.subsets
        with monkeypatch.context() as patch:
            patch.setattr(schedule, "LEAST_WORK", 1)
            patch.setattr(schedule, "FEWEST_VIEWS", 4)
            patch.setattr(Measurement, "subsets", lambda x, n: counts.append(n) or deal(x, n))
            image = pd.reconstruct_tv(*args, **kwargs)
        assert max(counts) > 1
        return image

    return reconstruct


SCANS = {
    "even": lambda: with_angles(EVEN),
    "random": lambda: with_angles(np.random.default_rng(0).uniform(0, np.pi, 320)),
    "repeated": lambda: with_angles(np.tile(EVEN[::8], 8)),
    "limited": lambda: with_angles(0.8 * EVEN),
    "fan": lambda: pd.PixelDrivenRayTransform(square(40, "float32"), fan(170, 60), **AREA),
    "cone": lambda: pd.PixelDrivenRayTransform(cube(16, "float32"), cone(110, (26, 25)), **AREA),
    "stack": lambda: pd.PixelDrivenRayTransform(
        cube((16, 16, 3), "float32"), stack(3, 300), **AREA
    ),
}


@pytest.mark.parametrize(
    "name", ["even", "random", "repeated", "limited", "fan", *sweep(["cone"], ["stack"])]
)
def test_subsets_reach_the_same_minimiser(name, by_subsets):
    A = SCANS[name]()
    data = data_of(A)
    minimiser = pd.reconstruct_tv(A, data, steps=600, tolerance=0)
    assert relative(by_subsets(A, data, steps=80, tolerance=0), minimiser) < 1e-3
    assert relative(by_subsets(A, data), minimiser) < 0.015


def test_views_without_weight_are_ignored(by_subsets):
    A = with_angles(np.arange(400) * np.pi / 400)
    weights = (np.arange(400) % 10 > 0) * np.random.default_rng(0).uniform(0.2, 1, 400)
    data = np.where(weights[:, None] > 0, data_of(A), np.nan)
    settings = {"ray_weights": weights[:, None], "margin": 2, "tolerance": 0}
    minimiser = pd.reconstruct_tv(A, data, steps=600, **settings)
    assert relative(by_subsets(A, data, steps=80, **settings), minimiser) < 1e-3


def test_step_sizes_that_are_far_too_large_are_reduced(by_subsets, monkeypatch):
    A = SCANS["even"]()
    data = data_of(A)
    monkeypatch.setattr(schedule, "FIRST_BOUND", 0.05 * schedule.FIRST_BOUND)
    found = by_subsets(A, data, steps=120, tolerance=0)
    assert relative(found, pd.reconstruct_tv(A, data, steps=600, tolerance=0)) < 0.01


def test_an_iteration_is_one_pass_and_the_result_is_repeatable(by_subsets):
    A = SCANS["even"]()
    images = []
    found = by_subsets(A, data_of(A), steps=4, tolerance=0, callback=images.append)
    assert len(images) == 4
    assert images[-1] == found == by_subsets(A, data_of(A), steps=4, tolerance=0)


@pytest.mark.parametrize("threads", [1, 2, 5, 40])
@pytest.mark.parametrize("shape", [(1, 3, 5), (9, 1, 7), (37, 4, 6)])
def test_the_tiled_denoiser_equals_whole_sweeps(shape, threads):
    rng = np.random.default_rng(0)
    noisy, radii = rng.normal(size=shape), rng.uniform(0.1, 0.5, shape)
    steps = np.array([0.3, 0.2, 0.4])[:, None, None, None]
    dual = np.zeros((3, *shape))
    for _ in range(4):
        divergence = [np.diff(dual[n], axis=n, prepend=0) for n in range(3)]
        wanted = np.maximum(noisy + (steps * divergence).sum(axis=0), -0.5)
        dual += steps * [np.diff(wanted, axis=n, append=wanted.take([-1], n)) for n in range(3)]
        dual /= np.maximum(np.linalg.norm(dual, axis=0) / radii, 1)

    found = np.empty(shape)
    parameters = Parameters(steps.ravel(), steps.ravel(), -0.5, radii)
    denoise(noisy, parameters, 3, tuple(np.zeros((3, *shape))), found, threads)
    assert relative(found, wanted) < 1e-14


@pytest.mark.parametrize("first", [0, 1])
def test_alternate_views_of_little_weight(first, by_subsets):
    A = SCANS["even"]()
    data, weights = data_of(A), np.ones((320, 1))
    weights[first::2] = 0.01
    minimiser = pd.reconstruct_tv(A, data, ray_weights=weights, steps=600, tolerance=0)
    assert relative(by_subsets(A, data, ray_weights=weights), minimiser) < 0.013


def test_dead_pixels_keep_the_subsets(by_subsets):
    A = SCANS["even"]()
    data = data_of(A)
    data[:, [17, 33]] = np.nan
    masked = {"ray_weights": np.isfinite(data)}
    minimiser = pd.reconstruct_tv(A, data, steps=600, tolerance=0, **masked)
    assert relative(by_subsets(A, data, **masked), minimiser) < 0.013
    assert relative(by_subsets(A, data, steps=100, tolerance=0, **masked), minimiser) < 1e-3


def test_the_ring_behind_dead_pixels_keeps_pace_with_the_subsets(by_subsets):
    """These rays are tangent to the object's edge, which only the regularisation then places."""
    A = SCANS["even"]()
    data = np.ma.array(data_of(A), mask=np.tile(np.isin(np.arange(60), [17, 18]), (320, 1)))
    minimiser = pd.reconstruct_tv(A, data, steps=1000, tolerance=0)
    assert relative(by_subsets(A, data, steps=25, tolerance=0), minimiser) < 0.005


def test_offsets_combine_with_subsets_and_a_mask(monkeypatch):
    monkeypatch.setattr(schedule, "LEAST_WORK", 1)
    A = SCANS["even"]()
    engine, stripes = engine_of(A), np.random.default_rng(0).normal(0, 0.05, 60)
    alive = np.arange(60) != 20
    measurement = read_measurement(engine, data_of(A) + stripes, alive)
    problem = problem_for(engine, measurement, read_settings(engine, weight=2))
    covariance = Covariance(spectrum=np.ones(60), mask=alive, diagonal=np.zeros(60))
    results = []
    for by_subsets in False, True:
        extend = partial(WithOffsets, covariance=covariance)
        solver = set_up(problem, by_subsets=by_subsets, extend_term=extend).solver
        for _ in range(120):
            solver.iterate()
        assert (len(solver.schedule) > 1) == by_subsets
        results.append(solver.schedule[0].blocks[0].term.offsets)
    assert relative(*results) < 0.02
    assert np.corrcoef(results[0], stripes)[0, 1] > 0.7
