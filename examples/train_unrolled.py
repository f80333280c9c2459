"""Train an unrolled gradient scheme on random ellipses, from few and uneven views.

It needs the extra ``torch``.
"""

import warnings
from typing import Any

import numpy as np
import odl
import torch
from pictures import figure, parser, save, show
from torch import nn
from tqdm import trange

import odl_pixeldriven as pd
from odl_pixeldriven import exact


class Unrolled(nn.Module):
    """From the filtered backprojection, take steps that a small network makes of the gradient."""

    def __init__(self, A: pd.PixelDrivenRayTransform, steps: int = 4) -> None:
        """Wrap the operators, and give each step a network that starts as the identity."""
        super().__init__()
        self.project, self.backproject = pd.as_torch_module(A), pd.as_torch_module(A.adjoint)
        self.fbp = pd.as_torch_module(pd.fbp_op(A, filter_type="Hann"))
        self.scale = 20 / A.norm(estimate=True) ** 2
        self.steps = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(2, 12, 3, padding=1),
                nn.ReLU(),
                nn.Conv2d(12, 12, 3, padding=1),
                nn.ReLU(),
                nn.Conv2d(12, 1, 3, padding=1),
            )
            for _ in range(steps)
        )
        for step in self.steps:
            nn.init.zeros_(step[-1].weight)
            nn.init.zeros_(step[-1].bias)

    def forward(self, data: Any) -> Any:
        """Reconstruct a batch of shape (batch, 1, views, bins)."""
        x = self.fbp(data)
        for step in self.steps:
            gradient = self.backproject(self.project(x) - data) * self.scale
            x = x + step(torch.cat([x, gradient], dim=1))
        return x


def examples(A: pd.PixelDrivenRayTransform, count: int, rng: np.random.Generator) -> Any:
    """Return images, and noisy line integrals that the operator had no part in."""
    images, sinograms = [], []
    for _ in range(count):
        phantom = [
            exact.Ellipse(
                rng.uniform(0.1, 0.5),
                rng.uniform(0.08, 0.5, 2),
                rng.uniform(-0.35, 0.35, 2),
                rng.uniform(0, np.pi),
            )
            for _ in range(6)
        ]
        images.append(exact.cell_averages(phantom, A.domain).data)
        sinograms.append(
            exact.sinogram(phantom, A, average=False).data + rng.normal(0, 0.02, A.range.shape)
        )
    return (torch.tensor(np.array(x), dtype=torch.float32)[:, None] for x in (images, sinograms))


def main() -> None:
    args = parser(__doc__, "train_unrolled.png").parse_args()
    n, count, batches = (16, 8, 2) if args.quick else (48, 256, 300)
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    angles, bins = np.arange(16) * 111.246 % 180, odl.uniform_partition(-1.5, 1.5, 3 * n // 2)
    # PyTorch's own threads keep the cores busy, and these projections are tiny.
    space = odl.uniform_discr([-1, -1], [1, 1], (n, n), dtype="float32")
    A = pd.PixelDrivenRayTransform.from_angles(
        space, angles, bins, degrees=True, pixel="auto", threads=1
    )
    warnings.filterwarnings("ignore", ".*streaks")  # removing them is what the network learns
    (images, data), (test_images, test_data) = examples(A, count, rng), examples(A, 16, rng)

    model = Unrolled(A)
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=max(batches, 10))
    for _ in trange(batches, desc="training"):
        batch = torch.randint(count, (8,))
        optimiser.zero_grad()
        nn.functional.mse_loss(model(data[batch]), images[batch]).backward()
        optimiser.step()
        schedule.step()

    canvas, axes = figure(1, 3, (3, 3.2))
    show(axes[0], test_images[0, 0].numpy(), "phantom", vmin=0, vmax=1.2)
    for panel, name, method in (axes[1], "FBP", model.fbp), (axes[2], "unrolled", model):
        found = method(test_data).detach()
        print(
            f"{name}: relative test error {(found - test_images).norm() / test_images.norm():.3f}"
        )
        show(panel, found[0, 0].numpy(), name, vmin=0, vmax=1.2)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
