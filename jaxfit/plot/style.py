"""What the pictures share."""

from jaxfit.extras import require
from jaxfit.results.result import Axes

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vP*X<>"


def axes(ax: "Axes | None") -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(8, 4.5), layout="constrained")[1]


def line(index: int) -> dict:
    """Return a style that differs from its neighbours' in dashes as well as colour."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def literal(name: object) -> str:
    """Keep matplotlib from reading a name as mathematics, or hiding it from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend_beside(ax: Axes) -> Axes:
    """Put the legend where it covers nothing."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax
