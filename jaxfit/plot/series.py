"""Pictures of one series."""

import math
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple, cast

import numpy as np

from jaxfit.api.common import with_common_arguments
from jaxfit.api.periodogram import Periodogram
from jaxfit.components.model import Model
from jaxfit.extras import require
from jaxfit.functions.function import Function
from jaxfit.io.chunk import QUANTITY, TIME, Chunk
from jaxfit.io.containers import Data
from jaxfit.io.times import after_origin, in_units
from jaxfit.plot.style import COLOURS, MARKERS, axes, legend_beside, line, literal
from jaxfit.results.basis import UserCurve
from jaxfit.results.fields import Fields
from jaxfit.results.function import CurveFit
from jaxfit.results.result import Axes, Fit, draw
from jaxfit.results.sinusoids.curve import SinusoidCurve
from jaxfit.results.sinusoids.result import SinusoidFit

_CURVE_POINTS = (1000, 20_000)
_MAX_SPECTRA = 7
_DATA: dict = {"marker": ".", "linestyle": "", "markersize": 4, "color": COLOURS[0]}
_CURVE: dict = {"color": COLOURS[1], "label": "fit"}


def _single(result: Fit) -> Fit:
    if np.prod(result.shape) != 1:
        raise ValueError(
            f"the fit has shape {result.shape}; expected one series, as in fit.iloc[0]"
        )
    return result.iloc[(0,) * len(result.shape)] if result.shape else result


def _along(chunk: Chunk) -> tuple[np.ndarray, Hashable]:
    """Return a lone series' predictor with its key. Of several, all but one must be constant."""
    if not isinstance(every := chunk.predictors, dict):
        return every[0, 0], None
    if QUANTITY in every:
        return every[TIME][0, 0], TIME
    varying = [key for key, x in every.items() if np.fmax.reduce(x, None) > np.fmin.reduce(x, None)]
    if len(varying) > 1:
        raise ValueError(f"the predictors {varying} all vary; expected just one to draw along")
    key = (varying or list(every))[0]
    return every[key][0, 0], key


