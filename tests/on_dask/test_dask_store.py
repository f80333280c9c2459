"""The store of `chunked.reconstruct_tv` gives the right volume or an error, whatever happens."""

import errno
import os
import shutil
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_close
from numpy.testing import assert_array_equal
from test_dask_tv import one_task_at_a_time, problem  # noqa: F401 (the first is a fixture)

import odl_pixeldriven as pd
from odl_pixeldriven import chunked
from odl_pixeldriven._dask.tv_tasks import Tasks

pytestmark = pytest.mark.extras


def run(store, steps=4, **options):
    return chunked.reconstruct_tv(*problem(), store=store, slices=8, steps=steps, **options)


def test_a_result_stays_what_it_was_or_raises(tmp_path):
    store = tmp_path / "store"
    for change in (
        lambda: run(store, 6),
        lambda: shutil.rmtree(store),
        lambda: (shutil.rmtree(store), run(store, weight=9)),
    ):
        shutil.rmtree(store, ignore_errors=True)
        result = run(store)
        assert_array_equal(result.compute(), run(store).compute())
        change()
        with pytest.raises(ValueError, match="deleted, or has been run further"):
            result.compute()


def test_any_lost_or_short_file_is_an_error(tmp_path):
    run(tmp_path, ray_weights=problem()[1] > 0)
    folders = [path for path in tmp_path.iterdir() if path.is_dir()]
    assert len(folders) == 11
    for folder in folders:
        file = next(folder.iterdir())
        content = file.read_bytes()
        for damage in file.unlink, lambda file=file: file.write_bytes(b"short"):
            damage()
            with pytest.raises(ValueError, match="`store` is damaged"):
                run(tmp_path, ray_weights=problem()[1] > 0)
        file.write_bytes(content)


def test_a_file_that_is_lost_during_a_run_is_an_error(tmp_path):
    def lose(_):
        next(next(tmp_path.glob("projections-*")).iterdir()).unlink()

    with pytest.raises(ValueError, match="`store` is damaged"):
        run(tmp_path, callback=lose)


def test_one_call_at_a_time(tmp_path):
    def intrude(_):
        with pytest.raises(RuntimeError, match="another call is using"):
            run(tmp_path / "shared")

    assert_array_equal(run(tmp_path / "shared", callback=intrude), run(tmp_path / "alone"))


def test_workers_that_wake_up_late_do_no_harm(tmp_path, monkeypatch):
    wanted, calls = run(tmp_path / "plain", 6).compute(), []
    originals = {
        name: getattr(Tasks, name)
        for name in ("propose", "backproject_change", "accept", "primal_step")
    }
    for name, task in originals.items():

        def with_old_tasks_in_between(*arguments, task=task):
            for old_task, old_arguments in calls[::-5]:
                try:  # noqa: SIM105
                    old_task(*old_arguments)
                except (ValueError, FileNotFoundError):
                    pass
            calls.append((task, arguments))
            return task(*arguments)

        monkeypatch.setattr(Tasks, name, with_old_tasks_in_between)
    assert_array_equal(run(tmp_path / "haunted", 6).compute(), wanted)


@pytest.mark.skipif(sys.platform != "linux", reason="it finds files through /proc")
def test_data_reach_the_disk_before_the_record_that_names_them(tmp_path, monkeypatch):
    synced, checked, sync = set(), [], os.fsync

    def spy(descriptor):
        if "reconstruct_tv.json" in os.readlink(f"/proc/self/fd/{descriptor}"):
            checked.append(set(synced))
        synced.add(os.fstat(descriptor).st_ino)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", spy)
    run(tmp_path, 1)
    assert {path.stat().st_ino for path in tmp_path.glob("*-*/**/*")} <= checked[-1]
    assert {path.stat().st_ino for path in tmp_path.glob("*-*")} <= checked[-1]


