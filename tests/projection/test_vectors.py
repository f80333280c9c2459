"""A pose per view."""

import pickle

import numpy as np
import odl
import pytest
from helpers import (
    apply,
    arc,
    assert_adjoint,
    assert_close,
    cone,
    cube,
    fan,
    noise,
    parallel,
    part,
    relative,
    square,
    stack,
    wobble_3d,
)
from reference import gaussian, gaussian_sinogram, posed_gaussian
from scipy.spatial.transform import Rotation

import odl_pixeldriven as pd
from odl_pixeldriven._compat import tomo

Transform = pd.PixelDrivenRayTransform
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::odl_pixeldriven.ResolutionWarning"
)


def random_poses(ndim, beam, bins=48, views=5):
    """Any direction, with skew and oblique detectors whose bins differ from view to view."""
    rng = np.random.default_rng(ndim)
    turns = (
        Rotation.random(views, rng)
        if ndim == 3
        else Rotation.from_rotvec(rng.uniform(0, 7, (views, 1)) * [0, 0, 1])
    )
    frames = turns.as_matrix()[:, :ndim, :ndim] + rng.normal(0, 0.1, (views, ndim, ndim))
    along, width = frames[:, 0], (6 if beam == "sources" else 3) / bins
    poses = {"centres": 2 * along, beam: -3 * along if beam == "sources" else 0.3 * along}
    return poses | {name: frames[:, n + 1] * width for n, name in enumerate("uv"[: ndim - 1])}


def matrices_of(poses, shape):
    """Solve ``x = source + t (bin's point - source)``, or its parallel twin, for the bin."""
    steps = np.stack([poses[name] for name in "uv"[: len(shape)]], axis=2)
    first = poses["centres"] - steps @ ((np.array(shape) - 1) / 2)
    last, base = (
        (first - poses["sources"], poses["sources"])
        if "sources" in poses
        else (poses["directions"], first)
    )
    inverse = np.linalg.inv(np.dstack([steps, last]))
    matrices = np.dstack([inverse, -inverse @ base[..., None]])
    if "directions" in poses:
        matrices[:, -1] = np.eye(len(shape) + 2)[-1]
    return matrices


@pytest.mark.parametrize("beam", ["sources", "directions"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_line_integrals_from_vectors_and_from_matrices(ndim, beam):
    space = odl.uniform_discr([-0.9] * ndim, [1.1] * ndim, [64] * ndim)
    shape, centre, poses = (
        (70, 64)[: ndim - 1],
        (0.2, -0.1, 0.1)[:ndim],
        random_poses(ndim, beam, 70),
    )
    A, blob = (
        Transform.from_vectors(space, shape, **poses, pixel="auto"),
        gaussian(space, centre, 0.22),
    )
    assert max(map(relative, apply(A, blob), posed_gaussian(poses, shape, centre, 0.22))) < 0.02
    assert_adjoint(A)
    scaled = matrices_of(poses, shape) * np.array([1, -1, 1e9, -1e-7, 3])[:, None, None]
    assert_close(Transform.from_matrices(space, shape, scaled, pixel="auto")(blob), A(blob), 1e-10)
    assert pd.resolution_report(A).angle_ratio > 1


@pytest.mark.parametrize(
    ("space", "geometry"),
    [
        (square(), parallel()),
        (square(), fan(det_axis_init=(1, 0.2))),
        (cube(), stack(16)),
        (cube(), cone(pitch=1, src_shift_func=wobble_3d)),
    ],
)
def test_vectors_give_the_same_operator_back(space, geometry):
    A = Transform(space, geometry).subset([4, 0, 2])
    B = Transform.from_vectors(space, A.range.shape[1:], **A.vectors, angle_weights=A.angle_weights)
    x = noise(space)
    assert B.kernel_info == A.kernel_info
    for C in (
        B,
        pickle.loads(pickle.dumps(B)),
        Transform(space, B.geometry, angle_weights=A.angle_weights),
    ):
        assert_close(C.adjoint(C(x)), A.adjoint(A(x)), 1e-11)
    assert b"odl_pixeldriven." not in pickle.dumps(B)
    part_of_it = pickle.loads(pickle.dumps(B.subset([2, 1])))
    assert_close(part_of_it(x), apply(A, x)[[2, 1]], 1e-11)
    assert_close(part_of_it.vectors.centres, A.vectors.centres[[2, 1]], 1e-14)
    assert_close(Transform(space, part_of_it.geometry)(x), apply(A, x)[1:], 1e-11)
    A.vectors.centres[:] = 0
    assert A.vectors.centres.any()


class Sliding(tomo.DivergentBeamGeometry):
    """A user's own geometry, whose methods take one parameter at a time."""

    def __init__(self):
        super().__init__(2, part(-1, 1, 5), tomo.Flat1dDetector(part(-3, 3, 120), (1, 0)))

    def src_position(self, t):
        return np.array([np.ravel(t)[0], -4.0])

    def det_refpoint(self, t):
        return np.array([0.0, 2.0])

    def rotation_matrix(self, t):
        return np.eye(2)


class Oblique(tomo.Parallel2dGeometry):
    def det_to_src(self, angle, dparam):
        return super().det_to_src(np.add(angle, 0.3), dparam)


def test_subclasses_of_odls_geometries():
    space, centre = square(200), (0.2, -0.1)
    blob, sources = gaussian(space, centre, 0.2), [(t, -4) for t in np.linspace(-0.8, 0.8, 5)]
    wanted = posed_gaussian(
        {"centres": (0, 2), "u": (0.05, 0), "sources": sources}, (120,), centre, 0.2
    )
    A = pickle.loads(pickle.dumps(Transform(space, Sliding())))
    assert relative(A(blob), wanted) < 0.005
    oblique = Oblique(part(0, 3, 5), part(-2, 2, 120), check_bounds=False)
    assert (
        relative(Transform(space, oblique)(blob), gaussian_sinogram(oblique, centre, 0.2)) < 0.005
    )


def posed(**changes):
    return Transform.from_vectors(
        **({"vol_space": square(), "det_shape": 48} | random_poses(2, "sources") | changes)
    )


REFUSED = {
    "exactly one of `sources`": lambda: posed(directions=(0, 1)),
    "`v` is for volumes": lambda: posed(v=(0, 1)),
    "`det_shape` is \\(4, 4\\)": lambda: posed(det_shape=(4, 4)),
    "`det_shape` is 0": lambda: posed(det_shape=0),
    "`u` has 2 rows": lambda: posed(u=np.eye(2)),
    "`centres` has the shape \\(2, 5\\)": lambda: posed(centres=np.ones((2, 5))),
    "`sources` holds NaN": lambda: posed(sources=(np.nan, 0)),
    "`u\\[0\\]` is zero": lambda: posed(u=(0, 0)),
    "run within the detector": lambda: posed(centres=(0, 0), u=(1, 0), sources=(5, 0)),
    "`matrices` has the shape": lambda: Transform.from_matrices(square(), 9, np.ones((4, 3, 4))),
    "dependent rows": lambda: Transform.from_matrices(square(), 9, np.ones((4, 2, 3))),
    "level with the source": lambda: Transform.from_matrices(square(), 9, [np.eye(2, 3)]),
    "all zeros": lambda: Transform.from_matrices(square(), 9, np.zeros((1, 2, 3))),
    "the detector is curved": lambda: Transform(square(), arc()).vectors,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refuses(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
