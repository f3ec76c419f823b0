"""Convert between `C sin(x) + D cos(x)` and `amplitude * sin(x + phase)`."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


def to_amplitude_phase(C: ArrayLike, D: ArrayLike) -> tuple[Any, Any]:
    """Return the amplitude, at least 0, and the phase, in (-pi, pi].

    JAX arrays give JAX arrays. Anything else is computed by NumPy, so float64 stays float64.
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


def from_amplitude_phase(amplitude: ArrayLike, phase: ArrayLike) -> tuple[Any, Any]:
    """Return `C` and `D`."""
    xp = _namespace(amplitude, phase)
    size = xp.asarray(amplitude)
    angle = xp.asarray(phase)
    return size * xp.cos(angle), size * xp.sin(angle)


def _namespace(*values: ArrayLike) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np
