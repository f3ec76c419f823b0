"""What the times of a fit were measured by, so that every other time is read in the same way."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfit.io.arrays import as_floats, is_list_of_series
from jaxfit.io.containers import Data, as_array, as_datetime, first_object, is_missing, zone_of
from jaxfit.io.times import even_ticks, in_units, unit_name
from jaxfit.io.units import converted, unit_of

_UNIX_JULIAN_DAY = 2440587.5
_MOST_DAYS_IN_NANOSECONDS = 106_000
_YEARS = {"noleap": "365d", "360_day": "360d", "all_leap": "366d"}
_SCALES = ("tai", "tcb", "tcg", "tdb", "tt", "ut1", "utc", "local")
_UTC = re.compile(r"(Etc/)?(UTC|GMT|tzutc\(\))|(UTC)?\+00:00")


class Clock(NamedTuple):
    """Saved results hold these fields, in this order."""

    time_unit: str = "days"
    """What datetimes and durations are counted in."""
    kind: str = "numbers"
    """Or "times", for datetimes and durations, or "quantities", in `unit`."""
    unit: str | None = None
    zone: str | None = None
    scale: str | None = None
    """The scale of astropy's times, or the calendar of cftime's."""
    anchor: str | None = None
    """The date from which such times are counted evenly, and so is reported rightly."""
    units: tuple = ()
    """Pairs of key and unit, for a dict of predictors."""

    @classmethod
    def of(cls, t: Data, time_unit: str) -> "Clock":
        """Learn from the caller's times."""
        name = unit_name(time_unit)
        first = t
        if type(t) is np.ndarray and t.dtype.kind != "O":
            return cls(time_unit, "times" if t.dtype.kind in "mM" else "numbers")
        while (inner := first_object(first)) is not first:
            first = inner
        if hasattr(first, "jd1"):
            return cls(
                time_unit=time_unit, kind="times", scale=first.scale, anchor=_earliest(first)
            )
        if calendar := getattr(first, "calendar", None):
            unit_in_calendar = _YEARS.get(calendar, time_unit) if name == "year" else time_unit
            dates = np.asarray(t[0] if is_list_of_series(t) else t).flat
            anchor = min(x for x in dates if not is_missing(x)).isoformat()
            return cls(time_unit=unit_in_calendar, kind="times", scale=calendar, anchor=anchor)
        if (unit := unit_of(t)) is not None:
            return cls(time_unit=time_unit, kind="quantities", unit=str(unit))
        if is_list_of_series(t) and len({zone_of(x) is None for x in t if len(x)}) > 1:
            raise ValueError("t mixes times with and without a zone; expected one kind")
        dated = (
            first is not None
            and not isinstance(first, str)
            and as_array("t", first).dtype.kind in "mM"
        )
        return cls(time_unit=time_unit, kind="times", zone=zone_of(t)) if dated else cls(time_unit)

    def times(self, name: str, given: Data) -> Data:
        """Return times in a form that `as_array` takes: in this unit, scale or calendar."""
        if type(given) is np.ndarray and given.dtype.kind != "O":
            return given
        if is_list_of_series(given):
            return [self.times(name, x) for x in given]
        first = first_object(given)
        if hasattr(first, "jd1"):
            return (
                self._of_astropy(name, given)
                if first is given
                else np.array([self._of_astropy(name, x) for x in given])
            )
        if getattr(first, "calendar", None):
            return self._of_cftime(name, given)
        if self.kind == "times" and unit_of(given) is not None:
            return self.spans(name, given)
        return converted(name, given, self.unit, like="t")

    def later_times(self, name: str, given: Data) -> Data:
        """Return times to predict at. NumPy's datetimes are in UTC, as a result's own are."""
        if isinstance(given, Mapping):
            units = dict(self.units)
            return {
                key: converted(f"{name}[{key!r}]", x, units[key], like="t")
                if key in units
                else self.times(name, x)
                for key, x in given.items()
            }
        one = given[0] if is_list_of_series(given) else given
        if self.calendar and not hasattr(first_object(one), "calendar"):
            raise ValueError(f"{name} has no calendar; expected dates in the calendar {self.scale}")
        of_numpy = isinstance(one, np.ndarray | np.datetime64) and one.dtype.kind == "M"
        if self.zone and not of_numpy:
            self._check_zone(name, given)
        return self.times(name, given)

    def instant(self, name: str, given: Data) -> np.ndarray:
        """Read one datetime, which may be ISO text."""
        if self.calendar and isinstance(given, str):
            given = self._cftime(given)
        self._check_zone(name, given)
        moment = as_array(
            name, as_datetime(given) if isinstance(given, str) else self.times(name, given)
        )
        if moment.dtype.kind != "M" or moment.ndim:
            raise TypeError(f"{name} is {given!r}; expected one datetime, as t holds datetimes")
        return even_ticks(moment)

    def spans(self, name: str, given: Data) -> Data:
        """Return periods as plain numbers, from quantities or durations."""
        if hasattr(given, "jd1") and hasattr(given, "to"):
            given = given.to("day")
        if self.kind == "times" and unit_of(given) is not None:
            seconds = as_floats(as_array(name, converted(name, given, "s", like="t")))
            return seconds * in_units(np.array(1, "m8[s]"), self.time_unit)
        values = as_array(name, converted(name, given, self.unit, like="t"))
        if values.dtype.kind == "M":
            raise TypeError(f"{name} holds datetimes; expected numbers or durations")
        if values.dtype.kind != "m":
            return as_floats(values)
        if self.kind != "quantities":
            return in_units(even_ticks(values), self.time_unit)
        return in_units(even_ticks(values), "s") / self._seconds(name)

    def rates(self, name: str, given: Data) -> Data:
        """Return angular frequencies as plain numbers."""
        if unit_of(given) is None:
            return given
        unit = "s" if self.kind == "times" else self.unit
        targets = (unit and f"{top} / ({unit})" for top in ("rad", "1"))
        values = as_floats(as_array(name, converted(name, given, *targets, like="1 / t")))
        return (
            values / in_units(np.array(1, "m8[s]"), self.time_unit)
            if self.kind == "times"
            else values
        )

    @property
    def period_unit(self) -> str | None:
        """What periods are reported in, such as "days", unless the times were plain numbers."""
        return f"{unit_name(self.time_unit)}s" if self.kind == "times" else self.unit

    @property
    def calendar(self) -> str | None:
        """That of cftime's dates, which NumPy's only stand in for."""
        return None if self.scale in _SCALES else self.scale

    def dates(self, instants: np.ndarray) -> np.ndarray:
        """Undo `times` for a calendar. Anything else is returned as it is."""
        if not self.calendar:
            return instants
        month, first = self._first_month()
        return first + (instants - month).astype("m8[us]").astype(object)

    def _seconds(self, name: str) -> float:
        known = {"yr": "y", "a": "y", "wk": "w", "µs": "us"}
        try:
            return float(
                1 / in_units(np.array(1, "m8[s]"), known.get(str(self.unit), str(self.unit)))
            )
        except ValueError:
            raise ValueError(
                f"{name} holds durations, and t is in '{self.unit}'; expected quantities"
            ) from None

    def _check_zone(self, name: str, given: Data) -> None:
        if self.scale or hasattr(given, "jd1") or isinstance(given, int | float):
            return
        zone = zone_of(given)
        if zone is None and self.zone is not None and not _UTC.fullmatch(self.zone):
            raise ValueError(
                f"{name} has no time zone, and t is in {self.zone}; expected a zone on both"
            )
        if zone is not None and self.zone is None and not _UTC.fullmatch(zone) and name == "epoch":
            raise ValueError(
                f"{name} is in the time zone {zone}, and t has none; expected one on both"
            )

    def _of_astropy(self, name: str, time: Data) -> np.ndarray:
        start: Data = np.timedelta64(0, "D")
        if not hasattr(time, "to"):  # It is not a duration.
            if self.calendar:
                raise ValueError(
                    f"{name} is astropy's Time; expected dates in the calendar {self.scale}"
                )
            scale = self.scale or "utc"
            start = np.datetime64(self.anchor or _earliest(time))
            # Subtraction keeps leap seconds, and both halves of a Julian date.
            time = getattr(time, scale) - type(time)(str(start), format="isot", scale=scale)
        whole, part = (as_floats(as_array(name, x)) for x in (time.jd1, time.jd2))
        missing = np.isnan(whole + part) | np.asarray(time.mask)
        days, rest = np.divmod(np.where(missing, 0, whole), 1)
        fine = np.abs(days).max(initial=0) + abs(start.astype(int)) < _MOST_DAYS_IN_NANOSECONDS
        tick, each = ("m8[ns]", 86400e9) if fine else ("m8[us]", 86400e6)
        within = np.round((rest + np.where(missing, 0, part)) * each).astype(tick)
        instants = start + days.astype(np.int64).astype("m8[D]") + within
        return np.where(missing, np.array("NaT", instants.dtype), instants)

    def _of_cftime(self, name: str, given: Data) -> np.ndarray:
        dates = np.asarray(given)
        calendars = {x.calendar for x in dates.flat if not is_missing(x)}
        if calendars != {self.scale}:
            raise ValueError(
                f"{name} is in the calendar {', '.join(calendars)}; expected that of t: "
                f"{self.scale or 'NumPy'}"
            )
        month, first = self._first_month()
        since = np.array([None if is_missing(x) else x - first for x in dates.flat], "m8[us]")
        return (month + since).reshape(dates.shape)

    def _first_month(self) -> tuple[np.datetime64, Data]:
        """Return the date at which NumPy's calendar is made to agree with this one, in both."""
        first = self._cftime(str(self.anchor)).replace(
            day=1, hour=0, minute=0, second=0, microsecond=0
        )
        return np.datetime64(f"{first.year:04}-{first.month:02}", "us"), first

    def _cftime(self, text: str) -> Data:
        import cftime  # It is loaded, as the times were made by it.

        numbers: list[Data] = [int(x) for x in re.findall(r"\d+", text)]
        calendar: Data = {"calendar": self.scale}
        return cftime.datetime(*numbers, *[1] * (3 - len(numbers)), **calendar)


def _earliest(time: Data) -> str | None:
    """Return the day on which astropy's times begin, unless they are durations."""
    if hasattr(time, "to"):
        return None
    days = np.nanmin(as_floats(as_array("t", time.jd))) - _UNIX_JULIAN_DAY
    return str(np.datetime64(int(np.floor(days)), "D"))
