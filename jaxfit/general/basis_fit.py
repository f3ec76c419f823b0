"""Fit any separable model, given as columns."""

import dataclasses
from typing import Any

from jax.typing import ArrayLike

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Batch, Chunk
from jaxfit.batch.run import Run, map_chunks
from jaxfit.core.types import Basis, Offset
from jaxfit.engine.bounds import bounded_starts, read_bounds
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import MAX_STEPS, Options
from jaxfit.general.curve import BasisCurve
from jaxfit.general.model import BasisTerms, Tracer
from jaxfit.results.assemble import assemble, warn_of_failures, with_statistics
from jaxfit.results.fit import Fit
from jaxfit.steps.choose import Step, as_rule


def fit(
    basis: Basis | None,
    t: Any,
    y: Any,
    start: Any,
    *,
    offset: Offset | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Any = None,
    executor: Any = None,
    time_unit: str = "days",
    dtype: Any = "float64",
) -> Fit:
    """Fit `sum(b_j basis(t, c)_j) + offset(t, c)` to each series, from a start for `c` alone.

    Args:
        basis: A JAX function of one series that returns the columns, as an `(N, m)` array or
            a list in which scalars broadcast. None if there is only an offset.
        t: Times, or a dict of predictors. Datetimes reach the model as the time since the
            series' earliest.
        y: One series, a `(..., N)` batch, or a list of series. NaN is a missing point.
        start: The first `c`, as `(p,)` or `(..., p)`.
        offset: A term that has no coefficient.
        bounds: `(lower, upper)` on `c`; each is a scalar or shaped like `start`.

    The other arguments are those of `fit_sinusoids`.

    >>> import jax.numpy as jnp, numpy as np
    >>> t = np.linspace(0, 5, 30)
    >>> result = fit(lambda t, c: [1, jnp.exp(-c[0] * t)], t, 2 + 3 * np.exp(-0.7 * t), [1.0])
    >>> result.params.round(6), result.coefficients.round(6)
    (array([0.7]), array([2., 3.]))
    """
    for name, function in (("basis", basis), ("offset", offset)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} is a {type(function).__name__}; expected a function of (t, c)")
    options = Options(as_rule(step), tol, max_steps, absolute_sigma, trace, loss, f_scale, dtype)
    batch = Batch.of(t, y, sigma, time_unit, exact_times=False)
    run = Run.of(batch, groups, executor, progress)
    starts = batch.per_series("start", start)
    p = starts.shape[1]
    inputs = bounded_starts("start", starts, *read_bounds(bounds, batch, p))
    terms = BasisTerms(basis, offset)
    tracer = Tracer(terms, batch.predictor_names, p, options.dtype, min_dof=1)
    job, pad = UserJob(tracer, Driver(options, run.single)), tracer.can_pad()
    result = assemble(
        Fit,
        map_chunks(job.fit, run, inputs, pad=pad),
        BasisCurve(time_unit=time_unit, terms=terms),
        batch,
        tracer.model,
        lambda: map_chunks(job.stable_epsilon, run.local, inputs, pad=pad),
    )
    return warn_of_failures(result)


@dataclasses.dataclass(frozen=True)
class UserJob:
    """The work to do on each chunk."""

    tracer: Tracer
    driver: Driver

    def fit(self, chunk: Chunk, inputs: Table) -> Table:
        """Fit the chunk."""
        table = self.driver.fit(*self._arguments(chunk, inputs))
        return with_statistics(table, self.driver.options.absolute_sigma)

    def stable_epsilon(self, chunk: Chunk, inputs: Table) -> Table:
        """Find the largest stable fixed step."""
        return self.driver.stable_epsilon(*self._arguments(chunk, inputs))

    def _arguments(self, chunk: Chunk, inputs: Table) -> tuple[Any, ...]:
        model = self.tracer.model(chunk.y.shape[-1])
        return model, chunk, inputs["start"], (inputs["lower"], inputs["upper"])
