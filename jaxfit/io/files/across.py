"""Tell whether a file has a series in each row, with the times along its header."""

import collections
import dataclasses
import re
from typing import NamedTuple

import numpy as np

from jaxfit.io.files import cells
from jaxfit.io.files.roles import (
    ID_NAME,
    Selection,
    is_ordered,
    is_row_number,
    is_time_name,
)
from jaxfit.io.files.sheet import Column, Dialect, Sheet
from jaxfit.io.files.times import TIMES_OF_DAY, parse_times, past_midnight

_FEWEST_TIMES = 6
_SERIES_NAME = re.compile(r"well|voxel|spectrum|curve|cell|roi|spot|id|series", re.IGNORECASE)
# Beside a header that only counts, these could as well be the x of a detector.
_PLACE_NAME = re.compile(r"pixel|index|row|sample|scan|n|no|#|", re.IGNORECASE)
_EITHER_WAY = (
    "both the header and the first column could hold the times; set --layout rows or "
    "--layout columns"
)
_GAP_IN_HEADER = (
    "most of the header is numbers, and could hold the times; set --layout columns, or "
    "--layout rows once every column of values has its number"
)
_LABELLED_NUMBER = re.compile(r"(\D*?)([-+]?\d+(?:[.,]\d+)?)(\D*)")


class RowRoles(NamedTuple):
    """The columns of a table whose series run across, and its times."""

    sheet: Sheet
    """Without its first row, if that holds the times."""
    times: np.ndarray
    how: str
    values: list[Column]
    ids: list[Column]
    unused: list[Column]


def roles_in_rows(sheet: Sheet, selection: Selection, dialect: Dialect) -> RowRoles | None:
    """Return them if that layout is asked for, or is plain to see."""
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
    is_timed = set(timed).__contains__
    others = [x for x in rest if not is_timed(x) and cells.kind_of(x, dialect) != "empty"]
    leading = [column for column in others if column.position < timed[0].position or not named]
    if (ids or leading[1:]) and leading and is_row_number(leading[0], sheet):
        del leading[0]
    trailing = [column for column in others if column.position > timed[0].position]
    if not asked:
        if any(_holds_times(column, dialect) for column in trailing):
            return None
        if selection.any_predictor and cells.is_value(timed[0].name) and len(leading) == 1:
            is_across = _has_x_in_header(sheet, leading[0], times, dialect, named=named)
        else:
            beside = ids + leading or [x for x in trailing if cells.kind_of(x, dialect) == "text"]
            is_across = _plainly_rows(sheet, beside, times, dialect, named=named)
        if selection.any_predictor and not is_across and (leading[1:] or trailing):
            _check_header_is_not_x(sheet, (leading or timed)[0])
        if not is_across:
            return None
    # A column of numbers among the times, or after them with no name, has only lost its own.
    doubtful = (x for x in trailing if x.position < timed[-1].position or not x.name)
    if any(cells.kind_of(column, dialect) == "number" for column in doubtful):
        raise ValueError(_GAP_IN_HEADER)
    ids = ids or leading or trailing
    if (
        selection.group is not None
        and (group := sheet.find_one("--group", selection.group)) not in ids
    ):
        ids = [group, *ids]
    return RowRoles(sheet, times, how, timed, ids, unused=[x for x in others if x not in ids])


def _header_times(
    sheet: Sheet, columns: list[Column], dialect: Dialect
) -> tuple[list[Column], np.ndarray, str] | None:
    """Return the columns that are named by times, or by numbers with like affixes."""

    def time_in(name: str) -> tuple[object, str]:
        if cells.is_value(name):
            return "plain", name
        match = _LABELLED_NUMBER.fullmatch(name)
        return ((match[1], match[3]), match[2]) if match else (None, name)

    forms = [time_in(column.name)[0] for column in columns]
    usual = max(filter(None, forms), key=collections.Counter(forms).__getitem__, default="none")
    timed = [column for column, form in zip(columns, forms, strict=True) if form == usual]
    if len(timed) < 2 or (timed[-1] is not columns[-1] and 2 * len(timed) <= len(columns)):
        return None
    texts = [time_in(column.name)[1] for column in timed]
    header = Column(position=0, name="the header", cells=np.array(texts, object))
    above = dataclasses.replace(sheet, lines=np.full(len(timed), max(sheet.lines[0] - 1, 1)))
    times, how = parse_times(above, header, dialect)
    return (
        timed,
        past_midnight(times, [np.arange(len(times))]) if how == TIMES_OF_DAY else times,
        how,
    )


def _holds_times(column: Column, dialect: Dialect) -> bool:
    return bool(cells.TIME_NAME.fullmatch(column.name)) or cells.kind_of(column, dialect) == "date"


def _plainly_rows(
    sheet: Sheet, leading: list[Column], times: np.ndarray, dialect: Dialect, *, named: bool
) -> bool:
    if len(times) < _FEWEST_TIMES - 1 or any(_holds_times(column, dialect) for column in leading):
        return False
    if leading and all(cells.kind_of(column, dialect) == "text" for column in leading):
        return True
    if times[0] == times[-1] or not (
        np.all(times[1:] >= times[:-1]) or np.all(times[1:] <= times[:-1])
    ):
        return False
    if leading[1:]:
        return _are_annotations(sheet, leading, dialect)
    down = next(x for x in leading + sheet.columns if cells.kind_of(x, dialect) != "empty")
    if cells.kind_of(down, dialect) != "number":
        return False
    if down.is_text and any(re.fullmatch(r"0\d+", cell) for cell in down.cells):
        return True
    steps = np.diff(cells.parse_numbers(sheet, down, dialect))
    ordered = np.all(steps >= 0) or np.all(steps <= 0)
    if not ordered and (not leading or ID_NAME.fullmatch(down.name)):
        return True
    wide = len(times) > len(sheet.lines) and not (named and leading and down.name)
    if not ordered or wide or ID_NAME.fullmatch(down.name):
        raise ValueError(_EITHER_WAY)
    return False


def _are_annotations(sheet: Sheet, leading: list[Column], dialect: Dialect) -> bool:
    """Whether several columns, of which some are numbers, only describe the series in the rows."""
    if any(map(is_time_name, leading)):
        return False
    numeric = [column for column in leading if cells.kind_of(column, dialect) == "number"]
    could_be_x = [
        x for x in numeric if is_ordered(sheet, x, dialect) and not ID_NAME.fullmatch(x.name)
    ]
    names_rows = any(
        len(set(column.cells.tolist())) == len(column.cells)
        and (column not in numeric or ID_NAME.fullmatch(column.name))
        for column in leading
    )
    if names_rows and not could_be_x:
        return True
    # A long table's x starts again for each series, beside a column that tells them apart.
    is_long = (
        len(numeric) < len(leading) and len(set(numeric[0].cells.tolist())) <= len(sheet.lines) / 2
    )
    if not names_rows and (is_long or leading[0] in could_be_x):
        return False
    raise ValueError(_EITHER_WAY)


def _check_header_is_not_x(sheet: Sheet, first: Column) -> None:
    """Refuse a header of numbers with a gap in it, or with several columns before it."""
    numbers = sum(cells.is_value(column.name) for column in sheet.columns)
    if numbers > len(sheet.columns) / 2 and not is_time_name(first):
        raise ValueError(_GAP_IN_HEADER)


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
