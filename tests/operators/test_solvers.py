"""ODL's own solvers run unchanged, on simulated and measured scans."""

import numpy as np
import odl
import pytest
from helpers import (
    OLD_ODL,
    SCANS,
    fan,
    needs_scans,
    parallel,
    part,
    relative,
    square,
)

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo

functionals = odl.solvers if OLD_ODL else odl.functionals
PHANTOM = [exact.Ellipse(1.0, (0.7, 0.5), (0.1, 0.0), 0.4), exact.Ellipse(0.5, (0.2, 0.2))]


def landweber(A, x, data):
    odl.solvers.landweber(A, x, data, niter=150)


def cgls(A, x, data):
    odl.solvers.conjugate_gradient_normal(A, x, data, niter=10)


def mlem(A, x, data):
    x += 1
    odl.solvers.mlem(A, x, data, niter=40)


def tv_terms(A, data):
    gradient = 0.05 * odl.Gradient(A.domain)
    fit = functionals.L2NormSquared(A.range).translated(data)
    return [A, gradient], [fit, 0.02 * functionals.GroupL1Norm(gradient.range)]


def pdhg(A, x, data):
    operators, terms = tv_terms(A, data)
    L, g = odl.BroadcastOperator(*operators), functionals.SeparableSum(*terms)
    odl.solvers.pdhg(x, functionals.IndicatorNonnegativity(A.domain), g, L, 100, 0.18, 0.18)


def douglas_rachford(A, x, data):
    operators, terms = tv_terms(A, data)
    f = functionals.IndicatorNonnegativity(A.domain)
    odl.solvers.douglas_rachford_pd(x, f, terms, operators, 100, tau=0.3, sigma=[0.4, 0.4])


def admm(A, x, data):
    operators, terms = tv_terms(A, data)
    L, g = odl.BroadcastOperator(*operators), functionals.SeparableSum(*terms)
    odl.solvers.admm_linearized(x, functionals.ZeroFunctional(A.domain), g, L, 0.1, 3.0, 100)


def fbp(A, x, data):
    x.assign(tomo.fbp_op(A)(data))


def subsets(A, data):
    parts = [A.subset(slice(k, None, 6)) for k in range(6)]
    return parts, [B.range.element(as_numpy(data)[k::6]) for k, B in enumerate(parts)]


def kaczmarz(A, x, data):
    parts, rows = subsets(A, data)
    odl.solvers.kaczmarz(parts, x, rows, 20, omega=[B.norm(estimate=True) ** -2 for B in parts])


def osmlem(A, x, data):
    x += 1
    parts, rows = subsets(A, data)
    odl.solvers.osmlem(parts, x, rows, niter=6)


@pytest.mark.parametrize(
    "solve", [landweber, cgls, mlem, pdhg, douglas_rachford, admm, fbp, kaczmarz, osmlem]
)
@pytest.mark.parametrize(("make", "dtype"), [(parallel, "float32"), (fan, "float64")])
def test_reconstructs(solve, make, dtype):
    if OLD_ODL and solve in (pdhg, douglas_rachford):
        dtype = "float64"  # its translated functionals fail in float32 on NumPy 2
    A = pd.PixelDrivenRayTransform(square(40, dtype), make(60, 56))
    x = A.domain.zero()
    solve(A, x, exact.sinogram(PHANTOM, A))
    assert relative(x, exact.cell_averages(PHANTOM, A.domain)) < 0.13


@needs_scans
@pytest.mark.parametrize(
    ("name", "n", "half", "wanted"), [("walnut", 328, 21, 0.0150), ("tooth", 400, 200, 0.0092)]
)
def test_residuals_of_measured_scans(name, n, half, wanted):
    scan = np.load(SCANS / f"{name}.npz")
    sinogram = np.atleast_3d(scan["sinogram"])[..., 0].astype(float)
    count = sinogram.shape[1]
    bins = part(*(np.array([-0.5, count - 0.5]) - scan["centre_bin"]) * scan["bin_width"], count)
    radii = {key: float(scan[key]) for key in ("src_radius", "det_radius") if key in scan}
    space = odl.uniform_discr([-half] * 2, [half] * 2, (n, n))
    A = pd.PixelDrivenRayTransform.from_angles(
        space, scan["angles_deg"], bins, degrees=True, **radii
    )
    x = space.zero()
    odl.solvers.conjugate_gradient_normal(A, x, A.range.element(sinogram), niter=20)
    assert relative(A(x), sinogram) == pytest.approx(wanted, abs=1e-4)
