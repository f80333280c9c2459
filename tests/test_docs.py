"""The code in the README, the manual and the docstrings runs, and so does every example."""

import doctest
import re
import sys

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
    name: getattr(module, name)
    for module in (pd, pd.exact, pd.chunked, pd.skimage)
    for name in module.__all__
}
del PUBLIC["exact"], PUBLIC["chunked"]

pytestmark = pytest.mark.skipif(OLD_ODL, reason="the manual and the examples import from ODL 1.0")


def skip_without_extras(code):
    for word, module in ("torch", "torch"), ("dask", "distributed"), ("astra", "astra"):
        if word in code:
            pytest.importorskip(module)


def python_blocks(page):
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8"))
    return "\n".join(sorted(blocks, key=lambda block: not block.startswith("# set-up")))


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_pages_run(page, tmp_path, monkeypatch):
    code, names = python_blocks(page), {}
    skip_without_extras(code)
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), names)
    assert any(isinstance(value, pd.PixelDrivenRayTransform) for value in names.values())
    if page.name == "scans.md":  # the phantom's brain is 0.03 per unit, or 0.015 per bin
        assert names["axis"].centre_bin == pytest.approx(29.5, abs=0.25)
        assert names["image"].data[32, 32] == pytest.approx(0.03 * 0.5, rel=0.3)
        assert names["volume"].data[24, 24, 24] == pytest.approx(0.03, rel=0.3)


@pytest.mark.parametrize("name", PUBLIC)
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
    listed = re.findall(r"auto(?:class|function|exception):: [\w.]*?(\w+)\n", details)
    assert sorted(listed) == sorted(PUBLIC)
    assert all(re.search(rf"\| `(\w+\.)?{name}\b", overview) for name in PUBLIC)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_examples_run(script, tmp_path):
    if script.stem == "run":
        assert run_example(script, "--quick").count("###") == 10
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
