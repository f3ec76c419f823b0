"""The series of one call: checked once, then handed out in padded chunks."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxfit.batch.arrays import (
    Indices,
    Ragged,
    Rectangular,
    Rows,
    Table,
    as_array,
    as_floats,
    as_rows,
)
from jaxfit.batch.times import count_from_origin, unit_name

MAX_POINTS = 50_000_000


class Chunk(NamedTuple):
    """Rows of one length, with NaN for padding. A row is a series, or a group of them."""

    t: Any
    y: Float[np.ndarray, "rows *members n"]
    sigma: Float[np.ndarray, "rows *members #n"]

    def pick(self, rows: Indices | slice) -> "Chunk":
        """Return some of the rows."""
        return jax.tree.map(lambda values: values[rows], self)

    def with_members(self) -> "Chunk":
        """Return the rows as groups; a lone series is a group of one."""
        return self if self.y.ndim == 3 else jax.tree.map(lambda values: values[:, None], self)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Predictors, values and sigmas whose shapes agree."""

    t: Rows | dict[str, Rows]
    y: Rows
    sigma: Rows
    origin: Shaped[np.ndarray, "*batch"]
    """What each series' times are counted from."""
    labels: Table
    """What the series are called, if they came with names."""

    @classmethod
    def of(cls, t: Any, y: Any, sigma: Any, time_unit: str, *, exact_times: bool) -> "Batch":
        """Check the caller's arguments. With `exact_times`, huge integers also get an origin."""
        unit_name(time_unit)
        labels: Table = {}
        if is_frame(y):
            labels = {"series": np.fromiter(y.columns, object)}
        t, y, sigma = (np.asarray(x).T if is_frame(x) else x for x in (t, y, sigma))
        if isinstance(t, str):
            raise TypeError(
                f"t is {t!r}; expected the times. To name a column or a dimension, use "
                "jaxfit.fit_frame or jaxfit.fit_xarray."
            )
        values = _numeric("y", as_rows("y", y))
        if isinstance(values, Rectangular) and values.values.ndim == 0:
            raise ValueError(f"y is the scalar {y!r}; expected shape (N,) or (..., N), or a list")
        if values.lengths.max(initial=0) > MAX_POINTS:
            raise ValueError(
                f"y has a series of {values.lengths.max():,} points; expected at most "
                f"{MAX_POINTS:,}. Average neighbouring points, or fit it in parts."
            )
        origin: np.ndarray = np.zeros(())
        predictors = {}
        for key, given in t.items() if isinstance(t, Mapping) else [(None, t)]:
            name = "t" if key is None else f"t[{key!r}]"
            rows = as_rows(name, given)
            _match(name, rows, values)
            if exact_times or rows.values.dtype.kind in "mM":
                shared = origin if origin.dtype.kind == rows.values.dtype.kind == "M" else None
                rows, origin = count_from_origin(rows, time_unit, shared)
            predictors[key] = _match(name, rows, values)
        times: Any = predictors if isinstance(t, Mapping) else predictors[None]
        origin = np.broadcast_to(origin, values.shape)
        return cls(times, values, _sigmas(sigma, values), origin, labels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.y.shape

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.y.lengths)

    @property
    def predictor_names(self) -> tuple[Any, ...] | None:
        """The keys of `t`, if it is a dict."""
        return tuple(self.t) if isinstance(self.t, dict) else None

    def take(self, index: Int[np.ndarray, "rows *members"], length: int) -> Chunk:
        """Return the series at `index`, where -1 stands for an empty one."""
        first_members = index.reshape(len(index), -1)[:, :1]
        rows = np.where(
            index < 0, first_members.reshape(-1, *[1] * (index.ndim - 1)), index
        ).ravel()

        def padded(source: Rows, length: int = length) -> np.ndarray:
            return source.take(rows, length).reshape(*index.shape, length)

        y = padded(self.y)
        if index.min() < 0:
            y = np.where(index[..., None] < 0, np.nan, y)
        one_each = isinstance(self.sigma, Rectangular) and self.sigma.values.shape[-1] == 1
        sigma = padded(self.sigma, 1 if one_each else length)
        return Chunk(jax.tree.map(padded, self.t), y, sigma)

    def per_series(self, name: str, given: Any) -> Float[np.ndarray, "series p"]:
        """Read starts or bounds, given as `(p,)` for all series or `(..., p)` for each."""
        values = np.atleast_1d(as_array(name, given))
        if values.dtype.kind in "mM":
            raise TypeError(f"{name} has dtype {values.dtype}; expected real numbers")
        p = values.shape[-1]
        try:
            return np.broadcast_to(as_floats(values), (*self.shape, p)).reshape(self.size, p)
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}; expected (p,), or {self.shape} + (p,) to give "
                "each series of y its own"
            ) from None


def is_frame(given: Any) -> bool:
    """Whether this is a dataframe, whose series run down its columns."""
    return hasattr(given, "columns") and hasattr(given, "__array__")


def _numeric(name: str, rows: Rows) -> Rows:
    if rows.values.dtype.kind in "mM":
        raise TypeError(f"{name} has dtype {rows.values.dtype}; expected real numbers")
    return rows


def _sigmas(sigma: Any, y: Rows) -> Rows:
    rows = _numeric("sigma", as_rows("sigma", 1.0 if sigma is None else sigma))
    if rows.values.ndim == 0 and not 0 < rows.values < np.inf:
        raise ValueError(f"sigma is {sigma!r}; expected a positive, finite number")
    if isinstance(rows, Rectangular) and rows.values.shape in ((), (*y.shape, 1)):
        return Rectangular(np.broadcast_to(as_floats(rows.values), (*y.shape, 1)))
    return _match("sigma", rows, y)


def _match(name: str, rows: Rows, y: Rows) -> Rows:
    """Check that an argument is shared by all series or shaped like y, and broadcast it."""
    if isinstance(rows, Rectangular) and rows.values.ndim:
        length = rows.values.shape[-1]
        fits = isinstance(y, Ragged) or y.values.shape[-1] == length
        if fits and np.all(y.lengths == length) and _broadcasts(rows.shape, y.shape):
            values = as_floats(rows.values) if _masked_numbers(rows.values) else rows.values
            return Rectangular(np.broadcast_to(values, (*y.shape, length)))
    elif isinstance(rows, Ragged) and rows.shape == y.shape:
        for i in np.flatnonzero(rows.lengths != y.lengths)[:1]:
            raise ValueError(
                f"{name}[{i}] has {rows.lengths[i]} points; expected {y.lengths[i]}, like y[{i}]"
            )
        return rows
    raise ValueError(
        f"{name} {_describe(rows)} but y {_describe(y)}; expected {name} to be one row that all "
        "series share, or shaped like y (series run along the last axis)"
    )


def _masked_numbers(values: np.ndarray) -> bool:
    return np.ma.isMaskedArray(values) and values.dtype.kind not in "mM"


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


def _describe(rows: Rows) -> str:
    if isinstance(rows, Rectangular):
        return f"has shape {rows.values.shape}"
    return f"is {len(rows.lengths)} series of {rows.lengths.min()} to {rows.lengths.max()} points"
