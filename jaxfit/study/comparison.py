"""Run several step rules on one problem, and score them alike."""

import dataclasses
import time
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.status import Status
from jaxfit.engine.cache.programs import compile_seconds
from jaxfit.inference.fit import Drawable, Fit, as_frame, checked
from jaxfit.inference.summary import aligned, count_statuses
from jaxfit.inference.warning import silenced
from jaxfit.inputs.arrays import Table
from jaxfit.steps.choose import Step, as_rule

_SAME_SSE = 1e-5
# Below this share of the data's own sum of squares, any two values of the SSE count as zero.
_EXACT = 1e-14
_FORMATS = {
    "converged": ".1%",
    "best": ".1%",
    "wrong_minimum": ".1%",
    "steps": ".4g",
    "evaluations": ".4g",
    "run_seconds": ".3f",
    "compile_seconds": ".1f",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Drawable):
    """Each rule's result, and a table of how they did.

    The table has the shares of series that `converged`, that reached the `best` minimum which
    any rule found, and that converged in a `wrong_minimum`; the median `steps` and
    `evaluations`; the seconds spent running and compiling; and the `failures` by status.
    `plot()` draws convergence curves, or performance profiles if there are no traces.
    """

    fits: Mapping[str, Fit]
    run_seconds: Mapping[str, float]
    compile_seconds: Mapping[str, float]

    @property
    def reached_best(self) -> dict[str, Bool[np.ndarray, "*batch"]]:
        """For each rule, the series on which it ended within 1e-5 of the lowest SSE of any."""
        lowest = lowest_objective(self.fits.values())
        return {name: at_lowest(fit, lowest) for name, fit in self.fits.items()}

    def to_frame(self, library: str = "pandas") -> Any:
        """Return the table with a row for each rule, as a `"pandas"` or `"polars"` frame."""
        return as_frame(self._columns(), library)

    def __repr__(self) -> str:
        columns = [
            [name, *(format(value, _FORMATS.get(name, "")) for value in values)]
            for name, values in self._columns().items()
        ]
        return "\n".join(aligned(list(zip(*columns, strict=True))))

    def __reduce__(self) -> tuple[object, ...]:
        return Comparison, (dict(self.fits), dict(self.run_seconds), dict(self.compile_seconds))

    def _columns(self) -> Table:
        rows = []
        for (name, fit), best in zip(self.fits.items(), self.reached_best.values(), strict=True):
            counts = count_statuses(fit._table["status"])
            failures = [f"{n} {s}" for s, n in counts.items() if s != Status.CONVERGED]
            rows.append(
                {
                    "rule": name,
                    "converged": np.mean(fit.converged),
                    "best": np.mean(best),
                    "wrong_minimum": np.mean(fit.converged & ~best),
                    "steps": np.median(fit.steps),
                    "evaluations": np.median(fit.evaluations),
                    "run_seconds": self.run_seconds[name],
                    "compile_seconds": self.compile_seconds[name],
                    "failures": ", ".join(failures),
                }
            )
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def lowest_objective(fits: Iterable[Fit]) -> Float[np.ndarray, "*batch"]:
    """Return each series' lowest SSE, or robust loss, among fits of the same data."""
    return np.fmin.reduce([fit._table["objective"] for fit in fits])


def at_lowest(fit: Fit, lowest: Float[np.ndarray, "*batch"]) -> Bool[np.ndarray, "*batch"]:
    """Find the series that a fit brought as low."""
    return (fit._table["objective"] <= lowest * (1 + _SAME_SSE)) | (1 - fit.r_squared < _EXACT)


def compare(
    fitter: Callable[..., Fit], rules: Mapping[Any, Step], *, trace: bool = True
) -> Comparison:
    """Run every rule on the same series, starts and stopping test.

    Args:
        fitter: Takes the keywords `step` and `trace` and returns a fit, such as
            `functools.partial(fit_sinusoids, t, y, periods=starts)`.
        rules: Step rules or Optax optimizers, by name.
        trace: Keep every iterate, for the plots. That takes time and memory for each step.

    A rule that had to be compiled is run again to time it. Failures are reported in the table,
    without a warning.
    """
    if not callable(fitter):
        raise TypeError(f"fitter is a {type(fitter).__name__}; expected a function of step, trace")
    if not isinstance(rules, Mapping) or not rules:
        raise TypeError(f"rules is {rules!r}; expected a dict of at least one name and rule")
    for rule in rules.values():
        as_rule(rule)  # A mistake in the last rule should not wait for the others to run.

    def timed(rule: Step) -> tuple[Fit, float, float]:
        began = time.perf_counter()
        compiled = compile_seconds()
        with silenced():
            fit = checked(fitter(step=rule, trace=trace))
        return fit, time.perf_counter() - began, compile_seconds() - compiled

    fits = {}
    running = {}
    compiling = {}
    for name, rule in rules.items():
        fits[name], running[name], compiling[name] = timed(rule)
        if compiling[name]:
            running[name] = timed(rule)[1]
    return Comparison(
        fits=types.MappingProxyType(fits), run_seconds=running, compile_seconds=compiling
    )
