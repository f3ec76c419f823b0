"""The textbook's MATLAB-style call."""

import math

import numpy as np
from jaxtyping import Float

from jaxfit.api.host_work import only_on_host
from jaxfit.api.problem import fit_problem
from jaxfit.api.sinusoids import sinusoid_problem
from jaxfit.batch.options import Options
from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import as_floats
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data, as_array
from jaxfit.results.sinusoids.reporting import uncentre
from jaxfit.results.warning import warn
from jaxfit.search.periods.model import Periodic
from jaxfit.solver.model import Frame
from jaxfit.steps.base import check_number
from jaxfit.steps.fixed import FixedStep


@only_on_host("fit_sinusoids with a step")
def nonlin(
    P: Data, D: Data, epsil: float, tol: float, *, max_steps: int = 100_000
) -> tuple[Float[np.ndarray, "iterates columns"], Float[np.ndarray, "n"]]:
    """Fit a line plus sinusoids by fixed steps `omega <- omega - epsil * grad SSE(omega)`.

    Args:
        P: The starting periods.
        D: An N x 2 array of `(t, y)` rows.
        epsil: The step size.
        tol: Stop once the norm of the gradient is below this.
        max_steps: Stop here at the latest, with a warning that says why.

    Returns:
        `E`, with a row for each iterate from the start on: the SSE, the norm of the gradient,
        the periods, A, B, and then C and D of each component in turn. This layout is jaxfit's
        own; only the form of the call is the textbook's. Then `f`, the fitted values.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> E, f = jaxfit.nonlin([6.25, 3.15], np.column_stack([t, y]), 1e-5, 1e-3)
    >>> E[-1, 2:4].round(3)
    array([6.283, 3.142])
    """
    data = as_floats(as_array("D", D))
    periods = as_floats(as_array("P", P)).ravel()
    if data.ndim != 2 or data.shape[1] != 2:
        raise ValueError(f"D has shape {data.shape}; expected (N, 2), with rows of (t, y)")
    if not len(periods) or not np.all(np.isfinite(periods) & (periods > 0)):
        raise ValueError(f"P is {P!r}; expected positive periods")
    check_number("epsil", epsil)
    check_number("tol", tol)
    options = Options(
        step=FixedStep(epsil),
        tol=None,
        max_steps=max_steps,
        trace=True,
        gradient_tol=tol,
        trace_coefficients=True,
    )
    model = Periodic.of(powers=2, harmonics=1, fixed=np.zeros(0))
    batch = Batch.of(data[:, 0], data[:, 1], None, only_time=True)
    start = Starts.at(math.tau / periods[None])
    fit = fit_problem(sinusoid_problem(model, start, batch.reported_at(0), options))
    if not fit.converged:
        warn(
            f"nonlin stopped as {fit.status} after {fit.steps:,} steps of {max_steps:,}. "
            f"{fit.status.message} Here that limit on epsil is {fit.stable_epsilon():.3g}."
        )
    assert fit.trace is not None
    omega, sse, gradient_norm = fit.trace
    frame = Frame(*(fit._table[name] for name in ("centre", "reach", "level")))
    with np.errstate(all="ignore"):
        linear = uncentre(omega, fit._table["trace_coefficients"], frame, model)[0]
        E = np.column_stack([sse, gradient_norm, math.tau / omega, linear])
    return E, fit.predict(data[:, 0])
