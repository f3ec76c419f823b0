"""The landscape of the SSE, against NumPy's own least squares."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import models, plot, steps

X = np.linspace(0, 10, 60)
RULES = {"lm": steps.LevenbergMarquardt()}


def peak(x, height, center, fwhm, c0):
    return height * np.exp(-4 * np.log(2) * ((x - center) / fwhm) ** 2) + c0


Y = peak(X, 3, 5, 2, 1) + np.random.default_rng(0).normal(0, 0.05, len(X))


def sse(center, fwhm):
    return np.linalg.lstsq(np.c_[peak(X, 1, center, fwhm, 0), np.ones_like(X)], Y)[1][0]


def compared(f, **options):
    fitter = functools.partial(jaxfit.curve_fit, f, X, Y, [2, 4.5, 3, 0.5], return_fit=True)
    return jaxfit.compare(functools.partial(fitter, **options), RULES)


@pytest.mark.parametrize(
    ("f", "options"),
    [(peak, {}), (peak, {"bounds": (0, 50)}), (models.Gaussian() + models.Polynomial(0), {})],
    ids=["plain", "bounded", "ready-made"],
)
def test_the_axes_have_the_parameters_names_and_the_contours_their_sse(f, options):
    comparison = compared(f, **options)
    ax = plot.landscape(comparison)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("center", "fwhm")
    contours = ax.collections[1]
    assert_allclose(sse(*contours.allsegs[5][0][0]), contours.levels[5], rtol=0.01)
    assert_allclose(ax.lines[0].get_xydata()[0], [4.5, 3])
    assert plot.landscape(comparison, params=("fwhm", "center")).get_xlabel() == "fwhm"
    with pytest.raises(ValueError, match=r"fitted: \['center', 'fwhm'\]"):
        plot.landscape(comparison, params=("height", "center"))


def test_a_fixed_parameter_is_not_drawn():
    ax = plot.landscape(compared(peak, fixed={"center": 5}))
    fwhm, drawn = ax.lines[0].get_xydata()[1000]
    assert ax.get_xlabel() == "fwhm"
    assert drawn == pytest.approx(sse(5, fwhm))


def test_a_narrow_valley_between_high_walls_has_half_of_the_contours():
    rosenbrock = jaxfit.problems.standard(starts=1)["Rosenbrock"]
    ax = plot.landscape(jaxfit.compare(rosenbrock, RULES, eliminate=False))
    levels = ax.collections[0].levels
    assert np.median(levels) < levels[-1] / 100
