"""The peaks of a result, as a table with a row for each."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfit.components.model import Model
from jaxfit.io.arrays import Table
from jaxfit.results.curve import Place, numbered
from jaxfit.results.fields import Fields
from jaxfit.results.summary import STATUS_NAMES, labelled

_NUMBERED = re.compile(r"(peak\d+_)(.+)")


class Peak(NamedTuple):
    """The names of one peak's parameters and derived quantities, which follow its prefix."""

    prefix: str
    names: list[str]


def peaks_of(model: object) -> list[Peak]:
    """Return the components that have a height and a center."""
    components = [one for _, one in model._components()] if isinstance(model, Model) else []
    peaks = (x for x in components if x._is_a_peak)
    return [Peak(x.prefix, [one.name for one in x.parameters] + x._extras) for x in peaks]


def numbered_peaks(names: list[str]) -> list[Peak]:
    """Return the peaks that are named as `Peaks` names them."""
    by_prefix: dict[str, list[str]] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        by_prefix.setdefault(match[1], []).append(match[2])
    return list(filter(_is_a_peak, map(Peak._make, by_prefix.items())))


def _is_a_peak(peak: Peak) -> bool:
    return {"height", "center"} <= set(peak.names)


def are_present(
    peaks: list[Peak], table: Fields, places: dict[str, Place]
) -> Bool[np.ndarray, "*batch peaks"]:
    """Find the peaks that each series has."""
    centres = table["popt"][..., [places[f"{one.prefix}center"].index for one in peaks]]
    return np.isfinite(centres) & np.isfinite(table["sse"])[..., None]


def peak_columns(
    peaks: list[Peak],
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
        for name in peak.names:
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
