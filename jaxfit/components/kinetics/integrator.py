"""Integrate an equation with adaptive steps, which stop at every switch in time.

A step that ends at a switch has the switch's time as its end, and that time depends on the
parameters. So forward autodiff of the steps gives the derivatives by a lag or a duration too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.batch.cache.staging import Staged
from jaxfit.components.kinetics.methods import Scheme, State, TimeStep
from jaxfit.components.kinetics.switches import Held, Kind, Switching
from jaxfit.solver.types import Flag, Scalar, select
from jaxfit.tracing.derivatives import guarded, is_steep

Modes: TypeAlias = Float[Array, "s"]

# An integration that needs more steps than this has failed. Those that end at a switch count less,
# since a table of inputs may have thousands.
_MOST_STEPS = 10_000
_WORK_OF_A_SWITCH = 0.1
# A step ends at every so many points, and its polynomial gives the points between.
_POINTS_IN_A_STRETCH = 16
# If `rhs` reads the time other than by switches, the whole span takes at least this many steps.
_FEWEST_FORCED_STEPS = 128
# A state is followed to `rtol` of its own size, until it falls below this share of its peak.
_LEAST_SHARE_OF_PEAK = 1e-6
# No unit makes an amount as small as this, so a state that is still smaller has not yet appeared.
_NEGLIGIBLE = 1e-30
# Derivatives steer the fit and give its errors, and neither needs as many digits as its values.
_SLACK_OF_DERIVATIVES = 10
# The next step aims at this share of the length that would just pass, within these factors.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.1, 8.0
_NEWTON_ITERATIONS = 4


class Integration(NamedTuple):
    """What selects the integrator's program."""

    t0: float
    method: Scheme
    rtol: float
    atol: float | None


class _Progress(NamedTuple):
    """How far an integration has come."""

    t: Scalar
    state: State
    probe: State
    """The state's derivative along one mixture of all the parameters. It is only there to have its
    error controlled, which controls that of every derivative at the cost of one."""
    peaks: Float[Array, "2 k"]
    """The largest sizes so far of the state and of the probe."""
    modes: Modes
    h: Scalar
    """The length of the next step, unless a switch or the end of a stretch comes sooner."""
    work: Scalar
    may_switch: Flag
    """Whether a switch may still be due at this very time."""


class _Switch(NamedTuple):
    """The first switch within a step, if one `is_due`. Otherwise the step's end and its modes."""

    is_due: Flag
    t: Scalar
    modes: Modes


@functools.partial(jax.jit, static_argnums=4)
def integrate(
    equation: Staged,
    initial: State,
    params: list[Scalar],
    t: Float[Array, "n"],
    settings: Integration,
) -> Float[Array, "n k"]:
    """Return the state at times in any order. It is NaN throughout if the integration fails.

    `equation(t, state, params)` gives the state's derivative, and what doses have added so far.
    """
    is_reached = t >= settings.t0
    end = jnp.where(is_reached, t, settings.t0).max()
    times = jnp.where(is_reached, t, end)
    order = jnp.argsort(times)
    width = min(_POINTS_IN_A_STRETCH, len(t))
    stretches = jnp.pad(times[order], (0, -len(t) % width), mode="edge").reshape(-1, width)
    system = _System(equation, params, initial, settings, lax.stop_gradient(end))

    def next_stretch(carry: tuple[int, _Progress, Array]) -> tuple[int, _Progress, Array]:
        i, progress, states = carry
        progress, found = system.through(progress, lax.dynamic_index_in_dim(stretches, i, 0, False))
        return i + 1, progress, lax.dynamic_update_index_in_dim(states, found, i, 0)

    # A `scan` holds objects that have no description, so its program could not be kept on disk.
    first = 0, system.begin(stretches[0, -1]), jnp.zeros((*stretches.shape, len(initial)), t.dtype)
    _, last, states = lax.while_loop(lambda carry: carry[0] < len(stretches), next_stretch, first)
    states = states.reshape(-1, len(initial))[jnp.argsort(order)]
    return jnp.where((is_reached & (last.work < _MOST_STEPS))[:, None], states, jnp.nan)


