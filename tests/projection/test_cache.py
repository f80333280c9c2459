"""Nothing that happens to the kernel cache costs more than a compilation."""

import io
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import ROOT, run_python
from numba.core.codegen import JITCPUCodegen

from odl_pixeldriven._projection.kernels.compiling import decorators as compiler

ARRAYS = np.array([1.5], "float32"), np.array([2.5])


def first(array):
    return array[0]


def compilations():
    """Call the kernel as a new process would."""
    dispatcher = compiler.kernel(first)
    assert list(map(dispatcher, ARRAYS)) == [1.5, 2.5]
    return sum(dispatcher.stats.cache_misses.values())


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert (compilations(), compilations()) == (2, 0)
    return lambda: sorted(path for path in tmp_path.rglob("*") if path.is_file())


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, _: b"",
        lambda own, _: own[:-99],
        lambda own, _: own[:999] + bytes(9) + own[1008:][::-1],
        lambda _, other: other,
    ],
)
def test_damaged_or_swapped_files(files, damage):
    contents = [file.read_bytes() for file in files()]
    for file, own, other in zip(files(), contents, contents[::-1], strict=True):
        file.write_bytes(damage(own, other))
    assert (compilations(), compilations()) == (2, 0)


def test_another_cpus_code_is_never_loaded(files, monkeypatch):
    ours = files()
    with monkeypatch.context() as other:
        other.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "kind of", "cpu"))
        assert compilations() == 2
    theirs = [file.read_bytes() for file in files() if file not in ours]
    for contents in theirs, theirs[::-1]:
        for file, content in zip(ours, contents, strict=True):
            file.write_bytes(content)
        assert compilations() == 2


def test_a_failed_save(files, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    for file in files():
        file.unlink()
    monkeypatch.setattr(Path, "replace", full_disk)
    assert (compilations(), files()) == (2, [])


def test_says_on_a_terminal_that_it_compiles(files, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    for stream, remove, notices in (
        (Terminal(), False, 0),
        (io.StringIO(), True, 0),
        (Terminal(), True, 1),
    ):
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(compiler, "_last_notice", -np.inf)
        monkeypatch.setattr(compiler, "QUIET", 1e9)
        for file in files() if remove else ():
            file.unlink()
        compilations()
        assert stream.getvalue().count("compiling") == notices


EDITED = """
import pathlib, sys
sys.path.insert(0, sys.argv[1])
sys.modules["torch"] = None  # ODL would take seconds to import it
import numpy as np
from odl_pixeldriven._projection.kernels.compiling.cache import SOURCES
from odl_pixeldriven._projection.kernels.fourier.padding import pad
import odl_pixeldriven._projection.kernels.fourier.padding as module
assert module.__file__.startswith(sys.argv[1])
if sys.argv[2:]:
    file = pathlib.Path(module.__file__)
    file.write_text(file.read_text().replace("* factors[n] *", "* factors[n] * 2 *"))
out = np.zeros((1, 1))
pad(np.ones((1, 1)), np.ones(1), np.ones(1), out)
print(SOURCES, out.item())
"""


@pytest.mark.sweep
def test_an_upgrade_under_a_running_process_leaves_no_stale_code(tmp_path):
    def run(*args):
        return run_python("-c", EDITED, *args, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).split()

    folder = tmp_path / "site"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "odl_pixeldriven", folder / "odl_pixeldriven", ignore=ignored)
    old, new = run(folder, "upgrade"), run(folder)
    assert (old[1], new[1]) == ("1.0", "2.0")
    assert old[0] != new[0]
    assert run(shutil.make_archive(tmp_path / "zipped", "zip", folder)) == new


WITHOUT = """
import numba.core.caching, numba.core.codegen, numba.core.ir_utils, numpy as np, numba
numba.njit(lambda: 0)()  # numba loads its own modules first
{}
try:
    from odl_pixeldriven._projection.kernels.fourier.padding import pad
    pad(np.ones((1, 1)), np.ones(1), np.full(1, 3.0), out := np.zeros((1, 1)))
    print(out.item(), type(pad._cache).__name__)
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("gone", "wanted"),
    [
        ("del numba.core.caching.FunctionCache, numba.core.codegen.JITCodeLibrary", "3.0 Function"),
        ("del numba.core.ir_utils.build_definitions", "known to work with numba 0.61 to"),
    ],
)
def test_private_names_of_numba_that_have_gone(gone, wanted, tmp_path):
    assert wanted in run_python("-c", WITHOUT.format(gone), NUMBA_CACHE_DIR=str(tmp_path))


def test_only_one_folder_imports_numbas_internals():
    files = (ROOT / "odl_pixeldriven").rglob("*.py")
    assert {f.parent.name for f in files if "numba.core" in f.read_text("utf-8")} == {"compiling"}


def test_a_disabled_compiler_is_named():
    code = """
    from helpers import *
    import odl_pixeldriven as pd
    try:
        pd.PixelDrivenRayTransform(square(), parallel())(square().one())
    except RuntimeError as error:
        print(error)
    """
    assert "NUMBA_DISABLE_JIT is set" in run_python("-c", code, NUMBA_DISABLE_JIT="1")
