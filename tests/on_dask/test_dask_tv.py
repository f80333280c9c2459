"""`chunked.reconstruct_tv`."""

import hashlib
import shutil
import tracemalloc

import numpy as np
import odl
import pytest
from helpers import ROOT, apply, assert_close, cone, cube, noise, part, relative, stack
from numpy.testing import assert_array_equal

import odl_pixeldriven as pd
from odl_pixeldriven import chunked
from odl_pixeldriven._compat import as_numpy, tomo
from odl_pixeldriven._dask.tv_tasks import Tasks

pytestmark = pytest.mark.extras
dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

SPACE = cube((12, 11, 26), "float32")
HELIX = tomo.ConeBeamGeometry(
    part(0, 6 * np.pi, 70),
    part([-3, -0.9], [3, 0.9], (20, 14)),
    4,
    4,
    pitch=1,
    offset_along_axis=-1.5,
)
SCANS = {"cone": cone(40, (20, 45)), "helix": HELIX, "stack": stack(26, 20, 20)}


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="sync"):
        yield


def problem(name="cone"):
    A = pd.PixelDrivenRayTransform(SPACE, SCANS[name], pixel="auto")
    ball = 1.0 * (sum((x - 0.1) ** 2 for x in SPACE.meshgrid) < 0.5)
    return A, apply(A, ball) + 0.05 * as_numpy(noise(A.range))


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {
        path: (hashlib.sha1(path.read_bytes()).digest(), path.stat().st_mtime_ns) for path in files
    }


@pytest.mark.parametrize(
    ("name", "chunks", "slices"),
    [
        ("cone", (1, -1, -1), 9),
        ("cone", (-1, 7, 5), 3),
        ("helix", (9, -1, -1), None),
        ("stack", -1, 10),
    ],
)
def test_takes_the_steps_of_the_solver_in_memory(name, chunks, slices, tmp_path):
    A, data = problem(name)
    found = chunked.reconstruct_tv(
        A, da.from_array(data, chunks), 2, store=tmp_path, slices=slices, steps=7
    )
    assert (found.dtype, found.chunksize[2]) == ("float32", slices or 13)
    assert_close(whole := found.compute(), pd.reconstruct_tv(A, data, 2, steps=7), 1e-4)
    for index in np.s_[3, :, ::-2], np.s_[None, ..., 11], np.s_[:, [4, 1]]:
        assert_array_equal(found[index].compute(), whole[index])


def test_all_options_and_the_end(tmp_path):
    space = odl.uniform_discr([-1, -1, -0.4], [1, 1, 0.4], (12, 11, 8), dtype="float32")
    angles = np.random.default_rng(0).permutation(np.linspace(0, 1, 30) ** 1.2 * 6)
    A = pd.PixelDrivenFanbeam.from_angles(
        space, angles, part([-3, -1], [3, 1], (20, 12)), 4, 4, pixel="auto"
    )
    data = np.broadcast_to(
        np.sqrt(np.maximum(1 - np.linspace(-2, 2, 20) ** 2, 0))[:, None], A.range.shape
    )
    data = data + 0.02 * as_numpy(noise(A.range))
    data[3, 5] = np.nan
    options = {"margin": "auto", "nonnegative": False, "x0": np.full(space.shape, 0.3)}
    counts, seen = [[], []], []
    wanted = pd.reconstruct_tv(
        A, data, "auto", ray_weights=np.isfinite(data), callback=counts[0].append, **options
    )
    lazy = da.from_array(data, (7, -1, 5))
    options |= {"store": tmp_path, "slices": 8, "ray_weights": da.isfinite(lazy)}
    found = chunked.reconstruct_tv(
        A, lazy, "auto", callback=counts[1].append, progress=seen.append, **options
    )
    assert relative(found.compute(), wanted) < 0.002
    assert (len(counts[1]), seen[-1]) == (pytest.approx(len(counts[0]), abs=1), 1)
    with pytest.raises(ValueError, match=r"`sinogram\[3, 5, \d+\]` is NaN"):
        chunked.reconstruct_tv(A, lazy, store=tmp_path / "other")
    assert not (tmp_path / "other").exists()
    assert not chunked.reconstruct_tv(A, np.zeros(data.shape), store=tmp_path / "zeros").any()


def test_goes_on_after_a_kill_in_any_round(tmp_path, monkeypatch):
    A, data = problem()
    options = {"slices": 13, "steps": 6, "ray_weights": data > 0}
    wanted = chunked.reconstruct_tv(A, data, store=tmp_path / "whole", **options).compute()
    for name, calls in (
        ("squared_norms", 1),
        ("start_slack", 1),
        ("write_visibility", 1),
        ("primal_step", 5),
        ("backproject_change", 3),
        ("accept", 2),
        ("propose", 5),
    ):
        task, left = getattr(Tasks, name), [calls]

        def killing(*arguments, task=task, left=left):
            found, left[0] = task(*arguments), left[0] - 1
            return found if left[0] else 1 / 0

        with monkeypatch.context() as patch:
            patch.setattr(Tasks, name, killing)
            with pytest.raises(ZeroDivisionError):
                chunked.reconstruct_tv(A, data, store=tmp_path / "killed", **options)
    taken = []
    found = chunked.reconstruct_tv(
        A, da.from_array(data, 9), store=tmp_path / "killed", callback=taken.append, **options
    )
    assert 0 < len(taken) < 4
    assert_array_equal(found.compute(), wanted)


