"""Every kind of second try has series that end right with it, and wrong without it."""

import inspect
from typing import NamedTuple

import numpy as np
import pytest
import scipy.optimize

from benchmarks import basins
from jaxfit import curve_fit
from jaxfit.search.general import minima  # noqa: F401  (It has a kind of its own.)
from jaxfit.search.second_try import SecondTry
from tests.oracles import TIGHT

pytestmark = pytest.mark.filterwarnings("ignore::jaxfit.FitWarning", "ignore::RuntimeWarning")
X = np.linspace(0.1, 5, 64)
SERIES = 200


class Need(NamedTuple):
    """Noisy copies of a curve, with starts from which some need a kind of try."""

    f: object
    truth: tuple
    p0: object
    x: np.ndarray = X
    noise: object = 0.02
    options: dict = {}  # noqa: RUF012
    equal_depth: bool = False
    """Whether the wrong end is as low as the right one, so that only its parameters tell."""
    sigma: object = None
    baseline: float = 0
    """What the data have and the model lacks."""


def around(truth, factor):
    """Start each parameter off by up to this factor."""
    return np.array(truth) * np.array(factor) ** np.random.default_rng(1).uniform(
        -1, 1, (SERIES, len(truth))
    )


def common(name, p0, **others):
    case = basins.CASES[name]
    clean = case.f(case.x, *case.truth)
    noise = case.noise * (clean if case.relative else np.ptp(clean))
    p0 = around(case.truth, p0) if np.isscalar(p0) else p0
    return Need(case.f, case.truth, p0, case.x, noise, sigma=noise + 0 * clean, **others)


def peak(x, height, centre, width):
    return basins.gaussian(x, height, centre, width, 0)


def wave(t, a, f, p):
    return a * np.sin(2 * np.pi * (f * t + p))


def tail(x, a, k, q):
    return a * (1 + q * k * x) ** (-1 / q)


def window(x, height, opens, closes):
    return height * (np.tanh(5 * (x - opens)) - np.tanh(5 * (x - closes))) ** 2


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


POSITIVE = {"bounds": (0, 100)}
PINNED = np.r_[1e-30, np.ones(len(X) - 1)]
NEEDS = {
    "NudgedStarts": common(
        "skewed_peak", around((3, 4.6, 1.2, 0), 1.5), options={"bounds": ([0, 0, 0, -80], 80)}
    ),
    "PartedStarts": common("skewed_peak", np.ones(4)),
    "ClearOfBounds": common("two_peaks", 2.5, options=POSITIVE),
    "ShorterSteps": common("two_peaks", 2.5),
    "RoughlyInAllParameters": common("two_peaks", 2.5),
    "ThoroughlyInAllParameters": common("two_peaks", np.ones(6)),
    "CautiouslyInAllParameters": Need(
        peak, (3, 2.5, 0.2), around((3, 2.5, 0.2), [2, 1.5, 4]), baseline=-0.3
    ),
    "ScatteredStarts": common("sphere", 2),
    "ShortOfBounds": Need(tail, (5, 0.9, 1e-4), (4, 2, 1), noise=0.1, options=POSITIVE),
    "Reflections": common("lorentzian", around((5, 4.6, 0.5, 1), 1.4), equal_depth=True),
    "Exchanges": common("two_decays", around((3, 20, 1, 3), 2), equal_depth=True),
    "PositiveImages": Need(
        wave, (1.5, 1, 0), (0, 1, 0.25), options={"bounds": {"a": (-2, 2)}}, equal_depth=True
    ),
    "LooserPins": Need(decay, (3, 0.8, 1), (1, 1, 0), sigma=PINNED, equal_depth=True),
    "_EdgesInOrder": Need(window, (1, 1.5, 3.5), None, options={"search": True}, equal_depth=True),
}


def kinds_below(kind):
    for one in kind.__subclasses__():
        yield from [one] * (not inspect.isabstract(one))
        yield from kinds_below(one)


KINDS = {x.__name__: x for x in kinds_below(SecondTry) if x.__name__ != "_FirstFit"}


def is_right(need, y, fit):
    """Compare with where SciPy goes from the truth."""
    sigma = np.maximum(1 + 0 * need.x if need.sigma is None else need.sigma, 1e-5)
    bounds = (1e-6, 100) if need.f is tail else (-np.inf, np.inf)

    def is_as_scipys(y, popt):
        def residuals(params):
            return (need.f(need.x, *params) - y) / sigma

        best = scipy.optimize.least_squares(residuals, need.truth, bounds=bounds, **TIGHT)
        if need.equal_depth:
            return np.allclose(popt, best.x, rtol=1e-3, atol=1e-3)
        return np.sum(residuals(popt) ** 2) <= 2 * best.cost * 1.001

    return fit.converged & list(map(is_as_scipys, y, fit.popt))


@pytest.mark.parametrize("kind", sorted({*KINDS, *NEEDS}))
def test_some_series_need_this_kind(kind, monkeypatch):
    need = NEEDS[kind]
    clean = need.f(need.x, *need.truth) + need.baseline
    y = np.random.default_rng(0).normal(clean, need.noise, (SERIES, len(clean)))

    def count_right():
        options = {"return_fit": True, "noise": "white", **need.options}
        return is_right(need, y, curve_fit(need.f, need.x, y, need.p0, need.sigma, **options)).sum()

    with_it = count_right()
    monkeypatch.setattr(KINDS[kind], "ways", lambda self, best: 0)
    assert with_it >= count_right() + 2
