"""How several step rules did on one or more problems."""

import dataclasses
import functools
import importlib
import os
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.atomic import atomic_write
from jaxfit.io.arrays import Table
from jaxfit.public import public
from jaxfit.results.frames import as_frame
from jaxfit.results.result import Drawable, Fit
from jaxfit.results.summary import aligned, count_statuses
from jaxfit.solver.status import Status
from jaxfit.study.scoring import Arrival, Minimum, at_lowest, lowest_objective, sampling_error
from jaxfit.study.tuning import Setting

_SHARES = "converged", "best", "wrong_minimum"
_FORMATS = {
    **{name + suffix: ".1%" for name in _SHARES for suffix in ("", "_stderr")},
    "steps": ".4g",
    "evaluations": ".4g",
    "stopping": ".4g",
    "run_seconds": ".3f",
    "compile_seconds": ".1f",
}


@functools.singledispatch
def as_page(comparison: object) -> str:
    """Return a report as HTML. `jaxfit.plot` registers it, as it draws the pictures."""
    raise TypeError(f"there is no report of a {type(comparison).__name__}")


class Runs(NamedTuple):
    """One rule's runs that are scored."""

    status: Int[np.ndarray, "runs"]
    best: Bool[np.ndarray, "runs"]
    steps: Float[np.ndarray, "runs"]
    evaluations: Float[np.ndarray, "runs"]
    """With `steps`: those up to the best minimum, or NaN for a run that has missed it."""
    stopping: Float[np.ndarray, "runs"]
    """The evaluations after that."""

    @property
    def shares(self) -> dict[str, Bool[np.ndarray, "runs"]]:
        """The outcomes whose shares the table gives."""
        converged = self.status == Status.CONVERGED
        return dict(zip(_SHARES, (converged, self.best, converged & ~self.best), strict=True))

    def median(self, cost: str) -> np.float64:
        """Return that of one of the costs, over the runs that reached the best minimum."""
        return np.median(getattr(self, cost)[self.best]) if self.best.any() else np.float64("nan")


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Drawable):
    """Each rule's result, and a table of how they did. `compare` makes one.

    The table has the shares of series that `converged`, that reached the `best` minimum, and that
    converged in a `wrong_minimum`. Over the runs that reached the best, it has the median `steps`
    and `evaluations` up to that point, and the evaluations that they then spent on `stopping`.
    It also has the seconds spent running and compiling, the `failures` by status, and each share's
    sampling error, as `best_stderr`. A tuned rule has its `setting`, and `at_end` says if that was
    the first or last of its values.

    Attributes:
        fits: By rule; for several problems, by `(problem, rule)`. So are the next three.
        run_seconds: The time of one fit of all the series.
        compile_seconds: Rules that share a program leave its time to the first of them.
        settings: The `value` and `at_end` of each rule that was tuned.
        scored: Marks the series that the table counts, if others have served for tuning.
        minimum: The reference: each series' lowest SSE, as it was given or found by a search.
        seeds: Those of the starts and of the tuning, where there are any.
        problems: For several problems, the comparison on each.
        arrivals: By rule, the `steps` and `evaluations` of each run up to its minimum.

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

    @classmethod
    def _of_problems(cls, problems: Mapping[Any, "Comparison"]) -> "Comparison":
        def by_pair(attribute: str) -> dict:
            each = {name: getattr(one, attribute) for name, one in problems.items()}
            return {(name, rule): x for name in each for rule, x in each[name].items()}

        return cls(
            fits=MappingProxyType(by_pair("fits")),
            run_seconds=by_pair("run_seconds"),
            compile_seconds=by_pair("compile_seconds"),
            settings=by_pair("settings"),
            problems=problems,
            arrivals=by_pair("arrivals"),
        )

    @property
    def reached_best(self) -> dict[Any, Bool[np.ndarray, "*batch"]]:
        """For each of `fits`, the series that ended within 1e-5 of the lowest SSE.

        That is the `minimum`, unless a rule has ended lower. One of zero counts as 1e-10.
        """
        if self.problems:
            each = {name: one.reached_best for name, one in self.problems.items()}
            return {(name, rule): each[name][rule] for name, rule in self.fits}
        lowest = lowest_objective(self.fits.values(), self.minimum)
        return {name: at_lowest(fit, lowest) for name, fit in self.fits.items()}

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a row for each rule, or each problem and rule, as `"pandas"` or `"polars"`."""
        return as_frame(self._columns(), library)

    def summary(self, library: str = "pandas") -> Any:
        """Return a row for each rule, over the runs of all the problems.

        `at_end` counts the problems on which the chosen value was the first or the last.
        """
        return as_frame(self._summary(), library)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file, with tables, profiles and convergence.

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

    def _runs(self) -> dict[Any, Runs]:
        """Return each rule's scored runs, with those of all the problems end to end."""
        parts: dict[Any, list[Runs]] = {}
        for one in self._each.values():
            scored = True if one.scored is None else one.scored
            for (rule, fit), best in zip(one.fits.items(), one.reached_best.values(), strict=True):
                arrival = one.arrivals.get(rule) or Arrival.of(fit, one.minimum)
                costs = *arrival, fit.evaluations - arrival.evaluations
                fields = fit._table["status"], best, *(np.where(best, x, np.nan) for x in costs)
                runs = Runs._make(np.asarray(x)[scored].ravel() for x in fields)
                parts.setdefault(rule, []).append(runs)
        return {
            rule: Runs._make(map(np.concatenate, zip(*x, strict=True))) for rule, x in parts.items()
        }

    def _columns(self) -> Table:
        if not self.problems:
            return _as_columns(list(self._rows()))
        each = self.problems.items()
        return _as_columns([{"problem": name} | row for name, one in each for row in one._rows()])

    def _summary(self) -> Table:
        """Only the starts are a sample, so each problem's sampling errors add in quadrature."""
        by_problem = [list(one._rows()) for one in self._each.values()]
        rows = []
        for (rule, runs), *each in zip(self._runs().items(), *by_problem, strict=True):
            seconds = (sum(row[f"{name}_seconds"] for row in each) for name in ("run", "compile"))
            row = _row(rule, runs, *seconds)
            for name in (f"{share}_stderr" for share in _SHARES):
                row[name] = np.linalg.norm([x[name] * x["runs"] for x in each]) / row["runs"]
            if self.settings:
                row["at_end"] = sum(one["at_end"] for one in each)
            rows.append(row)
        return _as_columns(rows)

    def _rows(self) -> Iterator[dict[str, Any]]:
        for rule, runs in self._runs().items():
            row = _row(rule, runs, self.run_seconds[rule], self.compile_seconds[rule])
            if self.settings:
                row["setting"], row["at_end"] = self.settings.get(rule, (None, False))
            yield row


def _row(rule: Any, runs: Runs, running: float, compiling: float) -> dict[str, Any]:
    counts = count_statuses(runs.status)
    return {
        "rule": rule,
        **{name: outcomes.mean() for name, outcomes in runs.shares.items()},
        **{name: runs.median(name) for name in ("steps", "evaluations", "stopping")},
        "run_seconds": running,
        "compile_seconds": compiling,
        "failures": ", ".join(f"{n} {s}" for s, n in counts.items() if s != Status.CONVERGED),
        **{f"{name}_stderr": sampling_error(outcomes) for name, outcomes in runs.shares.items()},
        "runs": len(runs.best),
    }


def _as_columns(rows: list[dict[str, Any]]) -> Table:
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
