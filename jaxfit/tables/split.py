"""Cut the columns of a table into labelled series, and fit them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfit.batch.arrays import Table
from jaxfit.results.fit import Fit


@dataclasses.dataclass(frozen=True)
class Labelled:
    """The data of a fit, and a name for each series."""

    t: Any
    y: Any
    sigma: Any
    labels: Table

    def fit(self, fitter: Callable[..., Fit], **options: Any) -> Fit:
        """Call `fitter(t, y)`, and put the labels on its result."""
        if self.sigma is not None:
            options["sigma"] = self.sigma
        return dataclasses.replace(checked(fitter(self.t, self.y, **options)), _labels=self.labels)


def checked(result: Any) -> Fit:
    """Refuse what a fitter returned, unless it is a `Fit`."""
    if not isinstance(result, Fit):
        raise TypeError(
            f"fitter returned a {type(result).__name__}; expected a Fit (for curve_fit, set "
            "return_fit=True)"
        )
    return result


def split(
    time: np.ndarray,
    values: Sequence[tuple[Any, np.ndarray]],
    ids: Table,
    sigma: np.ndarray | None,
) -> Labelled:
    """Make a series of each named column of values, for each id, in order of first appearance."""
    labels: Table = {}
    if not ids:
        t, y, first = time, np.array([column for _, column in values]), np.zeros(1, int)
    else:
        import pandas as pd

        codes = (
            pd.DataFrame(dict(enumerate(ids.values())))
            .groupby(list(range(len(ids))), sort=False, dropna=False)
            .ngroup()
            .to_numpy()
        )
        order = np.argsort(codes, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        first = np.array([rows[0] for rows in parts])
        each: Any = [rows for rows in parts for _ in values]
        t, sigma = ([x[rows] for rows in each] if x is not None else None for x in (time, sigma))  # type: ignore[assignment]
        y = [column[rows] for rows in parts for _, column in values]  # type: ignore[assignment]
        labels = {name: column[first].repeat(len(values)) for name, column in ids.items()}
    if len(values) > 1 or not ids:
        name = "series"
        while name in labels:
            name += "_name"
        labels[name] = np.tile(np.fromiter((name for name, _ in values), object), len(first))
    return Labelled(t, y, sigma, labels)
