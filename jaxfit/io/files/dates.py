"""Parse dates and times of day, with pandas."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd

from jaxfit.io.files.cells import CLOCK, DATE, MONTH, is_missing
from jaxfit.io.files.sheet import Column, Dialect, Sheet
from jaxfit.io.files.times import TIMES_OF_DAY

_YEAR_LAST = r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d),?(.*)$"
_DAY = r"(?P<day>\d\d?)"
_MONTH = f"(?P<month>{MONTH})"
_YEAR = r"(?P<year>\d{4}|\d\d)(?![\d:]),?"
_NAMED = [
    re.compile(f"^{pattern}(?P<rest>.*)", re.IGNORECASE)
    for pattern in (
        rf"{_DAY}\.?[- /]?{_MONTH},?[- /]?{_YEAR}",
        f"{_MONTH}[- /]{_DAY},?[- /]{_YEAR}",
    )
]
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_ZONE = r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
# Two-digit years begin at most so far ahead. They may run on past that, unless they have a longer
# gap than the second number. A jump of more than the third is that of a century's end.
_YEARS_AHEAD = 5
_LONGEST_GAP = 20
_MOST_YEARS = 90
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
        how = TIMES_OF_DAY
    else:
        refuse(clocks, "has no date, unlike other rows")
        zoned = text.str.contains(_ZONE)
        refuse(~zoned & zoned.any(), "has no time zone, unlike other rows")
        text, how = _year_first(_months_as_numbers(text, column), column, dialect)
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


def _months_as_numbers(text: pd.Series, column: Column) -> pd.Series:
    """Write dates that name their month as ISO does: pandas has its own rule for centuries."""
    for pattern in _NAMED:
        parts = text.str.extract(pattern).dropna()
        if not parts.empty:
            month = parts["month"].str[:3].str.lower().map(_MONTHS.index) + 1
            dates = _iso(
                _in_full(parts["year"].astype(int), column), month, parts["day"].astype(int)
            )
            text = (dates + parts["rest"]).reindex(text.index).fillna(text)
    return text


def _iso(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    return year.astype(str) + "-" + month.map("{:02}".format) + "-" + day.map("{:02}".format)


def _in_full(year: pd.Series, column: Column) -> pd.Series:
    """Give two-digit years the centuries in which they jump least from one row to the next."""
    if not len(short := year[year < 100].to_numpy()):
        return year
    latest = datetime.date.today().year + _YEARS_AHEAD
    in_the_past = latest - (latest - short[np.append(True, np.diff(short) != 0)]) % 100
    firsts = np.unique(in_the_past)[:, None]
    jumps = np.diff((in_the_past - firsts) % 100)  # For each year that could be the first.
    best = np.abs(jumps).sum(axis=1).argmin()
    if np.abs(jumps[best]).max(initial=0) > (_LONGEST_GAP if best else _MOST_YEARS):
        raise ValueError(
            f"the two-digit years in column {column.label!r} could be in either of two centuries; "
            "write them with four digits"
        )
    return year.where(year >= 100, firsts[best, 0] + (year - firsts[best, 0]) % 100)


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
    iso = _iso(_in_full(year, column), month, day)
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
        return instants - instants.dt.normalize()
    full = text.where(text.str.count(":") == 2, text + ":00").str.replace(",", ".")
    return pd.to_timedelta(full, errors="coerce")
