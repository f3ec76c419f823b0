"""Fit the series in a pandas or polars frame."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxfit.inputs.arrays import as_array, as_floats
from jaxfit.io.split import split
from jaxfit.results.fit import Fit
from jaxfit.sinusoids.fitting import fit_sinusoids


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
) -> Fit:
    """Fit a long or wide dataframe. The result's `to_frame()` begins with the series' names.

    Args:
        frame: A pandas or polars frame.
        fitter: Takes `(t, y)` and returns a fit. Give it options with `functools.partial`.
        time: The column of times; by default a pandas frame's index.
        value: A column of values, or a list. By default, every other column of numbers.
        id: A column, or a list, whose entries tell the series of a long frame apart.
        sigma: The column of standard deviations.
        group: One of the `id` columns. Series that agree in it share their nonlinear parameters.
        share_shape: They also share their sinusoids' coefficients, as in `fit_sinusoids`.
    """
    columns = _columns(frame)
    names = [name for name, _ in columns]

    def named(argument: str, name: Hashable) -> np.ndarray:
        if names.count(name) != 1:
            raise ValueError(f"{argument} is {name!r}; expected the name of one column of {names}")
        return columns[names.index(name)][1]

    ids = {str(name): named("id", name) for name in _listed(id)}
    if group is not None and str(group) not in ids:
        raise ValueError(f"group is {group!r}; expected one of the id columns {list(ids)}")
    if share_shape and group is None:
        raise ValueError(f"share_shape is set without group; expected one of {list(ids)}")
    if time is None and not hasattr(frame, "index"):
        raise ValueError(f"time is None; expected the name of one column of {names}")
    times = as_array("time", frame.index if time is None else named("time", time))
    if value is None:
        taken = [time, sigma, *_listed(id)]
        values = [(name, x) for name, x in columns if name not in taken and x.dtype.kind in "iuf"]
    else:
        values = [(name, named("value", name)) for name in _listed(value)]
    if not values or not len(times):
        raise ValueError(
            f"frame has {len(times)} rows and {len(values)} columns of values; expected some"
        )
    values = [(name, as_floats(as_array(f"column {name!r}", x))) for name, x in values]
    series = split(times, values, ids, None if sigma is None else named("sigma", sigma))
    options: dict = {} if group is None else {"groups": series.labels[str(group)]}
    return series.fit(fitter, **options, **({"share_shape": True} if share_shape else {}))


def _listed(names: Any) -> list[Hashable]:
    return [] if names is None else [names] if np.ndim(names) == 0 else list(names)


def _columns(frame: Any) -> list[tuple[Hashable, np.ndarray]]:
    """Return each column by name, with datetimes in UTC and NaN for a missing number."""
    import narwhals as nw

    if nw.dependencies.is_pandas_dataframe(frame):  # Narwhals refuses repeated names.
        columns = [(name, nw.from_native(x, series_only=True)) for name, x in frame.items()]
    elif nw.dependencies.is_into_dataframe(frame):
        columns = [(x.name, x) for x in nw.from_native(frame, eager_only=True).iter_columns()]
    else:
        raise TypeError(f"frame is a {type(frame).__name__}; expected a pandas or polars DataFrame")

    def plain(column: Any) -> np.ndarray:
        if getattr(column.dtype, "time_zone", None):
            column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        elif column.dtype == nw.Decimal:
            column = column.cast(nw.Float64)
        return column.to_numpy()

    return [(name, plain(column)) for name, column in columns]
