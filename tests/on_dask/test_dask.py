"""Stacks through Dask, on two worker processes."""

import pickle
import tracemalloc

import numpy as np
import odl
import pytest
from helpers import (
    assert_close,
    cone,
    cube,
    cylinder,
    noise,
    part,
    stack,
)

import odl_pixeldriven as pd
from odl_pixeldriven import chunked
from odl_pixeldriven._compat import as_numpy, tomo

pytestmark = pytest.mark.extras
dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
h5py = pytest.importorskip("h5py")
pytest.importorskip("zarr")


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def uneven_stack(n, slices, views):
    angles = np.random.default_rng(0).permutation(np.linspace(0, 1, views) ** 1.2 * 3)
    return pd.PixelDrivenRayTransform.from_angles(
        cube((n, n, slices), "float32"), angles, stack(slices, bins=n).det_partition
    )


def landweber(B, data):
    x = B.domain.zero()
    odl.solvers.landweber(B, x, data, niter=3, omega=0.1)
    return x


def test_results_equal_those_in_memory(client, tmp_path):
    A = uneven_stack(24, 21, 15)
    volume = as_numpy(noise(A.domain))
    da.from_array(volume, (9, 24, 5)).to_zarr(tmp_path / "volume.zarr")
    chunked.write_hdf5(
        chunked.forward(A, da.from_zarr(tmp_path / "volume.zarr")), tmp_path / "scan.h5", "data"
    )
    data = chunked.read_hdf5(tmp_path / "scan.h5", "data", slices=4)
    assert_close(data.compute(), A(volume), 1e-5)
    chunked.adjoint(A, data).to_zarr(tmp_path / "back.zarr")
    assert_close(da.from_zarr(tmp_path / "back.zarr").compute(), A.adjoint(A(volume)), 1e-5)
    found = chunked.map_slabs(landweber, A, data).compute()
    assert_close(found, landweber(A, A(volume)), 1e-5)


def test_workers_hold_slabs_not_the_volume(client, tmp_path):
    A = uneven_stack(192, 1024, 12)
    volume = da.ones(A.domain.shape, dtype="float32", chunks=(-1, -1, 8))
    normal = chunked.adjoint(A, chunked.forward(A, volume))
    normal[..., :64].to_zarr(tmp_path / "warm.zarr")
    client.run(tracemalloc.start)
    normal.to_zarr(tmp_path / "normal.zarr")
    peaks = client.run(tracemalloc.get_traced_memory)
    client.run(tracemalloc.stop)
    assert len(peaks) == 2
    assert (
        max(peak for _, peak in peaks.values())
        < 20 * volume.blocks[0, 0, 0].nbytes
        < volume.nbytes / 6
    )


def test_is_lazy_and_small_for_a_stack_beyond_memory():
    A = uneven_stack(2048, 4096, 1000)
    result = chunked.adjoint(A, da.zeros(A.range.shape, dtype="float32", chunks=(-1, -1, 64)))
    assert result.shape == A.domain.shape
    assert len(pickle.dumps(result)) < 2**21


def test_refusals():
    with pytest.raises(ValueError, match="not a stack"):
        chunked.map_slabs(
            landweber, pd.PixelDrivenRayTransform(cube(), cone()), np.ones((6, 18, 17))
        )
    A = uneven_stack(8, 3, 5)
    with pytest.raises(ValueError, match=r"`sinogram`.*transposed"):
        chunked.adjoint(A, np.ones((5, 3, 8)))
    with pytest.raises(ValueError, match="result of `reconstruct`"):
        chunked.map_slabs(lambda B, data: data, A, np.ones((5, 8, 3))).compute(scheduler="sync")
    with pytest.raises(TypeError, match="result of `reconstruct` has the dtype complex"):
        chunked.map_slabs(lambda B, data: np.full((8, 8, 3), 1j), A, np.ones((5, 8, 3))).compute(
            scheduler="sync"
        )


def helix(turns, views, panel, *radius, **extra):
    angles = part(0, 2 * np.pi * turns, views)
    return tomo.ConeBeamGeometry(
        angles, panel, 4, 4, *radius, pitch=0.7, offset_along_axis=-0.35 * turns, **extra
    )


