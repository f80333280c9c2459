"""`check_scan`, and the warnings that `from_scan` and `reconstruct_tv` take from the residual."""

import pickle
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
from helpers import OLD_ODL, ROOT, SCANS, apply, cone, cube, needs_scans, run_python
from reference import posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven import exact

pytestmark = pytest.mark.filterwarnings("error::odl_pixeldriven.ScanWarning")

from_scan = pd.PixelDrivenRayTransform.from_scan
ANGLES = np.arange(180.0)
SCANNER = {"degrees": True, "bin_width": 1 / 64, "centre_bin": 63.5}
A = from_scan(np.zeros((180, 128)), ANGLES, **SCANNER)
RNG = np.random.default_rng(0)
DISC = RNG.normal(0.64 * exact.sinogram(exact.disc(0.78), A).data, 0.005)
HEAD = RNG.normal(3 * exact.sinogram(exact.shepp_logan(), A).data, 0.005)
FADING = np.linspace(-0.16, 0.19, 180)[:, None]


def shifted(data, shifts):
    return np.array([np.roll(view, shift) for view, shift in zip(data, shifts, strict=True)])


def with_view(data, view, value):
    return np.where(np.arange(len(data))[:, None] == view, value, data)


FAULTS = {
    "bright flats": (lambda g: g + np.log(2), ["air"]),
    "dim flats": (lambda g: g - np.log(2), ["air"]),
    "fading beam": (lambda g: g + FADING, ["air"]),
    "closed shutter": (lambda g: with_view(g, 70, 9.5), ["views"]),
    "transmissions": (lambda g: np.exp(-g), ["logarithm"]),
    "no minus sign": (lambda g: -g, ["sign"]),
    "wrong centre": (lambda g: shifted(g, [4] * 180), ["centre"]),
    "jitter": (lambda g: shifted(g, np.random.default_rng(1).integers(-3, 4, 180)), ["alignment"]),
    "two at once": (lambda g: with_view(g + FADING, 70, 9.5), ["views", "air"]),
}


@pytest.mark.parametrize("data", [DISC, HEAD], ids=["disc", "head"])
@pytest.mark.parametrize("fault", FAULTS)
def test_names_the_cause(fault, data):
    spoil, kinds = FAULTS[fault]
    report = pd.check_scan(A, spoil(data))
    assert list(report.findings) == kinds
    with pytest.warns(pd.ScanWarning) as caught:
        from_scan(spoil(data), ANGLES, **SCANNER)
    assert len(caught) == 1
    assert report.findings[kinds[0]] in str(caught[0].message)
    from_scan(spoil(data), ANGLES, check=False, **SCANNER)


def test_the_figures_give_remedies_that_work():
    report = pd.check_scan(A, with_view(HEAD + 0.3, 70, 9.5))
    assert (report.bad_views, report.air_level) == ([70], pytest.approx(0.3, abs=0.01))
    assert report.noise == pytest.approx(0.005, rel=0.3)
    weights = with_view(np.ones((180, 1)), 70, 0)
    assert not pd.check_scan(A, with_view(HEAD, 70, np.nan), ray_weights=weights).findings
    moved = shifted(HEAD, [4] * 180)
    shift = pd.check_scan(A, moved).centre_shift
    assert shift == pytest.approx(4, abs=0.5)
    from_scan(moved, ANGLES, **(SCANNER | {"centre_bin": 63.5 + shift}))
    jittered = FAULTS["jitter"][0](HEAD)
    assert not pd.check_scan(pd.align(A, jittered), jittered).findings


def test_signed_data_need_no_constraint():
    data = exact.sinogram([exact.Ellipse(s, (0.3, 0.2), (0.4 * s, 0.1)) for s in (1, -1)], A)
    assert list(pd.check_scan(A, data).findings) == ["negative"]
    with pytest.warns(pd.ScanWarning, match=r"leaves \d+% of the data.*`nonnegative=False`"):
        pd.reconstruct_tv(A, data)
    pd.reconstruct_tv(A, data, nonnegative=False)


