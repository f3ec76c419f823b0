"""What a kind of model supplies to the path of a fit."""

import abc
from collections.abc import Iterator
from typing import Generic

import jax
import numpy as np

from jaxfit.engine.contract import BatchModel, Estimates
from jaxfit.engine.driver import Driver
from jaxfit.engine.starts import Starts
from jaxfit.fitting.attempt import Attempt
from jaxfit.fitting.checking import Claim
from jaxfit.inference.curve import Curve
from jaxfit.inference.fields import Fields, fields_of
from jaxfit.inference.fit import Result
from jaxfit.inputs.batch import Batch
from jaxfit.inputs.chunk import Chunk


class Family(abc.ABC, Generic[Result]):
    """It goes to the workers with every chunk, so it holds nothing that grows with the batch."""

    model: BatchModel

    def starts(self, chunk: Chunk, given: Starts | None, driver: Driver) -> Iterator[Starts]:
        """Yield starts as the model takes them, in parts if rows differ in their parameters."""
        assert given is not None
        yield given

    def improved(self, attempt: Attempt, given: Starts | None) -> Estimates:
        """Return the estimates after any further tries. `given` is what `starts` was given."""
        return attempt.estimates

    def state(self, estimates: Estimates, starts: Starts, chunk: Chunk) -> Fields:
        """Return the estimates as users read them."""
        return fields_of(estimates)

    @abc.abstractmethod
    def result(self, fields: Fields, batch: Batch) -> Result:
        """Wrap the fields of the whole batch."""

    def claim(self, fields: Fields, precision: str) -> Claim | None:
        """Return what a result says of a user's own code, if it rests on any."""
        return None

    def values(self, curve: Curve, fields: Fields, chunk: Chunk) -> np.ndarray:
        """Return the fitted model at the points of lone series."""
        return curve.evaluate(fields, jax.tree.map(lambda x: x[:, 0], chunk.predictors))
