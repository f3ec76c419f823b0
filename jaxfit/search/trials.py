"""Fit each row from many starts, roughly, to see which is worth finishing."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.solver.status import Status

# This bounds the memory of the series that are repeated for their starts.
_POINTS_AT_ONCE = 2**21


class Trials(NamedTuple):
    """Where each start led, or NaN if it was not fitted."""

    params: Float[np.ndarray, "rows tries p"]
    objective: Float[np.ndarray, "rows tries"]
    sse: Float[np.ndarray, "rows tries"]
    rounding: Float[np.ndarray, "rows tries"]
    coefficients: Float[np.ndarray, "rows tries members m"]
    is_sound: Bool[np.ndarray, "rows tries"]
    """Whether the fit ended with its terms apart, and so did not need the stable solver."""
    score: Float[np.ndarray, "rows tries"]
    """The rank of each trial: its objective or the evidence against it, and infinite for NaN."""

    def at(self, places: Indices) -> "Trials":
        """Return one trial of each row, or several for `places` with a second axis."""
        rows, tries = self.score.shape
        # One index is several times as quick as two.
        flat = places + tries * np.arange(rows).reshape(-1, *[1] * (places.ndim - 1))
        return Trials._make(
            field.reshape(rows * tries, *field.shape[2:]).take(flat, axis=0) for field in self
        )


def try_starts(
    solver: ChunkSolver,
    model: BatchModel,
    chunk: Chunk,
    starts: Float[np.ndarray, "rows tries p"],
    bounds: tuple[Float[np.ndarray, "rows #p"], ...] = (),
    may_use_stable: Bool[np.ndarray, "rows tries"] | None = None,
    box: Float[np.ndarray, "rows members 2 m"] | None = None,
) -> Trials:
    """Fit from every start that is finite."""
    rows, tries, p = starts.shape

    def unknown(*shape: int) -> np.ndarray:
        return np.full((rows, tries, *shape), np.nan)

    trials = Trials(
        params=unknown(p),
        objective=unknown(),
        sse=unknown(),
        rounding=unknown(),
        coefficients=unknown(chunk.y.shape[1], model.width(p)),
        is_sound=np.zeros((rows, tries), bool),
        score=unknown(),
    )
    owners, places = np.nonzero(np.isfinite(starts).all(axis=-1))
    each = max(_POINTS_AT_ONCE // (chunk.y.shape[1] * chunk.length), 1)
    for first in range(0, len(owners), each):
        owner, _ = some = owners[first : first + each], places[first : first + each]
        tried = Starts.at(starts[some], *(side[owner] for side in bounds))
        if box is not None:
            tried = dataclasses.replace(tried, box=box[owner])
        fit = solver.fit(
            model, chunk.pick(owner), tried, may_use_stable is None or may_use_stable[some]
        )
        fitted = np.isfinite(fit.sse)
        trials.sse[some] = np.where(fitted.any(axis=1), fit.sse.sum(axis=1, where=fitted), np.nan)
        trials.params[some] = of_group(fit.params)
        trials.objective[some] = of_group(fit.objective)
        trials.rounding[some] = of_group(fit.rounding)
        trials.is_sound[some] = (fitted & (fit.status != Status.DEGENERATE)).any(axis=1)
        trials.coefficients[some] = fit.coefficients
    return trials._replace(score=np.where(np.isfinite(trials.objective), trials.objective, np.inf))
