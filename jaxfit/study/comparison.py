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
from jaxfit.batch.options import check_count
from jaxfit.batch.progress import progress_bar
from jaxfit.results.result import Fit, checked
from jaxfit.results.warning import silenced
from jaxfit.steps.choose import Step, as_rule
from jaxfit.steps.tuned import Tuned
from jaxfit.study.results import Comparison
from jaxfit.study.scoring import Arrival, Minimum, searched_minimum
from jaxfit.study.tuning import Setting, best_of, for_tuning

FitFunction = Callable[..., Fit]


@only_on_host("solve with each rule")
def compare(
    fitter: FitFunction | Mapping[Any, FitFunction],
    rules: Mapping[Any, Step | Tuned],
    *,
    reference: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    trace: bool = True,
    eliminate: bool = True,
    seed: int = 0,
    progress: bool | None = None,
) -> Comparison:
    """Run every rule on the same series, starts and stopping test.

    If any rule is `Tuned`, a third of each problem's series choose its value, and every rule is
    scored on the rest. A rule that had to be compiled is run again to time it. Failures are
    reported in the table, without a warning.

    Args:
        fitter: Takes the keywords `step` and `trace` and returns a fit, such as
            `functools.partial(fit_sinusoids, t, y, periods=starts)`. Or a dict of these by name,
            such as `problems.standard()`.
        rules: Step rules, Optax optimizers or `steps.Tuned`, by name.
        reference: Each series' lowest SSE, or robust loss, if it is known; for several problems, a
            dict of these by name. Otherwise a search finds it, whichever rules are compared.
        trace: Keep every iterate, for the plots. The rules are always run with a trace, which shows
            when they arrive, and without this each one is dropped once it has been read.
        eliminate: If false, that is passed on to the fitters, which must be of `curve_fit`.
        seed: For the choice of the series that tune.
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
    references = reference if isinstance(reference, Mapping) else dict.fromkeys(fitters, reference)
    for name in references.keys() - fitters.keys():
        raise ValueError(f"reference has the key {name!r}; expected the names of the problems")
    options = {"trace": True} if eliminate else {"trace": True, "eliminate": False}
    contest = _Contest(rules=rules, options=options, seed=seed, keeps_traces=trace)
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
    fit: Fit
    seconds: float
    compiling: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Contest:
    rules: Mapping[Any, Step | Tuned]
    options: dict[str, bool]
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
        known = getattr(problem, "minimum", None)
        runs: dict[Any, _Run] = {}
        arrivals = {}
        settings = {}
        tuning = minimum = None
        for name, steps in self.steps.items():
            tried = [self._timed(fitter, step) for step in steps]
            if not runs:
                minimum = _minimum(known if reference is None else reference, tried[0].fit)
            place = 0
            if isinstance(rule := self.rules[name], Tuned):
                tuning = for_tuning(tried[0].fit, self.seed)
                own = None if minimum is None else np.broadcast_to(minimum, tuning.shape)[tuning]
                place = best_of([run.fit[tuning] for run in tried], own)
                at_end = place in (0, len(steps) - 1)
                settings[name] = Setting(value=list(rule.values)[place], at_end=at_end)
            run = tried[place]
            arrivals[name] = Arrival.of(run.fit, minimum)
            seconds = self._timed(fitter, steps[place]).seconds if run.compiling else run.seconds
            fit = run.fit if self.keeps_traces else run.fit._without_trace()
            runs[name] = _Run(fit, seconds, sum(one.compiling for one in tried))
        seeds = {
            "starts": getattr(problem, "seed", None),
            "tuning": self.seed if settings else None,
        }
        return Comparison(
            fits=MappingProxyType({name: run.fit for name, run in runs.items()}),
            run_seconds={name: run.seconds for name, run in runs.items()},
            compile_seconds={name: run.compiling for name, run in runs.items()},
            settings=settings,
            scored=None if tuning is None else ~tuning,
            minimum=minimum,
            arrivals=arrivals,
            seeds={name: seed for name, seed in seeds.items() if seed is not None},
        )

    def _timed(self, fitter: FitFunction, step: Step) -> _Run:
        began = time.perf_counter()
        compiled = compile_seconds()
        with silenced():
            fit = checked(fitter(step=step, **self.options))
        seconds = time.perf_counter() - began
        return _Run(fit=fit, seconds=seconds, compiling=compile_seconds() - compiled)


def _minimum(reference: ArrayLike | None, fit: Fit) -> Minimum | None:
    """Check the reference against the series of a fit, or else search for it."""
    if reference is None:
        return searched_minimum(fit)
    values = np.array(reference, float)
    if values.shape not in ((), fit.shape):
        raise ValueError(
            f"reference has shape {values.shape}; expected one number, or the batch's {fit.shape}"
        )
    if np.any(values < 0):
        raise ValueError(
            f"reference has the value {np.nanmin(values)}; expected an SSE of 0 or more"
        )
    return values if values.shape else float(values)
