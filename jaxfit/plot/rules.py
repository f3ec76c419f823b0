"""Pictures that compare step rules."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfit.api.common import with_common_arguments
from jaxfit.batch.fitter import Fitter
from jaxfit.batch.options import Options
from jaxfit.plot.style import MARKERS, axes, legend_beside, line, literal
from jaxfit.results.result import Axes, Fit, Trace, draw
from jaxfit.search.trials import try_starts
from jaxfit.study.results import Comparison
from jaxfit.study.scoring import lowest_objective

# The points along each side of a landscape. One over a single parameter has their square.
_GRID = 81
_FLOOR = 1e-15
_STEPS_DRAWN = 150


@with_common_arguments
def landscape(
    comparison: Comparison,
    *,
    series: int | tuple[int, ...] = 0,
    params: tuple[int, int] = (0, 1),
    limits: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw one series' SSE over two nonlinear parameters, or its only one, with each rule's path.

    Further parameters are held at the best end point.

    Args:
        series: Its index in the batch.
        params: The places of the two parameters.
        limits: The range to draw, as `(low, high)` for each of them. By default it covers the
            paths of the rules that stayed near their start.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> ax = jaxfit.plot.landscape(comparison)
    """
    _check_one_problem(comparison)
    fits = {name: fit.iloc[series] if fit.shape else fit for name, fit in comparison.fits.items()}
    traces = {name: _trace(fit) for name, fit in fits.items()}
    best = min(fits.values(), key=lambda fit: np.nan_to_num(fit.sse, nan=np.inf))
    centre = best.params[np.isfinite(best.params)]
    shown = list(params[: len(centre)])
    if not shown or max(shown) >= len(centre):
        raise ValueError(f"params is {params}; expected places among {len(centre)} fitted ones")
    paths = {name: trace.params[:, shown] for name, trace in traces.items()}
    if limits is None:
        view = _around(list(paths.values()), centre[shown], best.stderr.params[shown])
    else:
        view = _checked_limits(limits, len(shown))
    mesh = np.meshgrid(
        *np.linspace(view[:, 0], view[:, 1], _GRID if len(shown) > 1 else _GRID**2).T
    )
    points = np.tile(centre, (mesh[0].size, 1))
    points[:, shown] = np.stack([x.ravel() for x in mesh], axis=1)
    sse = _sse_at(best, points).reshape(mesh[0].shape)
    ax = axes(ax)
    symbol = "omega" if hasattr(best, "omega") and not hasattr(best, "rate") else "parameter"
    labels = [f"{symbol} {j + 1}" for j in shown]
    if len(shown) == 1:
        ax.plot(mesh[0], sse, color="0.6", lw=3)
        paths = {name: np.column_stack([paths[name], traces[name].sse]) for name in paths}
        ax.set(xlabel=labels[0], ylabel="SSE")
    else:
        filled = ax.contourf(*mesh, sse, levels=16, cmap="Greys", alpha=0.45)
        ax.figure.colorbar(filled, ax=ax, label="SSE", location="top", aspect=40)
        ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set(xlim=view[0], ylim=view[1] if len(shown) > 1 else ax.get_ylim())
    for i, (name, path) in enumerate(paths.items()):
        label = f"{literal(name)} ({fits[name].status})"
        ax.plot(*path.T, **line(i), marker=MARKERS[i % len(MARKERS)], ms=3.5, lw=1.1, label=label)
    ax.plot(*path[0], "o", mfc="white", mec="black", ms=9, label="start")
    return legend_beside(ax)


def _around(
    paths: list[Float[np.ndarray, "iterates k"]],
    centre: Float[np.ndarray, "k"],
    errors: Float[np.ndarray, "k"],
) -> Float[np.ndarray, "k 2"]:
    """Return a view of the start, the best end, and the iterates that have not gone far off."""
    reach = 1.5 * np.abs(paths[0][0] - centre) + 3 * np.nan_to_num(errors)
    visited = np.concatenate(paths)
    near = visited[np.all(np.abs(visited - centre) < 4 * reach, axis=1)]
    in_view = np.vstack([near, centre - reach, centre + reach])
    return np.column_stack([in_view.min(axis=0) - reach / 20, in_view.max(axis=0) + reach / 20])


