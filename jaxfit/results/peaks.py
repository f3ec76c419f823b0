"""The peaks of a result, as a table with a row for each."""

import numpy as np
from jaxtyping import Bool

from jaxfit.components.model import Component, Model
from jaxfit.io.arrays import Table
from jaxfit.results.curve import Place, numbered
from jaxfit.results.fields import Fields
from jaxfit.results.summary import STATUS_NAMES, labelled


def peaks_of(model: object) -> list[Component]:
    """Return the components that have a height and a center."""
    components = [one for _, one in model._components()] if isinstance(model, Model) else []
    return [x for x in components if {"height", "center"} <= {one.name for one in x.parameters}]


def are_present(
    peaks: list[Component], table: Fields, places: dict[str, Place]
) -> Bool[np.ndarray, "*batch peaks"]:
    """Find the peaks that each series has."""
    centres = table["popt"][..., [places[f"{one.prefix}center"].index for one in peaks]]
    return np.isfinite(centres) & np.isfinite(table["sse"])[..., None]


def peak_columns(
    peaks: list[Component],
    table: Fields,
    places: dict[str, Place],
    labels: Table,
    *,
    every_series: bool,
) -> Table:
    """Return a row for each series and peak, in order of center.

    With `every_series`, one that has no peak gets a row too, which is numbered 0.
    """
    size = table["status"].size
    columns: Table = {}
    for k, peak in enumerate(peaks):
        for name in [one.name for one in peak.parameters] + peak._extras:
            for key, values in numbered(table, places[peak.prefix + name], name).items():
                columns.setdefault(key, np.full((size, len(peaks)), np.nan))[:, k] = values.ravel()
    present = are_present(peaks, table, places).reshape(size, -1)
    order = np.argsort(np.where(present, columns["center"], np.inf), axis=1, kind="stable")
    counts = present.sum(axis=1)
    series, rank = np.nonzero(np.arange(len(peaks)) < np.maximum(counts, every_series)[:, None])
    is_there = rank < counts[series]
    own = {"peak": (rank + 1) * is_there}
    own |= {
        key: np.where(is_there, x[series, order[series, rank]], np.nan)
        for key, x in columns.items()
    }
    own["status"] = STATUS_NAMES[table["status"].ravel()[series]]
    if not labels and len(table["status"].shape) < 2:
        labels = {"series": np.arange(size)}
    named = labelled(labels, table["status"].shape, own)
    return {name: np.ravel(values)[series] for name, values in named.items()} | own
