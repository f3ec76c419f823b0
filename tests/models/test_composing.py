"""Users' own shapes, products, patterns for names, and the choice between models."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import xlogy

import jaxfit
from jaxfit import curve_fit
from jaxfit.models import Custom, Exponential, Gaussian, Peaks, Polynomial

X = np.linspace(0.1, 10, 128)
NOISE = np.random.default_rng(0).normal(0, 0.02, (4, 128))


def edge(x, step, place):
    return step * np.tanh(x - math.fabs(place))


def edge_in_jax(x, step, place):
    return step * jnp.tanh(x - place)


@pytest.mark.parametrize("function", [edge, edge_in_jax])
def test_a_function_adds_to_a_shape_and_is_searched_and_traced(function):
    def plain(x, height, center, fwhm, step, place):
        return height * 0.5 ** (4 * ((x - center) / fwhm) ** 2) + edge(x, step, place)

    truth = [2, 7, 0.8, 1.5, 3]
    y = plain(X, *truth) + NOISE
    fit = curve_fit(Gaussian() + function, X, y, return_fit=True)
    assert (fit.derivatives, fit.linear) == ("autodiff", ("height", "step"))
    assert_allclose(fit.popt[0], scipy.optimize.curve_fit(plain, X, y[0], truth)[0], rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    assert len([x for x in fit[0].plot().lines if x.get_linestyle() == "--"]) == 2


def test_a_users_shape_serves_as_peaks():
    def soliton(x, height, center, width):
        return height / np.cosh((x - center) / width) ** 2

    y = soliton(X, 2, 3, 0.3) + soliton(X, 1, 7, 0.5) + NOISE[0]
    fit = curve_fit(Peaks(soliton), X, y, return_fit=True)
    assert_allclose(fit.peaks()[["center", "width"]], [[3, 0.3], [7, 0.5]], rtol=0.03)


def test_a_product_is_fitted_and_saved(tmp_path):
    model = (Polynomial(0) + Gaussian()) * Exponential()
    clean = (1 + 2 * 0.5 ** (4 * (X - 4) ** 2)) * np.exp(-X / 6)
    assert_allclose(model(X, 1, 2, 4, 1, 1, 6), clean)
    fit = curve_fit(model, X, clean + NOISE, fixed={"amplitude": 1}, return_fit=True)
    assert_allclose(fit.popt, [[1, 2, 4, 1, 1, 6]] * 4, rtol=0.04)
    fit.save(tmp_path / "fit.npz")
    assert_allclose(jaxfit.load(tmp_path / "fit.npz").predict(X), fit.predict(X))


def test_sum_and_prefixes_name_the_parameters():
    model = sum([Custom(edge, "a_"), edge, Polynomial(0)])
    assert model.names == ("a_step", "a_place", "step", "place", "c0")
    with pytest.raises(ValueError, match="both have 'step'"):
        model + edge
    with pytest.raises(ValueError, match="names no parameter"):
        Custom(lambda x, *params: x)


def test_a_pattern_stands_for_its_names_and_yields_to_a_full_one():
    model = Gaussian("a_") + Gaussian("b_")
    y = model(X, 2, 3, 1, -1, 7, 1) + NOISE
    starts = {"a_center": 3, "b_center": 7, "*_height": 0.5}
    bounds = {"b_height": (-0.8, 9), "*_height": (0, 1.5)}
    fit = curve_fit(model, X, y, starts, bounds=bounds, fixed={"?_fwhm": 1}, return_fit=True)
    assert_allclose(fit.popt[:, [0, 2, 3, 5]], [[1.5, 1, -0.8, 1]] * 4)
    for argument in ("p0", "bounds", "fixed", "shared"):
        with pytest.raises(ValueError, match=rf"{argument} names '\*_sigma'"):
            curve_fit(
                model,
                X,
                y,
                **{argument: ["*_sigma"] if argument == "shared" else {"*_sigma": (0, 1)}},
            )


DECAYS = {"one": Exponential("a_"), "two": Exponential("a_") + Exponential("b_")}


@pytest.mark.slow
def test_one_decay_is_told_from_two_by_their_counts():
    clean = [DECAYS["one"](X, 900, 3)] * 20 + [DECAYS["two"](X, 600, 0.4, 500, 3)] * 20
    y = np.random.default_rng(1).poisson(clean).astype(float)
    y[0] = np.nan
    with pytest.warns(jaxfit.FitWarning, match="1 of 40 series"):
        chosen = jaxfit.select(DECAYS, X, pd.DataFrame(y.T), loss="poisson")
    assert chosen.best.tolist() == [None] + ["one"] * 19 + ["two"] * 20
    expected = chosen.fits["one"].predict(X)[1]
    deviance = 2 * np.sum(xlogy(y[1], y[1] / expected) - y[1] + expected)
    frame = chosen.to_frame()
    assert_allclose(frame.one_bic[1], deviance + 2 * np.log(128))
    both = frame[(frame.one_status == "converged") & (frame.two_status == "converged")]
    assert_allclose(
        both.two_weight, 1 / (1 + np.exp((both.two_bic - both.one_bic) / 2)), atol=1e-12
    )


def test_a_model_that_has_failed_is_not_chosen_and_names_go_to_the_models_that_have_them():
    models = {"line": Polynomial(1), "root": lambda x, size: size * np.sqrt(x - 5)}
    chosen = jaxfit.select(models, X, X + NOISE, by="aic", fixed={"c0": 0.0})
    assert chosen.best.tolist() == ["line"] * 4
    assert chosen.weights["root"].tolist() == chosen.fits["line"].values["c0"].tolist() == [0] * 4
    with pytest.raises(ValueError, match="fixed names 'c7'"):
        jaxfit.select(models, X, X, fixed={"c7": 0.0})


@pytest.mark.parametrize(
    "slip",
    [
        lambda: jaxfit.curve_fit(Gaussian, [1, 2, 3, 4], [1, 2, 3, 1]),
        lambda: jaxfit.select({"one": Gaussian}, [1, 2, 3, 4], [1, 2, 3, 1]),
        lambda: jaxfit.fit(Gaussian, [1, 2, 3, 4], [1, 2, 3, 1], [1.0]),
        lambda: Gaussian + Gaussian,
        lambda: Gaussian * Gaussian("a_"),
        lambda: Gaussian("a_") + Gaussian,
    ],
)
def test_a_class_in_place_of_a_model_is_named_with_its_mend(slip):
    with pytest.raises(TypeError, match=r"instance.*Gaussian\(\)"):
        slip()
