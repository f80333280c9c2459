"""Filtered backprojection tests itself: it is right, or it objects with the cause."""

import warnings

import numpy as np
import odl
import pytest
from helpers import apply, assert_adjoint, cone, cube, fan, parallel, part, relative, square
from reference import gaussian, posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import tomo

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::odl_pixeldriven.ResolutionWarning"
)
Transform, Z = pd.PixelDrivenRayTransform, np.array([0.0, 0.0, 1.0])


def frame(degrees):
    """The first axis of an upright panel, and the direction of its middle ray."""
    turn = np.deg2rad(degrees)
    u = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    return u, np.cross(Z, u)


def blob_error(F, A, centre, width=0.2):
    found = apply(F, posed_gaussian(A.vectors, A.range.shape[1:], centre, width))
    return relative(found[..., F.slices], gaussian(A.domain, centre, width)[..., F.slices])


@pytest.mark.parametrize("shifts", [(14, -14), (0, 30, -30)])
@pytest.mark.parametrize("stagger", [0, 0.5])
def test_a_detector_that_moves_between_turns(shifts, stagger):
    passes = np.repeat(np.arange(len(shifts)), 360)
    u, inward = (x[:, :2] for x in frame(np.arange(len(passes)) + stagger * passes))
    space = odl.uniform_discr([-50, -50], [50, 50], (100, 100))
    centres = 150 * inward + 2.5 * np.take(shifts, passes)[:, None] * u
    A = Transform.from_vectors(space, 44, centres, 2.5 * u, sources=-300 * inward)
    found = apply(F := pd.fbp_op(A), exact.sinogram(exact.disc(40), A))
    assert found[sum(x * x for x in space.meshgrid) < 36**2] == pytest.approx(1, abs=0.02)
    assert_adjoint(F)


def climbing(degrees, heights):
    u, inward = frame(degrees)
    lift = np.outer(heights, Z)
    return Transform.from_vectors(
        cube(20), (80, 30), 3 * inward + lift, 0.07 * u, 0.07 * Z, sources=lift - 3 * inward
    )


@pytest.mark.sweep
def test_helices_of_uneven_pitch():
    degrees = np.arange(0, 1800, 4)
    turns = degrees / 360
    with pytest.warns(UserWarning, match=r"deviate by 1\.\d% .* helix of constant pitch"):
        pd.fbp_op(climbing(degrees, 0.6 * turns - 1.5 + 0.05 * np.sin(2 * np.pi * turns)))
    short = turns[:270]
    with pytest.warns(UserWarning, match="helix determines"):  # noqa: SIM117
        with pytest.warns(UserWarning, match="helix of constant pitch"):
            pd.fbp_op(climbing(degrees[:270], 0.4 * short + 0.4 * short**2 / 6 - 0.9))
    A = climbing(degrees, 0.6 * turns - 1.5)
    assert blob_error(pd.fbp_op(A), A, (0.3, -0.2, 0.1)) < 0.02


@pytest.mark.parametrize("radii", [{}, {"src_radius": 4, "det_radius": 0}])
def test_says_which_slices_a_circle_determines(radii):
    def inverted(low, high):
        panel = part([-1.5, low], [1.5, high], (96, 30))
        A = Transform.from_angles(cube(20), np.arange(0, 360, 4), panel, degrees=True, **radii)
        u, v = panel.meshgrid
        radius, slope = radii.get("src_radius", np.inf), 1 / radii.get("src_radius", np.inf)
        miss = u / np.hypot(1, u * slope)
        data = (
            np.exp(-(miss**2) / 0.18) * 0.3 * np.sqrt(2 * np.pi * (1 + v**2 / (radius**2 + u**2)))
        )
        found = apply(F := pd.fbp_op(A), np.broadcast_to(data, A.range.shape))
        errors = [relative(x, gaussian(square(20), (0, 0), 0.3)) for x in found.transpose(2, 0, 1)]
        return F, np.array(errors)

    with pytest.warns(UserWarning, match="panel determines only slices"):
        F, errors = inverted(-0.6, 0.7)
    assert F.slices == (slice(6, 15) if radii else slice(4, 17))
    assert errors[F.slices].max() < 0.02 < 0.9 < errors[[0, -1]].min()
    F, errors = inverted(-1, 1)  # a cone misses the rim of the end slices in some views
    assert F.slices == slice(None)
    assert errors.max() < 0.02
    assert_adjoint(F)


