"""SciPy's own tests of curve_fit, run where they are installed, against jaxfit's."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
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


def test_the_last_bits_of_the_data_do_not_choose_the_basin_of_like_terms_that_start_equal():
    def two_logs(x, a, b, c, d, e):
        return a * np.log(x + 1 + b) + c * np.log(x + 1 + d) + e

    # The series of SciPy's `test_gh4555`, which one processor's rounding may pass by luck.
    x = np.arange(100)
    y = np.linspace(2, 7, 100) + np.random.default_rng(408113519974467917).random(100)
    copies = y * (1 + 1e-15 * np.random.default_rng(0).normal(size=(40, 100)))
    near = [100, 2000, 0.06, -0.99, -800]
    best = scipy.optimize.least_squares(lambda p: two_logs(x, *p) - y, near, x_scale="jac")
    fit = jaxfit.curve_fit(two_logs, x, copies, maxfev=100_000, return_fit=True)
    assert fit.converged.all()
    assert_allclose(fit.sse, 2 * best.cost, rtol=1e-6)
