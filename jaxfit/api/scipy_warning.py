"""The warning of `curve_fit`, apart because importing `scipy.optimize` takes a while."""

from scipy.optimize import OptimizeWarning

from jaxfit.inference.warning import FitWarning


class CurveFitWarning(FitWarning, OptimizeWarning):
    """A filter on either kind applies."""
