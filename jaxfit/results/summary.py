"""A result as columns, or as a few lines of text."""

import collections
import itertools
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Shaped

from jaxfit.io.arrays import Table
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields, NoiseKind
from jaxfit.solver.status import Status, was_fitted

STATUS_NAMES = np.array([str(status) for status in Status], object)
TRAILING = ("points", "dof", "r_squared", "aic", "bic", "steps", "evaluations")
_OF_NOISE: dict[int, list[str]] = {
    NoiseKind.COLOURED: ["Errors are for coloured noise."],
    NoiseKind.UNKNOWN: [
        "Errors are for white noise, as there are too few points to tell its colour."
    ],
}
_MAX_LINES = 24
_EXACT = 1e-11  # An error below this share of its value is only rounding.


def columns(table: Fields, curve: Curve, labels: Table) -> Table:
    """Return flat columns with an entry for each series, its labels first."""
    shape = table["status"].shape
    of_fit = {"status": STATUS_NAMES[table["status"].ravel()], "sse": table["sse"]}
    of_fit |= curve.estimates(table)
    of_fit |= {name: table[name] for name in TRAILING}
    of_fit |= {"residual_correlation": table["residual_correlation"]} | curve.remarks(table)
    if "ambiguous" in table:
        of_fit["ambiguous"] = table["ambiguous"]
    if (bounded := on_bound(table, curve)).astype(bool).any():
        of_fit["on_bound"] = np.array(list(map(" ".join, bounded.flat)), object)
    if "noise" in table and not np.all(table["noise"] == NoiseKind.GIVEN):
        of_fit["coloured"] = table["noise"] == NoiseKind.COLOURED
    return {name: np.ravel(x) for name, x in (labelled(labels, shape, of_fit) | of_fit).items()}


def labelled(labels: Table, shape: tuple[int, ...], taken: Collection[str]) -> Table:
    """Return the columns that tell series apart, under names that are not `taken`."""
    if not labels and len(shape) > 1:
        labels = {f"index_{axis}": np.indices(shape)[axis] for axis in range(len(shape))}
    named = {}
    for name, values in labels.items():
        while name in taken or name in named:
            name += "_label"
        named[name] = values
    return named


def on_bound(table: Fields, curve: Curve) -> Shaped[np.ndarray, "*batch"]:
    """Return a tuple for each series, with the names of its estimates that are on a bound."""
    active = [table[name] for name in ("active_bounds", "active_coefficients") if name in table]
    flags = (np.concatenate(active, axis=-1) != 0) & was_fitted(table["status"])[..., None]
    flags = flags.reshape(table["status"].size, flags.shape[-1])
    each = np.empty(len(flags), object)
    each.fill(())
    names = curve.bounded_names(table)
    for row in np.flatnonzero(flags.any(axis=1)):
        each[row] = tuple(itertools.compress(names, flags[row]))
    return each.reshape(table["status"].shape)


def count_statuses(codes: np.ndarray) -> dict[Status, int]:
    """Count the series that have each status."""
    return {Status(code): int(n) for code, n in enumerate(np.bincount(codes.ravel())) if n}


def advice(status: Status, table: Fields, curve: Curve) -> str:
    """Return the message of a status, with the names of any parameters that have run away."""
    if status != Status.RUNAWAY:
        return " ".join([status.message, *curve.hints(status)])
    ran = table["status"] == Status.RUNAWAY
    counts = {
        name: np.count_nonzero(ran & np.isinf(table[f"stderr_{place.field}"][..., place.index]))
        for name, place in curve.places(table).items()
    }
    names = [name for name, count in counts.items() if count]
    each = [f"{name} ({counts[name]:,} series)" if ran.ndim else name for name in names]
    return f"{status.message} Those that ran: {', '.join(each)}."


def ambiguity(table: Fields) -> str:
    """Say in a line if a search has found another minimum that is about as low."""
    count = np.count_nonzero(table.get("ambiguous", False))
    which = f" in {count:,} series" if table["status"].ndim else ""
    return f"A different minimum fits about as well{which}; see `ambiguous`." if count else ""


def describe(kind: str, table: Fields, curve: Curve) -> str:
    """Return a table of one fit's estimates, or a batch's count by status."""
    codes = table["status"]
    if codes.shape:
        counts = ", ".join(f"{n:,} {status}" for status, n in count_statuses(codes).items())
        head = f"{kind} of {' x '.join(f'{n:,}' for n in codes.shape)} series: {counts or 'none'}"
        bounded = collections.Counter(itertools.chain(*on_bound(table, curve).flat))
        each = ", ".join(f"{name} in {n:,}" for name, n in bounded.items())
        return f"{head}\non a bound: {each}" if each else head
    status = Status(int(codes))
    lines = [
        f"{kind}: {status}, {table['steps']} steps, sse {table['sse']:.6g}, dof {table['dof']}"
    ]
    if status != Status.CONVERGED:
        lines.append(advice(status, table, curve))
    if np.isfinite(table["sse"]):
        lines += _OF_NOISE.get(int(table.get("noise", NoiseKind.WHITE)), [])
    listed, estimates = curve.listing(table)
    lines += aligned(listed)
    rows = []
    for name, value in estimates.items():
        error = estimates.get(f"{name}_stderr")
        if not name.endswith("_stderr") and not np.isnan(value):
            text = f"{value:.8g}" if value.dtype.kind == "f" else str(value)
            rows.append([f"  {name}", text, "" if error is None else f"+- {error:.2g}"])
    lines += aligned(rows[:_MAX_LINES])
    if len(rows) > _MAX_LINES:
        lines.append(f"  and {len(rows) - _MAX_LINES} more; see to_frame()")
    if bounded_names := on_bound(table, curve)[()]:
        lines.append(f"on a bound: {', '.join(bounded_names)}")
    return "\n".join(lines)


def rounded(value: float, error: float) -> tuple[str, str]:
    """Write a value as far as the second digit of its error, and that error."""
    if not (np.isfinite(value) and _EXACT * abs(value) < error < np.inf):
        return f"{value:.7g}", f"{error:.1g}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = int(f"{max(abs(value), error):e}".partition("e")[2])
    short = f"{error:.1e}" if last < -4 or last > 3 else f"{error:.{max(-last, 0)}f}"
    if -5 < first < 9:
        return f"{round(value, -last):z.{max(-last, 0)}f}", short
    return f"{round(value, -last):z.{max(first - last, 0)}e}", f"{error:.1e}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Pad cells into columns: the first to the left, the others to the right."""
    widths = [max(map(width_of, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        gaps = [" " * (width - width_of(cell)) for cell, width in zip(row, widths, strict=True)]
        return "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()

    return list(map(line, rows))


def width_of(text: str) -> int:
    """Count the places that text takes in a terminal, where East Asian letters take two."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )
