"""The textbook's MATLAB-style call."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.batch.arrays import Table, as_array, as_floats
from jaxfit.batch.data import Chunk
from jaxfit.batch.run import Run, map_chunks
from jaxfit.core.status import Status
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import Options, check_number
from jaxfit.results.assemble import warn
from jaxfit.sinusoids import arguments
from jaxfit.sinusoids.frame import restate, uncentre
from jaxfit.sinusoids.result import SinusoidCurve
from jaxfit.steps.fixed import FixedStep


def nonlin(
    P: Any, D: Any, epsil: float, tol: float, *, max_steps: int = 100_000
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
    """
    data, periods = as_floats(as_array("D", D)), as_floats(as_array("P", P)).ravel()
    if data.ndim != 2 or data.shape[1] != 2:
        raise ValueError(f"D has shape {data.shape}; expected (N, 2), with rows of (t, y)")
    if not len(periods) or not np.all(np.isfinite(periods) & (periods > 0)):
        raise ValueError(f"P is {P!r}; expected positive periods")
    check_number("epsil", epsil)
    check_number("tol", tol)
    options = Options(
        FixedStep(epsil), None, max_steps, trace=True, gradient_tol=tol, trace_coefficients=True
    )
    model, driver = arguments.read_model((), 1, 1, "days"), Driver(options, single=True)
    start = math.tau / periods[None]

    def descend(chunk: Chunk, _: Table) -> Table:
        return driver.fit(model, chunk, start)

    run = Run(arguments.read_batch(data[:, 0], data[None, :, 1], None, "days"), progress=False)
    found = map_chunks(descend, run, {})
    end = restate(found, model, np.zeros(1))
    if (status := Status(end["status"][0])) != Status.CONVERGED:
        limit = map_chunks(
            lambda c, _: driver.stable_epsilon(model, c, start, (-np.inf, np.inf)), run, {}
        )
        warn(
            f"nonlin stopped as {status} after {end['steps'][0]:,} steps of {max_steps:,}. "
            f"{status.message} Here that limit on epsil is {limit['stable_epsilon'][0]:.3g}."
        )

    omega = found["trace_params"][0]
    path = jax.tree.map(
        lambda x: x.repeat(len(omega)), {k: found[k] for k in ("centre", "reach", "level")}
    )
    path |= {"params": omega, "coefficients": found["trace_coefficients"][0]}
    with np.errstate(all="ignore"):
        linear = uncentre(path, model, path["centre"])[0]
        E = np.column_stack(
            [found["trace_sse"][0], found["trace_gradient_norm"][0], math.tau / omega, linear]
        )
    return E, SinusoidCurve(time_unit="days", powers=2, harmonics=1).evaluate(
        end, data[None, :, 0]
    )[0]
