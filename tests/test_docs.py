"""The code in the README, the manual and the docstrings runs, and so does every example."""

import doctest
import re

import pytest
from helpers import OLD_ODL, ROOT, run_example, run_python

import odl_pixeldriven as pd

EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [
    path for path in sorted(EXAMPLES.rglob("*.py")) if "def main(" in path.read_text("utf-8")
]
PUBLIC = {
    name: getattr(module, name) for module in (pd, pd.exact, pd.chunked, pd.skimage) for name in module.__all__
}
del PUBLIC["exact"], PUBLIC["chunked"]

pytestmark = pytest.mark.skipif(OLD_ODL, reason="the manual and the examples import from ODL 1.0")


def skip_without_extras(code):
    for word, module in ("torch", "torch"), ("dask", "distributed"), ("astra", "astra"):
        if word in code:
            pytest.importorskip(module)


def python_blocks(page):
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8")))


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_pages_run(page, tmp_path, monkeypatch):
    code, names = python_blocks(page), {}
    skip_without_extras(code)
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), names)
    assert any(isinstance(value, pd.PixelDrivenRayTransform) for value in names.values())


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_run(name):
    skip_without_extras(PUBLIC[name].__doc__)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={}):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_reference_lists_every_public_name():
    overview, details = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "docstrings.md"))
    listed = re.findall(r"auto(?:class|function|exception):: [\w.]*?(\w+)\n", details)
    assert sorted(listed) == sorted(PUBLIC)
    assert all(re.search(rf"\| `(\w+\.)?{name}\b", overview) for name in PUBLIC)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_examples_run(script, tmp_path):
    if script.stem == "run":
        assert run_python(script, "--quick").count("###") == 11
        return
    skip_without_extras(script.read_text("utf-8"))
    printed = run_example(script, "--quick", "--output", tmp_path / "picture.png")
    if script.stem == "switch_backend":
        errors = re.findall(r"pixel_driven: ([\d.]+)% off", printed)
        assert len(errors) == 5
        assert max(map(float, errors)) < 3.5
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