class _Plotted(NamedTuple):
    result: Fit
    t: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    shift: float
    quantity: np.ndarray | None
    """The number of each point's quantity, if there are several."""

    @classmethod
    def of(cls, result: Fit) -> "_Plotted":
        result = _single(result)
        source = result._require_source("a plot")
        chunk = source.batch.series(source.rows.item())
        if getattr(result._curve, "form", None) == "given":
            raise ValueError("the fit's xdata has no value for each point; expected times to plot")
        t, key = _along(chunk)
        y = chunk.y[0, 0]
        sigma = chunk.sigma[0, 0]
        used = np.isfinite(t + y + sigma)
        if source.options.halves:
            (t, _), (real, imaginary), (used, _) = (np.split(x, 2) for x in (t, y, used))
            y = real + 1j * imaginary
        return cls(
            result=result,
            t=t[used],
            y=y[used],
            residuals=np.ravel(result.residuals)[used[: len(t)]],
            shift=chunk.shift.item(),
            quantity=chunk.predictors[QUANTITY][0, 0, used] if key == TIME else None,
        )

    @property
    def parts(self) -> dict[str, tuple[Callable, Callable]]:
        """For each set of points that is drawn, what picks it from the data and from a curve."""
        if self.quantity is not None:
            return {
                f"quantity {k:.0f}": (
                    lambda y, k=k: np.where(self.quantity == k, y, np.nan),
                    operator.itemgetter(int(k)),
                )
                for k in np.unique(self.quantity)
            }
        if np.iscomplexobj(self.y):
            return {"real": (np.real, np.real), "imaginary": (np.imag, np.imag)}
        return {"data": (np.real, np.real)}

    def model(self, t: np.ndarray) -> np.ndarray:
        return self.result.predict(self.argument(t))

    def grid(self) -> np.ndarray:
        """Return times at which to draw the curve."""
        source = self.result._require_source("a plot")
        model = source.model
        if not (model.traits.pointwise or source.options.halves) and model.covariance is None:
            own, _ = _along(source.batch.series(source.rows.item()))  # It may be tied to these.
            return own[np.isfinite(own)]
        fastest = np.nanmax(getattr(self.result, "frequency", 0), initial=0)
        count = np.clip(max(20 * fastest * np.ptp(self.t), 2 * len(self.t)), *_CURVE_POINTS)
        if self.is_logarithmic:
            return np.geomspace(self.t.min(), self.t.max(), int(count))
        return np.linspace(self.t.min(), self.t.max(), int(count))

    @property
    def is_logarithmic(self) -> bool:
        """Whether the points are spread evenly over decades, as doses are."""
        t = np.unique(self.t)
        if len(t) < 4 or t[0] <= 0 or hasattr(self.result, "frequency"):
            return False
        return bool(t[-1] > 30 * t[0] and np.median(t) < t[-1] / 5)

    def components(self, t: np.ndarray) -> dict[str, np.ndarray]:
        """Return the terms of a sum of ready-made models, by name. Peaks stand on the others."""
        model = getattr(self.result._curve, "model", None)
        if not isinstance(model, Model) or len(model._terms) < 2 or self.quantity is not None:
            return {}
        curves = cast("CurveFit", self.result).components(self.argument(t))
        peaks = {shape._label for _, shape in model._components() if shape._is_a_peak}
        baseline = sum(curve for name, curve in curves.items() if name not in peaks)
        return {name: curve + (name in peaks) * baseline for name, curve in curves.items()}

    @property
    def _is_of_any_x(self) -> bool:
        return isinstance(self.result._curve, UserCurve)

    def given(self, t: np.ndarray) -> np.ndarray:
        """Return times as the caller gave them."""
        source = self.result._require_data("a plot")
        return self._as_given(t, _along(source.batch.series(source.rows.item()))[1])

    def argument(self, t: np.ndarray) -> Data:
        """Return what `predict` takes at these times, with any constant predictors beside them."""
        source = self.result._require_data("a plot")
        chunk = source.batch.series(source.rows.item())
        if not isinstance(chunk.predictors, dict) or self.quantity is not None:
            return self.given(t)
        constants = {key: np.full(len(t), np.nanmax(x)) for key, x in chunk.predictors.items()}
        every = {
            key: self._as_given(x, key) for key, x in (constants | {_along(chunk)[1]: t}).items()
        }
        form = getattr(self.result._curve, "form", "plain")
        return every if form == "plain" else cast("Function", source.terms).argument(every, np)

    def _as_given(self, t: np.ndarray, key: Hashable) -> np.ndarray:
        if key is not None and key not in self.result._require_data("a plot").batch.counted:
            return t
        clock = self.result._curve.clock
        return clock.dates(after_origin(self.result._table["origin"], t, clock.time_unit))

    def shown(self, t: np.ndarray) -> np.ndarray:
        """Return times for the axis. Matplotlib knows only one calendar."""
        return t if self.result._curve.clock.calendar else self.given(t)

    @property
    def names(self) -> tuple[str, str]:
        """What to write on the axes."""
        batch = self.result._require_source("a plot").batch
        labels = self.result.labels
        time, value = batch.names
        if batch.clock.kind == "times" and batch.origin.dtype.kind != "M":
            time = f"{time} ({batch.clock.period_unit})"
        elif batch.clock.calendar:
            time = f"{batch.clock.period_unit} since {self.given(np.zeros(1))[0]}"
        elif batch.clock.zone:
            time = f"{time} (UTC)"
        elif time == "time" and batch.clock.kind != "times" and self._is_of_any_x:
            time = "x"
        column = str(labels.get("column", labels.get("series", "")))
        fuller = batch.value_names.get(column) or batch.value_names.get(value, value)
        return literal(time), literal(fuller)

    def headed(self, ax: Axes) -> Axes:
        """Put the series' names and a legend above the axes."""
        names = [literal(label[()]) for label in self.result.labels.values()]
        failure = [] if self.result.converged else [str(self.result.status)]
        ax.set_title(", ".join(names + failure), loc="left")
        if len(ax.get_legend_handles_labels()[0]) > 4:
            return legend_beside(ax)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
        return ax


