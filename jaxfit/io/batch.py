"""The series of one call: checked once, then handed out in padded chunks."""

import dataclasses
from collections.abc import Hashable, Mapping

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxfit.io import arrays
from jaxfit.io.arrays import Indices, Ragged, Rectangular, Rows, Table
from jaxfit.io.chunk import Chunk
from jaxfit.io.clock import Clock
from jaxfit.io.containers import Axis, Data, as_array, as_labels, is_frame, is_traced
from jaxfit.io.labels import Role, aligned, axes_of, points_last
from jaxfit.io.matching import matched, numeric, sigmas_for
from jaxfit.io.times import count_from_origin, in_units
from jaxfit.io.units import Unit, converted, unit_of

MAX_POINTS = 50_000_000


@dataclasses.dataclass(frozen=True)
class Batch:
    """Predictors, values and sigmas whose shapes agree."""

    t: Rows | dict[Hashable, Rows]
    y: Rows
    sigma: Rows
    origin: Shaped[np.ndarray, "*batch"]
    """What each series' times are counted from."""
    labels: Table
    """What the series are called, if they came with names."""
    clock: Clock
    epoch: Shaped[np.ndarray, "*batch"]
    """The time at which each series' estimates are reported."""
    shift: Float[np.ndarray, "series"]
    """How long after the epoch the origin is."""
    axes: list[Axis] | None = None
    """Those of `y`, if it was labelled."""
    units: tuple[Unit | None, ...] = (None,)
    """The one unit of `y`, or that of each series if they differ."""
    names: tuple[str, str] = ("time", "value")
    """What to call `t` and `y` in a picture."""
    value_names: dict[str, str] = dataclasses.field(default_factory=dict)
    """A fuller name for each column that `y` came from."""
    counted: tuple[Hashable, ...] = ()
    """The keys of the predictors that are counted from the origin. That of a lone one is None."""

    @classmethod
    def of(
        cls, t: Data, y: Data, sigma: Data, time_unit: str = "days", *, only_time: bool = False
    ) -> "Batch":
        """Check the caller's arguments. If `t` is `only_time`, huge integers get an origin too."""
        if only_time and isinstance(t, dict):
            raise TypeError("t is a dict; expected times. Use jaxfit.fit for several predictors.")
        y = points_last(t, y)
        return cls.of_values(y).with_sigma(sigma).with_predictors(t, time_unit, only_time=only_time)

    @classmethod
    def of_values(cls, y: Data, name: str = "y") -> "Batch":
        """Read the values, with their labels and units. Sigmas and predictors are yet to come."""
        axes = axes_of(y)
        values = numeric(name, arrays.as_rows(name, by_rows(y)))
        if isinstance(values, Rectangular) and values.values.ndim == 0:
            raise ValueError(f"y is the scalar {y!r}; expected shape (N,) or (..., N), or a list")
        if values.values.size > MAX_POINTS and values.lengths.max() > MAX_POINTS:
            raise ValueError(
                f"y has a series of {values.lengths.max():,} points; expected at most "
                f"{MAX_POINTS:,}. Average neighbouring points, or fit it in parts."
            )
        if not len(values.lengths):
            raise ValueError(f"y has batch shape {values.shape}; expected at least one series")
        origin = arrays.spread(np.zeros(()), values.shape)
        return cls(
            t={},
            y=values,
            sigma=sigmas_for(None, values),
            origin=origin,
            labels={"series": np.fromiter(axes[0].labels, object)} if axes and is_frame(y) else {},
            clock=Clock("days"),
            epoch=origin,
            shift=arrays.spread(np.zeros(()), values.lengths.shape),
            axes=axes,
            units=_units_of(y),
            names=("time", _name(y, "value")),
        )

    def with_sigma(self, sigma: Data) -> "Batch":
        """Read the standard deviations, in the order and the units of the values."""
        if sigma is None:
            return self
        sigma = _in_units_of(self.y, self.units, aligned("sigma", sigma, self.axes, "points"))
        return dataclasses.replace(self, sigma=sigmas_for(by_rows(sigma), self.y))

    def with_predictors(self, t: Data, time_unit: str, *, only_time: bool = False) -> "Batch":
        """Read the times, or a dict of predictors, in the order of the values."""
        if isinstance(t, str):
            raise TypeError(
                f"t is {t!r}; expected the times. To name a column or a dimension, use "
                "jaxfit.fit_frame or jaxfit.fit_xarray."
            )
        names = _name(t, "time"), self.names[1]
        clock, t = _read_times(t, time_unit, self.axes)
        origin: np.ndarray = np.zeros(())
        predictors: dict[Hashable, Rows] = {}
        counted = []
        for key, given in t.items() if isinstance(t, Mapping) else [(None, t)]:
            name = "t" if key is None else f"t[{key!r}]"
            rows = arrays.as_rows(name, given)
            if rows.values.dtype.kind in ("iumM" if only_time and not is_traced(given) else "mM"):
                matched(name, rows, self.y)
                shared = origin if origin.dtype.kind == rows.values.dtype.kind == "M" else None
                is_duration = rows.values.dtype.kind == "m"
                rows, own = count_from_origin(rows, clock.time_unit, shared)
                if not is_duration:
                    origin = own
                    counted.append(key)
            predictors[key] = matched(name, rows, self.y)
        origin = arrays.spread(origin, self.shape)
        times = predictors if isinstance(t, Mapping) else predictors[None]
        return dataclasses.replace(
            self,
            t=times,
            origin=origin,
            epoch=origin,
            clock=clock,
            names=names,
            counted=tuple(counted),
        )

    def on_one_clock(self, groups: Indices) -> "Batch":
        """Count the times of a group's members from one origin, the earliest of their own."""
        origins = self.origin.ravel()
        if (origins == origins[0]).all():
            return self
        every = self.t if isinstance(self.t, dict) else {None: self.t}
        counted = {key: t for key, t in every.items() if key in self.counted}
        is_empty = np.all([_lacks_times(t) for t in counted.values()], axis=0)
        order = np.lexsort((origins, is_empty, groups))
        common = origins[order[np.searchsorted(groups[order], groups)]]
        lead = origins - common
        lead = in_units(lead, self.time_unit) if origins.dtype.kind == "M" else lead

        def later(t: Rows) -> Rows:
            if isinstance(t, Ragged):
                return dataclasses.replace(t, values=t.values + lead.repeat(t.lengths))
            return Rectangular(t.values + lead.reshape(*self.shape, 1))

        every = every | {key: later(t) for key, t in counted.items()}
        t = every if isinstance(self.t, dict) else every[None]
        origin = common.reshape(self.shape)
        return dataclasses.replace(self, t=t, origin=origin, epoch=origin)

    def reported_at(self, epoch: Data) -> "Batch":
        """Choose the epoch. None stands for 0, or for each series' earliest datetime."""
        if epoch is None and self.origin.dtype.kind != "M" and not self.origin.any():
            return self
        origin = self.origin
        if arrays.is_repeated(origin, origin.ndim):
            origin = np.asarray(origin.flat[0])
        if origin.dtype.kind == "M":
            given = origin if epoch is None else self.clock.instant("epoch", epoch)
            shift = in_units(np.asarray(origin - given), self.time_unit)
        else:
            given = self.clock.times("epoch", aligned("epoch", epoch, self.axes, "each"))
            given = as_array("epoch", 0.0 if epoch is None else given)
            is_finite = given.dtype.kind not in "mM" and np.isfinite(given).all()
            if not is_finite or given.shape not in ((), self.shape):
                raise ValueError(
                    f"epoch is {epoch!r}; expected a finite number, or one for each series"
                )
            exact = np.int64 if given.dtype.kind in "iu" else float  # As for nanosecond counts.
            shift = (origin.astype(exact) - given).astype(float)
            given = given.astype(float)
        epochs = arrays.spread(given, self.shape)
        return dataclasses.replace(
            self, epoch=epochs, shift=arrays.spread(np.asarray(shift), self.shape).reshape(-1)
        )

    @property
    def time_unit(self) -> str:
        """What datetimes and durations are counted in."""
        return self.clock.time_unit

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.y.shape

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.y.lengths)

    @property
    def shares_times(self) -> bool:
        """Whether the predictors were given once for all series."""
        return all(isinstance(x, Rectangular) and x.is_shared for x in jax.tree.leaves(self.t))

    @property
    def predictor_names(self) -> tuple[Hashable, ...] | None:
        """The keys of `t`, if it is a dict."""
        return tuple(self.t) if isinstance(self.t, dict) else None

    def take(self, index: Int[np.ndarray, "rows members"], length: int) -> Chunk:
        """Return the series at `index`, where -1 stands for an empty one."""
        gaps = index.shape[1] > 1 and index.min() < 0
        rows = (np.where(index < 0, index[:, :1], index) if gaps else index).ravel()

        def padded(source: Rows, length: int = length) -> np.ndarray:
            taken = source.take(rows, length)
            # A new axis has no stride, so that even a single row shows that the batch shares it.
            is_one_shared = len(index) == 1 and isinstance(source, Rectangular) and source.is_shared
            return taken[None] if is_one_shared else taken.reshape(*index.shape, length)

        y = padded(self.y)
        if gaps:
            y = np.where(index[..., None] < 0, np.nan, y)
        one_each = isinstance(self.sigma, Rectangular) and self.sigma.values.shape[-1] == 1
        sigma = padded(self.sigma, 1 if one_each else length)
        t = jax.tree.map(lambda rows: _noticing_repeats(padded(rows)), self.t)
        if arrays.is_repeated(self.shift):
            shift = arrays.spread(self.shift[0, ...], index.shape)
        else:
            shift = self.shift[index]
        return Chunk(predictors=t, y=y, sigma=_noticing_repeats(sigma), series=index, shift=shift)

    def series(self, place: int) -> Chunk:
        """Return one series, without padding."""
        return self.take(np.full((1, 1), place), max(int(self.y.lengths[place]), 1))

    def per_series(self, name: str, given: Data) -> Float[np.ndarray, "series p"]:
        """Read starts or bounds, given as `(p,)` for all series or `(..., p)` for each."""
        values = as_array(name, self._plain(name, given, "starts"))
        values = values if values.ndim else values[None]
        if values.dtype.kind in "mM":
            raise TypeError(f"{name} has dtype {values.dtype}; expected real numbers")
        p = values.shape[-1]
        try:
            return arrays.spread(arrays.as_floats(values), (*self.shape, p)).reshape(self.size, p)
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}; expected (p,), or {self.shape} + (p,) to give "
                "each series of y its own"
            ) from None

    def one_each(self, name: str, given: Data) -> Float[np.ndarray, "series"]:
        """Read a number for all series, or one for each."""
        values = as_array(name, self._plain(name, given, "each"))
        if hasattr(given, "dims") and values.ndim == len(self.shape):
            values = np.broadcast_to(arrays.as_floats(values), self.shape)
        if values.dtype.kind in "mM" or values.shape not in ((), self.shape):
            raise ValueError(
                f"{name} is {values.dtype} of shape {values.shape}; expected a number, or one for "
                f"each series: {self.shape}"
            )
        return arrays.spread(arrays.as_floats(values), self.shape).reshape(self.size)

    def grouped(self, groups: Data) -> Data:
        """Return a label for each series, in the order of `y`."""
        if groups is None or isinstance(groups, list | tuple):
            return groups
        labels = as_labels(aligned("groups", groups, self.axes, "each"))
        return (
            np.broadcast_to(labels, self.shape)
            if hasattr(groups, "dims") and labels.ndim == len(self.shape)
            else labels
        )

    def _plain(self, name: str, given: Data, role: Role) -> Data:
        """A parameter that has a unit is taken to be a time, a rate or a value."""
        time = self.clock.unit
        targets = time, time and f"1 / ({time})", None if self.units[1:] else self.units[0]
        return converted(name, aligned(name, given, self.axes, role), *targets, like="t")


