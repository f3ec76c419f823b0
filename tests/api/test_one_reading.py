"""Labels, meshes and lmfit's objects are read in one way, or refused with both readings named."""

import functools

import lmfit
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import curve_fit

X = np.linspace(0.1, 5, 32)
NOISE = np.random.default_rng(4).normal(0, 0.01, 32)


def line(x, a, b):
    return a + b * x


def decay(x, a, k):
    return a * np.exp(-k * x)


def test_a_range_is_a_label_like_any_other():
    known = pd.Series([5.0, 6, 7], pd.RangeIndex(10, 40, 10))
    each = [pd.DataFrame({"id": i, "x": X, "y": known[i] + 2 * X}) for i in (30, 10, 20)]
    fitter = functools.partial(curve_fit, line, fixed={"a": known}, return_fit=True)
    fit = jaxfit.fit_frame(pd.concat(each), fitter, time="x", value="y", id="id")
    assert_allclose(fit.values["b"], 2)


def test_x_is_matched_to_the_points_by_its_labels():
    names = [f"p{i}" for i in range(32)]
    x = pd.Series(X, names).sample(frac=1, random_state=0)
    assert_allclose(curve_fit(line, x, pd.Series(1 + 2 * X, names))[0], [1, 2])


def test_a_default_index_beside_a_shuffle_of_it_has_two_readings():
    frame = pd.DataFrame({"x": X, "y": 1 + 2 * X + NOISE}).iloc[::-1]
    with pytest.raises(ValueError, match="by position or by label"):
        curve_fit(line, frame.x, frame.y, sigma=pd.Series(X))


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_mesh_makes_one_image(as_dict):
    u, v = np.meshgrid(np.arange(4.0), np.arange(8.0))
    keys = ("u", "v") if as_dict else (0, 1)

    def cone(mesh, a, k):
        return decay(np.hypot(mesh[keys[0]] - 1.5, mesh[keys[1]] - 3.5), a, k)

    mesh = {"u": u, "v": v} if as_dict else (u, v)
    fit = curve_fit(cone, mesh, cone(mesh, 5, 0.3), [4, 0.2], return_fit=True)
    assert fit.shape == ()
    assert fit.predict(mesh).shape == (8, 4)
    assert_allclose(fit.popt, [5, 0.3])


def test_a_predictor_reaches_an_argument_of_an_lmfit_model_that_has_a_default():
    def on_blank(x, a, k, blank=None):
        return decay(x, a, k) + (0 if blank is None else blank)

    model, blank = lmfit.Model(on_blank), np.cos(X)
    start, y = model.make_params(a=1, k=1), on_blank(X, 3, 0.8, blank) + NOISE
    theirs = model.fit(y, start, x=X, blank=blank).params
    popt, _ = curve_fit(model, {"x": X, "blank": blank}, y, start)
    assert_allclose(popt, [theirs["a"], theirs["k"]], rtol=1e-6)
    with pytest.raises(ValueError, match="'blanks'"):
        curve_fit(model, {"x": X, "blanks": blank}, y, start)


def test_parameters_reach_an_lmfit_function_through_its_keywords():
    model = lmfit.Model(lambda x, a, **others: decay(x, a, others.get("k", 1)))
    start = lmfit.create_params(a=1, k={"value": 0.4, "vary": False})
    fit = curve_fit(model, X, decay(X, 3, 0.4), start, return_fit=True)
    assert_allclose(fit.values["a"], 3)


@pytest.mark.parametrize("method", ["_residual", "make_funcargs", "fit"])
def test_a_subclass_that_changes_what_lmfit_fits_is_refused_by_name(method):
    model = type("Own", (lmfit.Model,), {method: lambda *given, **named: None})(decay)
    with pytest.raises(ValueError, match=f"Own has its own `{method}`"):
        curve_fit(model, X, decay(X, 3, 0.4), model.make_params(a=1, k=1))


def test_chained_comparisons_and_lists_work_in_expressions():
    model = lmfit.Model(decay)
    start = model.make_params(a=2, k=1)
    start.add("inside", expr="10 if 2 < a < 4 else 20")
    start.add("most", expr="max([a, k, 1])")
    fit = curve_fit(model, X, decay(X, np.array([[3], [0.5]]), 0.4), start, return_fit=True)
    assert_allclose([fit.values["inside"], fit.values["most"]], [[10, 20], [3, 1]])
