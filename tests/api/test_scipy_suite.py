"""SciPy's own tests of curve_fit, run where they are installed, against jaxfit's."""

import pytest
import scipy.optimize
from scipy.optimize.tests import test_minpack

import jaxfit

MINPACK_ONLY = {
    "test_gh4555b": "Its reference is MINPACK's covariance, from differences at the last iterate "
    "but one. The exact one differs by 2e-6, and it asks for 2e-7."
}


@pytest.fixture(autouse=True)
def in_scipys_place(monkeypatch, request):
    for module in (test_minpack, scipy.optimize):
        monkeypatch.setattr(module, "curve_fit", jaxfit.curve_fit)
    if reason := MINPACK_ONLY.get(request.node.originalname):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))


class TestCurveFit(test_minpack.TestCurveFit):
    pass
