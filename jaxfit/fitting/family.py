"""What a model family supplies to the path of a fit."""

import abc
from collections.abc import Iterator
from typing import Generic

import jax
import numpy as np

from jaxfit.core.model import Model
from jaxfit.engine.contract import Estimates, Starts
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import Options
from jaxfit.engine.run import Job, map_chunks
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields, fields_of
from jaxfit.results.fit import Result


class Family(abc.ABC, Generic[Result]):
    """It goes to the workers with every chunk, so it holds nothing that grows with the batch."""

    model: Model

    @property
    def threads(self) -> bool:
        """Whether chunks may be fitted side by side."""
        return True

    @abc.abstractmethod
    def result(self, fields: Fields, batch: Batch) -> Result:
        """Wrap the fields of the whole batch."""

    def find_starts(self, chunk: Chunk, driver: Driver) -> Iterator[Starts]:
        """Yield starts for a chunk that has none, in parts if rows differ in their parameters."""
        raise NotImplementedError(f"{type(self).__name__} needs to be given starts")

    def take_starts(self, given: Starts) -> Iterator[Starts]:
        """Yield the caller's starts as the model takes them."""
        yield given

    def second_starts(
        self, chunk: Chunk, given: Starts | None, estimates: Estimates, driver: Driver
    ) -> Starts | None:
        """Return other starts for rows that failed. The lower of the two fits is kept."""
        return None

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        """Return the estimates as users read them."""
        return fields_of(estimates)

    def finished(self, fields: Fields) -> Fields:
        """Add the fields that are only views of others, and so are not worth gathering."""
        return fields

    def effort(self, batch: Batch) -> int:
        """Return the work of finding starts, counted in fits. Refuse what is too much."""
        return 1

    def solution(self, fields: Fields) -> np.ndarray:
        """Return a finished fit as the starts that a caller would give."""
        return fields["params"]

    def values(self, curve: Curve, fields: Fields, chunk: Chunk) -> np.ndarray:
        """Return the fitted model at the points of lone series."""
        return curve.evaluate(fields, jax.tree.map(lambda x: x[:, 0], chunk.predictors))

    def over_chunks(
        self,
        job: Job[Fields],
        batch: Batch,
        options: Options,
        given: Starts | None,
        effort: float = 1,
    ) -> Fields:
        """Do a job on the whole batch, in chunks that suit the model."""
        pad, threads = self.model.pointwise, self.threads
        return map_chunks(job, batch, options, given, pad=pad, effort=effort, threads=threads)
