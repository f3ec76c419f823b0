"""What the programs of a split fit hand to each other: a table with a lane for each series.

It stays on the device from pass to pass, and each program rewrites its own fields in place.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfit.core.evaluation import Evaluation
from jaxfit.core.refinement import Refinement
from jaxfit.core.rule import StepRule
from jaxfit.core.solver import State
from jaxfit.core.stopping import Limits
from jaxfit.core.survey import Survey
from jaxfit.core.types import Flag, Params, Scalar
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
    def first(self) -> dict[str, int]:
        """Where each field of a row begins."""
        like: Any = self.row.unpack_rows(np.zeros((1, self.row.size)))
        sizes = [sum(leaf.size for leaf in jax.tree.leaves(field)) for field in like]
        return dict(zip(Row._fields, itertools.accumulate([0, *sizes]), strict=False))

    def shaped(self, size: int) -> jax.ShapeDtypeStruct:
        """Describe an array with this many numbers for each row."""
        return jax.ShapeDtypeStruct((self.blocks, size, self.lanes), np.float64)

    def read(self, array: Array, rows: Indices) -> Float[np.ndarray, "rows size"]:
        """Copy some rows to the host."""
        return np.asarray(array)[rows // self.lanes, :, rows % self.lanes]

    def running(self, array: Array, count: int) -> Indices:
        """Find those of the first rows that ask for another pass."""
        place = self.first["refinement"]
        remaining = np.asarray(array)[:, place] if self.on_cpu else np.asarray(array[:, place])
        return remaining.ravel()[:count].nonzero()[0]

    def agenda(self, rows: Indices) -> Int[np.ndarray, "2 1+capacity"]:
        """List these rows and their blocks, each after its count. The last row fills the rest."""
        agenda = np.empty((2, 1 + self.capacity), np.int32)
        blocks = rows if self.lanes == 1 else np.bincount(rows // self.lanes).nonzero()[0]
        agenda[0, 0] = len(rows)
        agenda[0, 1 : 1 + len(rows)] = rows
        agenda[0, 1 + len(rows) :] = rows[-1]
        agenda[1, 0] = len(blocks)
        agenda[1, 1 : 1 + len(blocks)] = blocks
        return agenda
