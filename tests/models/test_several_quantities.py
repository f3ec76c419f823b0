"""An `ODE` that observes several quantities, against SciPy on the closed form."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose

from jaxfit import Status, curve_fit, fit_frame, fit_xarray
from jaxfit.models import ODE

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning")
T = np.linspace(0, 9, 16)
TRUTH, STARTS = [2, 0.6, 0.25], [1, 1, 0.1]
SIGMA = np.array([0.003, 0.06])


def metabolism(t, x, k1, k2):
    return [-k1 * x[0], k1 * x[0] - k2 * x[1]]


def closed(t, dose, k1, k2):
    parent = dose * np.exp(-k1 * t)
    return np.array([parent, k1 / (k2 - k1) * (parent - dose * np.exp(-k2 * t))])


MODEL = ODE(metabolism, ["dose", 0], observe=[0, 1])
Y = np.random.default_rng(3).normal(closed(T, *TRUTH), SIGMA[:, None], (200, 2, 16))
FITTER = functools.partial(curve_fit, MODEL, p0=STARTS, return_fit=True)


def by_scipy(y, sigma=SIGMA):
    used = np.isfinite(y)
    popt, pcov = scipy.optimize.curve_fit(
        lambda _, *p: closed(T, *p)[used], T, y[used], TRUTH, (0 * y + sigma[:, None])[used]
    )
    return popt, np.sqrt(pcov.diagonal())


@pytest.fixture(scope="module")
def fit():
    return FITTER(T, Y)


@pytest.mark.parametrize("sigma", [SIGMA, SIGMA[:, None], SIGMA[:, None] + 0 * Y[:3]])
def test_each_block_is_one_series(sigma):
    y = Y[:3].copy()
    y[1, 1, ::2] = np.nan
    fit = FITTER(T, y, sigma=sigma)
    for i in range(3):
        popt, errors = by_scipy(y[i])
        assert_allclose(fit.popt[i], popt, rtol=1e-5)
        assert_allclose(fit.stderr.popt[i], errors, rtol=1e-3)
        assert_allclose(fit.predict(T[:5])[i], closed(T[:5], *popt), rtol=1e-5)
    assert_allclose(fit.residuals, y - fit.predict(T), atol=1e-6)


def test_without_sigma_each_quantity_has_its_own_noise(fit):
    known = FITTER(T, Y, sigma=SIGMA)
    assert_allclose(fit.popt.std(axis=0), known.popt.std(axis=0), rtol=0.02)
    assert_allclose(np.sqrt(np.mean(fit.stderr.popt**2, axis=0)), fit.popt.std(axis=0), rtol=0.15)
    lower, upper = fit.band(T[4:7], level=0.68, prediction=True)
    assert_allclose(np.mean(upper - lower, axis=(0, 2)) / 2, SIGMA, rtol=0.15)


def test_the_units_of_a_quantity_change_nothing(fit):
    model = ODE(metabolism, ["dose", 0], lambda x: [x[0], 1e-9 * x[1]])
    assert_allclose(curve_fit(model, T, Y[:3] * [[1], [1e-9]], STARTS)[0], fit.popt[:3], rtol=1e-5)


def test_each_container_gives_the_same_and_a_bad_series_harms_none(fit):
    expected = fit.popt[:3]
    assert_allclose(FITTER(T, pd.DataFrame(Y[0].T)).popt, expected[0], rtol=1e-6)
    array = xr.DataArray(Y[:3], {"well": list("abc"), "species": ["P", "M"], "t": T})
    assert_allclose(FITTER(array.t, array.transpose("t", ...)).popt, expected, rtol=1e-6)
    ragged = FITTER([T, T[:9], T], [Y[0], Y[1, :, :9], np.nan * Y[2]])
    assert_allclose(ragged.popt[0], expected[0], rtol=1e-6)
    assert ragged.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.EMPTY]
    rows = [
        pd.DataFrame({"id": x, "t": T, "P": y[0], "M": y[1]})
        for x, y in zip("abc", Y, strict=False)
    ]
    table = fit_frame(pd.concat(rows), FITTER, time="t", id="id").to_frame()
    assert table.id.tolist() == ["a", "b", "c"]
    assert_allclose(table[["dose", "k1", "k2"]], expected, rtol=1e-6)


def test_each_quantity_may_have_its_own_times():
    y = Y[0].copy()
    y[1, 1::2] = np.nan
    found = FITTER([T, T[::2]], [y[0], y[1, ::2]], sigma=SIGMA)
    assert_allclose(found.popt, by_scipy(y)[0], rtol=1e-5)


def test_a_search_needs_no_starts_and_a_group_shares_its_rates(fit):
    assert_allclose(curve_fit(MODEL, T, Y[0], bounds=(0, np.inf))[0], fit.popt[0], rtol=1e-5)
    shared = FITTER(T, Y[:8], shared=["k1", "k2"])
    assert np.all(np.abs(shared.popt[0, 1:] - TRUTH[1:]) < 3 * shared.stderr.popt[0, 1:])
    assert_allclose(shared.stderr.popt[0, 2], fit.stderr.popt[:, 2].mean() / 8**0.5, rtol=0.2)


def test_a_pickle_predicts_and_the_picture_has_every_quantity(fit):
    one = fit[0]
    assert_allclose(pickle.loads(pickle.dumps(one)).predict(2.0), closed(2.0, *one.popt), rtol=1e-5)
    lines = {line.get_label(): line.get_ydata() for line in one.plot().lines}
    assert_allclose(lines["quantity 1"][16:], Y[0, 1])


def test_inside_jax_sigma_must_be_given(x64):
    popt = jax.jit(lambda y: curve_fit(MODEL, T, y, STARTS, SIGMA)[0])(Y[0])
    assert_allclose(popt, by_scipy(Y[0])[0], rtol=1e-5)
    with pytest.raises(ValueError, match="sigma for each quantity"):
        jax.jit(lambda y: curve_fit(MODEL, T, y, STARTS))(Y[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FITTER(T, Y[0, 0]), "observes 2 quantities, and ydata has 1"),
        (lambda: FITTER(T, Y[0].T), "observes 2 quantities, and ydata has 16"),
        (lambda: FITTER(np.array([T, T]), Y[:2]), r"two ways; expected xdata\[:, None\]"),
        (
            lambda: fit_xarray(xr.DataArray(Y[:3], {"t": T}, ["a", "b", "t"]), "t", FITTER),
            "curve_fit",
        ),
    ],
)
def test_a_shape_that_does_not_suit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
