"""Read a file as labelled series, and say what was assumed."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from jaxfit.io.arrays import Table
from jaxfit.io.files import cells
from jaxfit.io.files.formats import read_sheet
from jaxfit.io.files.roles import ID_NAME, TIME_NAME, Selection, assign_roles, is_time_name
from jaxfit.io.files.sheet import Column, Dialect, Sheet, listing
from jaxfit.io.files.times import parse_times
from jaxfit.io.split import Labelled, split

_FEWEST_TIMES = 6
_SERIES_NAME = re.compile(r"well|voxel|spectrum|curve|cell|roi|spot|id|series", re.IGNORECASE)
# Beside a header that only counts, these could as well be the x of a detector.
_PLACE_NAME = re.compile(r"pixel|index|row|sample|scan|n|no|#|", re.IGNORECASE)
_EITHER_WAY = (
    "both the header and the first column could hold the times; set --layout rows or "
    "--layout columns"
)
_LABELLED_NUMBER = re.compile(r"(\D*?)([-+]?\d+(?:[.,]\d+)?)(\D*)")


class Reading(NamedTuple):
    """The series of a file."""

    series: Labelled
    dated: bool
    assumptions: list[str]
    warnings: list[str]
    groups: np.ndarray | None = None


def read_series(path: str, selection: Selection, dialect: Dialect) -> Reading:
    """Read a file in whichever layout it has."""
    sheet = read_sheet(path, dialect)
    across = _as_rows(sheet, selection, dialect) if selection.layout in (None, "rows") else None
    if across is not None:
        return across
    roles = assign_roles(sheet, selection, dialect)
    values = [(column.label, _values(sheet, column, dialect)) for column in roles.values]
    sigma = _values(sheet, roles.sigma, dialect) if roles.sigma else None
    series = split(roles.times, values, _labels(roles.ids), sigma, roles.time_name)
    series = dataclasses.replace(series, value_names={c.label: c.with_unit for c in roles.values})
    notes = [f"long layout by {listing(roles.ids)}" if roles.ids else "columns layout"]
    notes += [roles.time_note, f"values {listing(roles.values)}"]
    notes += [f"sigma {roles.sigma.label!r}"] if roles.sigma else []
    notes += [f"unused {listing(roles.unused)}"] if roles.unused else []
    checked = values + ([(roles.sigma.label, sigma)] if roles.sigma and sigma is not None else [])
    absent = np.isnan(roles.times) | (False if sigma is None else np.isnan(sigma))
    dropped = sum(int(np.sum(absent | np.isnan(y))) for _, y in values)
    reading = _reading(series, roles.times, checked, dropped, notes + sheet.notes)
    if not roles.ids and 2 * len(np.unique(roles.times)) <= np.count_nonzero(~absent):
        reading.warnings.append("times repeat; if there are several series, name them with --id")
    return _grouped(reading, sheet, roles.ids, selection)


def _as_rows(sheet: Sheet, selection: Selection, dialect: Dialect) -> Reading | None:
    """Read a series from each row, if that is asked for or plain to see."""
    asked = selection.layout == "rows"
    if selection.time or selection.values or selection.sigma:
        if asked:
            raise ValueError(
                "--layout rows has times in the header; leave out --time, --value and --sigma"
            )
        return None
    if len(sheet.columns) < _FEWEST_TIMES and not asked:
        return None
    named = any(column.name for column in sheet.columns)
    if not named and len(sheet.lines) > 1:
        columns = [
            Column(position=c.position, name=str(c.cells[0]), cells=c.cells[1:])
            for c in sheet.columns
        ]
        sheet = dataclasses.replace(sheet, columns=columns, lines=sheet.lines[1:])
    ids = [sheet.find_one("--id", key) for key in selection.ids]
    rest = [column for column in sheet.columns if column not in ids]
    in_header = _header_times(sheet, rest, dialect)
    if in_header is None:
        if asked:
            raise ValueError("--layout rows needs times in the header, such as 0, 2, 4 or CT0, CT2")
        if selection.any_predictor:
            _check_header_is_not_x(sheet, rest[0])
        return None
    timed, times, how = in_header
    leading = [column for column in rest if column not in timed]
    if not asked:
        if selection.any_predictor and cells.is_value(timed[0].name) and len(leading) == 1:
            is_across = _has_x_in_header(sheet, leading[0], times, dialect, named=named)
        else:
            is_across = _plainly_rows(sheet, ids + leading, times, dialect, named=named)
        if selection.any_predictor and not is_across and leading[1:]:
            _check_header_is_not_x(sheet, leading[0])
        if not is_across:
            return None
    y = np.array([_values(sheet, column, dialect) for column in timed]).T
    ids = ids or leading
    if (
        selection.group is not None
        and (group := sheet.find_one("--group", selection.group)) not in ids
    ):
        ids = [group, *ids]
    labels = _labels(ids) or {"series": np.array([f"row_{n}" for n in sheet.lines], object)}
    notes = ["rows layout", f"times {listing(timed, 2)} from the header ({how})"]
    notes += [f"ids {listing(ids)}"] if ids else []
    checked = [("the values", y.ravel())]
    series = Labelled(t=times, y=y, sigma=None, labels=labels)
    dropped = int(np.isnan(y).sum())
    reading = _reading(series, times, checked, dropped, notes + sheet.notes)
    return _grouped(reading, sheet, ids, selection)


def _grouped(reading: Reading, sheet: Sheet, ids: list[Column], selection: Selection) -> Reading:
    if selection.group is None:
        return reading
    column = sheet.find_one("--group", selection.group)
    groups = list(reading.series.labels.values())[ids.index(column)]
    if (count := len(set(groups))) == len(groups):
        reading.warnings.append(
            "each group has one series; name what tells its members apart with --id"
        )
    reading.assumptions.append(f"{count:,} group{'s' * (count > 1)} by {column.label!r}")
    return reading._replace(groups=groups)


def _header_times(
    sheet: Sheet, columns: list[Column], dialect: Dialect
) -> tuple[list[Column], np.ndarray, str] | None:
    """Return the last columns whose names are times, or numbers with one prefix and suffix."""

    def time_in(name: str) -> tuple[object, str]:
        if cells.is_value(name):
            return "plain", name
        match = _LABELLED_NUMBER.fullmatch(name)
        return ((match[1], match[3]), match[2]) if match else (None, name)

    parsed = [time_in(column.name) for column in columns]
    forms = [form for form, _ in parsed]
    texts = [text for _, text in parsed]
    count = next((n for n, form in enumerate(forms[::-1]) if form != forms[-1]), len(forms))
    if count < 2 or forms[-1] is None:
        return None
    header = Column(position=0, name="the header", cells=np.array(texts[-count:], object))
    above = dataclasses.replace(sheet, lines=np.full(count, max(sheet.lines[0] - 1, 1)))
    return columns[-count:], *parse_times(above, header, dialect)


def _plainly_rows(
    sheet: Sheet, leading: list[Column], times: np.ndarray, dialect: Dialect, *, named: bool
) -> bool:
    rising = np.all(times[1:] >= times[:-1]) and times[0] != times[-1]
    if len(times) < _FEWEST_TIMES - 1 or not rising:
        return False
    if any(TIME_NAME.fullmatch(c.name) or cells.kind_of(c, dialect) == "date" for c in leading):
        return False
    if leading and all(cells.kind_of(column, dialect) == "text" for column in leading):
        return True
    down = (leading or sheet.columns)[0]
    if cells.kind_of(down, dialect) != "number" or len(leading) > 1:
        return False
    if down.is_text and any(re.fullmatch(r"0\d+", cell) for cell in down.cells):
        return True
    steps = np.diff(cells.parse_numbers(sheet, down, dialect))
    ordered = np.all(steps >= 0) or np.all(steps <= 0)
    if not ordered and (not leading or ID_NAME.fullmatch(down.name)):
        return True
    wide = len(times) > len(sheet.lines) and not (named and down.name)
    if not ordered or wide or ID_NAME.fullmatch(down.name):
        raise ValueError(_EITHER_WAY)
    return False


def _check_header_is_not_x(sheet: Sheet, first: Column) -> None:
    """Refuse a header of numbers with a gap in it, or with several columns before it."""
    numbers = sum(cells.is_value(column.name) for column in sheet.columns)
    if numbers > len(sheet.columns) / 2 and not is_time_name(first):
        raise ValueError(
            "most of the header is numbers, and could hold the times; set --layout columns, or "
            "--layout rows once every column of values has its number"
        )


def _has_x_in_header(
    sheet: Sheet, down: Column, header: np.ndarray, dialect: Dialect, *, named: bool
) -> bool:
    """Choose between a header of numbers and the first column, where x may be anything."""
    if is_time_name(down) or cells.kind_of(down, dialect) == "date" or header.dtype.kind != "f":
        return _plainly_rows(sheet, [down], header, dialect, named=named)
    steps = np.diff(header)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    if cells.kind_of(down, dialect) == "text" or _SERIES_NAME.fullmatch(down.name):
        return True
    header_counts = np.all(steps == 1)
    down_counts = np.all(np.diff(cells.parse_numbers(sheet, down, dialect)) == 1)
    if down_counts and not header_counts and _PLACE_NAME.fullmatch(down.name):
        return True
    if header_counts and not down_counts and not ID_NAME.fullmatch(down.name):
        return False
    raise ValueError(_EITHER_WAY)


def _values(sheet: Sheet, column: Column, dialect: Dialect) -> np.ndarray:
    if column.cells.dtype.kind in "mM":
        raise ValueError(f"column {column.label!r} holds dates; expected numbers")
    return cells.without_missing(cells.parse_numbers(sheet, column, dialect), dialect)


def _labels(ids: list[Column]) -> Table:
    labels: Table = {}
    for column in ids:
        name = column.label if column.label not in labels else f"{column.label}_{column.position}"
        texts = (column.cells if column.is_text else column.cells.astype(str)).tolist()
        first: dict[str, str] = {}  # Ids that look alike are one, as it was first spelt.
        same = {text: first.setdefault(cells.spelling(text), text) for text in dict.fromkeys(texts)}
        labels[name] = np.array([same[text] for text in texts], object)
    return labels


def _reading(
    series: Labelled,
    times: np.ndarray,
    checked: list[tuple[str, np.ndarray]],
    dropped: int,
    notes: list[str],
) -> Reading:
    suspects: dict[float, str] = {}
    for name, values in checked:
        for code in cells.likely_sentinels(values):
            suspects.setdefault(code, name)
    warnings = [
        f"{code:.7g} in {name!r} looks like a code for no data; if so, add --missing={code:.7g}"
        for code, name in suspects.items()
    ]
    notes = [f"{len(series.y):,} series", *notes, f"{dropped:,} missing points dropped"]
    return Reading(
        series=series, dated=times.dtype.kind in "mM", assumptions=notes, warnings=warnings
    )
