"""Pickles, processes, threads, interrupts, start-up and memory."""

import copy
import gc
import inspect
import multiprocessing
import os
import pickle
import signal
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from operator import call

import numpy as np
import odl
import pytest
from helpers import (
    OLD_ODL,
    ROOT,
    apply,
    arc,
    assert_close,
    cone,
    cube,
    fan,
    noise,
    parallel,
    part,
    run_python,
    square,
    stack,
    wobble,
    wobble_3d,
)
from numpy.testing import assert_array_equal

import odl_pixeldriven as pd
from odl_pixeldriven._compat import as_numpy
from odl_pixeldriven._projection import threads

Transform = pd.PixelDrivenRayTransform

KINDS = {
    "parallel": lambda: Transform(square(), parallel(translation=(0.1, 0.3)), threads=1),
    "fan": lambda: pd.PixelDrivenFanbeam(square(), fan(), angle_weights=np.arange(1, 13)),
    "named shift": lambda: Transform(square(), arc(src_shift_func=wobble)),
    "lambda shift": lambda: Transform(square(), fan(det_shift_func=lambda a: wobble(a))),
    "unsorted subset": lambda: pd.PixelDrivenFanbeam.from_angles(
        square(), [3, 1, 2, 1], part(-3, 3, 30), 4, 4
    ).subset([2, 0, 1]),
    "helix": lambda: Transform(cube(), cone(pitch=1, src_shift_func=lambda a: wobble_3d(a))),
    "fbp": lambda: pd.fbp_op(Transform(square(), parallel()), filter_type="Hann"),
}


def repickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("duplicate", [repickled, copy.deepcopy])
@pytest.mark.parametrize("kind", KINDS)
def test_copies_give_the_same_bits(kind, duplicate):
    A = KINDS[kind]()
    for operator in A, A.adjoint:
        x, before = as_numpy(noise(operator.domain)), duplicate(operator)
        wanted = apply(operator, x)
        for twin in before, duplicate(operator), duplicate(before):
            assert type(twin) is type(operator)
            assert twin.adjoint.adjoint is twin
            assert_array_equal(apply(twin, x), wanted)
    forward, back, data = duplicate((A, A.adjoint, A.range.one()))
    assert forward.adjoint is back
    assert data in forward.range


def test_a_pickle_names_nothing_private():
    stored = pickle.dumps(repickled(KINDS["unsorted subset"]()).adjoint)
    assert b"odl_pixeldriven" in stored
    assert b"odl_pixeldriven." not in stored


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8 cannot load the spaces of ODL 1.0")
def test_loads_format_1():
    """The file holds these operators. It must load in every release."""
    stored = pickle.loads((ROOT / "tests" / "data" / "format_1.pickle").read_bytes())
    assert list(stored) == ["parallel", "fan", "lambda shift", "unsorted subset", "helix", "fbp"]
    for kind, operator in stored.items():
        wanted, x = KINDS[kind](), noise(operator.domain)
        assert_close(operator.adjoint(operator(x)), wanted.adjoint(wanted(x)), 1e-12)


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8 cannot load the spaces of ODL 1.0")
def test_loads_pickles_that_name_former_private_modules():
    """The file is from version 0.3.0. It must load in every release, even as the first import."""
    code = """
        import pickle, sys
        stored = pickle.load(open(sys.argv[1], "rb"))
        import odl_pixeldriven as pd
        print(all(x is getattr(pd, name) for name, x in stored["names"].items()))
        for R in stored["transforms"]:
            print(R.get_impl().transform.pixel)
    """
    printed = run_python("-c", code, ROOT / "tests" / "data" / "private_paths.pickle")
    assert printed.split() == ["True", "area", "point"]


def test_refuses_a_newer_format():
    state = KINDS["fan"]().__getstate__()
    assert state["version"] == 1
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        Transform.__new__(Transform).__setstate__(state | {"version": 2})


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["spawn", "fork"] if hasattr(os, "fork") else ["spawn"])
def test_workers_after_the_parent_has_used_its_threads(method):
    A = Transform(square(128), fan(200, 128), threads=2)
    x = as_numpy(noise(A.domain))
    wanted = apply(A, x)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert_array_equal(as_numpy(pool.apply_async(call, (A, x)).get()), wanted)


