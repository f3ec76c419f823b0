"""One step of an explicit and of a stiff Runge-Kutta method.

The coefficients are those of DOPRI5 and RODAS, in Hairer, Norsett and Wanner, Solving Ordinary
Differential Equations, volumes I and II. A step is a smooth function of its length, also at zero,
so autodiff gives its derivative by the time at which it begins or ends.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfit.solver.types import Scalar

State: TypeAlias = Float[Array, "k"]
Derivatives: TypeAlias = Callable[[Scalar, State], State]

_DOPRI_TIMES = 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1
_DOPRI_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_DOPRI_ERROR = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
_DOPRI_BEND = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)

_RODAS_GAMMA = 0.25
_RODAS_TIMES = 0, 0.386, 0.21, 0.63, 1, 1
_RODAS_DRIFTS = 0.25, -0.1043, 0.1035, -0.0362, 0, 0
_RODAS_FIFTH = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895
_RODAS_STAGES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _RODAS_FIFTH,
    (*_RODAS_FIFTH, 1),
)
_RODAS_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_RODAS_BENDS = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


class TimeStep(NamedTuple):
    """What a step does to the state, with an estimate of its error."""

    change: State
    error: State
    bends: tuple[State, ...]
    """The coefficients of the polynomial that `change_at` evaluates."""

    def change_at(self, s: Float[Array, "w 1"]) -> Float[Array, "w k"]:
        """Return the change at shares of the step: `s (change + (1 - s) (b0 + s (b1 + ...)))`."""
        total: Array | float = 0.0
        for j, coefficient in reversed(list(enumerate((self.change, *self.bends)))):
            total = (1 - s if j % 2 else s) * (coefficient[None] + total)
        return jnp.asarray(total)


class Scheme(NamedTuple):
    """A way to step, whose error estimate goes with this power of the step's length."""

    step: Callable[[Derivatives, Scalar, State, Scalar], TimeStep]
    error_order: int


def _dormand_prince(f: Derivatives, t: Scalar, state: State, h: Scalar) -> TimeStep:
    slopes = [f(t, state)]
    for share, weights in zip(_DOPRI_TIMES, _DOPRI_STAGES, strict=True):
        change = h * _combined(weights, slopes)
        slopes.append(f(t + share * h, state + change))
    first = h * slopes[0] - change
    bends = first, change - h * slopes[-1] - first, h * _combined(_DOPRI_BEND, slopes)
    return TimeStep(change=change, error=h * _combined(_DOPRI_ERROR, slopes), bends=bends)


def _rosenbrock(f: Derivatives, t: Scalar, state: State, h: Scalar) -> TimeStep:
    """Each stage solves `(I - g h J) k = g (h f + h^2 d df/dt + sum(c_j k_j))`, and no more."""
    drift, jacobian = jax.jacfwd(f, argnums=(0, 1))(t, state)
    inverse = jnp.linalg.inv(jnp.eye(len(state), dtype=state.dtype) - _RODAS_GAMMA * h * jacobian)
    stages: list[State] = []
    rows = zip(_RODAS_TIMES, _RODAS_DRIFTS, _RODAS_STAGES, _RODAS_COUPLINGS, strict=True)
    for share, of_drift, weights, couplings in rows:
        change = _combined(weights, stages)
        pushed = h * (f(t + share * h, state + change) + of_drift * h * drift)
        right = _RODAS_GAMMA * (pushed + _combined(couplings, stages))
        stages.append(jnp.sum(inverse * right[None], axis=1))
    bends = tuple(_combined(weights, stages[:-1]) for weights in _RODAS_BENDS)
    return TimeStep(change=change + stages[-1], error=stages[-1], bends=bends)


def _combined(weights: Sequence[float], vectors: Sequence[State]) -> State:
    terms = [weight * x for weight, x in zip(weights, vectors, strict=True) if weight]
    return functools.reduce(jnp.add, terms) if terms else 0.0  # type: ignore[return-value]


EXPLICIT = Scheme(step=_dormand_prince, error_order=5)
STIFF = Scheme(step=_rosenbrock, error_order=4)
