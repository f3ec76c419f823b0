"""The path that each fit took, from what the program noted of its turns."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.solver.estimates import Path
from jaxfit.solver.fit import Iterate


class Log(NamedTuple):
    """Iterates in the order that they were reached, and the row of each."""

    rows: Indices
    iterates: Iterate

    @classmethod
    def of(cls, rows: Int[Array | np.ndarray, "*turns"], noted: Iterate) -> "Log":
        """Keep the turns that moved. `rows` has the row of each turn, or -1 for an idle lane."""
        rows, iterates = jax.tree.map(np.asarray, (rows, noted))
        kept = (rows >= 0) & iterates.moved
        return cls(rows=rows[kept], iterates=trees.pick(iterates, kept))


def path_of(logs: list[Log], total: int) -> Path:
    """Sort the iterates into a path for each of `total` rows."""
    rows, iterates = trees.join(logs)
    order = np.argsort(rows, kind="stable")
    lengths = np.bincount(rows, minlength=total)
    step = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    def laid_out(values: np.ndarray | Array) -> np.ndarray:
        trace = np.full((total, max(lengths.max(), 1), *values.shape[1:]), np.nan)
        trace[rows[order], step] = values[order]
        return trace

    coefficients = laid_out(iterates.coefficients)
    return Path(
        params=laid_out(iterates.params)[:, None],
        sse=laid_out(iterates.value)[:, None],
        gradient_norm=laid_out(np.linalg.norm(iterates.gradient, axis=-1))[:, None],
        evaluations=laid_out(iterates.evaluations)[:, None],
        coefficients=coefficients[:, None]
        if coefficients.ndim == 3
        else coefficients.swapaxes(1, 2),
    )
