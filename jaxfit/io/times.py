"""Times as float64, with nothing lost from datetimes or from integers beyond 2^53."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfit.io.arrays import Ragged, Rows, as_floats

_UNITS = {
    "ns": ("nanosecond", np.timedelta64(1, "ns")),
    "us": ("microsecond", np.timedelta64(1, "us")),
    "ms": ("millisecond", np.timedelta64(1, "ms")),
    "s": ("second", np.timedelta64(1, "s")),
    "min": ("minute", np.timedelta64(60, "s")),
    "h": ("hour", np.timedelta64(3600, "s")),
    "d": ("day", np.timedelta64(86400, "s")),
    "w": ("week", np.timedelta64(7 * 86400, "s")),
    "y": ("year", np.timedelta64(31557600, "s")),  # 365.25 days
    **{f"{n}d": (f"{n}-day year", np.timedelta64(n * 86400, "s")) for n in (360, 365, 366)},
}
_ALIASES = {"D": "d", "W": "w", "Y": "y", "m": "min"}
_NAMES = {word: name for key, (name, _) in _UNITS.items() for word in (key, name, name + "s")}
_NAMES |= {alias: _NAMES[key] for alias, key in _ALIASES.items()}


def unit_name(time_unit: str) -> str:
    """Return the singular name of a unit given by name or symbol."""
    if time_unit in _NAMES:
        return _NAMES[time_unit]
    names = ", ".join(name + "s" for name, _ in _UNITS.values() if name.isalpha())
    raise ValueError(f"time_unit is {time_unit!r}; expected one of {names}")


def in_units(durations: np.ndarray, time_unit: str) -> Float[np.ndarray, "*shape"]:
    """Convert durations to numbers."""
    return as_floats(np.asanyarray(durations / dict(_UNITS.values())[unit_name(time_unit)]))


def count_from_origin(
    rows: Rows, time_unit: str, origin: np.ndarray | None = None
) -> tuple[Rows, np.ndarray]:
    """Return times as numbers counted from `origin`, and that origin.

    By default it is each series' earliest time, if that is a datetime or too large for a float.
    """
    values = even_ticks(rows.values)
    kind = values.dtype.kind
    if kind == "m":
        return dataclasses.replace(rows, values=in_units(values, time_unit)), np.zeros(())
    if origin is None:
        huge = kind in "iu" and values.size and max(int(values.max()), -int(values.min())) > 2**53
        if kind != "M" and not huge:
            return rows, np.zeros(())
        origin = _earliest(dataclasses.replace(rows, values=values))
    if isinstance(rows, Ragged):
        each = np.repeat(np.broadcast_to(origin, rows.shape), rows.lengths)
    else:
        each = np.asarray(origin)[..., None]
    if kind == "M":
        counted = in_units(values - each, time_unit)
    elif kind in "iu" and np.all(each == np.round(each)):
        counted = as_floats(values.astype(np.int64) - each.astype(np.int64))
    else:
        counted = as_floats(values) - each
    return dataclasses.replace(rows, values=counted), np.asarray(origin)


def after_origin(origin: np.ndarray, counted: np.ndarray, time_unit: str) -> np.ndarray:
    """Return counted times as datetimes or numbers, whichever their origin is."""
    if origin.dtype.kind != "M":
        return np.asarray(origin + counted)
    tick = np.result_type(origin.dtype, "M8[us]").name.replace("datetime", "timedelta")
    ticks = counted / in_units(np.asarray(1, tick), time_unit)
    return np.asarray(origin + np.round(ticks).astype(tick))


def even_ticks(values: np.ndarray) -> np.ndarray:
    """Leave months and years, whose lengths vary, for a unit that arithmetic works in."""
    if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        return values.astype(f"{values.dtype.kind}8[s]")
    return values


def _earliest(rows: Rows) -> np.ndarray:
    dated = rows.values.dtype.kind == "M"
    late = np.iinfo(np.int64).max
    ticks = np.ma.filled(rows.values.astype(np.int64), late)
    if dated:
        ticks = np.where(np.isnat(np.asarray(rows.values)), late, ticks)
    if isinstance(rows, Ragged):
        first = np.minimum.reduceat(np.append(ticks, late), rows.starts)
        first = np.where(rows.lengths > 0, first, late)
    else:
        first = ticks.min(axis=-1, initial=late)
    # An integer origin is rounded to a float here, once, so that both hold it exactly.
    return np.where(first == late, 0, first).astype(rows.values.dtype if dated else float)
