"""Saving and loading results."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit.atomic import atomic_write
from tests.api.test_fitting import START, X, Y, basis, decay
from tests.results.test_fit import FITTER, LONG, WAVES, T


@pytest.mark.parametrize(
    ("make", "t", "model"),
    [
        (lambda: jaxfit.fit_frame(pd.DataFrame(LONG), FITTER, time="t", id="id"), T, {}),
        (lambda: FITTER(T, WAVES, trace=True)[2], T, {}),
        (
            lambda: jaxfit.models.fit_exponentials(
                T, np.exp(-T / 9) + np.exp(-T) + WAVES / 1e4, n=2
            ),
            T,
            {},
        ),
        (lambda: jaxfit.fit(lambda t, c: basis(t, c), X, Y[0], [1]), X, {"basis": basis}),
        (lambda: jaxfit.curve_fit(decay, X, Y[0], START, return_fit=True), X, {"f": decay}),
    ],
)
def test_a_result_survives_pickle_and_a_file(make, t, model, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit")
    for copy in (pickle.loads(pickle.dumps(fit)), jaxfit.load(tmp_path / "fit", **model)):
        assert type(copy) is type(fit)
        pd.testing.assert_frame_equal(copy.to_frame(), fit.to_frame(), check_exact=True)
        np.testing.assert_equal(copy._table, fit._table)
        assert_array_equal(copy.predict(t), fit.predict(t))


@pytest.mark.parametrize("kind", ["sinusoids", "exponentials", "basis", "function"])
def test_files_of_format_1_still_open(kind):
    models = {"basis": {"basis": basis}, "function": {"f": decay}}
    fit = jaxfit.load(Path(__file__).parents[1] / f"stored/v1-{kind}.npz", **models.get(kind, {}))
    truth = 1 + 3 * (np.sin(4 * X) if kind == "sinusoids" else np.exp(-0.8 * X))
    assert fit.converged.all()
    assert_allclose(fit.predict(X), [truth, 2 * truth], atol=1e-9)
    assert fit.to_frame().series.tolist() == ["007", "b"]


def test_load_refuses_pickles_damage_and_newer_versions(tmp_path):
    path = tmp_path / "fit.npz"
    FITTER(T, WAVES).save(path)
    good, arrays = path.read_bytes(), dict(np.load(io.BytesIO(path.read_bytes())))
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99}).encode()
    for change, words in (
        ({"fields/sse": np.array([print], object)}, "not a jaxfit result"),
        ({"header": np.frombuffer(newer, np.uint8)}, "version 99.*Upgrade"),
    ):
        np.savez(path, **(arrays | change))
        with pytest.raises(ValueError, match=words):
            jaxfit.load(path)
    path.write_bytes(good[:-99])
    with pytest.raises(ValueError, match="damaged"):
        jaxfit.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail():
        with atomic_write(tmp_path / "out") as file:
            file.write(b"new")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