@draw.register(Fit)
@with_common_arguments
def fit(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """Draw the data with the fitted curve and its 95% band, and the residuals in a strip below.

    A sum of ready-made models also shows its components. An image is drawn beside its fit and its
    residuals.

    Args:
        result: The fit of one series.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01])
    >>> ax = jaxfit.plot.fit(result)
    """
    if getattr(result._curve, "image", ()):
        return _image(_single(result), axes(ax))
    series = _Plotted.of(result)
    ax = axes(ax)
    strip = ax.inset_axes((0, -0.3, 1, 0.26), sharex=ax)
    times = series.shown(series.t)
    fitted = len(series.t) and np.isfinite(series.result.sse)
    if fitted:
        grid = series.grid()
        dense = series.shown(grid)
        curve = series.model(grid)
        band = series.result.band(series.argument(grid))
    for i, (name, (of_data, part)) in enumerate(series.parts.items()):
        style: dict = _DATA | {"color": COLOURS[(i + (i > 0)) % len(COLOURS)]}
        ax.plot(times, of_data(series.y), **style, label=name)
        if fitted:
            ax.plot(dense, part(curve), color=COLOURS[1], label="_" * i + "fit", lw=1.2, zorder=3)
            ax.fill_between(
                dense,
                *map(part, band),
                color=COLOURS[1],
                alpha=0.25,
                lw=0,
                label="_" * i + "95% band",
            )
            strip.plot(times, of_data(series.residuals), **style)
    with np.errstate(all="ignore"):
        components = series.components(grid) if fitted else {}
    low, high = ax.get_ylim()
    for i, (name, values) in enumerate(components.items()):
        colour = COLOURS[2 + i % (len(COLOURS) - 2)]
        ax.plot(
            dense,
            values,
            "--",
            color=colour,
            lw=1,
            label=literal(name) if len(components) <= len(COLOURS) else None,
        )
    if components:  # Two that cancel may be far larger than the data.
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
    if series.is_logarithmic:
        ax.set_xscale("log")
    strip.axhline(0, color="0.4", lw=0.8)
    strip.set(xlabel=series.names[0], ylabel="residual")
    ax.set_ylabel(series.names[1])
    if times.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        strip.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=9))
        strip.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.xaxis.get_offset_text().set_visible(False)
    ax.tick_params(labelbottom=False)
    return series.headed(ax)


def _image(result: Fit, ax: Axes) -> Axes:
    left = np.real(result.residuals)
    if left.ndim != 2:
        raise ValueError(f"the fit is of shape {left.shape}; expected a series or a flat image")
    source = result._require_source("a plot")
    data = source.batch.series(source.rows.item()).y[0, 0, : left.size].reshape(left.shape)
    gap = np.full((len(left), 1), np.nan)
    picture = ax.imshow(np.hstack([data, gap, data - left, gap, left]), cmap="cividis")
    ax.figure.colorbar(picture, cax=ax.inset_axes((1.02, 0, 0.03, 1)))
    width = left.shape[1]
    ax.set_xticks((width - 1) / 2 + (width + 1) * np.arange(3), ["data", "fit", "residual"])
    ax.set(yticks=[], frame_on=False)
    ax.set_title("" if result.converged else str(result.status), loc="left")
    return ax


