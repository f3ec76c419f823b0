"""What is added to a state at known or fitted times."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.components.kinetics.methods import State
from jaxfit.solver.types import Scalar


@dataclasses.dataclass(frozen=True)
class Dose:
    """An amount that an `ODE` adds to one of its states. A point at its very time includes it.

    Args:
        time: When it is given, or begins to be. This, `amount` and `duration` are each a number or
            the name of a parameter.
        amount: The whole amount, in the unit of the state.
        state: The index of the state.
        duration: The amount is added at a steady rate over this long, or at once if it is zero.

    >>> from jaxfit.models import ODE, Dose
    >>> model = ODE(lambda t, level, rate: -rate * level, [0], doses=[Dose("lag", 8)])
    >>> model([0.0, 1.0, 2.0], rate=np.log(2), lag=1).round(5)
    array([0., 8., 4.])
    """

    time: float | str
    amount: float | str
    state: int = 0
    duration: float | str = 0

    def __post_init__(self) -> None:
        for name in ("time", "amount", "duration"):
            given = getattr(self, name)
            if not isinstance(given, str | numbers.Real):
                raise TypeError(f"{name} is {given!r}; expected a number or a parameter's name")
            if not isinstance(given, str) and not math.isfinite(given):
                raise ValueError(f"{name} is {given}; expected a finite number")
        if not isinstance(self.state, numbers.Integral):
            raise TypeError(f"state is {self.state!r}; expected the index of a state")
        if not isinstance(self.duration, str) and self.duration < 0:
            raise ValueError(f"duration is {self.duration}; expected zero or more")

    @property
    def _names(self) -> list[str]:
        return [x for x in (self.time, self.amount, self.duration) if isinstance(x, str)]


def inputs_at(
    doses: Sequence[Dose], t: Scalar, state: State, values: Mapping[str, Scalar]
) -> tuple[State, State]:
    """Return the rate at which each state is infused, and what has been added to it at once."""
    if not doses:
        return jnp.zeros_like(state), jnp.zeros_like(state)

    def each(field: str) -> Array:
        given = [getattr(dose, field) for dose in doses]
        return jnp.array([values[x] if isinstance(x, str) else x for x in given], state.dtype)

    time, amount, duration = each("time"), each("amount"), each("duration")
    targets = np.array([dose.state % len(state) for dose in doses])[:, None] == range(len(state))

    def by_state(is_active: Array, amounts: Array) -> State:
        return jnp.where(targets & is_active[:, None], amounts[:, None], 0).sum(axis=0)

    has_begun = t >= time
    if all(dose.duration == 0 for dose in doses):
        return jnp.zeros_like(state), by_state(has_begun, amount)
    is_spread = duration > 0
    is_running = is_spread & has_begun & (t < time + duration)
    rate = amount / jnp.where(is_spread, duration, 1)
    return by_state(is_running, rate), by_state(has_begun & ~is_spread, amount)
