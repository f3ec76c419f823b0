"""A sum of components on a polynomial trend, as a model that the engine can run."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfit.core.columns import MAX_FUSED_WIDTH
from jaxfit.core.model import Origin, Traits
from jaxfit.core.terms import Terms, as_terms
from jaxfit.core.types import STATIC, LooseParams, Samples, Scalar
from jaxfit.engine.contract import BatchModel
from jaxfit.model.component import Component, Numbers
from jaxfit.model.polynomial import Polynomial


class Block(NamedTuple):
    """Copies of one component that lie side by side, and the places of their parameters."""

    component: Component
    params: Int[np.ndarray, "copies nonlinear"]
    """Among the nonlinear parameters, which the fixed ones follow."""
    columns: Int[np.ndarray, "copies linear"]
    fixed: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sum(BatchModel):
    """A model with `p` nonlinear parameters is the first components that have so many in all.

    The last component repeats as often as `p` calls for. So one `Sum` describes every stage of a
    search that adds components one by one.
    """

    components: tuple[Component, ...] = dataclasses.field(default=(), metadata=STATIC)
    powers: int = dataclasses.field(default=0, metadata=STATIC)
    """The number of terms in the trend, whose columns come first."""
    origin: Origin = dataclasses.field(default="zero", metadata=STATIC)
    fixed: Float[np.ndarray, "fixed"] = dataclasses.field(default_factory=lambda: np.zeros(0))
    """The nonlinear parameters of further copies of the last component, which are not fitted."""
    used: Bool[np.ndarray, "p"] | None = None
    """If given, the copies of the other parameters are only padding. See `BatchModel.padded`."""

    @functools.cached_property
    def traits(self) -> Traits:
        comparable = all(component.unit_columns for component in self.components)
        return Traits(origin=self.origin, powers=self.powers, comparable_columns=comparable)

    def blocks(self, p: int) -> tuple[Block, ...]:
        """Lay out the components that go with `p` nonlinear parameters."""
        return _blocks(self.components, self.powers, p, len(self.fixed))

    def width(self, p: int) -> int:
        return self.powers + sum([block.columns.size for block in self.blocks(p)])

    def dependence(self, p: int) -> Bool[np.ndarray, "m+1 p"]:
        dependence = np.zeros((self.width(p) + 1, p), bool)
        for block in self.blocks(p):
            if not block.fixed:
                dependence[block.columns[:, :, None], block.params[:, None, :]] = True
        return dependence

    def idle(self, p: int) -> Bool[Array | np.ndarray, "m+p"] | None:
        if self.used is None:
            return None
        moved = np.vstack([self.dependence(p)[:-1], np.eye(p, dtype=bool)])
        return moved.any(axis=1) & ~self.used[moved.argmax(axis=1)]

    def terms(self, t: tuple[Samples, Scalar], params: LooseParams) -> Terms:
        time, inverse_reach = t
        p = len(params)
        fixed = jnp.asarray(self.fixed, time.dtype)
        trend = Polynomial(self.powers).columns(jnp, time * inverse_reach)
        if self.width(p) + p > MAX_FUSED_WIDTH:
            return Terms(columns=self._matrix(time, trend, jnp.asarray(params), fixed), offset=None)
        columns = trend
        for component, nonlinear in self._copies([*params, *fixed], p):
            columns += component.columns(jnp, time, *nonlinear)
        return as_terms(columns, None, time, p)

    def numpy_columns(
        self, t: Float[np.ndarray, "#rows *points"], params: Float[np.ndarray, "rows p"], reach: Any
    ) -> Iterator[Float[np.ndarray, "#rows *points"]]:
        """Yield the columns of each row at its own parameters. The trend is in units of `reach`."""
        yield from Polynomial(self.powers).columns(np, t / reach)
        for component, nonlinear in self._copies_of_rows(params, t.ndim):
            for column in component.columns(np, t, *nonlinear):
                yield column if np.ndim(column) else np.full(t.shape, column)

    def evaluate(
        self,
        t: Float[np.ndarray, "rows n"],
        params: Float[np.ndarray, "rows p"],
        coefficients: Float[np.ndarray, "rows m"],
        reach: Any = 1.0,
    ) -> Float[np.ndarray, "rows n"]:
        """Return the model's values, by NumPy."""
        total = np.zeros(t.shape)
        columns = self.numpy_columns(t, params, reach)
        for coefficient, column in zip(coefficients.T, columns, strict=True):
            total += coefficient[:, None] * column
        return total

    def fixed_terms(self, t: np.ndarray) -> tuple[Float[np.ndarray, "m n"], np.ndarray | None]:
        none = np.zeros((1, 0))
        columns = list(self.numpy_columns(t[None], none, np.abs(t).max() or 1.0))
        return np.reshape(columns, (len(columns), len(t))), None

    def _copies(
        self, every: Sequence[Numbers], p: int
    ) -> Iterator[tuple[Component, list[Numbers]]]:
        """Yield each copy of a component, with its part of the free and fixed parameters."""
        for block in self.blocks(p):
            for places in block.params.tolist():
                yield block.component, [every[j] for j in places]

    def _copies_of_rows(
        self, params: Float[np.ndarray, "rows p"], rank: int
    ) -> Iterator[tuple[Component, list[Numbers]]]:
        free = np.expand_dims(params.T, tuple(range(2, rank + 1)))
        return self._copies([*free, *self.fixed], params.shape[1])

    def _matrix(
        self, time: Samples, trend: list[Samples], params: Array, fixed: Array
    ) -> Float[Array, "m n"]:
        """Evaluate all the copies of a block at once, so that the program stays small."""
        parts = [column[None] for column in trend]
        for block in self.blocks(len(params)):
            copies, each = block.params.shape
            places = slice(block.params[0, 0], block.params[-1, -1] + 1)
            # Apart from the others, the fixed copies have no derivative to compute.
            values = (fixed if block.fixed else params[places]).reshape(copies, each)
            columns = block.component.columns(jnp, time[None], *jnp.split(values, each, axis=1))
            columns = [jnp.broadcast_to(column, (copies, len(time))) for column in columns]
            stacked = jnp.stack(columns, axis=1)
            if self.used is not None and not block.fixed:
                stacked *= self.used[places][::each].astype(time.dtype)[:, None, None]
            parts.append(stacked.reshape(-1, len(time)))
        return jnp.concatenate(parts)


@functools.lru_cache(maxsize=1024)
def _blocks(
    components: tuple[Component, ...], powers: int, p: int, fixed: int
) -> tuple[Block, ...]:
    present = []
    left = p
    for component in components:
        if len(component.nonlinear_names) > left:
            break
        present.append((component, False))
        left -= len(component.nonlinear_names)
    last = components[-1]
    for count, is_fixed in ((left, False), (fixed, True)):
        present += [(last, is_fixed)] * (count and count // len(last.nonlinear_names))

    blocks = []
    first_param = 0
    first_column = powers
    for (component, is_fixed), run in itertools.groupby(present):
        copies = len(list(run))
        params = _numbered(first_param, copies, len(component.nonlinear_names))
        columns = _numbered(first_column, copies, len(component.linear_names))
        blocks.append(Block(component=component, params=params, columns=columns, fixed=is_fixed))
        first_param += params.size
        first_column += columns.size
    return tuple(blocks)


def _numbered(first: int, rows: int, each: int) -> Int[np.ndarray, "rows each"]:
    return first + np.arange(rows * each).reshape(rows, each)
