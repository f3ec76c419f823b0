"""One series' SSE as a map, with the path of each rule."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfit.api.common import with_common_arguments
from jaxfit.extras import require
from jaxfit.plot.rules import check_one_problem, trace_of
from jaxfit.plot.style import MARKERS, axes, legend_beside, line, literal
from jaxfit.results.result import Axes, Fit
from jaxfit.search.trials import try_starts
from jaxfit.study.results import Comparison

# The points along each side of the map. A curve over a single parameter has their square.
_GRID = 121
# The share of the map that lies below each contour. The contours crowd towards the lowest
# ground, so a narrow valley shows however high its walls are.
_SHARES_BELOW = np.linspace(0, 1, 15) ** 2.5
# A curve that spans more than this factor is drawn on a logarithmic axis.
_LINEAR_RANGE = 100


@with_common_arguments
def landscape(
    comparison: Comparison,
    *,
    series: int | tuple[int, ...] = 0,
    params: Sequence[int | str] = (0, 1),
    limits: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw one series' SSE over two nonlinear parameters, or its only one, with each rule's path.

    Any other nonlinear parameters are held at the best end point.

    Args:
        series: The series' index in the batch.
        params: The two parameters, by name or by index among those that the rules move.
        limits: The range to draw, as `(low, high)` for each parameter. By default it covers the
            paths of the rules that stayed near their start.

    >>> import functools
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, t, y, omega=[1.01, 2.01])
    >>> comparison = jaxfit.compare(fitter, {"default": None})
    >>> jaxfit.plot.landscape(comparison).get_xlabel()
    'omega_1'
    """
    check_one_problem(comparison)
    fits = {name: fit.iloc[series] if fit.shape else fit for name, fit in comparison.fits.items()}
    traces = {name: trace_of(fit) for name, fit in fits.items()}
    best = min(fits.values(), key=lambda fit: np.nan_to_num(fit._table["objective"], nan=np.inf))
    stepped = best._curve.stepped(best._table)
    fitted = [name for name, at in stepped.items() if np.isfinite(best.params[at.in_params])]
    names = _chosen(params, fitted)
    shown = [stepped[name].in_params for name in names]
    paths = {name: trace.params[:, shown] for name, trace in traces.items()}
    if limits is None:
        view = _around(list(paths.values()), best.params[shown], best.stderr.params[shown])
    else:
        view = _checked_limits(limits, len(shown))
    mesh = np.meshgrid(*np.linspace(view[:, 0], view[:, 1], _GRID if shown[1:] else _GRID**2).T)
    sse = _objective_on(mesh, best, [stepped[name].in_starts for name in names])

    ax = axes(ax)
    if len(shown) == 1:
        ax.plot(mesh[0], sse, color="0.6", lw=3)
        paths = {name: np.column_stack([paths[name], traces[name].sse]) for name in paths}
        if np.nanmax(sse) > _LINEAR_RANGE * np.nanmin(sse) > 0:
            ax.set_yscale("log")
        ax.set(xlabel=literal(names[0]), ylabel="SSE", xlim=view[0], ylim=ax.get_ylim())
    else:
        _draw_contours(mesh, sse, ax)
        ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]), xlim=view[0], ylim=view[1])
    for i, (name, path) in enumerate(paths.items()):
        label = f"{literal(name)} ({fits[name].status})"
        ax.plot(*path.T, **line(i), marker=MARKERS[i % len(MARKERS)], ms=3.5, lw=1.1, label=label)
    ax.plot(*path[0], "o", mfc="white", mec="black", ms=9, label="start")
    return legend_beside(ax)


def _chosen(params: Sequence[int | str], fitted: list[str]) -> list[str]:
    """Return the names of the one or two parameters to draw."""
    by_index = dict[int | str, str](enumerate(fitted))
    names = [by_index.get(one, one) for one in params[: min(len(fitted), 2)]]
    if not names or not set(names) <= set(fitted) or len(set(names)) < len(names):
        raise ValueError(f"params is {params}; expected two of those that were fitted: {fitted}")
    return list(map(str, names))


def _draw_contours(mesh: Sequence[np.ndarray], sse: Float[np.ndarray, "n n"], ax: Axes) -> None:
    finite = sse[np.isfinite(sse)]
    levels = np.unique(np.quantile(finite, _SHARES_BELOW)) if len(finite) else finite
    if len(levels) < 2:  # The map is flat, or the model is not finite anywhere on it.
        return
    # The valley is darkest, and still light enough for the paths to show on it.
    greys = [str(x) for x in np.linspace(0.62, 1, len(levels) - 1)]
    filled = ax.contourf(*mesh, sse, levels=levels, colors=greys)
    ax.contour(*mesh, sse, levels=levels[1:], colors="0.45", linewidths=0.3)
    ticks = require("matplotlib.ticker", "plot").StrMethodFormatter("{x:.3g}")
    ax.figure.colorbar(filled, ax=ax, label="SSE", location="top", aspect=40, format=ticks)


def _around(
    paths: list[Float[np.ndarray, "iterates k"]],
    centre: Float[np.ndarray, "k"],
    errors: Float[np.ndarray, "k"],
) -> Float[np.ndarray, "k 2"]:
    """Return a view of the start, the best end, and the iterates that have not gone far off."""
    reach = 1.5 * np.abs(paths[0][0] - centre) + 3 * np.nan_to_num(errors, posinf=0)
    reach = np.where(reach > 0, reach, np.maximum(np.abs(centre), 1) / 10)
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


def _objective_on(mesh: Sequence[np.ndarray], fit: Fit, places: list[int]) -> np.ndarray:
    """Evaluate a series on a mesh of the parameters at these `places`. The rest stay as fitted."""
    source = fit._require_source("a plot")
    row = source.rows.item()
    solution = fit._curve.as_starts(fit._table)[: fit._curve.parameters_in_use(fit._table)]
    points = np.tile(solution, (mesh[0].size, 1))
    points[:, places] = np.stack([x.ravel() for x in mesh], axis=1)
    points = np.delete(points, source.loop.eliminated, axis=1)
    box = None if source.starts.box is None else source.starts.box[[row]]
    no_steps = source.loop.solver.auxiliary(max_steps=0, tol=None)
    with jax.enable_x64(True):
        tried = try_starts(no_steps, source.model, source.batch.series(row), points[None], box=box)
    return tried.objective.reshape(mesh[0].shape)
