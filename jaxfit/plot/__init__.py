"""Pictures of fits and of step rules. Each takes an optional `ax`, and returns what it drew on."""

from jaxfit.plot.batch import maps, worst
from jaxfit.plot.rules import convergence, landscape, profiles, success
from jaxfit.plot.series import fit, folded, periodogram

__all__ = [
    "convergence",
    "fit",
    "folded",
    "landscape",
    "maps",
    "periodogram",
    "profiles",
    "success",
    "worst",
]
