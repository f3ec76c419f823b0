"""Make the first fit and its second tries within one program, where there is no host to choose.

XLA would compile the solver again for every place that calls it. So one loop holds the only call,
and each of its turns is one `Pass`. The rows, their starts, the limits and the linear solver are
all data.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfit.batch import choice
from jaxfit.batch.starts import Starts
from jaxfit.compilers.records import RecordLayout
from jaxfit.compilers.xla.packing import unpack
from jaxfit.io.chunk import Chunk
from jaxfit.search.lack_of_fit import most_variance
from jaxfit.search.passes import Given, Pass, fit_rows, look_up, passes_of, row_of
from jaxfit.search.second_try import BestSoFar, Pins, Restart, RowMask, SecondTry
from jaxfit.solver.active_set import Box
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.fit import Outcome
from jaxfit.solver.scaling import Start
from jaxfit.solver.status import ILL_CONDITIONED
from jaxfit.solver.types import Count, Flag


class _Scouted(NamedTuple):
    """For each row, the lowest promising end that its scouting has reached, if there is one."""

    is_promising: Bool[Array, "rows"]
    params: Float[Array, "rows p"]
    objective: Float[Array, "rows"]


class _Standing(NamedTuple):
    """What the loop over passes carries."""

    number: Count
    needs_stable: Bool[Array, "rows"]
    """The rows that proved ill-conditioned in this pass, and repeat it on the stable solver."""
    best: Float[Array, "rows size"]
    """Each row's outcome as one vector, which XLA replaces by one operation."""
    evaluations: Int[Array, "rows"]
    pins: Pins | None
    first: Float[Array, "rows p"]
    known_variance: Float[Array, "rows"]
    scouted: _Scouted


class _FirstFit(SecondTry):
    def may_need(self, best: BestSoFar) -> RowMask:
        return jnp.ones(len(best.first), bool)

    def restart(self, best: BestSoFar, way: Any) -> Restart:
        return Restart(self.may_need(best), best.starts)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        return self.may_need(best)


def fit_with_second_tries(given: Given) -> tuple[Estimates, Pins | None]:
    """Return the estimates of each row, and any pins that were loosened to find them."""
    choice.note_xla("the fit is part of a program that JAX is tracing")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return _Loop(given).run()