@pytest.mark.parametrize(
    ("space", "geometry"),
    [
        (square(200, "float32"), fan(150, 200)),
        (square(800, "float32"), parallel(5, 300)),
        (cube(70), cone(4, (40, 40))),
        (cube((50, 50, 70), "float32"), stack(70, 70, 50)),
    ],
)
def test_same_bits_for_any_threads_and_callers(space, geometry):
    def normal(count):
        A = Transform(space, geometry, threads=count)
        return apply(A.adjoint * A, noise(space))

    wanted, shared = normal(1), Transform(space, geometry, threads=3)
    with ThreadPoolExecutor(4) as pool:
        results = [
            *pool.map(normal, (2, 3, 64)),
            *pool.map(lambda _: apply(shared.adjoint * shared, noise(space)), range(4)),
        ]
    for result in results:
        assert_array_equal(result, wanted)


@pytest.mark.parametrize("shape", [(150, 301), (1, 500), (263, 3), (700, 410)])
def test_same_bits_whether_an_image_is_copied_whole_or_in_bands(shape, monkeypatch):
    space = odl.uniform_discr([-1, -1], [1, 1], shape, dtype="float32")
    x = noise(space)
    in_bands = apply(Transform(space, parallel(7, 200)), x)
    monkeypatch.setattr("odl_pixeldriven._projection.projectors.plan.FEW_VIEWS", 0)
    assert_array_equal(apply(Transform(space, parallel(7, 200)), x), in_bands)


def test_an_error_of_a_helper_reaches_the_caller():
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=60)

    def work(start, stop):
        both.wait()
        if threading.current_thread() is not caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        threads.run_plainly(work, 2, threads.LARGEST_TASK, 2)


def test_work_divides_for_64_threads():
    for count, cost in (360, 512**2), (256, 1024 * 360), (8 * 32, 2048**2 / 32):
        tasks = threads.cut(count, cost, 64)
        assert [start for start, _ in tasks] == [0] + [stop for _, stop in tasks[:-1]]
        assert tasks[-1][1] == count
        assert max(stop - start for start, stop in tasks) <= count / 64


def test_tasks_cover_any_job_once():
    rng = np.random.default_rng(0)
    for count, cost, cores, batch in (2 ** rng.uniform(0, [11, 28, 7, 7], (500, 4))).astype(int):
        tasks = threads.cut(count, cost, cores, batch)
        assert [n for task in tasks for n in range(*task)] == list(range(count))
        assert all(start < stop for start, stop in tasks)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no CPU affinity here")
