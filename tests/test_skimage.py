"""`radon` and `iradon` against scikit-image's."""

import inspect

import numpy as np
import pytest
from helpers import apply, relative
from skimage import transform as theirs
from skimage.data import shepp_logan_phantom

from odl_pixeldriven import skimage as ours

THETA = np.arange(0, 180, 4.5)


def phantom(shape):
    side = min(shape) - 6
    before = [n // 2 - side // 2 for n in shape]
    margins = [(b, n - side - b) for b, n in zip(before, shape, strict=True)]
    return np.pad(theirs.resize(shepp_logan_phantom(), (side, side)), margins)


def assert_alike(name, *args, **options):
    found, wanted = (getattr(module, name)(*args, **options) for module in (ours, theirs))
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    assert relative(found, wanted) < 0.01
    return wanted


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("shape", [(128, 128), (101, 101), (100, 133), (131, 100), (101, 120)])
def test_sizes(shape, circle):
    sinogram = assert_alike("radon", phantom(shape), THETA, circle)
    assert_alike("iradon", sinogram, THETA, circle=circle)
    assert (
        relative(apply(ours.radon_operator(shape, THETA, circle), phantom(shape)).T, sinogram)
        < 0.01
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"filter_name": name} for name in ("shepp-logan", "cosine", "hamming", "hann", None)),
        {"interpolation": "cubic"},
        {"interpolation": "nearest", "theta": THETA + 0.7},
        {"output_size": 77},
        {"output_size": 150},
        {"theta": np.random.default_rng(0).uniform(-200, 400, 40)},
    ],
)
def test_options_of_iradon(options):
    assert_alike("iradon", theirs.radon(phantom((100, 100)), THETA), **options)


@pytest.mark.parametrize("dtype", ["float32", "float16", "uint8", "int16", "bool"])
@pytest.mark.parametrize("preserve_range", [False, True])
def test_dtypes(dtype, preserve_range):
    image = (phantom((200, 200)) * 99).astype(dtype)
    sinogram = assert_alike("radon", image, THETA[::5], preserve_range=preserve_range)
    assert_alike(
        "iradon", (sinogram / sinogram.max() * 99).astype(dtype), preserve_range=preserve_range
    )


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize("size", [None, 64, 101])
def test_data_that_reach_the_detectors_edge(size, interpolation):
    sinogram = 1 + np.random.default_rng(0).random((64, 40)) / 9
    assert_alike("iradon", sinogram, THETA + 0.7, size, "ramp", interpolation, circle=False)


def test_signatures_and_objections():
    for name in "radon", "iradon":
        mine, other = (
            inspect.signature(getattr(m, name)).parameters.values() for m in (ours, theirs)
        )
        assert [(p.name, p.kind, p.default) for p in mine] == [
            (p.name, p.kind, p.default) for p in other
        ]
    with pytest.warns(UserWarning, match="zero outside the reconstruction circle.*circle=False"):
        assert ours.radon(np.ones((8, 8))).shape == (8, 180)
    with pytest.raises(ValueError, match="`theta` has 2 angles"):
        ours.iradon(np.ones((8, 3)), [0, 1])
    with pytest.raises(ValueError, match="`image` has the shape"):
        ours.radon(np.ones((8, 8, 3)))
