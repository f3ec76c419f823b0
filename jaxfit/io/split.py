"""Cut the columns of a table into labelled series."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfit.io.arrays import Table
from jaxfit.io.containers import Data, is_missing


@dataclasses.dataclass(frozen=True)
class Labelled:
    """The data of a fit, and a name for each series."""

    t: Data
    y: Data
    sigma: Data
    labels: Table
    names: tuple[str, str] = ("time", "value")
    """What to call the times and the values."""
    value_names: dict[str, str] = dataclasses.field(default_factory=dict)
    """A fuller name for each column of values, by its label."""


def split(
    time: np.ndarray,
    values: Sequence[tuple[object, np.ndarray]],
    ids: Table,
    sigma: np.ndarray | None,
    time_name: str,
    *,
    as_blocks: bool = False,
) -> Labelled:
    """Make a series of each named column of values, for each id, in order of first appearance.

    With `as_blocks`, an id's columns together are one series.
    """
    names = np.fromiter((name for name, _ in values), object)
    axes = time_name, str(names[0]) if len(names) == 1 else "value"
    if as_blocks:
        parts = rows_by_id(ids) if ids else [np.arange(len(time))]
        first = [rows[0] for rows in parts]
        return Labelled(
            t=[[time[rows]] * len(values) for rows in parts],
            y=[np.array([column[rows] for _, column in values]) for rows in parts],
            sigma=None if sigma is None else [[sigma[rows]] * len(values) for rows in parts],
            labels={name: x[first] for name, x in ids.items()} or {"series": np.zeros(1, int)},
            names=axes,
        )
    if not ids:
        return Labelled(
            t=time,
            y=np.array([column for _, column in values]),
            sigma=sigma,
            labels={"series": names},
            names=axes,
        )
    parts = rows_by_id(ids)
    each = [rows for rows in parts for _ in values]
    labels = {name: column[[rows[0] for rows in each]] for name, column in ids.items()}
    if len(values) > 1:
        labels["column" if "series" in ids else "series"] = np.tile(names, len(parts))
    y = [column[rows] for rows in parts for _, column in values]
    sigmas = None if sigma is None else [sigma[rows] for rows in each]
    return Labelled(t=[time[rows] for rows in each], y=y, sigma=sigmas, labels=labels, names=axes)


def rows_by_id(ids: Table) -> list[np.ndarray]:
    """Return the rows of each id, in order of first appearance."""
    seen: dict[tuple, int] = {}
    rows = zip(*map(_keys, ids.values()), strict=True)
    codes = np.array([seen.setdefault(row, len(seen)) for row in rows])
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _keys(ids: np.ndarray) -> list[object]:
    """Return the ids as Python's objects, with None for each way to be missing."""
    if ids.dtype.kind in "mM":
        return ids.view(np.int64).tolist()
    keys = ids.tolist()
    missing = {key for key in set(keys) if is_missing(key)}
    return [None if key in missing else key for key in keys] if missing else keys
