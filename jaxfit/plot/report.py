"""A comparison as one HTML page, which runs no script and loads nothing."""

import base64
import html
import io
import math
import platform
from collections.abc import Callable, Iterator

from jaxfit.extras import require
from jaxfit.io.arrays import Table
from jaxfit.plot.rules import convergence, data_profiles, is_traced, profiles
from jaxfit.study.resampling import Estimate
from jaxfit.study.results import Comparison, as_page
from jaxfit.study.table import as_text

_PACKAGES = "jaxfit-varpro", "jax", "jaxlib", "optax", "numpy"
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>Step rules compared</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 76em; margin: 2em auto; padding: 0 1em }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 0.25em 0.6em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
small { font-weight: normal; white-space: nowrap }
.real { font-weight: bold; background: #e3f0f8 }
img { width: 37em; max-width: 100%; margin-top: 1em }
</style>
<h1>Step rules compared</h1>
"""
_KEY = """<p><b>best</b> is the share of runs that ended within {tolerance:g} of the lowest SSE,
and <b>best stderr</b> its sampling error over the starts. A <b>wrong minimum</b> has converged
above that. <b>Steps</b> and <b>evaluations</b> are those up to the best minimum, and
<b>stopping</b> the evaluations after it, as medians over the solved runs. A series that no rule
could begin to fit is not among the <b>runs</b>."""
_BUDGET = "<p>Each run had a budget of {:,} evaluations."
_TUNING = """<p>A third of each problem's series chose each <b>setting</b>, and all rules are scored
on the rest. If a setting is <b>at end</b> of its range, a better one may lie beyond."""
_DIFFERENCES = """<h2>Which differences are real</h2>
<p>A cell is the rule of its row less the rule of its column, on the same runs, with a 95% interval
that resamples the problems and then their starts. A <span class="real">real</span> difference has
an interval that leaves out zero. Between rules that are equally good, about one cell in twenty is
still marked so."""
_PROFILES = """<h2>Profiles</h2>
<p>Each row has another tolerance. The bands are 95% intervals for one rule at a time, so rules
whose bands overlap may still differ on the same runs."""
# A rough, a usual and a tight tolerance. The comparison's own replaces the nearest.
_TOLERANCES = 1e-2, 1e-5, 1e-8


@as_page.register
def _page(comparison: Comparison) -> str:
    parts = [_HEAD, _KEY.format(tolerance=comparison.tolerance)]
    parts += [_BUDGET.format(comparison.budget)] if comparison.budget else []
    parts += [_TUNING] if comparison.settings else []
    parts.append(_table(comparison._summary() if comparison.problems else comparison._columns()))
    parts += [_DIFFERENCES, *_differences(comparison)] if len(comparison._runs) > 1 else []
    parts.append(_PROFILES)
    for tolerance in _tolerances(comparison):
        scored = comparison.with_tolerance(tolerance)
        parts.append(_picture(profiles, scored, f"Performance profiles at {tolerance:g}"))
        parts.append(_picture(data_profiles, scored, f"Data profiles at {tolerance:g}") + "<br>")
    for name, one in comparison._each.items():
        parts.append(f"<h2>{html.escape(str(name)) if comparison.problems else 'Convergence'}</h2>")
        if comparison.problems:
            parts.append(_table(one._columns()))
        if is_traced(one):
            parts.append(_picture(convergence, one, "Convergence"))
        elif not comparison.problems:
            parts.append("<p>Convergence is not drawn, as the comparison kept no traces.")
    parts += [
        "<h2>Versions and seeds</h2>",
        f"<p>{html.escape(_provenance(comparison))}",
        "</html>",
    ]
    return "\n".join(parts)


def _tolerances(comparison: Comparison) -> list[float]:
    own = comparison.tolerance
    if not comparison._can_change_tolerance:
        return [own]
    others = sorted(_TOLERANCES, key=lambda x: abs(math.log(x / own)))[1:]
    return sorted([own, *others], reverse=True)


def _differences(comparison: Comparison) -> Iterator[str]:
    """Yield a triangle of every pair of rules for the share solved, and another for the cost."""
    rules = list(comparison._runs)
    names = [html.escape(str(rule)) for rule in rules]
    pairs = [[comparison._paired(a, b) for b in rules[:row]] for row, a in enumerate(rules)]
    for measure, title, factor, style in (
        ("best", "Runs solved, in percentage points", 100, "+.1f"),
        ("evaluations", "Evaluations, as the median over the runs that both solve", 1, "+.0f"),
    ):
        lines = ["<th></th>" + "".join(f"<th>{name}</th>" for name in names[:-1])]
        for name, row in zip(names[1:], pairs[1:], strict=True):
            cells = (_cell(pair[measure], factor, style) for pair in row)
            lines.append(f"<th>{name}</th>{''.join(cells)}")
        yield f"<h3>{title}</h3>{_of_lines(lines)}"


def _cell(estimate: Estimate, factor: float, style: str) -> str:
    difference, lower, upper = (factor * float(x) for x in estimate)
    if math.isnan(difference):
        return "<td></td>"
    interval = "" if math.isnan(lower) else f"<br><small>{lower:{style}} to {upper:{style}}</small>"
    mark = ' class="real"' if lower > 0 or upper < 0 else ""
    return f"<td{mark}>{difference:{style}}{interval}</td>"


def _table(columns: Table) -> str:
    headings, *rows = as_text(columns)
    lines = ["".join(f"<th>{name.replace('_', ' ')}</th>" for name in headings)]
    lines += ["".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows]
    return _of_lines(lines)


def _of_lines(lines: list[str]) -> str:
    return "<div><table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _picture(draw: Callable, comparison: Comparison, title: str) -> str:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(7.5, 4), layout="constrained")
    draw(comparison, ax=figure.subplots()).set_title(title, loc="left")
    figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/svg+xml;base64,{encoded}">'


def _provenance(comparison: Comparison) -> str:
    from importlib import metadata

    versions = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    seeds = sorted({pair for one in comparison._each.values() for pair in one.seeds.items()})
    told = ", ".join(f"{seed} for the {purpose}" for purpose, seed in seeds)
    python = f"Python {platform.python_version()}"
    return f"{', '.join([*versions, python])}. Seed: {told or 'none'}."
