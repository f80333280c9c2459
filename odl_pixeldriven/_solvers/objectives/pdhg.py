"""`pdhg`, and the checks of its arguments."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import odl

from ..._compat import functionals
from ..._projection.progress import Progress, ticks
from ..._projection.threads import Tick
from ..stopping import StoppingRule
from ..surrogate import finish_with_own_operators
from .assembly import assemble, is_affine
from .flat import Flat

#: The most iterations, unless the user says otherwise. The plain method may need several hundred.
DEFAULT_ITERATIONS = 1000
#: The options of ODL's solver that change its path, but not its minimiser.
IGNORED_OPTIONS = "theta", "gamma_primal", "gamma_dual", "x_relax", "y"


class Convergence(NamedTuple):
    """What `pdhg` returns."""

    iterations: int
    converged: bool
    distances: tuple[float, ...]
    blocks: tuple[str, ...]


def pdhg(
    x: Any,
    f: Any,
    g: Any,
    L: Any,
    niter: int | None = None,
    tau: float | None = None,
    sigma: float | None = None,
    *,
    tolerance: float = 0.01,
    callback: Callable[[Any], object] | None = None,
    progress: Progress = None,
    **ignored: Any,
) -> Convergence:
    """Minimise ``f(x) + g(L x)`` as ``odl.solvers.pdhg`` does, but sooner and with no step sizes.

    It takes the objective exactly as you write it, in the inner products of its spaces. A block of
    `L` that gives sinograms is preconditioned by a ramp filter. Total variation, TGV and other
    norms of finite differences run in compiled code. Anything else is solved by the plain method.

    Parameters
    ----------
    x : element of ``L.domain``
        The start. It is updated in place.
    f : odl Functional
        On ``L.domain``. It must be convex, and have a proximal operator.
    g : odl Functional
        The same on ``L.range``; usually a ``SeparableSum`` with a summand for each block of `L`.
    L : odl.Operator
        A linear operator, such as a ray transform, or a ``BroadcastOperator`` of several blocks. A
        block may scale a transform, multiply its rays by factors, add a background, compose it
        with other operators, or hold several transforms in a ``DiagonalOperator``.
    niter : int, optional
        The maximum number of iterations, by default 1,000. Each applies the ray transforms and
        their adjoints once. The set-up costs about two more.
    tau, sigma : float, optional
        Ignored, since it chooses and adapts all step sizes.
    tolerance : float, optional
        As for `reconstruct_tv`. Components of `x` that no ray transform sees, such as the vector
        field of TGV, do not count. With 0, all iterations are done.
    callback : callable, optional
        Called with `x` after each iteration.
    progress : bool or callable, optional
        True shows a progress bar, and a function is called with the finished fraction.
    **ignored
        ODL's `theta`, `gamma_primal`, `gamma_dual`, `x_relax` and `y`. They affect only the path
        of ODL's solver, and are neither read nor updated.

    Returns
    -------
    iterations : int
    converged : bool
        Whether it reached the `tolerance`.
    distances : tuple of float
        The estimated relative distance to the minimiser, after each iteration.
    blocks : tuple of str
        How it treated each block of `L`.

        The result is a named tuple of these four.

    Raises
    ------
    TypeError
        If the spaces do not match, or a proximal operator is missing.
    ValueError
        If it meets values that are not finite. `x` is then as it was.

    Warns
    -----
    ConvergenceWarning
        If it does not reach the tolerance, unless you set `niter`.

    See Also
    --------
    reconstruct_tv : Least squares and total variation, with a weight that has no unit.
    TransmissionLikelihood : A data term for photon counts.

    Notes
    -----
    It is the solver of `reconstruct_tv`, whose references apply. The ratio of the step sizes
    follows the distances that the primal and the dual variables move.

    Examples
    --------
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl import functionals
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(48, constant=3), pixel="auto")
    >>> data, gradient = pd.exact.sinogram(pd.exact.disc(), A), odl.Gradient(A.domain)
    >>> g = functionals.SeparableSum(
    ...     functionals.L2NormSquared(A.range).translated(data),
    ...     0.002 * functionals.GroupL1Norm(gradient.range),
    ... )
    >>> x, f = A.domain.zero(), functionals.IndicatorNonnegativity(A.domain)
    >>> record = pd.pdhg(x, f, g, odl.BroadcastOperator(A, gradient))
    >>> record.converged, round(float(x.data[40, 40]), 1)
    (True, 1.0)
    >>> record.blocks
    ('data term with the ramp filter', 'prior in compiled sweeps')
    """
    _check_objective(x, f, g, L)
    if unknown := sorted(set(ignored) - set(IGNORED_OPTIONS)):
        raise TypeError(f"unknown arguments {unknown}; see `help(odl_pixeldriven.pdhg)`")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` is {callback!r}; pass a function that takes `x`")
    if niter == 0:  # as ODL allows
        return Convergence(0, False, (), ())
    stopping = StoppingRule.from_arguments(niter, tolerance, "niter", DEFAULT_ITERATIONS)
    domain = Flat(L.domain)
    start = domain.array(x)
    if not np.isfinite(start).all():
        raise ValueError("`x` holds NaN or infinity; start from `L.domain.zero()`")

    def call_back() -> None:
        if callback is not None:
            domain.assign(x, solver.x)
            callback(x)

    def iterate() -> None:
        try:
            with np.errstate(all="ignore"):
                solver.iterate()
        except Exception:
            domain.assign(x, start)
            raise

    def run(rule: StoppingRule, tick: Tick = None) -> None:
        rule.run(iterate, solver.history, call_back, tick)

    with ticks(progress, 1.0) as tick:
        with np.errstate(all="ignore"):
            solver, treatments, own_operators = assemble(domain, start.copy(), f, g, L, stopping)
        stopping = replace(stopping, fewest=solver.fewest_iterations)
        run(stopping, tick)
        if own_operators:
            stopping = finish_with_own_operators(solver, own_operators, stopping, run)
    domain.assign(x, solver.x)
    history = solver.history
    stopping.warn_unless_met(history, "pdhg", "allow more iterations with `niter`")
    return Convergence(len(history), stopping.is_met(history), tuple(history.distances), treatments)


def _check_objective(x: Any, f: Any, g: Any, L: Any) -> None:
    if not isinstance(L, odl.Operator):
        raise TypeError(f"`L` is a {type(L).__name__}; pass an `odl.Operator`")
    for name, functional, side in ("f", f, "domain"), ("g", g, "range"):
        if not isinstance(functional, functionals.Functional):
            raise TypeError(
                f"`{name}` is a {type(functional).__name__}; pass one of ODL's functionals, such "
                f"as `ZeroFunctional(L.{side})`"
            )
        if functional.domain != getattr(L, side):
            raise TypeError(
                f"`{name}` is defined on {functional.domain!r}, but `L.{side}` is "
                f"{getattr(L, side)!r}; build it on that space, with its parts in the order of "
                "the blocks of `L`"
            )
    if x not in L.domain:
        raise TypeError("`x` is no element of `L.domain`; make one with `L.domain.zero()`")
    if not is_affine(L):
        raise TypeError(
            "`L` is not linear, so the objective need not be convex; use `odl.solvers.pdhg`, or "
            "if your operator is linear, pass `linear=True` to `odl.Operator`"
        )
