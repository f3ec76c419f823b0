"""If several solutions fit equally well, choose the one whose signs and order match the starts.

Elimination makes mirror images equal, and joins them. A sigmoid's reduced SSE is even in its slope,
and a step may cross zero while the height passes through infinity. Two like components may likewise
pass through each other. A fit in all the parameters could do neither.

Each image is first evaluated without a step, and only those that fit as well are fitted.
"""

import dataclasses
import functools
import itertools
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch.starts import of_group
from jaxfit.search.second_try import (
    EQUAL,
    LOOK,
    BestSoFar,
    Restart,
    RowMask,
    SecondTry,
    Way,
    is_no_higher,
    restart_at,
)
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.jacobian import Partials
from jaxfit.solver.status import was_fitted

# A coefficient's sign counts only if the coefficient is this many standard errors from zero.
_CLEAR_SIGN = 3
# Noise moves a mirror image a little. So an image is fitted if it explains this share of what the
# best fit does.
_NEARLY_AS_GOOD = 0.9


class _Images(SecondTry):
    scouting = LOOK

    def is_promising(self, best: BestSoFar, scouted: Estimates) -> RowMask:
        return is_no_higher(best.estimates, scouted, EQUAL, best.xp)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        fit = best.estimates
        as_sound = (other.status == fit.status).all(axis=1) | ~other.status.any(axis=1)
        return as_sound & is_no_higher(fit, other, EQUAL, best.xp)


@dataclasses.dataclass(frozen=True)
class Reflections(_Images):
    """Negate all the parameters that have crossed zero, and then each of them alone."""

    def ways(self, best: BestSoFar) -> int:
        m, p = best.dependence[:-1].shape
        return 1 + p if m and p else 0

    def may_need(self, best: BestSoFar) -> RowMask:
        has_turned = _are_opposite(best.params, best.starts.params, best.xp).any(axis=1)
        if best.linear_start is None:
            return has_turned
        coefficients = best.estimates.coefficients[:, 0]
        return has_turned | _are_opposite(coefficients, best.linear_start, best.xp).any(axis=1)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, params, start = best.xp, best.params, best.starts.params
        is_across = _are_opposite(params, start, xp)
        crossed = _are_opposite(best.first, start, xp)
        by_itself = is_across & (crossed.sum(axis=1, keepdims=True) > 1)
        if best.linear_start is not None:
            by_itself |= _contradicts(best)[:, None] & ~crossed & best.is_free
        is_this_one = xp.arange(1, 1 + params.shape[1]) == way
        negated = (is_across & (way == 0)) | (by_itself & is_this_one)
        return _restart_at_images(best, xp.where(negated, -params, params))

    def is_promising(self, best: BestSoFar, scouted: Estimates) -> RowMask:
        is_nearer = _from_the_starts(best, scouted) < _from_the_starts(best, best.estimates)
        return super().is_promising(best, scouted) & is_nearer


@dataclasses.dataclass(frozen=True)
class Exchanges(_Images):
    """Exchange the parameters of two like terms, if the terms have changed their order."""

    def ways(self, best: BestSoFar) -> int:
        return len(_exchanges(best.dependence)) if len(best.dependence) > 1 else 0

    def may_need(self, best: BestSoFar) -> RowMask:
        partners = _exchanges(best.dependence)
        ways, places = np.nonzero(partners > np.arange(partners.shape[1]))
        others = partners[ways, places]
        start, params = best.starts.params, best.params
        gaps = (x[:, places] - x[:, others] for x in (params, start))
        return _are_opposite(next(gaps), next(gaps), best.xp).any(axis=1)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        xp, params, start = best.xp, best.params, best.starts.params
        partners = xp.asarray(_exchanges(best.dependence))[way]
        images = params[:, partners]
        order = xp.sign(start - start[:, partners])
        has_passed = ((order * (params - images) < 0) | (order == 0)).all(axis=1)
        restart = _restart_at_images(best, images)
        return restart._replace(wanted=restart.wanted & has_passed & (order != 0).any(axis=1))


