"""Choosing the pixel model, and warning of a poor one."""

import pickle
import re

import numpy as np
import odl
import pytest
from helpers import OLD_ODL, apply, cone, cube, fan, parallel, part, relative, square, stack
from reference import gaussian, gaussian_sinogram, posed_gaussian

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo

Transform = pd.PixelDrivenRayTransform
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("space", "geometry", "profile", "wanted"),
    [
        (square(), parallel(bins=12), None, ("point", "hat")),
        (square(), parallel(bins=12), "quadratic", ("point", "quadratic")),
        (square(), parallel(bins=12), "box", ("area", "box")),
        (square(), parallel(bins=24), None, ("area", "box")),
        (square(), parallel(bins=24), "hat", ("area", "hat")),
        (square(64), fan(bins=20), None, ("point", "hat")),
        # Fine on the axis, but not next to the source; and fine along one axis only.
        (
            square(64),
            tomo.FanBeamGeometry(part(0, 6, 9), part(-3.2, 3.2, 20), 1.6, 1.6),
            None,
            ("area", "box"),
        ),
        (cube((64, 64, 16)), cone(bins=(18, 18)), None, ("area", "box")),
        (cube(64), cone(bins=(18, 18)), None, ("point", "hat")),
        (cube((32, 32, 3)), stack(3, bins=12), None, ("point", "hat")),
    ],
)
def test_auto_chooses_once(space, geometry, profile, wanted):
    A = Transform(space, geometry, pixel="auto", profile=profile)
    for B in A, A.subset([0]), pickle.loads(pickle.dumps(A)):
        assert (B.pixel, B.profile) == wanted


@pytest.mark.parametrize(
    ("space", "helper"),
    [
        (square(128, "float32"), tomo.parallel_beam_geometry),
        (square(128, "float32"), lambda s, **k: tomo.cone_beam_geometry(s, 2, 2, **k)),
        (
            square(256, "float32"),
            lambda s, **k: tomo.cone_beam_geometry(s, 4, 4, det_shape=90, **k),
        ),
        (cube(64, "float32"), tomo.parallel_beam_geometry),
        (cube(64, "float32"), lambda s, **k: tomo.cone_beam_geometry(s, 4, 4, **k)),
        (cube((64, 64, 128), "float32"), lambda s, **k: tomo.helical_geometry(s, 4, 4, 1, **k)),
    ],
)
def test_the_back_end_is_accurate_on_odls_own_geometries(space, helper):
    geometry, centre = helper(space, num_angles=4), (0.1, -0.05, 0)[: space.ndim]
    found = tomo.RayTransform(space, geometry, impl="pixel_driven")(
        space.element(gaussian(space, centre, 0.25).astype("float32"))
    )
    assert max(map(relative, as_numpy(found), gaussian_sinogram(geometry, centre, 0.25))) < 0.02


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8's Elekta FBP does not run on NumPy 2")
def test_odls_own_fbp_of_the_elekta_icon():
    from odl.contrib.tomo import elekta_icon_fbp, elekta_icon_geometry, elekta_icon_space

    space = elekta_icon_space((28,) * 3)
    R = tomo.RayTransform(
        space, elekta_icon_geometry(num_angles=60, detector_shape=(195, 180)), impl="pixel_driven"
    )
    data = posed_gaussian(R.get_impl().transform.vectors, (195, 180), (10, -5, 112), 30).astype(
        "float32"
    )
    assert relative(elekta_icon_fbp(R)(data), gaussian(space, (10, -5, 112), 30)) < 0.3


def cgls_errors(A, data, truth):
    errors = []
    odl.solvers.conjugate_gradient_normal(
        A, A.domain.zero(), data, 25, callback=lambda x: errors.append(relative(x, truth))
    )
    return errors


def tv_errors(A, data, truth):
    gradient, F, size = (
        odl.Gradient(A.domain),
        odl.functionals,
        2.6 if A.geometry.motion_params.extent < 4 else 5,
    )
    L = odl.BroadcastOperator((1 / size) * A, float(A.domain.cell_sides[0] / 8**0.5) * gradient)
    for weight in 1e-4, 4e-4, 1.6e-3:
        terms = F.SeparableSum(
            0.5 * F.L2NormSquared(A.range).translated(data / size),
            weight * F.GroupL1Norm(gradient.range),
        )
        odl.solvers.pdhg(
            x := A.domain.zero(), F.IndicatorNonnegativity(A.domain), terms, L, 80, 7.0, 0.07
        )
        yield relative(x, truth)


