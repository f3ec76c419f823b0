"""Fit the series in a pandas or polars frame."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.api.host_work import only_on_host
from jaxfit.api.sinusoids import fit_sinusoids
from jaxfit.components.model import Model
from jaxfit.io.arrays import Table, as_floats
from jaxfit.io.clock import Clock
from jaxfit.io.containers import (
    Axis,
    Data,
    Marked,
    MarkedList,
    as_array,
    as_labels,
    inside,
    is_missing,
)
from jaxfit.io.split import Labelled, rows_by_id, split
from jaxfit.io.units import converted, unit_of
from jaxfit.results.result import Fit, checked


@only_on_host("a fitter on plain arrays")
def fit_frame(
    frame: Any,
    fitter: Callable[..., Fit] = fit_sinusoids,
    *,
    time: Hashable | None = None,
    value: Hashable | Sequence[Hashable] = None,
    id: Hashable | Sequence[Hashable] = None,
    sigma: Hashable | None = None,
    group: Hashable | None = None,
    share_shape: bool = False,
    fixed: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a long or wide dataframe. The result's `to_frame()` begins with the series' names.

    Args:
        frame: A pandas or polars frame.
        fitter: Takes `(t, y)` and returns a fit. Give it options with `functools.partial`.
        time: The column of times; by default a pandas frame's index.
        value: A column of values, or a list. By default, every other column of numbers. If the
            fitter is a `functools.partial` whose model observes several quantities, the columns are
            those quantities in order.
        id: A column, or a list, whose entries tell the series of a long frame apart.
        sigma: The column of standard deviations.
        group: One of the `id` columns. Series that agree in it share their nonlinear parameters.
        share_shape: They also share their sinusoids' coefficients, as in `fit_sinusoids`.
        fixed: Parameters of `curve_fit` to hold. Text names a column that is constant within each
            series, such as a subject's dose.

    >>> import functools, pandas
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, omega=[1.01, 2.01])
    >>> frame = pandas.DataFrame({"t": t, "a": y, "b": -y})
    >>> jaxfit.fit_frame(frame, fitter, time="t").to_frame().series.tolist()
    ['a', 'b']
    """
    columns = _columns(frame)
    names = [name for name, _ in columns]

    def named(argument: str, name: Hashable) -> Data:
        if names.count(name) != 1:
            raise ValueError(f"{argument} is {name!r}; expected the name of one column of {names}")
        return columns[names.index(name)][1]

    ids = {str(name): as_labels(named("id", name)) for name in _listed(id)}
    if group is not None and str(group) not in ids:
        raise ValueError(f"group is {group!r}; expected one of the id columns {list(ids)}")
    if share_shape and group is None:
        raise ValueError(f"share_shape is set without group; expected one of {list(ids)}")
    if time is None and not hasattr(frame, "index"):
        raise ValueError(f"time is None; expected the name of one column of {names}")
    column = frame.index if time is None else named("time", time)
    times = _times(column)
    held = {**(getattr(fitter, "keywords", {}).get("fixed") or {}), **(fixed or {})}
    by_column = {name: x for name, x in held.items() if isinstance(x, str)}
    if value is None:
        taken = [time, sigma, *_listed(id), *by_column.values()]
        values = [(name, x) for name, x in columns if name not in taken and _holds_numbers(name, x)]
    else:
        values = [(name, named("value", name)) for name in _listed(value)]
    if not values or not len(times):
        raise ValueError(
            f"frame has {len(times)} rows and {len(values)} columns of values; expected some"
        )
    errors = None
    if sigma is not None:
        errors = converted("sigma", named("sigma", sigma), unit_of(values[0][1]), like="the values")
        errors = as_floats(as_array("sigma", errors))
    values = [(name, as_floats(as_array(f"column {name!r}", x))) for name, x in values]
    time_name = getattr(column, "name", None) if time is None else time
    series = split(
        times,
        values,
        ids,
        errors,
        "time" if time_name is None else str(time_name),
        as_blocks=_observes_several(fitter),
    )
    options: dict = {} if group is None else {"groups": series.labels[str(group)]}
    if fixed or by_column:
        options["fixed"] = held | {
            name: _one_each(column, named(f"fixed[{name!r}]", column), ids, len(series.y))
            for name, column in by_column.items()
        }
    return fit_labelled(series, fitter, **options, **({"share_shape": True} if share_shape else {}))