@with_common_arguments
def folded(result: SinusoidFit, *, component: int = 0, ax: "Axes | None" = None) -> Axes:
    """Draw the data folded on one component's period, less the trend and the other components.

    Args:
        result: One series, or those of one group, which are drawn together.
        component: The place of the period.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> result = jaxfit.fit_sinusoids(t, y, omega=[1.01, 2.01])
    >>> ax = jaxfit.plot.folded(result, component=1)
    """
    curve = result._curve
    if not isinstance(curve, SinusoidCurve):
        raise TypeError(f"result is a {type(result).__name__}; expected a SinusoidFit")
    period = _common_period(result, component)
    ax = axes(ax)
    members = [_Plotted.of(result.iloc[at] if at else result) for at in np.ndindex(result.shape)]
    members = [series for series in members if np.isfinite(series.result.sse)] or members
    terms = slice(component * curve.harmonics, (component + 1) * curve.harmonics)
    first = members[0].result._table
    dense = np.linspace(0, 1, 400)
    one_shape = all(np.allclose(x.result._table["C"], first["C"], atol=0) for x in members)

    def wave(table: Fields, cycles: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(cycles, np.arange(1, curve.harmonics + 1))
        return np.sin(angles + table["phase"][terms]) @ table["amplitude"][terms]

    for i, (series, name) in enumerate(zip(members, _names(members), strict=True)):
        table = series.result._table
        colour = COLOURS[i % len(COLOURS)]
        # Each member may have an epoch of its own, and all are drawn from the first one's.
        lead = np.asarray(table["epoch"] - first["epoch"])
        lead = (in_units(lead, curve.time_unit) if lead.dtype.kind == "m" else lead) / period
        cycles = (series.t + series.shift) / period
        values = series.y - series.model(series.t) + wave(table, cycles)
        style: dict = {"color": colour, "marker": MARKERS[i % len(MARKERS)]} if members[1:] else {}
        ax.plot((cycles + lead) % 1, values, **(_DATA | style), label=name)
        if not one_shape:
            ax.plot(dense, wave(table, dense - lead), color=colour, lw=1)
    if one_shape:
        ax.plot(dense, wave(first, dense), **(_CURVE | {"color": "0.3"} if members[1:] else _CURVE))
    unit = f" {curve.clock.period_unit}" if first["origin"].dtype.kind == "M" else ""
    ax.set(
        xlabel=f"phase (cycles of {period:.7g}{unit})",
        ylabel=f"{members[0].names[1]} less the other terms",
    )
    return legend_beside(ax) if members[1:] else members[0].headed(ax)


def _common_period(result: SinusoidFit, component: int) -> float:
    periods = result.period.reshape(math.prod(result.shape), result.period.shape[-1])
    known = periods[np.isfinite(periods).any(axis=1)]
    if not np.array_equal(known, known[:1].repeat(len(known), 0), equal_nan=True):
        raise ValueError(
            f"the fit has shape {result.shape}; expected one series, as in fit.iloc[0], or one "
            "group"
        )
    if component not in np.flatnonzero(np.isfinite(known[:1])):
        raise ValueError(
            f"component is {component}; expected the place of a period in {periods[:1].ravel()}"
        )
    return known[0, component]


def _names(members: list[_Plotted]) -> list[str]:
    """Name each series by the labels that differ between them."""
    labels = [series.result.labels for series in members]
    columns = [[literal(of_member[key][()]) for of_member in labels] for key in labels[0]]
    names = list(map(", ".join, zip(*(x for x in columns if len(set(x)) > 1), strict=True)))
    return names or [f"series {i}" if members[1:] else "data" for i in range(len(members))]


@draw.register(Periodogram)
@with_common_arguments
def periodogram(
    spectrum: Periodogram, *, fit: SinusoidFit | None = None, ax: "Axes | None" = None
) -> Axes:
    """Draw power against period: each of a few series, or the median and 10 to 90% band of many.

    Args:
        spectrum: What `jaxfit.periodogram` has returned.
        fit: Of one series. Its periods are marked along the top.

    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> ax = jaxfit.plot.periodogram(jaxfit.periodogram(t, y))
    """
    if fit is not None and math.prod(fit.shape) != 1:
        raise ValueError(f"fit has shape {fit.shape}; expected one series, as in fit.iloc[0]")
    ax = axes(ax)
    powers = spectrum.power.reshape(-1, len(spectrum.frequency))
    if len(powers) <= _MAX_SPECTRA:
        for i, power in enumerate(powers):
            ax.plot(
                spectrum.period,
                power,
                **line(i),
                lw=1,
                label=f"series {i}" if powers[1:].size else None,
            )
    else:
        low, median, high = np.nanpercentile(powers, (10, 50, 90), axis=0)
        ax.plot(spectrum.period, median, **line(0), lw=1, label="median")
        ax.fill_between(
            spectrum.period, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="10 to 90%"
        )
    period = f"period ({spectrum._unit})" if spectrum._unit else "period"
    ax.set(xscale="log", xlabel=period, ylabel="share of the SSE explained", ylim=(0, None))
    if spectrum.frequency[-1] < 30 * spectrum.frequency[0]:  # Too narrow for powers of ten.
        ax.set_xscale("linear")
    if fit is not None:
        periods = np.ravel(fit.period)
        top = ax.get_xaxis_transform()
        doubtful = np.ravel(getattr(fit, "unresolved", periods < 0))
        ax.set(xlim=ax.get_xlim(), ylim=(0, 1.08 * ax.get_ylim()[1]))
        for name, marker, chosen in (("fitted", "|", ~doubtful), ("unresolved", "x", doubtful)):
            if len(marked := periods[chosen & np.isfinite(periods)]):
                style: dict = {
                    "color": COLOURS[1],
                    "markersize": 9,
                    "transform": top,
                    "label": name,
                }
                ax.plot(marked, np.full(len(marked), 0.97), marker, **style)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
    elif len(powers) > 1:
        ax.legend(frameon=False)
    return ax