def test_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    with pytest.raises(ValueError, match=r"`store`.*URLs are not supported"):
        run("s3://bucket/run")
    run("~/run", 1)
    assert os.listdir(tmp_path) == ["home"]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 1000}))
    with pytest.raises(OSError, match=r"`store` needs .* GB"):
        run("full")


def test_weights_per_view_and_a_restart(tmp_path):
    A, data = problem()
    weights = (np.arange(40) % 8 > 0)[:, None, None]
    data[::8] = np.nan
    for name, given in ("views", weights), ("rays", np.isfinite(data)):
        options = {"ray_weights": given, "x0": np.full(A.domain.shape, 0.2), "steps": 5}
        found = chunked.reconstruct_tv(A, data, store=tmp_path / name, **options)
        assert_close(found.compute(), pd.reconstruct_tv(A, data, **options), 1e-4)


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGKILL")
def test_kills_at_random_moments(tmp_path):
    wanted = run(tmp_path / "whole", 40, tolerance=0).compute()
    code = (
        "import sys; sys.path.append('on_dask');"
        "import dask, test_dask_store as t; dask.config.set(scheduler='sync');"
        "t.problem(); print(flush=True);"
        f"t.run({str(tmp_path / 'killed')!r}, 40, tolerance=0)"
    )
    for delay in np.random.default_rng(0).uniform(0, 0.7, 6):
        command = [sys.executable, "-c", code]
        with subprocess.Popen(command, cwd=ROOT / "tests", stdout=subprocess.PIPE) as child:
            assert child.stdout.readline()
            time.sleep(delay)
            child.send_signal(signal.SIGKILL)
    assert_array_equal(run(tmp_path / "killed", 40, tolerance=0).compute(), wanted)


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_folder_with_only_the_systems_files_is_empty(tmp_path):
    (tmp_path / "lost+found").mkdir()
    (tmp_path / ".DS_Store").write_bytes(b"theirs")
    assert run(tmp_path, 1).any()
    assert (tmp_path / ".DS_Store").read_bytes() == b"theirs"


def test_a_read_error_is_not_blamed_on_the_folder(tmp_path, monkeypatch):
    run(tmp_path, 1)
    monkeypatch.setattr(Path, "read_text", failing(errno.ESTALE))
    with pytest.raises(OSError, match=r"`store`.* could not be read") as caught:
        run(tmp_path, 2)
    assert caught.value.errno == errno.ESTALE


@pytest.mark.skipif(os.name != "posix", reason="it replaces calls of POSIX")
def test_a_file_system_without_locks_or_synced_folders(tmp_path, monkeypatch):
    wanted, sync = run(tmp_path / "plain", 2).compute(), os.fsync

    def sync_files_only(descriptor):
        (failing(errno.EINVAL) if stat.S_ISDIR(os.fstat(descriptor).st_mode) else sync)(descriptor)

    monkeypatch.setattr("fcntl.flock", failing(errno.ENOSYS))
    monkeypatch.setattr(os, "fsync", sync_files_only)
    monkeypatch.setattr(os, "posix_fallocate", failing(errno.EOPNOTSUPP), raising=False)
    store = tmp_path / "poor"
    run(store, 1)
    assert_array_equal(run(store, 2), wanted)
    chunked.write_hdf5(wanted, tmp_path / "volume.h5", "volume")
    assert_array_equal(chunked.read_hdf5(tmp_path / "volume.h5", "volume"), wanted)

    def intrude(_):
        with pytest.raises(RuntimeError, match=r"stale lock.*reconstruct_tv\.lock"):
            run(store)

    run(store, 3, callback=intrude)


@pytest.mark.skipif(os.name != "posix", reason="it replaces calls of POSIX")
def test_the_disks_own_cache_is_flushed_where_that_takes_a_call_of_its_own(tmp_path, monkeypatch):
    commands = []
    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", lambda _, command: commands.append(command))
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    run(tmp_path, 1)
    assert set(commands) == {51}
