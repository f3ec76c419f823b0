"""A differential equation as a model."""

import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.batch.cache.staging import stage
from jaxfit.components.kinetics import methods
from jaxfit.components.kinetics.doses import Dose, inputs_at
from jaxfit.components.kinetics.integrator import Integration, integrate
from jaxfit.components.kinetics.methods import State
from jaxfit.components.model import POSITIVE, Component, Limits, Values
from jaxfit.components.parameters import Parameter
from jaxfit.solver.types import Numbers, Scalar
from jaxfit.steps.base import check_number
from jaxfit.tracing.running import on_jax_arrays


@dataclasses.dataclass(frozen=True, repr=False, init=False, eq=False)
class ODE(Component):
    """What is observed of the solution of `d state / dt = rhs(t, state, *rates)`.

    Its parameters are the names in `initial`, and then those of `rhs`, of `observe` and of `doses`.
    A saved file cannot hold it.

    Args:
        rhs: Returns a derivative for each state, and is written with NumPy or JAX. It may switch at
            times that are known or fitted, as in `np.where(t > lag, -rate * state, 0)`.
        initial: A number, or the name of a parameter, for each state at `t0`.
        observe: The index of a state, or a function `observe(state, *parameters)` of the state at
            one time. By default it is the first state. A list of indices, or a function that
            returns a list, observes several quantities: the values are then `(quantities, times)`.
        doses: A list of `Dose`.
        t0: When the integration begins. No point or dose may be earlier.
        stiff: Take a Rosenbrock method of order 4, in place of Dormand and Prince's of order 5.
        rtol, atol: The integrator's tolerances. By default each state has its own `atol`, which is
            a millionth of `rtol` times the largest size that the state has had.

    >>> from jaxfit.models import ODE
    >>> model = ODE(lambda t, state, rate: -rate * state, ["dose"])
    >>> model.names
    ('dose', 'rate')
    >>> model([0.0, 1.0], dose=8, rate=np.log(2)).round(5)
    array([8., 4.])
    """

    rhs: Callable = print
    initial: tuple[float | str, ...] = ()
    observe: Callable | int | tuple[int, ...] = 0
    doses: tuple[Dose, ...] = ()
    t0: float = 0.0
    stiff: bool = False
    rtol: float = 1e-6
    atol: float | None = None

    def __init__(
        self,
        rhs: Callable,
        initial: Sequence[float | str],
        observe: Callable | int | Sequence[int] | None = None,
        *,
        doses: Iterable[Dose] = (),
        t0: float = 0.0,
        stiff: bool = False,
        rtol: float = 1e-6,
        atol: float | None = None,
        prefix: str = "",
    ) -> None:
        if not callable(rhs):
            raise TypeError(f"rhs is {rhs!r}; expected a function of (t, state, *rates)")
        states = tuple([initial] if isinstance(initial, str | numbers.Real) else initial)
        if not states or not all(isinstance(x, str | numbers.Real) for x in states):
            raise TypeError(f"initial is {initial!r}; expected a number or a name for each state")
        check_number("rtol", rtol)
        check_number("atol", 1.0 if atol is None else atol)
        vars(self).update(rhs=rhs, initial=states, observe=_checked_observe(observe, len(states)))
        vars(self).update(doses=_checked_doses(doses, len(states), t0), t0=float(t0))
        vars(self).update(stiff=bool(stiff), rtol=rtol, atol=atol)
        super().__init__(prefix)

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        of_initial = [x for x in self.initial if isinstance(x, str)]
        names = [*of_initial, *self._rates, *self._gains, *self._of_doses]
        return tuple(map(Parameter, dict.fromkeys(names)))

    def columns(self, xp: ModuleType, t: Numbers, *nonlinear: Numbers) -> list[Numbers]:
        return []

    def __repr__(self) -> str:
        return f"ODE({getattr(self.rhs, '__name__', 'rhs')}, {list(self.initial)})"

    def __reduce__(self) -> tuple[object, ...]:
        options = {x: getattr(self, x) for x in ("doses", "t0", "stiff", "rtol", "atol", "prefix")}
        return functools.partial(ODE, **options), (self.rhs, self.initial, self.observe)

    @property
    def _rates(self) -> list[str]:
        return _names_after(self.rhs, 2, "rhs")

    @property
    def _gains(self) -> list[str]:
        return _names_after(self.observe, 1, "observe") if callable(self.observe) else []

    @property
    def _of_doses(self) -> list[str]:
        return [name for dose in self.doses for name in dose._names]

    @property
    def _limits(self) -> Limits:
        times = {dose.time: (self.t0, math.inf) for dose in self.doses}
        durations = {dose.duration: POSITIVE for dose in self.doses}
        return {
            self.prefix + x: pair for x, pair in (times | durations).items() if isinstance(x, str)
        }

    @property
    def _has_columns(self) -> bool:
        return False

    @property
    def _integrates(self) -> bool:
        return True

    @functools.cached_property
    def _quantities(self) -> int:
        with jax.enable_x64(True):
            seen = jax.eval_shape(self._seen, np.ones(len(self.initial)), [1.0] * len(self._gains))
        return len(seen) if seen.ndim else 0

    @property
    def _recipe(self) -> tuple:
        return ()

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        if xp is jnp:
            return self._observed(x, self._own(values))
        if np.any(x < self.t0):
            raise ValueError(
                f"x begins at {np.nanmin(x)}; expected no time before t0, which is {self.t0}"
            )
        with jax.enable_x64(True):
            curve = self._observed(jnp.asarray(x, float), self._own(values))
        return curve if isinstance(curve, jax.core.Tracer) else np.asarray(curve)

    def _observed(self, x: Array, values: Values) -> Array:
        """Return the curve. If the parameters are arrays, as in NumPy, there is one for each."""
        given = {name: jnp.asarray(value, x.dtype) for name, value in values.items()}
        if any(value.ndim for value in given.values()):

            def one(x: Array, *params: Array) -> Array:
                return self._observed(
                    x, {name: p[0] for name, p in zip(given, params, strict=True)}
                )

            shape = "(q,n)" if self._quantities else "(n)"
            each = jnp.vectorize(one, signature="(n)" + ",(1)" * len(given) + "->" + shape)
            return each(x, *map(jnp.atleast_1d, given.values()))
        initial = jnp.array([given.get(str(one), one) for one in self.initial], x.dtype)
        params = [given[name] for name in self._of_equation]
        # Equal equations then find the integrator that was traced for the first of them.
        equation = stage(self._equation, jnp.zeros((), x.dtype), initial, params)
        method = methods.STIFF if self.stiff else methods.EXPLICIT
        settings = Integration(t0=self.t0, method=method, rtol=self.rtol, atol=self.atol)
        states = integrate(equation, initial, params, x.ravel(), settings)
        gains = [given[name] for name in self._gains]
        seen = jax.vmap(lambda state: self._seen(state, gains), out_axes=-1)(states)
        if not self._quantities:
            return seen.reshape(x.shape)
        return jnp.moveaxis(seen.reshape(-1, *x.shape), 0, -2 if x.ndim else 0)

    @property
    def _of_equation(self) -> list[str]:
        return list(dict.fromkeys([*self._rates, *self._of_doses]))

    def _equation(self, t: Scalar, state: State, params: list[Scalar]) -> tuple[State, State]:
        """Return the derivative of the state, and the amounts that have been added at once."""
        values = dict(zip(self._of_equation, params, strict=True))
        rates = [values[name] for name in self._rates]
        found = jnp.hstack(jax.tree.leaves(on_jax_arrays(self.rhs, t, state, *rates)))
        if found.shape != state.shape:
            raise ValueError(
                f"rhs returns {found.size} derivatives; expected {state.size}, as in initial"
            )
        infused, added = inputs_at(self.doses, t, state, values)
        return found.astype(state.dtype) + infused, added

    def _seen(self, state: State, gains: list[Scalar]) -> Array:
        """Return the one number that is observed at a time, or a vector of several quantities."""
        if isinstance(self.observe, tuple):
            return jnp.stack([state[j] for j in self.observe])
        if not callable(self.observe):
            return state[self.observe]
        returned = on_jax_arrays(self.observe, state, *gains)
        seen = jnp.hstack(list(map(jnp.ravel, map(jnp.asarray, jax.tree.leaves(returned)))))
        return seen if len(seen) > 1 else seen[0]


