"""Pictures of fits and of step rules. Each takes an optional `ax`, and returns what it drew on."""

from jaxfit.plot import report as _report  # noqa: F401  (It registers the page.)
from jaxfit.plot.batch import maps, worst
from jaxfit.plot.rules import convergence, data_profiles, profiles, success
from jaxfit.plot.series import fit, folded, periodogram
from jaxfit.plot.valley import landscape

__all__ = [
    "convergence",
    "data_profiles",
    "fit",
    "folded",
    "landscape",
    "maps",
    "periodogram",
    "profiles",
    "success",
    "worst",
]
