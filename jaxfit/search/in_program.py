"""Fit some rows again within one program, where there is no host to choose them.

As on the host, ill-conditioned rows start again on the stable solver, and mirror images are tried.
Which rows, which starts and which linear solver are all data, so the batch program is compiled
once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.batch import choice
from jaxfit.batch.workers import on_cpu
from jaxfit.compilers.xla.layout import lanes_for
from jaxfit.compilers.xla.packing import unpack
from jaxfit.compilers.xla.program import Work, run_rows
from jaxfit.search.mirrors import EQUAL, Mirrors
from jaxfit.search.multistart import is_no_higher
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.fit import Outcome, SeriesSolver, Settings
from jaxfit.solver.scaling import Start
from jaxfit.solver.status import ILL_CONDITIONED
from jaxfit.solver.tiles import Points, Tiles, entry
from jaxfit.solver.types import Count, select

# An attempt looks at its starts without a step, fits from them, and fits again on the stable
# solver.
_LOOK, _FIT, _STABLE = range(3)


class Given(NamedTuple):
    """One series, and how to fit it."""

    settings: Settings
    start: Start
    points: Points
    linear_start: Float[Array, "m"] | None
    """The starts of the coefficients, if mirror images are to be tried."""


class _Attempt(NamedTuple):
    stage: Count
    wanted: Bool[Array, "rows"]
    """The rows that go through this stage."""
    fitted: Bool[Array, "rows"]
    found: Any
    evaluations: Array


def fit_with_retries(given: Callable[[Count], Given], rows: int) -> Estimates:
    """Return the estimates of so many rows."""
    choice.note_xla("the fit is part of a program that JAX is tracing")
    like = given(jnp.int32(0))
    model = like.settings.model
    p = len(like.start.params)
    fit = _fitter(given, rows, p + model.width(p), len(like.points.y))
    numbers = jnp.arange(rows, dtype=jnp.int32)
    start = jax.vmap(lambda row: given(row).start)(numbers)
    linear_start = jax.vmap(lambda row: given(row).linear_start)(numbers)
    every = jnp.ones(rows, bool)
    shapes = fit.eval_shape(start.params, every, jnp.int32(_FIT)).estimates
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def ways_from(first: Array) -> tuple[Mirrors, list[Callable], list[Callable]]:
        mirrors = Mirrors(
            xp=jnp,
            start=start.params,
            lower=start.lower,
            upper=start.upper,
            linear_start=linear_start,
            first=first,
        )
        if linear_start is None or not (p and linear_start.size):
            return mirrors, [], []
        dependence = model.dependence(p)
        held = tuple(j for j in range(p) if not dependence[:, j].any())
        return mirrors, mirrors.reflections(held), mirrors.exchanges(dependence)

    def attempt(number: Count, so_far: tuple[Any, Array]) -> tuple[Any, Array]:
        best, first = so_far
        mirrors, reflections, exchanges = ways_from(first)
        is_first = number == 0
        ways = [lambda _: start.params.astype(first.dtype), *reflections, *exchanges]
        images = lax.switch(number, ways, best)

        def next_stage(last: _Attempt) -> _Attempt:
            outcome: Any = fit(images.astype(start.params.dtype), last.wanted, last.stage)
            found = outcome.estimates
            promising = is_no_higher(best, found, EQUAL, jnp)
            promising &= mirrors.is_nearer(best, found) | (number > len(reflections))
            goes_on = jnp.where(
                last.stage == _LOOK, promising, outcome.loop_status == ILL_CONDITIONED
            )
            return _Attempt(
                stage=last.stage + 1,
                wanted=last.wanted & goes_on & (last.stage < _STABLE),
                fitted=last.fitted | (last.wanted & (last.stage != _LOOK)),
                found=jax.vmap(select)(last.wanted, found, last.found),
                evaluations=last.evaluations + found.evaluations,
            )

        begun = _Attempt(
            stage=jnp.where(is_first, _FIT, _LOOK).astype(jnp.int32),
            wanted=is_first | mirrors.is_new(best, images),
            fitted=~every,
            found=best,
            evaluations=best.evaluations,
        )
        ended = lax.while_loop(lambda last: last.wanted.any(), next_stage, begun)
        taken = ended.fitted & (is_first | mirrors.is_as_good(best, ended.found))
        best = jax.vmap(select)(taken, ended.found, best)._replace(evaluations=ended.evaluations)
        return best, jnp.where(is_first, best.params[:, 0], first)

    first = blank.params[:, 0]
    count = 1 + sum(map(len, ways_from(first)[1:]))
    return lax.fori_loop(0, count, attempt, (blank, first))[0]


def _fitter(given: Callable[[Count], Given], rows: int, estimates: int, points: int) -> Any:
    """Return the batch program, as a function of the starts, the rows to fit, and the stage."""

    def fit(starts: Float[Array, "rows p"], wanted: Bool[Array, "rows"], stage: Count) -> Outcome:
        def solver(row: Count) -> SeriesSolver:
            settings, start, points, _ = given(row)
            steps = jnp.where(stage == _LOOK, 0, settings.limits.max_steps)
            return SeriesSolver(
                settings=dataclasses.replace(
                    settings, limits=settings.limits._replace(max_steps=steps)
                ),
                start=start._replace(params=entry(starts, row)),
                tiles=Tiles.of(points),
                stable=stage == _STABLE,
            )

        (queue,) = jnp.nonzero(wanted, size=rows)
        work = Work(queue=queue.astype(jnp.int32), queued=jnp.sum(wanted, dtype=jnp.int32))
        lanes = lanes_for(rows, points, estimates, on_cpu=on_cpu())
        outcomes = run_rows(solver, rows, lanes, work).results
        return jax.vmap(functools.partial(unpack, outcomes.layout))(outcomes.values)

    return jax.jit(fit)
