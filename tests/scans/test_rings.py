"""`remove_rings`."""

import numpy as np
import odl
import pytest
from helpers import SCANS, apply, assert_close, needs_scans, parallel, part, relative, square

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import tomo
from odl_pixeldriven._operators.lookup import engine_of
from odl_pixeldriven._scans.rings.prior import prior_of
from odl_pixeldriven._scans.stripes import Mirror, sector_means, stripe_spectrum

pytestmark = pytest.mark.filterwarnings("error::odl_pixeldriven.ScanWarning")

AREA = {"pixel": "area", "profile": "box"}
A = pd.PixelDrivenRayTransform(square(96, "float32"), parallel(150, 144), **AREA)
HEAD = exact.shepp_logan()
TUBE = [
    exact.Ellipse(1, (0.6, 0.6)),
    exact.Ellipse(-0.8, (0.53, 0.53)),
    exact.Ellipse(2, (0.03,) * 2),
]


def scan(phantom, heavy_tailed=False):
    """Return noisy data, and stripes of 1.5% of their peak."""
    rng, clean = np.random.default_rng(0), exact.sinogram(phantom, A).data
    stripes = rng.standard_t(2.5, 144) if heavy_tailed else rng.normal(size=144)
    return rng.normal(clean, 0.005 * clean.max()), 0.015 * clean.max() * stripes / stripes.std()


def error(data, phantom):
    return relative(pd.reconstruct_tv(A, data, "auto"), exact.cell_averages(phantom, A.domain))


@pytest.mark.parametrize("heavy_tailed", [False, True])
def test_the_image_is_nearly_as_good_as_without_stripes(heavy_tailed):
    data, stripes = scan(HEAD, heavy_tailed)
    striped, seen = data + stripes, []
    corrected = pd.remove_rings(A, striped, progress=seen.append)
    assert_close(striped, data + stripes, 0)
    assert np.ptp(corrected - striped, axis=0).max() < 1e-6
    assert error(corrected, HEAD) < 1.25 * error(data, HEAD) < error(striped, HEAD)
    assert seen[-1] == 1
    assert_close(pd.remove_rings(A, -striped), -corrected, 1e-6)


@pytest.mark.parametrize("others", [0, 0.3])
@pytest.mark.parametrize("bins", [[50], [54, 55], [90, 91]])
def test_an_outlying_stripe_is_not_taken_for_the_edge_of_a_tube(bins, others):
    data, stripes = scan(HEAD)
    stripes *= others
    stripes[bins] = 0.1 * data.max()
    assert error(pd.remove_rings(A, data + stripes), HEAD) < 1.1 * error(data, HEAD)


def test_outlying_stripes_in_data_without_noise():
    data, stripes = exact.sinogram(HEAD, A).data, np.zeros(144)
    stripes[[50, 60, 80, 85, 97]] = 0.1, 0.3, -0.2, 0.5, 0.1
    assert np.abs(pd.remove_rings(A, data + stripes) - data).max() < 0.005


def test_an_outlying_stripe_whose_mirror_image_misses_the_detector():
    geometry = tomo.Parallel2dGeometry(part(0, 2 * np.pi, 200), part(-0.3, 1.1, 70))
    B = pd.PixelDrivenRayTransform(A.domain, geometry, **AREA)
    data = np.random.default_rng(0).normal(exact.sinogram(TUBE, B).data, 0.003)
    stripe = 0.1 * (np.arange(70) == 33)
    assert np.abs(pd.remove_rings(B, data + stripe) - data).max() < 0.02


@pytest.mark.parametrize("phantom", [HEAD, TUBE])
def test_data_without_stripes_keep_their_image(phantom):
    data, _ = scan(phantom)
    assert error(pd.remove_rings(A, data), phantom) < 1.01 * error(data, phantom)


@pytest.mark.parametrize("phantom", [HEAD, TUBE, [exact.Ellipse(1, (0.5, 0.3), (0.1, 0.2))]])
def test_exact_data_give_no_warning_and_hardly_change(phantom):
    B = pd.PixelDrivenRayTransform(*pd.convergent_setup(128, constant=8), pixel="auto")
    data = exact.sinogram(phantom, B).data
    assert relative(pd.remove_rings(B, data), data) < 0.005


