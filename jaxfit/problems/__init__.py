"""Problems with many starts and a known minimum, on which to compare step rules."""

from jaxfit.problems.collection import standard
from jaxfit.problems.problem import Problem

__all__ = ["Problem", "standard"]
