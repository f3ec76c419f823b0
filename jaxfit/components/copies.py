"""Any number of copies of one component on a polynomial trend, as the solver takes them."""

import dataclasses
import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfit.batch.contract import BatchModel
from jaxfit.components.model import Component
from jaxfit.components.shapes.baselines import Polynomial
from jaxfit.solver.columns import MAX_FUSED_WIDTH
from jaxfit.solver.model import Origin, Traits
from jaxfit.solver.terms import Terms, as_terms
from jaxfit.solver.types import STATIC, LooseParams, Numbers, Samples, Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Copies(BatchModel):
    """There are as many copies as the nonlinear parameters call for.

    So one of these serves every stage of a search that adds components one by one.
    """

    component: Component = dataclasses.field(metadata=STATIC)
    powers: int = dataclasses.field(metadata=STATIC)
    """The number of terms in the trend, whose columns come first."""
    origin: Origin = dataclasses.field(metadata=STATIC)
    fixed: Float[np.ndarray, "fixed"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    """The nonlinear parameters of further copies, which are not fitted."""
    used: Bool[np.ndarray, "p"] | None = None
    """If given, the copies of the other parameters are only padding. See `BatchModel.padded`."""

    @functools.cached_property
    def traits(self) -> Traits:
        return Traits(origin=self.origin, powers=self.powers)

    @functools.cached_property
    def sizes(self) -> tuple[int, int]:
        """The nonlinear parameters of one copy, and its columns."""
        return len(self.component.nonlinear_names), len(self.component.linear_names)

    def places(self, p: int) -> tuple[Int[np.ndarray, "copies _"], Int[np.ndarray, "copies _"]]:
        """Return the places of each fitted copy's nonlinear parameters, and of its columns."""
        nonlinear, linear = self.sizes
        columns = self.powers + np.arange(p // nonlinear * linear)
        return np.arange(p).reshape(-1, nonlinear), columns.reshape(-1, linear)

    def width(self, p: int) -> int:
        nonlinear, linear = self.sizes
        return self.powers + (p + len(self.fixed)) // nonlinear * linear

    def dependence(self, p: int) -> Bool[np.ndarray, "m+1 p"]:
        params, columns = self.places(p)
        dependence = np.zeros((self.width(p) + 1, p), bool)
        dependence[columns[:, :, None], params[:, None, :]] = True
        return dependence

    def masked(self, p: int) -> Bool[Array | np.ndarray, "m+p"] | None:
        if self.used is None:
            return None
        moved = np.vstack([self.dependence(p)[:-1], np.eye(p, dtype=bool)])
        return moved.any(axis=1) & ~self.used[moved.argmax(axis=1)]

    def terms(self, t: tuple[Samples, Scalar], params: LooseParams) -> Terms:
        time, inverse_reach = t
        p = len(params)
        fixed = jnp.asarray(self.fixed, time.dtype)
        trend = self._trend(jnp, time * inverse_reach)
        if self.width(p) + p <= MAX_FUSED_WIDTH:
            return as_terms([*trend, *self._columns(jnp, time, [*params, *fixed])], None, time, p)
        # Apart from the others, the fixed copies have no derivative to compute.
        blocks = [self._matrix(time, jnp.asarray(params), self.used), self._matrix(time, fixed)]
        return Terms(columns=jnp.concatenate([*(x[None] for x in trend), *blocks]), offset=None)

    def numpy_columns(
        self, t: Float[np.ndarray, "#rows *points"], params: Float[np.ndarray, "rows p"], reach: Any
    ) -> Iterator[Float[np.ndarray, "#rows *points"]]:
        """Yield the columns of each row at its own parameters. The trend is in units of `reach`."""
        yield from self._trend(np, t / reach)
        free = np.expand_dims(params.T, tuple(range(2, t.ndim + 1)))
        yield from self._columns(np, t, [*free, *self.fixed])

    def evaluate(
        self,
        t: Float[np.ndarray, "#rows n"],
        params: Float[np.ndarray, "#rows p"],
        coefficients: Float[np.ndarray, "rows m"],
        reach: Any = 1.0,
    ) -> Float[np.ndarray, "rows n"]:
        """Return the model's values, by NumPy."""
        columns = self.numpy_columns(t, params, reach)
        if len(coefficients) > len(t) == len(params) == np.size(reach):  # They share the columns.
            return coefficients @ np.reshape(list(columns), (-1, t.shape[1]))
        total = np.zeros((len(coefficients), t.shape[1]))
        for coefficient, column in zip(coefficients.T, columns, strict=True):
            total += coefficient[:, None] * column
        return total

    def fixed_terms(self, t: np.ndarray) -> tuple[Float[np.ndarray, "m n"], np.ndarray | None]:
        none = np.zeros((1, 0))
        columns = list(self.numpy_columns(t[None], none, np.abs(t).max() or 1.0))
        return np.reshape(columns, (len(columns), len(t))), None

    def _trend(self, xp: ModuleType, t: Numbers) -> list[Numbers]:
        if not self.powers:
            return []
        return [xp.ones_like(t), *Polynomial(self.powers - 1).columns(xp, t)[1:]]

    def _columns(self, xp: ModuleType, t: Numbers, params: list[Numbers]) -> Iterator[Numbers]:
        each = self.sizes[0]
        for first in range(0, len(params), each):
            yield from self.component.columns(xp, t, *params[first : first + each])

    def _matrix(
        self, time: Samples, params: Array, used: Bool[Any, "p"] | None = None
    ) -> Float[Array, "columns n"]:
        """Evaluate many copies at once, so that the program stays small."""
        each = self.sizes[0]
        nonlinear = jnp.split(params.reshape(-1, each), each, axis=1)
        columns = jnp.stack(self.component.columns(jnp, time[None], *nonlinear), axis=1)
        if used is not None:
            columns *= used[::each].astype(time.dtype)[:, None, None]
        return columns.reshape(-1, len(time))