def test_a_tube_on_the_axis_is_not_taken_for_stripes_in_silence():
    data, stripes = scan(TUBE)
    for strength in 1, 10, 100:
        corrected = pd.remove_rings(A, data + stripes, strength=strength)
        assert error(corrected, TUBE) < error(data + stripes, TUBE)
    with pytest.warns(pd.ScanWarning, match="round object on the rotation axis"):
        pd.remove_rings(A, data + stripes, strength=1000)


@pytest.mark.parametrize("shift", [0.0, 0.2, 0.4])
def test_a_tubes_edge_is_no_outlier_wherever_it_falls_within_a_bin(shift):
    bins = part(-1 + shift / 100, 1 + shift / 100, 200)
    B = pd.PixelDrivenRayTransform(
        A.domain, tomo.Parallel2dGeometry(part(0, np.pi, 60), bins), **AREA
    )
    for seed, radius in enumerate(np.linspace(0.5, 0.6, 40)):
        tube = [exact.Ellipse(1, (radius + 0.05,) * 2), exact.Ellipse(-0.8, (radius,) * 2)]
        stripes = np.random.default_rng(seed).normal(0, 0.004, 200)
        sectors = sector_means(exact.sinogram(tube, B).data + stripes)
        mirror = Mirror(engine_of(B).rays)
        prior = prior_of(sectors, stripe_spectrum(sectors, mirror), mirror)
        assert not prior.diagonal[~prior.mask].any()


def test_rays_without_weight_are_ignored():
    data, stripes = scan(HEAD)
    for bad in np.arange(144) == 50, (np.arange(150) % 9 == 0)[:, None]:
        spoiled = np.where(bad, np.nan, data + stripes)
        corrected = pd.remove_rings(A, spoiled, ray_weights=~bad)
        assert np.nanstd(corrected - data) < 0.6 * stripes.std()
        masked = pd.remove_rings(A, np.ma.masked_invalid(spoiled))
        assert (masked.mask == np.isnan(spoiled)).all()
    with pytest.raises(ValueError, match=r"`data\[0, 0\]` is NaN"):
        pd.remove_rings(A, spoiled)
    with pytest.raises(ValueError, match="`strength` is 0"):
        pd.remove_rings(A, data, strength=0)


def volume_scan(kind):
    space = odl.uniform_discr([-1, -1, -0.5], [1, 1, 0.5], (48, 48, 24), dtype="float32")
    turn = part(0, 2 * np.pi, 90)
    geometry = {
        "stack": tomo.Parallel3dAxisGeometry(turn, part([-1.3, -0.5], [1.3, 0.5], (64, 24))),
        "cone": tomo.ConeBeamGeometry(turn, part([-1.3, -0.5], [1.3, 0.5], (64, 24)), 6, 0),
        "helix": tomo.ConeBeamGeometry(
            part(0, 8 * np.pi, 240),
            part([-1.3, -0.2], [1.3, 0.2], (64, 10)),
            6,
            0,
            pitch=0.25,
            offset_along_axis=-0.5,
        ),
    }[kind]
    B = pd.PixelDrivenRayTransform(space, geometry, **AREA)
    x, y, z = space.meshgrid
    body = ((x - 0.1) / 0.8) ** 2 + (y / 0.6) ** 2 + z**2 / 0.24 < 1
    clean = apply(B, body * (1.0 + ((x - 0.3) ** 2 + (y - z) ** 2 < 0.04)))
    rng = np.random.default_rng(0)
    return B, rng.normal(clean, 0.005), rng.normal(0, 0.02, clean.shape[1:])


@pytest.mark.parametrize("in_bands", [False, True])
@pytest.mark.parametrize("kind", ["stack", "cone", "helix"])
@pytest.mark.sweep
def test_volumes(kind, in_bands, monkeypatch):
    if in_bands:
        monkeypatch.setattr("odl_pixeldriven._scans.rings.removal.LARGEST_PIECE", 48 * 48 * 8)
    B, data, stripes = volume_scan(kind)
    assert (pd.remove_rings(B, data + stripes) - data).std() < 0.6 * stripes.std()