def test_the_report_prints_draws_and_pickles(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    report = pd.check_scan(A, HEAD + RNG.normal(0, 0.02, 128))
    assert report.stripes == pytest.approx(0.02, rel=0.3)
    assert "Nothing was found" in str(report)
    assert "`remove_rings`" in str(report)
    assert len(report.show().axes) == 4
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert not pd.check_scan(A, DISC).stripes


def blobs(shape, views=60):
    angles = np.arange(views) * 360 / views
    poses = from_scan(
        np.zeros((views, *shape)), angles, degrees=True, centre_bin=(shape[0] - 1) / 2, roll=0
    ).vectors
    centres = np.random.default_rng(0).uniform(-0.25, 0.25, (6, 3)) * shape[0]
    return sum(posed_gaussian(poses, shape, x, 0.05 * shape[0]) for x in centres), angles


def test_frames_in_the_wrong_order():
    data, angles = blobs((48, 48))
    from_scan(data, angles, degrees=True)
    for centre in None, 23.5:
        with warnings.catch_warnings(action="error"):  # noqa: SIM117
            with pytest.raises((ValueError, pd.ScanWarning), match=r"ordered \(view, row, bin\)"):
                from_scan(data.transpose(0, 2, 1), angles, degrees=True, centre_bin=centre)


def test_a_cone():
    B = pd.PixelDrivenRayTransform(cube(32, "float32"), cone(60, (48, 48)), pixel="auto")
    data = apply(B, 1.0 * (sum((x - 0.1) ** 2 for x in B.domain.meshgrid) < 0.5))
    assert not pd.check_scan(B, data).findings
    assert list(pd.check_scan(B, data + 0.4).findings) == ["air"]


def test_reads_only_a_sample_of_a_file(tmp_path):
    B = from_scan(np.zeros((1440, 128, 128)), np.arange(1440) / 8, check=False, roll=0, **SCANNER)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        dataset = file.create_dataset("data", B.range.shape, "float32")
        for view in range(0, 1440, 12):
            dataset[view] = np.broadcast_to(DISC[view // 8, :, None], (128, 128))
        pd.check_scan(B, dataset)  # this may compile
        tracemalloc.start()
        report = pd.check_scan(B, dataset)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 0.2 * dataset.nbytes
    assert not report.findings


def measured(name, **options):
    scan = np.load(SCANS / f"{name}.npz")
    lengths = {key: scan[key] for key in ("bin_width", "src_radius", "det_radius") if key in scan}
    data = scan.get("sinogram")
    if data is None:
        data = pd.line_integrals(scan["counts"], scan.get("flats"), scan.get("darks"), **options)
    return data, scan["angles_deg"], lengths


@needs_scans
@pytest.mark.parametrize(
    "name", ["walnut", "tooth", "neutron", pytest.param("cylinder", marks=pytest.mark.sweep)]
)
def test_is_quiet_on_sound_measured_scans(name):
    data, angles, lengths = measured(name)
    assert not pd.check_scan(from_scan(data, angles, degrees=True, **lengths), data).findings


@needs_scans
@pytest.mark.parametrize(
    ("name", "cause"),
    [("pin", "flats do not match"), ("dendrite", "container"), ("stxm", "`align`")],
)
def test_objects_to_troubled_measured_scans(name, cause):
    data, angles, lengths = measured(name)
    with pytest.warns(pd.ScanWarning, match=cause):
        from_scan(data, angles, degrees=True, **lengths)


@pytest.mark.skipif(OLD_ODL, reason="the examples import from ODL 1.0")
@pytest.mark.sweep
def test_seeded_scans_are_right_or_get_their_cause():
    code = """
        import faults
        print({faults.verdict_on_faults(n, 1 + n % 2)[0] for n in range(9000, 9012)})
        print({faults.verdict_on_good_scan(n)[0] for n in range(9000, 9008)})
    """
    faulty, good = run_python(
        "-c", code, cwd=ROOT / "examples/benchmarks", PYTHONPATH=""
    ).splitlines()
    assert "wrong in silence" not in faulty
    assert good == "{'quiet'}"


@pytest.mark.parametrize("value", [0, 0.7, np.nan])
def test_data_without_an_object_are_named(value):
    assert list(pd.check_scan(A, np.full(A.range.shape, value)).findings) == ["blank"]


@pytest.mark.parametrize("width", [2, 3, 4.4, 5.6])
def test_local_tomography_of_a_grainy_cylinder_is_sound(width):
    rng = np.random.default_rng(int(10 * width))
    places = 0.9 * width * np.sqrt(rng.random(200)) * np.exp(2j * np.pi * rng.random(200))
    grains = [
        exact.Ellipse(rng.uniform(-0.3, 0.6), [0.03 * width] * 2, (z.real, z.imag)) for z in places
    ]
    data = exact.sinogram([exact.Ellipse(0.3, (width, width)), *grains], A, average=False).data
    assert not pd.check_scan(A, rng.normal(data, 0.002 * data.max())).findings


@pytest.mark.parametrize(
    ("given", "true"),
    [(360, 371), (360, 349), (360, 288), (360, 180), (180, 225), (180, 360)],
)
def test_a_wrong_range_of_the_angles_is_named(given, true):
    B, actual = (
        from_scan(np.zeros((180, 128)), ANGLES * x / 180, **SCANNER) for x in (given, true)
    )
    report = pd.check_scan(B, exact.sinogram(exact.shepp_logan(), actual))
    assert list(report.findings) == ["angles"]
    assert report.angle_factor == pytest.approx(true / given, abs=0.003)


@pytest.mark.parametrize("true", [174.5, 185.5])
def test_three_per_cent_are_named_on_half_a_turn(true):
    """That leaves less misfit than the coarse pixels do. The advice mends most of the error."""
    actual = from_scan(np.zeros((180, 128)), ANGLES * true / 180, **SCANNER)
    report = pd.check_scan(A, exact.sinogram(exact.shepp_logan(), actual))
    assert list(report.findings) == ["angles"]
    assert 180 * report.angle_factor == pytest.approx(true, abs=5.5 / 4)


@pytest.mark.parametrize("shift", [-1.2, 0.8])
def test_a_round_object_with_a_wrong_centre_is_not_blamed_on_the_angles(shift):
    """Fewer directions contradict each other less, so any factor below 1 would seem to help."""
    actual = from_scan(DISC, ANGLES, check=False, **SCANNER | {"centre_bin": 63.5 + shift})
    data = exact.sinogram([exact.Ellipse(1, (0.75, 0.75), (0.02, -0.03))], actual)
    assert set(pd.check_scan(A, data).findings) <= {"centre"}
