"""Results: showing, storing, and moving to and from tables."""

import dataclasses
import functools
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import dask.callbacks
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit.atomic import atomic_write
from tests.oracles import small
from tests.test_general import START, X, Y, basis, decay

T = np.linspace(0, 100, 128)
WAVES = (
    np.arange(1, 7)[:, None] * np.sin(T)
    + np.cos(2 * T)
    + np.random.default_rng(0).normal(0, 0.1, (6, 128))
)
FITTER = functools.partial(jaxfit.fit_sinusoids, omega=[1, 2])
IDS = ["007", "7", "=1+1", "b", "a", "NA"]
LONG = {"id": np.tile(IDS, 128), "t": T.repeat(6), "y": WAVES.T.ravel()}


def test_a_result_is_immutable():
    fit = FITTER(T, WAVES)
    with pytest.raises(ValueError, match="read-only"):
        fit.omega[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.sse = 1
    assert not fit[[0, 1]].stderr.period.flags.writeable


def test_the_repr_is_a_count_for_a_batch_and_a_table_for_one():
    fit = FITTER(T, WAVES)
    assert repr(fit) == "SinusoidFit of 6 series: 6 converged"
    assert repr(fit[0]).splitlines()[1].split()[:3] == ["period_1", f"{fit.period[0, 0]:.8g}", "+-"]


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
    fit = jaxfit.load(Path(__file__).parent / f"stored/v1-{kind}.npz", **models.get(kind, {}))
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


@pytest.mark.parametrize("library", [pd, pl])
def test_long_and_wide_frames_match_arrays(library):
    wide = library.DataFrame({"t": T} | dict(zip(IDS, WAVES, strict=True)))
    for fit, label in (
        (jaxfit.fit_frame(library.DataFrame(LONG), FITTER, time="t", value="y", id="id"), "id"),
        (jaxfit.fit_frame(wide, FITTER, time="t"), "series"),
        (FITTER(wide["t"], wide[IDS]), "series"),
    ):
        frame = fit.to_frame(library.__name__)
        assert list(frame[label]) == IDS
        assert_allclose(frame["amplitude_1"], FITTER(T, WAVES).amplitude[:, 0])


def test_a_zoned_index_nullable_values_and_repeated_names_are_read():
    index = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(T, unit="D")
    frame = pd.DataFrame(WAVES[:2].T, index, ["a", "a"]).astype("Float64")
    frame.iloc[3, 0] = pd.NA
    fit = jaxfit.fit_frame(frame, FITTER)
    assert fit.points.tolist() == [127, 128]
    assert_allclose(fit.omega[1], FITTER(T, WAVES).omega[1])
    with pytest.raises(ValueError, match="time is 'when'"):
        jaxfit.fit_frame(frame, time="when")


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_keeps_its_labels_and_stays_lazy(lazy):
    coords = {"lat": [10, 20], "time": T, "site": ["a", "b", "c"], "height": ("site", [1, 2, 3])}
    data = xr.DataArray(
        WAVES.reshape(2, 3, 128).transpose(0, 2, 1), coords, ("lat", "time", "site")
    )
    computed = []
    with dask.callbacks.Callback(start=computed.append):
        result = jaxfit.fit_xarray(
            data.chunk(lat=1, time=50) if lazy else data, "time", FITTER, sigma=1 + data.time
        )
    assert not computed
    assert bool(result.period.chunks) == lazy
    assert result.period_stderr.dims == ("lat", "site", "component")
    point = result.compute().sel(lat=20, site="b")
    assert (point.status.item(), point.height.item()) == ("converged", 2)
    assert_allclose(point.amplitude, FITTER(T, WAVES, sigma=1 + T).amplitude[4])


def test_predict_takes_scalars_shared_own_and_ragged_times():
    work = small(2)
    fit = jaxfit.fit_sinusoids(work.t, work.y, omega=work.start)
    own = fit.predict(work.t)
    assert fit[0].predict(work.t[0, 5]) == pytest.approx(own[0, 5])
    assert_allclose(fit.predict(work.t[1])[1], own[1])
    assert_allclose(fit.predict([work.t[0, :3], work.t[1, :9]])[1], own[1, :9])


def test_importing_loads_no_optional_or_slow_library():
    code = "import sys, jaxfit; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "jax" in loaded
    assert not loaded & {
        "pandas",
        "matplotlib",
        "optax",
        "typer",
        "xarray",
        "dask",
        "scipy",
        "narwhals",
    }
