"""An estimate that users read, as a function of a model's own parameters."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.starts import Starts
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.results.fields import Fields, Report
from jaxfit.search.multistart import Multistart
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, was_fitted


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solved:
    """Rows at their minimum, and the `entries` of the field `name` whose intervals are `wanted`."""

    loop: Multistart
    report: Report
    values: Callable[[Fields, Chunk], np.ndarray]
    """Gives the fitted model at the points of lone series."""
    chunk: Chunk
    starts: Starts
    fit: Estimates
    name: str
    entries: Indices
    wanted: Bool[np.ndarray, "rows members entries"]
    is_length: bool
    """Whether it is the amplitude of a sinusoid, which cannot pass zero."""

    def pick(self, rows: Indices) -> "Solved":
        """Return some of the rows, which may repeat."""
        return dataclasses.replace(
            self,
            chunk=trees.pick(self.chunk, rows),
            starts=self.starts.pick(rows),
            fit=trees.pick(self.fit, rows),
            wanted=self.wanted[rows],
        )

    def reported(self, fit: Estimates) -> Float[np.ndarray, "rows members entries"]:
        """Return the quantity for other estimates of these rows."""
        sound = fit._replace(status=np.where(was_fitted(fit.status), Status.CONVERGED, fit.status))
        values = self.report(sound, self.starts, self.chunk)[self.name]
        return values.reshape(*values.shape[:2], -1)[..., self.entries]

    def at(self, both: Float[np.ndarray, "rows members p+m"]) -> np.ndarray:
        """Return the quantity at these parameters and coefficients."""
        p = self.fit.params.shape[-1]
        return self.reported(self.fit._replace(params=both[..., :p], coefficients=both[..., p:]))

    def change(self, after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Subtract, by the short way round for a phase."""
        change = after - before
        return change - math.tau * np.round(change / math.tau) if self.name == "phase" else change
