"""The disc's L² errors against N, the rates for N = P and N = P²/90 + P, and the worst views.

There are Q = N/10 angles. By default N stays under 8,000. With --full it reaches 30,044, which
takes many minutes, and 11 GB for the image and its tiles.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from common import arguments, array, half_turn, pictures, rate, square
from numpy.typing import NDArray

import odl_pixeldriven as pd
from odl_pixeldriven import exact

RULES = {"N = P": lambda P: P, "N = P²/90 + P": lambda P: P * P // 90 + P}


@lru_cache(1)
def image(N: int) -> Any:
    return exact.cell_averages(exact.disc(), square(N))


@cache
def errors(N: int, P: int) -> tuple[float, float, float, NDArray]:
    """Return the whole error, and the worst view's error, angle and values."""
    A = pd.PixelDrivenRayTransform(image(N).space, half_turn(max(N // 10, 1), P))
    data = array(A(image(N)))
    whole, per_view = exact.l2_errors(exact.disc(), A, data)
    worst = per_view.argmax()
    return whole, per_view[worst], np.rad2deg(A.angles[worst]), data[worst].copy()


def main() -> None:
    args = arguments(__doc__, "disc.png")
    bins = [20, 30, 40] if args.quick else [50, 100, 200, 400, 800, 1600]
    largest = 80 if args.quick else 31000 if args.full else 8000
    sizes = [
        N for N in 50 * 2 ** np.arange(10) if (largest if args.full or args.quick else 3200) >= N
    ]
    canvas, axes = pictures.figure(3, 3)

    table = np.array([[errors(int(N), P)[:2] for P in bins] for N in sizes])
    for n, title in enumerate(["whole sinogram", "worst view"]):
        axes[0, n].loglog(sizes, table[..., n], ".-", lw=0.8, label=[f"P = {P}" for P in bins])
        axes[0, n].set(title=title, xlabel="N = 10 Q", ylabel="L² error")
    axes[0, 0].legend(fontsize=8)

    for (name, rule), colour in zip(RULES.items(), ("k", "b"), strict=True):
        used = [P for P in bins if rule(P) <= largest]
        found = np.array([errors(rule(P), P)[:2] for P in used])
        print(
            f"\n{name}: rate {rate(used, found[:, 0]):.2f} whole, "
            f"{rate(used, found[:, 1]):.2f} worst view"
        )
        for P, (whole, worst) in zip(used, found, strict=True):
            print(f"  P = {P:4}, N = {rule(P):5}: {whole:.4f} whole, {worst:.4f} worst view")
        for n in range(2):
            axes[0, n].plot([rule(P) for P in used], found[:, n], colour + "*", ms=9)
        axes[0, 2].loglog(used, found[:, 0], colour + "*-", label=name)
    axes[0, 2].loglog(bins, 2.5 / np.array(bins), color="0.6", label="rate 1")
    axes[0, 2].set(title="whole sinogram", xlabel="P")
    axes[0, 2].legend(fontsize=8)

    print("\nworst views")
    for row, power in (axes[1], 1.5), (axes[2], 1):
        for panel, P in zip(row, bins[-4:-1] if len(bins) > 3 else bins, strict=True):
            N = 40 * max(round(P**power / 25 ** (power - 1) / 40), 1)  # so that 45° is an angle
            _, error, angle, view = errors(N, P)
            print(f"  P = {P:4}, N = {N:5}: {error:.4f} at {angle:.1f}°")
            s = (np.arange(P) + 0.5) * 2 / P - 1
            panel.plot(s, view, "r", s, 2 * np.sqrt(np.maximum(0.36 - s * s, 0)), "b", lw=0.6)
            panel.set(title=f"P = {P}, N = {N}, {angle:.0f}°: {error:.4f}")
    pictures.save(canvas, args.output)


if __name__ == "__main__":
    main()
