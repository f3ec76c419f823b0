"""Cut the columns of a table into labelled series, and fit them."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxfit.inputs.arrays import Data, Table
from jaxfit.results.fit import Fit, checked

_MISSING = ("nan", "None", "NaT", "<NA>")


@dataclasses.dataclass(frozen=True)
class Labelled:
    """The data of a fit, and a name for each series."""

    t: Data
    y: Data
    sigma: Data
    labels: Table

    def fit(self, fitter: Callable[..., Fit], **options: object) -> Fit:
        """Call `fitter(t, y)`, and put the labels on its result."""
        if self.sigma is not None:
            options["sigma"] = self.sigma
        return dataclasses.replace(checked(fitter(self.t, self.y, **options)), _labels=self.labels)


def split(
    time: np.ndarray,
    values: Sequence[tuple[object, np.ndarray]],
    ids: Table,
    sigma: np.ndarray | None,
) -> Labelled:
    """Make a series of each named column of values, for each id, in order of first appearance."""
    names = np.fromiter((name for name, _ in values), object)
    if not ids:
        return Labelled(time, np.array([column for _, column in values]), sigma, {"series": names})
    parts = _rows_by_id(ids)
    each = [rows for rows in parts for _ in values]
    labels = {name: column[[rows[0] for rows in each]] for name, column in ids.items()}
    if len(values) > 1:
        labels["column" if "series" in ids else "series"] = np.tile(names, len(parts))
    y = [column[rows] for rows in parts for _, column in values]
    sigmas = None if sigma is None else [sigma[rows] for rows in each]
    return Labelled([time[rows] for rows in each], y, sigmas, labels)


def _rows_by_id(ids: Table) -> list[np.ndarray]:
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
    missing = {key for key in set(keys) if not isinstance(key, str) and str(key) in _MISSING}
    return [None if key in missing else key for key in keys] if missing else keys
