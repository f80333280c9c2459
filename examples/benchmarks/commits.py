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
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

import numpy as np
from problems import MODELS, PROBLEMS, QUICK, job_for
from timing import duration, one_turn, table

ROOT = Path(__file__).resolve().parents[2]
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


def compare(commit: str | None, path: str, problems: list[str]) -> None:
    """Print the time of some problems, and with a `commit`, the speed-up over it."""
    with ExitStack() as stack:
        folders = [ROOT]
        if commit:
            folders.append(Path(stack.enter_context(tempfile.TemporaryDirectory())))
            archive = subprocess.check_output(
                ["git", "archive", commit, "odl_pixeldriven"], cwd=ROOT
            )
            stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive))).extractall(
                folders[1], filter="data"
            )
        sides = [stack.enter_context(_start(folder, path)) for folder in folders]

        def cell(problem: str, model: str) -> str:
            if problem.startswith(("FBP", "FDK")) and model != "point, hat":
                return ""
            turns = np.array(
                [[_ask(side, problem, model) for side in sides] for _ in range(1 if QUICK else 5)]
            )
            ratio = f", {np.median(turns[:, -1] / turns[:, 0]):.2f}×" if commit else ""
            return duration(np.median(turns[:, 0])) + ratio

        rows = ([problem, *(cell(problem, model) for model in MODELS)] for problem in problems)
        title = f"On the {path} path: time" + (f", and speed-up over {commit}" if commit else "")
        table(title, ["", *MODELS], rows)


def all_problems(commit: str | None) -> None:
    compare(commit, "widest", list(PROBLEMS)[: 1 if QUICK else None])


def narrower_paths(commit: str | None) -> None:
    """Run the problems of each kernel on the paths below this CPU's."""
    usual = [
        name
        for name in PROBLEMS
        if any(word in name for word in ("360 views", "120 views", "rolled", "× 64"))
    ]
    widest = PROBLEMS[usual[0]]().kernel_info.simd
    for path in {"avx512": ["avx2", "portable"], "avx2": ["portable"]}.get(widest, [])[
        : 0 if QUICK else None
    ]:
        compare(commit, path, usual if path == "avx2" else usual[:2])


@lru_cache(maxsize=1)
def _warm_job(problem: str, model: str) -> object:
    job = job_for(problem, model)
    job()
    return job


if __name__ == "__main__":
    for line in sys.stdin:
        print(one_turn(_warm_job(*json.loads(line))), flush=True)
