"""Match labelled arguments to the series of `y`, and to its points, by their labels."""

import collections
import functools
import operator
import re
import unicodedata
from typing import Literal

import numpy as np

from jaxfit.io.containers import Axis, Data, Marked, MarkedList, is_frame

Role = Literal["points", "starts", "each"]
"""An argument has a value for each point; or several, or one, for each series."""

UNKNOWN = Axis("a part of a Dask array", None)
_WORD = re.compile(r"\d+|[^\W\d_]+")


def axes_of(given: Data) -> list[Axis] | None:
    """Return the axes of a labelled container. Those of a frame are its columns, then its rows."""
    if isinstance(given, Marked | MarkedList):
        return given.axes
    if hasattr(given, "dims") and hasattr(given, "indexes"):
        return [Axis(dim, given.indexes.get(dim)) for dim in given.dims]
    rows = Axis(None, given.index if hasattr(given, "iloc") else None)
    if is_frame(given):
        names = getattr(given, "column_names", given.columns)
        return [Axis(None, names if hasattr(given, "iloc") else list(names)), rows]
    return [rows] if hasattr(given, "iloc") else None


def points_last(t: Data, y: Data) -> Data:
    """Transpose a DataArray whose times are not along its last dimension."""
    dims: Data = getattr(t, "dims", ())
    return y.transpose(..., *dims) if len(dims) == 1 and dims[0] in getattr(y, "dims", ()) else y


def aligned(name: str, given: Data, of_y: list[Axis] | None, role: Role) -> Data:
    """Return the argument in the order of `y`. Unrelated labels go by position."""
    if (
        of_y is None
        or isinstance(given, Marked | MarkedList)
        or (of_given := axes_of(given)) is None
    ):
        return given
    of_y = of_y if role == "points" else of_y[:-1]
    if hasattr(given, "dims"):
        return _by_dimension(name, given, of_y, role)
    if role != "points":
        return _by_series(name, given, of_y, role)
    if (
        is_frame(given)
        and len(of_y) == 2
        and (order := _order(name, of_given[0], of_y[0], strict=True))
    ):
        given = (
            given.iloc[:, order]
            if hasattr(given, "iloc")
            else given.select([of_given[0].labels[j] for j in order])
        )
    if order := _order(name, of_given[-1], of_y[-1], strict=False):
        return given.iloc[order]
    if not is_frame(given) and len(of_y) == 2 and _has_a_label_for_each(of_given[0], of_y[0]):
        _refuse_other_spellings(name, of_given[0], of_y[0], strict=True)
    if not is_frame(given) and len(of_y) == 2 and _names_series(of_given[0], of_y[0]):
        return _by_series(name, given, of_y[:1], "starts")
    return given


def in_order_of_points(name: str, given: Data, of_y: list[Axis] | None) -> Data:
    """Put a labelled container's points in the order of `y`, and leave its shape alone."""
    if not hasattr(given, "dims") or of_y is None:
        return aligned(name, given, of_y, "points")
    if not {axis.name for axis in of_y} & set(given.dims):
        return _along_another_dimension(name, given, of_y[-1], strict=False)
    for axis in (axis for axis in of_y if axis.name in given.dims):
        if order := _order(name, Axis(axis.name, given.indexes.get(axis.name)), axis, strict=True):
            given = given.isel({axis.name: order})
    return given


def _along_another_dimension(name: str, given: Data, of_y: Axis, *, strict: bool) -> Data:
    """Match the one dimension of a DataArray to an axis of pandas, or to one of another name."""
    if len(given.dims) != 1:
        return given
    (dim,) = given.dims
    order = _order(name, Axis(None, given.indexes.get(dim)), of_y, strict=strict)
    return given.isel({dim: order}) if order else given


def _by_dimension(name: str, given: Data, of_y: list[Axis], role: Role) -> Data:
    if UNKNOWN in of_y and given.ndim > (role != "each"):
        raise ValueError(
            f"{name} differs between series, and the data are in Dask; expected one for all"
        )
    dims = [axis.name for axis in of_y]
    if not set(dims) & set(given.dims):
        if role == "starts" or (role == "each" and len(of_y) != 1):
            return given
        return _along_another_dimension(name, given, of_y[-1], strict=role == "each")
    given = in_order_of_points(name, given, of_y)
    others = [dim for dim in given.dims if dim not in dims]
    if len(others) > (role == "starts"):
        raise ValueError(
            f"{name} has the dimensions {given.dims}; expected those of y: {tuple(dims)}"
        )
    extra = ["start"] * (role == "starts" and not others)
    missing = [dim for dim in dims if dim not in given.dims] + extra
    return (
        given.expand_dims(missing).transpose(*dims, *others, *extra)
        if missing
        else given.transpose(*dims, *others)
    )