class _Loop:
    """The loop over the passes of some rows."""

    def __init__(self, given: Given) -> None:
        self.given = given
        self.rows = rows = given.rows
        self.model: Any = row_of(given.settings.model, 0)
        self.starts = _as_starts(given.start, rows)
        self.dtype = self.starts.params.dtype
        loosens_pins = any(one.loosens_pins for one in given.tries)
        self.no_pins = Pins(*jnp.zeros((2, rows, 1), self.dtype)) if loosens_pins else None
        # Under `jit`, the solver is traced only once.
        self.fit = jax.jit(functools.partial(fit_rows, given))
        everything = Restart(jnp.ones(rows, bool), self.starts, self.no_pins)
        outcomes = self.fit.eval_shape(_as_arrays(everything), look_up([Pass(0)], 0), False)
        self.layout: RecordLayout[Outcome] = outcomes.layout
        self.begun = _Standing(
            number=jnp.int32(0),
            needs_stable=jnp.zeros(rows, bool),
            best=jnp.zeros(outcomes.values.shape, outcomes.values.dtype),
            evaluations=jnp.zeros(rows, jnp.int32),
            pins=self.no_pins,
            first=self.starts.params,
            known_variance=jnp.full(rows, jnp.inf, outcomes.values.dtype),
            scouted=_Scouted(
                jnp.zeros(rows, bool), self.starts.params, jnp.zeros(rows, outcomes.values.dtype)
            ),
        )
        blank = self.best_fit(self.begun)
        ways = [(one, one.ways(blank)) for one in (_FirstFit(), *given.tries)]
        self.kinds = list(dict.fromkeys(one for one, count in ways if count))
        self.passes = passes_of(ways, self.kinds)

    def run(self) -> tuple[Estimates, Pins | None]:
        """Make every pass that any row needs."""
        ended = lax.while_loop(lambda x: x.number < len(self.passes), self.make_pass, self.begun)
        best = self.best_fit(ended)
        evaluations: Any = ended.evaluations[:, None]
        estimates = best.estimates._replace(status=best.final_status(), evaluations=evaluations)
        return estimates, ended.pins

    def unpacked(self, outcomes: Float[Array, "rows size"]) -> Outcome:
        """Return the record of the rows' outcomes."""
        return jax.vmap(functools.partial(unpack, self.layout))(outcomes)

    @functools.cached_property
    def chunk(self) -> Chunk:
        """The points, as the second tries read them."""
        t, y, weight = jax.tree.map(lambda x: x[:, None], self.given.points)
        y = jnp.broadcast_to(y, (self.rows, *y.shape[1:]))
        return cast("Any", Chunk)(
            t, y, jnp.where(weight > 0, 1 / weight, jnp.nan), series=None, shift=None
        )

    def best_fit(self, standing: _Standing) -> BestSoFar:
        """Return the best fit so far, as the second tries read it."""
        return BestSoFar(
            xp=jnp,
            chunk=self.chunk,
            starts=self.starts,
            linear_start=self.given.linear_start,
            held=self.model.held,
            dependence=self.model.dependence(self.starts.params.shape[1]),
            eps=float(jnp.finfo(self.dtype).eps),
            first=standing.first,
            estimates=self.unpacked(standing.best).estimates,
            known_variance=standing.known_variance,
        )

    def make_pass(self, standing: _Standing) -> _Standing:
        """Fit the rows that want this pass, and go on to the next pass that any row may need."""
        this = look_up(self.passes, standing.number)
        proposals = [functools.partial(self.propose, one) for one in self.kinds]
        restart = lax.switch(this.kind, proposals, standing, this)
        after = self.fit_and_judge(standing, this, restart)
        best = self.best_fit(after)
        is_needed = jnp.stack([one.may_need(best) for one in self.kinds]).any(axis=1)
        numbers = jnp.arange(len(self.passes), dtype=jnp.int32)
        is_ahead = is_needed[np.array([x.kind for x in self.passes])] & (numbers > standing.number)
        following = jnp.where(is_ahead, numbers, len(numbers)).min()
        return after._replace(
            number=jnp.where(after.needs_stable.any(), standing.number, following)
        )

    def propose(self, one: SecondTry, standing: _Standing, this: Pass) -> Restart:
        """Return the restart of this pass, in the same shapes for every try."""
        best = self.best_fit(standing)
        restart = one.restart(best, this.way)
        wanted = restart.wanted & one.may_need(best)
        restart = _as_arrays(Restart(wanted, restart.starts, restart.pins or self.no_pins))
        like = _as_arrays(Restart(wanted, self.starts, self.no_pins))
        restart = jax.tree.map(
            lambda x, y: jnp.broadcast_to(x, y.shape).astype(y.dtype), restart, like
        )
        if not one.scouting:
            return restart
        is_promising, params, _ = standing.scouted
        finish = like._replace(wanted=is_promising, starts=like.starts._replace(params=params))
        return jax.tree.map(functools.partial(jnp.where, this.scouts), restart, finish)

    def fit_and_judge(self, standing: _Standing, this: Pass, restart: Restart) -> _Standing:
        """Fit from a restart, and keep what is better or promising."""
        is_stable = standing.needs_stable.any()
        wanted = jnp.where(is_stable, standing.needs_stable, restart.wanted)
        # The `cond` also spares XLA the time of moving the solver's constants out of this loop.
        outcomes = lax.cond(
            wanted.any(),
            lambda: self.fit(restart._replace(wanted=wanted), this, is_stable).values,
            lambda: standing.best,
        )
        best, (loop_status, found, _) = self.best_fit(standing), self.unpacked(outcomes)
        needs_stable = wanted & (loop_status == ILL_CONDITIONED) & (this.max_steps > 0) & ~is_stable

        def judge(one: SecondTry) -> RowMask:
            is_better = one.is_better(best, found)
            if not one.scouting:
                return is_better
            return jnp.where(this.scouts, one.is_promising(best, found), is_better)

        passed = wanted & ~needs_stable & jnp.stack(list(map(judge, self.kinds)))[this.kind]
        kept = passed & ~this.scouts
        params, objective = found.params[:, 0].astype(self.dtype), found.objective[:, 0]
        scouted = standing.scouted
        is_lowest = passed & ~(scouted.is_promising & (objective >= scouted.objective))
        is_first = this.kind == 0
        best_outcomes = jnp.where(kept[:, None], outcomes, standing.best)
        measures_noise = is_first & ~needs_stable.any()
        return _Standing(
            number=standing.number,
            needs_stable=needs_stable,
            best=best_outcomes,
            evaluations=standing.evaluations + jnp.where(wanted, found.evaluations[:, 0], 0),
            pins=jax.tree.map(lambda *x: jnp.where(kept[:, None], *x), restart.pins, standing.pins),
            first=jnp.where((is_first & kept)[:, None], params, standing.first),
            known_variance=self.measured_noise(
                measures_noise, best_outcomes, standing.known_variance
            ),
            scouted=_Scouted(
                is_promising=this.scouts & (scouted.is_promising | passed),
                params=jnp.where(is_lowest[:, None], params, scouted.params),
                objective=jnp.where(is_lowest, objective, scouted.objective),
            ),
        )

    def measured_noise(
        self, is_due: Flag, outcomes: Float[Array, "rows size"], known: Array
    ) -> Array:
        """Measure the noise once, after the first fit, if a lack of fit could matter."""
        if self.model.traits.diagnosed_later:
            return known
        fit = self.unpacked(outcomes).estimates
        return lax.cond(is_due, lambda: most_variance(self.chunk, fit, jnp), lambda: known)


def _as_starts(start: Start, rows: int) -> Any:
    """Give every row its own start and bounds, in the record that the second tries read."""
    params, lower, upper = (jnp.broadcast_to(x, (rows, x.shape[1])) for x in start[:3])
    box: Any = None
    if start.box is not None:
        box = jnp.stack(jnp.broadcast_arrays(*start.box), axis=1)[:, None]
        box = jnp.broadcast_to(box, (rows, *box.shape[1:]))
    return cast("Any", Starts)(rows=None, params=params, lower=lower, upper=upper, box=box)


def _as_arrays(restart: Restart) -> Any:
    """Make a pytree of a restart, with its starts as the solver takes them."""
    starts: Any = restart.starts
    box = None if starts.box is None else Box(starts.box[:, 0, 0], starts.box[:, 0, 1])
    return restart._replace(starts=Start(starts.params, starts.lower, starts.upper, box))  # type: ignore[arg-type]
