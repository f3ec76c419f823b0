"""Run several step rules on the same problems."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfit.api.host_work import only_on_host
from jaxfit.batch.cache.programs import compile_seconds
from jaxfit.batch.options import MOST, check_count, under_conditions
from jaxfit.batch.progress import progress_bar
from jaxfit.results.result import Fit, checked
from jaxfit.results.warning import silenced, warn
from jaxfit.solver.status import was_fitted
from jaxfit.steps.choose import Step, as_rule
from jaxfit.steps.tuned import Tuned
from jaxfit.study.results import Comparison
from jaxfit.study.scoring import TOLERANCE, Goal, Lows, Minimum, check_tolerance, lows_of
from jaxfit.study.tuning import Setting, best_of, fit_numbers, for_tuning

FitFunction = Callable[..., Fit]


@only_on_host("solve with each rule")
def compare(
    fitter: FitFunction | Mapping[Any, FitFunction],
    rules: Mapping[Any, Step | Tuned],
    *,
    reference: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    tolerance: float = TOLERANCE,
    budget: int | None = None,
    trace: bool = True,
    eliminate: bool = True,
    seed: int = 0,
    progress: bool | None = None,
) -> Comparison:
    """Run every rule on the same series, starts and stopping test.

    A `Tuned` rule runs each of its values on all the series. A third of each problem's series then
    choose the value, and every rule is scored on the rest. A rule that had to be compiled is run
    again to time it. Failures are reported in the table, without a warning. A series that no rule
    can begin to fit is not scored.

    Args:
        fitter: Takes the keywords `step` and `trace` and returns a fit, such as
            `functools.partial(fit_sinusoids, t, y, periods=starts)`. Or a dict of these by name,
            such as `problems.standard()`.
        rules: Step rules, Optax optimizers or `steps.Tuned`, by name.
        reference: Each series' lowest SSE, or robust loss, if it is known; for several problems, a
            dict of these by name. Where it is None or NaN, a search finds the lowest SSE,
            whichever rules are compared.
        tolerance: A run is solved if its SSE ends within this share of the lowest. If the lowest
            is zero, the residuals must fall to this share of the data's variation, and of their
            size at the start. The result can be scored at other tolerances without running again.
        budget: The most evaluations that a run may use. It replaces the default `max_steps`.
        trace: Keep every iterate, for `plot.landscape` and `plot.convergence`. Scoring needs the
            iterates, so the fitter is always asked for them, and they are otherwise dropped.
        eliminate: If false, `eliminate=False` is passed to the fitters, which must call
            `curve_fit`.
        seed: Chooses the series that tune, and the `Point.key` of rules that draw random numbers.
        progress: Show a bar over the problems; by default only in a terminal or notebook.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> rules = {"default": None, "dogleg": jaxfit.steps.Dogleg()}
    >>> jaxfit.compare(fitter, rules).to_frame().best.tolist()
    [1.0, 1.0]
    """
    fitters = fitter if isinstance(fitter, Mapping) else {None: fitter}
    for one in fitters.values() or [fitter]:
        if not callable(one):
            raise TypeError(f"fitter is a {type(one).__name__}; expected a function of step, trace")
    if not isinstance(rules, Mapping) or not rules:
        raise TypeError(f"rules is {rules!r}; expected a dict of at least one name and rule")
    check_count("seed", seed, 0, 2**63)
    check_tolerance(tolerance)
    if budget is not None:
        check_count("budget", budget, 1, MOST)
    references = reference if isinstance(reference, Mapping) else dict.fromkeys(fitters, reference)
    for name in references.keys() - fitters.keys():
        raise ValueError(f"reference has the key {name!r}; expected the names of the problems")
    options = {"trace": True} if eliminate else {"trace": True, "eliminate": False}
    contest = _Contest(
        rules=rules,
        options=options,
        tolerance=tolerance,
        budget=budget,
        seed=seed,
        keeps_traces=trace,
    )
    for step in (step for steps in contest.steps.values() for step in steps):
        as_rule(step)  # A mistake in the last rule should not wait for the others to run.
    if not isinstance(fitter, Mapping):
        return contest.run(fitter, references.get(None))
    each = {}
    with progress_bar(len(fitters), progress, "problems") as advance:
        for name, one in fitters.items():
            each[name] = contest.run(one, references.get(name))
            advance(1)
    return Comparison._of_problems(each)


class _Run(NamedTuple):
    """One call of the fitter."""

    fit: Fit
    lows: Lows | None
    seconds: float
    compiling: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Contest:
    """The rules, and the terms on which they meet every problem."""

    rules: Mapping[Any, Step | Tuned]
    options: dict[str, bool]
    tolerance: float
    budget: int | None
    seed: int
    keeps_traces: bool

    @functools.cached_property
    def steps(self) -> dict[Any, list[Step]]:
        """Each rule at each of its values."""
        return {
            name: list(map(rule.make, rule.values)) if isinstance(rule, Tuned) else [rule]
            for name, rule in self.rules.items()
        }

    def run(self, fitter: FitFunction, reference: ArrayLike | None) -> Comparison:
        """Compare the rules on one problem."""
        problem = fitter.func if isinstance(fitter, functools.partial) else fitter
        if reference is None:
            reference = getattr(problem, "minimum", None)
        runs: dict[Any, _Run] = {}
        settings = {}
        tuning = None
        for name, steps in self.steps.items():
            tried = [self._timed(fitter, step) for step in steps]
            if not runs:
                first = tried[0].fit
                minimum = self._minimum(fitter, reference, first)
                spread = first._source.spread_about_mean() if first._source else None
            chosen = 0
            if isinstance(rule := self.rules[name], Tuned):
                tuning = for_tuning(tried[0].fit, self.seed) if tuning is None else tuning
                results = [(run.fit, run.lows) for run in tried]
                goal = Goal.of(results, minimum, spread, self.tolerance, self.budget)
                chosen = best_of(results, goal, tuning)
                at_end = chosen in (0, len(steps) - 1)
                settings[name] = Setting(value=list(rule.values)[chosen], at_end=at_end)
            run = tried[chosen]
            if run.compiling:
                run = run._replace(seconds=self._timed(fitter, steps[chosen]).seconds)
            runs[name] = run._replace(compiling=sum(one.compiling for one in tried))
        scored = np.any([was_fitted(run.fit._table["status"]) for run in runs.values()], axis=0)
        scored = scored if tuning is None else scored & ~tuning
        seeds = {"starts": getattr(problem, "seed", None)}
        seeds |= {"tuning": self.seed if settings else None, "rules' keys": self.seed}
        return Comparison(
            fits=MappingProxyType({name: run.fit for name, run in runs.items()}),
            run_seconds={name: run.seconds for name, run in runs.items()},
            compile_seconds={name: run.compiling for name, run in runs.items()},
            settings=settings,
            scored=None if scored.all() else scored,
            minimum=minimum,
            seeds={name: seed for name, seed in seeds.items() if seed is not None},
            tolerance=self.tolerance,
            budget=self.budget,
            _spread=spread,
            _lows={name: run.lows for name, run in runs.items()},
            _fit_numbers=fit_numbers(first),
        )._with_arrivals()

    def _timed(self, fitter: FitFunction, step: Step) -> _Run:
        began = time.perf_counter()
        compiled = compile_seconds()
        with silenced(), under_conditions(seed=self.seed, budget=self.budget):
            fit = checked(fitter(step=step, **self.options))
        seconds = time.perf_counter() - began
        return _Run(
            fit=fit if self.keeps_traces else fit._without_trace(),
            lows=lows_of(fit),
            seconds=seconds,
            compiling=compile_seconds() - compiled,
        )

    def _minimum(self, fitter: FitFunction, reference: ArrayLike | None, fit: Fit) -> Minimum:
        """Check the reference against the series of a fit, and search wherever it is unknown."""
        given = np.array(np.nan if reference is None else reference, float)
        if given.shape not in ((), fit.shape):
            raise ValueError(
                f"reference has shape {given.shape}; expected one number, or the batch's "
                f"{fit.shape}"
            )
        if len(impossible := given[(given < 0) | np.isinf(given)]):
            raise ValueError(
                f"reference has the value {impossible[0]}; expected a finite SSE of 0 or more"
            )
        if not np.any(np.isnan(given) & was_fitted(fit._table["status"])):
            return given if given.shape else float(given)
        try:
            found = fit._require_source("a search").lowest_objective()
        except ValueError as error:
            warn(f"the best minimum is only the default rule's; pass reference, because {error}")
            with silenced():
                found = checked(fitter(step=None, **self.options))._table["objective"]
        return np.where(np.isnan(given), found, given)
