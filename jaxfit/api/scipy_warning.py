"""The warning of `curve_fit`. This module is slow to import, because of SciPy's."""

from scipy.optimize import OptimizeWarning

from jaxfit.public import public
from jaxfit.results.warning import FitWarning


@public
class CurveFitWarning(FitWarning, OptimizeWarning):
    """A warning that filters on either `FitWarning` or `OptimizeWarning` catch."""
