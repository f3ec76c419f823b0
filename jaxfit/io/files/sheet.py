"""A file's contents as named columns, and the choices that settle how to read them."""

import dataclasses
import unicodedata

import numpy as np


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. None leaves a choice to be worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Cells as text (an array of objects), or as the numbers or datetimes that a file stored."""

    position: int
    name: str
    cells: np.ndarray
    aliases: tuple[str, ...] = ()
    """What other header rows call it."""
    unit: str = ""

    @property
    def label(self) -> str:
        """The name, or the position if there is none."""
        return self.name or f"column_{self.position}"

    @property
    def with_unit(self) -> str:
        """The label, and the unit if a row of units gave one."""
        return f"{self.label} ({self.unit.strip('()[]')})" if self.unit else self.label

    @property
    def is_text(self) -> bool:
        """Whether the cells have yet to be parsed."""
        return self.cells.dtype == object


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Columns of one length."""

    columns: list[Column]
    lines: np.ndarray
    """Where each row is in the file, from 1."""
    notes: list[str]
    decimal: str | None = None
    """The decimal mark, if the file's cells leave no doubt."""

    def find(self, option: str, key: str) -> list[Column]:
        """Return the columns with this name or, failing that, the one at this position."""
        for matches in (
            lambda c: c.label == key,
            lambda c: key.isdecimal() and c.position == int(key),
            lambda c: _loosely(key) in [_loosely(name) for name in (c.name, *c.aliases) if name],
        ):
            if matching := list(filter(matches, self.columns)):
                return matching
        raise ValueError(
            f"{option} is {key!r}; expected a position from 1 to {len(self.columns)} or one of: "
            f"{listing(self.columns, 30)}"
        )

    def find_one(self, option: str, key: str) -> Column:
        """Return the only column that the key names."""
        first, *others = self.find(option, key)
        if others:
            raise ValueError(
                f"{option} {key!r} names {len(others) + 1} columns; give a position, such as "
                f"{option} {first.position}"
            )
        return first


def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listing(columns: list[Column], most: int = 4) -> str:
    """Name some columns."""
    more = f" and {len(columns) - most:,} more" if len(columns) > most else ""
    return ", ".join(repr(column.label) for column in columns[:most]) + more