def _observes_several(fitter: Callable) -> bool:
    model = next(iter(getattr(fitter, "args", ())), None)
    return isinstance(model, Model) and model._quantities > 0


def _one_each(name: str, column: Data, ids: Table, count: int) -> Float[np.ndarray, "count"]:
    """Return the one value that a column has in each series. Rows may leave it blank."""
    values = as_floats(as_array(f"column {name!r}", column))
    each = []
    for rows in rows_by_id(ids) if ids else [np.arange(len(values))]:
        distinct = np.unique(values[rows][~np.isnan(values[rows])])
        if len(distinct) > 1:
            where = "".join(f" where {key} is {x[rows[0]]}" for key, x in ids.items())
            raise ValueError(
                f"column {name!r} has both {distinct[0]:g} and {distinct[1]:g}{where}; expected "
                "one value in each series, since it fixes a parameter"
            )
        each.append(distinct[0] if len(distinct) else np.nan)
    return np.repeat(each, count // len(each))


def _listed(names: Any) -> list[Hashable]:
    return [] if names is None else [names] if np.ndim(names) == 0 else list(names)


def _columns(frame: Any) -> list[tuple[Hashable, Data]]:
    """Return each column by name, in the frame's own kind of container."""
    import narwhals as nw

    if nw.dependencies.is_pandas_dataframe(frame):  # Narwhals refuses repeated names.
        return list(frame.items())
    if not nw.dependencies.is_into_dataframe(frame):
        raise TypeError(f"frame is a {type(frame).__name__}; expected a pandas or polars DataFrame")
    return [(x.name, x.to_native()) for x in nw.from_native(frame, eager_only=True).iter_columns()]


def _times(column: Data) -> Data:
    """Return an array that can be cut into series, and that a fitter reads like the column."""
    clock = Clock.of(column, "days")
    if clock.scale or clock.unit:
        return np.asarray(column) if clock.scale else inside(column)
    times = as_array("time", column)
    if clock.zone is not None:
        zoned = times.view(Marked)
        zoned.zone = clock.zone
        return zoned
    return times


def _holds_numbers(name: Hashable, column: Data) -> bool:
    """Go by the entries, whatever the dtype. A column of both numbers and text is refused."""
    if "categ" in str(getattr(column, "dtype", "")).lower():
        return False
    values = as_labels(column)
    if values.dtype != object:
        return values.dtype.kind in "iuf"
    there = [x for x in values.tolist() if not is_missing(x)]
    others = [x for x in there if isinstance(x, bool) or not isinstance(x, numbers.Number)]
    if 0 < len(others) < len(there) / 2:
        raise ValueError(
            f"column {name!r} holds {others[0]!r} among its numbers; expected numbers or missing "
            "values, or name the columns to fit with value="
        )
    return bool(there) and not others


def fit_labelled(series: Labelled, fitter: Callable[..., Fit], **options: object) -> Fit:
    """Call `fitter(t, y)`, and put the labels on its result."""
    if series.sigma is not None:
        options["sigma"] = series.sigma
    y = MarkedList(series.y) if isinstance(series.y, list) else np.asarray(series.y).view(Marked)
    keys = [x.tolist() for x in series.labels.values()]
    y.axes = [
        Axis(None, keys[0] if len(keys) == 1 else list(zip(*keys, strict=True))),
        Axis(None, None),
    ]
    result = checked(fitter(series.t, y, **options))
    if result.shape != (len(series.y),):
        raise ValueError(
            f"the fitter made a result of shape {result.shape} from {len(series.y)} series; "
            "expected one for each. For several quantities, pass a functools.partial of curve_fit."
        )
    source = result._source
    if source is not None:
        batch = dataclasses.replace(
            source.batch, names=series.names, value_names=series.value_names
        )
        source = dataclasses.replace(source, batch=batch)
    return dataclasses.replace(result, _labels=series.labels, _source=source)
