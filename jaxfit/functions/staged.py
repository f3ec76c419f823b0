"""A user's function, traced at one length, as a model that goes into a program as data."""

import dataclasses
import functools

import jax
import numpy as np

from jaxfit.batch.cache.staging import Staged
from jaxfit.solver.model import SeparableModel, Traits
from jaxfit.solver.terms import Terms
from jaxfit.solver.types import STATIC, LooseParams, Predictors, Scalar
from jaxfit.tracing import derivatives
from jaxfit.tracing.convolution import row_by_row
from jaxfit.tracing.linearity import dependence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StagedModel(SeparableModel):
    """The parameters at the places `held` stay at their start."""

    staged: Staged
    mode: derivatives.Mode = dataclasses.field(metadata=STATIC)
    held: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    known_traits: Traits = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls, staged: Staged, mode: derivatives.Mode, traits: Traits, held: tuple[int, ...]
    ) -> "StagedModel":
        """Add to the `traits` what the program shows of its own derivatives."""
        traits = dataclasses.replace(
            traits, has_kinks=derivatives.has_kinks(staged), steep=derivatives.is_steep(staged)
        )
        return cls(staged=staged, mode=mode, held=held, known_traits=traits)

    @property
    def traits(self) -> Traits:
        return self.known_traits

    def width(self, p: int) -> int:
        return len(self.staged.result.columns)

    def dependence(self, p: int) -> np.ndarray:
        return dependence(self.staged, p, self.held)

    def masked(self, p: int) -> np.ndarray | None:
        return np.isin(np.arange(-self.width(p), p), self.held) if self.held else None

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        each = [jax.lax.stop_gradient(x) if j in self.held else x for j, x in enumerate(params)]
        if self.mode is None:
            return derivatives.by_differences(self.staged, t, each)
        if self.mode == "reverse":
            return derivatives.by_reverse_mode(_call, self.staged, t, each)
        fitted = [False] * (len(self.staged.jaxpr.invars) - len(each)) + [True] * len(each)
        return self.staged(t, each, rewrite=lambda x: row_by_row(derivatives.guarded(x), fitted))

    def terms_in_both_modes(self, t: Predictors, params: list[Scalar]) -> Terms:
        """Return terms whose derivatives by any argument are finite, in every mode and order."""
        if self.mode == "reverse":
            return derivatives.by_reverse_mode(_call, self.staged, t, params)
        return _call(self.staged, t, params)


def _call(staged: Staged, t: Predictors, params: LooseParams) -> Terms:
    return staged(t, params, rewrite=functools.partial(derivatives.guarded, two_way=True))
