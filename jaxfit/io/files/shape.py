"""Learn what a file's rows of data look like, and tell them from the rows around them."""

import collections
import itertools
import re

from jaxfit.io.files.cells import is_missing, is_value, spread_sample
from jaxfit.io.files.delimited import COMMENT_MARKS, SPACES, Row

_FOOTER = re.compile(r"(total|sum|mean|average|median|min|max|std|count|end)\b", re.IGNORECASE)


class Shape:
    """A typical row of data: its `width`, and the places of the cells that hold `values`."""

    def __init__(self, rows: list[Row], delimiter: str | None, missing: tuple[str, ...]) -> None:
        self.delimiter = delimiter
        self._missing = missing
        self._rows = rows
        valued = [row for row in spread_sample(rows, 400) if any(map(is_value, row.cells))]
        plain = [row for row in valued if not row.cells[0].startswith(COMMENT_MARKS)] or valued
        if not plain:
            raise ValueError("found no numbers or dates in the file; check --delimiter")
        sample = [row.cells for row in plain[len(plain) // 3 :]]  # Past any long preamble.
        self._cells = collections.Counter(map(len, sample)).most_common(1)[0][0]
        self.width = max(length(cells) for cells in sample if len(cells) == self._cells)
        if any(self.width < len(r.cells) == self._cells and is_value(r.cells[-1]) for r in rows):
            self.width = self._cells  # The last column is mostly empty.
        columns = list(itertools.zip_longest(*sample, fillvalue=""))[: self.width]
        present = [[c for c in column if not self._absent(c)] for column in columns]
        self.values = [j for j, x in enumerate(present) if sum(map(is_value, x)) > len(x) / 2]
        if not self.values:
            raise ValueError("found no column of numbers or dates; check --delimiter")
        self.series_in_rows = self.width > max(len(rows), 8) and delimiter != SPACES

    def begins(self, row: Row, index: int) -> bool:
        """Whether the data can begin here."""
        if self.is_comment(row) or len(row.cells) < min(self.width, 2):
            return False
        if self.delimiter == SPACES and len(row.cells) != self.width:
            return False
        if index == 0 and row.cells[0] == "" and self.values[0] == 0 and self.width > 2:
            return False  # A dataframe's index has no name.
        if 2 * len(row.cells) <= self.width and not self.series_in_rows:
            return False
        cells = self._value_cells(row)
        count = sum(map(is_value, cells))
        if self.values[0] > 0:  # After a name, one number could as well be a setting.
            clean = all(map(self._could_be_value, cells))
            return count > len(cells) / 2 or (count > 0 and clean and len(row.cells) >= self.width)
        return is_value(cells[0]) or (count > 0 and self._absent(cells[0]))

    def has_values(self, row: Row) -> bool:
        """Whether this is data, and not a footer such as a total."""
        cells = self._value_cells(row)
        summary = _FOOTER.match(row.cells[0]) and not self.series_in_rows
        if summary and sum(other.cells[0] == row.cells[0] for other in self._rows) == 1:
            return False
        if self.is_named(row):
            return True
        usable = any(map(is_value, cells)) or (self.values[0] > 0 and len(row.cells) >= self.width)
        return usable and self._could_be_value(cells[0]) and not self.is_comment(row)

    def is_damaged(self, row: Row) -> bool:
        """Whether the row has the width of the data, and some of their values."""
        fits = self.width <= len(row.cells) <= self._cells and not self.is_comment(row)
        return fits and any(map(is_value, self._value_cells(row)))

    def is_named(self, row: Row) -> bool:
        """Whether this is data but for its first cell, as a text id among numeric ones is."""
        first, *others = self._value_cells(row)
        complete = len(others) > 1 and all(map(self._could_be_value, others))
        named = not self._could_be_value(first) and not self.is_comment(row)
        return named and complete and is_value(others[0])

    def is_comment(self, row: Row) -> bool:
        """Whether the row is a remark. An id may begin with the same mark."""
        if not row.cells[0].startswith(COMMENT_MARKS) or self._absent(row.cells[0]):
            return False
        fits = self.values[0] > 0 and len(row.cells) == self._cells
        return not (fits and is_value(self._value_cells(row)[0]))

    def _value_cells(self, row: Row) -> list[str]:
        return [row.cells[j] if j < len(row.cells) else "" for j in self.values]

    def _could_be_value(self, cell: str) -> bool:
        return is_value(cell) or self._absent(cell)

    def _absent(self, cell: str) -> bool:
        return is_missing(cell, self._missing)


def length(cells: list[str]) -> int:
    """Count the cells, leaving out those that trailing separators make."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)