def _checked_observe(
    observe: Callable | int | Sequence[int] | None, states: int
) -> Callable | int | tuple[int, ...]:
    if observe is None or callable(observe):
        return observe or 0
    indices = np.ravel(observe).tolist()
    if not indices or np.ndim(observe) > 1 or any(j not in range(-states, states) for j in indices):
        raise ValueError(
            f"observe is {observe!r}; expected a function, or one or more indices below {states}"
        )
    return tuple(map(int, indices)) if np.ndim(observe) else int(indices[0])


def _checked_doses(doses: Iterable[Dose], states: int, t0: float) -> tuple[Dose, ...]:
    every = tuple(doses) if isinstance(doses, Iterable) else (doses,)
    for dose in every:
        if not isinstance(dose, Dose):
            raise TypeError(f"doses holds {dose!r}; expected a list of models.Dose")
        if dose.state not in range(-states, states):
            raise ValueError(f"{dose} names state {dose.state}; expected an index below {states}")
        if not isinstance(dose.time, str) and dose.time < t0:
            raise ValueError(f"{dose} comes before t0, which is {t0}; expected an earlier t0")
    return every


def _names_after(function: Callable, count: int, argument: str) -> list[str]:
    every = inspect.signature(function).parameters.values()
    names = [x.name for x in every if x.kind <= x.POSITIONAL_OR_KEYWORD]
    if len(names) < count or any(x.kind == x.VAR_POSITIONAL for x in every):
        leading = ("state", "t, state")[count - 1]
        raise TypeError(
            f"{argument} takes {inspect.signature(function)}; expected ({leading}, named...)"
        )
    return names[count:]
