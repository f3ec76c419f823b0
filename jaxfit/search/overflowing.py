"""Leave out of a group the members on which the model overflows at its start."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.contract import BatchModel
from jaxfit.batch.starts import MemberStarts, Starts
from jaxfit.io import trees
from jaxfit.io.chunk import Chunk
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import Status, was_fitted


def fit_the_others(
    solver: ChunkSolver, model: BatchModel, chunk: Chunk, starts: Starts, fit: Estimates
) -> tuple[Chunk, Estimates, Bool[np.ndarray, "rows members"]]:
    """Where a group could not begin, fit it again without the members that cannot begin alone.

    Return the chunk without their points, the new fit, and those members.
    """
    overflows = np.zeros(chunk.series.shape, bool)
    members = chunk.series.shape[1]
    is_one_row = members > 1 and not isinstance(starts, MemberStarts)
    if not (
        is_one_row and len(rows := np.flatnonzero((fit.status == Status.BAD_START).any(axis=1)))
    ):
        return chunk, fit, overflows
    each = starts.pick(rows.repeat(members))
    if starts.box is not None:
        each = dataclasses.replace(each, box=starts.box[rows].reshape(-1, 1, *starts.box.shape[2:]))
    no_steps = solver.auxiliary(max_steps=0, tol=None)
    status = no_steps.fit(model, chunk.pick(rows).alone(), each).status.reshape(len(rows), members)
    overflows[rows] = (status == Status.BAD_START) & was_fitted(status).any(axis=1, keepdims=True)
    if not len(rows := np.flatnonzero(overflows.any(axis=1))):
        return chunk, fit, overflows
    chunk = chunk._replace(y=np.where(overflows[..., None], np.nan, chunk.y))
    again = solver.fit(model, chunk.pick(rows), starts.pick(rows)).after(fit.evaluations[rows])
    return chunk, trees.store(fit, rows, again), overflows
