"""2D: against peers, on each CPU path, away from the usual case, and inside solvers."""

import json
import os
import subprocess
import sys
import time
from typing import Any

import numba
import numpy as np
import odl
import peers
from common import QUICK, both_ways, image, race, random_element, scan, shared, table, work
from odl.applications import tomo

import odl_pixeldriven as pd
from odl_pixeldriven._kernels import cpu, memory, spec

Transform = pd.PixelDrivenRayTransform
BEAMS = "parallel", "fan"

#: numba's settings that hide the wider instructions from the compiler too.
NARROWER = {
    "avx2": {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2",
    },
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}


def usual(beam: str, **options: Any) -> pd.PixelDrivenRayTransform:
    return Transform(image(), scan(beam), **options)


def against_peers() -> None:
    others = {
        "ASTRA, one thread": peers.astra,
        "scikit-image": peers.scikit_image,
        "gratopy": peers.gratopy,
    }
    columns = []
    for beam in BEAMS:
        A = usual(beam)
        jobs = {"ours": both_ways(A), "ours, one thread": both_ways(usual(beam, threads=1))}
        columns.append(
            race(jobs | {name: job for name, make in others.items() if (job := make(A))})
        )
    rows = [
        [
            name,
            *(
                f"{t[name] * 1e3:.1f} ms, {t[name] / t['ours']:.2f}×" if name in t else ""
                for t in columns
            ),
        ]
        for name in columns[0]
    ]
    table("Against peers: time, and its ratio to ours", ["", *BEAMS], rows)
    peak = peak_rate() * A.kernel_info.threads
    shares = " and ".join(f"{2 * work(A) / t['ours'] / peak:.0%}" for t in columns)
    print(
        f"\nPeak: {peak:.0f} G multiply-adds per second. "
        f"The matrix's own two per pixel-view use {shares}."
    )


@numba.njit
def _multiply_adds(spec: Any, count: int, out: np.ndarray) -> None:
    x = memory.load(spec, out, 0)
    for _ in range(count):
        x = x * 0.5 + 1.0
    memory.store(out, 0, x)


def peak_rate() -> float:
    """Return one core's float32 multiply-adds per nanosecond, with eight registers in flight."""
    wide = spec.Spec(cpu.chosen_path(), "float32", 0, 1, False, 1, registers=8)
    out, count = np.zeros(wide.lanes, "float32"), 10**6
    return wide.lanes * count / race({0: lambda: _multiply_adds(wide, count, out)})[0] / 1e9


def on_this_path() -> list[str]:
    cells = [usual("fan").kernel_info.simd]
    for beam in BEAMS:
        A = usual(beam)
        peer = peers.astra(A)
        t = race({"ours": both_ways(A)} | ({"peer": peer} if peer else {}))
        cells.append(
            f"{t['ours'] * 1e3:.1f} ms" + (f", {t['peer'] / t['ours']:.0f}×" if peer else "")
        )
    return cells


def paths() -> None:
    rows = [on_this_path()]
    for name in [] if QUICK else cpu.available_paths()[1:]:
        printed = subprocess.check_output(
            [sys.executable, __file__], env=os.environ | NARROWER[name]
        )
        rows.append(json.loads(printed))
    table("CPU paths: time, and speed against ASTRA", ["", *BEAMS], rows)


def variations(beam: str) -> dict[str, pd.PixelDrivenRayTransform]:
    default = (
        tomo.parallel_beam_geometry(image())
        if beam == "parallel"
        else tomo.cone_beam_geometry(image(), 4, 4)
    )
    cases = {
        "2048², 1,000 views": Transform(image(2048), scan(beam, 1000, 3072)),
        "509², 353 views, 761 bins": Transform(image(509), scan(beam, 353, 761)),
        "off centre, uneven angles": Transform(image(), scan(beam, uneven=True)),
        "bins of 4 pixels": Transform(image(), scan(beam, bins=192)),
        "bins of 30 pixels": Transform(image(), scan(beam, bins=26)),
        "bins of half a pixel": Transform(image(), scan(beam, bins=1536)),
        "ODL's default geometry": Transform(image(), default),
        "128², 360 views": Transform(image(128), scan(beam, bins=192)),
        "128², 90 views": Transform(image(128), scan(beam, 90, 192)),
        "float64": Transform(image(dtype="float64"), scan(beam)),
        'pixel="area"': usual(beam, pixel="area"),
        'pixel="area", profile="box"': usual(beam, pixel="area", profile="box"),
        'profile="quadratic"': usual(beam, profile="quadratic"),
        'pixel="area", profile="quadratic"': usual(beam, pixel="area", profile="quadratic"),
    }
    if beam == "fan":
        cases["curved detector"] = Transform(image(), scan("curved"))
    return dict(list(cases.items())[:3]) if QUICK else cases


def cliffs() -> None:
    columns = []
    for beam in BEAMS:
        column, base = {}, usual(beam)
        for name, A in variations(beam).items():
            t = race({"base": both_ways(base), "case": both_ways(A)}, 5)
            rate = work(A) / t["case"]
            column[name] = f"{rate:.1f}, {rate / (work(base) / t['base']):.0%}"
        columns.append(column)
    rows = [[name, *(column.get(name, "") for column in columns)] for name in columns[1]]
    table(
        "Other cases: G pixel-views per second, and their share of the usual case's",
        ["", *BEAMS],
        rows,
    )


class Timed(odl.Operator):
    """An operator that adds the time spent in it, and in its adjoint, to a list."""

    def __init__(self, inner: odl.Operator, log: list[float]) -> None:
        """Wrap `inner`."""
        super().__init__(inner.domain, inner.range, linear=True)
        self.inner, self.log = inner, log

    def _call(self, x: Any, out: Any) -> None:
        start = time.perf_counter()
        self.inner(x, out=out)
        self.log.append(time.perf_counter() - start)

    @property
    def adjoint(self) -> "Timed":
        """The adjoint, on the same log."""
        return Timed(self.inner.adjoint, self.log)


def solvers() -> None:
    A = usual("parallel")
    data, norm, rows = A(random_element(A.domain)), A.norm(estimate=True), []
    for name, solve in {
        "20 CGLS steps": lambda B: odl.solvers.conjugate_gradient_normal(
            B, A.domain.zero(), data, 20
        ),
        "100 TV steps": lambda B: shared.total_variation(B, data, 1e-3, 100, norm=norm),
    }.items():
        log, start = [], time.perf_counter()
        solve(Timed(A, log))
        seconds = time.perf_counter() - start
        rows.append([name, f"{seconds:.2f} s", f"{1 - sum(log) / seconds:.0%}"])
    table("Solvers, parallel beam", ["", "time", "share outside the operator, in ODL"], rows)


def filtered_backprojection() -> None:
    A = usual("parallel")
    data, F, peer = random_element(A.range), pd.fbp_op(A), peers.iradon(A)
    t = race({"ours": lambda: F(data)} | ({"skimage.transform.iradon": peer} if peer else {}))
    rows = [
        [name, f"{seconds * 1e3:.1f} ms", f"{seconds / t['ours']:.0f}×"]
        for name, seconds in t.items()
    ]
    table("Filtered backprojection, parallel beam", ["", "time", "ratio to ours"], rows)


if __name__ == "__main__":
    print(json.dumps(on_this_path()))
