"""A comparison as one HTML page, which runs no script and loads nothing."""

import base64
import html
import io
import platform
from collections.abc import Callable

from jaxfit.extras import require
from jaxfit.io.arrays import Table
from jaxfit.plot.rules import convergence, data_profiles, is_traced, profiles
from jaxfit.study.results import Comparison, as_page, as_text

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
img { width: 37em; max-width: 100%; margin-top: 1em }
</style>
<h1>Step rules compared</h1>
"""
_KEY = """<p><b>best</b> is the share of runs that ended within 1e-5 of the lowest SSE, and
<b>best stderr</b> its sampling error. The profiles count the same runs as solved. A
<b>wrong minimum</b> has converged above that. <b>Steps</b> and <b>evaluations</b> are those up to
the best minimum, and <b>stopping</b> the evaluations after it, as medians over the solved runs."""
_TUNING = """<p>A third of each problem's series chose each <b>setting</b>, and all rules are scored
on the rest. If a setting is <b>at end</b> of its range, a better one may lie beyond."""


@as_page.register
def _page(comparison: Comparison) -> str:
    parts = [_HEAD, _KEY, _TUNING if comparison.settings else ""]
    parts.append(_table(comparison._summary() if comparison.problems else comparison._columns()))
    parts += ["<h2>Profiles</h2>", _picture(profiles, comparison, "Performance profiles")]
    parts.append(_picture(data_profiles, comparison, "Data profiles"))
    for name, one in comparison._each.items():
        parts.append(f"<h2>{html.escape(str(name)) if comparison.problems else 'Convergence'}</h2>")
        if comparison.problems:
            parts.append(_table(one._columns()))
        if is_traced(one):
            parts.append(_picture(convergence, one, "Convergence"))
        else:
            parts.append("<p>Convergence is not drawn, as the comparison kept no traces.")
    parts += [
        "<h2>Versions and seeds</h2>",
        f"<p>{html.escape(_provenance(comparison))}",
        "</html>",
    ]
    return "\n".join(parts)


def _table(columns: Table) -> str:
    headings, *rows = as_text(columns)
    lines = ["".join(f"<th>{name.replace('_', ' ')}</th>" for name in headings)]
    lines += ["".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows]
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
    return f"{', '.join([*versions, python])}. Seed: {told or 'none, as nothing was drawn'}."