@dataclasses.dataclass(frozen=True)
class PositiveImages(_Images):
    """Where a coefficient has turned negative, reflect each parameter of its term about its start.

    A phase that starts halfway between `a sin` and `-a sin` is as near to the one as to the other.
    """

    def ways(self, best: BestSoFar) -> int:
        return 0 if best.linear_start is None else best.dependence.shape[1]

    def may_need(self, best: BestSoFar) -> RowMask:
        assert best.linear_start is not None
        has_turned = (best.estimates.coefficients[:, 0] < 0) & (best.linear_start >= 0)
        return (has_turned & best.dependence[:-1].any(axis=1)).any(axis=1)

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        assert best.linear_start is not None
        xp, fit, start = best.xp, best.estimates, best.starts.params
        has_turned = fit.coefficients[:, 0] < -_CLEAR_SIGN * fit.errors_of_coefficients(xp)[:, 0]
        depends_on_it = xp.asarray(best.dependence[:-1])[:, way]
        images = 2 * start - best.params
        # The solver takes a parameter's scale from its start, which rounding alone must not set.
        images = xp.where(abs(images) < EQUAL * abs(start), 0, images)
        images = xp.where(xp.arange(start.shape[1]) == way, images, best.params)
        restart = _restart_at_images(best, images)
        affects_turned_term = (has_turned & (best.linear_start >= 0) & depends_on_it).any(axis=1)
        return restart._replace(wanted=restart.wanted & affects_turned_term)

    def is_promising(self, best: BestSoFar, scouted: Estimates) -> RowMask:
        is_near = scouted.r_squared[:, 0] > _NEARLY_AS_GOOD * best.estimates.r_squared[:, 0]
        return is_near & _has_fewer_negatives(best.estimates, scouted)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        return super().is_better(best, other) & _has_fewer_negatives(best.estimates, other)


MIRROR_IMAGES = Reflections(), Exchanges()


def distance(values: Any, starts: Any, xp: ModuleType = np) -> Float[Any, "*rows"]:
    """Return the Canberra distance, which has no units and counts 1 for each sign that differs."""
    return xp.nansum(xp.abs(values - starts) / (xp.abs(values) + xp.abs(starts)), axis=-1)


def _are_opposite(values: Any, starts: Any, xp: ModuleType) -> Bool[Any, "*shape"]:
    return values * xp.sign(starts) < 0  # In float32, the plain product could underflow.


def _restart_at_images(best: BestSoFar, images: Float[Any, "rows p"]) -> Restart:
    """Restart at the images that differ from the best fit and lie within the bounds."""
    inside = ((images >= best.starts.lower) & (images <= best.starts.upper)).all(axis=1)
    differs = (images != best.params).any(axis=1)
    has_fit = was_fitted(best.estimates.status).any(axis=1)
    return restart_at(best, inside & differs & has_fit, images)


def _from_the_starts(best: BestSoFar, fit: Estimates) -> Float[Any, "rows"]:
    total = distance(of_group(fit.params, best.xp), best.starts.params, best.xp)
    if best.linear_start is None:
        return total
    return total + distance(fit.coefficients[:, 0], best.linear_start, best.xp)


def _contradicts(best: BestSoFar) -> RowMask:
    """Find the rows in which a coefficient has the opposite sign to a start that the user gave."""
    coefficients, starts = best.estimates.coefficients[:, 0], best.linear_start
    is_clear = (
        abs(coefficients) > _CLEAR_SIGN * best.estimates.errors_of_coefficients(best.xp)[:, 0]
    )
    return (_are_opposite(coefficients, starts, best.xp) & (starts != 1) & is_clear).any(axis=1)


def _has_fewer_negatives(fit: Estimates, other: Estimates) -> RowMask:
    return (other.coefficients < 0).sum(axis=(1, 2)) < (fit.coefficients < 0).sum(axis=(1, 2))


def _exchanges(dependence: Bool[np.ndarray, "m+1 p"]) -> Int[np.ndarray, "ways p"]:
    """Return a permutation for each two equally large sets of parameters on separate terms."""
    return _exchanges_of(dependence.tobytes(), dependence.shape)


@functools.lru_cache(maxsize=64)
def _exchanges_of(flags: bytes, shape: tuple[int, int]) -> Int[np.ndarray, "ways p"]:
    dependence = np.frombuffer(flags, bool).reshape(shape)
    linked = Partials.of(dependence).linked[dependence.any(axis=0)]
    sets = sorted({tuple(np.flatnonzero(row).tolist()) for row in linked})
    pairs = [(a, b) for a, b in itertools.combinations(sets, 2) if len(a) == len(b)]
    partners = np.tile(np.arange(shape[1], dtype=np.int32), (len(pairs), 1))
    for permutation, (some, others) in zip(partners, pairs, strict=True):
        permutation[[*some, *others]] = *others, *some
    return partners
