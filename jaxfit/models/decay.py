"""Exponentials or damped sinusoids on a polynomial trend, as a separable model."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfit.core.model import Trended
from jaxfit.core.terms import Terms, as_terms
from jaxfit.core.trig import sincos
from jaxfit.core.types import LooseParams, Samples, Scalar


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DecayModel(Trended):
    """Time counts from a series' first point. A component is a rate, and omega if it oscillates."""

    powers: int
    oscillating: bool
    centred = False

    def width(self, p: int) -> int:
        return self.powers + p

    def dependence(self, p: int) -> np.ndarray:
        each = 2 if self.oscillating else 1
        return (np.arange(self.width(p) + 1)[:, None] - self.powers) // each == np.arange(p) // each

    def terms(self, t: tuple[Samples, Scalar], params: LooseParams) -> Terms:
        time, inverse_span = t
        columns = [(time * inverse_span) ** k for k in range(self.powers)]
        columns += self._components(time, list(params), jnp.exp, sincos)
        return as_terms(columns, None, time, len(params))

    def host_columns(self, time: np.ndarray, params: np.ndarray) -> list[np.ndarray]:
        """Return the columns of rows of times, each at its own row of parameters."""
        each = [x.reshape(-1, *[1] * (time.ndim - 1)) for x in params.T]
        components = self._components(time, each, np.exp, lambda x: (np.sin(x), np.cos(x)))
        return [time**k for k in range(self.powers)] + components

    def _components(self, time: ArrayLike, params: list, exp: Callable, sincos: Callable) -> list:
        """Return the columns after the trend, with JAX's functions or with NumPy's."""
        if not self.oscillating:
            return [exp(-rate * time) for rate in params]
        pairs = zip(params[::2], params[1::2], strict=True)
        return [exp(-rate * time) * wave for rate, omega in pairs for wave in sincos(omega * time)]
