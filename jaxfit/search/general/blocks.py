"""The sets of parameters that act on separate terms, as those of each of several peaks do."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfit.io.arrays import Indices
from jaxfit.search.general.dimensions import Dimensions
from jaxfit.solver.jacobian import Partials


class Block(NamedTuple):
    """A set of parameters that act on the same terms, and those terms."""

    params: Bool[np.ndarray, "p"]
    terms: Bool[np.ndarray, "m+1"]
    by_units: dict[tuple, int]
    """The index of each parameter that has units, by those units and its rank among its like."""

    @classmethod
    def each(
        cls,
        dependence: Bool[np.ndarray, "m+1 p"],
        drawn: Bool[np.ndarray, "p"],
        dimensions: Dimensions,
    ) -> list["Block"]:
        """List the blocks that have a parameter to draw."""
        acts = drawn & dependence.any(axis=0)
        blocks = []
        for params in np.unique(Partials.of(dependence).linked[acts], axis=0)[::-1]:
            by_units: dict[tuple, int] = {}
            for j in np.flatnonzero(params & drawn & (dimensions.power_of_x != 0)).tolist():
                units = str(dimensions.power_of_x[j]), dimensions.axis[j], dimensions.periodic[j]
                by_units[units, sum(units == other for other, _ in by_units)] = j
            blocks.append(cls(params=params, terms=dependence @ params, by_units=by_units))
        return blocks

    def is_like(self, other: "Block") -> bool:
        """Whether two blocks could trade places, as a Gaussian and a Lorentzian can."""
        return self.by_units.keys() == other.by_units.keys()

    @property
    def column(self) -> Indices:
        """The index of the block's column, if it has exactly one."""
        places = np.flatnonzero(self.terms[:-1])
        return places if len(places) == 1 else places[:0]


def like_columns(blocks: list[Block]) -> Indices:
    """Return the columns of the largest set of blocks that are alike."""
    sets = [np.concatenate([x.column for x in blocks if x.is_like(one)]) for one in blocks]
    return max(sets, key=len, default=np.zeros(0, int))
