"""Print the benchmark's tables, beside every peer that is installed.

Unless a table says otherwise, a time is that of forward plus adjoint through ODL, in float32,
at 512² pixels, 360 views and 768 bins. Peers: pip install astra-toolbox scikit-image gratopy
itk-rtk; gratopy also needs an OpenCL CPU driver, such as Debian's pocl-opencl-icd.
"""

import argparse
import platform

import numba
import odl
import overheads
import plane
import volumes

SECTIONS = {
    "peers": plane.against_peers,
    "paths": plane.paths,
    "cliffs": plane.cliffs,
    "solvers": plane.solvers,
    "fbp": plane.filtered_backprojection,
    "overheads": overheads.overheads,
    "growth": overheads.growth,
    "volumes": volumes.volumes,
    "large": volumes.large_volumes,
}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument(
        "--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="some tables"
    )
    options.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    args = options.parse_args()
    info = plane.usual("parallel").kernel_info
    print(
        f"{platform.machine()}, {info.simd}, {info.threads} threads; "
        f"Python {platform.python_version()}, ODL {odl.__version__}, numba {numba.__version__}"
    )
    for name in args.only:
        SECTIONS[name]()


if __name__ == "__main__":
    main()
