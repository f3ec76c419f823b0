"""Tuned step rules on the standard problems, with and without elimination, beside SciPy.

It prints the tables of the manual, and writes a report of each half to the folder `build`.
"""

import concurrent.futures
import functools
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import optax
import scipy.optimize

import jaxfit
from benchmarks.figures import save
from benchmarks.report import print_machine, print_table, race
from benchmarks.workloads import w1
from jaxfit import plot, problems, steps
from jaxfit.batch.workers import cores
from jaxfit.study.results import Comparison

BUDGET, TOLERANCE = 2000, 1e-5
REPORTS = Path(__file__).parents[1] / "build"
DAMPINGS = [1e-6, 1e-3, 1, 1e3]
RULES = {
    "Levenberg-Marquardt, as by default": steps.LevenbergMarquardt(),
    "Levenberg-Marquardt": steps.Tuned(steps.LevenbergMarquardt, DAMPINGS),
    "geodesic": steps.Tuned(steps.Geodesic, DAMPINGS),
    "dogleg": steps.Tuned(steps.Dogleg, [1e-2, 1e-1, 1, 100]),
    "Gauss-Newton": steps.GaussNewton(),
    "Newton": steps.Newton(),
    "L-BFGS": optax.lbfgs(),
    "conjugate gradients": steps.ConjugateGradient(),
    "Barzilai-Borwein": steps.BarzilaiBorwein(),
    "backtracking": steps.Tuned(steps.Backtracking, [0.1, 0.3, 0.5, 0.8]),
    "Adam": steps.Tuned(optax.adam, np.logspace(-3, 1, 5)),
    "fixed step": steps.Tuned(optax.sgd, [1e-3, 1e-2, 0.1, 0.3, 1, 3]),
}


def by_scipy(problem, start, method):
    """Return the evaluations up to the minimum and after it, or NaN if the run ends elsewhere.

    As in jaxfit, an evaluation includes its Jacobian.
    """
    seen = {}

    def residuals(params):
        return problem.f(problem.x, *params) - problem.y

    def noted(params):
        found = residuals(params)
        seen[params.tobytes()] = found @ found
        return found

    def jacobian(params):
        step = np.finfo(float).eps ** 0.5 * np.maximum(np.abs(params), 1)
        return scipy.optimize.approx_fprime(params, residuals, step)

    # This is the test of `compare`, for which a minimum of zero has a scale.
    scale = np.fmin(np.sum(residuals(start) ** 2), problem.y.var() * len(problem.y))
    enough = problem.minimum * (1 + TOLERANCE) or TOLERANCE**2 * scale
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    try:
        end = scipy.optimize.least_squares(
            noted, start, jacobian, method=method, max_nfev=BUDGET, **tight
        )
    except ValueError:  # The start is not finite.
        return np.nan, np.nan
    if not 2 * end.cost <= enough:
        return np.nan, np.nan
    arrival = 1 + np.argmax(np.array(list(seen.values())) <= enough)
    return arrival, len(seen) - arrival


def one_problem(name):
    warnings.simplefilter("ignore")
    problem = problems.standard()[name]
    terms = {"tolerance": TOLERANCE, "budget": BUDGET, "trace": False}
    both = [jaxfit.compare(problem, RULES, eliminate=x, **terms) for x in (True, False)]
    starts = problem.starts[both[0].scored]
    peers = {x: np.array([by_scipy(problem, start, x) for start in starts]) for x in ("lm", "trf")}
    print(name, end="; ", file=sys.stderr, flush=True)
    return *both, peers


def cells(comparison):
    """Each rule's share solved, its difference from the default's, and its evaluations."""

    def beside_the_default(rule):
        if rule == (default := next(iter(RULES))):
            return ""
        difference, lower, upper = 100 * comparison.paired(rule, default).loc["best"]
        mark = "**" * bool(lower > 0 or upper < 0)
        return f"{mark}{difference:+.1f}{mark} ({lower:+.1f} to {upper:+.1f})"

    return {
        row.rule: [
            f"{row.best:.1%}",
            beside_the_default(row.rule),
            f"{row.evaluations:.0f} + {row.stopping:.0f}",
        ]
        for row in comparison.summary().itertuples()
    }


def cost_on_w1():
    """What the nearest rivals would cost as the default."""
    work = w1(2000)
    rules = {"Newton": steps.Newton(), "`damping=1`": steps.LevenbergMarquardt(1.0)}
    ways = [
        functools.partial(jaxfit.fit_sinusoids, work.t, work.y, omega=work.start, step=step)
        for step in (None, *rules.values())
    ]
    (_, usual), *others = race(ways, 9)
    for name, (_, seconds) in zip(rules, others, strict=True):
        print(f"On W1, {name} takes {seconds / usual:.1f} times the default's time.")


def main():
    began = time.perf_counter()
    names = list(problems.standard())
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(cores(), context) as pool:
        reduced, whole, peers = zip(*pool.map(one_problem, names), strict=True)
    both = [Comparison._of_problems(dict(zip(names, x, strict=True))) for x in (reduced, whole)]
    REPORTS.mkdir(exist_ok=True)
    for name, comparison in zip(("with_elimination", "without"), both, strict=True):
        comparison.report(REPORTS / f"study_{name}.html")
    first, second = map(cells, both)
    at_end = sum(x.summary().set_index("rule").at_end for x in both)
    rows = [
        [rule, *first[rule], *second[rule], at_end[rule] if isinstance(step, steps.Tuned) else ""]
        for rule, step in RULES.items()
    ]
    for method in ("lm", "trf"):
        costs = np.vstack([one[method] for one in peers])
        medians = "{:.0f} + {:.0f}".format(*np.nanmedian(costs, axis=0))
        solved = f"{np.isfinite(costs).mean():.1%}"
        rows.append([f"SciPy's `{method}`", "", "", "", solved, "", medians, ""])
    each = "less the default's", "evaluations"
    print_table(["rule", "with elimination", *each, "without", *each, "settings at an end"], rows)

    default, _, geodesic, dogleg = list(RULES)[:4]
    frames = [x.to_frame().set_index(["problem", "rule"]).best for x in both]
    rows = []
    for name, of_scipy, one in zip(names, peers, reduced, strict=True):
        shares = [frames[0][name, default], frames[1][name, default]]
        shares += [
            frames[0][name, geodesic],
            frames[0][name, dogleg],
            np.isfinite(of_scipy["trf"]).mean(),
        ]
        if min(shares) < 0.95:
            rows.append([name, len(one.fits[default].linear), *(f"{x:.0%}" for x in shares)])
    header = "problem, linear, default, without elimination, geodesic, dogleg, SciPy's `trf`"
    print_table(header.split(", "), rows)
    cost_on_w1()
    save("profiles", plot.data_profiles(both[0]))
    print(f"That took {(time.perf_counter() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    print_machine()
    main()
