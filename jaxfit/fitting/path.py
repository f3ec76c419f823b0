"""The path that every fit takes, and what a model family supplies to it."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import Generic

import numpy as np

from jaxfit.core.model import Model
from jaxfit.engine.contract import Estimates, Starts, of_group
from jaxfit.engine.driver import Driver
from jaxfit.engine.options import Options
from jaxfit.engine.plan import is_one_row
from jaxfit.engine.run import map_chunks
from jaxfit.inputs import trees
from jaxfit.inputs.batch import Batch, Chunk
from jaxfit.results.fields import Fields, fields_of, with_variance
from jaxfit.results.fit import Result, Source
from jaxfit.results.warning import warn_of_failures

_LINEAR_EFFORT = 1 / 16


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

    def effort(self, batch: Batch) -> int:
        """Return the work of finding starts, counted in fits. Refuse what is too much."""
        return 1


def fit_family(
    family: Family[Result],
    batch: Batch,
    options: Options,
    given: Starts | None = None,
    *,
    warn: bool = True,
) -> Result:
    """Fit every series, from the `given` starts or from those that the family finds."""
    job = _Job(family, Driver(options, is_one_row(options.groups, batch.shape)))
    run = functools.partial(
        map_chunks, batch=batch, pad=family.model.pointwise, threads=family.threads
    )
    effort: float = family.effort(batch) if given is None else 1
    if given and not given.params.size and batch.shares_times:
        effort = _LINEAR_EFFORT
    fields = with_variance(run(job.fit, options=options, given=given, effort=effort))

    known: Fields = {}

    def stable_epsilon() -> np.ndarray:
        if not known:
            starts = given or Starts.at(fields["params"].reshape(batch.size, -1))
            local = dataclasses.replace(options, executor=None)  # By now it may have been closed.
            known.update(run(job.stable_epsilon, options=local, given=starts))
        return known["epsilon"]

    source = Source(batch, family.model, stable_epsilon, np.arange(batch.size).reshape(batch.shape))
    result = family.result(fields | {"origin": batch.origin}, batch)
    result._attach(batch.labels, source)
    return warn_of_failures(result) if warn else result


@dataclasses.dataclass(frozen=True)
class _Job:
    """The work on each chunk."""

    family: Family
    driver: Driver

    def fit(self, chunk: Chunk, given: Starts | None) -> Iterator[tuple[Chunk, Fields]]:
        family, driver, model = self.family, self.driver, self.family.model
        with np.errstate(all="ignore"):  # A series that cannot be fitted is NaN throughout.
            for starts in family.take_starts(given) if given else family.find_starts(chunk, driver):
                for rows, estimates in driver.fit_in_parts(model, chunk.pick(starts.rows), starts):
                    own = starts if len(rows) == len(starts.rows) else starts.pick(rows)
                    part = chunk.pick(own.rows)
                    if second := family.second_starts(part, given, estimates, driver):
                        estimates = self._lower_of(estimates, model, part, second)
                    yield part, family.state(estimates, own, part)

    def stable_epsilon(self, chunk: Chunk, given: Starts | None) -> Iterator[tuple[Chunk, Fields]]:
        assert given is not None
        for starts in self.family.take_starts(given):
            model, part = self.family.model, chunk.pick(starts.rows)
            yield part, {"epsilon": self.driver.stable_epsilon(model, part, starts)}

    def _lower_of(self, first: Estimates, model: Model, chunk: Chunk, starts: Starts) -> Estimates:
        second = self.driver.fit(model, chunk.pick(starts.rows), starts)
        before, after = of_group(first.objective[starts.rows]), of_group(second.objective)
        lower = np.isfinite(after) & ~(after > before * (1 + 1e-9))
        first.evaluations[starts.rows] += second.evaluations
        second.evaluations[:] = first.evaluations[starts.rows]
        return trees.store(first, starts.rows[lower], trees.pick(second, lower))