def test_default_threads(monkeypatch):
    A = Transform(square(), parallel())
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(threads, "_quota", lambda: None)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 3, 4})
    assert A.kernel_info.threads == 3
    for variables in (
        {"NUMBA_NUM_THREADS": "2"},
        {"OMP_NUM_THREADS": "2,1", "NUMBA_NUM_THREADS": "9"},
    ):
        monkeypatch.setattr(os, "environ", variables)
        assert A.kernel_info.threads == 2
    monkeypatch.setattr(threads, "_quota", lambda: 1)
    assert A.kernel_info.threads == 1


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({"cpu.max": "max 100000"}, None),
        ({"cpu.max": "250000 100000"}, 3),
        ({"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "400000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_quota(tmp_path, files, wanted):
    for name, content in (files | {"own": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert threads._quota(tmp_path, tmp_path / "own") == wanted


def test_ctrl_c_stops_a_long_call():
    A = Transform(square(1024, "float32"), parallel(20000, 8), threads=2)
    out, seen = A.range.zero(), []

    def interrupt(done):
        seen.append(done)
        signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            A(A.domain.one(), out=out, progress=interrupt)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(seen) == 1
    assert 0 < as_numpy(out).any(axis=1).mean() < 0.1


@pytest.mark.parametrize(
    ("space", "geometry"),
    [
        (square(300, "complex64"), fan(200, 300)),
        (cube(70), cone(70, (40, 40))),
        (cube((50, 50, 70), "float32"), stack(70, 70, 50)),
    ],
)
def test_progress_rises_to_one(space, geometry, capsys):
    A = Transform(space, geometry, threads=2)
    for operator in A, A.adjoint:
        seen = []
        operator(operator.domain.one(), progress=seen.append)
        assert seen == sorted(set(seen))
        assert 0.5 < seen[-2] < seen[-1] == 1
    A(space.one(), progress=True)
    assert "100%" in capsys.readouterr().err


def test_dropped_operators_leave_nothing_behind():
    space, geometry = square(100), fan(120, 100)

    def use():
        A = Transform(space, geometry, threads=2)
        A.adjoint(A(space.one()))
        return weakref.ref(A)

    use()
    others = sum(not t.name.startswith("odl_pixeldriven") for t in threading.enumerate())
    used = [use() for _ in range(200)]
    gc.collect()
    assert not any(reference() for reference in used)
    assert threading.active_count() <= others + threads.POOL._size


@pytest.mark.parametrize(
    ("space", "geometry", "allowed"),
    [
        (square(512, "float32"), fan(360, 768), 3),
        (square(256, "float32"), fan(4000, 768, src_shift_func=wobble), 1.2),
        (cube(96), cone(60, (100, 100)), 1),
        (cube(96, "float32"), stack(96, 200, 140), 1),
    ],
)
def test_working_memory(space, geometry, allowed):
    A = Transform(space, geometry, threads=2)
    x, y = space.one(), A.range.one()
    A.adjoint(A(x))
    tracemalloc.start()
    A.adjoint(A(x, out=y), out=x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= allowed * (as_numpy(x).nbytes + as_numpy(y).nbytes)


@pytest.mark.sweep
def test_works_without_extras_or_a_writable_cache():
    printed = run_python(
        "-c",
        """
        import sys, warnings
        import numba.core.caching
        numba.core.caching.CacheImpl._locator_classes = []  # as if no folder were writable
        extras = ["astra", "dask", "h5py", "matplotlib", "torch", "tqdm"]
        sys.modules.update(dict.fromkeys(extras))
        with warnings.catch_warnings(record=True) as caught:
            import odl_pixeldriven as pd
        print(*(w.message for w in caught))
        from helpers import *
        A = pd.PixelDrivenRayTransform(square(), parallel())
        print("mass", round(apply(A, A.domain.one())[0].sum() * 3 / 40, 9))
        for needy in pd.as_torch_module, lambda A: pd.chunked.forward(A, None):
            try:
                needy(A)
            except ImportError as error:
                print(error)
        """,
    )
    for words in "NUMBA_CACHE_DIR", "mass 4.0", 'pip install "odl-pixeldriven[torch]"', "[dask]":
        assert words in printed


def test_classes_show_their_source_and_small_results_pickle():
    for kind in Transform, pd.PixelDrivenFanbeam, pd.ResolutionReport, pd.ResolutionWarning:
        assert f"class {kind.__name__}" in inspect.getsource(kind)
    A = KINDS["parallel"]()
    report, warning, axis = (
        pd.resolution_report(A),
        pd.ResolutionWarning("why"),
        pd._Axis(1.0, 0.0, False),
    )
    assert b"odl_pixeldriven." not in pickle.dumps((report, axis, A.vectors))
    assert (repickled(report), repickled(warning).args, repickled(axis)) == (report, ("why",), axis)
    assert_array_equal(repickled(A.vectors).u, A.vectors.u)


def test_start_up_imports_no_extra():
    printed = run_python(
        "-c",
        """
        import sys, odl, numba
        before = set(sys.modules)
        import odl_pixeldriven
        print(*{name.partition(".")[0] for name in set(sys.modules) - before})
        """,
    )
    assert "odl_pixeldriven" in printed
    assert not set(printed.split()) & {"astra", "dask", "h5py", "matplotlib", "torch", "tqdm"}
