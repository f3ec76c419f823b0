"""Columns as a dataframe."""

from typing import Any

import numpy as np

from jaxfit.extras import require
from jaxfit.io.arrays import Table
from jaxfit.io.containers import is_missing


def as_frame(columns: Table, library: str) -> Any:
    """Make a pandas or polars frame."""
    if library not in ("pandas", "polars"):
        raise ValueError(f"library is {library!r}; expected 'pandas' or 'polars'")
    module = require(library, library)

    def column(values: np.ndarray) -> Any:
        if values.dtype.kind in "mM" and library == "polars":  # It knows no unit above these.
            return values.astype(np.result_type(values, f"{values.dtype.kind}8[ms]"))
        if values.dtype.kind not in "OU":
            return values
        items = values.tolist()
        if not (kinds := set(map(type, items))) <= {str}:
            items = [None if is_missing(x) else x for x in items]
            kinds = set(map(type, items))
        if library == "pandas":  # Beside a missing one, integers would become floats.
            return module.array(items) if kinds == {int, type(None)} else items
        return module.Series(items, strict=len(kinds - {type(None)}) < 2)

    return module.DataFrame({name: column(values) for name, values in columns.items()})
