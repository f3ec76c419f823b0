"""Of solutions that fit equally well, return the one on the side of the starts.

Elimination makes mirror images equal, and joins them. A sigmoid's reduced SSE is even in its slope,
and a step may cross zero while the height passes through infinity. Two like components may likewise
pass through each other. A fit in all the parameters could do neither.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.slopes import Partials
from jaxfit.core.status import was_fitted
from jaxfit.engine.contract import Estimates
from jaxfit.engine.starts import of_group
from jaxfit.fitting.attempt import Attempt

EQUAL = 1e-6
"""An image is taken for an exact one if its objective is no higher by more than this share."""
# A coefficient has the other sign than its start if it is this many standard errors from zero.
_CLEAR = 3


def toward_the_starts(
    attempt: Attempt,
    linear_starts: Float[np.ndarray, "rows m"] | None = None,
    held: tuple[int, ...] = (),
) -> None:
    """Replace each solution by an image of it that is nearer to its starts, if there is one."""
    estimates = attempt.estimates
    start = attempt.starts.params
    p = start.shape[1]
    if not (p and estimates.coefficients.shape[-1]):
        return
    if estimates.status.shape[1] > 1:  # A group's starts say nothing of each member's coefficients.
        linear_starts = None
    crossed = of_group(estimates.params) * start < 0
    contrary = _contradicts(estimates, linear_starts)
    if crossed.any() or contrary.any():
        # First all that have crossed zero together, and then each parameter by itself.
        _try(attempt, np.where(crossed, -1, 1) * of_group(estimates.params), linear_starts)
        for place in range(p if p > 1 or contrary.any() else 0):
            params = of_group(estimates.params)
            now_crossed = params * start < 0
            chosen = now_crossed[:, place] & (crossed.sum(axis=1) > 1)
            if place not in held:
                chosen |= _contradicts(estimates, linear_starts) & ~crossed[:, place]
            params[chosen, place] *= -1
            _try(attempt, params, linear_starts)
    for first, second in _like_components(attempt):
        params = of_group(estimates.params)
        order = np.sign(start[:, first] - start[:, second])
        agreement = order * (params[:, first] - params[:, second])
        passed = np.all((agreement < 0) | (order == 0), axis=1) & order.any(axis=1)
        params[np.ix_(passed, first + second)] = params[np.ix_(passed, second + first)]
        _try(attempt, params, None, must_be_nearer=False)


def _contradicts(
    estimates: Estimates, linear_starts: np.ndarray | None
) -> Bool[np.ndarray, "rows"]:
    """Find the rows with a coefficient of the other sign than a start that is not the default."""
    if linear_starts is None:
        return np.zeros(len(estimates.status), bool)
    coefficients = estimates.coefficients[:, 0]
    opposite = (coefficients * linear_starts < 0) & (linear_starts != 1)
    if not opposite.any():
        return np.zeros(len(opposite), bool)
    variances = estimates.covariance[:, 0].diagonal(0, -2, -1)[:, -coefficients.shape[1] :]
    return np.any(opposite & (coefficients**2 > _CLEAR**2 * variances), axis=1)


def _like_components(attempt: Attempt) -> Iterator[tuple[list[int], list[int]]]:
    """Yield pairs of sets of parameters that act on separate terms, and are as many."""
    start = attempt.starts.params.T
    params = of_group(attempt.estimates.params).T
    pairs = itertools.combinations(range(len(start)), 2)
    if not any(((start[i] - start[j]) * (params[i] - params[j]) < 0).any() for i, j in pairs):
        return
    dependence = attempt.model.dependence(len(start))
    linked = Partials.of(dependence).linked[dependence.any(axis=0)]
    sets = sorted({tuple(np.flatnonzero(row).tolist()) for row in linked})
    for first, second in itertools.combinations(sets, 2):
        if len(first) == len(second):
            yield list(first), list(second)


def _try(
    attempt: Attempt,
    images: Float[np.ndarray, "rows p"],
    linear_starts: np.ndarray | None,
    *,
    must_be_nearer: bool = True,
) -> None:
    """Take the images that fit as well. A row whose image is its solution costs nothing."""
    estimates = attempt.estimates
    starts = attempt.starts
    inside = np.all((images >= starts.lower) & (images <= starts.upper), axis=1)
    differs = np.any(images != of_group(estimates.params), axis=1)
    rows = np.flatnonzero(inside & differs & was_fitted(estimates.status).any(axis=1))
    if not len(rows):
        return
    at_images = starts.pick(rows).moved_to(images[rows, None])
    looking = attempt.driver.on_the_side(max_steps=0, tol=None)
    seen = attempt.fit(rows, at_images, driver=looking, worth_rescue=False)
    wanted = attempt.is_no_higher(rows, seen, EQUAL)
    if must_be_nearer:
        after = distance(of_group(seen.params), starts.params[rows])
        before = distance(of_group(estimates.params[rows]), starts.params[rows])
        if linear_starts is not None:
            after += distance(seen.coefficients[:, 0], linear_starts[rows])
            before += distance(estimates.coefficients[rows, 0], linear_starts[rows])
        wanted &= after < before
    if len(rows := rows[wanted]):
        mirrored = attempt.fit(rows, at_images.pick(np.flatnonzero(wanted)))
        as_sound = (mirrored.status == estimates.status[rows]).all(axis=1) | ~mirrored.status.any(
            axis=1
        )
        attempt.adopt(rows, mirrored, as_sound & attempt.is_no_higher(rows, mirrored, EQUAL))


def distance(values: np.ndarray, starts: np.ndarray) -> Float[np.ndarray, "*rows"]:
    """Return the Canberra distance, which has no units and counts 1 for each sign that differs."""
    return np.nansum(np.abs(values - starts) / (np.abs(values) + np.abs(starts)), axis=-1)
