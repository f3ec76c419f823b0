"""Propose the starts from which a fit ends at the lowest minimum, for lone series and groups."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.starts import MemberStarts, Starts, of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices, spread
from jaxfit.io.chunk import Chunk
from jaxfit.search.general.drawing import is_sparse
from jaxfit.search.general.minima import SAME_MINIMUM, Minima, find_minima, margin
from jaxfit.search.general.ordering import Ordering
from jaxfit.search.general.searching import Screening
from jaxfit.search.mirrors import distance
from jaxfit.search.multistart import Multistart
from jaxfit.search.second_try import EQUAL
from jaxfit.solver.status import Status

# A global fit is tried from the shared values of this many of its members.
_DONORS = 4

EveryParameter: TypeAlias = Float[np.ndarray, "rows members all"]


class _End(NamedTuple):
    """Where a fit has ended."""

    params: EveryParameter
    objective: Float[np.ndarray, "rows"]
    margin: Float[np.ndarray, "rows"]
    """How much higher another minimum may be and count as a rival.

    It is zero if the fit has failed.
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowestMinimum:
    """A `Search` for any model. It may work in a model that eliminates more than the fit does."""

    stages: tuple[Screening, ...]
    """The searches to make in turn. Each begins at the result of the one before."""
    places: Indices
    """Indices into the given starts of the searched model's parameters and coefficients."""
    ordering: Ordering = dataclasses.field(default_factory=Ordering)

    def __call__(self, loop: Multistart, chunk: Chunk, given: Starts) -> Iterator[Starts]:
        options = dataclasses.replace(loop.solver.options, trace=False)
        loop = dataclasses.replace(loop, solver=ChunkSolver(options, loop.solver.rows))
        sparse = is_sparse(chunk)
        for rows in filter(len, map(np.flatnonzero, (~sparse, sparse))):
            own = dataclasses.replace(given.pick(rows), rows=np.arange(len(rows)))
            yield dataclasses.replace(self._in_stages(loop, chunk.pick(rows), own), rows=rows)

    def _in_stages(self, loop: Multistart, chunk: Chunk, given: Starts) -> Starts:
        for search in self.stages:
            params, alternative = self._lowest(search, loop, chunk, given)
            lower, upper = _by_member(given.lower), _by_member(given.upper)
            given = given.moved_to(np.clip(self.ordering.apply(params, lower, upper), lower, upper))
        return dataclasses.replace(
            given, alternative=self.ordering.apply(alternative, lower, upper)
        )

    def _lowest(
        self, search: Screening, loop: Multistart, chunk: Chunk, given: Starts
    ) -> tuple[EveryParameter, EveryParameter]:
        """Return the best estimates, never worse than those from the starts, and any rival."""
        if isinstance(given, MemberStarts):
            best, alternative = self._of_global_fits(search, loop, chunk, given)
        else:
            found = self._minima(search, loop, chunk, given)
            best = _End(found.estimates, found.objective, margin=np.zeros(len(chunk.y)))
            alternative = found.alternative
            if search.model is not loop.model:
                best = _fitted(loop, chunk, given, best.params)
        if search.has_start:
            start = _by_member(given.params)
            own = _fitted(loop, chunk, given, start)
            is_nearer = of_group(distance(own.params, start) - distance(best.params, start)) <= 0
            # The search's fit is rough, so its mirror image may seem a little lower or higher.
            slack = np.where(is_nearer, EQUAL, -EQUAL) * best.objective
            is_kept = np.isfinite(own.objective) & ~(own.objective > best.objective + slack)
            is_other = own.objective < (1 - SAME_MINIMUM) * best.objective
            is_close = (best.objective < own.objective + own.margin)[:, None, None]
            alternative[is_other] = np.where(is_close, best.params, np.nan)[is_other]
            trees.assign(best, is_kept, own)
        return best.params, alternative

    def _of_global_fits(
        self, search: Screening, loop: Multistart, chunk: Chunk, given: MemberStarts
    ) -> tuple[_End, EveryParameter]:
        """Search each member alone, and then try the shared values of the best-fitted members."""
        shared = given.shared
        alone = chunk.alone()
        found = self._minima(search, loop, alone, given.alone())
        each = found.estimates.reshape(given.params.shape)
        r_squared = np.nan_to_num(found.r_squared, nan=-np.inf).reshape(chunk.series.shape)
        order = np.argsort(-r_squared, axis=1, kind="stable")
        sizes = np.sum(chunk.series >= 0, axis=1)
        rows = np.arange(len(each))
        ends = []
        for rank in range(min(_DONORS, sizes.max())):
            donor = each[rows, order[rows, np.minimum(rank, sizes - 1)], None]
            ends.append(_fitted(loop, chunk, given, np.where(shared, donor, each)))
        # A member's own parameters were found beside other shared values, so search them again.
        drawn = search.drawn & ~shared[self.places[: len(search.drawn)]]
        if drawn.any():
            params = _best_of(ends).params
            lower, upper = (np.where(shared, params, x) for x in (given.lower, given.upper))
            pinned = dataclasses.replace(given, params=params, lower=lower, upper=upper).alone()
            search = dataclasses.replace(search, drawn=drawn, has_start=True)
            own = self._minima(search, loop, alone, pinned).estimates.reshape(params.shape)
            ends.append(_fitted(loop, chunk, given, np.where(shared, params, own)))
        best = _best_of(ends)
        alternative = np.full(each.shape, np.nan)
        for end in ends:
            excess = end.objective - best.objective
            is_rival = (excess > SAME_MINIMUM * best.objective) & (excess < end.margin)
            alternative[is_rival] = end.params[is_rival]
        return best, alternative

    def _minima(self, search: Screening, loop: Multistart, chunk: Chunk, given: Starts) -> Minima:
        """Search in the model's own order of parameters, and return them in the caller's order."""
        p = len(search.drawn)
        m = search.model.width(p)
        own = given.of_params(self.places.tolist()).padded(p + m)
        box = given.box
        if search.model is not loop.model:
            box = own.within(own.lower[:, p:], own.upper[:, p:], m).box
            box = box if box is None else spread(box, (*chunk.series.shape, 2, m))
        found = find_minima(search, loop.solver, chunk, dataclasses.replace(own, box=box))
        back = np.argsort(self.places)
        return found._replace(
            estimates=found.estimates[..., back], alternative=found.alternative[..., back]
        )


def _by_member(values: Float[np.ndarray, "rows *members all"]) -> EveryParameter:
    return values.reshape(len(values), -1, values.shape[-1])


def _fitted(loop: Multistart, chunk: Chunk, given: Starts, params: EveryParameter) -> _End:
    inside = np.clip(params, _by_member(given.lower), _by_member(given.upper))
    fit = loop.fit(chunk, given.moved_to(inside))
    stepped = [j for j in range(params.shape[-1]) if j not in loop.eliminated]
    ends = fit.joined[..., np.argsort([*stepped, *loop.eliminated])]
    # A member that has failed still needs its group's values.
    ends = np.where(np.isnan(ends) & given.shared, of_group(ends)[:, None], ends)
    allowed = margin(fit.objective, fit.dof, loop.solver.options)
    return _End(
        params=np.where(np.isnan(ends), inside, ends),
        objective=of_group(fit.objective),
        margin=of_group((fit.status == Status.CONVERGED) * allowed),
    )


def _best_of(ends: list[_End]) -> _End:
    best = _End._make(map(np.array, ends[0]))
    for end in ends[1:]:
        is_lower = np.isnan(best.objective) | (end.objective < (1 - EQUAL) * best.objective)
        trees.assign(best, is_lower, end)
    return best
