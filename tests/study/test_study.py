"""nonlin and compare."""

import concurrent.futures
import functools
import threading
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfit
from jaxfit import FitWarning, steps
from tests.oracles import design, textbook
from tests.steps.test_rules import T, Y, run, stable_epsilon


def test_nonlin_lists_every_iterate_until_the_gradient_is_small():
    E, f = jaxfit.nonlin([6.25, 3.15], np.c_[T, Y[0]], 1e-5, 1e-3)
    omega = 2 * np.pi / np.array([6.25, 3.15])
    for row in E:
        sse, gradient, b = textbook(T, Y[0], omega)
        assert_allclose(row, [sse, np.linalg.norm(gradient), *2 * np.pi / omega, *b], atol=1e-8)
        fitted, omega = design(T, omega) @ b, omega - 1e-5 * gradient
    assert E[-1, 1] < 1e-3 <= E[-2, 1]
    assert_allclose(f, fitted, atol=1e-10)
    with pytest.warns(FitWarning, match="stopped as max_steps after 3 steps"):
        assert len(jaxfit.nonlin([6.25, 3.15], np.c_[T, Y[0]], 1e-9, 1e-3, max_steps=3)[0]) == 4


def test_compare_reports_a_side_minimum_as_wrong():
    def fitter(step, trace):
        return run(step, T, Y, [1.09 if step else 1.0, 2.0])

    table = jaxfit.compare(fitter, {"near": None, "far": steps.FixedStep(0.5 * stable_epsilon())})
    frame = table.to_frame().set_index("rule")
    assert frame[["converged", "best", "wrong_minimum"]].to_numpy().tolist() == [
        [1, 1, 0],
        [1, 0, 1],
    ]
    assert frame.evaluations["far"] == table.fits["far"].evaluations[0]
    assert repr(table).splitlines()[2].split()[:4] == ["far", "100.0%", "0.0%", "100.0%"]


def test_comparing_in_two_threads_changes_no_filter():
    t, both = np.arange(60.0), threading.Barrier(2)

    def fitter(**options):
        both.wait(60)
        assert warnings.filters == before
        return jaxfit.fit_sinusoids(t, np.sin(t), omega=[1.01], max_steps=1, **options)

    fitter_of_xarray = functools.partial(jaxfit.fit_sinusoids, omega=[1.01])
    lazy = xr.DataArray(np.sin(t), {"t": t}).chunk()
    jaxfit.fit_xarray(lazy, "t", fitter_of_xarray)  # Libraries add filters as they are imported.
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: jaxfit.compare(fitter, {"lm": None}), range(2)))
        list(pool.map(lambda _: jaxfit.fit_xarray(lazy, "t", fitter_of_xarray), range(2)))
    assert warnings.filters == before
    with pytest.raises(jaxfit.FitWarning):
        jaxfit.fit_sinusoids(t, np.sin(t), omega=[1.01], max_steps=1)
