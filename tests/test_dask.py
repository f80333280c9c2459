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
    noise,
    stack,
)

import odl_pixeldriven as pd
from odl_pixeldriven import chunked
from odl_pixeldriven._compat import as_numpy

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
pytest.importorskip("h5py")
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
        chunked.forward(pd.PixelDrivenRayTransform(cube(), cone()), np.ones((16, 16, 16)))
    A = uneven_stack(8, 3, 5)
    with pytest.raises(ValueError, match=r"`sinogram`.*transposed"):
        chunked.adjoint(A, np.ones((5, 3, 8)))
    with pytest.raises(ValueError, match="result of `reconstruct`"):
        chunked.map_slabs(lambda B, data: data, A, np.ones((5, 8, 3))).compute(scheduler="sync")
