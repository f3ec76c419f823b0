"""Labels and dates pair each number with its own series and point."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfit

X = np.arange(8.0)
fit = functools.partial(jaxfit.curve_fit, return_fit=True)


def line(x, a, b):
    return a + b * x


def lines(columns):
    return pd.DataFrame(np.outer(X + 10, [1, 2, 3]), columns=columns)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([7, 8, 9], ["7", "8", "9"]),
        (["7", "8", "9"], [7.0, 8.0, 9.0]),
        (["A1", "A2", "B1"], ["a01", "a02", "b01"]),
        (["wt", "ko", "het"], ["WT ", "KO ", "Het"]),
        (["u", "v", "w"], ["u_err", "v_err", "w_err"]),
        (pd.date_range("2024-01-01", periods=3), ["2024-01-01", "2024-01-02", "2024-01-03"]),
    ],
    ids=str,
)
def test_labels_that_only_look_alike_must_agree_with_their_positions(ours, theirs):
    y = lines(ours)
    a = pd.Series([10.0, 20, 30], theirs)
    assert_allclose(fit(line, X, y, fixed={"a": a}).values["b"], [1, 2, 3])
    a = a.iloc[[2, 0, 1]]
    for options in (
        {"fixed": {"a": a}},
        {"bounds": {"a": (a, np.inf)}, "p0": [40, 1]},
        {"groups": a},
        {"p0": pd.DataFrame({"first": a, "second": 1.0})},
        {"sigma": pd.DataFrame(1.0, y.index, a.index)},
        {"fixed": {"a": xr.DataArray(a.to_numpy(), {"well": list(a.index)})}},
    ):
        with pytest.raises(ValueError, match="by position or by label"):
            fit(line, X, y, **options)


def test_an_index_of_points_that_only_looks_alike_is_refused():
    y = pd.Series(1 + 2 * X, [f"{k:02}" for k in range(1, 9)])
    with pytest.raises(ValueError, match="by position or by label"):
        fit(line, pd.Series(X, range(1, 9)).iloc[::-1], y)


@pytest.mark.parametrize("form", ["alone", "dict", "tuple", "pandas y", "batch"])
def test_an_xarray_x_is_matched_by_its_coordinate(form):
    x = xr.DataArray(X, {"vial": list("hcafbegd")})
    y = {"pandas y": (1 + 2 * x).to_series(), "batch": (1 + 2 * x).expand_dims(run=2)}
    other = x.sortby("vial")
    f, given = {
        "dict": (lambda x, a, b: a + b * x["dose"], {"dose": other}),
        "tuple": (lambda x, a, b: a + b * (x[0] + x[1]) / 2, (other, x)),
    }.get(form, (line, other))
    popt = fit(f, given, y.get(form, 1 + 2 * x)).popt
    assert_allclose(popt, np.broadcast_to([1, 2], popt.shape))


def test_a_whole_number_is_refused_where_it_could_be_a_label_or_a_position():
    found = fit(line, X, lines([2, 1, 30]))
    for key in (2, np.int64(2), [1, 2]):
        with pytest.raises(KeyError, match=r"fit\.loc.*fit\.iloc"):
            found[key]
    slopes = [x.values["b"] for x in (found.loc[2], found.iloc[2], found[0], found[1], found[30])]
    assert_allclose(slopes, [1, 3, 1, 2, 3])
    assert_allclose([one.values["b"] for one in found], [1, 2, 3])
    assert_allclose(found.loc[[30, 2]].values["b"], [3, 1])
    assert_allclose(found[1:].values["b"], [2, 3])
    with pytest.raises(KeyError, match="no series has the label 0"):
        found.loc[0]


@pytest.mark.parametrize("fitter", ["curve_fit", "dict", "fit"])
def test_a_groups_dates_are_counted_from_its_earliest(fitter):
    days = [np.arange(first, first + 32.0) for first in (9, 0, 4, 105, 100)]
    centres = [20, 20, 20, 115, 115]
    y = [3 * np.exp(-(((d - c) / 5) ** 2)) for d, c in zip(days, centres, strict=True)]
    dates = [np.datetime64("2020-02-01") + d.astype("m8[D]") for d in days]
    groups = [0, 0, 0, 1, 1]

    def bump(x, height, centre):
        return height * np.exp(-((((x["t"] if fitter == "dict" else x) - centre) / 5) ** 2))

    x = {"t": dates} if fitter == "dict" else dates
    if fitter == "fit":
        found = jaxfit.fit(lambda t, c: [bump(t, 1, c[0])], x, y, [17.0], groups=groups)
    else:
        found = fit(bump, x, y, [1, 17], groups=groups)
    assert_allclose(found.params[:, 0], [20, 20, 20, 15, 15])
    assert_allclose(found.predict(x), y, atol=1e-7)
