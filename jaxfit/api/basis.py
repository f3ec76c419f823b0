"""Fit any separable model, given as columns."""

import contextlib
import dataclasses

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from jaxfit.api.arguments import bounded_starts, feasible, read_bounds
from jaxfit.api.common import with_common_arguments
from jaxfit.core.types import Basis, Offset
from jaxfit.engine.options import MAX_STEPS, Executor, Noise, Options
from jaxfit.fitting.confirming import confirmed
from jaxfit.fitting.functions import Bases
from jaxfit.fitting.lowest import Quest, read_count
from jaxfit.fitting.path import fit_family
from jaxfit.inference.basis import BasisCurve
from jaxfit.inference.fit import Fit
from jaxfit.inference.warning import warn_if_slow, warn_of_failures
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.containers import Data
from jaxfit.model.as_fitted import AsFitted
from jaxfit.model.basis import BasisTerms
from jaxfit.model.traced import TracedModel
from jaxfit.model.tracing.adapting import Probe, adapt
from jaxfit.model.untraced import UntracedModel
from jaxfit.starts.search.searching import Search
from jaxfit.steps.choose import Step

_MOST_UNSTATED = 32


@with_common_arguments
def fit(
    basis: Basis | None,
    t: Data,
    y: Data,
    start: Data = None,
    *,
    search: bool | int = False,
    offset: Offset | None = None,
    sigma: Data | None = None,
    absolute_sigma: bool = False,
    step: Step = None,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    trace: bool = False,
    progress: bool | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    coefficient_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    groups: Data | None = None,
    executor: Executor | None = None,
    time_unit: str = "days",
    dtype: DTypeLike = "float64",
    noise: Noise = "white",
) -> Fit:
    """Fit `sum(b_j basis(t, c)_j) + offset(t, c)` to each series, from a start for `c` alone.

    Args:
        basis: A JAX or NumPy function of one series that returns the columns, as an `(N, m)`
            array or a list in which scalars broadcast. None if there is only an offset.
        t: Times, or a dict of predictors. Datetimes reach the model as the time since the
            series' earliest.
        y: One series, a `(..., N)` batch, or a list of series. NaN is a missing point.
        start: The first `c`, as `(p,)` or `(..., p)`.
        search: Look for the lowest minimum within the bounds. A number sets how many starts are
            screened, up to 100,000. `start` may then be left out.
        offset: A term that has no coefficient.
        bounds: `(lower, upper)` on `c`; each is a scalar or shaped like `start`.
        coefficient_bounds: The same for the coefficients, which are still eliminated.

    >>> import jax.numpy as jnp, numpy as np
    >>> t = np.linspace(0, 5, 30)
    >>> result = fit(lambda t, c: [1, jnp.exp(-c[0] * t)], t, 2 + 3 * np.exp(-0.7 * t), [1.0])
    >>> result.params.round(6), result.coefficients.round(6)
    (array([0.7]), array([2., 3.]))
    """
    for name, function in (("basis", basis), ("offset", offset)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} is a {type(function).__name__}; expected a function of (t, c)")
    options = Options.of(locals())
    batch = Batch.of(t, y, sigma, time_unit)
    functions = [None if x is None else AsFitted(x) for x in (basis, offset)]
    terms = BasisTerms(*functions)
    count = read_count(search)
    if start is None and not search:
        raise TypeError("start is None; expected the first c, or search=True")
    starts = None if start is None else batch.per_series("start", start)
    p = _number_of_parameters(terms, batch, bounds) if starts is None else starts.shape[1]
    limits = read_bounds(bounds, batch, p)
    given = bounded_starts("start", feasible(*limits) if starts is None else starts, *limits)

    bounded = coefficient_bounds is not None or bool(np.isfinite([given.lower, given.upper]).any())

    def traced(terms: BasisTerms) -> TracedModel:
        return TracedModel(
            function=terms,
            keys=batch.predictor_names,
            p=p,
            dtype=options.precision,
            min_dof=1,
            bounded=bounded,
        )

    probe = Probe.at_start(batch, given).with_neighbours()
    adapted = adapt(terms, traced, probe, shares_times=batch.shares_times)
    warn_if_slow(adapted.obstacle, batch.size)
    m = adapted.width if adapted.model is None else adapted.model.width(p)
    if coefficient_bounds is not None:
        given = given.within(*read_bounds(coefficient_bounds, batch, m, "coefficient_bounds"), m)
    curve = BasisCurve(time_unit=time_unit, terms=terms)
    model = UntracedModel(function=terms, m=m, min_dof=1, bounded=bounded)
    untraced = Bases(model=model, curve=curve)
    family = untraced if adapted.model is None else Bases(model=adapted.model, curve=curve)
    of_search = {}
    if search and p:
        everywhere = Search.of(family.model, terms, p, batch)
        quest = Quest(
            search=dataclasses.replace(everywhere, count=count, has_start=start is not None),
            places=np.arange(p),
            box=given.box,
            family=family,
            batch=batch,
            options=options,
        )
        lowest = quest.lowest(given)
        given = lowest.starts
        of_search = lowest.fields(batch.shape)
    result = fit_family(family, batch, family.suited(options), given, warn=False)
    if adapted.by_stand_ins:
        result = confirmed(result, family, batch, options, given, lambda: (untraced, given))
    for one in filter(None, functions):
        one.seal()
    return warn_of_failures(result._with(of_search))


def _number_of_parameters(terms: BasisTerms, batch: Batch, bounds: Data) -> int:
    """Go by the bounds, or else find the shortest `c` that the model takes."""
    if bounds is not None and (p := max(np.shape(side)[-1:] or (0,) for side in bounds)[0]):
        return p
    t = jax.tree.map(lambda x: x[0, 0], batch.series(int(batch.y.lengths.argmax())).predictors)
    for p in range(_MOST_UNSTATED + 1):
        with contextlib.suppress(IndexError, ValueError), np.errstate(all="ignore"):
            terms.on_host(jax.tree.map(np.copy, t))(np.ones(p))
            if p:
                return p
            break  # It takes any number of them.
    raise ValueError("the model does not show how long c is; expected start, or bounds for each")
