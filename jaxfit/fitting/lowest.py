"""Find the starts from which a fit ends at the lowest minimum, for lone series and for groups."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.engine.options import Options, check_count
from jaxfit.engine.plan import group_codes
from jaxfit.engine.starts import MemberStarts, Starts
from jaxfit.fitting.functions import Bases
from jaxfit.fitting.mirrors import EQUAL, distance
from jaxfit.fitting.path import fit_family
from jaxfit.fitting.searching import SAME_MINIMUM, Found, margin, search_batch
from jaxfit.inference.fields import Fields
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices
from jaxfit.inputs.batch import Batch
from jaxfit.starts.search.searching import MOST_STARTS, Search

# A global fit is tried from the shared values of this many of its members.
_DONORS = 4

Params = Float[np.ndarray, "series p"]


def read_count(search: bool | int) -> int | None:
    """Return how many starts the argument `search` asks for, if it says."""
    if isinstance(search, bool | np.bool_):
        return None
    check_count("search", search, 1, MOST_STARTS)
    return int(search)


class Lowest(NamedTuple):
    """Starts at the lowest minimum, and the estimates at any other that is about as low."""

    starts: Starts
    alternative: Params

    def fields(self, shape: tuple[int, ...]) -> Fields:
        """Return what a result says of the search."""
        alternative = self.alternative.reshape(*shape, self.alternative.shape[-1])
        return {
            "alternative": alternative,
            "ambiguous": np.asarray(np.isfinite(alternative).any(axis=-1)),
        }


class _End(NamedTuple):
    """Where a fit has ended. All but the `params` are those of each series' group."""

    params: Params
    objective: Float[np.ndarray, "series"]
    margin: Float[np.ndarray, "series"]
    """How much higher another minimum is about as low; zero if this is not a minimum."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quest:
    """A search on behalf of a family, whose own model may eliminate less than the search's."""

    search: Search
    places: Indices
    """Where the family's starts have the search's parameters, and any of its coefficients."""
    box: Float[np.ndarray, "series 1 2 m"] | None
    family: Bases
    batch: Batch
    options: Options
    tidy: Callable[[Params], Params] = np.asarray
    """Chooses among estimates that give the same curve."""

    def lowest(self, starts: Starts) -> Lowest:
        """Return starts that are never worse than the given ones, if those are to be fitted."""
        if isinstance(starts, MemberStarts):
            best, alternative = self._of_global_fits(starts)
        else:
            found = self._searched(self.search, starts, self.options)
            best = self._end_of(self._as_starts(found.estimates), found.objective)
            alternative = self._as_starts(found.alternative)
            if self.search.model is not self.family.model:
                best = self._fitted(best.params, starts)
        if self.search.has_start:
            given = self._fitted(starts.params, starts)
            is_nearer = self._of_groups(
                distance(given.params, starts.params) - distance(best.params, starts.params)
            )
            slack = np.where(is_nearer <= 0, EQUAL * best.objective, 0)
            is_kept = np.isfinite(given.objective) & ~(given.objective > best.objective + slack)
            is_other = given.objective < (1 - SAME_MINIMUM) * best.objective
            is_close = (best.objective < given.objective + given.margin)[:, None]
            alternative[is_other] = np.where(is_close, best.params, np.nan)[is_other]
            trees.assign(best, is_kept, given)
        params = np.clip(self.tidy(best.params), starts.lower, starts.upper)
        return Lowest(dataclasses.replace(starts, params=params), self.tidy(alternative))

    def _of_global_fits(self, starts: MemberStarts) -> tuple[_End, Params]:
        """Search each member alone, and try the shared values of those that are fitted best."""
        alone = dataclasses.replace(self.options, groups=None)
        found = self._searched(self.search, starts, alone)
        each = self._as_starts(found.estimates)
        groups = self._groups
        order = np.lexsort((-np.nan_to_num(found.r_squared, nan=-np.inf), groups))
        sizes = np.bincount(groups)
        ends = []
        for rank in range(min(_DONORS, sizes.max())):
            donors = order[np.cumsum(sizes) - sizes + np.minimum(rank, sizes - 1)][groups]
            ends.append(self._fitted(np.where(starts.shared, each[donors], each), starts))
        # A member's own parameters may have gone with other shared values, or other labels.
        drawn = self.search.drawn & ~starts.shared[self.places[: len(self.search.drawn)]]
        if drawn.any():
            params = _lowest(ends).params
            pinned = Starts.at(
                params, *(np.where(starts.shared, params, x) for x in (starts.lower, starts.upper))
            )
            search = dataclasses.replace(self.search, drawn=drawn, has_start=True)
            own = self._as_starts(self._searched(search, pinned, alone).estimates)
            ends.append(self._fitted(np.where(starts.shared, params, own), starts))
        best = _lowest(ends)
        alternative = np.full(each.shape, np.nan)
        for end in ends:
            excess = end.objective - best.objective
            is_rival = (excess > SAME_MINIMUM * best.objective) & (excess < end.margin)
            alternative[is_rival] = end.params[is_rival]
        return best, alternative

    def _searched(self, search: Search, starts: Starts, options: Options) -> Found:
        given = Starts.of_params(starts, self.places.tolist())
        p = len(search.drawn)
        given = given.padded(p + search.model.width(p))
        return search_batch(search, self.batch, options, dataclasses.replace(given, box=self.box))

    def _as_starts(self, estimates: Float[np.ndarray, "series p+m"]) -> Params:
        return estimates[:, np.argsort(self.places)]

    def _fitted(self, params: Params, starts: Starts) -> _End:
        options = dataclasses.replace(
            self.family.suited(self.options), trace=False, noise="white", progress=False
        )
        inside = np.clip(params, starts.lower, starts.upper)
        fit = fit_family(
            self.family, self.batch, options, dataclasses.replace(starts, params=inside), warn=False
        )
        table = fit._table
        ends = fit._curve.as_starts(table).reshape(params.shape).copy()
        if self.options.groups is not None:  # A member that has failed still needs the shared ones.
            shared = starts.shared if isinstance(starts, MemberStarts) else slice(None)
            ends[:, shared] = np.where(np.isnan(ends), self._of_groups(ends), ends)[:, shared]
        end = self._end_of(np.where(np.isnan(ends), inside, ends), table["objective"])
        allowed = fit.converged * margin(table["objective"], table["dof"], options)
        return end._replace(margin=self._of_groups(allowed.ravel()))

    def _end_of(self, params: Params, objective: np.ndarray) -> _End:
        of_groups = self._of_groups(objective.ravel())
        return _End(params=params, objective=of_groups, margin=np.zeros(len(params)))

    def _of_groups(self, values: np.ndarray) -> np.ndarray:
        """Give each series the greatest of its group's values."""
        if self.options.groups is None:
            return np.array(values)
        greatest = np.full(values.shape, np.nan)
        np.fmax.at(greatest, self._groups, values)
        return greatest[self._groups]

    @functools.cached_property
    def _groups(self) -> Indices:
        codes = group_codes(self.batch.grouped(self.options.groups), self.batch.shape)
        assert codes is not None
        return codes


def _lowest(ends: list[_End]) -> _End:
    best = _End._make(map(np.array, ends[0]))
    for end in ends[1:]:
        is_lower: Bool[np.ndarray, "series"] = np.isnan(best.objective)
        trees.assign(best, is_lower | (end.objective < (1 - EQUAL) * best.objective), end)
    return best