def test_survives_the_loss_of_a_worker(tmp_path):
    A, data = problem()
    wanted = chunked.reconstruct_tv(A, data, store=tmp_path / "alone", steps=4).compute()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        first = next(iter(client.nthreads()))

        def doom():
            import os

            from odl_pixeldriven._dask.tv_tasks import Tasks

            Tasks._write_and_project = lambda *_: os._exit(1)  # halfway through a task's writing

        steps = []

        def callback(_):
            steps.append(client.run(doom, workers=[first]) if len(steps) == 1 else None)

        with dask.config.set(scheduler="distributed"):
            found = chunked.reconstruct_tv(
                A, data, store=tmp_path / "both", steps=4, callback=callback
            )
            assert_array_equal(found.compute(), wanted)
        assert first not in client.nthreads()
        client.wait_for_workers(2, timeout=120)  # its successor


def test_refuses_other_stores_and_leaves_them_untouched(tmp_path):
    A, data = problem()
    record = tmp_path / "reconstruct_tv.json"
    given = {"A": A, "sinogram": data, "store": tmp_path, "slices": 13, "steps": 2}
    chunked.reconstruct_tv(**given)
    before, changed = contents(tmp_path), data.copy()
    changed[[3, 4], 10, 20] = changed[[4, 3], 10, 20]
    turned = pd.PixelDrivenRayTransform(
        SPACE, cone(40, (20, 45), translation=(0, 1e-3, 0)), pixel="auto"
    )
    others = {
        "sinogram": changed,
        "A": turned,
        "weight": 2,
        "slices": 8,
        "steps": 1,
        "nonnegative": False,
        "margin": 1,
        "ray_weights": data > 0,
    }
    for name, value in others.items():
        with pytest.raises(ValueError, match=f"`store` holds a run for another .*`{name}`"):
            chunked.reconstruct_tv(**(given | {name: value}))
    for other in next(tmp_path.glob("data-*")), record:
        with pytest.raises(ValueError, match="holds something else"):
            chunked.reconstruct_tv(**(given | {"store": other}))
    assert contents(tmp_path) == before
    record.write_text(record.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        chunked.reconstruct_tv(**given)


def stored_problem():
    A = pd.PixelDrivenRayTransform(cube((5, 4, 6), "float32"), cone(6, (7, 8)), pixel="auto")
    data = (np.arange(A.range.size) % 17).reshape(A.range.shape) / 8
    return A, data, {"ray_weights": data > 0.1, "margin": (0, 0, 1)}


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_goes_on_from_a_store_of_each_format(version, tmp_path):
    """Each file holds three iterations of that problem. It must load in every release.

    The results are those to which the last release of each format continued them.
    """
    shutil.unpack_archive(ROOT / "tests" / "data" / f"tv_store_{version}.zip", tmp_path)
    A, data, options = stored_problem()
    chunked.reconstruct_tv(A, data, store=tmp_path, steps=3, **options).compute()
    taken = []
    chunked.reconstruct_tv(A, data, store=tmp_path, steps=5, callback=taken.append, **options)
    found = chunked.reconstruct_tv(A, data, store=tmp_path, steps=8, **options)
    assert len(taken) == 2
    wanted = np.load(ROOT / "tests" / "data" / "tv_store_results.npz")[version]
    assert_close(found.compute(), wanted, 1e-4)


def test_recovers_from_steps_that_are_far_too_long(tmp_path, monkeypatch):
    A, data = problem("stack")
    wanted = pd.reconstruct_tv(A, data, steps=300, tolerance=0)
    for module in "_dask.tv", "_solvers.schedule":
        monkeypatch.setattr(f"odl_pixeldriven.{module}.FIRST_BOUND", 0.02)
    found = chunked.reconstruct_tv(A, data, store=tmp_path, slices=13).compute()
    assert_close(found, pd.reconstruct_tv(A, data), 1e-3)
    assert relative(found, wanted) < 0.013


def test_memory_and_graphs_stay_small(tmp_path):
    space = odl.uniform_discr([-1, -1, -4], [1, 1, 4], (64, 64, 256), dtype="float32")
    geometry = tomo.ConeBeamGeometry(
        part(0, 2 * np.pi, 64), part([-1.5, -4.5], [1.5, 4.5], (64, 256)), 30, 0
    )
    A, sizes = pd.PixelDrivenRayTransform(space, geometry, pixel="auto", threads=1), []
    data = da.ones(A.range.shape, dtype="float32", chunks=(4, -1, -1))
    chunked.reconstruct_tv(*problem(), store=tmp_path / "warm", steps=1)
    with dask.callbacks.Callback(start=lambda graph: sizes.append(len(graph))):
        tracemalloc.start()
        chunked.reconstruct_tv(A, data, store=tmp_path / "run", slices=16, steps=2, margin=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 16 * 64 * 64 * 16 * 4 == 4 * space.size
    assert sizes[-4:] == sizes[-8:-4]


def test_the_solver_in_memory_points_here():
    A = pd.PixelDrivenRayTransform(
        cube((2048, 2048, 2**17), "float32"), cone(9, (64, 64)), pixel="auto"
    )
    with pytest.raises(MemoryError, match=r"use `chunked\.reconstruct_tv`"):
        pd.reconstruct_tv(A, da.ones(A.range.shape))
    A, data = problem()
    assert_close(
        pd.reconstruct_tv(A, da.from_array(data), steps=2), pd.reconstruct_tv(A, data, steps=2), 0
    )
