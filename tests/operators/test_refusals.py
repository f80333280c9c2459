"""Bad input gets an error that names the argument, and leaves the user's arrays alone."""

import numpy as np
import odl
import pytest
from helpers import (
    OLD_ODL,
    cone,
    cube,
    fan,
    parallel,
    part,
    square,
)

import odl_pixeldriven as pd
from odl_pixeldriven import exact
from odl_pixeldriven._compat import as_numpy, tomo

Transform = pd.PixelDrivenRayTransform
BINS = part(-1, 1, 9)


def build(space=None, geometry=None, **kwargs):
    return Transform(square() if space is None else space, geometry or parallel(), **kwargs)


def on(partition, **kwargs):
    return odl.DiscretizedSpace(partition, odl.rn(partition.shape, **kwargs))


def spoiled(value):
    weights = np.ones((32, 32))
    space = square(weighting=weights)
    as_numpy(space.weighting.array)[3, 3] = value
    return space


def uneven(scale=1.0):
    return odl.nonuniform_partition(scale * np.array([0, 1, 3]))


REFUSED = {
    "`vol_space` is a": lambda: build(odl.rn((4, 4))),
    "`geometry` is a": lambda: Transform(square(), "parallel"),
    "not a FanBeamGeometry": lambda: pd.PixelDrivenFanbeam(square(), parallel()),
    "`vol_space` has 3 dimensions": lambda: build(cube()),
    "`vol_space` has the dtype int": lambda: build(square(dtype="int32")),
    "`vol_space` is not uniform": lambda: build(on(uneven().append(BINS))),
    "det_partition` is not uniform": lambda: build(
        geometry=tomo.Parallel2dGeometry(BINS, uneven(1e-9))
    ),
    "cells of width 0": lambda: build(
        geometry=tomo.Parallel2dGeometry(BINS, odl.nonuniform_partition([0]))
    ),
    "NaN or infinity; make": lambda: build(geometry=parallel(translation=(np.nan, 0))),
    "`geometry` puts": lambda: build(geometry=tomo.FanBeamGeometry(BINS, BINS, np.inf, 1)),
    "edge-on": lambda: build(geometry=fan(det_axis_init=(0, 1))),
    "in radians": lambda: build(geometry=fan(det_curvature_radius=8)),
    "SphericalDetector, but": lambda: build(cube(), cone(det_curvature_radius=(8, 8))),
    "4194304 cells": lambda: build(geometry=parallel(1, 2**22 + 1)),
    "bins per view": lambda: build(cube(), cone(1, (20000, 20000))),
    "no diagonal inner product": lambda: build(on(square().partition, inner=np.vdot)),
    "the exponent 1": lambda: build(square(exponent=1)),
    "`vol_space` has weights": lambda: build(spoiled(0)),
    "positive and finite": lambda: build(spoiled(np.inf)),
    "`proj_space` .* transposed": lambda: build(proj_space=on(part([0, 0], [1, 1], (40, 12)))),
    "`proj_space` has the shape": lambda: build(proj_space=square()),
    "`proj_space` has the dtype": lambda: build(proj_space=build().range.astype("float32")),
    "only one of them": lambda: build(proj_space=build().range, angle_weights="sparse"),
    "`angle_weights` is 'even'": lambda: build(angle_weights="even"),
    "`angle_weights` has the shape": lambda: build(angle_weights=[1, 2]),
    "`angle_weights` must be positive": lambda: build(angle_weights=np.arange(12)),
    "`angle_weights` holds NaN": lambda: build(angle_weights=np.full(12, np.nan)),
    "`angle_weights` is not an array": lambda: build(angle_weights=None),
    "`pixel` is": lambda: build(pixel="square"),
    "`profile` is": lambda: build(profile=1),
    "does not converge": lambda: build(profile="box"),
    "`threads` is 0": lambda: build(threads=0),
    "`threads` is 1.5": lambda: build(threads=1.5),
    "`angles` has the shape": lambda: Transform.from_angles(square(), [], BINS),
    "`angles` holds NaN": lambda: Transform.from_angles(square(), [0, np.nan], BINS),
    "`det_partition` is a": lambda: Transform.from_angles(square(), [0], 9),
    "`det_partition` has 1": lambda: Transform.from_angles(cube(), [0], BINS),
    "`R` is 2": lambda: pd.PixelDrivenFanbeam.from_paper(square(), 3, 2, 5, 5),
    "`R_E` is 1": lambda: pd.PixelDrivenFanbeam.from_paper(square(), 1, 2, 5, 5),
    "`index` does not pick": lambda: build().subset([12]),
    "`index` picks": lambda: build().subset(slice(3, 3)),
    "`x` .* transposed, since ODL": lambda: build().adjoint(np.ones((40, 12))),
    "`x` has the dtype complex": lambda: build()(np.ones((32, 32), complex)),
    "`out` has the shape": lambda: build()(square().one(), out=square().zero()),
    "`out` is no element": lambda: build()(square().one(), out=np.zeros((12, 40))),
    "looks transposed": lambda: build().adjoint(np.ones((40, 12)).tolist()),
    "`progress` is": lambda: build()(square().one(), progress="yes"),
    "unknown arguments": lambda: build()(square().one(), verbose=True),
    "`intervals` overlap": lambda: pd.interval_weights([0.5], [(0, 1), (0.5, 2)]),
    "lies in none": lambda: pd.interval_weights([0.5, 2], (0, 1)),
    "holds none": lambda: pd.interval_weights([0.5], [(0, 1), (2, 3)]),
    "`rate` is 2": lambda: pd.convergent_setup(10, 2),
    "`A` is a IdentityOperator": lambda: pd.as_linear_operator(odl.IdentityOperator(square())),
    "`filter_type` is": lambda: pd.fbp_op(build(), filter_type="sharp"),
    "two positive axes": lambda: exact.cell_averages(exact.disc(-1), square()),
    "ellipses are flat": lambda: exact.sinogram(exact.disc(), cone()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refuses(message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        REFUSED[message]()


@pytest.mark.skipif(OLD_ODL, reason="ODL 0.8 has no devices")
def test_refuses_a_gpu_space():
    class OnGpu(odl.DiscretizedSpace):
        device = "cuda:0"

    with pytest.raises(ValueError, match=r"`vol_space` is on the device 'cuda:0'"):
        build(OnGpu(square().partition, square().tspace))


@pytest.mark.skipif(not OLD_ODL, reason="ODL 1.0 has no half-precision spaces")
def test_refuses_half_precision():
    with pytest.raises(ValueError, match="`vol_space` has the dtype float16"):
        build(square(dtype="float16"))


def test_refuses_an_unknown_path(monkeypatch):
    monkeypatch.setenv("ODL_PIXELDRIVEN_SIMD", "mmx")
    with pytest.raises(ValueError, match="ODL_PIXELDRIVEN_SIMD is 'mmx'"):
        build()


def test_arrays_stay_untouched():
    weights = np.ones(12)
    A = build(angle_weights=weights)
    weights[:] = 7
    assert (A.angle_weights == 1).all()
    out = A.domain.one()
    for arguments, extra in ((np.ones((40, 12)), out), {}), ((A.range.one(), out), {"progress": 3}):
        with pytest.raises(TypeError):
            A.adjoint(*arguments, **extra)
    as_numpy(out).flags.writeable = False
    with pytest.raises(ValueError, match="`out` is read-only"):
        A.adjoint(A.range.one(), out=out)
    assert (as_numpy(out) == 1).all()
