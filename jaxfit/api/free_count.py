"""Fit a model whose number of peaks is free, as one with enough slots for every series."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from jaxfit.api.curve_data import CurveData
from jaxfit.api.function_problem import CurveFitCall
from jaxfit.components.model import Model
from jaxfit.components.peaks import Peaks, with_slots
from jaxfit.io.arrays import bucket
from jaxfit.results.function import CurveFit
from jaxfit.results.warning import warn
from jaxfit.search.peaks.counting import most_prominent

# An empty slot shows that no peak is left out, and a second one makes room for a shoulder. One or
# two lines go without the second, since a fourth slot would take up to twice as long to compile.
_SPARE_SLOTS = 2
_FEWEST_SLOTS = 3
# Each number of slots compiles a program, so few numbers are used.
_SIZES_AN_OCTAVE = 4


def fit_with_free_count(
    model: Model, read: Callable[[Model], CurveFitCall]
) -> tuple[CurveFit, CurveData]:
    """Begin with a few more slots than there are prominent peaks.

    If a series fills them, add more.
    """
    (peaks,) = (cast("Peaks", part) for part in model._parts if part._has_free_count)
    others = [x for part in model._parts if part is not peaks for _, x in part._components()]
    # A series with no peak at all also lacks a background that follows the peaks.
    has_other_peaks = any(x._is_a_peak for x in others)
    following = [
        name for x in others if x.follows_peaks and not has_other_peaks for name in x.names
    ]

    @functools.lru_cache(maxsize=1)  # The first reading serves the fit of one or two lines too.
    def read_with(count: int) -> CurveFitCall:
        optional = *with_slots(peaks, count).names, *following
        return dataclasses.replace(read(with_slots(model, count)), optional=optional)

    call = read_with(min(_FEWEST_SLOTS, peaks.max_peaks))
    prominent = 0
    if call.data.batch.predictor_names is None:
        prominent = most_prominent(call.data.batch, call.options, peaks.sign, peaks.max_peaks)
    count = _FEWEST_SLOTS if prominent < _FEWEST_SLOTS else prominent + _SPARE_SLOTS
    while True:
        count = min(int(bucket(count, _SIZES_AN_OCTAVE)), peaks.max_peaks)
        call = read_with(count)
        result = call.fit()
        full = np.count_nonzero(~result._table["absent"].any(axis=-1))
        if full and count < peaks.max_peaks:
            count *= 2
            continue
        if full:
            warn(
                f"{full:,} of {result.sse.size:,} series have as many peaks as max_peaks allows, "
                f"which is {count}, so more may be left out. Raise max_peaks, or give n."
            )
        return _without_the_absent(result), call.as_read


def _without_the_absent(result: CurveFit) -> CurveFit:
    """Put NaN for the peaks that a series lacks. Its `Source` keeps them masked for any refit."""
    table, curve, source = dict(result._table), result._curve, result._source
    assert source is not None
    absent = table.pop("absent")
    by_name = dict(zip(curve.names, np.moveaxis(absent, -1, 0), strict=True))
    layout = curve.parameters
    places = {
        "popt": curve.names,
        "centred_popt": curve.names if curve.centred else (),
        "params": layout.named(layout.stepped),
        "coefficients": layout.named(layout.eliminated),
        "derived": curve.derived,
    }
    for field, names in places.items():
        for j, name in enumerate(names):
            blank = by_name.get(f"{name.partition('_')[0]}_center", by_name.get(name, False))
            if np.any(blank):
                for key in table.keys() & {field, f"stderr_{field}"}:
                    table[key] = table[key] if table[key].flags.writeable else table[key].copy()
                    table[key][blank, j] = np.nan
    ends = curve.as_starts(result._table).reshape(source.batch.size, -1)
    flat = np.zeros(ends.shape, bool)
    flat[:, : len(curve.names)] = absent.reshape(len(ends), -1)
    starts = dataclasses.replace(source.starts, params=ends)
    starts = starts.lacking(flat, flat[:, list(source.loop.eliminated)])
    return CurveFit(table, curve, result._labels, dataclasses.replace(source, starts=starts))
