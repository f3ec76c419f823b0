"""Read a file as labelled series, and say what was assumed."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfit.io.arrays import Table
from jaxfit.io.files import cells
from jaxfit.io.files.across import RowRoles, roles_in_rows
from jaxfit.io.files.formats import read_sheet
from jaxfit.io.files.roles import (
    Selection,
    assign_roles,
)
from jaxfit.io.files.sheet import Column, Dialect, Sheet, listing
from jaxfit.io.files.times import past_midnight
from jaxfit.io.split import Labelled, rows_by_id, split

_NO_CODES = "none"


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
    if selection.layout in (None, "rows") and (across := roles_in_rows(sheet, selection, dialect)):
        return _from_rows(across, selection, dialect)
    roles = assign_roles(sheet, selection, dialect)
    values = [(column.label, _values(sheet, column, dialect)) for column in roles.values]
    sigma = _values(sheet, roles.sigma, dialect) if roles.sigma else None
    labels = _labels(roles.ids)
    if roles.are_times_of_day:
        each = rows_by_id(labels) if labels else [np.arange(len(roles.times))]
        roles = roles._replace(times=past_midnight(roles.times, each))
    series = split(roles.times, values, labels, sigma, roles.time_name)
    series = dataclasses.replace(series, value_names={c.label: c.with_unit for c in roles.values})
    notes = [f"long layout by {listing(roles.ids)}" if roles.ids else "columns layout"]
    notes += [roles.time_note, f"values {listing(roles.values)}"]
    notes += [f"sigma {roles.sigma.label!r}"] if roles.sigma else []
    notes += [f"unused {listing(roles.unused)}"] if roles.unused else []
    absent = np.isnan(roles.times) | (False if sigma is None else np.isnan(sigma))
    dropped = sum(int(np.sum(absent | np.isnan(y))) for _, y in values)
    reading = _reading(series, roles.times, values, dropped, notes + sheet.notes, dialect)
    if not roles.ids and 2 * len(np.unique(roles.times)) <= np.count_nonzero(~absent):
        reading.warnings.append("times repeat; if there are several series, name them with --id")
    return _grouped(reading, sheet, roles.ids, selection)


def _from_rows(roles: RowRoles, selection: Selection, dialect: Dialect) -> Reading:
    sheet, times, how, timed, ids, unused = roles
    y = np.array([_values(sheet, column, dialect) for column in timed]).T
    labels = _labels(ids) or {"series": np.array([f"row_{n}" for n in sheet.lines], object)}
    notes = ["rows layout", f"times {listing(timed, 2)} from the header ({how})"]
    notes += [f"ids {listing(ids)}"] if ids else []
    notes += [f"unused {listing(unused)}"] if unused else []
    checked = [("the values", y.ravel())]
    series = Labelled(t=times, y=y, sigma=None, labels=labels)
    dropped = int(np.isnan(y).sum())
    reading = _reading(series, times, checked, dropped, notes + sheet.notes, dialect)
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
    dialect: Dialect,
) -> Reading:
    if _NO_CODES not in dialect.missing:
        for name, values in checked:
            for code in cells.likely_sentinels(values):
                raise ValueError(
                    f"{code:.7g} in {name!r} could be a code for no data, or a value; set "
                    f"--missing={code!r} to drop it, or --missing={_NO_CODES} to fit it"
                )
    notes = [f"{len(series.y):,} series", *notes, f"{dropped:,} missing points dropped"]
    return Reading(series=series, dated=times.dtype.kind in "mM", assumptions=notes, warnings=[])
