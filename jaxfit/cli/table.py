"""A table for people: as much as fits the terminal, with values rounded by their errors."""

import re
from collections.abc import Collection
from typing import TypeAlias

from jaxfit.results.summary import aligned, rounded, width_of

Cells: TypeAlias = list[list[str]]
"""One or two columns that stay together, each with its heading first."""

_ESSENTIAL = re.compile(r"status|(period|amplitude)_.*")
# The rest come in this order of worth, and any that are not named come last.
_WORTH = "phase_ p_value false_alarm unresolved A B trend_ epoch snr_ r_squared points".split()  # noqa: SIM905


def table(
    names: list[str], rows: list[tuple], width: int | None, essential: Collection[str] = ()
) -> str:
    """Lay out the columns. Essential ones go on in further blocks, and others only if they fit."""
    columns = dict(zip(names, zip(*rows, strict=True), strict=True))
    of_fits = "status" in names
    first = max(names.index("status"), 1) if of_fits else 1
    if names[-1] == "status" and "peak" in names:  # A table of peaks has its estimates first.
        first, essential = names.index("peak") + 1, names
    parts = {
        name: _cells(name, columns)
        for i, name in enumerate(names)
        if i < first or not name.endswith("_stderr")
    }
    ids = names[:first]
    others = [name for name in list(parts)[first:] if any(x != "" for x in columns[name])]

    def fits(block: list[str]) -> bool:
        return width is None or sum(sizes[name] for name in ids + block) - 2 <= width

    sizes = {
        name: sum(max(map(width_of, x)) + 2 for x in columns_of_part)
        for name, columns_of_part in parts.items()
    }
    needed = [x for x in others if not of_fits or x in essential or _ESSENTIAL.fullmatch(x)]
    blocks: list[list[str]] = [[]]
    for name in needed:
        if blocks[-1] and not fits([*blocks[-1], name]):
            blocks.append([])
        blocks[-1].append(name)
    for name in sorted((x for x in others if x not in needed), key=_rank):
        if not fits([*blocks[-1], name]):
            break
        blocks[-1].append(name)

    def lines(block: list[str]) -> str:
        shown = [column for name in parts if name in ids or name in block for column in parts[name]]
        return "".join(line + "\n" for line in aligned(list(zip(*shown, strict=True))))

    return "\n".join(map(lines, blocks))


def printable(text: str) -> str:
    """Spell out control characters, which could command a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _rank(name: str) -> int:
    return next((i for i, word in enumerate(_WORTH) if name.startswith(word)), len(_WORTH))


def _cells(name: str, columns: dict[str, tuple]) -> Cells:
    def plain(value: object) -> str:
        if isinstance(value, float):
            return format(value, ".7g" if name == "epoch" else ".4g")
        return "-" if value is None or value == "" else printable(str(value))

    values = columns[name]
    errors = columns.get(f"{name}_stderr")
    if errors is None or any(isinstance(value, str) for value in values):
        return [[printable(name), *map(plain, values)]]
    pairs = [
        ("-" if value is None else f"{value:.7g}", "-")
        if value is None or error is None
        else rounded(value, error)
        for value, error in zip(values, errors, strict=True)
    ]
    return list(map(list, zip((name, "+-"), *pairs, strict=True)))
