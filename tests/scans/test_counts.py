"""`line_integrals`."""

import tracemalloc

import numpy as np
import pytest
from helpers import SCANS, needs_scans, parallel
from numpy.testing import assert_allclose, assert_array_equal

import odl_pixeldriven as pd
from odl_pixeldriven import exact

pytestmark = pytest.mark.filterwarnings("error")

HEAD = 4 * exact.sinogram(exact.shepp_logan(), parallel(60, 200))


def scan(truth, beam=1e4, frames=5, seed=0):
    """Counts, flats and darks of a detector with uneven gains."""
    rng = np.random.default_rng(seed)
    open_beam = beam * rng.uniform(0.9, 1.1, truth.shape[1:])

    def read(mean):
        return (rng.poisson(mean) + rng.normal(100, 2, mean.shape)).round().astype("uint16")

    stack = np.ones((frames, *truth.shape[1:]))
    return read(open_beam * np.exp(-truth)), read(open_beam * stack), read(0 * stack)


def error(found, truth):
    assert (found.dtype, found.shape) == ("float32", truth.shape)
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.mark.parametrize("frames", [1, 2, 5])
@pytest.mark.parametrize("rows", [0, 12])
@pytest.mark.parametrize("beam", [500, 1e4])
def test_defects_add_little_to_the_error(beam, rows, frames):
    truth = HEAD[:, None] * np.linspace(0.8, 1, rows)[:, None] if rows else HEAD
    counts, flats, darks = scan(truth, beam, frames)
    wanted = error(pd.line_integrals(counts, flats, darks), truth)
    rng = np.random.default_rng(1)
    counts[rng.random(counts.shape) < 0.002] += np.uint16(2 * beam)
    counts[..., 70] = flats[..., 70] = darks[..., 70] = 0
    counts[..., 90:92], counts[..., 120], counts[..., 0] = 100, 65535, 0
    flats[0].flat[105], darks[0].flat[80] = 4 * beam, beam / 2
    before = counts.copy()
    assert error(pd.line_integrals(counts, flats, darks), truth) < 1.3 * wanted
    assert_array_equal(counts, before)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_clean_data_with_sharp_edges_stay_as_they_are(dtype):
    wires = [exact.Ellipse(60, (0.012, 0.012), centre) for centre in ((0, 0), (0.3, 0.5))]
    rods = [exact.Ellipse(6, (0.2, 0.2), (x, 0)) for x in (-0.21, 0.21)]
    tube = [exact.Ellipse(9, (0.9, 0.9)), exact.Ellipse(-9, (0.88, 0.88))]
    for truth in HEAD, *(exact.sinogram(x, parallel(60, 200)) for x in (wires, rods, tube)):
        counts = (1000 * np.exp(-truth)).astype(dtype)
        assert_allclose(pd.line_integrals(counts, 1000), truth, atol=2e-6)
        assert_allclose(pd.line_integrals(counts), truth, atol=2e-6)


def test_a_dense_object_is_no_defect():
    truth = exact.sinogram([exact.Ellipse(100, (0.06, 0.06), (0.3, 0.1))], parallel(60, 200))
    counts = np.random.default_rng(0).poisson(1000 * np.exp(-truth))
    assert (counts == 0).sum() > 200
    found = pd.line_integrals(counts, 1000)
    assert_allclose(found[truth > 3], -np.log(np.maximum(counts, 0.5) / 1000)[truth > 3], 1e-6)


def test_the_air_removes_a_drift():
    drift = np.linspace(1, 0.7, 60)[:, None]
    counts = np.random.default_rng(0).poisson(1e5 * drift * np.exp(-HEAD))
    counts[5, 3] = 10**7
    for flats, air in (None, None), (None, np.s_[:20]), (1e5, np.arange(200) > 180):
        assert error(pd.line_integrals(counts, flats, air=air), HEAD) < 0.008
    one_sided = pd.line_integrals(counts[:, :110, None] * np.ones(9, int))
    assert error(one_sided[..., 4], HEAD[:, :110]) < 0.008


