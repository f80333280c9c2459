"""Find how a known volume has moved, from three of its cone beam views, with PyTorch.

Moving the volume is the same as moving the scanner the other way. So the six unknowns act on the
poses, and the module of `as_torch_module` gives the gradients by those.
"""

import numpy as np
import odl
import torch
from pictures import figure, parser, save, show
from scipy import ndimage

import odl_pixeldriven as pd

#: The motion to be found: a rotation vector in radians, and a translation in half widths.
MOTION = 0.08, -0.05, 0.12, 0.06, -0.04, 0.05


def moved(poses: dict[str, torch.Tensor], motion: torch.Tensor) -> dict[str, torch.Tensor]:
    """Return the poses as a volume sees them that has been turned and then translated."""
    generator = torch.linalg.cross(torch.eye(3, dtype=motion.dtype), motion[None, :3])
    rotation = torch.linalg.matrix_exp(generator)
    return {
        name: (pose - motion[3:] if name in ("sources", "centres") else pose) @ rotation
        for name, pose in poses.items()
    }


def main() -> None:
    args = parser(__doc__, "register_volume.png").parse_args()
    n = 24 if args.quick else 64
    space = odl.uniform_discr([-1] * 3, [1] * 3, [n] * 3, dtype="float32")
    panel = odl.uniform_partition([-2.4] * 2, [2.4] * 2, [n] * 2)
    A = pd.PixelDrivenRayTransform.from_angles(
        space, [0, 60, 120], panel, degrees=True, src_radius=4, det_radius=4, pixel="auto"
    )
    head = odl.phantom.shepp_logan(space, modified=True).data
    volume = torch.as_tensor(ndimage.gaussian_filter(head, 1))
    project = pd.as_torch_module(A)
    poses = {name: torch.tensor(pose) for name, pose in A.vectors.items() if pose is not None}

    truth = torch.tensor(MOTION, dtype=torch.float64)
    views = project(volume, **moved(poses, truth))
    views += 0.01 * views.max() * torch.randn(views.shape, generator=torch.manual_seed(0))

    motion = torch.zeros_like(truth, requires_grad=True)
    iterations = 5 if args.quick else 120
    optimiser = torch.optim.Adam([motion], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in range(iterations):
        optimiser.zero_grad()
        (project(volume, **moved(poses, motion)) - views).square().mean().backward()
        optimiser.step()
        schedule.step()
    motion = motion.detach()
    print(f"True motion:  {np.round(truth.numpy(), 3)}")
    print(f"Found motion: {np.round(motion.numpy(), 3)}")

    residuals = {
        "before": views - project(volume),
        "after": views - project(volume, **moved(poses, motion)),
    }
    largest = float(residuals["before"].abs().max())
    canvas, axes = figure(2, len(views), (3, 3.2))
    for panels, (name, residual) in zip(axes, residuals.items(), strict=True):
        for panel, view in zip(panels, residual.numpy(), strict=True):
            show(panel, view, f"residual {name}", vmin=-largest, vmax=largest)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
