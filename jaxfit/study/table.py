"""The table of a comparison: a row of figures for some runs of one rule."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.io.arrays import Table
from jaxfit.results.summary import count_statuses
from jaxfit.solver.status import Status
from jaxfit.study.resampling import sampling_error

SHARES = "converged", "best", "wrong_minimum"
_FORMATS = {
    **{name + suffix: ".1%" for name in SHARES for suffix in ("", "_stderr")},
    "steps": ".4g",
    "evaluations": ".4g",
    "stopping": ".4g",
    "run_seconds": ".3f",
    "compile_seconds": ".1f",
}


class Runs(NamedTuple):
    """The runs of one rule that are scored."""

    status: Int[np.ndarray, "runs"]
    best: Bool[np.ndarray, "runs"]
    steps: Float[np.ndarray, "runs"]
    """The steps up to the best minimum, or NaN for a run that has missed it."""
    evaluations: Float[np.ndarray, "runs"]
    """The evaluations of those steps."""
    stopping: Float[np.ndarray, "runs"]
    """The evaluations after those steps."""

    def row(self, rule: Any, run_seconds: float, compile_seconds: float) -> dict[str, Any]:
        """Return the shares of these runs, and the median costs of those that are solved."""
        converged = self.status == Status.CONVERGED
        shares = dict(zip(SHARES, (converged, self.best, converged & ~self.best), strict=True))
        costs = {"steps": self.steps, "evaluations": self.evaluations, "stopping": self.stopping}
        counts = count_statuses(self.status)
        unknown = np.float64("nan")
        return {
            "rule": rule,
            **{name: x.mean() if len(x) else unknown for name, x in shares.items()},
            **{
                k: np.median(x[self.best]) if self.best.any() else unknown for k, x in costs.items()
            },
            "run_seconds": run_seconds,
            "compile_seconds": compile_seconds,
            "failures": ", ".join(f"{n} {s}" for s, n in counts.items() if s != Status.CONVERGED),
            **{f"{name}_stderr": sampling_error(outcomes) for name, outcomes in shares.items()},
            "runs": len(self.best),
        }


def as_columns(rows: list[dict[str, Any]]) -> Table:
    """Turn rows into arrays. A column of mixed types, such as the settings, holds objects."""

    def column(name: str) -> np.ndarray:
        values = [row[name] for row in rows]
        is_plain = len(set(map(type, values))) == 1 and np.isscalar(values[0])
        return np.array(values) if is_plain else np.fromiter(values, object)

    return {name: column(name) for name in rows[0]}


def as_text(columns: Table) -> list[tuple[str, ...]]:
    """Return the headings and the rows for people, with the error of `best` after the rest."""
    hidden = "converged_stderr", "wrong_minimum_stderr"

    def text(name: str, value: Any) -> str:
        if value is None or value is np.False_ or (isinstance(value, float) and np.isnan(value)):
            return ""
        plain = ".4g" if name == "setting" and isinstance(value, float) else ""
        return "yes" if value is np.True_ else format(value, _FORMATS.get(name, plain))

    cells = [
        [name, *(text(name, x) for x in columns[name])] for name in columns if name not in hidden
    ]
    return list(zip(*cells, strict=True))
