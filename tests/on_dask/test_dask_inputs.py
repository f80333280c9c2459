"""The chunked calls on one frame per chunk, on HDF5 files, and on other kinds of arrays."""

import gc
import multiprocessing
import os
import pickle
import shutil
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_close, cone, cube, noise, run_python, stack

import odl_pixeldriven as pd
from odl_pixeldriven import chunked
from odl_pixeldriven._compat import as_numpy

pytestmark = pytest.mark.extras
dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
h5py = pytest.importorskip("h5py")

SCANS = {"stack": stack(48, 40, 24), "cone": cone(40, (24, 48))}


@pytest.fixture(autouse=True)
def small_chunks(tmp_path):
    settings = {"array.chunk-size": 8 * 40 * 24 * 4, "temporary-directory": str(tmp_path / "temp")}
    with dask.config.set(settings, scheduler="sync"):
        yield


def transform(name):
    return pd.PixelDrivenRayTransform(cube((12, 11, 48), "float32"), SCANS[name], pixel="auto")


def by_frames(array, reads):
    def frame(n):
        reads.append(n)
        return array[n]

    frames = (dask.delayed(frame)(n) for n in range(len(array)))
    return da.stack([da.from_delayed(x, array.shape[1:], array.dtype) for x in frames])


@pytest.mark.parametrize("name", SCANS)
def test_frames_are_read_once_into_bounded_slabs(name, tmp_path):
    A = transform(name)
    data, volume = as_numpy(noise(A.range)), as_numpy(noise(A.domain))
    for function, given, wanted, options in (
        (chunked.adjoint, data, A.adjoint(data), {"slices": 8} if name == "cone" else {}),
        (chunked.fbp, data, pd.fbp_op(A)(data), {"slices": 8} if name == "cone" else {}),
        (chunked.forward, volume, A(volume), {}),
    ):
        reads = []
        with dask.config.set({"array.chunk-size": given[..., :8].nbytes}):
            lazy = function(A, by_frames(given, reads), **options)
        assert lazy.npartitions >= 6
        assert_close(lazy.compute(), wanted, 3e-5)
        assert sorted(reads) == list(range(len(given)))
        assert len(os.listdir(tmp_path / "temp")) == 1
        del lazy
        gc.collect()
        assert not os.listdir(tmp_path / "temp")


def test_the_graph_of_a_cone_grows_with_frames_plus_slabs():
    A = pd.PixelDrivenRayTransform(cube(256, "float32"), cone(256, (256, 256)), pixel="auto")
    frames = by_frames(np.broadcast_to(np.float32(1), A.range.shape), [])
    assert len(chunked.adjoint(A, frames, slices=8).dask) < len(frames.dask) + 2 * 256 + 8 * 32


def bytes_moved():
    fields = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(fields["rchar"]) + int(fields["wchar"])


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="it counts bytes through /proc")
def test_hdf5_frames_move_once(tmp_path):
    data = np.random.default_rng(0).random((30, 128, 128), "float32")
    chunked.write_hdf5(da.from_array(data[:1]), tmp_path / "warm.h5", "data")
    before = bytes_moved()
    chunked.write_hdf5(da.from_array(data, (1, -1, -1)), tmp_path / "a.h5", "data")
    assert bytes_moved() - before < 2 * data.nbytes
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("data", data=data, chunks=(1, 128, 128), compression="gzip")
    for slices, passes in (None, 1), (8, 3):  # slabs are written to a temporary file and read back
        lazy = chunked.read_hdf5(tmp_path / "b.h5", "data", slices=slices)
        assert lazy.chunksize == ((30, 128, 8) if slices else (1, 128, 128))
        before = bytes_moved()
        assert_close(lazy.compute(), data, 0)
        assert bytes_moved() - before < (passes + 0.6) * data.nbytes
    assert_close(chunked.read_hdf5(tmp_path / "a.h5", "data").compute(), data, 0)


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    layout = h5py.VirtualLayout((2, 3, 4), "float32")
    for n in range(2):
        with h5py.File(tmp_path / f"{n}.h5", "w") as file:
            file["frame"] = np.full((3, 4), n + 1.0)
        layout[n] = h5py.VirtualSource(f"{n}.h5", "frame", (3, 4))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert chunked.read_hdf5(tmp_path / "all.h5", "data").sum().compute() == 36
    (tmp_path / "1.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"source 'frame' in '1\.h5' is missing"):
        chunked.read_hdf5(tmp_path / "all.h5", "data")


def test_a_full_disk_is_refused_before_hdf5_meets_it(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(OSError, match="No space"):
        chunked.write_hdf5(da.ones((3, 4, 5)), tmp_path / "a.h5", "data")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 100}))
    with pytest.raises(OSError, match="`path` needs"):
        chunked.write_hdf5(da.ones((3, 4, 5)), tmp_path / "a.h5", "data")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("kind", ["torch", "xarray", "lazy xarray"])