@pytest.mark.parametrize("tilt", [30, 60])
@pytest.mark.parametrize("panel", ["facing", "level", "level, not turning"])
@pytest.mark.parametrize("beam", ["directions", "sources"])
def test_laminography(beam, panel, tilt):
    (u, inward), cos, sin = frame(np.arange(0, 360, 4)), *np.cos(np.deg2rad([tilt, 90 - tilt]))
    along, size = cos * inward + sin * Z, 0.03 if beam == "directions" else 0.06
    u, v = {"facing": (u, np.cross(u, along)), "level": (u, inward / sin)}.get(panel, np.eye(3)[:2])
    shape = (120, 120) if panel != "level, not turning" else (200, 200)
    space = odl.uniform_discr([-1, -1, -0.4], [1, 1, 0.4], (21, 21, 9))
    ray = {beam: along if beam == "directions" else -6 * along}
    A = Transform.from_vectors(space, shape, 6 * along, size * u, size * v, **ray)
    with pytest.warns(UserWarning, match=f"tilted by {tilt}°.*missing cone") as caught:
        F = pd.fbp_op(A)
    assert "test objects" not in str(caught[0].message)
    found = apply(F, posed_gaussian(A.vectors, shape, (0, 0, 0), 0.2))
    assert found[10, 10, 4] == pytest.approx(cos, rel=0.02)
    assert_adjoint(F)


@pytest.mark.parametrize(
    ("make", "n", "geometry"),
    [
        (square, 128, parallel(200, 192)),
        (square, 128, fan(200, 205)),
        (cube, 64, cone(90, (102, 102))),
    ],
)
@pytest.mark.sweep
def test_coarse_areas_average_the_noise(make, n, geometry):
    data = np.random.default_rng(0).normal(size=geometry.partition.shape)
    fine, coarse = (
        apply(pd.fbp_op(Transform(make(m, "float32"), geometry, pixel="auto")), data)
        for m in (n, n // 4)
    )
    averaged = fine.reshape([n // 4, 4] * fine.ndim).mean(axis=(1, 3, 5)[: fine.ndim])
    inner = (slice(n // 20, -(n // 20)),) * fine.ndim
    assert 0.9 < coarse[inner].std() / averaged[inner].std() < 1.3


@pytest.mark.parametrize("space", [square(48), cube(24)])
@pytest.mark.parametrize("radius", [None, 2, 4, 10])
def test_odls_own_geometries_are_quiet(space, radius):
    geometries = [tomo.parallel_beam_geometry(space)]
    if radius:
        geometries = [
            tomo.cone_beam_geometry(space, radius, 3, short_scan=s) for s in (False, True)
        ]
    for geometry in geometries:
        assert pd.fbp_op(Transform(space, geometry, pixel="auto")).slices == slice(None)


def random_scan(rng, troubles):
    """Return a scan with so many troubles. Its cone is narrow, so that FDK itself loses little."""
    ndim, radius = rng.choice([2, 3]), rng.choice([np.inf, rng.uniform(15, 30)])
    has = set(
        rng.choice(["gap", "short", "off", "moves", "wobble", "tilt", "roll", "low"], troubles)
    )
    step = rng.choice([2, 3, 4])
    span = rng.uniform(170, 350) if "short" in has else 360 * rng.choice([1, 2])
    degrees = np.arange(0, span, step) + rng.uniform(0, 360)
    if "gap" in has:
        start = rng.integers(len(degrees))
        degrees = np.delete(degrees, slice(start, start + rng.integers(1, 30 // step)))
    (u, along), count = frame(degrees), len(degrees)
    shift = rng.uniform(-1.2, 1.2) * ("off" in has) + np.zeros(count)
    if "moves" in has:
        shift += rng.uniform(-1, 1) * rng.choice(
            [np.arange(count) > count / 2, np.linspace(0, 1, count)]
        )
    tilt, roll = (rng.uniform(0, 0.2) * (name in has and ndim == 3) for name in ("tilt", "roll"))
    along = np.cos(tilt) * along + np.sin(tilt) * Z
    v = np.cross(u, along)
    centres, u, v = (
        shift[:, None] * u,
        np.cos(roll) * u + np.sin(roll) * v,
        np.cos(roll) * v - np.sin(roll) * u,
    )
    sway = np.sin(rng.integers(2, 6) * np.deg2rad(degrees))[:, None] * rng.normal(0, 0.02, 3)
    along = along + sway * ("wobble" in has)
    ray = {"directions": along} if np.isinf(radius) else {"sources": -radius * along}
    poses = {name: x[:, :ndim] for name, x in (ray | {"centres": centres, "u": u / 32}).items()}
    if ndim == 2:
        return Transform.from_vectors(square(), 90, **poses)
    return Transform.from_vectors(cube(16), (90, 30 if "low" in has else 90), **poses, v=v / 32)


def verdict(seed, troubles):
    rng = np.random.default_rng([seed, troubles])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        A = random_scan(rng, troubles)
    try:
        F = pd.fbp_op(A)
    except (UserWarning, ValueError) as objection:
        assert "`ray_trafo`" in str(objection)  # noqa: PT017
        return "objects"
    centre = np.r_[rng.uniform(-0.3, 0.3, 2), 0][: A.domain.ndim]
    return "right" if blob_error(F, A, centre) < 0.02 else f"wrong at seed {seed}"


@pytest.mark.sweep
def test_random_scans_with_several_troubles():
    assert {verdict(seed, 0) for seed in range(12)} == {"right"}
    assert {verdict(seed, 1 + seed % 3) for seed in range(60)} == {"right", "objects"}
