import gc

import pytest

from odl_pixeldriven._projection.projectors.plane import PlaneProjector

#: Modules that do not care how a 2D backprojection is cut, and compare no bits across processes.
ON_ONE_BLOCK = (
    "test_align",
    "test_check_scan",
    "test_calibration",
    "test_hardening",
    "test_invariance",
    "test_listing",
    "test_pdhg",
    "test_rings",
    "test_switching",
    "test_docs",
    "test_fbp",
    "test_axis",
    "test_geometries",
    "test_scan",
    "test_scipy",
    "test_tv",
    "test_skimage",
    "test_vectors",
)


@pytest.fixture(autouse=True)
def one_size_of_block(request, monkeypatch):
    """Spare most tests the compiling of other sizes; `test_matrices` has them all."""
    if request.path.name.startswith(ON_ONE_BLOCK):
        monkeypatch.setattr(PlaneProjector, "_largest_block", lambda self: next(self._blocks()))


def pytest_runtest_setup():
    """Spare the collector the imported libraries, and the millions of objects that numba keeps."""
    gc.collect()
    gc.freeze()
