"""lmfit's models and parameters give lmfit's own estimates and errors."""

import pickle

import lmfit
import numpy as np
import pytest
from lmfit import models
from numpy.testing import assert_allclose

from jaxfit import curve_fit
from tests.oracles import differences

X = np.linspace(0.5, 10, 128)
NOISE = np.random.default_rng(0).normal(0, 0.01, (3, 128))
PEAK = {"amplitude": 4, "center": 5, "sigma": 0.8}


def assert_is_lmfits(model, params, y, fit):
    """lmfit's own error is wrong for an expression of expressions, so its covariance is used."""
    result = model.fit(y, params, x=X, fit_kws={"xtol": 1e-14, "ftol": 1e-14})
    best = np.array([result.params[name].value for name in result.var_names])

    def every(values):
        moved = result.params.copy()
        for name, value in zip(result.var_names, values, strict=True):
            moved[name].value = value
        for _ in range(3):
            moved.update_constraints()
        return np.array([one.value for one in moved.values()])

    slopes = differences(every, best, 1e-6)
    errors = np.sqrt(np.diag(slopes @ result.covar @ slopes.T))
    assert fit.derivatives == "autodiff"
    assert set(fit.values) == set(result.params)
    assert_allclose([fit.values[name] for name in result.params], every(best), 1e-5)
    assert_allclose([fit.errors[name] for name in result.params], errors, 2e-3)


BUILT_IN = [
    (models.GaussianModel(), PEAK),
    (models.LorentzianModel(prefix="p_"), PEAK),
    (models.VoigtModel(), PEAK),
    (models.PseudoVoigtModel(), PEAK | {"fraction": 0.4}),
    (models.MoffatModel(), PEAK | {"beta": 1.5}),
    (models.SkewedGaussianModel(), PEAK | {"gamma": 2}),
    (models.ExponentialGaussianModel(), PEAK | {"gamma": 1}),
    (models.LognormalModel(), {"amplitude": 4, "center": 1, "sigma": 0.3}),
    (models.StepModel(form="erf"), PEAK),
    (models.ExponentialModel(), {"amplitude": 4, "decay": 2}),
    (models.PowerLawModel(), {"amplitude": 4, "exponent": -0.7}),
    (models.PolynomialModel(2), {"c0": 1, "c1": 2, "c2": -0.3}),
    (models.ExpressionModel("a * exp(-x / tau) + sqrt(2) * b"), {"a": 3, "tau": 2, "b": 1}),
]


@pytest.mark.parametrize(("model", "truth"), BUILT_IN, ids=[type(x).__name__ for x, _ in BUILT_IN])
@pytest.mark.slow
def test_built_in_models(model, truth):
    y = model.eval(model.make_params(**truth), x=X) + NOISE
    params = model.make_params(**{name: 1.05 * value for name, value in truth.items()})
    assert_is_lmfits(model, params, y[1], curve_fit(model, X, y, params, return_fit=True)[1])


def doublet():
    model = models.GaussianModel(prefix="a_") + models.LorentzianModel(prefix="b_")
    model += models.LinearModel() * models.ConstantModel()
    params = model.make_params(a_amplitude=3, a_center=4, a_sigma=0.5, slope=0.1, intercept=1)
    params["c"].set(2, vary=False)
    params["a_amplitude"].set(min=0, max=50)
    params.add("gap", 2, min=1, max=3)
    params.add("twice", expr="2 * a_sigma")
    params["b_center"].set(expr="a_center + gap")
    params["b_sigma"].set(expr="twice if gap > 0 else 1")
    params.add("ratio", expr="a_height / max(b_height, 1e-9)")
    return model, params, model.eval(params, x=X) + NOISE


def test_a_sum_with_expressions_bounds_and_a_fixed_value():
    model, params, y = doublet()
    before = params.dumps()
    fit = curve_fit(model, X, y, params, return_fit=True)
    assert params.dumps() == before
    assert_is_lmfits(model, params, y[2], fit[2])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), y - fit.residuals)
    params["gap"].set(max=1.9)
    assert np.all(curve_fit(model, X, y, params, return_fit=True).values["gap"] == 1.9)


def test_starts_may_be_one_set_for_each_series_or_none():
    model = models.GaussianModel()
    y = model.eval(x=X, amplitude=4, sigma=0.3, center=np.array([[2], [5], [9]])) + NOISE
    guessed, _ = curve_fit(model, X, y, [model.guess(one, x=X) for one in y])
    assert_allclose(guessed[:, 1], [2, 5, 9], atol=0.01)
    assert_allclose(curve_fit(model, X, y)[0], guessed, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.pop("slope"), "the Parameters lack 'slope'"),
        (lambda p: p.add("spare", 1), "'spare' varies, and the model does not use it"),
        (lambda p: p["twice"].set(expr="[a_sigma][0]"), r"of 'twice' has `\[a_sigma\]\[0\]`"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(change, message):
    model, params, y = doublet()
    change(params)
    with pytest.raises(ValueError, match=message):
        curve_fit(model, X, y, params)


def test_parameters_also_go_with_a_plain_function():
    params = lmfit.create_params(a=1, k={"value": 1, "max": 0.4}, half={"expr": "log(2) / k"})
    fit = curve_fit(lambda x, a, k: a * np.exp(-k * x), X, np.exp(-X / 2), params, return_fit=True)
    assert fit.values["half"] == pytest.approx(np.log(2) / 0.4)
