"""Decide which columns hold times, values, ids and sigmas."""

import dataclasses
import re
from typing import NamedTuple, NoReturn

import numpy as np

from jaxfit.io.files.cells import TIME_NAME, kind_of, named, parse_numbers
from jaxfit.io.files.sheet import Column, Dialect, Sheet, listing
from jaxfit.io.files.times import TIMES_OF_DAY, parse_times, with_clock

ID_NAME = named(r"id|\w+[_ ]id|name|series|star|object|band|station|sensor|sample|subject|gene\w*")
_TIME_UNIT_NAME = re.compile("x|(year|month|day|hour|minute|second)s?", re.IGNORECASE)
_COUNTER_NAME = named("#|n|no|nr|num|number|i|idx|index|row|record|sample|scan|point|seq|sequence")
_MANY_COLUMNS = 3
_SIGMA_NAME = re.compile(r"\w*(err|error|sigma|uncertainty)|dy|sd|std", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Selection:
    """The columns and layout that the user has asked for."""

    time: str | None = None
    values: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    sigma: str | None = None
    layout: str | None = None
    group: str | None = None
    any_predictor: bool = False
    """Whether the times may be wavelengths, doses or the like, which may also fall."""


class ColumnRoles(NamedTuple):
    """The columns of a table whose series run downward, and its times."""

    times: np.ndarray
    time_name: str
    time_note: str
    are_times_of_day: bool
    values: list[Column]
    ids: list[Column]
    sigma: Column | None
    unused: list[Column]


def assign_roles(sheet: Sheet, selection: Selection, dialect: Dialect) -> ColumnRoles:
    """Honour the selection, and work out the rest."""
    kinds = {column: kind_of(column, dialect) for column in sheet.columns}
    values = [c for key in selection.values for c in sheet.find("--value", key)]
    ids = [sheet.find_one("--id", key) for key in selection.ids]
    sigma = None if selection.sigma is None else sheet.find_one("--sigma", selection.sigma)
    time = None if selection.time is None else sheet.find_one("--time", selection.time)
    group = None if selection.group is None else sheet.find_one("--group", selection.group)
    if time is not None and time in (*values, *ids, group):
        raise ValueError(f"--time {selection.time} is also given as a value or an id")
    free = [
        c
        for c in sheet.columns
        if c not in (*values, *ids, sigma, time, group) and kinds[c] != "empty"
    ]
    if len(free) + len(values) + bool(time) > 2 and free and is_row_number(free[0], sheet):
        has_time = time is not None or any(map(is_time_name, sheet.columns))
        if has_time or not _index_is_x(sheet, free, kinds, selection, dialect):
            del free[0]
    counters = [c for c in free if kinds[c] == "number" and _is_counter(c, sheet, dialect)]
    timed = time is not None or any(is_time_name(c) or kinds[c] == "date" for c in free)
    if not (timed and len(free) - len(counters) + len(values) + bool(time) > 1):
        counters = []
    free = [column for column in free if column not in counters]
    guessed = False
    if time is None:
        time, guessed = _guess_time(sheet, free, kinds, has_values=bool(values))
        numeric = [c for c in free if kinds[c] == "number"]
        if time in numeric[1:] and _is_weakly_named(time, selection):
            time = _ordered_one(sheet, numeric[0], time, dialect)
    if time is None:
        times = np.arange(len(sheet.lines), dtype=float)
        note = "time is the row number, from 0"
        name = "row"
        how = ""
    else:
        joined, clock = with_clock(sheet, time, dialect)
        free = [column for column in free if column not in (time, clock)]
        times, how = parse_times(sheet, joined, dialect)
        note = f"{'x' if selection.any_predictor else 'time'} {joined.label!r} ({how})"
        name = joined.label if times.dtype.kind == "M" else time.with_unit
    if not ids and selection.layout != "columns":
        ids = [column for column in free if _is_id(column, kinds[column], times, how)]
    if group is not None and group not in ids:
        ids = [group, *ids]
    numbers = [column for column in free if column not in ids and kinds[column] == "number"]
    repeating = not ids and how != TIMES_OF_DAY and 2 * _distinct(times) <= len(times)
    if guessed and repeating and len(numbers) + len(values) > 1:
        raise ValueError(
            f"cannot tell which column is the time: the first, {note.partition(' ')[2]}, keeps "
            "repeating. Set --time, and --id if the file holds several series one after another."
        )
    if guessed and time is not None and selection.layout is None and len(numbers) >= _MANY_COLUMNS:
        _refuse_series_in_rows(sheet, kinds, time, dialect)
    if not values:
        values = [c for c in numbers if not is_time_name(c) or _is_weakly_named(c, selection)]
        values = values or numbers
        if sigma is None and len(values) == 2 and _SIGMA_NAME.fullmatch(values[1].name):
            sigma = values.pop()
        if values and not ids and sigma is None:  # An empty well still gets its row.
            values += [c for c in sheet.columns if kinds[c] == "empty" and c.name]
            values.sort(key=sheet.columns.index)
    if not values:
        raise ValueError(f"found no numbers to fit in {listing(sheet.columns)}; set --value")
    if selection.layout == "long" and repeating:
        raise ValueError("found no column that tells the series of a long file apart; set --id")
    used = {*values, *ids, sigma}
    return ColumnRoles(
        times=times,
        time_name=name,
        time_note=note,
        are_times_of_day=how == TIMES_OF_DAY,
        values=values,
        ids=ids,
        sigma=sigma,
        unused=counters + [c for c in free if c not in used],
    )


def _refuse_series_in_rows(
    sheet: Sheet, kinds: dict[Column, str], time: Column, dialect: Dialect
) -> None:
    """Beside a name for each row, a numbered column that is out of order is no time."""
    names = [x for x in sheet.columns if kinds[x] == "text" and _distinct(x.cells) == len(x.cells)]
    if names and re.search(r"\d", time.name) and not is_ordered(sheet, time, dialect):
        raise ValueError(
            f"the series could be the rows that {names[0].label!r} names, or the columns against "
            f"{time.label!r}; set --layout rows with one header of times, or --layout columns"
        )


def _guess_time(
    sheet: Sheet, free: list[Column], kinds: dict[Column, str], *, has_values: bool
) -> tuple[Column | None, bool]:
    """Return the likeliest column, and whether only its position speaks for it."""
    usable = [column for column in free if kinds[column] in ("number", "date")]
    for evidence in (
        lambda c: kinds[c] == "date",
        lambda c: TIME_NAME.fullmatch(c.name) and not re.match(r"T\b", c.name),  # Temperature?
        lambda c: TIME_NAME.fullmatch(c.name),
        lambda c: _TIME_UNIT_NAME.fullmatch(c.name),
    ):
        if candidates := list(filter(evidence, usable)):
            return candidates[0], len(candidates) > 1 and not TIME_NAME.fullmatch(
                candidates[0].name
            )
    for column in sheet.columns[:1] + [c for c in free if TIME_NAME.fullmatch(c.name)]:
        too_few = len(usable) + has_values < 2 + is_time_name(column)
        if kinds[column] == "text" and column in free and too_few:
            raise ValueError(
                f"cannot read {column.cells[0][:40]!r} in column {column.label!r} as a time; "
                "expected numbers or dates, as in 2024-03-31 14:00. Set --time or --layout."
            )
    if len(usable) + has_values < 2:
        return None, False
    unlike_ids = [c for c in usable if not (ID_NAME.fullmatch(c.name) and _repeats(c))]
    return (unlike_ids or usable)[0], True


def is_time_name(column: Column) -> bool:
    """Whether it is named as a time, or as a unit of time."""
    return bool(TIME_NAME.fullmatch(column.name) or _TIME_UNIT_NAME.fullmatch(column.name))


def is_row_number(column: Column, sheet: Sheet) -> bool:
    """Whether this is the unnamed index that a dataframe writes."""
    if column.name or not any(other.name for other in sheet.columns):
        return False
    return all(cell.isdecimal() for cell in column.cells.astype(str))


def _index_is_x(
    sheet: Sheet,
    free: list[Column],
    kinds: dict[Column, str],
    selection: Selection,
    dialect: Dialect,
) -> bool:
    """Choose between an unnamed index of whole numbers and the column after it."""
    index, *others = (c for c in free if kinds[c] in ("number", "date"))
    if not others or not is_ordered(sheet, index, dialect) or kinds[others[0]] == "date":
        return not others
    only_counts = np.array_equal(parse_numbers(sheet, index, dialect), np.arange(len(sheet.lines)))
    could_be_x = is_ordered(sheet, others[0], dialect)
    if only_counts and could_be_x:
        return False
    if could_be_x or (only_counts and selection.any_predictor):
        _refuse_both(index, others[0])
    return True


def _is_weakly_named(column: Column, selection: Selection) -> bool:
    """Whether its name could as well be that of a value, such as a temperature."""
    is_letter = re.match(r"[tx]\b", column.name, re.IGNORECASE) and selection.any_predictor
    return bool(is_letter or re.match(r"T\b", column.name))


def _ordered_one(sheet: Sheet, first: Column, later: Column, dialect: Dialect) -> Column:
    """Choose between the first column and a later one that is named like a predictor."""
    if not is_ordered(sheet, first, dialect) or _repeats(first):
        return later
    if is_ordered(sheet, later, dialect):
        _refuse_both(first, later)
    return first


def is_ordered(sheet: Sheet, column: Column, dialect: Dialect) -> bool:
    """Whether its numbers never fall, or never rise."""
    numbers = parse_numbers(sheet, column, dialect).astype(float)
    steps = np.diff(numbers[~np.isnan(numbers)])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _refuse_both(first: Column, second: Column) -> NoReturn:
    raise ValueError(
        f"both {first.label!r} and {second.label!r} could be the column that the others are "
        "fitted against; name it with --time"
    )


def _is_counter(column: Column, sheet: Sheet, dialect: Dialect) -> bool:
    """Whether a column only numbers the rows, or those of each series, by its name or its place."""
    if is_time_name(column) or not (
        _COUNTER_NAME.fullmatch(column.name) or column is sheet.columns[0]
    ):
        return False
    try:
        steps = np.diff(parse_numbers(sheet, column, dialect))
    except ValueError:
        return False
    return len(steps) > 2 and np.mean(steps == 1) > 0.8


def _is_id(column: Column, kind: str, times: np.ndarray, how: str) -> bool:
    if not _repeats(column) or kind == "date":
        return False
    # Times that repeat or start again show that there are several series.
    present = times[~np.isnan(times)]
    rising = present[1:] > present[:-1]
    falling = present[1:] < present[:-1]
    several = not (rising.all() or falling.all())
    if how == TIMES_OF_DAY:  # One series starts again too, at midnight.
        several = _parts_times_of_day(column.cells[~np.isnan(times)], present)
    if ID_NAME.fullmatch(column.name):
        return kind == "text" or several or _distinct(column.cells) > 1
    return kind == "text" and several and _distinct(column.cells) > 1


def _parts_times_of_day(cells: np.ndarray, times: np.ndarray) -> bool:
    """Whether the clock starts again with each new entry, or the entries share their times."""
    changes = cells[1:] != cells[:-1]
    pairs = list(zip(cells.tolist(), times.tolist(), strict=True))
    begin_together = len(set(dict(reversed(pairs)).values())) == 1
    part_repeats = _distinct(times) < len(set(pairs)) == len(pairs)
    return bool(begin_together or part_repeats or np.all((times[1:] <= times[:-1])[changes]))


def _repeats(column: Column) -> bool:
    return 3 * _distinct(column.cells) <= len(column.cells)


def _distinct(cells: np.ndarray) -> int:
    return len(set(cells.tolist()))