@pytest.mark.parametrize("errors", [cgls_errors, tv_errors])
@pytest.mark.parametrize(("fan_beam", "bins"), [(False, None), (True, None), (False, 24)])
@pytest.mark.extras
def test_reconstructions_match_astras(errors, fan_beam, bins):
    pytest.importorskip("astra")
    space = square(48, "float32")
    geometry = (
        tomo.cone_beam_geometry(space, 4, 4, 60)
        if fan_beam
        else tomo.parallel_beam_geometry(space, 40, bins)
    )
    ours, theirs = (
        tomo.RayTransform(space, geometry, impl=impl) for impl in ("pixel_driven", "astra_cpu")
    )
    given = (
        exact.sinogram(exact.shepp_logan(), ours),
        exact.cell_averages(exact.shepp_logan(), space),
    )
    assert min(errors(ours, *given)) < 1.1 * min(errors(theirs, *given))


def thin(slices=1):
    space = odl.uniform_discr([-1, -1, -1 / 64], [1, 1, 1 / 64], (64, 64, slices), dtype="float32")
    return space, tomo.ConeBeamGeometry(
        part(-0.1, 6.3, 32), part([-3, -1 / 32], [3, 1 / 32], (33, 1)), 40, 40
    )


def panel(half, bins):
    return part([-half] * 2, [half] * 2, bins)


POOR = {
    "1.24 bins wide": (cube(50), tomo.Parallel3dAxisGeometry(part(0, 3, 5), panel(1, (25, 62)))),
    "ripple by about 7%": (
        cube(50),
        tomo.Parallel3dAxisGeometry(part(0, 3, 5), panel(1, (25, 35))),
    ),
    "are 1 bins wide": (cube(16), tomo.ConeBeamGeometry(part(0, 6, 5), panel(3, (24, 24)), 2, 2)),
    "near the source": (square(), tomo.FanBeamGeometry(part(0, 6, 5), part(-2, 2, 78), 1.5, 0)),
    "only 1 bins across": thin(8),
}


@pytest.mark.parametrize("fault", POOR)
def test_warns_with_advice_that_works(fault):
    space, geometry = POOR[fault]
    with pytest.warns(pd.ResolutionWarning, match=f'{fault}.*pixel="auto"'):
        Transform(space, geometry)
    with pytest.warns(pd.ResolutionWarning, match=f'{fault}.*impl="pixel_driven"`'):
        tomo.RayTransform(space, geometry, impl="pixel_driven_point").get_impl()
    Transform(space, geometry, pixel="auto")
    tomo.RayTransform(space, geometry, impl="pixel_driven").get_impl()


@pytest.mark.parametrize("slices", [1, 8])
def test_a_volume_as_thin_as_one_row(slices):
    with pytest.warns(pd.ResolutionWarning, match="hat profile loses"):
        Transform(*thin(slices), pixel="area")
    A = Transform(*thin(slices), pixel="auto")
    assert apply(A, A.domain.one())[0, 16, 0] == pytest.approx(2, rel=0.01)


def turned(degrees, **options):
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    options = options or {"det_axes_init": [(cos, 0, sin), (-sin, 0, cos)]}
    return tomo.ConeBeamGeometry(part(-0.2, 3, 8), panel(2.4, (76, 76)), 4, 4, **options)


@pytest.mark.parametrize(
    "geometry", [turned(10), turned(20), turned(0, axis=(1, 0, 1)), turned(0, axis=(1, 1, 1))]
)
def test_warns_of_shadows_that_do_not_tile(geometry):
    def worst_view(A):
        wanted = posed_gaussian(A.vectors, (76, 76), (0, 0, 0), 0.25)
        return max(map(relative, apply(A, gaussian(A.domain, (0, 0, 0), 0.25)), wanted))

    with pytest.warns(pd.ResolutionWarning, match="do not tile") as caught:
        A = Transform(cube(32, "float32"), geometry, pixel="auto")
    said, finer = re.search(r"(\d+)% off; make the voxels (\S+)", str(caught[0].message)).groups()
    assert 0.4 * int(said) < 100 * worst_view(A) <= int(said)
    assert "do not tile" in str(pd.resolution_report(A))
    B = Transform(cube(round(32 * float(finer)), "float32"), geometry, pixel="auto")
    assert worst_view(B) < 0.03
    assert worst_view(Transform(cube(32, "float32"), turned(3), pixel="auto")) < 0.03


def test_is_silent_on_ordinary_scans_in_the_plane_and_on_stacks():
    for space, geometry in (
        (square(), parallel(bins=48)),
        (square(), fan(bins=51)),
        (cube((32, 32, 3)), stack(3, bins=48)),
    ):
        assert Transform(space, geometry).pixel == "point"


def test_the_report_judges_each_axis_by_itself():
    flat = pd.resolution_report(Transform(square(48), parallel(9, 24)))
    assert pd.resolution_report(Transform(cube((48, 48, 3)), stack(3))) == flat
    report = pd.resolution_report(Transform(cube((48, 48, 3)), stack(9), pixel="auto"))
    assert (report.bin_width, report.pixel_ratio) == pytest.approx((flat.bin_width, 3))
    assert "0.333 bins wide and 3 rows tall" in str(report)
