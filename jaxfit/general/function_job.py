"""Fit a function with its linear parameters eliminated, and without that where it fails."""

import dataclasses
from typing import Any

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.batch.data import Chunk
from jaxfit.batch.run import store
from jaxfit.core.status import Status
from jaxfit.engine.driver import Driver
from jaxfit.general.model import Tracer
from jaxfit.results.assemble import with_statistics

_WORTH_RETRYING = (Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE, Status.BAD_START)


@dataclasses.dataclass(frozen=True)
class FunctionJob:
    """The work on each chunk. Its starts and bounds are those of all the parameters."""

    reduced: Tracer
    unreduced: Tracer | None
    """The problem to fall back on, if any."""
    linear: tuple[int, ...]
    driver: Driver

    @property
    def nonlinear(self) -> list[int]:
        """The places of the parameters that are not eliminated."""
        return [j for j in range(self.reduced.p + len(self.linear)) if j not in self.linear]

    def fit(self, chunk: Chunk, inputs: Table) -> Table:
        """Fit the chunk."""
        table = self.driver.fit(*self._arguments(chunk, inputs))
        failed = np.flatnonzero(np.isin(table["status"], _WORTH_RETRYING))
        if self.unreduced is not None and len(failed):
            self._retry(self.unreduced, chunk, inputs, table, failed)
        order = np.argsort([*self.nonlinear, *self.linear])
        table = with_statistics(table, self.driver.options.absolute_sigma)
        for prefix in ("", "stderr_"):
            parts = table[f"{prefix}params"], table[f"{prefix}coefficients"]
            table[f"{prefix}popt"] = np.concatenate(parts, axis=-1)[..., order]
        return table | {"pcov": table["covariance"][..., order[:, None], order]}

    def stable_epsilon(self, chunk: Chunk, inputs: Table) -> Table:
        """Find the largest stable fixed step."""
        return self.driver.stable_epsilon(*self._arguments(chunk, inputs))

    def _retry(
        self, unreduced: Tracer, chunk: Chunk, inputs: Table, table: Table, rows: np.ndarray
    ) -> None:
        """Let the linear starts guide these rows to a basin, and finish on the reduced problem."""
        chunk, inputs = chunk.pick(rows), {name: x[rows] for name, x in inputs.items()}
        model, bounds = unreduced.model(chunk.y.shape[-1]), (inputs["lower"], inputs["upper"])
        patient = self.driver.with_default_rule(max_steps=10 * self.driver.options.max_steps)
        guide = patient.fit(model, chunk, inputs["start"], bounds)
        again = self.driver.fit(*self._arguments(chunk, inputs | {"start": guide["params"]}))
        before = table["objective"][rows]
        better = np.isfinite(again["objective"]) & ~(again["objective"] > before * (1 + 1e-9))
        spent = table["evaluations"][rows] + guide["evaluations"] + again["evaluations"]
        store(table, {name: x[better] for name, x in again.items()}, rows[better], len(rows))
        table["evaluations"][rows] = spent

    def _arguments(self, chunk: Chunk, inputs: Table) -> tuple[Any, ...]:
        start, lower, upper = (inputs[k][..., self.nonlinear] for k in ("start", "lower", "upper"))
        return self.reduced.model(chunk.y.shape[-1]), chunk, start, (lower, upper)