def test_the_mirror_of_a_rolled_panel_leaves_the_mean_view_of_a_centred_rod_in_place():
    scanner = {"src_radius": 200, "det_radius": 50, "centre_bin": 26.3, "reversed": False}
    B = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((40, 48, 24)), np.arange(40) * 9, degrees=True, roll=0.1, check=False, **scanner
    )
    x, y, z = B.domain.meshgrid
    view = apply(B, np.exp(-(x * x + y * y) / 30) + 0 * z).mean(axis=0)
    difference = Mirror(engine_of(B).rays)(view) - view
    assert np.nanmax(np.abs(difference[:, 4:-4])) < 0.02 * view.max()


@pytest.mark.extras
def test_a_dask_array_comes_back_lazily(monkeypatch):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr("odl_pixeldriven._scans.rings.removal.LARGEST_PIECE", 48 * 48 * 8)
    B, data, stripes = volume_scan("cone")
    lazy = pd.remove_rings(B, da.from_array(data + stripes, (1, -1, -1)))
    assert lazy.chunksize == (1, 64, 24)
    assert_close(lazy.compute(), pd.remove_rings(B, data + stripes), 1e-6)


@needs_scans
def test_the_clean_neutron_scan_keeps_its_image():
    measured = np.load(SCANS / "neutron.npz")
    data = pd.line_integrals(measured["counts"])
    B = pd.PixelDrivenRayTransform.from_scan(data, measured["angles_deg"], degrees=True)
    images = [pd.reconstruct_tv(B, x, "auto") for x in (pd.remove_rings(B, data), data)]
    assert relative(*images) < 0.02


def layers(kind):
    if kind == "faint edges":
        radii = np.linspace(8, 102, 15)
        return [
            *exact.disc(110),
            *(exact.Ellipse(0.03 * (-1) ** n, (r, r)) for n, r in enumerate(radii)),
        ]
    centre = (1, 0) if kind == "shells off the axis" else (0, 0)
    walls = [(r + more, value) for r in range(14, 110, 12) for more, value in ((4, 1), (0, -1))]
    return [exact.Ellipse(value, (r, r), centre) for r, value in walls]


def layered_scan(kind, bins, centre_bin):
    B = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((360, bins)), np.arange(360), degrees=True, centre_bin=centre_bin
    )
    return B, exact.sinogram(layers(kind), B).data


@pytest.mark.parametrize("kind", ["shells off the axis", "shells", "faint edges"])
@pytest.mark.parametrize(("bins", "centre_bin"), [(256, 127.5), (256, 126.2), (150, 20.3)])
def test_concentric_layers_without_stripes_come_back_unchanged(kind, bins, centre_bin):
    B, clean = layered_scan(kind, bins, centre_bin)
    for level in 0, 0.003:
        data = np.random.default_rng(0).normal(clean, level * clean.max())
        assert_close(pd.remove_rings(B, data), data, 0)


def test_concentric_layers_with_stripes_are_not_erased():
    B, clean = layered_scan("shells", 256, 127.3)
    rng = np.random.default_rng(0)
    data = rng.normal(clean, 0.002 * clean.max()) + rng.normal(0, 0.01 * clean.max(), 256)
    truth, inverse = exact.cell_averages(layers("shells"), B.domain), pd.fbp_op(B)
    with pytest.warns(pd.ScanWarning, match="round object"):
        corrected = pd.remove_rings(B, data)
    assert relative(inverse(corrected), truth) < 1.1 * relative(inverse(data), truth)


@pytest.mark.parametrize("unit", [1e20, 1e-25])
def test_the_unit_of_the_data_only_rescales_the_result(unit):
    data = np.add(*scan(HEAD)).astype("float32")
    assert_close(pd.remove_rings(A, data * np.float32(unit)) / unit, pd.remove_rings(A, data), 1e-4)
