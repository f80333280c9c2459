"""`ScanReport`."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..._messages import import_extra

#: Less hardening than this is within the error of a coarse scan.
MILD_HARDENING = 0.04


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanReport:
    """What `check_scan` found. Print it, or call `show`.

    Attributes
    ----------
    findings : dict of str to str
        A message for each fault, with its likely cause and a remedy. The keys are "blank",
        "radians", "order", "views", "logarithm", "air", "sign", "negative", "angles", "centre",
        "alignment", "hardening" and "unexplained". It is empty for a sound scan.
    excess : float
        The residual beyond the noise, relative to the data's standard deviation.
    noise, stripes : float
        The standard deviations of the noise and of the detector's stripes, in the data's unit.
    bad_views : list of int
        The views that do not fit the others.
    air_level, centre_shift : float
        The mean offset of the air, and the bins to add to the centre; 0 without such a finding.
    angle_factor : float
        The factor on the angles that explains the data; 1 without such a finding.
    hardening : float
        The fraction by which beam hardening lowers the thickest rays. It is 0 if none shows, or if
        there is another finding.
    image, residual : numpy.ndarray
        The coarse reconstruction with its margin, and the binned data less its projections.

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(48, constant=3), pixel="auto")
    >>> report = pd.check_scan(A, pd.exact.sinogram(pd.exact.disc(), A))
    >>> report.findings, report.excess < 0.05
    ({}, True)
    """

    findings: dict[str, str]
    excess: float
    noise: float
    stripes: float
    bad_views: list[int]
    air_level: float
    centre_shift: float
    angle_factor: float = 1.0
    hardening: float = 0.0
    image: NDArray = field(repr=False)
    residual: NDArray = field(repr=False)

    def __str__(self) -> str:
        lines = [
            f"Beyond the noise of {self.noise:.2g}, the best image leaves {self.excess:.1%} of the "
            "data's contrast unexplained."
        ]
        lines += [f"- {message}" for message in self.findings.values()]
        if not self.findings:
            lines.append("Nothing was found that would spoil the image.")
        if self.hardening >= MILD_HARDENING and "hardening" not in self.findings:
            lines.append(
                f"The image is cupped as by beam hardening of {self.hardening:.0%}; unless the "
                "object's density really rises outward, `correct_beam_hardening` corrects that."
            )
        if self.stripes:
            lines.append(
                f"The detector has stripes of {self.stripes:.2g}, which draw rings; "
                "`remove_rings` corrects them."
            )
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def show(self) -> Any:
        """Draw the coarse image and its residual; of a volume, the middle slice and row.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot = import_extra("matplotlib.pyplot", "examples")
        image, residual = (
            x if x.ndim == 2 else x[..., x.shape[2] // 2] for x in (self.image, self.residual)
        )
        figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
        figure.colorbar(left.imshow(image.T, cmap="gray", origin="lower"))
        left.set(title="Coarse reconstruction", xlabel="x", ylabel="y")
        limit = float(abs(residual).max()) or 1.0
        figure.colorbar(right.imshow(residual, cmap="RdBu_r", aspect="auto", clim=(-limit, limit)))
        right.set(title="Data less projections", xlabel="coarse bin", ylabel="view")
        if pyplot.get_backend().lower() != "agg":
            pyplot.show()
        return figure