def _by_series(name: str, given: Data, of_y: list[Axis], role: Role) -> Data:
    """Read a Series or a frame that has the names of the series along one of its axes."""
    of_given = axes_of(given)
    assert of_given is not None
    if len(of_y) != 1 or not hasattr(given, "iloc"):
        return given
    if (
        is_frame(given)
        and _names_series(of_given[0], of_y[0])
        and not _names_series(of_given[1], of_y[0])
    ):
        given = given.T
        of_given = of_given[::-1]
    if role == "each" or is_frame(given):
        _refuse_two_readings(name, of_given[-1], of_y[0])
    if not _names_series(of_given[-1], of_y[0]):
        for axis in (x for x in of_given if _has_a_label_for_each(x, of_y[0])):
            _refuse_other_spellings(name, axis, of_y[0], strict=True)
        return given
    given = given.iloc[_order(name, of_given[-1], of_y[0], strict=True) or slice(None)]
    return given.to_frame().to_numpy() if role == "starts" and not is_frame(given) else given


def _names_series(of_given: Axis, of_y: Axis) -> bool:
    if of_given.labels is None or of_y.labels is None or _only_counts(of_given):
        return False
    return not set(of_given.labels).isdisjoint(of_y.labels)


def _has_a_label_for_each(of_given: Axis, of_y: Axis) -> bool:
    return all(x.labels is not None for x in (of_given, of_y)) and (
        len(of_given.labels) == len(of_y.labels)
    )


def _only_counts(axis: Axis) -> bool:
    """Whether this is pandas' default index, which says nothing of who is who."""
    is_unnamed_index = axis.name is None and getattr(axis.labels, "names", None) == [None]
    return is_unnamed_index and np.array_equal(axis.labels, np.arange(len(axis.labels)))


def _refuse_two_readings(name: str, of_given: Axis, of_y: Axis) -> None:
    for plain, other in ((of_given, of_y), (of_y, of_given)):
        if other.labels is None or not _only_counts(plain):
            continue
        if set(other.labels) == set(plain.labels) and not np.array_equal(
            other.labels, plain.labels
        ):
            raise ValueError(
                f"{name} can be matched to y by position or by label, as one has pandas' default "
                f"index and the other a shuffle of it; expected {name}.to_numpy() for the first, "
                "or both in one order, as by sort_index(), for the second"
            )


def _refuse_other_spellings(name: str, of_given: Axis, of_y: Axis, *, strict: bool) -> None:
    """Refuse to go by position where labels such as 101 and "101", or A01 and a1, say otherwise.

    Unless it is `strict`, that takes a shuffle of the very same labels.
    """
    if not set(of_given.labels).isdisjoint(of_y.labels):
        return
    kinds = {np.asarray(axis.labels[:1]).dtype.kind for axis in (of_given, of_y)}
    if kinds <= set("iuf") or kinds == {"M"}:  # These have only one spelling.
        return
    ours, theirs = _distinguishing(of_y.labels), _distinguishing(of_given.labels)
    if ours == theirs:
        return
    may_differ = strict and not (_only_counts(of_given) or _only_counts(of_y))
    if not (set(ours) & set(theirs) if may_differ else sorted(ours) == sorted(theirs)):
        return
    places = {key: i for i, key in enumerate(theirs)}
    i = next(i for i, key in enumerate(ours) if key in places)
    given, own = of_given.labels[places[ours[i]]], of_y.labels[i]
    raise ValueError(
        f"{name} can be matched to y by position or by label, as its {given!r} is like {own!r} but "
        f"not equal; expected {name}.to_numpy() for the first, or labels of one type and spelling "
        "for the second"
    )


def _distinguishing(labels: Data) -> list[tuple[str, ...]]:
    """Return the words and numbers of each label, less those that all the labels have."""
    texts = (unicodedata.normalize("NFKC", str(label)).casefold() for label in labels)
    each = [collections.Counter(word.lstrip("0") for word in _WORD.findall(x)) for x in texts]
    common = functools.reduce(operator.and_, each, each[0]) if each else collections.Counter()
    return [tuple(sorted(filter(None, (words - common).elements()))) for words in each]


def _order(name: str, of_given: Axis, of_y: Axis, *, strict: bool) -> list[int] | None:
    """Return where each label of `y` is, unless they are in order or have nothing to say."""
    if of_given.labels is None or of_y.labels is None or of_given.labels is of_y.labels:
        return None
    if len(of_given.labels) == len(of_y.labels) and np.array_equal(of_given.labels, of_y.labels):
        return None
    _refuse_two_readings(name, of_given, of_y)
    places = {label: i for i, label in enumerate(of_given.labels)}
    absent = [label for label in of_y.labels if label not in places]
    if not absent and len(places) == len(of_given.labels):
        return [places[label] for label in of_y.labels]
    _refuse_other_spellings(name, of_given, of_y, strict=strict)
    if strict and (len(absent) < len(of_y.labels) or of_given.name is not None):
        fault = f"lacks the label {absent[0]!r}" if absent else "repeats a label"
        raise ValueError(
            f"{name} {fault}; expected the labels of y, or a plain array to go by position"
        )
    return None
