"""Of solutions that fit equally well, choose the one on the side of the starts.

Elimination makes mirror images equal, and joins them. A sigmoid's reduced SSE is even in its slope,
and a step may cross zero while the height passes through infinity. Two like components may likewise
pass through each other. A fit in all the parameters could do neither.

`Mirrors` makes images and judges them, in NumPy or in JAX. Each is first evaluated without a step,
and only those that fit as well are proposed.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.starts import of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.search.multistart import BestFit, Restart, is_no_higher
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.jacobian import Partials
from jaxfit.solver.status import was_fitted
from jaxfit.solver.types import Places

EQUAL = 1e-6
"""An image is taken for an exact one if its objective is no higher by more than this share."""
# A coefficient has the other sign than its start if it is this many standard errors from zero.
_CLEAR = 3
# Noise moves an image a little, so one that explains this share as much is fitted to see.
_NEARLY = 0.9


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mirrors:
    """The starts of some rows, and where their `first` fit has ended."""

    xp: ModuleType
    start: Float[Any, "rows p"]
    lower: Float[Any, "rows p"]
    upper: Float[Any, "rows p"]
    linear_start: Float[Any, "rows m"] | None
    first: Float[Any, "rows p"]

    def reflections(self, held: tuple[int, ...]) -> list[Callable[[Estimates], Any]]:
        """List the ways to change signs: all that have crossed zero, and then each by itself."""
        places = range(self.start.shape[1])
        each = [functools.partial(self._reflected, j, j not in held) for j in places]
        return [self._reflected_together, *each]

    def exchanges(self, dependence: Bool[np.ndarray, "m+1 p"]) -> list[Callable[[Estimates], Any]]:
        """List the ways to exchange sets of parameters that act on separate terms."""
        pairs = _like_sets(dependence)
        return [functools.partial(self._exchanged, np.array(a), np.array(b)) for a, b in pairs]

    def is_new(self, fit: Estimates, images: Float[Any, "rows p"]) -> Bool[Any, "rows"]:
        """Find the images that are worth a look."""
        inside = ((images >= self.lower) & (images <= self.upper)).all(axis=1)
        differs = (images != of_group(fit.params, self.xp)).any(axis=1)
        return inside & differs & was_fitted(fit.status).any(axis=1)

    def is_nearer(self, fit: Estimates, seen: Estimates) -> Bool[Any, "rows"]:
        """Find the images that are nearer to the starts."""

        def from_the_starts(one: Estimates) -> Float[Any, "rows"]:
            total = distance(of_group(one.params, self.xp), self.start, self.xp)
            if self.linear_start is None:
                return total
            return total + distance(one.coefficients[:, 0], self.linear_start, self.xp)

        return from_the_starts(seen) < from_the_starts(fit)

    def is_as_good(self, fit: Estimates, mirrored: Estimates) -> Bool[Any, "rows"]:
        """Find the fits from images that can take the place of the earlier ones."""
        return _is_as_good(fit, mirrored, self.xp)

    def _reflected_together(self, fit: Estimates) -> Float[Any, "rows p"]:
        params = of_group(fit.params, self.xp)
        return self.xp.where(params * self.start < 0, -params, params)

    def _reflected(self, place: int, is_free: bool, fit: Estimates) -> Float[Any, "rows p"]:
        params = of_group(fit.params, self.xp)
        crossed = self.first * self.start < 0
        chosen = (params * self.start < 0)[:, place] & (crossed.sum(axis=1) > 1)
        if is_free and self.linear_start is not None:
            chosen |= self._contradicts(fit, self.linear_start) & ~crossed[:, place]
        here = np.arange(params.shape[1]) == place
        return self.xp.where(chosen[:, None] & here[None], -params, params)

    def _contradicts(self, fit: Estimates, starts: Float[Any, "rows m"]) -> Bool[Any, "rows"]:
        """Find the rows with a coefficient of another sign than a start that is not the default."""
        coefficients = fit.coefficients[:, 0]
        opposite = (coefficients * starts < 0) & (starts != 1)
        variances = fit.covariance[:, 0].diagonal(0, -2, -1)[:, -coefficients.shape[1] :]
        return (opposite & (coefficients**2 > _CLEAR**2 * variances)).any(axis=1)

    def _exchanged(self, some: np.ndarray, others: np.ndarray, fit: Estimates) -> Any:
        params = of_group(fit.params, self.xp)
        order = self.xp.sign(self.start[:, some] - self.start[:, others])
        agreement = order * (params[:, some] - params[:, others])
        passed = ((agreement < 0) | (order == 0)).all(axis=1) & order.any(axis=1)
        places = np.arange(params.shape[1])
        places[some], places[others] = others, some
        return self.xp.where(passed[:, None], params[:, places], params)


def _is_as_good(fit: Estimates, mirrored: Estimates, xp: ModuleType = np) -> Bool[Any, "rows"]:
    as_sound = (mirrored.status == fit.status).all(axis=1) | ~mirrored.status.any(axis=1)
    return as_sound & is_no_higher(fit, mirrored, EQUAL, xp)


def distance(values: Any, starts: Any, xp: ModuleType = np) -> Float[Any, "*rows"]:
    """Return the Canberra distance, which has no units and counts 1 for each sign that differs."""
    return xp.nansum(xp.abs(values - starts) / (xp.abs(values) + xp.abs(starts)), axis=-1)


def mirror_images(best: BestFit) -> Iterator[Restart]:
    """Propose each kind of image in turn."""
    starts = best.starts
    p = starts.params.shape[1]
    coefficients = best.estimates.coefficients
    if not (p and coefficients.shape[-1]):
        return
    # A group's starts say nothing of each member's coefficients.
    has_linear = best.eliminated and coefficients.shape[1] == 1
    linear_start = best.given.params[:, best.eliminated] if has_linear else None
    first = of_group(best.estimates.params)

    def among(rows: Indices) -> Mirrors:
        own = starts.pick(rows)
        return Mirrors(
            xp=np,
            start=own.params,
            lower=own.lower,
            upper=own.upper,
            linear_start=None if linear_start is None else linear_start[rows],
            first=first[rows],
        )

    # In most rows no sign has changed, and no two parameters have passed each other.
    has_turned = (first * starts.params < 0).any(axis=1)
    if linear_start is not None:
        has_turned |= (coefficients[:, 0] * linear_start < 0).any(axis=1)
    if len(rows := np.flatnonzero(has_turned)):
        mirrors = among(rows)
        yield from _equal_fits(best, rows, mirrors, mirrors.reflections(best.model.held), True)
    dependence = best.model.dependence(p)
    if not (like_sets := _like_sets(dependence)):
        return
    has_passed = np.zeros(len(first), bool)
    start, params = starts.params.T, of_group(best.estimates.params).T
    for some, others in like_sets:
        for i, j in zip(some, others, strict=True):
            has_passed |= (start[i] - start[j]) * (params[i] - params[j]) < 0
    if len(rows := np.flatnonzero(has_passed)):
        mirrors = among(rows)
        yield from _equal_fits(best, rows, mirrors, mirrors.exchanges(dependence), False)


def _like_sets(dependence: Bool[np.ndarray, "m+1 p"]) -> list[tuple[Places, Places]]:
    """List the pairs of equally large sets of parameters that act on separate terms."""
    return _like_sets_of(dependence.tobytes(), dependence.shape)


@functools.lru_cache(maxsize=64)
def _like_sets_of(flags: bytes, shape: tuple[int, ...]) -> list[tuple[Places, Places]]:
    dependence = np.frombuffer(flags, bool).reshape(shape)
    linked = Partials.of(dependence).linked[dependence.any(axis=0)]
    sets = sorted({tuple(np.flatnonzero(row).tolist()) for row in linked})
    return [(a, b) for a, b in itertools.combinations(sets, 2) if len(a) == len(b)]


def positive_images(best: BestFit) -> Iterator[Restart]:
    """Where a coefficient has turned negative, propose the other side of each start that it feels.

    A phase that starts halfway between `a sin` and `-a sin` is as near to the one as to the other.
    """
    fit = best.estimates
    if not best.eliminated or fit.coefficients.shape[1] > 1:
        return
    if not (fit.coefficients < 0).any():
        return
    variances = fit.covariance[:, 0].diagonal(0, -2, -1)[:, -len(best.eliminated) :]
    turned = fit.coefficients[:, 0] < -_CLEAR * np.sqrt(variances)
    turned &= best.given.params[:, best.eliminated] >= 0
    if not turned.any():
        return
    start, lower, upper = best.starts.params, best.starts.lower, best.starts.upper
    feels = turned @ best.model.dependence(start.shape[1])[:-1]
    no_steps = best.fitter.auxiliary(max_steps=0, tol=None)
    for place in np.flatnonzero(feels.any(axis=0)):
        images = best.estimates.params[:, 0].copy()
        image = 2 * start[:, place] - images[:, place]
        # The solver takes a parameter's scale from its start, which rounding alone must not set.
        images[:, place] = np.where(np.abs(image) < EQUAL * np.abs(start[:, place]), 0, image)
        inside = ((images >= lower) & (images <= upper)).all(axis=1)
        if not len(rows := np.flatnonzero(feels[:, place] & inside & turned.any(axis=1))):
            continue
        at_images = best.starts.pick(rows).moved_to(images[rows, None])
        seen = best.explore(rows, at_images, no_steps, may_use_stable=False)
        is_near = seen.r_squared[:, 0] > _NEARLY * best.estimates.r_squared[rows, 0]
        rows = rows[is_near & _has_fewer_negatives(trees.pick(best.estimates, rows), seen)]
        yield Restart(rows, images[rows, None], is_better=_is_as_good_and_positive)


def _has_fewer_negatives(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    return np.sum(other.coefficients < 0, axis=(1, 2)) < np.sum(fit.coefficients < 0, axis=(1, 2))


def _is_as_good_and_positive(fit: Estimates, other: Estimates) -> Bool[np.ndarray, "rows"]:
    return _is_as_good(fit, other) & _has_fewer_negatives(fit, other)


def _equal_fits(
    best: BestFit,
    rows: Indices,
    mirrors: Mirrors,
    ways: list[Callable[[Estimates], Float[np.ndarray, "rows p"]]],
    must_be_nearer: bool,
) -> Iterator[Restart]:
    """Propose the images of these rows that fit as well, for each way to make them in turn."""
    fit = trees.pick(best.estimates, rows)
    for make_images in ways:
        images = make_images(fit)
        if not len(new := np.flatnonzero(mirrors.is_new(fit, images))):
            continue
        at_images = best.starts.pick(rows[new]).moved_to(images[new, None])
        no_steps = best.fitter.auxiliary(max_steps=0, tol=None)
        seen = best.explore(rows[new], at_images, no_steps, may_use_stable=False)
        before = trees.pick(fit, new)
        wanted = is_no_higher(before, seen, EQUAL)
        if must_be_nearer:
            own = trees.pick({"start": mirrors.start, "linear_start": mirrors.linear_start}, new)
            wanted &= dataclasses.replace(mirrors, **own).is_nearer(before, seen)
        if len(chosen := new[wanted]):
            yield Restart(rows[chosen], images[chosen, None], is_better=mirrors.is_as_good)
            fit = trees.pick(best.estimates, rows)
