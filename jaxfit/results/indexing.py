"""Find series of a result by their labels, and tell a label from a position."""

import numbers
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from jaxtyping import Bool

from jaxfit.io.arrays import Table

Picked = TypeVar("Picked")


class Indexer(Generic[Picked]):
    """Gives square brackets to a function, as `fit.loc` and `fit.iloc` have them."""

    def __init__(self, pick: Callable[[Any], Picked]) -> None:
        self._pick = pick

    def __getitem__(self, key: Any) -> Picked:
        return self._pick(key)


def place_of(labels: Table, shape: tuple[int, ...], label: Any) -> Any:
    """Find the series whose first labels are these: one place, or a mask if there are more.

    A list of labels gives their places in its own order.
    """
    if isinstance(label, list) or getattr(label, "ndim", 0) == 1:
        each = [np.flatnonzero(_required(labels, shape, one)) for one in label]
        return np.unravel_index(np.concatenate([np.zeros(0, int), *each]), shape)
    matches = _required(labels, shape, label)
    return tuple(np.argwhere(matches)[0]) if matches.sum() == 1 else matches


def place_of_key(labels: Table, shape: tuple[int, ...], key: Any) -> Any:
    """Read `fit[key]`. Text is a label, and a whole number is refused if it could be either."""
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, str) for part in parts):
        return place_of(labels, shape, key)
    if not labels or len(shape) > 1 or isinstance(key, slice):
        return key
    if len(parts) > 1:  # A batch of one axis has no such position.
        return place_of(labels, shape, key) if all(map(_is_number, parts)) else key
    wanted = np.asarray(parts[0])
    first = next(iter(labels.values()))
    if wanted.dtype.kind not in "iu" or not wanted.size:
        return key
    known = {x for x in first.tolist() if _is_number(x)}
    if not known.issuperset(wanted.flat):
        return key
    by_label = place_of(labels, shape, wanted.ravel().tolist() if wanted.ndim else wanted.item())
    if wanted.max() >= shape[0] or wanted.min() < -shape[0]:
        return by_label
    places = np.arange(shape[0])
    if not np.array_equal(np.ravel(places[by_label]), np.ravel(places[wanted])):
        text = np.array2string(wanted, separator=", ", threshold=6)
        raise KeyError(
            f"fit[{text}] could go by label or by position, as the labels are whole numbers; "
            f"expected fit.loc[{text}] for the label, or fit.iloc[{text}] for the position"
        )
    return key


def _required(labels: Table, shape: tuple[int, ...], label: Any) -> Bool[np.ndarray, "*batch"]:
    parts = label if isinstance(label, tuple) else (label,)
    columns = list(labels.values())
    matches = np.full(shape, 0 < len(parts) <= len(columns))
    for part, column in zip(parts, columns, strict=False):
        matches &= _equals(column, part)
    if columns and len(parts) > 1 and not matches.any():  # The columns of a frame may be tuples.
        matches = _equals(columns[0], label)
    if not matches.any():
        known = ", ".join(map(repr, columns[0].ravel()[:3].tolist())) if columns else ""
        expected = f"one such as {known}" if known else "a position, as the series have no labels"
        raise KeyError(f"no series has the label {label!r}; expected {expected}")
    return matches


def _equals(column: np.ndarray, label: Any) -> Bool[np.ndarray, "*batch"]:
    """A label may also be given as the text that it prints as."""
    if column.dtype.kind == "M":
        try:
            return column == np.datetime64(label)
        except ValueError:
            return np.zeros(column.shape, bool)

    def is_same(own: Any) -> bool:
        if _is_number(own) and _is_number(label):
            return bool(own == label)
        return str(own) == str(label) and (own is None) == (label is None)

    return np.reshape(list(map(is_same, column.flat)), column.shape)


def _is_number(label: Any) -> bool:
    return isinstance(label, numbers.Real) and not isinstance(label, bool)
