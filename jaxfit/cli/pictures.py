"""Save a picture of a result."""

from pathlib import Path
from typing import Any

from jaxfit.atomic import atomic_write
from jaxfit.comparison import Comparison
from jaxfit.extras import require
from jaxfit.results.fit import Fit

MAX_PANELS = 6


def check_format(path: Path) -> None:
    """Refuse a picture that could not be saved, before any work is done."""
    known = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in known:
        raise ValueError(
            f"--plot is {str(path)!r}; expected a name that ends in .png, .svg or .pdf"
        )


def save(result: Fit | Comparison, path: Path) -> None:
    """Draw the first few series of a fit, or a comparison."""
    panels: list[Any] = [result] if isinstance(result, Comparison) else list(result[:MAX_PANELS])
    make = require("matplotlib.figure", "plot").Figure
    figure = make(figsize=(9, 4 * len(panels)), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False).flat, strict=True):
        panel.plot(ax)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
