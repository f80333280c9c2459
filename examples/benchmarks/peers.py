"""Other CPU projectors on the same problems. Each is left out where it is not installed."""

import sys
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
from odl.applications import tomo
from problems import both_ways, random_element
from scipy import fft
from timing import Job

import odl_pixeldriven as pd


def astra(A: pd.PixelDrivenRayTransform) -> Job | None:
    if not find_spec("astra"):
        return None
    return both_ways(tomo.RayTransform(A.domain, A.geometry, impl="astra_cpu"))


def scikit_image(A: pd.PixelDrivenRayTransform) -> Job | None:
    if not find_spec("skimage") or hasattr(A.geometry, "src_radius"):
        return None
    warnings.filterwarnings("ignore", ".*'skimage' backend")
    return both_ways(tomo.RayTransform(A.domain, A.geometry, impl="skimage"))


def ducc(A: pd.PixelDrivenRayTransform) -> Job | None:
    """Project by ducc0's non-uniform FFT, for bins as wide as pixels, with a plain transpose."""
    if not find_spec("ducc0"):
        return None
    from ducc0 import nufft

    image, bins, threads = random_element(A.domain).data, A.range.shape[1], A.kernel_info.threads
    frequencies = 2 * np.pi * fft.rfftfreq(bins)
    points = np.stack([np.outer(f(A.angles), frequencies) for f in (np.cos, np.sin)], axis=-1)
    shifts = np.exp(-0.5j * (points.sum(axis=-1) + (bins - 1) * frequencies)).astype("complex64")
    points, back = points.reshape(-1, 2).astype("float32"), shifts.conj()
    plan = nufft.plan(
        nu2u=False, coord=points, grid_shape=image.shape, epsilon=1e-4, nthreads=threads
    )

    def job() -> Any:
        lines = plan.u2nu(grid=image.astype("complex64"), forward=True).reshape(shifts.shape)
        data = fft.irfft(lines * shifts, bins, workers=threads)
        lines = fft.rfft(data, workers=threads) * back
        return plan.nu2u(points=lines.ravel(), forward=False).real.copy()

    return job


def gratopy(A: pd.PixelDrivenRayTransform) -> Job | None:
    if not find_spec("gratopy"):
        return None
    import gratopy
    import pyopencl as cl
    import pyopencl.array

    try:
        devices = [
            d for p in cl.get_platforms() for d in p.get_devices() if d.type & cl.device_type.CPU
        ]
        queue = cl.CommandQueue(cl.Context(devices[:1]))
    except cl.Error as error:
        print(f"gratopy is left out, having no OpenCL CPU driver: {error}", file=sys.stderr)
        return None
    geometry, options = A.geometry, {"geometry": gratopy.RADON}
    if hasattr(geometry, "src_radius"):
        options = {
            "geometry": gratopy.FANBEAM,
            "RE": geometry.src_radius,
            "R": geometry.src_radius + geometry.det_radius,
        }
    views, bins = A.range.shape
    width = float(geometry.det_partition.extent[0])
    settings = gratopy.ProjectionSettings(
        queue,
        img_shape=A.domain.shape,
        angles=views,
        n_detectors=bins,
        detector_width=width,
        image_width=2.0,
        **options,
    )
    x = pyopencl.array.to_device(queue, np.asfortranarray(random_element(A.domain).data))
    return lambda: gratopy.backprojection(gratopy.forwardprojection(x, settings), settings).get()


def rtk(A: pd.PixelDrivenRayTransform, *, fdk: bool = False) -> Job | None:
    """Joseph's projector and the voxel-based backprojector, or FDK, on a circular cone beam."""
    if not find_spec("itk"):
        return None
    import itk
    from itk import RTK

    def as_image(values: np.ndarray, step: Any, first: Any) -> Any:
        made = itk.image_from_array(values)
        made.SetSpacing([float(x) for x in step])
        made.SetOrigin([float(x) for x in first])
        return made

    cone, orbit = A.geometry, RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(A.angles):
        orbit.AddProjection(cone.src_radius, cone.src_radius + cone.det_radius, float(angle))
    voxels = A.domain.cell_sides, A.domain.grid.min_pt
    bins = [*cone.det_partition.cell_sides, 1], [*cone.det_grid.min_pt, 0]
    volume, kind = as_image(random_element(A.domain).data, *voxels), itk.Image[itk.F, 3]

    def apply(step: Any, zeros: Any, given: Any) -> Any:
        step.SetInput(0, zeros)
        step.SetInput(1, given)
        step.SetGeometry(orbit)
        step.Update()
        return step.GetOutput()

    def job() -> Any:
        forward = RTK.JosephForwardProjectionImageFilter[kind, kind].New()
        data = apply(forward, as_image(np.zeros(A.range.shape, "float32"), *bins), volume)
        back = RTK.BackProjectionImageFilter[kind, kind].New()
        return apply(back, as_image(np.zeros(A.domain.shape, "float32"), *voxels), data)

    def invert() -> Any:
        zeros, data = np.zeros(A.domain.shape, "float32"), np.ones(A.range.shape, "float32")
        inverse = RTK.FDKConeBeamReconstructionFilter[kind].New()
        return apply(inverse, as_image(zeros, *voxels), as_image(data, *bins))

    return invert if fdk else job
