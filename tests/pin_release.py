"""Store a release's interface and results: `python -m tests.pin_release FOLDER`, at that commit."""

import functools
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfit
from tests import released
from tests.oracles import quietly
from tests.released import X

NOISE = np.random.default_rng(0).normal(0, 0.05, (2, len(X)))
WAVES = np.sin(4 * X) + NOISE
DECAYS = 3 * np.exp(-0.8 * X) + 1 + NOISE


def fits():
    """One of each kind, with the options that add fields or settings."""
    dates = pd.date_range("2024-01-01", periods=len(X), freq="3h", tz="Europe/Paris")
    frame = pd.DataFrame({"t": dates, "007": WAVES[0], "b": WAVES[1]})
    traced = functools.partial(jaxfit.fit_sinusoids, fixed_periods=[0.7], periods=[1.2], trace=True)
    return {
        "searched": jaxfit.fit_sinusoids(X, [WAVES[0], NOISE[1]], n="auto", max_components=2),
        "dated": jaxfit.fit_frame(frame, traced, time="t"),
        "coloured": jaxfit.fit_sinusoids(X, WAVES, omega=[4], harmonics=2, noise="coloured"),
        "grouped": jaxfit.fit_sinusoids(X, WAVES, omega=[4], groups=[0, 0], share_shape=True),
        "exponentials": jaxfit.models.fit_exponentials(X, DECAYS),
        "damped": jaxfit.models.fit_damped_sinusoids(X, np.exp(-0.3 * X) * WAVES),
        "basis": jaxfit.fit(jaxfit.sinusoid_basis, X, WAVES, [4]),
        "function": jaxfit.curve_fit(released.decay, X, DECAYS, return_fit=True),
        "held": jaxfit.curve_fit(
            released.decay, X, DECAYS, bounds=(0, 2.9), fixed={"c": 1.0}, return_fit=True
        ),
        "counts": jaxfit.curve_fit(
            released.decay, X, np.round(10 * DECAYS), loss="poisson", return_fit=True
        ),
        "ready": jaxfit.curve_fit(
            jaxfit.models.Exponential() + jaxfit.models.Polynomial(0), X, DECAYS, return_fit=True
        ),
        "tied": jaxfit.curve_fit(
            released.decay, X, DECAYS, tied={"c": lambda a: a / 3}, return_fit=True
        ),
        "shared": jaxfit.curve_fit(released.decay, X, DECAYS, shared=["c"], return_fit=True),
        "lowest": jaxfit.curve_fit(released.decay, X, DECAYS, search=True, return_fit=True),
    }


def raised(**options):
    """The error or the warning of a call of `curve_fit`."""
    try:
        with warnings.catch_warnings(action="error"):
            jaxfit.curve_fit(released.decay, **({"xdata": X, "ydata": DECAYS[0]} | options))
    except Exception as error:
        return error
    raise AssertionError("nothing was raised")


def others(results):
    """What else a user may have pickled. A lambda is left out: its bytecode suits one Python."""

    def fitter(**options):
        return jaxfit.fit_sinusoids(X, WAVES, omega=[4.1], **options)

    return {
        "comparison": jaxfit.compare(fitter, {"newton": jaxfit.steps.Newton()}),
        "periodogram": jaxfit.periodogram(X, WAVES[0], period_range=(1, 2)),
        "solution": jaxfit.solve(jaxfit.sinusoid_basis, X, WAVES[0], [4.0]),
        "trace": results["dated"].trace,
        "stderr": results["function"].stderr,
        "alternatives": results["searched"].alternatives,
        "status": jaxfit.Status.BAD_COUNTS,
        "rule": jaxfit.steps.Backtracking(),
        "dogleg": jaxfit.steps.Dogleg(),
        "warning": jaxfit.FitWarning("words"),
        "warning of curve_fit": raised(ydata=[DECAYS[0], np.nan * X]),
        "too few points": raised(xdata=X[:2], ydata=DECAYS[0, :2]),
        "bad start": raised(p0=[1, np.nan, 0]),
        "wrong count": raised(p0=[1]),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    with quietly():
        results = fits()
        pickled = pickle.dumps(results | others(results))
    for kind, result in results.items():
        result.save(folder / f"{kind}.npz")
    (folder / "results.pickle").write_bytes(pickled)
    accounts = [
        f"{json.dumps(kind)}: {json.dumps(released.account(result))}"
        for kind, result in pickle.loads(pickled).items()
    ]
    (folder / "accounts.json").write_text("{\n" + ",\n".join(accounts) + "\n}\n")
    (folder / "interface.json").write_text(json.dumps(released.interface(), indent=1) + "\n")
