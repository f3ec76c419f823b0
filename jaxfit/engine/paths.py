"""The path that each fit took, from the logs of its passes."""

import jax
import numpy as np

from jaxfit.core.state import Log
from jaxfit.engine.contract import Path
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices


def path_of(logs: list[tuple[Indices, Log]], total: int, *, with_coefficients: bool) -> Path:
    """Join the logs, leaving out the passes that did not move."""
    lengths = np.zeros(total, int)
    places = []
    entries = []
    for index, log in logs:
        moved = np.asarray(log.moved)
        step = lengths[index, None] + np.cumsum(moved, axis=1) - 1
        places.append((index[np.nonzero(moved)[0]], step[moved]))
        entries.append(trees.pick(log, moved))
        lengths[index] += moved.sum(axis=1)
    row, step = trees.join(places)
    log = trees.join(entries)

    def laid_out(values: np.ndarray | jax.Array) -> np.ndarray:
        trace = np.full((total, max(lengths.max(), 1), *values.shape[1:]), np.nan)
        trace[row, step] = values
        return trace

    of_linear = laid_out(log.coefficients).swapaxes(1, 2) if with_coefficients else None
    norms = np.linalg.norm(log.gradient, axis=-1)
    return Path(
        params=laid_out(log.params)[:, None],
        sse=laid_out(log.value)[:, None],
        gradient_norm=laid_out(norms)[:, None],
        coefficients=of_linear,
    )
