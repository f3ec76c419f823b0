"""A differential equation as a model. Diffrax integrates it."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfit.batch.cache.staging import Staged, stage
from jaxfit.components.model import Component, Values
from jaxfit.components.parameters import Parameter
from jaxfit.extras import require
from jaxfit.solver.types import Numbers, Scalar
from jaxfit.steps.base import check_number
from jaxfit.tracing.running import on_jax_arrays

# An integration that needs more steps than this has failed.
_MOST_STEPS = 10_000
# So has one whose steps fall to this share of its span, as they do once the state is not finite.
_LEAST_STEP = 1e-20
# By default, a state is followed down to this share of the largest initial value, or else of 1.
_SMALLEST_STATE = 1e-2


@dataclasses.dataclass(frozen=True, repr=False, init=False, eq=False)
class ODE(Component):
    """What is observed of the solution of `d state / dt = rhs(t, state, *rates)`.

    Its parameters are the names in `initial`, then those of `rhs`, and then those of `observe`. It
    needs the extra `ode`. A saved file cannot hold it.

    Args:
        rhs: Returns a derivative for each state, and is written with NumPy or JAX.
        initial: A number, or the name of a parameter, for each state at `t0`.
        observe: The index of a state, or a function `observe(state, *parameters)` of the state at
            one time. By default it is the first state.
        t0: When the integration begins. No point may be earlier.
        stiff: Take an implicit method, Kvaerno's of order 5, in place of Tsitouras' explicit one.
        rtol, atol: The integrator's tolerances. By default `atol` is `rtol / 100` times the largest
            initial value.

    >>> from jaxfit.models import ODE
    >>> model = ODE(lambda t, state, rate: -rate * state, ["dose"])
    >>> model.names
    ('dose', 'rate')
    >>> model([0.0, 1.0], dose=8, rate=np.log(2)).round(5)
    array([8., 4.])
    """

    rhs: Callable = print
    initial: tuple[float | str, ...] = ()
    observe: Callable | int = 0
    t0: float = 0.0
    stiff: bool = False
    rtol: float = 1e-6
    atol: float | None = None

    def __init__(
        self,
        rhs: Callable,
        initial: Sequence[float | str],
        observe: Callable | int | None = None,
        *,
        t0: float = 0.0,
        stiff: bool = False,
        rtol: float = 1e-6,
        atol: float | None = None,
        prefix: str = "",
    ) -> None:
        require("diffrax", "ode")
        if not callable(rhs):
            raise TypeError(f"rhs is {rhs!r}; expected a function of (t, state, *rates)")
        states = tuple([initial] if isinstance(initial, str | numbers.Real) else initial)
        if not states or not all(isinstance(x, str | numbers.Real) for x in states):
            raise TypeError(f"initial is {initial!r}; expected a number or a name for each state")
        observe = 0 if observe is None else observe
        if not callable(observe) and observe not in range(-len(states), len(states)):
            raise ValueError(
                f"observe is {observe!r}; expected a function, or an index below {len(states)}"
            )
        check_number("rtol", rtol)
        check_number("atol", 1.0 if atol is None else atol)
        vars(self).update(rhs=rhs, initial=states, observe=observe, t0=float(t0))
        vars(self).update(stiff=bool(stiff), rtol=rtol, atol=atol)
        super().__init__(prefix)

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        of_initial = [x for x in self.initial if isinstance(x, str)]
        return tuple(map(Parameter, dict.fromkeys([*of_initial, *self._rates, *self._gains])))

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return []

    def __repr__(self) -> str:
        return f"ODE({getattr(self.rhs, '__name__', 'rhs')}, {list(self.initial)})"

    def __reduce__(self) -> tuple[object, ...]:
        options = {x: getattr(self, x) for x in ("t0", "stiff", "rtol", "atol", "prefix")}
        return functools.partial(ODE, **options), (self.rhs, self.initial, self.observe)

    @property
    def _rates(self) -> list[str]:
        return _names_after(self.rhs, 2, "rhs")

    @property
    def _gains(self) -> list[str]:
        return _names_after(self.observe, 1, "observe") if callable(self.observe) else []

    @property
    def _has_columns(self) -> bool:
        return False

    @property
    def _integrates(self) -> bool:
        return True

    @property
    def _recipe(self) -> tuple:
        return ()

    def _curves(self, xp: ModuleType, x: Numbers, values: Values) -> list[Numbers]:
        if xp is jnp:
            return [self._observed(x, self._own(values))]
        if np.any(x < self.t0):
            raise ValueError(
                f"x begins at {np.nanmin(x)}; expected no time before t0, which is {self.t0}"
            )
        with jax.enable_x64(True):
            curve = self._observed(jnp.asarray(x, float), self._own(values))
        return [curve if isinstance(curve, jax.core.Tracer) else np.asarray(curve)]

    def _observed(self, x: Array, values: Values) -> Array:
        """Return the curve. If the parameters are arrays, as in NumPy, there is one for each."""
        given = {name: jnp.asarray(value, x.dtype) for name, value in values.items()}
        if any(value.ndim for value in given.values()):

            def one(x: Array, *params: Array) -> Array:
                return self._observed(
                    x, {name: p[0] for name, p in zip(given, params, strict=True)}
                )

            each = jnp.vectorize(one, signature="(n)" + ",(1)" * len(given) + "->(n)")
            return each(x, *map(jnp.atleast_1d, given.values()))
        initial = jnp.array([given.get(str(one), one) for one in self.initial], x.dtype)
        rates = [given[name] for name in self._rates]
        # Equal equations then find the integrator that was traced for the first of them.
        rhs = stage(self._derivatives, jnp.zeros((), x.dtype), initial, rates)
        states = _integrate(
            rhs, initial, rates, x.ravel(), self.t0, self.stiff, self.rtol, self.atol
        )
        if not callable(observe := self.observe):
            return states[:, observe].reshape(x.shape)
        gains = [given[name] for name in self._gains]
        seen = jax.vmap(lambda state: jnp.asarray(on_jax_arrays(observe, state, *gains)))(states)
        if seen.size != x.size:
            raise ValueError(f"observe returns shape {seen.shape[1:]}; expected one number")
        return seen.reshape(x.shape)

    def _derivatives(self, t: Scalar, state: Array, rates: list[Scalar]) -> Array:
        found = jnp.hstack(jax.tree.leaves(on_jax_arrays(self.rhs, t, state, *rates)))
        if found.shape != state.shape:
            raise ValueError(
                f"rhs returns {found.size} derivatives; expected {state.size}, as in initial"
            )
        return found.astype(state.dtype)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _integrate(
    rhs: Staged,
    initial: Float[Array, "k"],
    rates: list[Scalar],
    t: Float[Array, "n"],
    t0: float,
    stiff: bool,
    rtol: float,
    atol: float | None,
) -> Float[Array, "n k"]:
    """Return the state at times in any order. It is NaN throughout if the integration fails."""
    import diffrax

    is_reached = t >= t0
    times = jnp.where(is_reached, t, t0)
    order = jnp.argsort(times)
    end = times.max()
    rtol = max(rtol, 10 * float(jnp.finfo(t.dtype).eps))
    size = jax.lax.stop_gradient(jnp.abs(initial).max())
    control = diffrax.PIDController(
        rtol=rtol,
        atol=_SMALLEST_STATE * rtol * jnp.where(size > 0, size, 1) if atol is None else atol,
        dtmin=_LEAST_STEP * (end - t0),
        force_dtmin=False,
    )
    with jax.numpy_rank_promotion("allow"):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, rates: rhs(jnp.asarray(t, state.dtype), state, rates)),
            diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
            t0=jnp.asarray(t0, t.dtype),
            t1=end,
            dt0=None,
            y0=initial,
            args=rates,
            saveat=diffrax.SaveAt(ts=times[order]),
            stepsize_controller=control,
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
    is_known = is_reached & (solution.result == diffrax.RESULTS.successful)
    return jnp.where(is_known[:, None], solution.ys[jnp.argsort(order)], jnp.nan)


def _names_after(function: Callable, count: int, argument: str) -> list[str]:
    every = inspect.signature(function).parameters.values()
    names = [x.name for x in every if x.kind <= x.POSITIONAL_OR_KEYWORD]
    if len(names) < count or any(x.kind == x.VAR_POSITIONAL for x in every):
        leading = ("state", "t, state")[count - 1]
        raise TypeError(
            f"{argument} takes {inspect.signature(function)}; expected ({leading}, named...)"
        )
    return names[count:]
