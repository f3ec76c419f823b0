"""Pictures of one series."""

from typing import NamedTuple

import numpy as np

from jaxfit.inputs.times import after_origin, unit_name
from jaxfit.plot.style import COLOURS, axes, line, literal
from jaxfit.results.fit import Axes, Fit, draw
from jaxfit.sinusoids.result import SinusoidCurve, SinusoidFit
from jaxfit.sinusoids.spectrum import Periodogram

_CURVE_POINTS = (1000, 20_000)
_MAX_SPECTRA = 7
_DATA: dict = {"marker": ".", "linestyle": "", "markersize": 4, "color": COLOURS[0]}
_CURVE: dict = {"color": COLOURS[1], "label": "fit"}


class _Series(NamedTuple):
    result: Fit
    t: np.ndarray
    y: np.ndarray
    shift: float

    @classmethod
    def of(cls, result: Fit) -> "_Series":
        if np.prod(result.shape) != 1:
            raise ValueError(f"the fit has shape {result.shape}; expected one series, as in fit[0]")
        result = result[(0,) * len(result.shape)] if result.shape else result
        source = result._require_source("a plot")
        chunk = source.batch.series(source.rows.item())
        used = np.isfinite(chunk.t + chunk.y + chunk.sigma)
        return cls(result, chunk.t[used], chunk.y[used], chunk.shift.item())

    def model(self, t: np.ndarray) -> np.ndarray:
        return self.result.predict(self.given(t))

    def given(self, t: np.ndarray) -> np.ndarray:
        """Return times as the caller gave them."""
        return after_origin(self.result._table["origin"], t, self.result._curve.time_unit)

    def headed(self, ax: Axes) -> Axes:
        """Put the series' names and a legend above the axes."""
        names = [literal(label[()]) for label in self.result.labels.values()]
        failure = [] if self.result.converged else [str(self.result.status)]
        ax.set_title(", ".join(names + failure), loc="left")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
        return ax


@draw.register(Fit)
def fit(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """Draw the data with the fitted curve, and the residuals in a strip below them."""
    series, ax = _Series.of(result), axes(ax)
    strip = ax.inset_axes((0, -0.3, 1, 0.26), sharex=ax)
    ax.plot(series.given(series.t), series.y, **_DATA, label="data")
    if len(series.t) and np.isfinite(series.result.sse):
        fastest = np.nanmax(getattr(series.result, "frequency", 0), initial=0)
        count = np.clip(20 * fastest * np.ptp(series.t), *_CURVE_POINTS)
        dense = np.linspace(series.t.min(), series.t.max(), int(count))
        ax.plot(series.given(dense), series.model(dense), **_CURVE, lw=1.2, zorder=1.5)
        strip.plot(series.given(series.t), series.y - series.model(series.t), **_DATA)
    strip.axhline(0, color="0.4", lw=0.8)
    strip.set(xlabel="time", ylabel="residual")
    ax.set_ylabel("value")
    ax.tick_params(labelbottom=False)
    return series.headed(ax)


def folded(result: SinusoidFit, *, component: int = 0, ax: "Axes | None" = None) -> Axes:
    """Draw the data folded on one component's period, less the trend and the other components."""
    series, curve = _Series.of(result), result._curve
    if not isinstance(curve, SinusoidCurve):
        raise TypeError(f"result is a {type(result).__name__}; expected a SinusoidFit")
    table = series.result._table
    if component not in np.flatnonzero(np.isfinite(table["period"])):
        raise ValueError(
            f"component is {component}; expected the place of a period in {table['period']}"
        )
    period = table["period"][component]
    terms = slice(component * curve.harmonics, (component + 1) * curve.harmonics)

    def wave(cycles: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(cycles, np.arange(1, curve.harmonics + 1))
        return np.sin(angles + table["phase"][terms]) @ table["amplitude"][terms]

    cycles, dense, ax = (series.t + series.shift) / period % 1, np.linspace(0, 1, 400), axes(ax)
    ax.plot(cycles, series.y - series.model(series.t) + wave(cycles), **_DATA, label="data")
    ax.plot(dense, wave(dense), **_CURVE)
    unit = f" {unit_name(curve.time_unit)}s" if table["origin"].dtype.kind == "M" else ""
    ax.set(xlabel=f"phase (cycles of {period:.7g}{unit})", ylabel="value less the other terms")
    return series.headed(ax)


@draw.register(Periodogram)
def periodogram(spectrum: Periodogram, *, ax: "Axes | None" = None) -> Axes:
    """Draw power against period: each of a few series, or the median and 10 to 90% band of many."""
    ax, powers = axes(ax), spectrum.power.reshape(-1, len(spectrum.frequency))
    if len(powers) <= _MAX_SPECTRA:
        for i, power in enumerate(powers):
            ax.plot(spectrum.period, power, **line(i), lw=1, label=f"series {i}")
    else:
        low, median, high = np.nanpercentile(powers, (10, 50, 90), axis=0)
        ax.plot(spectrum.period, median, **line(0), lw=1, label="median")
        ax.fill_between(
            spectrum.period, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="10 to 90%"
        )
    ax.set(xscale="log", xlabel="period", ylabel="share of the SSE explained", ylim=(0, None))
    if len(powers) > 1:
        ax.legend(frameon=False)
    return ax
