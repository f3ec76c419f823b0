"""The one way in for a user's numbers: what a container knows is honoured here, or refused by name.

No container's library is imported. Each is known by what its objects have, so none is needed.
"""

import datetime
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxfit.solver.types import holds_tracers, is_inside_jax

Data: TypeAlias = Any
"""A user's numbers or times, in whichever container they keep them."""

_PLAIN = {float, int, bool, np.float64, np.float32, np.int64, np.int32, np.ndarray, np.datetime64}
_MISSING = ("<NA>", "NaT", "nan", "--", "None")


class Axis(NamedTuple):
    """What is known of one axis of a container."""

    name: Hashable | None
    labels: Any
    """A sequence, or None."""


class Marked(np.ndarray):
    """An array that was taken out of a frame for a fitter, with what the frame knew of it."""

    zone: str | None = None
    axes: list[Axis] | None = None

    def __array_finalize__(self, parent: object) -> None:
        self.zone = getattr(parent, "zone", None)  # A part or a view may no longer fit the axes.


class MarkedList(list):
    """The same for series of different lengths."""

    axes: list[Axis] | None = None


def as_array(name: str, given: Data) -> np.ndarray:
    """Return real numbers, datetimes in UTC or durations, masked where the container had a mask.

    A unit is dropped, so callers convert first. A tracer stays one.
    """
    if is_traced(given):
        return _stacked(name, given)
    array = _opened(name, given)
    if array.dtype == object:
        array = _from_objects(name, array)
    if array.dtype.kind == "V" and array.dtype.names is None:
        array = array.astype(float)  # JAX's bfloat16 and its relatives.
    if array.dtype.kind not in "biufmM":
        raise TypeError(f"{name} has dtype {array.dtype}; expected real numbers")
    if array.dtype.kind in "mM" and np.ma.isMaskedArray(array):
        return np.where(
            np.ma.getmaskarray(array), np.array("NaT", array.dtype), np.ma.getdata(array)
        )
    return array


def is_traced(given: Data) -> bool:
    """Whether it holds a tracer. Outside JAX, that is known without going through a long list."""
    return is_inside_jax() and holds_tracers(given)


def _stacked(name: str, given: Data) -> Any:
    try:
        return jnp.asarray(given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not rectangular; expected one array inside JAX, with NaN for the points "
            "that a series lacks"
        ) from error


def as_labels(given: Data) -> np.ndarray:
    """Return ids as they are. Integers beside a missing one stay integers, and that one is None."""
    array = _opened("labels", given)
    return np.array(array.tolist(), object) if np.ma.isMaskedArray(array) else array


def is_missing(item: object) -> bool:
    """Whether this is one of the libraries' ways to say that there is no value."""
    return not isinstance(item, str) and str(item) in _MISSING


def is_frame(given: Data) -> bool:
    """Whether this is a dataframe, whose series run down its columns."""
    return hasattr(given, "columns") and hasattr(given, "__array__")


def zone_of(given: Data) -> str | None:
    """Name the time zone of datetimes that have one."""
    if isinstance(given, str):
        given = as_datetime(given)
    for kind in (given, getattr(given, "dtype", None), getattr(given, "type", None)):
        kind = getattr(kind, "pyarrow_dtype", kind)
        for name in ("zone", "tz", "time_zone", "tzinfo"):
            # A frame would answer with a column of that name.
            is_attribute = hasattr(type(kind), name) or name in getattr(kind, "__dict__", ())
            if is_attribute and (zone := getattr(kind, name)) is not None:
                return str(zone)
    return None if (item := first_object(given)) is given else zone_of(item)


def first_object(given: Data) -> Data:
    """Return the first entry that is there, of a list or an array of objects; else `given`."""
    if is_frame(given):
        return np.asarray(given)
    if isinstance(given, list | tuple):
        items: Data = given
    elif getattr(getattr(given, "dtype", None), "kind", None) == "O":
        items = np.asarray(given).flat
    else:
        return given
    return next((x for x in items if np.size(x) > 1 or (np.size(x) and not is_missing(x))), None)


def as_datetime(text: str) -> datetime.datetime | np.datetime64:
    """Read ISO text. NumPy keeps nanoseconds, and Python keeps a zone."""
    try:
        if (moment := datetime.datetime.fromisoformat(text)).tzinfo:
            return moment
    except ValueError:
        pass
    return np.datetime64(text)


