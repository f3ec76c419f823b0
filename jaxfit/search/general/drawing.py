"""Draw starts on the scales of each row's own data. Rows with the same scales share their draws."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import one_if_alike
from jaxfit.io.chunk import QUANTITY, TIME, Chunk
from jaxfit.search.general.dimensions import Dimensions

# Where a parameter's units are unknown, they are drawn from these tables of powers and chances.
_POWERS_OF_X = {0: 0.3, 1: 0.4, -1: 0.22, 2: 0.03, -2: 0.04, -3: 0.01}
_POWERS_OF_Y = {0: 0.7, 1: 0.2, -1: 0.1}
# The factors that models put between a parameter and an angular frequency, with their chances.
_TURNS = {1: 0.35, math.tau: 0.45, 2: 0.07, math.pi: 0.07, 2 * math.tau: 0.06}
# Positions reach beyond the data by this share of their span.
_MARGIN = 0.05
# Lengths go from this share of the spacing to this many spans.
_SHORTEST = 0.5
_LONGEST = 3
# The share of lengths and pure numbers that are drawn negative.
_NEGATIVE = 0.25
# Data count as far from zero at this many spans away, as temperatures in kelvin are.
_FAR = 2
# An activation energy is drawn over this range of factors, since the model's constant R is unknown.
_MOST_LEVERAGE = 1e3
# Where both bounds are finite, this share of the draws goes by them and not by the data.
_BY_BOUNDS = 0.4
# A row with less than this share of its points gets draws of its own.
_MOST_POINTS = 0.75

Draws = Float[np.ndarray, "#rows count"]


class Ruler(NamedTuple):
    """The scales of one predictor."""

    ordered: Float[np.ndarray, "#rows n"]
    points: Int[np.ndarray, "#rows 1"]
    span: Float[np.ndarray, "#rows 1"]
    reach: Float[np.ndarray, "#rows 1"]
    """The largest distance of a point from zero."""
    spacing: Float[np.ndarray, "#rows 1"]
    """The gap between points where they are close: the lowest tenth of the gaps."""

    @classmethod
    def of(cls, x: Float[np.ndarray, "rows members n"]) -> "Ruler":
        """Measure a predictor, with a group's members pooled."""
        x = one_if_alike(x)
        ordered = np.sort(np.where(np.isfinite(x), x, np.nan).reshape(len(x), -1))
        gaps = np.diff(ordered, append=np.nan)
        gaps = np.sort(np.where(gaps > 0, gaps, np.nan))
        spacing = np.take_along_axis(gaps, np.isfinite(gaps).sum(axis=1, keepdims=True) // 10, 1)
        top = np.fmax.reduce(ordered, axis=1, keepdims=True)
        reach = _or_one(np.fmax(top, -ordered[:, :1]))
        return cls(
            ordered=ordered,
            points=np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True), 1),
            span=np.where(spacing > 0, top - ordered[:, :1], reach),
            reach=reach,
            spacing=np.where(spacing > 0, spacing, reach),
        )

    def places(self, share: Float[np.ndarray, "count"]) -> Draws:
        """Return positions that are as dense as the points."""
        share = (1 + 2 * _MARGIN) * share - _MARGIN
        inside = share.clip(0, 1)
        whole, fraction = np.divmod(inside * (self.points - 1), 1)
        below = np.take_along_axis(self.ordered, whole.astype(int), 1)
        above = np.take_along_axis(self.ordered, np.ceil(whole + fraction).astype(int), 1)
        return below + fraction * (above - below) + (share - inside) * self.span

    def lengths(self, share: Float[np.ndarray, "count"], from_zero: np.ndarray) -> Draws:
        """Return lengths that are even in their logarithm."""
        longest = _LONGEST * np.where(from_zero, self.reach, self.span)
        shortest = _SHORTEST * self.spacing
        return shortest * (longest / shortest) ** share

    def levers(self, share: Float[np.ndarray, "count"]) -> Draws:
        """Return values of E at which `exp(E / (R x))` changes much within the data.

        Over a length L that takes `E = R x^2 / L`, where R is a constant of the model's own.
        """
        return self.reach**2 / self.span * _MOST_LEVERAGE**share


