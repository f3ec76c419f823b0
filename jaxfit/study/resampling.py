"""How sure the figures of a comparison are, by a bootstrap that draws problems and then runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# With so many draws, the end of a 95% interval is good to a few percent of the interval's width.
_DRAWS = 2000
_TAIL = 0.025


class Outcomes(NamedTuple):
    """One number for each run on a problem, or NaN for a run that has none."""

    values: Float[np.ndarray, "runs"]
    independent: int
    """How many fits the runs are. The members of a group are one fit, and share their outcome."""


class Estimate(NamedTuple):
    """A figure of the runs as they are, with the ends of its 95% interval."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Bootstrap:
    """Draws the problems with replacement, and then the runs of each problem that was drawn.

    Runs with equal values need not be told apart, so each draw is a count for each distinct value.
    """

    def __init__(self, problems: Sequence[Outcomes]) -> None:
        self._problems = problems = [one for one in problems if len(one.values)]
        every = np.concatenate([[], *(one.values for one in problems)])
        self._values = np.unique(every[~np.isnan(every)])
        # The first row counts the runs as they are. The last column counts those that are NaN.
        self._counts = np.zeros((1 + _DRAWS, len(self._values) + 1))
        if not problems:
            return
        rng = np.random.default_rng(0)
        times_drawn = rng.multinomial(len(problems), np.ones(len(problems)) / len(problems), _DRAWS)
        for (values, independent), times in zip(problems, times_drawn.T, strict=True):
            places, counts = np.unique(np.searchsorted(self._values, values), return_counts=True)
            drawn = rng.multinomial(times * independent, counts / len(values))
            self._counts[0, places] += counts
            self._counts[1:, places] += drawn * (len(values) / independent)

    def mean(self) -> Estimate:
        """Return the mean of values that are never NaN."""
        with np.errstate(invalid="ignore"):
            return self._estimate(self._counts[:, :-1] @ self._values / self._counts.sum(axis=1))

    def median(self) -> Estimate:
        """Return the median of the values that are not NaN."""
        if not len(self._values):
            return self._estimate(np.full(len(self._counts), np.nan))
        below = self._counts[:, :-1].cumsum(axis=1)
        half = below[:, -1:] / 2
        middle = sum(self._values[x.argmax(axis=1)] for x in (below >= half, below > half)) / 2
        return self._estimate(np.where(half[:, 0] > 0, middle, np.nan))

    def shares_up_to(self, limits: Float[np.ndarray, "limits"]) -> Estimate:
        """Return the share of all the runs whose value is at most each limit."""
        below = np.pad(self._counts.cumsum(axis=1), [(0, 0), (1, 0)])
        with np.errstate(invalid="ignore"):
            shares = below[:, np.searchsorted(self._values, limits, "right")] / below[:, -1:]
        return self._estimate(shares)

    def _estimate(self, figures: Float[np.ndarray, "draws *shape"]) -> Estimate:
        """Take the expanded percentile interval of Hesterberg (2015).

        Plain percentiles are too narrow for a small sample of n, by the factor
        `z / (t sqrt(n / (n - 1)))`. The sample is the problems, or a lone problem's runs.
        """
        from scipy import special  # It is slow to import.

        value, drawn = figures[0], figures[1:]
        drawn = drawn[~np.isnan(drawn).reshape(_DRAWS, -1).any(axis=1)]
        n = self._problems[0].independent if len(self._problems) == 1 else len(self._problems)
        if n < 2 or not len(drawn):
            return Estimate(value, np.nan * value, np.nan * value)
        tail = special.ndtr(np.sqrt(n / (n - 1)) * special.stdtrit(n - 1, _TAIL))
        return Estimate(value, *np.quantile(drawn, [tail, 1 - tail], axis=0))


def sampling_error(outcomes: Bool[np.ndarray, "runs"]) -> float:
    """Return half of Wilson's interval of one standard error, which is not zero at 0% or 100%."""
    n = len(outcomes)
    share = outcomes.mean() if n else np.nan
    return float(np.sqrt(share * (1 - share) * n + 1 / 4) / (n + 1))
