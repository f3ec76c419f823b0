"""What the programs of a split fit hand to each other: a table with a lane for each series.

It stays on the device from pass to pass, and each program rewrites its own fields in place.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfit.core.evaluation import Evaluation
from jaxfit.core.refinement import Refinement
from jaxfit.core.rule import StepRule
from jaxfit.core.state import State
from jaxfit.core.stopping import Limits
from jaxfit.core.survey import Survey
from jaxfit.core.types import Count, Flag, Params, Scalar
from jaxfit.engine.packing import Packing
from jaxfit.inputs.arrays import Indices


class Row(NamedTuple):
    """One series. The fields that one program writes are next to each other."""

    survey: Survey
    state: State
    params: Params
    """Where the solver has asked for the objective."""
    refinement: Refinement
    """Between passes, none of its passes remain only if the fit has ended."""
    evaluation: Evaluation


class Settings(NamedTuple):
    """The data that all rows have in common, other than the model's own numbers."""

    minus_zero: Scalar
    """See `across_lanes`."""
    rows: Count
    """Those that are in use."""
    spacing: Int[Array, "1+arrays"]
    """Of their points: see `OneByOne.filled`."""
    rule: StepRule
    limits: Limits
    f_scale: Scalar
    absolute_sigma: Flag
    stable: Flag
    linked: Bool[Array, "p p"]
    idle: Bool[Array, "m+p"] | None


@dataclasses.dataclass(frozen=True)
class Table:
    """Arrays shaped `(blocks, size, lanes)`. Row r is in block `r // lanes`."""

    row: Packing[Row]
    settings: Packing[Settings]
    blocks: int
    lanes: int
    on_cpu: bool

    @property
    def capacity(self) -> int:
        """The most rows that it holds."""
        return self.blocks * self.lanes

    @functools.cached_property
    def places(self) -> Any:
        """A `Row` that says where each of its arrays begins."""
        return self.row.structure.unflatten([place.start for place in self.row.places])

    @staticmethod
    def first(places: Any) -> int:
        """Return where a field of the `places` begins."""
        return jax.tree.leaves(places)[0]

    def shaped(self, size: int) -> jax.ShapeDtypeStruct:
        """Describe an array with this many numbers for each row."""
        return jax.ShapeDtypeStruct((self.blocks, size, self.lanes), np.float64)

    def read(self, array: Array, rows: Indices) -> Float[np.ndarray, "rows size"]:
        """Copy some rows to the host."""
        return np.asarray(array)[rows // self.lanes, :, rows % self.lanes]

    def read_into(self, array: Array, first_rows: Float[np.ndarray, "rows size"]) -> None:
        """Copy the first rows to the host, a whole block at a time."""
        blocks = np.asarray(array).mT
        full, rest = divmod(len(first_rows), self.lanes)
        first_rows[: full * self.lanes].reshape(blocks[:full].shape)[:] = blocks[:full]
        if rest:
            first_rows[-rest:] = blocks[full, :rest]

    def running(self, array: Array, count: int) -> Indices:
        """Find those of the first rows that ask for another pass."""
        place = self.places.refinement.remaining
        if self.on_cpu:
            remaining = np.asarray(array)[:, place]
        else:  # Only that much is brought to the host.
            remaining = np.asarray(lax.index_in_dim(array, place, axis=1))
        return remaining.ravel()[:count].nonzero()[0]