SCANS = {
    "cone": cone(40, (30, 41)),
    "with a hole": tomo.ConeBeamGeometry(
        odl.nonuniform_partition(np.deg2rad(np.r_[0:180:3, 186:360:3])), cone().det_partition, 4, 4
    ),
    "rolled, short panel": tomo.ConeBeamGeometry(
        part(0, 2 * np.pi, 40),
        part([-3.2, -1], [3.2, 0.6], (30, 14)),
        4,
        4,
        det_axes_init=[(1, 0, 0.05), (-0.05, 0, 1)],
    ),
    "cylinder": cylinder(40, (30, 41)),
    "helix": helix(4, 160, part([-0.4, -0.8], [0.4, 0.8], (30, 12)), (8, None)),
    "stack": stack(24, 20, 30),
}


@pytest.mark.parametrize("name", SCANS)
def test_cones_and_helices_equal_those_in_memory(client, name):
    A = pd.PixelDrivenRayTransform(cube((12, 11, 24), "float32"), SCANS[name], pixel="auto")
    volume, data = as_numpy(noise(A.domain)), as_numpy(noise(A.range))
    wanted = A(volume), A.adjoint(data), pd.fbp_op(A, "edge", "Hann")(data)  # compiles for all
    assert_close(chunked.forward(A, da.from_array(volume, (-1, 6, 7))).compute(), wanted[0], 1e-5)
    lazy = da.from_array(data, (50, -1, 11))
    assert_close(chunked.adjoint(A, lazy, slices=6).compute(), wanted[1], 1e-5)
    found = chunked.fbp(A, lazy, "edge", "Hann", slices=5)
    assert found.chunks[2] == (5, 5, 5, 5, 4)
    assert_close(found.compute(), wanted[2], 3e-5)


@pytest.mark.parametrize("pixel", ["auto", "sinc"])
def test_slabs_keep_the_pixel_model(pixel):
    A = pd.PixelDrivenRayTransform(cube((12, 11, 4), "float32"), stack(4), pixel=pixel)
    volume = as_numpy(noise(A.domain))
    assert_close(
        chunked.forward(A, da.from_array(volume, (-1, -1, 1))).compute(scheduler="sync"),
        A(volume),
        1e-6,
    )


def peak_of(lazy):
    """One task at a time, so that the peak does not depend on a cluster's scheduling."""
    lazy.blocks[:2, :, :2].compute(scheduler="sync")
    tracemalloc.start()
    lazy.sum().compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_tasks_hold_slabs_of_a_helix():
    space = odl.uniform_discr([-1, -1, -8], [1, 1, 8], (96, 96, 768), dtype="float32")
    A = pd.PixelDrivenRayTransform(
        space, helix(24, 900, part([-3, -0.8], [3, 0.8], (96, 32))), pixel="auto", threads=1
    )
    volume = da.ones(space.shape, dtype="float32", chunks=(-1, -1, 24))
    data = da.ones(A.range.shape, dtype="float32", chunks=(30, -1, -1))
    for lazy in chunked.forward(A, volume), chunked.adjoint(A, data), chunked.fbp(A, data):
        assert peak_of(lazy) < 16 * volume.blocks[0, 0, 0].nbytes == volume.nbytes / 2


@pytest.mark.parametrize("chunks", [(1, -1, -1), (12, -1, -1), (-1, -1, 4)])
@pytest.mark.parametrize("function", [chunked.adjoint, chunked.fbp])
def test_a_cone_needs_a_few_chunks_however_it_is_chunked(function, chunks):
    A = pd.PixelDrivenRayTransform(
        cube(96, "float32"), cone(240, (128, 128)), pixel="auto", threads=1
    )
    data = da.random.default_rng(0).random(A.range.shape, "float32", chunks=chunks)
    assert peak_of(function(A, data, slices=12)) < 0.35 * data.nbytes