def by_rows(given: Data) -> Data:
    """Transpose a frame, whose series run down its columns."""
    return np.asarray(given).T if is_frame(given) else given


def _lacks_times(t: Rows) -> Bool[np.ndarray, "series"]:
    if isinstance(t, Rectangular):
        return np.isnan(t.values).all(axis=-1).ravel()
    there = np.append(0, np.cumsum(~np.isnan(t.values)))
    return there[t.starts + t.lengths] == there[t.starts]


def _read_times(t: Data, time_unit: str, axes: list[Axis] | None) -> tuple[Clock, Data]:
    if not isinstance(t, Mapping):
        if is_traced(t):
            return Clock.of(np.zeros(0), time_unit), t
        t = by_rows(aligned("t", t, axes, "points"))
        return (clock := Clock.of(t, time_unit)), clock.times("t", t)
    each = {key: _read_times(x, time_unit, axes) for key, x in t.items()}
    dated = (clock for clock, _ in each.values() if clock.kind == "times")
    units = tuple((key, clock.unit) for key, (clock, _) in each.items() if clock.unit)
    return next(dated, Clock(time_unit))._replace(units=units), {
        key: x for key, (_, x) in each.items()
    }


def _units_of(y: Data) -> tuple[Unit | None, ...]:
    if (unit := unit_of(y)) is None or not arrays.is_list_of_series(y):
        return (unit,)
    units = tuple(map(unit_of, y))
    return units if len(set(units)) > 1 else (unit,)


def _in_units_of(y: Rows, units: tuple[Unit | None, ...], sigma: Data) -> Data:
    if unit_of(sigma) is None:
        return sigma
    if len(units) == 1:
        return converted("sigma", sigma, units[0], like="y")
    each = sigma if arrays.is_list_of_series(sigma) else [sigma * np.ones(n) for n in y.lengths]
    return [converted("sigma", *pair, like="y") for pair in zip(each, units, strict=True)]


def _name(given: Data, default: str) -> str:
    if type(given) is np.ndarray:
        return default
    name = getattr(given, "name", None)
    unit = unit_of(given)
    unit = getattr(given, "attrs", {}).get("units") if unit is None else unit
    name = name if isinstance(name, str) and name else default
    return f"{name} ({unit})" if unit is not None and str(unit) else name


def _noticing_repeats(rows: np.ndarray) -> np.ndarray:
    """Share one row if all are equal, as the series of a long table often are."""
    return arrays.spread(arrays.one_if_alike(rows), rows.shape)
