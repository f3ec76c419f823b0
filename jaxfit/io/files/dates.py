"""Parse dates and times of day, with pandas."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxfit.io.files.cells import CLOCK, DATE, MONTH, is_missing
from jaxfit.io.files.sheet import Column, Dialect, Sheet

_YEAR_LAST = r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d),?(.*)$"
_DAY = r"(?P<day>\d\d?)"
_MONTH = f"(?P<month>{MONTH})"
_YEAR = r"(?P<year>\d{4}|\d\d)(?![\d:]),?"
_NAMED = [
    re.compile(f"^{pattern}", re.IGNORECASE)
    for pattern in (
        rf"{_DAY}\.?[- /]?{_MONTH},?[- /]?{_YEAR}",
        f"{_MONTH}[- /]{_DAY},?[- /]{_YEAR}",
    )
]
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_ZONE = r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_FORMATS = ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "mixed")


def parse_dates(sheet: Sheet, column: Column, dialect: Dialect) -> tuple[np.ndarray, str]:
    """Return a column of text as datetimes or durations, and a few words on how it was read."""
    text = pd.Series([None if is_missing(c, dialect.missing) else c for c in column.cells]).dropna()

    def refuse(wrong: pd.Series | list[bool], reason: str) -> None:
        for row in text.index[wrong][:1]:
            raise ValueError(
                f"line {sheet.lines[row]}: {column.cells[row][:40]!r} in column {column.label!r} "
                f"{reason}"
            )

    refuse([not DATE.fullmatch(c) for c in text], "is not a date; correct it, or use --missing")
    clocks = text.str.fullmatch(CLOCK, case=False)
    if clocks.all():
        times = _clock_times(text)
        how = "times of day"
    else:
        refuse(clocks, "has no date, unlike other rows")
        zoned = text.str.contains(_ZONE)
        refuse(~zoned & zoned.any(), "has no time zone, unlike other rows")
        text, how = _year_first(_months_as_numbers(text), column, dialect)
        times = _instants(text)
        how += ", in UTC" if zoned.any() else ""
    refuse(times.isna(), f"is not valid ({how}); write it as ISO 8601, or check --date-order")
    return times.reindex(range(len(column.cells))).to_numpy(), how


def parse_packed(numbers: np.ndarray, form: str) -> np.ndarray | None:
    """Read integers such as YYYYMMDD as dates, if every one of them is one."""
    text = pd.Series(numbers).dropna().astype("int64").astype(str)
    dates = pd.to_datetime(text, format=form, errors="coerce")
    if dates.isna().mean() > 0.02:
        return None
    for wrong in text[dates.isna()][:1]:
        raise ValueError(
            f"the time {wrong} is no date, as the others are; or set --date-order none"
        )
    return dates.reindex(range(len(numbers))).to_numpy()


def _months_as_numbers(text: pd.Series) -> pd.Series:
    """Write dates that name their month as ISO does: pandas has its own rule for centuries."""

    def iso(match: re.Match[str]) -> str:
        month = 1 + _MONTHS.index(match["month"][:3].lower())
        return f"{_in_full(int(match['year']))}-{month:02}-{int(match['day']):02}"

    for pattern in _NAMED:
        text = text.str.replace(pattern, iso, regex=True)
    return text


def _in_full(year: int | pd.Series) -> int | pd.Series:
    return year + (year < 100) * (1900 + 100 * (year < 69))


def _year_first(text: pd.Series, column: Column, dialect: Dialect) -> tuple[pd.Series, str]:
    parts = text.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return text, "dates"
    first, second, year = (parts[k].astype(int) for k in (0, 2, 3))
    order = dialect.date_order
    if first.max() > 31 and year.max() <= 31 and second.max() <= 12:
        first, year, order = year, first, "year-first"
    if order not in ("day-first", "month-first", "year-first"):
        if first.max() > 12 or (second.max() <= 12 and (parts[1] == ".").all()):
            order = "day-first"
        elif second.max() > 12 or (first == second).all():
            order = "month-first"
        else:
            raise ValueError(
                f"dates such as {text[parts.index[0]]!r} in column {column.label!r} can be read "
                "in two ways; set --date-order day-first or --date-order month-first"
            )
    day, month = (second, first) if order == "month-first" else (first, second)
    iso = (
        pd.Series(_in_full(year)).astype(str)
        + "-"
        + month.map("{:02}".format)
        + "-"
        + day.map("{:02}".format)
    )
    return (iso + parts[4]).reindex(text.index).fillna(text), f"dates, {order.replace('-', ' ')}"


def _instants(text: pd.Series) -> pd.Series:
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    text = text.str.replace(r" ?(UTC|GMT)(?=[-+])", "", regex=True)
    # The lenient parser would swap a month above 12 with the day.
    possible = text.where(~text.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)"))
    for form in _FORMATS:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            times = pd.to_datetime(possible, format=form, utc=True, errors="coerce")
        if doubts:
            raise ValueError(f"cannot read dates such as {text.iloc[0]!r}; write them as ISO 8601")
        if not times.isna().any():
            break
    return times.dt.tz_localize(None)


def _clock_times(text: pd.Series) -> pd.Series:
    if text.str.contains("m", case=False).any():
        instants = _instants("2000-01-01 " + text)
        times = instants - instants.dt.normalize()
    else:
        full = text.where(text.str.count(":") == 2, text + ":00").str.replace(",", ".")
        times = pd.to_timedelta(full, errors="coerce")
    midnights = (times.diff() < pd.Timedelta(hours=-12)) & (times.max() < pd.Timedelta(days=1))
    return times + pd.to_timedelta(midnights.cumsum(), unit="D")
