"""The checkout against a git commit, and on narrower CPU paths. Each side is a process.

Run as a script, this is such a process: it times the problems that its input names.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
from problems import BEAMS, MODELS, PROBLEMS, QUICK, VARIANTS, job_for
from timing import duration, one_turn, rate, table

ROOT = Path(__file__).resolve().parents[2]
#: Turns of each side per figure.
TURNS = 1 if QUICK else 7 if "--against" in sys.argv else 3
#: numba's settings that hide the wider instructions from the compiler too.
PATHS = {
    "widest": {},
    "avx2": {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2",
    },
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}


def _start(folder: Path, path: str) -> subprocess.Popen:
    command, env = (
        [sys.executable, __file__, *["--quick"] * QUICK],
        PATHS[path] | {"PYTHONPATH": str(folder)},
    )
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | env, text=True
    )


def _ask(side: subprocess.Popen, *question: str) -> float:
    print(json.dumps(question), file=side.stdin, flush=True)
    return float(side.stdout.readline())


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a temporary folder with the package as it was in a commit."""
    command = ["git", "archive", commit, "odl_pixeldriven"]
    archive = io.BytesIO(subprocess.check_output(command, cwd=ROOT))
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=archive) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


@contextmanager
def _racing(commit: str | None, path: str) -> Iterator[Callable[..., tuple[float, str]]]:
    """Yield a function of `job_for`'s arguments: the time, and with a `commit`, the speed-up."""
    with ExitStack() as stack:
        folders = [ROOT]
        if commit:
            folders.append(stack.enter_context(checked_out(commit)))
        sides = [stack.enter_context(_start(folder, path)) for folder in folders]

        def race(*job: str) -> tuple[float, str]:
            turns = np.array([[_ask(side, *job) for side in sides] for _ in range(TURNS)])
            ratio = f", {np.median(turns[:, -1] / turns[:, 0]):.2f}×" if commit else ""
            return np.median(turns[:, 0]), ratio

        yield race


def _and_speed_up(title: str, commit: str | None) -> str:
    return f"{title}, and speed-up over {commit}" if commit else title


def compare(commit: str | None, path: str, problems: list[str]) -> None:
    """Print the time of some problems, and with a `commit`, the speed-up over it."""
    with _racing(commit, path) as race:

        def cell(problem: str, model: str) -> str:
            if problem.startswith(("FBP", "FDK")) and model != "point, hat":
                return ""
            seconds, ratio = race(problem, model)
            return duration(seconds) + ratio

        rows = ([problem, *(cell(problem, model) for model in MODELS)] for problem in problems)
        table(_and_speed_up(f"On the {path} path: time", commit), ["", *MODELS], rows)


def variants(commit: str | None) -> None:
    """Do the same away from the usual case, in rates."""
    columns = [(beam, model) for beam in BEAMS for model in MODELS]
    with _racing(commit, "widest") as race:

        def cell(name: str, beam: str, model: str) -> str:
            if "fan" in name and beam != "fan":
                return ""
            seconds, ratio = race(name, model, beam)
            return f"{rate(VARIANTS[name](beam), seconds):.1f}{ratio}"

        names = list(VARIANTS)[: 1 if QUICK else None]
        table(
            _and_speed_up("Other cases: billions of pixel-views per second", commit),
            ["", *(f"{beam}, {model.split(',')[0]}" for beam, model in columns)],
            ([name, *(cell(name, *column) for column in columns)] for name in names),
        )


def all_problems(commit: str | None) -> None:
    compare(commit, "widest", list(PROBLEMS)[: 1 if QUICK else None])


def narrower_paths(commit: str | None) -> None:
    """Run the problems of each kernel on the paths below this CPU's."""
    usual = [
        name
        for name in PROBLEMS
        if any(
            word in name
            for word in ("360 views", "arc, 512", "120 views", "by 1°", "by 0.5°", "× 64")
        )
    ]
    widest = PROBLEMS[usual[0]]().kernel_info.simd
    for path in {"avx512": ["avx2", "portable"], "avx2": ["portable"]}.get(widest, [])[
        : 0 if QUICK else None
    ]:
        compare(commit, path, usual if path == "avx2" else usual[:2])


@lru_cache(maxsize=1)
def _warm_job(*arguments: str) -> object:
    job = job_for(*arguments)
    job()
    return job


if __name__ == "__main__":
    for line in sys.stdin:
        print(one_turn(_warm_job(*json.loads(line))), flush=True)