@pytest.mark.parametrize("chunks", [(1, -1, -1), (-1, -1, 1)])
def test_small_chunks_make_no_thin_slabs(chunks):
    A = pd.PixelDrivenRayTransform(cube((16, 16, 80), "float32"), SCANS["cone"], pixel="auto")
    data = da.ones(A.range.shape, dtype="float32", chunks=chunks)
    assert chunked.adjoint(A, data).chunks[2] == (32, 32, 16)
    with dask.config.set({"array.chunk-size": 20 * 16 * 16 * 4}):
        assert chunked.adjoint(A, data).chunks[2] == (20,) * 4


def test_persisted_sinograms_and_equal_slabs(client, tmp_path):
    A = pd.PixelDrivenRayTransform(cube((12, 11, 50), "float32"), SCANS["cone"], pixel="auto")
    wanted = 2 * A.adjoint(A(A.domain.one()))  # compiles for all
    data = chunked.forward(A, da.ones(A.domain.shape, chunks=(-1, -1, 16)))
    volume = chunked.adjoint(A, data.persist() * 2, slices=16)
    assert (data.chunks[2], volume.chunks[2]) == ((11, 11, 11, 8), (16, 16, 16, 2))
    volume.to_zarr(tmp_path / "volume.zarr")
    assert_close(da.from_zarr(tmp_path / "volume.zarr").compute(), wanted, 1e-5)


def test_a_slab_reads_only_the_views_and_rows_that_see_it():
    class Spy:
        def __init__(self, shape):
            self.shape, self.ndim, self.dtype, self.read = (
                shape,
                3,
                np.dtype("float32"),
                np.zeros(shape),
            )

        def __getitem__(self, index):
            self.read[index] = 1
            return self.read[index].astype("float32")

    long = odl.uniform_discr([-1, -1, -4], [1, 1, 4], (12, 11, 96), dtype="float32")
    for space, geometry, chunks in (
        (cube((12, 11, 24), "float32"), SCANS["cone"], (-1, -1, 1)),
        (long, helix(13, 390, SCANS["helix"].det_partition, (8, None)), (10, -1, -1)),
    ):
        A = pd.PixelDrivenRayTransform(space, geometry, pixel="auto")
        for function in chunked.adjoint, chunked.fbp:
            spy = Spy(A.range.shape)
            function(A, da.from_array(spy, chunks, name=False), slices=3)[..., 9:12].compute(
                scheduler="sync"
            )
            assert 0 < spy.read.mean() < 0.5


def test_memory_maps_stay_on_disk(client, tmp_path):
    A = uneven_stack(128, 256, 3)
    stored = np.memmap(tmp_path / "volume", "float32", "w+", 8, (256, 129, 128))
    stored[:] = np.arange(256)[:, None, None]
    volume = stored[::-1, 1:].T
    tracemalloc.start()
    lazy = chunked.forward(A, volume)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, len(pickle.dumps(lazy))) < volume.nbytes / 10
    assert_close(lazy.compute(), A(volume), 1e-5)


def test_hdf5_is_written_whole_or_not_at_all(tmp_path):
    def fail_late(block, block_id):
        return block if block_id[2] < 2 else 1 / 0

    path, ones = tmp_path / "scan.h5", da.ones((2, 3, 4), chunks=(2, 3, 1))
    with dask.config.set(scheduler="threads"):
        for name, before in ("first", []), ("second", ["scan.h5"]):
            with pytest.raises(ZeroDivisionError):
                chunked.write_hdf5(ones.map_blocks(fail_late, meta=ones._meta), path, name)
            assert [file.name for file in tmp_path.iterdir()] == before
            chunked.write_hdf5(ones, path, name)
        chunked.write_hdf5(chunked.read_hdf5(path, "first", slices=1) * 3, path, "group/tripled")
        with h5py.File(path) as file:
            assert list(file) == ["first", "group", "second"]
            assert (file["group/tripled"][...] == 3).all()
            with pytest.raises(OSError, match=r"`path`.*close the file"):
                chunked.write_hdf5(file["first"], path, "third")
        with pytest.raises(ValueError, match="has already"):
            chunked.write_hdf5(ones, path, "first")
