"""The picture that each example draws, and the options for it."""

import argparse
import sys
from pathlib import Path
from typing import Any

try:
    from matplotlib.figure import Figure
except ImportError:
    sys.exit('The examples need matplotlib; install it with: pip install ".[examples]"')


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    """Return a parser with the options that all examples have."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--output", type=Path, default=output, help=f"the picture ({output})")
    options.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    return options


def figure(rows: int, columns: int, size: tuple[float, float] = (4, 3.4)) -> tuple[Any, Any]:
    """Return a figure and its axes, each of the given size in inches."""
    canvas = Figure((columns * size[0], rows * size[1]), layout="constrained")
    return canvas, canvas.subplots(rows, columns)


def show(axes: Any, image: Any, title: str, **options: Any) -> None:
    """Draw an image with its first axis to the right and its second upward, as ODL does."""
    values = image.data if hasattr(image, "space") else image
    axes.imshow(values.T, origin="lower", **({"cmap": "gray"} | options))
    axes.set(title=title, xticks=[], yticks=[])


def save(canvas: Any, path: Path) -> None:
    """Write a figure, and say so."""
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)
    print(f"Wrote {path}")