class Drawer(NamedTuple):
    """Draws starts for the rows of a chunk."""

    dimensions: Dimensions
    rulers: list[Ruler]
    size: Float[np.ndarray, "#rows 1"]
    """The size of the values, rounded to a power of four so that most rows have the same."""
    params: Float[np.ndarray, "#rows p"]
    lower: Float[np.ndarray, "#rows p"]
    upper: Float[np.ndarray, "#rows p"]

    @classmethod
    def of(cls, dimensions: Dimensions, chunk: Chunk, starts: Starts) -> "Drawer":
        """Take the scales of the rows."""
        size = np.ones((1, 1))
        if np.any(dimensions.power_of_y != 0):
            values = np.abs(chunk.y).reshape(len(chunk.y), -1)
            largest = _or_one(np.fmax.reduce(values, axis=1, keepdims=True))
            size = one_if_alike(4 ** np.round(np.log2(largest) / 2))
        scales = chunk.predictors
        # The index of the quantity is no measurement.
        if isinstance(scales, dict) and QUANTITY in scales:
            scales = dict.fromkeys(scales, scales[TIME])
        return cls(
            dimensions=dimensions,
            rulers=[Ruler.of(_where_measured(x, chunk)) for x in jax.tree.leaves(scales)],
            size=size,
            params=starts.params,
            lower=one_if_alike(starts.lower),
            upper=one_if_alike(starts.upper),
        )

    def draw(
        self,
        drawn: Bool[np.ndarray, "p"],
        kept: Bool[np.ndarray, "p"],
        count: int,
        seed: int,
        frequencies: Float[np.ndarray, "rows peaks"] | None = None,
    ) -> Float[np.ndarray, "#rows count p"]:
        """Draw some parameters, and keep others at their starts. The rest are 1.

        Periods are taken from the angular `frequencies`, if there are any.
        """
        columns = []
        for j in range(len(drawn)):
            rng = np.random.default_rng([seed, j])
            if not drawn[j]:
                values = one_if_alike(self.params[:, j, None]) if kept[j] else np.ones((1, 1))
            elif frequencies is not None and self.dimensions.periodic[j]:
                peaks = frequencies[:, rng.integers(frequencies.shape[1], size=count)]
                values = (peaks / _choose(rng, _TURNS, count)) ** -self.dimensions.power_of_x[j]
                values = self._within_bounds(j, values, rng, by_bounds=0)
            else:
                values = self._within_bounds(j, self._by_units(j, rng, count), rng, _BY_BOUNDS)
            columns.append(values)
        return np.stack(np.broadcast_arrays(*columns, np.ones((1, count)))[:-1], axis=-1)

    def _by_units(self, j: int, rng: np.random.Generator, count: int) -> Draws:
        known = self.dimensions
        share = _spread(rng, count)
        if known.axis[j] >= 0:
            return self.rulers[known.axis[j]].places(share)
        power = _known_or_chosen(known.power_of_x[j], rng, _POWERS_OF_X, count)
        sign = np.where(rng.random(count) < _NEGATIVE, -1, 1)
        kind = rng.random(count)
        from_zero = known.has_origin & (kind > 0.8)
        is_place = known.has_origin & (kind < np.where(power == 1, 0.45, 0.15))
        # A number without units is near 1, or else is the ratio of two lengths, as a quality is.
        near_one = np.where(kind < 0.15, share, 10 ** (2.4 * share - 1.1))
        is_ratio = known.has_origin & (kind > 0.7)
        of_ratio = np.where(rng.random(count) < _NEGATIVE, 1, -1)
        along = rng.integers(len(self.rulers), size=count)
        values = np.ones((1, count))
        for k, ruler in enumerate(self.rulers):
            length = ruler.lengths(share, from_zero & (power != 0))
            is_far = known.has_origin & (power == 1) & (kind > 0.55) & (kind <= 0.8)
            length = np.where(
                is_far & (ruler.reach > _FAR * ruler.span), ruler.levers(share), length
            )
            place = ruler.places(share)
            scaled = np.where(
                is_place, np.sign(place) * np.abs(place) ** power, sign * length**power
            )
            pure = sign * np.where(is_ratio, (length / ruler.reach) ** of_ratio, near_one)
            values = np.where(along == k, np.where(power == 0, pure, scaled), values)
        if known.power_of_y[j] == 0:
            return values
        return values * self.size ** _known_or_chosen(known.power_of_y[j], rng, _POWERS_OF_Y, count)

    def _within_bounds(
        self, j: int, values: Draws, rng: np.random.Generator, by_bounds: float
    ) -> Draws:
        lower = self.lower[:, j, None]
        upper = self.upper[:, j, None]
        count = values.shape[1]
        share = _spread(rng, count)
        between = lower + share * (upper - lower)
        in_logarithm = (lower * upper > 0) & (rng.random(count) < 0.7)
        between = np.where(in_logarithm, lower * (upper / lower) ** share, between)
        is_closed = np.isfinite(lower) & np.isfinite(upper)
        beside = np.where(np.isfinite(lower), lower + np.abs(values), upper - np.abs(values))
        inside = np.where(is_closed, between, beside)
        values = np.where((values > lower) & (values < upper), values, -values)
        by_data = (values > lower) & (values < upper)
        by_data &= ~(is_closed & (rng.random(count) < by_bounds))
        return np.where(by_data, values, inside)


def is_sparse(chunk: Chunk) -> Bool[np.ndarray, "rows"]:
    """Find the rows that lack so many values that their predictors overstate where the data are."""
    there = ~np.isnan(jax.tree.leaves(chunk.predictors)[0])
    measured = np.count_nonzero(there & ~np.isnan(chunk.y + chunk.sigma), axis=(1, 2))
    return (measured > 0) & (measured < _MOST_POINTS * np.count_nonzero(there, axis=(1, 2)))


def _where_measured(x: np.ndarray, chunk: Chunk) -> Float[np.ndarray, "rows members n"]:
    """Blank the predictors where a sparse row has no data. Other rows keep all, and share draws."""
    if not (sparse := is_sparse(chunk)).any():
        return x
    return np.where(sparse[:, None, None] & np.isnan(chunk.y + chunk.sigma), np.nan, x)


def _spread(rng: np.random.Generator, count: int) -> Float[np.ndarray, "count"]:
    """Return one number from each of `count` equal parts of the range from 0 to 1."""
    return (rng.permutation(count) + rng.random(count)) / count


def _choose(rng: np.random.Generator, chances: dict, count: int) -> Float[np.ndarray, "count"]:
    return rng.choice(np.array(list(chances), float), count, p=list(chances.values()))


def _known_or_chosen(known: float, rng: np.random.Generator, chances: dict, count: int) -> Draws:
    return _choose(rng, chances, count) if np.isnan(known) else np.full(count, known)


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