def _opened(name: str, given: Data) -> np.ndarray:
    if type(given) in _PLAIN:
        return np.asarray(given)
    if hasattr(given, "jd1") or hasattr(given, "calendar"):
        raise TypeError(f"{name} is a {type(given).__name__}; expected numbers")
    if hasattr(given, "unmasked"):  # astropy
        return np.ma.array(np.asarray(given.unmasked), mask=given.mask)
    if np.ma.isMaskedArray(given):
        return np.ma.array(np.asarray(np.ma.getdata(given)), mask=np.ma.getmask(given))
    if (inner := inside(given)) is not given:
        array = _opened(name, inner)
        codes = fill_values(given)
        return np.ma.masked_where(np.isin(array, codes), array) if codes else array
    if hasattr(given, "dask") and hasattr(given, "chunks"):
        return _opened(name, given.compute())  # Its own conversion drops a mask.
    if hasattr(given, "magnitude") and hasattr(given, "units"):  # pint
        return _opened(name, given.magnitude)
    if is_frame(given):
        return np.asarray(given)
    if (column := _from_column(given)) is not None:
        return column
    try:
        if isinstance(given, list | tuple) and not set(map(type, given)) <= _PLAIN:
            parts = [_opened(name, x) if _is_container(x) else x for x in given]
            if any(map(np.ma.isMaskedArray, parts)):
                return np.ma.stack(parts)
            given = parts
        array = np.asanyarray(given)  # A variable of netCDF4's gives a masked array.
    except ValueError as error:
        raise ValueError(
            f"{name} is not rectangular; expected an array or a list of 1-D arrays"
        ) from error
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def fill_values(given: Data) -> list[np.number]:
    """Return the codes for a missing value that an xarray still has, if it was not decoded."""
    attributes = getattr(given, "attrs", {})
    codes = [np.ravel(attributes[x]) for x in ("_FillValue", "missing_value") if x in attributes]
    if not codes or given.dtype.kind not in "iuf":
        return []
    # A code is often stated in float64 for data in float32.
    kind = given.dtype if given.dtype.kind == "f" else None
    return [x for stated in codes if stated.dtype.kind in "iuf" for x in np.asarray(stated, kind)]


def inside(given: Data) -> Data:
    """Return the array of another library that xarray, pandas or a mask holds; else `given`."""
    if hasattr(given, "dims") and hasattr(given, "data"):
        return given.data
    if np.ma.isMaskedArray(given) and hasattr(np.ma.getdata(given), "unit"):
        return np.ma.getdata(given)
    return (
        getattr(getattr(given, "array", None), "quantity", given)
        if hasattr(given, "iloc") and not is_frame(given)
        else given
    )


def _is_container(item: object) -> bool:
    return isinstance(item, list | tuple) or hasattr(item, "shape") or hasattr(item, "null_count")


def _from_column(column: Data) -> np.ndarray | None:
    """Read those columns of pandas, polars and Arrow which lose something on the way to NumPy."""
    kind: Data = getattr(column, "dtype", None)
    if hasattr(column, "null_count") and hasattr(column, "type"):  # Arrow
        if hasattr(column.type, "index_type"):
            column = column.cast(column.type.value_type)
        if column.null_count and str(column.type).lstrip("u").startswith("int"):
            return np.ma.array(np.asarray(column.fill_null(0)), mask=np.asarray(column.is_null()))
        return np.asarray(column)
    if hasattr(kind, "is_integer") and hasattr(column, "fill_null"):  # polars
        if kind.is_integer() and column.null_count():
            return np.ma.array(column.fill_null(0).to_numpy(), mask=column.is_null().to_numpy())
        return column.to_numpy()
    if isinstance(kind, np.dtype) or not hasattr(column, "isna"):
        return None
    values: Data = getattr(column, "array", column)  # pandas
    if hasattr(values, "categories"):
        taken = (
            _opened("categories", values.categories)[values.codes]
            if len(values.categories)
            else values.codes
        )
        return np.ma.array(taken, mask=values.codes < 0) if values.isna().any() else taken
    if hasattr(values, "to_timestamp"):
        return np.asarray(values.to_timestamp())
    if getattr(kind, "tz", None) is not None:
        return np.asarray(values.tz_convert(None))
    if getattr(kind, "kind", "") in ("i", "u") and values.isna().any():
        return np.ma.array(values.to_numpy(kind.numpy_dtype, na_value=0), mask=values.isna())
    return None


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """Convert Python's and pandas' numbers, datetimes or durations. Some may be missing."""
    items = [None if is_missing(item) else item for item in array.flat]
    there = [item for item in items if item is not None]
    if any(isinstance(item, str | bytes) for item in there):
        return array
    if len({getattr(item, "tzinfo", None) is None for item in there}) > 1:
        raise ValueError(f"{name} mixes times with and without a zone; expected one kind")
    if there and all(
        isinstance(x, numbers.Integral)
        and not isinstance(x, np.timedelta64)
        and abs(int(x)) < 2**63
        for x in there
    ):
        whole = np.array([item or 0 for item in items], np.int64).reshape(array.shape)
        return (
            np.ma.array(whole, mask=[x is None for x in items])
            if len(there) < len(items)
            else whole
        )
    try:
        plain = [_scalar(item) for item in there]
        if len(set(map(type, plain))) > 1:
            return array
        present = np.array(plain)
        whole = np.full(len(items), "NaT" if present.dtype.kind in "mM" else np.nan, present.dtype)
    except (TypeError, ValueError):
        return array
    whole[[item is not None for item in items]] = present
    return whole.reshape(array.shape)


def _scalar(item: Any) -> float | np.datetime64 | np.timedelta64:
    item = getattr(item, "start_time", item)  # A period counts from its beginning.
    for method in ("to_datetime64", "to_timedelta64"):
        if hasattr(item, method):
            return getattr(item, method)()
    if isinstance(item, datetime.datetime) and (offset := item.utcoffset()) is not None:
        item = item.replace(tzinfo=None) - offset
    if isinstance(item, datetime.date):
        return np.datetime64(item, "us")
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return item if isinstance(item, np.datetime64 | np.timedelta64) else float(item)
