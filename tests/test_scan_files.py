"""`examples/reconstruct.py` takes files as people save them, or names the cause."""

import re

import numpy as np
import pytest
import tifffile
from helpers import OLD_ODL, SCANS, cube, needs_scans, part, run_example, square
from reference import posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven import exact

pytestmark = pytest.mark.skipif(OLD_ODL, reason="the examples import from ODL 1.0")

ANGLES, LENGTHS = np.arange(0, 360, 6.0), {"bin_width": 0.05, "src_radius": 3, "det_radius": 1}
BINS = part(-31.7 * 0.05, 28.3 * 0.05, 60)


def scanner(space, detector):
    return pd.PixelDrivenFanbeam.from_angles(
        space, ANGLES, detector, 3, 1, degrees=True, pixel="auto"
    )


SINOGRAM = exact.sinogram(exact.shepp_logan(), scanner(square(), BINS)).data
PANELS = posed_gaussian(
    scanner(cube(), BINS.append(part(-0.5, 0.5, 20))).vectors, (60, 20), (0.4, 0, 0), 0.2
)
GOOD = LENGTHS | {"sinogram": SINOGRAM, "angles_deg": ANGLES, "centre_bin": 31.2}


def reconstruct(path, *options):
    printed = run_example("reconstruct.py", path, "--quick", "--output", "picture.png", *options)
    return float(re.search(r"residual ([\d.]+)", printed)[1]), printed


@pytest.fixture
def saved(tmp_path, monkeypatch):
    def save(name="scan.npz", **changes):
        np.savez(name, **{k: v for k, v in (GOOD | changes).items() if v is not None})
        return name

    monkeypatch.chdir(tmp_path)
    return save


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "walnut.npz"},
        {"bin_width": [0.05], "src_radius": [[3]], "centre_bin": [31.2], "operator": "someone"},
        {"angles_deg": ANGLES[None].astype(int)},
        {"sinogram": SINOGRAM[..., None].astype(">f4")},
        {"centre_bin": None},
        {"angles_deg": -ANGLES},
        {
            "sinogram": None,
            "counts": 9 + 5000 * np.exp(-SINOGRAM),
            "flats": 5009,
            "darks": [[9] * 60],
        },
        {"centre_bin": None, "angles_deg": -ANGLES},
    ],
)
def test_takes(saved, changes):
    assert reconstruct(saved(**changes))[0] == pytest.approx(reconstruct(saved())[0], abs=5e-4)


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("was `src_radius` meant", {"src_radius": None, "det_radius": None, "source_radius": 3}),
        ("unknown key `SOD`", {"src_radius": None, "det_radius": None, "SOD": 3}),
        ("unknown key `SAD`", {"src_radius": None, "det_radius": None, "SAD": 3}),
        ("key `source_origin`", {"src_radius": None, "det_radius": None, "source_origin": 3}),
        ("lacked the minus sign", {"sinogram": -SINOGRAM}),
        ("either `sinogram` or `counts`", {"counts": SINOGRAM}),
        ("was `centre_bin` meant", {"centre_bin": None, "center_bin": 31.2}),
        ("like radians", {"angles_deg": np.deg2rad(ANGLES)}),
        ("like counts", {"sinogram": (5000 * np.exp(-SINOGRAM)).astype("uint16")}),
        (r"NaN or infinity at \[0, 0\]", {"sinogram": np.where(SINOGRAM, SINOGRAM, np.inf)}),
        ("use its transpose", {"sinogram": SINOGRAM.T}),
        (r"\(view, row, bin\)", {"sinogram": PANELS.transpose(0, 2, 1)}),
        ("one angle per view", {"angles_deg": ANGLES[1:]}),
        ("store one number", {"bin_width": [1, 2]}),
    ],
)
def test_names_the_cause(saved, cause, changes):
    with pytest.raises(SystemExit, match=cause):
        reconstruct(saved(**changes))


def test_trust_overrides_a_suspicion(saved):
    assert reconstruct(saved(sinogram=SINOGRAM.T), "--trust")[0] > 0.1


def test_names_the_keys_that_it_ignores(saved):
    assert "Ignoring the keys `operator`, `kV`" in reconstruct(saved(operator="someone", kV=80))[1]


def test_both_flags_for_the_weight(saved):
    assert "weight 2\n" in reconstruct(saved(), "--weight", 1e-3)[1]
    assert "weight 2\n" in reconstruct(saved(), "--tv-weight", 2)[1]


def test_a_tilted_stack_is_a_volume_and_goes_to_tiff(saved):
    cos, sin = np.cos(0.06), np.sin(0.06)
    panel, axes = BINS.append(part(-0.6, 0.6, 24)), [(cos, 0, sin), (-sin, 0, cos)]
    A = pd.PixelDrivenRayTransform.from_angles(
        cube(48), ANGLES, panel, degrees=True, det_axes_init=axes, pixel="auto"
    )
    centres = (0.4, 0, -0.25), (-0.3, 0.3, 0), (0, -0.4, 0.25)
    data = sum(posed_gaussian(A.vectors, (60, 24), centre, 0.12) for centre in centres)
    name = saved(sinogram=data, src_radius=None, det_radius=None, centre_bin=None)
    residual, printed = reconstruct(name, "--tiff", "volume.tif")
    assert residual < 0.02
    assert float(re.search(r"rolled by (\S+)°", printed)[1]) == pytest.approx(3.44, abs=0.1)
    assert tifffile.imread("volume.tif").shape == (24, 63, 63)  # a full turn: the longer side


#: Relative residuals of CGLS after 20 steps, and in 3D after 10. The walnut is by K. Hämäläinen,
#: L. Harhanen, A. Kallonen, A. Kujanpää, E. Niemi and S. Siltanen (doi:10.5281/zenodo.1254206,
#: CC BY 4.0), the tooth from TomoPy (UChicago Argonne, LLC), the cylinder by Thomas Pellegrin.
RESIDUALS = [
    ("walnut", (), 0.0150),
    ("tooth", ("--pixels", 400, "--width", 400, "--pixel", "sinc"), 0.0092),
    pytest.param("cylinder", ("--pixels", 192, "--width", 12), 0.1315, marks=pytest.mark.sweep),
]


@needs_scans
@pytest.mark.parametrize(("name", "options", "wanted"), RESIDUALS)
def test_measured_scans(saved, name, options, wanted):
    assert reconstruct(SCANS / f"{name}.npz", "--keep-rings", *options)[0] == pytest.approx(
        wanted, abs=2.5e-4
    )


@needs_scans
def test_reports_and_removes_the_rings_of_one_row(saved):
    with_rings, printed = reconstruct(SCANS / "tooth.npz", "--row", 1, "--keep-rings")
    assert "`remove_rings`" in printed
    assert "(181, 640)" in printed
    assert reconstruct(SCANS / "tooth.npz", "--row", 1)[0] < with_rings
