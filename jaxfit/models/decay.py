"""Exponentials or damped sinusoids on a polynomial trend, as a separable model."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxfit.core.series import Series, level_values, maxima
from jaxfit.core.terms import Terms, evaluate_terms
from jaxfit.core.trig import sincos
from jaxfit.core.types import LooseParams, Samples, Scalar


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DecayModel:
    """Time counts from a series' first point. A component is a rate, and omega if it oscillates."""

    powers: int
    oscillating: bool

    comparable_columns: ClassVar[bool] = False
    min_dof: ClassVar[int] = 1

    def width(self, p: int) -> int:
        """Return the number of coefficients."""
        return self.powers + p

    def prepare(self, series: Series, p: int) -> tuple[Series, dict[str, Scalar]]:
        """Shift the times to begin at zero, and the values too if a constant is fitted."""
        usable = series.weight > 0
        latest, negated_earliest = maxima([series.t, -series.t], usable)
        span = jnp.where(latest + negated_earliest > 0, latest + negated_earliest, 1)
        series, level = level_values(series, shift=self.powers > 0, parameters=self.width(p) + p)
        shifted = series._replace(t=(jnp.where(usable, series.t + negated_earliest, 0), 1 / span))
        return shifted, {"first_time": -negated_earliest, "span": span, "level": level}

    def terms(self, t: tuple[Samples, Scalar], params: LooseParams) -> Terms:
        """Evaluate the columns."""
        time, inverse_span = t
        columns = [(time * inverse_span) ** k for k in range(self.powers)]
        columns += self.components(time, list(params), jnp.exp, sincos)
        return evaluate_terms(lambda *_: columns, None, time, jnp.asarray(params), len(time))

    def components(self, time: Any, params: list[Any], exp: Any, sincos: Any) -> list[Any]:
        """Return the columns after the trend, with JAX's functions or with NumPy's."""
        if not self.oscillating:
            return [exp(-rate * time) for rate in params]
        pairs = zip(params[::2], params[1::2], strict=True)
        return [exp(-rate * time) * wave for rate, omega in pairs for wave in sincos(omega * time)]
