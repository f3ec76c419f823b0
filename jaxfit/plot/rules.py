"""Pictures that compare step rules."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxfit.api.common import with_common_arguments
from jaxfit.plot.style import axes, legend_beside, line, literal
from jaxfit.results.result import Axes, Fit, Trace, draw
from jaxfit.study.results import Comparison
from jaxfit.study.scoring import lowest_objective

# An excess below this is rounding, and is drawn at this height.
_FLOOR = 1e-15
_STEPS_DRAWN = 150


@with_common_arguments
def convergence(
    comparison: Comparison,
    *,
    against: Literal["steps", "evaluations"] = "steps",
    ax: "Axes | None" = None,
) -> Axes:
    """Draw the excess over the best SSE: the median over the series, and a 25 to 75% band.

    Args:
        against: `"steps"`, or `"evaluations"`, which charges each rule for its line searches,
            rejected trials and second derivatives.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> ax = jaxfit.plot.convergence(comparison)
    """
    check_one_problem(comparison)
    if against not in ("steps", "evaluations"):
        raise ValueError(f"against is {against!r}; expected 'steps' or 'evaluations'")
    ax = axes(ax)
    lowest = lowest_objective(comparison.fits.values(), comparison.minimum).reshape(-1, 1)
    fitted = np.isfinite(lowest[:, 0])
    if comparison.scored is not None:
        fitted &= comparison.scored.ravel()
    for i, (name, fit) in enumerate(comparison.fits.items()):
        path = trace_of(fit).sse.reshape(len(lowest), -1)[fitted]
        spent = np.where(np.isnan(path), np.nan, np.arange(path.shape[1]))
        if against == "evaluations":
            spent = _evaluations(fit).reshape(len(lowest), -1)[fitted]
        most = np.nanmax(spent, initial=0)
        least = np.nanmin(spent, initial=most)
        steps = np.unique(np.geomspace(least + 1, most + 1, _STEPS_DRAWN).round() - 1)
        # A series stays at an iterate until it has paid for the next, and at its last for good.
        reached = np.stack([np.sum(spent <= budget, axis=1) for budget in steps], axis=1)
        sse = np.take_along_axis(path, np.maximum(reached - 1, 0), axis=1)
        excess = np.maximum(sse / np.maximum(lowest[fitted], _FLOOR * sse[:, :1]) - 1, _FLOOR)
        excess = np.minimum(excess[~np.isnan(excess[:, 0])], 1 / _FLOOR**2)
        low, median, high = (
            np.nanpercentile(excess, (25, 50, 75), axis=0) if len(excess) else [np.nan * steps] * 3
        )
        ax.plot(steps, median, **line(i), label=literal(name))
        ax.fill_between(steps, low, high, color=line(i)["color"], alpha=0.15, lw=0)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set(yscale="log", xlabel=against, ylabel="SSE / best SSE - 1", xlim=(0, None))
    return legend_beside(ax)


@with_common_arguments
def profiles(
    comparison: Comparison, *, tolerance: float | None = None, ax: "Axes | None" = None
) -> Axes:
    """Draw Dolan and Moré's profiles: the share solved within a factor of the fewest evaluations.

    A run is solved if it ends at the best minimum, and is charged until it first gets there.
    Each band is a 95% interval, which resamples the problems and then their starts.

    Args:
        tolerance: How near the lowest SSE counts as solved. By default it is the comparison's.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> ax = jaxfit.plot.profiles(comparison, tolerance=1e-3)
    """
    comparison = comparison if tolerance is None else comparison.with_tolerance(tolerance)
    costs = {name: runs.evaluations for name, runs in comparison._runs.items()}
    fewest = np.fmin.reduce(list(costs.values()))
    ratios = {name: cost / fewest for name, cost in costs.items()}
    return _solved_by(comparison, ratios, "evaluations, as a multiple of the fewest", axes(ax))


@with_common_arguments
def data_profiles(
    comparison: Comparison, *, tolerance: float | None = None, ax: "Axes | None" = None
) -> Axes:
    """Draw the share of runs that are solved within a number of evaluations.

    A run is solved if it ends at the best minimum, and is charged until it first gets there.
    Each band is a 95% interval, which resamples the problems and then their starts.

    Args:
        tolerance: How near the lowest SSE counts as solved. By default it is the comparison's.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> ax = jaxfit.plot.data_profiles(comparison)
    """
    comparison = comparison if tolerance is None else comparison.with_tolerance(tolerance)
    costs = {name: runs.evaluations for name, runs in comparison._runs.items()}
    return _solved_by(comparison, costs, "evaluations", axes(ax))


def _solved_by(comparison: Comparison, costs: dict[Any, np.ndarray], label: str, ax: Axes) -> Axes:
    """Draw the share of each rule's runs whose cost is at most x. An unsolved run's is NaN."""
    widest = 2 * max(np.nanmax(cost, initial=1) for cost in costs.values())
    grid = np.geomspace(1, widest, _STEPS_DRAWN)
    for i, (name, cost) in enumerate(costs.items()):
        budgets = np.unique([1, *cost[np.isfinite(cost)], widest])
        shares = np.searchsorted(np.sort(cost), budgets, side="right") / max(len(cost), 1)
        ax.step(budgets, shares, where="post", **line(i), label=literal(name))
        # The band is drawn on a grid, which bounds its work however many costs there are.
        on_grid = np.append(grid, np.nan)[np.searchsorted(grid, cost)]
        _, lower, upper = comparison._bootstrap(on_grid).shares_up_to(grid)
        shading = {"color": line(i)["color"], "alpha": 0.4 / (2 + len(costs) / 3), "lw": 0}
        ax.fill_between(grid, lower, upper, step="post", **shading)
    ax.set(xscale="log", xlim=(1, widest), ylim=(-0.02, 1.02))
    ax.set(xlabel=label, ylabel=f"share of runs solved to {comparison.tolerance:g}")
    return legend_beside(ax)


@with_common_arguments
def success(comparisons: Mapping[float, Comparison], *, ax: "Axes | None" = None) -> Axes:
    """Draw the share of series that end at the best minimum, by step size and starting error.

    Args:
        comparisons: A comparison for each starting error, on the same series. Its rules are named
            by their step size.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {2e-6: jaxfit.steps.FixedStep(2e-6)})
    >>> ax = jaxfit.plot.success({0.01: comparison})
    """
    rows = [comparison.fits for comparison in comparisons.values()]
    if not rows or any(list(row) != list(rows[0]) for row in rows):
        raise ValueError("comparisons differ in their rules; expected one or more with the same")
    shares = [[runs.best.mean() for runs in x._runs.values()] for x in comparisons.values()]
    ax = axes(ax)
    image = ax.imshow(shares, cmap="cividis", vmin=0, vmax=1, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="share at the best minimum")
    for axis, names in ((ax.xaxis, list(rows[0])), (ax.yaxis, list(comparisons))):
        places = range(0, len(names), -(-len(names) // 10))
        texts = [f"{name:.2g}" if isinstance(name, float) else literal(name) for name in names]
        axis.set_ticks(places, [texts[place] for place in places])
    ax.set(xlabel="step size", ylabel="starting error")
    return ax


@draw.register(Comparison)
def _usual(comparison: Comparison, *, ax: "Axes | None" = None) -> Axes:
    if comparison.problems:
        return data_profiles(comparison, ax=ax)
    return (convergence if is_traced(comparison) else profiles)(comparison, ax=ax)


def is_traced(comparison: Comparison) -> bool:
    """Whether every fit has kept its path."""
    return all(fit.trace is not None for fit in comparison.fits.values())


def check_one_problem(comparison: Comparison) -> None:
    """Refuse a comparison on several problems."""
    if comparison.problems:
        raise ValueError("the comparison has several problems; expected one of its `problems`")


def trace_of(fit: Fit) -> Trace:
    """Return the path of a fit, or say how to keep it."""
    if fit.trace is None:
        raise ValueError("this plot needs the paths; expected a comparison made with trace=True")
    return fit.trace


def _evaluations(fit: Fit) -> Float[np.ndarray, "*batch iterates"]:
    if "trace_evaluations" not in fit._table:
        raise ValueError("the comparison was stored without each step's evaluations; run it again")
    return fit._table["trace_evaluations"]
