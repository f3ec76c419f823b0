"""Convert between `C sin(x) + D cos(x)` and `amplitude * sin(x + phase)`."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfit.public import public


@public
def to_amplitude_phase(C: ArrayLike, D: ArrayLike) -> tuple[Any, Any]:
    """Return the amplitude, at least 0, and the phase, in (-pi, pi].

    JAX arrays give JAX arrays. Anything else is computed by NumPy, so float64 stays float64.

    Args:
        C: The coefficient of the sine.
        D: The coefficient of the cosine.

    >>> np.round(jaxfit.to_amplitude_phase(3, 4), 3)
    array([5.   , 0.927])
    """
    xp = _namespace(C, D)
    cos = xp.asarray(C)
    sin = xp.asarray(D)
    return xp.hypot(cos, sin), phase_of(xp, cos, sin)[()]


def phase_of(xp: ModuleType, C: ArrayLike, D: ArrayLike) -> Any:
    """Return the phase alone, by NumPy or JAX."""
    phase = xp.arctan2(D, C)
    if xp is np and not (phase <= -np.pi).any():
        return phase
    return xp.where(phase <= -xp.pi, phase + 2 * xp.pi, phase)


@public
def from_amplitude_phase(amplitude: ArrayLike, phase: ArrayLike) -> tuple[Any, Any]:
    """Return `C` and `D`.

    Args:
        amplitude: The amplitude of the wave `C sin(x) + D cos(x) = amplitude * sin(x + phase)`.
        phase: The phase of that wave, in radians.

    >>> np.round(jaxfit.from_amplitude_phase(2, np.pi / 6), 3)
    array([1.732, 1.   ])
    """
    xp = _namespace(amplitude, phase)
    size = xp.asarray(amplitude)
    angle = xp.asarray(phase)
    return size * xp.cos(angle), size * xp.sin(angle)


def _namespace(*values: ArrayLike) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np
