"""How several step rules did on one or more problems."""

import dataclasses
import functools
import importlib
import os
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.atomic import atomic_write
from jaxfit.io.arrays import Table
from jaxfit.public import public
from jaxfit.results.frames import as_frame
from jaxfit.results.result import Drawable, Fit
from jaxfit.results.summary import aligned
from jaxfit.study.resampling import Bootstrap, Estimate, Outcomes
from jaxfit.study.scoring import TOLERANCE, Arrival, Goal, Lows, Minimum, check_tolerance, lows_of
from jaxfit.study.table import SHARES, Runs, as_columns, as_text
from jaxfit.study.tuning import Setting, fit_numbers


@functools.singledispatch
def as_page(comparison: object) -> str:
    """Return a report as HTML. `jaxfit.plot` registers it, as it draws the pictures."""
    raise TypeError(f"there is no report of a {type(comparison).__name__}")


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Drawable):
    """Each rule's result, and a table of how they did. `compare` makes one.

    The table has the shares of series that `converged`, that reached the `best` minimum, and that
    converged in a `wrong_minimum`. Over the runs that reached the best minimum, it has the median
    `steps` and `evaluations` up to that point, and the evaluations then spent on `stopping`.
    It also has the seconds spent running and compiling, the `failures` by status, and each share's
    sampling error, as `best_stderr`. A tuned rule has its `setting`, and `at_end` says whether the
    setting was the first or last of the values.

    Attributes:
        fits: Each rule's result. For several problems the keys are `(problem, rule)`, as they are
            in `run_seconds`, `compile_seconds`, `settings` and `arrivals`.
        run_seconds: The time of one fit of all the series.
        compile_seconds: The time spent compiling for each rule.
        settings: The `value` and `at_end` of each rule that was tuned.
        scored: Marks the series that the table counts, or is None if it counts all. It leaves out
            the series that served for tuning, and those that no rule could begin to fit.
        minimum: The reference: each series' lowest SSE, as it was given or found by a search.
        seeds: The seeds of the starts, the tuning and the rules' keys, where they were used.
        problems: For several problems, the comparison on each.
        arrivals: The `steps` and `evaluations` of each run up to its minimum.
        tolerance: How near the lowest SSE counts as solved.
        budget: The most evaluations that a run could use, or None.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> list(comparison.fits), bool(comparison.reached_best["default"])
    (['default'], True)
    """

    fits: Mapping[Any, Fit]
    run_seconds: Mapping[Any, float]
    compile_seconds: Mapping[Any, float]
    settings: Mapping[Any, Setting] = dataclasses.field(default_factory=dict)
    scored: Bool[np.ndarray, "*batch"] | None = None
    minimum: Minimum | None = None
    seeds: Mapping[str, int] = dataclasses.field(default_factory=dict)
    problems: Mapping[Any, "Comparison"] = dataclasses.field(default_factory=dict)
    arrivals: Mapping[Any, Arrival] = dataclasses.field(default_factory=dict)
    tolerance: float = TOLERANCE
    budget: int | None = None
    _spread: Float[np.ndarray, "*batch"] | None = None
    _lows: Mapping[Any, Lows | None] = dataclasses.field(default_factory=dict)
    _fit_numbers: Int[np.ndarray, "*batch"] | None = None

    @classmethod
    def _of_problems(cls, problems: Mapping[Any, "Comparison"]) -> "Comparison":
        def by_pair(attribute: str) -> dict:
            each = {name: getattr(one, attribute) for name, one in problems.items()}
            return {(name, rule): x for name in each for rule, x in each[name].items()}

        first = next(iter(problems.values()))
        return cls(
            fits=MappingProxyType(by_pair("fits")),
            run_seconds=by_pair("run_seconds"),
            compile_seconds=by_pair("compile_seconds"),
            settings=by_pair("settings"),
            problems=problems,
            arrivals=by_pair("arrivals"),
            tolerance=first.tolerance,
            budget=first.budget,
        )

    @property
    def reached_best(self) -> dict[Any, Bool[np.ndarray, "*batch"]]:
        """For each of `fits`, the series that ended within `tolerance` of the lowest SSE.

        The lowest SSE is the `minimum`, unless a rule has ended lower.
        """
        if self.problems:
            each = {name: one.reached_best for name, one in self.problems.items()}
            return {(name, rule): each[name][rule] for name, rule in self.fits}
        return {rule: self._goal.is_met(x, self._arrival(rule)) for rule, x in self.fits.items()}

    def with_tolerance(self, tolerance: float) -> "Comparison":
        """Return the same runs, scored at another tolerance. Tuned rules keep their settings."""
        check_tolerance(tolerance)
        if tolerance == self.tolerance:
            return self
        if not self._can_change_tolerance:
            raise ValueError(
                f"the comparison was stored without its paths, and so has only the tolerance "
                f"{self.tolerance:g}; run it again"
            )
        if self.problems:
            each = self.problems.items()
            return self._of_problems({name: one.with_tolerance(tolerance) for name, one in each})
        return dataclasses.replace(self, tolerance=tolerance, arrivals={})._with_arrivals()

    def paired(self, a: Any, b: Any) -> Any:
        """Return rule `a` less rule `b` on the same runs, as a pandas table with 95% intervals.

        The row `best` is the difference in the share of runs that are solved. The row
        `evaluations` is the median of the differences in cost, over the runs that both rules
        solve. The columns are `difference`, `lower` and `upper`.

        The interval resamples the problems, and then the starts of each. With fewer than five
        problems it spans little more than their own results, and says little of other problems.
        """
        import pandas as pd

        rows = self._paired(a, b)
        columns = pd.Index(["difference", "lower", "upper"])
        return pd.DataFrame(np.array(list(rows.values())), pd.Index(list(rows)), columns)

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a row for each rule, or each problem and rule, as `"pandas"` or `"polars"`."""
        return as_frame(self._columns(), library)

    def summary(self, library: str = "pandas") -> Any:
        """Return a row for each rule, over the runs of all the problems.

        `at_end` counts the problems on which the chosen value was the first or the last.
        """
        return as_frame(self._summary(), library)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file, with tables, profiles and differences.

        It needs the `plot` extra. Convergence is drawn if the comparison has traces.
        """
        importlib.import_module("jaxfit.plot")  # It registers the page.
        page = as_page(self)
        with atomic_write(path) as file:
            file.write(page.encode(errors="backslashreplace"))

    def __repr__(self) -> str:
        return "\n".join(aligned(as_text(self._summary() if self.problems else self._columns())))

    def __reduce__(self) -> tuple[object, ...]:
        if self.problems:
            return Comparison._of_problems, (dict(self.problems),)
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return Comparison, tuple(dict(x) if isinstance(x, Mapping) else x for x in fields)

    @property
    def _each(self) -> Mapping[Any, "Comparison"]:
        return self.problems or {None: self}

    @property
    def _can_change_tolerance(self) -> bool:
        """Whether it has the lows. A pickle of an earlier release has them only in its traces."""
        each = self._each.values()
        return all(x is not None for one in each for x in one._lows_by_rule.values()) or not (
            self.arrivals
        )

    @functools.cached_property
    def _lows_by_rule(self) -> Mapping[Any, Lows | None]:
        return self._lows or {rule: lows_of(fit) for rule, fit in self.fits.items()}

    @functools.cached_property
    def _goal(self) -> Goal:
        runs = zip(self.fits.values(), self._lows_by_rule.values(), strict=True)
        return Goal.of(runs, self.minimum, self._spread, self.tolerance, self.budget)

    def _arrival(self, rule: Any) -> Arrival:
        return self.arrivals.get(rule) or self._goal.arrival(
            self.fits[rule], self._lows_by_rule[rule]
        )

    def _with_arrivals(self) -> "Comparison":
        return dataclasses.replace(self, arrivals={rule: self._arrival(rule) for rule in self.fits})

    @functools.cached_property
    def _runs(self) -> dict[Any, Runs]:
        """Each rule's scored runs, with those of all the problems end to end."""
        if self.problems:
            each = [one._runs for one in self.problems.values()]
            fields = {rule: zip(*(runs[rule] for runs in each), strict=True) for rule in each[0]}
            return {rule: Runs._make(map(np.concatenate, x)) for rule, x in fields.items()}
        runs = {}
        for (rule, fit), best in zip(self.fits.items(), self.reached_best.values(), strict=True):
            arrival = self._arrival(rule)
            costs = *arrival, fit.evaluations - arrival.evaluations
            columns = fit._table["status"], best, *(np.where(best, x, np.nan) for x in costs)
            runs[rule] = Runs._make(map(self._of_scored, columns))
        return runs

    def _of_scored(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values)[True if self.scored is None else self.scored].ravel()

    def _bootstrap(self, values: Float[np.ndarray, "runs"]) -> Bootstrap:
        """Resample a number for each of the `_runs`."""
        problems = []
        for one in self._each.values():
            numbers = one._fit_numbers
            if numbers is None:
                numbers = fit_numbers(next(iter(one.fits.values())))
            scored = one._of_scored(numbers)
            own, values = np.split(values, [len(scored)])
            problems.append(Outcomes(own, independent=len(np.unique(scored))))
        return Bootstrap(problems)

    def _paired(self, a: Any, b: Any) -> dict[str, Estimate]:
        for name, rule in (("a", a), ("b", b)):
            if rule not in self._runs:
                raise ValueError(f"{name} is {rule!r}; expected one of the rules {[*self._runs]}")
        first, second = self._runs[a], self._runs[b]
        return {
            "best": self._bootstrap(1.0 * first.best - second.best).mean(),
            "evaluations": self._bootstrap(first.evaluations - second.evaluations).median(),
        }

    def _columns(self) -> Table:
        if not self.problems:
            return as_columns(list(self._rows()))
        each = self.problems.items()
        return as_columns([{"problem": name} | row for name, one in each for row in one._rows()])

    def _summary(self) -> Table:
        """Only the starts are a sample, so each problem's sampling errors add in quadrature."""
        by_problem = [list(one._rows()) for one in self._each.values()]
        rows = []
        for (rule, runs), *each in zip(self._runs.items(), *by_problem, strict=True):
            seconds = (sum(row[f"{name}_seconds"] for row in each) for name in ("run", "compile"))
            row = runs.row(rule, *seconds)
            for name in (f"{share}_stderr" for share in SHARES):
                errors = [x[name] * x["runs"] / row["runs"] for x in each if x["runs"]]
                row[name] = np.linalg.norm(errors) if errors else np.float64("nan")
            if self.settings:
                row["at_end"] = sum(one["at_end"] for one in each)
            rows.append(row)
        return as_columns(rows)

    def _rows(self) -> Iterator[dict[str, Any]]:
        for rule, runs in self._runs.items():
            row = runs.row(rule, self.run_seconds[rule], self.compile_seconds[rule])
            if self.settings:
                row["setting"], row["at_end"] = self.settings.get(rule, (None, False))
            yield row
