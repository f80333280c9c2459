"""The code in the README, the manual and the docstrings runs, and so does every example."""

import doctest
import re
import sys
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import odl
import pytest
from helpers import OLD_ODL, ROOT, relative, run_example
from reference import posed_gaussian

import odl_pixeldriven as pd

EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [
    path for path in sorted(EXAMPLES.rglob("*.py")) if "def main(" in path.read_text("utf-8")
]
PUBLIC = {
    f"{module.__name__}.{name}".partition(".")[2]: getattr(module, name)
    for module in (pd, pd.exact, pd.chunked, pd.skimage)
    for name in module.__all__
}
del PUBLIC["exact"], PUBLIC["chunked"]

EXTRAS = {"torch": "torch", "dask": "distributed", "astra": "astra"}
#: A block of the manual that imports one of these is left out without it. No other depends on it.
NEIGHBOURS = "algotom", "deepinv"
#: The phantom's value in the middle of some images of each page. Most are per bin.
MIDDLES = {
    "scans.md": {"image": 0.4 / 32},
    "files.md": {"stack": 0.015, "preview": 0.015, "volume": 0.03},
    "solvers.md": {"quick": 0.2, "low_dose": 0.8, "activity": 60, "denoised": 0.2},
    "artefacts.md": {"image": 2 / 64, "weighted": 2},
}

pytestmark = pytest.mark.skipif(OLD_ODL, reason="the manual and the examples import from ODL 1.0")


def case(value, code, name):
    """Mark the cases that have more to test with the extras, and the slow ones."""
    marks = [pytest.mark.extras] * any(word in code for word in (*EXTRAS, *NEIGHBOURS))
    slow = name in (
        "run",
        "convergence_3d",
        "compare_astra",
        "operator_norm",
        "rates",
        "align_series",
    )
    return pytest.param(value, id=name, marks=marks + [pytest.mark.sweep] * slow)


def skip_without_extras(code):
    for word, module in EXTRAS.items():
        if word in code:
            pytest.importorskip(module)


def mend_torchvision():
    """deepinv imports it, but its CUDA build fails beside torch's CPU build for lack of these."""
    import torch

    if torch.__version__.endswith("+cpu") and "+cpu" not in version("torchvision"):
        for name in "nms", "qnms":
            torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")


def python_blocks(page):
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8"))
    absent = [name for name in NEIGHBOURS if not find_spec(name)]
    blocks = [block for block in blocks if not any(name in block for name in absent)]
    return "\n".join(sorted(blocks, key=lambda block: not block.startswith("# set-up")))


@pytest.mark.parametrize(
    "page", [case(p, p.read_text("utf-8"), p.name) for p in PAGES if python_blocks(p)]
)
def test_pages_run(page, tmp_path, monkeypatch):
    code, names = python_blocks(page), {}
    skip_without_extras(code)
    if "deepinv" in code:
        mend_torchvision()
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), names)
    assert any(isinstance(value, pd.PixelDrivenRayTransform) for value in names.values())
    for name, wanted in MIDDLES.get(page.name, {}).items():
        found = names[name].data
        assert found[*np.array(found.shape) // 2] == pytest.approx(wanted, rel=0.3), name
    if page.name == "calibration.md":
        assert names["axis"].centre_bin == pytest.approx(46.5, abs=0.25)
        assert names["found"].centre == pytest.approx(-2, abs=0.1)
        assert names["found"].angle_step == pytest.approx(1 / 0.95, abs=0.002)
        assert np.abs(names["shifts"]).max() < 0.2


@pytest.mark.parametrize("name", [case(name, x.__doc__, name) for name, x in PUBLIC.items()])
def test_docstrings_run(name):
    skip_without_extras(PUBLIC[name].__doc__)
    runner = doctest.DocTestRunner()
    for thing in getattr(PUBLIC[name], "__mro__", [PUBLIC[name]]):
        if thing.__module__.startswith("odl_pixeldriven"):
            for test in doctest.DocTestFinder().find(thing, name, module=False, globs={}):
                runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_reference_lists_every_public_name():
    overview, details = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "docstrings.md")
    )
    listed = re.findall(r"auto(?:class|function|exception):: odl_pixeldriven\.([\w.]+)\n", details)
    assert sorted(listed) == sorted(PUBLIC)
    assert all(re.search(rf"\| `{name}\b", overview) for name in PUBLIC)


@pytest.mark.parametrize("script", [case(s, s.read_text("utf-8"), s.stem) for s in SCRIPTS])
def test_examples_run(script, tmp_path):
    if script.stem == "run":
        assert run_example(script, "--quick").count("###") == 19
        return
    if script.parent.name != "paper":
        skip_without_extras(script.read_text("utf-8"))
    printed = run_example(script, "--quick", "--output", tmp_path / "picture.png")
    if script.stem == "switch_backend":
        errors = re.findall(r"pixel_driven: ([\d.]+)% off", printed)
        assert len(errors) == 5
        assert max(map(float, errors)) < 3.5
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["landweber", "oscillations", "sinograms"])
def test_the_papers_experiments_say_what_they_leave_out(name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)
    printed = run_example(f"paper/{name}.py", "--quick", "--output", tmp_path / "picture.png")
    assert re.search("Left out: .*(ray-driven|ASTRA line)", printed)


@pytest.mark.parametrize("kind", ["cone", "parallel3d"])
@pytest.mark.extras
def test_the_recipe_for_astras_vectors_in_3d(kind):
    """ASTRA's own helper makes the vectors, and its documented axes place the Gaussian."""
    astra = pytest.importorskip("astra")
    code = python_blocks(ROOT / "docs" / "geometries.md")
    exec(
        code[code.index("def from_astra") : code.index("vol_geom = ")],
        names := {"np": np, "odl": odl, "pd": pd},
    )
    radii = (200, 100) if kind == "cone" else ()
    scan = astra.geom_2vec(
        astra.create_proj_geom(kind, 1.5, 1.7, 30, 50, np.array([0.3, 2]), *radii)
    )
    A = names["from_astra"](astra.create_vol_geom(44, 48, 40), scan)
    z, y, x = (
        np.arange(n).reshape(-1, *(1,) * a) - (n - 1) / 2 for a, n in ((2, 40), (1, 44), (0, 48))
    )
    volume = np.exp(-((x - 5) ** 2 + (y + 3) ** 2 + (z - 2) ** 2) / 50)
    poses = zip(
        ["sources" if radii else "directions", "centres", "u", "v"],
        np.split(scan["Vectors"], 4, 1),
        strict=True,
    )
    assert relative(A(volume.T), posed_gaussian(dict(poses), (50, 30), (5, -3, 2), 5)) < 0.02
