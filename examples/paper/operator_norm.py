"""The distance in operator norm from a discrete transform to a much finer one.

Both act on functions on the unit disc. The coarse one averages over its pixels first, and its
sinogram counts as constant on its cells. The paper promises the rate 1/2 where pixels and angle
steps shrink like the bins to the power 3/2, and nothing where they shrink like the bins.
"""

import numpy as np
import odl
from common import arguments, pictures, rate, square
from numpy.typing import NDArray
from odl.applications import tomo
from scipy.sparse.linalg import LinearOperator, svds

import odl_pixeldriven as pd


def overlap(target: int, source: int) -> NDArray:
    """Return the matrix that averages `source` equal cells onto `target` equal cells."""
    a, b = np.linspace(0, 1, target + 1)[:, None], np.linspace(0, 1, source + 1)
    shared_length = np.minimum(a[1:], b[1:]) - np.maximum(a[:-1], b[:-1])
    return (np.maximum(shared_length, 0) * target).astype("float32")


def regrid(source: tuple[int, int], target: tuple[int, int]) -> LinearOperator:
    rows, columns = map(overlap, target, source)
    return LinearOperator(
        (np.prod(target), np.prod(source)),
        lambda x: rows @ x.reshape(source) @ columns.T,
        lambda y: rows.T @ y.reshape(target) @ columns,
        dtype="float32",
    )


def distance(coarse: pd.PixelDrivenRayTransform, fine: pd.PixelDrivenRayTransform) -> float:
    inside = (np.hypot(*fine.domain.meshgrid) < 1).ravel()
    restrict = LinearOperator(
        (inside.size,) * 2, *[lambda x: x.ravel() * inside] * 2, dtype="float32"
    )
    down, up = (
        regrid(fine.domain.shape, coarse.domain.shape),
        regrid(coarse.range.shape, fine.range.shape),
    )
    difference = (
        up @ pd.as_linear_operator(coarse) @ down - pd.as_linear_operator(fine)
    ) @ restrict
    start = np.random.default_rng(0).standard_normal(min(difference.shape))
    largest = svds(difference, 1, tol=0.1, v0=start, return_singular_vectors=False)[0]
    return float(largest * np.sqrt(fine.range.cell_volume / fine.domain.cell_volume))


def transform(pixels: int, views: int, bins: int) -> pd.PixelDrivenRayTransform:
    angles, detector = odl.uniform_partition(0, np.pi, views), odl.uniform_partition(-1, 1, bins)
    return pd.PixelDrivenRayTransform(square(pixels), tomo.Parallel2dGeometry(angles, detector))


def main() -> None:
    args = arguments(__doc__, "operator_norm.png")
    counts = [4, 6] if args.quick else [8, 16, 32, 64] + [128] * args.full
    fine = transform(14 * counts[-1], 14 * counts[-1], 6 * counts[-1])
    print(f"reference: {fine}")
    canvas, axes = pictures.figure(1, 1, (5, 4))
    for name, build in {
        "N = Q = P": lambda P: transform(P, P, P),
        "rate 1/2": lambda P: pd.PixelDrivenRayTransform(*pd.convergent_setup(P, 0.5, constant=2)),
    }.items():
        distances = [distance(build(P), fine) for P in counts]
        found = ", ".join(f"{d:.3f} at P = {P}" for P, d in zip(counts, distances, strict=True))
        print(f"{name}: {found}; rate {rate(counts, distances):.2f}")
        axes.loglog(counts, distances, "*-", label=name)
    axes.set(xlabel="P", ylabel="distance in operator norm")
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)
    axes.legend()
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