@dataclasses.dataclass
class _System:
    """An equation at given parameters, to be integrated up to an `end`."""

    equation: Staged
    params: list[Scalar]
    initial: State
    settings: Integration
    end: Scalar

    def __post_init__(self) -> None:
        self._eps = float(jnp.finfo(self.initial.dtype).eps)
        self._held = jax.jit(self._with_modes)  # So that every stage has the one trace.
        self._structure = Switching(None, self.initial.dtype)
        jax.eval_shape(self._run, *self._first_arguments)

    @property
    def _first_arguments(self) -> tuple[Scalar, State, list[Scalar]]:
        return jnp.asarray(self.settings.t0, self.initial.dtype), self.initial, self.params

    def begin(self, stop: Scalar) -> _Progress:
        """Take the modes from just before `t0`, so that a dose at `t0` is a switch like any."""
        t0, initial, params = self._first_arguments
        before = self._held(t0 - 2 * self._instant(t0, stop), initial, params, None)
        state = initial + before.results[1]
        probe = lax.stop_gradient(_mixed(state))
        return _Progress(
            t=t0,
            state=state,
            probe=probe,
            peaks=lax.stop_gradient(jnp.abs(jnp.stack([state, probe]))),
            modes=lax.stop_gradient(before.modes),
            h=lax.stop_gradient(jnp.where(stop > t0, stop - t0, self.end - t0))
            / _POINTS_IN_A_STRETCH,
            work=jnp.zeros_like(t0),
            may_switch=jnp.asarray(True),
        )

    def through(
        self, start: _Progress, times: Float[Array, "w"]
    ) -> tuple[_Progress, Float[Array, "w k"]]:
        """Integrate to the last of some times that are in order. Return the state at each."""
        stop = times[-1]
        longest = jnp.full_like(stop, jnp.inf)
        if self._structure.is_forced or self._structure.has_curved_switches:
            gaps = jnp.maximum(jnp.count_nonzero(jnp.diff(times, prepend=start.t)), 1)
            spacing = (stop - start.t) / gaps.astype(stop.dtype)
            longest = jnp.minimum(spacing, (self.end - self.settings.t0) / _FEWEST_FORCED_STEPS)

        def goes_on(carry: tuple[_Progress, Array]) -> Flag:
            now = carry[0]
            return ((now.t < stop) | now.may_switch) & (now.work < _MOST_STEPS)

        def advance(carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
            now, states = carry
            after, step, is_taken = self._tried(now, stop, lax.stop_gradient(longest))
            # A point at the very time of a dose is left to the step that follows the dose.
            instant = self._instant(now.t, stop)
            is_within = is_taken & (times >= now.t - instant) & (times < after.t - instant)
            shares = jnp.where(is_within, (times - now.t) / (after.t - now.t), 0)
            between = now.state[None] + step.change_at(shares[:, None])
            return after, jnp.where(is_within[:, None], between, states)

        unknown = jnp.full((len(times), len(start.state)), jnp.nan, times.dtype)
        last, states = lax.while_loop(goes_on, advance, (start, unknown))
        return last, jnp.where(jnp.isnan(states), last.state[None], states)

    def _tried(
        self, now: _Progress, stop: Scalar, longest: Scalar
    ) -> tuple[_Progress, TimeStep, Flag]:
        """Try one step. Return the progress after it, the step, and whether it was taken."""
        shortest = lax.stop_gradient(16 * self._eps * jnp.maximum(abs(now.t), 1e-6 * abs(stop)))
        aim = lax.stop_gradient(now.t + jnp.maximum(jnp.minimum(now.h, longest), shortest))
        switch = self._next_switch(now, jnp.where(aim < stop, aim, stop), stop)
        h = switch.t - now.t

        def stepped(t: Scalar, h: Scalar, state: State, params: list[Scalar]) -> TimeStep:
            def slope(t: Scalar, state: State) -> State:
                return self._held(t, state, params, now.modes).results[0]

            return self.settings.method.step(slope, t, state, h)

        step = stepped(now.t, h, now.state, self.params)
        t, length, state, params = lax.stop_gradient((now.t, h, now.state, self.params))
        mixture = list(_mixed(jnp.stack(params))) if params else []
        _, of_probe = jax.jvp(
            functools.partial(stepped, t, length), (state, params), (now.probe, mixture)
        )
        of_probe = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), of_probe)
        both = lax.stop_gradient(jnp.stack([now.state + step.change, now.probe + of_probe.change]))
        excess = self._excess(now, both, jnp.stack([step.error, of_probe.error]))
        # No shorter step could do better, as at a jump that depends on the state.
        is_forced = length <= 2 * shortest
        is_taken = (excess <= 1) | (is_forced & jnp.isfinite(excess))

        factor = _SAFETY * excess ** (-1 / self.settings.method.error_order)
        following = length * jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
        was_cut_short = is_taken & (switch.t < aim)
        work = now.work + jnp.where(switch.is_due & is_taken, _WORK_OF_A_SWITCH, 1)
        refused = now._replace(
            h=jnp.where(was_cut_short, jnp.maximum(now.h, following), following),
            work=jnp.where(is_forced & ~is_taken, _MOST_STEPS, work),
        )
        taken = refused._replace(
            t=switch.t,
            state=now.state + step.change + (self._dosed(switch.modes) - self._dosed(now.modes)),
            probe=both[1],
            peaks=jnp.maximum(now.peaks, jnp.abs(both)),
            modes=switch.modes,
            may_switch=switch.is_due,
        )
        return select(is_taken, taken, refused), step, is_taken

    def _excess(
        self, now: _Progress, after: Float[Array, "2 k"], errors: Float[Array, "2 k"]
    ) -> Scalar:
        """Return the largest error of the state or the probe, as a multiple of its tolerance."""
        rtol, atol = max(self.settings.rtol, 10 * self._eps), self.settings.atol
        sizes = jnp.maximum(jnp.abs(jnp.stack([now.state, now.probe])), jnp.abs(after))
        if atol is None:
            allowed = rtol * jnp.maximum(sizes, _LEAST_SHARE_OF_PEAK * now.peaks) + _NEGLIGIBLE
        else:
            allowed = rtol * sizes + atol
        # A derivative that is slight beside its state, as at a steady state, needs no digits.
        allowed = jnp.stack([allowed[0], _SLACK_OF_DERIVATIVES * allowed.max(axis=0)])
        ratios = jnp.abs(errors) / allowed
        is_finite = jnp.isfinite(after[0])[None] & ~jnp.isnan(ratios)
        return lax.stop_gradient(jnp.where(is_finite, ratios, jnp.inf).max())

    def _next_switch(self, now: _Progress, until: Scalar, stop: Scalar) -> _Switch:
        """Find the first time at which a margin falls to zero, and the modes that follow it."""
        if not len(now.modes):
            return _Switch(is_due=jnp.asarray(False), t=until, modes=now.modes)
        instant = self._instant(now.t, stop)

        def margins_at(t: Scalar) -> tuple[Float[Array, "2s"], Float[Array, "2s"]]:
            def margins(t: Scalar) -> Array:
                return self._held(t, now.state, self.params, now.modes).margins.ravel()

            return jax.jvp(margins, (t,), (jnp.ones_like(t),))

        # One switch can put another past its root at once, as `t % 24` does `t % 24 < 1`.
        margins, slopes = margins_at(now.t)
        is_overdue = margins < -instant * jnp.abs(slopes)
        margins, slopes = margins_at(until)
        is_crossed = margins < -instant * slopes
        roots = jnp.where(slopes < 0, until - margins / slopes, until)
        times = jnp.where(is_overdue, now.t, jnp.where(is_crossed, roots, jnp.inf))
        # Of switches at one instant, the first in the program goes first: the others may read it.
        in_order = jnp.maximum(times, now.t)
        first = jnp.argmax(in_order <= in_order.min() + instant)
        is_first = jnp.arange(len(times)) == first
        t, is_due = _picked(is_first, times), jnp.isfinite(times).any()
        for _ in range(_NEWTON_ITERATIONS * self._structure.has_curved_switches):
            margin, slope = (_picked(is_first, x) for x in margins_at(t))
            is_root = (slope < 0) & ~jnp.any(is_first & is_overdue)
            t = jnp.where(is_root, t - margin / slope, t)
        # Clipping keeps the derivative of a root that lies at the very beginning or end.
        t += lax.stop_gradient(jnp.clip(t, now.t, until) - t)
        falls, rises = (is_first & is_due).reshape(-1, 2).T.astype(t.dtype)
        return _Switch(
            is_due=is_due, t=jnp.where(is_due, t, until), modes=now.modes + rises - falls
        )

    def _instant(self, t: Scalar, stop: Scalar) -> Scalar:
        """Return the span within which two times are the same, but for rounding."""
        size = jnp.maximum(jnp.maximum(abs(t), abs(stop)), math.sqrt(_NEGLIGIBLE))
        return lax.stop_gradient(self._eps**0.75 * size)

    def _dosed(self, modes: Modes) -> State:
        return self._held(*self._first_arguments, modes).results[1]

    def _with_modes(self, t: Scalar, state: State, params: list, modes: Modes | None) -> Held:
        function: Callable = functools.partial(self._run, switching=Switching(modes, state.dtype))
        if not is_steep(self.equation):
            return function(t, state, params)
        # At a state of zero, the derivative of `state ** n` would be NaN.
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(t, state, params)
        results = jax.core.eval_jaxpr(guarded(closed.jaxpr), closed.consts, t, state, *params)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def _run(self, t: Scalar, state: State, params: list, switching: Any = None) -> Held:
        steady = [(x, Kind.STEADY) for x in params]
        numbers = [(x, Kind.STEADY) for x in self.equation.numbers]
        arguments = [*numbers, (t, Kind.LINEAR_IN_TIME), (state, Kind.OF_THE_STATE), *steady]
        return (switching or self._structure).run(
            self.equation.jaxpr, self.equation.constants, arguments
        )


def _mixed(values: Float[Array, "k"]) -> Float[Array, "k"]:
    """Scale each value by a share of its own, with no pattern that an equation could cancel."""
    return values * np.random.default_rng(len(values)).uniform(0.5, 1.5, len(values)).astype(
        values.dtype
    )


def _picked(is_chosen: Array, values: Array) -> Scalar:
    return jnp.where(is_chosen, values, 0).sum()
