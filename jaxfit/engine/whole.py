"""Drive a whole fit's program over a chunk, until every row has ended.

Rows run a few passes at a time. Those left are packed together for the next round, so a slow
series holds up no others, and an interrupt is seen between calls.
"""

import dataclasses
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfit.core.state import Log
from jaxfit.core.status import RUNNING
from jaxfit.engine.contract import BatchModel, Estimates
from jaxfit.engine.kernel import Advance
from jaxfit.engine.layout import OneByOne, Vmapped
from jaxfit.engine.starts import Starts
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices, as_slice, spread
from jaxfit.inputs.chunk import Chunk

# The passes of a first call. Later ones are sized to last about this long.
_FIRST_PASSES = 10
_CALL_SECONDS = 0.25


class Whole(NamedTuple):
    """A kernel, how to run it, and what its rows share."""

    kernel: Advance
    layout: OneByOne | Vmapped
    shared: Float[np.ndarray, "size"]

    def finish(
        self,
        model: BatchModel,
        chunk: Chunk,
        starts: Starts,
        fixed: Float[np.ndarray, "rows header"],
        logs: list[tuple[Indices, Log]],
    ) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates. A traced kernel adds to the logs."""
        kernel, layout, shared = self
        total = len(starts.params)
        of_outcome, of_state = kernel.packings
        split = of_outcome.size
        size = layout.rows_at_once(chunk.length)
        hosted = model.runs_in_python
        trials = starts
        results = np.empty((total, split))
        passes = 1 if hosted else _FIRST_PASSES
        # All zeros is the state at the start.
        pending = np.arange(total)
        states = spread(np.zeros(()), (total, of_state.size))
        while True:
            shared[:2] = (passes if len(pending) <= layout.block else 1, passes)
            slowest = 1e-6
            unfinished = []
            for first in range(0, len(pending), size):
                index = pending[first : first + size]
                began = time.perf_counter()
                rows = as_slice(index)
                vectors = fixed[rows], states[first : first + size]
                part = chunk.pick(index)
                if hosted:
                    part = model.linearise(part, trials.pick(index), trials is starts)
                packed = layout.run(kernel, shared, vectors, part)
                slowest = max(slowest, time.perf_counter() - began)
                results[rows] = packed[:, :split]
                if (running := packed[:, 0] == RUNNING).any():
                    unfinished.append((index[running], packed[running, split:]))
                if kernel.traced and (log := of_outcome.unpack_rows(packed[:, :split]).log):
                    logs.append((index, log))
            if not unfinished:
                break
            pending, states = trees.join(unfinished)
            if hosted:
                trials = dataclasses.replace(
                    starts, params=np.asarray(of_outcome.unpack_rows(results).trial)
                )
                continue
            # Timing only decides where the loop pauses, never what it computes.
            affordable = max(int(passes * _CALL_SECONDS / slowest), 1)
            passes = min(affordable, 3 * passes, kernel.most_passes)
        ends, estimates, *_ = of_outcome.unpack_rows(results)
        return np.asarray(ends), estimates
