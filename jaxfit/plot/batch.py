"""Pictures of a whole batch."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.options import check_count
from jaxfit.extras import require
from jaxfit.plot.series import fit
from jaxfit.plot.style import COLOURS, literal
from jaxfit.results.result import Axes, Fit
from jaxfit.solver.status import Status

_MOST_PANELS = 64
# Colours and axes reach no further from the middle 80% of the converged series than their range.
_MIDDLE = 10, 90
_FAILED: dict = {"marker": "x", "linestyle": "", "color": COLOURS[1], "label": "not converged"}


def maps(
    result: Fit, names: Iterable[str] | None = None, *, ax: "Sequence[Axes] | None" = None
) -> np.ndarray:
    """Draw each estimate over a batch of one or two axes, and mark the series that failed.

    Args:
        result: The fit of a batch.
        names: Which of `result.values` to draw. By default, all.
        ax: One axes for each name. By default, those of a new figure.

    Returns:
        The axes, as a flat array.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, [y, 2 * y], omega=[1.01, 2.01])
    >>> axes = jaxfit.plot.maps(result, ["period_1", "amplitude_1"])
    """
    if len(result.shape) not in (1, 2):
        raise ValueError(f"the fit has shape {result.shape}; expected a batch of one or two axes")
    chosen = list(result.values if names is None else [names] if isinstance(names, str) else names)
    values = [result.values[name] for name in chosen]
    panels = _panels(len(chosen), ax, columns=4, size=(3.3, 2.7))
    failed = ~result.converged
    for name, each, panel in zip(chosen, values, panels, strict=True):
        if len(result.shape) == 1:
            _along(panel, each, result.errors[name], failed)
        else:
            _across(panel, each, failed)
        panel.set_title(literal(name))
    if failed.any():
        handles, _ = panels[0].get_legend_handles_labels()
        label = f"{failed.sum():,} not converged"
        panels[0].figure.legend(handles, [label], loc="outside upper right" if ax is None else 1)
    return panels


def worst(result: Fit, count: int = 6, *, ax: "Sequence[Axes] | None" = None) -> np.ndarray:
    """Draw the poorest fits side by side: any that failed, and then the highest `sse` a point.

    Args:
        result: The fit of a batch. Series that have no points are passed over.
        count: How many to draw.
        ax: One axes for each. By default, those of a new figure.

    Returns:
        The axes, as a flat array.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, [y, 2 * y], omega=[1.01, 2.01])
    >>> axes = jaxfit.plot.worst(result, 1)
    """
    check_count("count", count, 1, _MOST_PANELS)
    if not result.shape:
        raise ValueError("the fit is of one series; expected a batch. Use plot.fit for one.")
    with np.errstate(all="ignore"):
        misfit = np.nan_to_num(result.sse / result.points, nan=-1).ravel()
    order = np.lexsort((-misfit, result.converged.ravel()))
    order = order[result._table["status"].ravel()[order] != Status.EMPTY][:count]
    if not len(order):
        raise ValueError("every series is empty; expected one to draw")
    panels = _panels(len(order), ax, columns=3, size=(4.2, 3.4))
    legends = []
    for place, panel in zip(order, panels, strict=True):
        index = tuple(map(int, np.unravel_index(place, result.shape)))
        one = result.iloc[index]
        fit(one, ax=panel)
        name = ", ".join(literal(x[()]) for x in one.labels.values()) or str(list(index))
        panel.set_title(f"{name}: {one.status}, sse {one.sse:.3g}", loc="left", fontsize="medium")
        if legend := panel.get_legend():
            legends.append(panel.get_legend_handles_labels())
            legend.remove()
    if legends and ax is None:
        fullest = max(legends, key=lambda entries: len(entries[0]))
        panels[0].figure.legend(*fullest, loc="outside upper center", ncols=6, frameon=False)
    return panels


def _panels(
    count: int, given: "Sequence[Axes] | None", columns: int, size: tuple[float, float]
) -> np.ndarray:
    if given is not None:
        panels = np.ravel(np.asarray(given, object))
        if len(panels) < count:
            raise ValueError(f"ax has {len(panels)} axes; expected {count}")
        return panels[:count]
    if not 0 < count <= _MOST_PANELS:
        raise ValueError(f"there are {count} names; expected 1 to {_MOST_PANELS}")
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = require("matplotlib.pyplot", "plot").figure(
        figsize=(size[0] * columns, size[1] * rows), layout="constrained"
    )
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], object)


def _range(values: np.ndarray, failed: np.ndarray) -> tuple[float, float] | tuple[None, None]:
    good = values[~failed & np.isfinite(values)]
    low, high = np.percentile(good, _MIDDLE) if len(good) else (0, 0)
    if low == high:
        return None, None
    return max(good.min(), 2 * low - high), min(good.max(), 2 * high - low)


def _along(
    ax: Axes,
    values: Float[np.ndarray, "series"],
    errors: Float[np.ndarray, "series"],
    failed: Bool[np.ndarray, "series"],
) -> None:
    places = np.arange(len(values))
    good = np.where(failed, np.nan, values)
    ax.plot(places, good, ".", color=COLOURS[0], markersize=3)
    low, high = _range(values, failed)
    if low is not None and high is not None:
        ax.set_ylim(low - (high - low) / 8, high + (high - low) / 20)
    ax.set_ylim(ax.get_ylim())
    ax.vlines(places, good - errors, good + errors, color=COLOURS[0], alpha=0.3, lw=0.8)
    ax.plot(
        places[failed], np.full(failed.sum(), 0.03), transform=ax.get_xaxis_transform(), **_FAILED
    )
    ax.set_xlabel("series")
    ax.locator_params(axis="x", integer=True, nbins=5)


def _across(
    ax: Axes, values: Float[np.ndarray, "down across"], failed: Bool[np.ndarray, "down across"]
) -> None:
    low, high = _range(values, failed)
    is_narrow = max(values.shape) > 4 * min(values.shape)
    picture = ax.imshow(
        np.where(failed, np.nan, values),
        cmap="cividis",
        vmin=low,
        vmax=high,
        aspect="auto" if is_narrow else "equal",
        interpolation="nearest",
    )
    ax.figure.colorbar(picture, ax=ax, extend="both")
    down, across = np.nonzero(failed)
    ax.plot(across, down, markersize=np.clip(120 / max(values.shape), 1, 6), **_FAILED)
    ax.locator_params(integer=True, nbins=5)
