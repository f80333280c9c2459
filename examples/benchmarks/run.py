"""Print the benchmark's tables, beside every peer that is installed.

Unless a table says otherwise, a time is that of forward plus adjoint through ODL, in float32,
at 512² pixels, 360 views and 768 bins. Peers: pip install astra-toolbox scikit-image ducc0 gratopy
itk-rtk svmbir; gratopy also needs an OpenCL CPU driver, such as Debian's pocl-opencl-icd.
"""

import argparse
import platform
import re
from contextlib import suppress
from pathlib import Path

import calibration
import commits
import faults
import hardening
import images
import numba
import objectives
import odl
import overheads
import problems
import projections
import reconstructions
import rings
import stopping
import weights


def cpu_name() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, TypeError):
        name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return f"{name} ({numba.core.codegen.ll.get_host_cpu_name()})"


def main() -> None:
    sections = {
        "peers": projections.against_peers,
        "volumes": lambda: commits.all_problems(args.against),
        "paths": lambda: commits.narrower_paths(args.against),
        "cliffs": lambda: commits.variants(args.against),
        "panels": projections.cylinders,
        "fourier": projections.fourier,
        "solvers": reconstructions.total_variation,
        "objectives": objectives.against_odl,
        "stopping": stopping.stopping,
        "images": lambda: images.time_to_image(args.against, args.scans),
        "weights": weights.automatic_weight,
        "rings": rings.rings,
        "hardening": hardening.hardening,
        "calibration": calibration.calibration,
        "faults": faults.faults,
        "svmbir": reconstructions.against_svmbir,
        "mbirtorch": reconstructions.against_mbirtorch,
        "dask": reconstructions.on_dask,
        "fdk": reconstructions.fdk,
        "fbp": reconstructions.scikit_image,
        "overheads": overheads.overheads,
        "large": projections.large,
    }
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument(
        "--only", nargs="+", choices=[*sections, "growth"], default=sections, help="some tables"
    )
    options.add_argument("--against", metavar="COMMIT", help="also time a git commit, turn by turn")
    options.add_argument("--scans", type=Path, help="a folder with measured scans, for `images`")
    options.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    args = options.parse_args()
    info = problems.plane("parallel").kernel_info
    print(
        f"{cpu_name()}, {info.simd}, {info.threads} threads; "
        f"Python {platform.python_version()}, ODL {odl.__version__}, numba {numba.__version__}"
    )
    for name in dict.fromkeys("large" if name == "growth" else name for name in args.only):
        sections[name]()


if __name__ == "__main__":
    main()
