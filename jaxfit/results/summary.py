"""A result as columns, or as a few lines of text."""

from collections.abc import Sequence

import numpy as np

from jaxfit.core.status import Status
from jaxfit.inputs.arrays import Table
from jaxfit.results.curve import Curve
from jaxfit.results.fields import Fields

STATUS_NAMES = np.array([str(status) for status in Status], object)
_TRAILING = ("points", "dof", "r_squared", "aic", "bic", "steps", "evaluations")
_MAX_LINES = 24


def columns(table: Fields, curve: Curve, labels: Table) -> Table:
    """Return flat columns with an entry for each series, its labels first."""
    shape = table["status"].shape
    own = {"status": STATUS_NAMES[table["status"].ravel()], "sse": table["sse"]}
    own |= curve.estimates(table)
    own |= {name: table[name] for name in _TRAILING if name not in own}
    if not labels and len(shape) > 1:
        labels = {f"index_{axis}": np.indices(shape)[axis] for axis in range(len(shape))}
    named = {}
    for name, values in labels.items():
        while name in own or name in named:
            name += "_label"
        named[name] = values
    return {name: np.ravel(values) for name, values in (named | own).items()}


def count_statuses(codes: np.ndarray) -> dict[Status, int]:
    """Count the series that have each status."""
    return {Status(code): int(n) for code, n in enumerate(np.bincount(codes.ravel())) if n}


def describe(kind: str, table: Fields, curve: Curve) -> str:
    """Return a table of one fit's estimates, or a batch's count by status."""
    codes = table["status"]
    if codes.shape:
        counts = ", ".join(f"{n:,} {status}" for status, n in count_statuses(codes).items())
        return f"{kind} of {' x '.join(f'{n:,}' for n in codes.shape)} series: {counts or 'none'}"
    status = Status(int(codes))
    lines = [
        f"{kind}: {status}, {table['steps']} steps, sse {table['sse']:.6g}, dof {table['dof']}"
    ]
    if status != Status.CONVERGED:
        lines.append(status.message)
    estimates = curve.estimates(table)
    rows = []
    for name, value in estimates.items():
        error = estimates.get(f"{name}_stderr")
        if not name.endswith("_stderr") and not np.isnan(value):
            text = f"{value:.8g}" if value.dtype.kind == "f" else str(value)
            rows.append([f"  {name}", text, "" if error is None else f"+- {error:.2g}"])
    lines += aligned(rows[:_MAX_LINES])
    if len(rows) > _MAX_LINES:
        lines.append(f"  and {len(rows) - _MAX_LINES} more; see to_frame()")
    return "\n".join(lines)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Pad cells into columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