def test_any_numbers_give_finite_results_and_much_repair_a_warning():
    counts, flats, darks = (x.astype(float) for x in scan(HEAD))
    counts[3, 50:53], flats[:, 60] = (np.nan, np.inf, -np.inf), np.nan
    assert error(pd.line_integrals(counts, flats, darks, repair=False), HEAD) < 0.03
    counts[:, ::10] = 0
    with pytest.warns(UserWarning, match=r"1\d% of `counts` look like defects"):
        pd.line_integrals(counts, flats, darks)
    counts[7] = 0
    with pytest.warns(UserWarning, match="1 views, such as view 7"):
        assert np.isfinite(pd.line_integrals(counts, flats, darks)).all()


@pytest.mark.parametrize("shape", [(1, 1), (9, 2), (9, 4, 1), (2, 1, 5), (9, 3, 3)])
def test_tiny_frames(shape):
    assert_allclose(pd.line_integrals(np.full(shape, 50), 100), np.full(shape, np.log(2)), 1e-6)
    assert not pd.line_integrals(np.full(shape, 50)).any()


def test_threads_and_memory():
    counts, flats, darks = scan(HEAD[:, None] * np.ones((100, 1)))
    wanted = pd.line_integrals(counts, flats, darks, threads=1)
    tracemalloc.start()
    found = pd.line_integrals(counts, flats, darks, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * found.nbytes
    assert_array_equal(found, wanted)


@pytest.mark.extras
def test_is_lazy_on_dask_arrays():
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    counts, flats, darks = scan(HEAD[:, None] * np.ones((8, 1)))
    counts[..., 99] = 0
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = pd.line_integrals(da.from_array(counts, (7, 3, 99)), da.from_array(flats), darks)
    assert_array_equal(lazy.compute(scheduler="sync"), pd.line_integrals(counts, flats, darks))


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("`counts` has the shape", {"counts": np.ones(9)}),
        ("`flats` has the shape", {"flats": np.ones((9, 3))}),
        ("`flat_views` has the shape", {"flats": np.ones((2, 9)), "flat_views": [0]}),
        ("`bad_pixels` has the shape", {"bad_pixels": [3, 4]}),
        ("`darks` .* complex", {"darks": 1j}),
        ("no brighter than `darks`", {"flats": 1, "darks": 2}),
        ("`air` picks nothing .*too many", {"air": np.s_[:, :3]}),
    ],
)
def test_refuses(message, arguments):
    with pytest.raises(ValueError, match=message):
        pd.line_integrals(**({"counts": np.ones((4, 9))} | arguments))


@needs_scans
def test_the_neutron_scans_three_bad_bins():
    counts = np.load(SCANS / "neutron.npz")["counts"]
    changed = pd.line_integrals(counts) != pd.line_integrals(counts, repair=False)
    assert np.flatnonzero(changed.mean(axis=0) > 0.5).tolist() == [139, 314, 346]
    assert changed.sum() < 3.05 * len(counts)


def test_a_pixel_that_is_dim_at_times_is_repaired_but_a_wire_is_not():
    turn, bins = np.linspace(0, 2 * np.pi, 200)[:, None], np.arange(80)
    wanted = 0.5 + 0.3 * (bins == 40) + 0.3 * (bins == np.rint(40 + 9 * np.sin(turn)))
    counts = np.random.default_rng(0).poisson(4e4 * np.exp(-wanted)).astype(float)
    counts[120:170, 12] *= 0.8
    assert np.abs(pd.line_integrals(counts, 4e4) - wanted).max() < 0.04


