"""Sinusoids on a trend, as the search for periods and its results see them."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.components.copies import Copies
from jaxfit.components.shapes.waves import Sinusoid
from jaxfit.io.arrays import bucket, distinct_rows
from jaxfit.solver.model import Traits
from jaxfit.solver.types import STATIC

# The most frequencies that a search finds. The final fit's cost grows with their square.
MAX_SEARCHED = 200
JOINTLY = 8
"""The most components that prewhitening refits together. Padding is to at least this many."""

# Counts are padded to two sizes an octave up to here, and to four beyond, where padding costs more.
_FEW_SLOTS = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Periodic(Copies):
    """The trend's columns, then a sine and a cosine for each harmonic of each frequency."""

    shares_shape: bool = dataclasses.field(default=False, metadata=STATIC)
    pad_above: int | None = dataclasses.field(default=None, metadata=STATIC)
    """With more frequencies than this, the model is `padded`."""

    @classmethod
    def of(cls, *, powers: int, harmonics: int, fixed: Float[np.ndarray, "fixed"]) -> Self:
        """Return the model on times centred on each series, where it is best conditioned."""
        sinusoid = Sinusoid(_by_rate=True, _harmonics=harmonics)
        return cls(component=sinusoid, powers=powers, origin="mean", fixed=fixed)

    @property
    def harmonics(self) -> int:
        """The sinusoids that go with each frequency."""
        return self.sizes[1] // 2

    @functools.cached_property
    def traits(self) -> Traits:
        return Traits(
            origin=self.origin,
            powers=self.powers,
            comparable_columns=True,
            diagnosed_later=True,
            shares_shape=self.shares_shape,
        )

    def frequencies(self, free: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch all"]:
        """Return the free angular frequencies followed by the fixed ones."""
        if not len(self.fixed):
            return free
        fixed = np.broadcast_to(self.fixed, (*free.shape[:-1], len(self.fixed)))
        return np.concatenate([free, fixed], axis=-1)

    def frequencies_of_columns(self, params: np.ndarray) -> np.ndarray:
        waves = np.abs(self.frequencies(params))[..., None] * np.arange(1, self.harmonics + 1)
        pairs = waves.reshape(*params.shape[:-1], math.prod(waves.shape[-2:])).repeat(2, axis=-1)
        return np.concatenate([np.zeros((*params.shape[:-1], self.powers)), pairs], axis=-1)

    def evaluate(
        self,
        t: Float[np.ndarray, "#rows n"],
        params: Float[np.ndarray, "#rows p"],
        coefficients: Float[np.ndarray, "rows m"],
        reach: Any = 1.0,
    ) -> Float[np.ndarray, "rows n"]:
        """Evaluate the curves. Rows with their own times take one sine with a phase, not a pair."""
        if len(t) == len(params) == 1:
            return super().evaluate(t, params, coefficients, reach)
        trend, waves = np.split(coefficients, [self.powers], axis=1)
        total = np.zeros((len(coefficients), t.shape[1]))
        for coefficient, column in zip(trend.T, self._trend(np, t / reach), strict=True):
            total += coefficient[:, None] * column
        omegas = self.frequencies_of_columns(params)[:, self.powers :: 2]
        signs = np.sign(self.frequencies(params)).repeat(self.harmonics, axis=1)
        for omega, C, D in zip((signs * omegas).T, waves.T[::2], waves.T[1::2], strict=True):
            angle = omega[:, None] * t + np.arctan2(D, C)[:, None]
            total += np.hypot(C, D)[:, None] * np.sin(angle, out=angle)
        return total

    def padding_above(self, count: int) -> Self:
        """Return this model, set to be `padded` when it has more than `count` frequencies."""
        return dataclasses.replace(self, pad_above=count)

    def padded(self, p: int) -> tuple[Self, int]:
        if self.pad_above is None or p <= self.pad_above:
            return self, p
        slots = min(int(bucket(max(p, JOINTLY), 2 if p <= _FEW_SLOTS else 4)), MAX_SEARCHED)
        return dataclasses.replace(self, pad_above=None, used=np.arange(slots) < p), slots

    def scan_columns(
        self, t: Float[np.ndarray, "rows members n"], omega: Float[np.ndarray, "rows p"]
    ) -> list[Float[np.ndarray, "#rows members n"]]:
        """Return the columns on centred times, at most 1 in size. Shared ones have one row."""
        t = distinct_rows(t)
        reach = np.abs(t).max(axis=(1, 2), keepdims=True)
        return list(self.numpy_columns(t, np.nan_to_num(omega), np.where(reach > 0, reach, 1)))
