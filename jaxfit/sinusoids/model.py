"""Sinusoids on a polynomial trend, as a separable model."""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfit.core.columns import MAX_FUSED_WIDTH, Columns
from jaxfit.core.terms import Terms
from jaxfit.core.trig import sincos
from jaxfit.core.types import LooseParams, Samples, Scalar, float_dtype
from jaxfit.engine.options import check_count
from jaxfit.engine.plan import bucket
from jaxfit.fitting.arguments import read_trend
from jaxfit.inputs.arrays import once
from jaxfit.inputs.clock import Clock
from jaxfit.inputs.containers import Data
from jaxfit.search.prewhitening import JOINTLY
from jaxfit.search.weighted import Periodic, to_unit_maximum

MAX_HARMONICS = 50
MAX_SEARCHED = 200


def sinusoid_basis(t: Float[ArrayLike, "n"], omega: Float[ArrayLike, "p"]) -> Float[Array, "n m"]:
    """Return the columns `1, t, sin(omega_1 t), cos(omega_1 t), sin(omega_2 t), ...`.

    The times are used as they come, so subtract a large origin first.
    """
    t, omega = jnp.asarray(t), jnp.atleast_1d(jnp.asarray(omega))
    if t.ndim != 1 or omega.ndim != 1:
        raise ValueError(
            f"t and omega have shapes {t.shape} and {omega.shape}; expected (N,), (p,)"
        )
    t, omega = (x.astype(float_dtype(t, omega)) for x in (t, omega))
    return jnp.stack([jnp.ones_like(t), t, *(c for w in omega for c in sincos(w * t))], axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SinusoidModel(Periodic):
    """The model on times centred on each series, where it is best conditioned."""

    fixed: Float[np.ndarray, "fixed"]
    """The angular frequencies that are not fitted."""
    powers: int = dataclasses.field(metadata={"static": True})
    """The number of polynomial terms."""
    harmonics: int = dataclasses.field(metadata={"static": True})
    shares_shape: bool = dataclasses.field(default=False, metadata={"static": True})
    pad_above: int | None = dataclasses.field(default=None, metadata={"static": True})
    used: Bool[np.ndarray, "p"] | None = None
    """In a padded model, which of the frequencies are not padding."""

    comparable_columns: ClassVar[bool] = True
    salvages_errors: ClassVar[bool] = True

    @classmethod
    def of(cls, periods: Data, trend: int | None, harmonics: int, clock: Clock) -> Self:
        """Check the caller's fixed periods, trend and harmonics."""
        check_count("harmonics", harmonics, 1, MAX_HARMONICS)
        fixed = np.atleast_1d(clock.spans("fixed_periods", () if periods is None else periods))
        if fixed.ndim != 1 or not all(0 < period < math.inf for period in fixed):
            raise ValueError(f"fixed_periods is {periods!r}; expected a list of positive numbers")
        return cls(math.tau / fixed, read_trend(trend), int(harmonics))

    def frequencies(self, free: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch all"]:
        """Return the free angular frequencies followed by the fixed ones."""
        if not len(self.fixed):
            return free
        fixed = np.broadcast_to(self.fixed, (*free.shape[:-1], len(self.fixed)))
        return np.concatenate([free, fixed], axis=-1)

    def width(self, p: int) -> int:
        return self.powers + 2 * self.harmonics * (p + len(self.fixed))

    def dependence(self, p: int) -> np.ndarray:
        component = (np.arange(self.width(p) + 1) - self.powers) // (2 * self.harmonics)
        return component[:, None] == np.arange(p)

    def frequencies_of_columns(self, params: np.ndarray) -> np.ndarray:
        waves = np.abs(self.frequencies(params))[..., None] * np.arange(1, self.harmonics + 1)
        pairs = waves.reshape(*params.shape[:-1], math.prod(waves.shape[-2:])).repeat(2, axis=-1)
        return np.concatenate([np.zeros((*params.shape[:-1], self.powers)), pairs], axis=-1)

    def padding_above(self, count: int) -> Self:
        return dataclasses.replace(self, pad_above=count)

    def padded(self, p: int) -> tuple[Self, int]:
        if self.pad_above is None or p <= self.pad_above:
            return self, p
        slots = min(int(bucket(max(p, JOINTLY), 2 if p <= 32 else 4)), MAX_SEARCHED)
        return dataclasses.replace(self, pad_above=None, used=np.arange(slots) < p), slots

    def idle(self, p: int) -> Bool[Array | np.ndarray, "m+p"] | None:
        if self.used is None:
            return None
        moved = np.vstack([self.dependence(p)[:-1], np.eye(p, dtype=bool)])
        return moved.any(axis=1) & ~self.used[moved.argmax(axis=1)]

    def terms(self, t: tuple[Samples, Scalar], params: LooseParams) -> Terms:
        """Evaluate the columns: the powers of time, then a sine and cosine for each sinusoid."""
        time, inverse_reach = t
        fixed = jnp.asarray(self.fixed, time.dtype)
        powers = [(time * inverse_reach) ** k for k in range(self.powers)]
        columns: Columns
        if self.width(len(params)) + len(params) <= MAX_FUSED_WIDTH:
            columns = powers + [c for w in (*params, *fixed) for c in self._waves(w * time)]
        else:
            # Apart, the fixed columns have no derivative to compute.
            kinds = jnp.asarray(params), fixed
            blocks = [jnp.stack(self._waves(w[:, None] * time[None]), 1) for w in kinds]
            if self.used is not None:
                blocks[0] *= self.used.astype(time.dtype)[:, None, None]
            rows = [column[None] for column in powers]
            columns = jnp.concatenate(rows + [block.reshape(-1, len(time)) for block in blocks])
        return Terms(columns, None)

    def host_columns(self, t: np.ndarray, omega: np.ndarray) -> list[np.ndarray]:
        t = once(t)
        scaled = to_unit_maximum(t)
        columns = [scaled**k for k in range(self.powers)]
        for each in (*np.nan_to_num(omega).T[..., None, None], *self.fixed):
            waves = [np.exp(1j * (each * t))]
            for _ in range(1, self.harmonics):
                waves.append(waves[-1] * waves[0])
            columns += [part for wave in waves for part in (wave.imag, wave.real)]
        return columns

    def host_terms(self, t: np.ndarray) -> tuple[np.ndarray, None]:
        columns = self.host_columns(t[None, None], np.zeros((1, 0)))
        return np.reshape(columns, (len(columns), len(t))), None

    def _waves(self, angle: Array) -> list[Array]:
        """Return the sine and cosine of each harmonic, by the addition formulas."""
        sin, cos = sincos(angle)
        waves = [sin, cos]
        for _ in range(1, self.harmonics):
            waves += [waves[-2] * cos + waves[-1] * sin, waves[-1] * cos - waves[-2] * sin]
        return waves