def test_tensors_and_xarrays(kind, tmp_path):
    library = pytest.importorskip(kind.split()[-1])
    A = transform("cone")
    data = as_numpy(A(A.domain.one()))
    given = library.from_numpy(data) if kind == "torch" else library.DataArray(data)
    given = given.chunk(9) if kind == "lazy xarray" else given
    assert_close(chunked.adjoint(A, given).compute(), A.adjoint(data), 1e-5)
    found = chunked.reconstruct_tv(A, given, store=tmp_path / "run", steps=2, ray_weights=given > 0)
    assert_close(found.compute(), pd.reconstruct_tv(A, given, steps=2, ray_weights=given > 0), 1e-4)


def test_a_masked_sinogram(tmp_path):
    A = transform("cone")
    data = as_numpy(A(A.domain.one()))
    masked = np.ma.masked_equal(np.where(np.arange(24)[:, None] == 9, -999, data), -999)
    wanted = pd.reconstruct_tv(A, masked, steps=2)
    for n, given in enumerate([masked, da.from_array(masked, 9)]):
        found = chunked.reconstruct_tv(A, given, store=tmp_path / str(n), steps=2)
        assert_close(found.compute(), wanted, 1e-4)
        with pytest.raises(ValueError, match="`sinogram` has masked values"):
            chunked.fbp(A, given)


def test_memory_mapped_starts_and_weights_are_not_copied(tmp_path):
    from odl_pixeldriven._dask.inputs import as_dask

    stored = np.memmap(tmp_path / "x0", "float32", "w+", shape=(100, 100, 100))
    tracemalloc.start()
    lazy = as_dask(np.asarray(stored), "x0", (-1, -1, 25))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, len(pickle.dumps(lazy))) < stored.nbytes / 10


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_any_problem_that_cannot_fit_is_refused_at_once():
    code = """
        import resource, numpy as np, pytest, helpers, odl_pixeldriven as pd
        space = helpers.cube(600, "float32")
        A = pd.PixelDrivenRayTransform(space, helpers.cone(9, (64, 64)), pixel="auto")
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, -1))
        with pytest.raises(MemoryError, match="GB are free") as error:
            pd.reconstruct_tv(A, np.ones(A.range.shape))
        print(error.value)
    """
    assert "`chunked.reconstruct_tv`" in run_python("-c", code)


def write_virtual(h5py, path, source_file, source_name):
    layout = h5py.VirtualLayout((2, 3, 4), "f4")
    layout[...] = h5py.VirtualSource(source_file, source_name, shape=(2, 3, 4))
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("virtual", layout)


@pytest.mark.parametrize("through", ["an external link", "a virtual dataset"])
def test_a_source_that_is_missing_further_down_is_refused(through, tmp_path):
    h5py = pytest.importorskip("h5py")
    master = tmp_path / "master.h5"
    if through == "an external link":
        with h5py.File(master, "w") as file:
            file["data_000001"] = h5py.ExternalLink("frames.h5", "data")
        write_virtual(h5py, master, ".", "data_000001")
    else:
        write_virtual(h5py, tmp_path / "module.h5", "frames.h5", "data")
        write_virtual(h5py, master, "module.h5", "virtual")
    with pytest.raises(FileNotFoundError, match=r"'data' in 'frames\.h5' is missing"):
        chunked.read_hdf5(master, "virtual")
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = np.full((2, 3, 4), 7, "f4")
    assert (chunked.read_hdf5(master, "virtual").compute() == 7).all()


def test_a_pool_of_processes_writes_one_file(tmp_path):
    values = np.random.default_rng(0).random((8, 50, 40))
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        dask.config.set(scheduler=pool, chunksize=1),
    ):
        chunked.write_hdf5(da.from_array(values, (-1, -1, 1)), tmp_path / "out.h5", "values")
    assert (chunked.read_hdf5(tmp_path / "out.h5", "values").compute() == values).all()
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_staged_files_outlast_a_graph_that_a_later_client_persists(tmp_path):
    distributed = pytest.importorskip("distributed")
    A = pd.PixelDrivenRayTransform(cube((12, 12, 32), "float32"), stack(32), pixel="auto")
    data = as_numpy(noise(A.range))
    with dask.config.set({"array.chunk-size": "4 kB", "temporary-directory": str(tmp_path)}):
        volume = chunked.adjoint(A, da.from_array(data, (1, -1, -1)), slices=4)
    assert list(tmp_path.glob("odl-pixeldriven-*"))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.Client(n_workers=1, **local), dask.config.set(scheduler="distributed"):
        volume = volume.persist()
        gc.collect()
        assert_close(volume.compute(), A.adjoint(data), 1e-5)
