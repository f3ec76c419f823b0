"""Paired differences, and their coverage on simulated studies whose truth is known."""

import numpy as np
import optax
import pytest
import scipy.special

from jaxfit import compare, plot
from jaxfit.study.resampling import Bootstrap, Outcomes
from tests.study.test_scoring import FROZEN, LM, NOISY, fitter_of

STUDIES = 400


def simulated(rng, problems, starts, between):
    """Two rules on the same starts. How much better the first is varies `between` problems."""
    edge = 0.5 + between * rng.normal(size=(problems, 1))
    ease = rng.normal(size=(problems, starts))
    first, second = (ease + x + 0.5 * rng.normal(size=ease.shape) > 0 for x in (edge, 0))
    cost = np.round(40 * (edge + rng.standard_t(3, ease.shape)))
    return 1.0 * first - second, np.where(rng.random(ease.shape) < 0.8, cost, np.nan)


@pytest.mark.parametrize(("problems", "starts", "between"), [(1, 66, 0), (6, 30, 0.5), (15, 10, 1)])
def test_the_intervals_cover_the_truth_in_95_studies_of_100(problems, starts, between):
    truth = scipy.special.ndtr(0.5 / np.sqrt(1.25 + between**2)) - 0.5, 20
    rng = np.random.default_rng(problems)
    covered = np.zeros(2)
    for _ in range(STUDIES):
        best, cost = (
            Bootstrap([Outcomes(row, starts) for row in values])
            for values in simulated(rng, problems, starts, between)
        )
        found = zip((best.mean(), cost.median()), truth, strict=True)
        covered += [lower <= true <= upper for (_, lower, upper), true in found]
    # A share of 95% has a sampling error of 1.1% here. Drawing twice makes intervals a little wide.
    assert np.all((covered / STUDIES > 0.925) & (covered / STUDIES < 0.995)), covered / STUDIES


def test_the_members_of_a_group_count_as_one_run():
    def width(copies):
        groups = np.arange(len(NOISY)).repeat(copies)
        fitter = fitter_of(NOISY.repeat(copies, axis=0), groups=groups)
        comparison = compare(fitter, {"adam": optax.adam(0.1), "lm": LM}, tolerance=1e-3)
        row = comparison.paired("adam", "lm").loc["evaluations"]
        return row.upper - row.lower

    assert width(8) == width(1) > 0


def test_a_difference_is_of_the_same_runs():
    rules = {"adam": optax.adam(0.1), "lm": LM, "frozen": FROZEN}
    comparison = compare({k: fitter_of(NOISY[k::2]) for k in range(2)}, rules)
    adam, lm = (
        np.concatenate([comparison.arrivals[k, x].evaluations for k in range(2)])
        for x in ("adam", "lm")
    )
    table = comparison.paired("adam", "lm")
    assert (list(table.index), list(table)) == (
        ["best", "evaluations"],
        ["difference", "lower", "upper"],
    )
    assert table.difference.tolist() == [0, np.median(adam - lm)]
    assert 0 < table.lower.evaluations <= table.difference.evaluations <= table.upper.evaluations
    assert not comparison.paired("lm", "lm").to_numpy().any()
    never = comparison.paired("frozen", "lm")
    assert never.loc["best"].tolist() == [-1, -1, -1]
    assert never.loc["evaluations"].isna().all()
    with pytest.raises(ValueError, match="b is 'LM'; expected one of the rules"):
        comparison.paired("adam", "LM")
    band = plot.data_profiles(comparison).collections[0].get_paths()[0]
    assert band.contains_point((np.median(adam), np.mean(adam <= np.median(adam))))


def test_one_run_has_no_interval():
    table = compare(fitter_of(NOISY[0]), {"frozen": FROZEN, "lm": LM}).paired("lm", "frozen")
    assert table.difference.best == 1
    assert table[["lower", "upper"]].isna().all(axis=None)
