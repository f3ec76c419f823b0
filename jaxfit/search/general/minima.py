"""Finish the lowest of a search's rough fits, and find any other minimum that is about as low."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.options import Options
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io import trees
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.searching import ROUGH_STEPS, ROUGH_TOL, Screening, Tries
from jaxfit.search.mirrors import MIRROR_IMAGES, distance
from jaxfit.search.multistart import BestOnHost
from jaxfit.search.second_try import (
    EQUAL,
    BestSoFar,
    Restart,
    RowMask,
    SecondTry,
    Way,
    is_no_higher,
    restart_at,
)
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.evaluation import ROUNDING_MARGIN
from jaxfit.solver.status import Status

# Another minimum is about as low if it is higher by less than this many variances of the noise,
# which is two standard deviations.
_ABOUT_AS_LOW = 4
# A fit with like peaks of opposite signs must be lower by this multiple of that margin, which is
# three standard deviations.
_MIXED_SIGNS_HANDICAP = 9 / 4
# Two close rivals are fitted further, well below the share `SAME_MINIMUM` that tells them apart.
_FINE_TOL = 1e-6
_FINE_STEPS = 150
# Exchanging two parameters that agree within this share gives no other solution.
_TWINS_APART = 1e-3

SAME_MINIMUM = 1e-4
"""Fits whose objectives differ by less than this share are taken to be in one minimum."""


class Minima(NamedTuple):
    """The parameters, with the coefficients after them, at the lowest minimum and at a rival."""

    estimates: Float[np.ndarray, "rows members p+m"]
    objective: Float[np.ndarray, "rows"]
    r_squared: Float[np.ndarray, "rows members"]
    alternative: Float[np.ndarray, "rows members p+m"]
    """The rival is NaN unless it is about as low."""


def find_minima(search: Screening, solver: ChunkSolver, chunk: Chunk, given: Starts) -> Minima:
    """Search each row. `given` holds the parameters, and then starts for the coefficients."""
    model = search.model
    p = len(search.drawn)
    starts = given.of_params(slice(p))
    rough = _limited(solver, ROUGH_STEPS, ROUGH_TOL)
    tries, needs_stable = search.run(rough, chunk, starts)
    dof = np.count_nonzero(~np.isnan(chunk.y), axis=(1, 2)) - given.params.shape[1]
    allowed = margin(tries.best.objective, dof, solver.options)
    lowest = _nearest_of_the_lowest(_with_handicap(tries, allowed), starts.params).params
    whole = given if search.has_start else _in_order(search, starts)
    best = BestOnHost.of(
        model,
        rough,
        chunk,
        rough.fit(model, chunk, starts.moved_to(lowest[:, None]), needs_stable),
        given=whole,
        starts=whole.of_params(slice(p)),
        eliminated=tuple(range(p, given.params.shape[1])) if search.has_start else (),
    )
    alternative = _rival(search, best, tries, needs_stable)
    best.first = of_group(best.estimates.params)  # A rival may have replaced the first fit.
    best.improve([*(() if search.has_start else _edges_in_order(search)), *MIRROR_IMAGES])
    for pair in search.swaps:
        _choose_between_twins(pair, best, alternative, needs_stable, has_start=search.has_start)
    estimates = best.estimates.joined
    # A member that could not be fitted gets its status from the fit that follows.
    fallback = np.hstack([lowest, np.nan_to_num(given.params[:, p:])])[:, None]
    return Minima(
        estimates=np.where(np.isnan(estimates), fallback, estimates),
        objective=of_group(best.estimates.objective),
        r_squared=best.estimates.r_squared,
        alternative=alternative,
    )


def margin(objective: np.ndarray, dof: np.ndarray, options: Options) -> np.ndarray:
    """Return how far above the lowest minimum another minimum counts as about as low."""
    variance = np.ones_like(objective) if options.absolute_sigma else objective / np.maximum(dof, 1)
    return _ABOUT_AS_LOW * variance


def _in_order(search: Screening, starts: Starts) -> Starts:
    """Return starts whose mirror image has like terms in a fixed order."""
    params = starts.params.copy()
    for rank, block in enumerate(search.blocks):
        key = np.argmax(block.params * (1 + (search.dimensions.axis >= 0)))
        params[:, key] += 1e-9 * rank * (1 + np.abs(params[:, key]))
    return dataclasses.replace(starts, params=params)


def _rival(
    search: Screening, best: BestOnHost, tries: Tries, needs_stable: Bool[np.ndarray, "rows"]
) -> Float[np.ndarray, "rows members p+m"]:
    """Finish the two lowest fits where they are close. Keep the lower, and return the other."""
    estimates = best.estimates
    alternative = np.full(estimates.joined.shape, np.nan)
    lowest = of_group(estimates.objective)
    same = SAME_MINIMUM * lowest + ROUNDING_MARGIN * of_group(estimates.rounding)
    others = np.where(
        np.abs(tries.objective - lowest[:, None]) > same[:, None], tries.objective, np.inf
    )
    rival = tries._replace(objective=others).best
    allowed = margin(lowest, estimates.dof.max(axis=1), best.solver.options)
    if not len(rows := np.flatnonzero(rival.objective < lowest + allowed)):
        return alternative
    fine = _limited(best.solver, _FINE_STEPS, _FINE_TOL)
    first, second = (
        best.explore(
            rows, best.starts.pick(rows).moved_to(x), fine, may_use_stable=needs_stable[rows]
        )
        for x in (estimates.params[rows], rival.params[rows, None])
    )
    is_mixed = [search.has_mixed_signs(x.coefficients).any(axis=1) for x in (first, second)]
    handicap = _MIXED_SIGNS_HANDICAP * allowed[rows] * (1.0 * is_mixed[1] - is_mixed[0])
    is_lower = of_group(second.objective) + handicap < of_group(first.objective)
    for fit, kept in (
        (first, is_no_higher(trees.pick(estimates, rows), first)),
        (second, is_lower),
    ):
        trees.store(estimates, rows[kept], trees.pick(fit, kept))
    trees.assign(second, is_lower, first)
    excess = of_group(second.objective) - of_group(estimates.objective[rows])
    is_minimum = _is_at_a_minimum(second.status) & _is_at_a_minimum(estimates.status[rows])
    is_rival = is_minimum & (np.abs(excess) > same[rows]) & (excess < allowed[rows])
    alternative[rows[is_rival]] = second.joined[is_rival]
    return alternative


def _choose_between_twins(
    pair: tuple[int, int],
    best: BestOnHost,
    alternative: Float[np.ndarray, "rows members p+m"],
    needs_stable: Bool[np.ndarray, "rows"],
    *,
    has_start: bool,
) -> None:
    """Fit with two parameters exchanged. Where that is as low, it is a second exact solution.

    The best fit gets the two in the order of their starts, or else with the larger first. The other
    solution becomes its `alternative`.
    """
    first, second = pair
    swapped = best.params.copy()
    swapped[:, [first, second]] = swapped[:, [second, first]]
    is_inside = (swapped >= best.starts.lower) & (swapped <= best.starts.upper)
    differ = ~np.isclose(swapped[:, first], swapped[:, second], _TWINS_APART, 0)
    if not len(rows := np.flatnonzero(is_inside.all(axis=1) & differ)):
        return
    # The pair is held, so that the others make up for the exchange and do not undo it.
    starts, swapped = best.starts.pick(rows), swapped[rows]
    is_held = np.isin(range(swapped.shape[1]), pair)
    lower, upper = (np.where(is_held, swapped, x) for x in (starts.lower, starts.upper))
    held = dataclasses.replace(starts, params=swapped, lower=lower, upper=upper)
    fine = _limited(best.solver, _FINE_STEPS, ROUGH_TOL)
    twin, own = (
        best.explore(rows, held, fine, None, needs_stable[rows]),
        trees.pick(best.estimates, rows),
    )
    is_twin = is_no_higher(own, twin, SAME_MINIMUM)
    is_rising = has_start & (starts.params[:, first] < starts.params[:, second])
    is_preferred = is_twin & ((swapped[:, first] < swapped[:, second]) == is_rising)
    other = np.where(is_preferred[:, None, None], own.joined, twin.joined)
    alternative[rows[is_twin]] = other[is_twin]
    best.replace(rows[is_preferred], trees.pick(twin, is_preferred))


def _with_handicap(tries: Tries, allowed: Float[np.ndarray, "rows"]) -> Tries:
    """Add a handicap to the fits in which like peaks have opposite signs."""
    return tries._replace(
        objective=tries.objective
        + _MIXED_SIGNS_HANDICAP * tries.has_mixed_signs * allowed[:, None].clip(0, 1e300)
    )


@dataclasses.dataclass(frozen=True)
class _EdgesInOrder(SecondTry):
    """Fit a term that has two positions, such as a window, with the lower one first."""

    pairs: tuple[tuple[int, int], ...]
    """The parameters that trade places. The first two are the positions."""

    def may_need(self, best: BestSoFar) -> RowMask:
        first, second = self.pairs[0]
        return best.params[:, first] > best.params[:, second]

    def restart(self, best: BestSoFar, way: Way) -> Restart:
        swapped = best.params.copy()
        swapped[:, self.pairs] = swapped[:, self.pairs][..., ::-1]
        inside = np.clip(swapped, best.starts.lower, best.starts.upper)
        return restart_at(best, self.may_need(best), inside)

    def is_better(self, best: BestSoFar, other: Estimates) -> RowMask:
        return is_no_higher(best.estimates, other, EQUAL)


def _edges_in_order(search: Screening) -> list[SecondTry]:
    tries: list[SecondTry] = []
    for block in search.blocks:
        pairs = [
            (block.by_units[units, 0], j)
            for (units, rank), j in block.by_units.items()
            if rank == 1
        ]
        edges = [pair for pair in pairs if search.dimensions.axis[pair[0]] >= 0]
        if len(edges) == 1:
            tries.append(_EdgesInOrder((*edges, *(pair for pair in pairs if pair not in edges))))
    return tries


def _limited(solver: ChunkSolver, steps: int, tol: float) -> ChunkSolver:
    """Return a solver with a limit on evaluations too, so that rejected trials cannot go on."""
    return solver.auxiliary(max_steps=steps, tol=tol, max_evaluations=3 * steps // 2)


def _is_at_a_minimum(status: Int[np.ndarray, "rows members"]) -> np.ndarray:
    return np.asarray(np.isin(status, (Status.CONVERGED, Status.DEGENERATE)).any(axis=1))


def _nearest_of_the_lowest(tries: Tries, start: Float[np.ndarray, "rows p"]) -> Tries:
    is_lowest = tries.objective <= (1 + EQUAL) * tries.best.objective[:, None]
    return tries.at(
        np.where(is_lowest, distance(tries.params, start[:, None]), np.inf).argmin(axis=1)
    )
