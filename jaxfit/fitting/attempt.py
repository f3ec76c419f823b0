"""A finished fit of some rows, which other starts may yet improve on."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxfit.core.evaluation import ROUNDING_MARGIN
from jaxfit.engine.contract import BatchModel, Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.starts import Starts, of_group
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.chunk import Chunk

# Objectives that differ by less than this share are equal.
_SAME = 1e-9


@dataclasses.dataclass(frozen=True, kw_only=True)
class Attempt:
    """The `estimates` are changed in place, and count the evaluations of every try."""

    model: BatchModel
    driver: Driver
    chunk: Chunk
    starts: Starts
    estimates: Estimates

    @property
    def is_watched(self) -> bool:
        """Whether the path matters to the caller, who has chosen a rule or asked for a trace."""
        return self.driver.options.step is not None or self.driver.options.trace

    def fit(
        self,
        rows: Indices,
        starts: Starts,
        *,
        driver: Driver | None = None,
        model: BatchModel | None = None,
        worth_rescue: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Fit some rows again."""
        driver = driver or self.driver
        other = driver.fit(model or self.model, self.chunk.pick(rows), starts, worth_rescue)
        self.estimates.evaluations[rows] += other.evaluations
        return other

    def is_no_higher(self, rows: Indices, other: Estimates, share: float = _SAME) -> np.ndarray:
        """Find the rows in which another fit is as good."""
        before = of_group(self.estimates.objective[rows])
        after = of_group(other.objective)
        margin = share * before + ROUNDING_MARGIN * of_group(self.estimates.rounding[rows])
        return np.isfinite(after) & ~(after > before + margin)

    def adopt(self, rows: Indices, other: Estimates, chosen: Bool[np.ndarray, "rows"]) -> None:
        """Take the `chosen` rows of another fit."""
        other = other._replace(evaluations=self.estimates.evaluations[rows])
        trees.store(self.estimates, rows[chosen], trees.pick(other, chosen))