@pytest.mark.parametrize("flat_views", [[0, 0, 59, 59], range(60)])
@pytest.mark.parametrize("lazy", [False, pytest.param(True, marks=pytest.mark.extras)])
def test_flats_are_interpolated_between_their_views(flat_views, lazy):
    beam = 1e4 * (1 - np.linspace(0, 0.3, 60)[:, None] * np.linspace(0.5, 1, 200))
    counts, flats = 100 + beam * np.exp(-HEAD), 100 + beam[list(flat_views)]
    with pytest.warns(pd.ScanWarning, match="`flats` disagree.*`flat_views`"):
        assert error(pd.line_integrals(counts, flats, 100), HEAD) > 0.05
    if lazy:
        counts = pytest.importorskip("dask.array").from_array(counts, (7, -1))
    found = pd.line_integrals(counts, flats, 100, flat_views=flat_views)
    assert_allclose(found, HEAD, atol=1e-5)


def test_warns_of_saturation_and_of_lit_darks():
    bright = np.random.default_rng(0).poisson(9e4 * np.exp(-HEAD))
    with pytest.warns(pd.ScanWarning, match="`counts` are saturated at 65535"):
        pd.line_integrals(np.minimum(bright, 65535).astype("uint16"), 65535)
    with pytest.warns(pd.ScanWarning, match="`flats` are saturated at 4095"):
        pd.line_integrals(bright[:, 80:120] // 18, np.full(40, 4095))
    counts, flats, darks = scan(HEAD, frames=6)
    darks[3:] = flats[3:] // 2
    with pytest.warns(pd.ScanWarning, match="`darks` disagree"):
        pd.line_integrals(counts, flats, darks)


@pytest.mark.parametrize("width", [6, 90])
@pytest.mark.parametrize("marker", ["maximum", "negative", "bad_pixels", "masked"])
def test_gaps_of_any_width_are_filled(marker, width):
    truth = np.broadcast_to(np.linspace(0.5, 1.2, 200), (20, 30, 200))
    gap = np.zeros((30, 200), bool)
    gap[:, 60 : 60 + width] = gap[10:14] = True
    value = {"maximum": 65535, "negative": -1}.get(marker, 7)
    counts = np.where(gap, value, 2e4 * np.exp(-truth)).astype("int32")
    if marker == "masked":
        counts = np.ma.array(counts, mask=np.broadcast_to(gap, counts.shape))
    found = pd.line_integrals(counts, 2e4, bad_pixels=gap if marker == "bad_pixels" else None)
    assert_allclose(found, truth, atol=2e-3)


@pytest.mark.parametrize("offset", [3, 20, 55])
@pytest.mark.parametrize("stop", [np.pi, 2 * np.pi])
def test_a_dense_wire_is_kept_beside_a_dead_pixel(offset, stop):
    positions = offset * np.cos(np.linspace(0, stop, 180, endpoint=False) + 0.4)
    squares = (np.arange(128) - 63.5 - positions[:, None]) ** 2
    truth = 0.2 + 8 * np.sqrt(np.maximum(1 - squares, 0))
    counts = np.random.default_rng(0).poisson(1e6 * np.exp(-truth))
    counts[:, 3] = 0
    assert_allclose(pd.line_integrals(counts, 1e6), truth, atol=0.3)


def test_a_view_with_the_shutter_closed_gets_a_warning():
    counts, flats, darks = scan(HEAD)
    counts[31] = darks[0]
    with pytest.warns(pd.ScanWarning, match="such as view 31.*shutter was closed"):
        pd.line_integrals(counts, flats, darks)


@pytest.mark.parametrize("frames", [2, 3, 4, 8])
@pytest.mark.parametrize("shape", [(200,), (40, 30)])
def test_a_zinger_in_one_of_a_few_flats_leaves_no_stripe(shape, frames):
    rng = np.random.default_rng(frames)
    beam = 8000 * rng.normal(1, 0.05, shape)
    for _ in range(10):
        pixel = tuple(rng.integers(shape))
        flats = rng.poisson(beam, (frames, *shape))
        flats[rng.integers(frames), *pixel] += 4000
        found = pd.line_integrals(np.tile(beam / np.e, (9, *[1] * len(shape))), flats, repair=False)
        assert abs(found[0, *pixel] - 1) < 0.04
        assert found.std() < 1.2 / np.sqrt(8000 * frames)