def _checked_limits(limits: ArrayLike, count: int) -> Float[np.ndarray, "count 2"]:
    view = np.atleast_2d(np.asarray(limits, float))
    if view.shape != (count, 2) or not (np.isfinite(view).all() and np.all(np.diff(view) > 0)):
        raise ValueError(
            f"limits is {limits!r}; expected a finite (low, high) for each parameter that is "
            f"drawn, of which there are {count}"
        )
    return view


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
    _check_one_problem(comparison)
    if against not in ("steps", "evaluations"):
        raise ValueError(f"against is {against!r}; expected 'steps' or 'evaluations'")
    ax = axes(ax)
    lowest = lowest_objective(comparison.fits.values(), comparison.minimum).reshape(-1, 1)
    fitted = np.isfinite(lowest[:, 0])
    if comparison.scored is not None:
        fitted &= comparison.scored.ravel()
    for i, (name, fit) in enumerate(comparison.fits.items()):
        path = _trace(fit).sse.reshape(len(lowest), -1)[fitted]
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
def profiles(comparison: Comparison, *, ax: "Axes | None" = None) -> Axes:
    """Draw Dolan and Moré's profiles: the share solved within a factor of the fewest evaluations.

    A run is solved if it ends at the best minimum, and is charged until it first gets there.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> ax = jaxfit.plot.profiles(comparison)
    """
    costs = {name: runs.evaluations for name, runs in comparison._runs().items()}
    fewest = np.fmin.reduce(list(costs.values()))
    ratios = {name: cost / fewest for name, cost in costs.items()}
    return _solved_by(ratios, "evaluations, as a multiple of the fewest", axes(ax))


@with_common_arguments
def data_profiles(comparison: Comparison, *, ax: "Axes | None" = None) -> Axes:
    """Draw the share of runs that are solved within a number of evaluations.

    A run is solved if it ends at the best minimum, and is charged until it first gets there.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> ax = jaxfit.plot.data_profiles(comparison)
    """
    costs = {name: runs.evaluations for name, runs in comparison._runs().items()}
    return _solved_by(costs, "evaluations", axes(ax))


def _solved_by(costs: dict[Any, np.ndarray], label: str, ax: Axes) -> Axes:
    widest = 2 * max(np.nanmax(cost, initial=1) for cost in costs.values())
    for i, (name, cost) in enumerate(costs.items()):
        budgets = np.unique([1, *cost[np.isfinite(cost)], widest])
        shares = np.searchsorted(np.sort(cost), budgets, side="right") / len(cost)
        ax.step(budgets, shares, where="post", **line(i), label=literal(name))
    ax.set(xscale="log", xlim=(1, widest), ylim=(-0.02, 1.02))
    ax.set(xlabel=label, ylabel="share of runs solved")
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
    shares = [[runs.best.mean() for runs in x._runs().values()] for x in comparisons.values()]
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


def _check_one_problem(comparison: Comparison) -> None:
    if comparison.problems:
        raise ValueError("the comparison has several problems; expected one of its `problems`")


def _trace(fit: Fit) -> Trace:
    if fit.trace is None:
        raise ValueError("this plot needs the paths; expected a comparison made with trace=True")
    return fit.trace


def _evaluations(fit: Fit) -> Float[np.ndarray, "*batch iterates"]:
    if "trace_evaluations" not in fit._table:
        raise ValueError("the comparison was stored without each step's evaluations; run it again")
    return fit._table["trace_evaluations"]


def _sse_at(fit: Fit, points: np.ndarray) -> np.ndarray:
    source = fit._require_source("a plot")
    chunk = source.batch.series(source.rows.item())
    fitter = Fitter(Options(max_steps=0))
    with jax.enable_x64(True):
        return try_starts(fitter, source.model, chunk, points[None]).sse
