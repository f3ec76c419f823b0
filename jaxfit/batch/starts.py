"""Where fits begin, and the bounds that they keep to."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxfit.io import trees
from jaxfit.io.arrays import Indices, as_slice, distinct_rows, namespace, spread


@dataclasses.dataclass(frozen=True)
class Starts:
    """The starts and bounds of some rows of a chunk. A group's members share all the parameters."""

    rows: Indices
    params: Float[np.ndarray, "rows p"]
    lower: Float[np.ndarray, "rows p"]
    upper: Float[np.ndarray, "rows p"]
    box: Float[np.ndarray, "rows members 2 m"] | None = dataclasses.field(
        default=None, kw_only=True
    )
    """The lower and upper bounds of each member's coefficients, if any is finite."""
    alternative: Float[np.ndarray, "rows members p"] | None = dataclasses.field(
        default=None, kw_only=True
    )
    """After a search: the estimates at another minimum that is about as low, or NaN."""

    @staticmethod
    def at(params: np.ndarray, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> "Starts":
        """Return starts for all the rows."""
        return Starts(
            rows=np.arange(len(params)),
            params=params,
            lower=spread(namespace(lower).asarray(lower, float), params.shape),
            upper=spread(namespace(upper).asarray(upper, float), params.shape),
        )

    @property
    def shared(self) -> Bool[np.ndarray, "p"]:
        """Which parameters a group's members have in common."""
        return np.ones(self.params.shape[-1], bool)

    def pick(self, rows: Indices) -> Self:
        """Return some of the rows."""
        return type(self)(**trees.pick(vars(self), as_slice(rows)))

    def of_params(self, places: list[int] | slice) -> "Starts":
        """Return some of the parameters. Bounds that all the rows share stay one row."""
        params = self.params[..., places]
        return Starts(
            rows=self.rows,
            params=params,
            lower=spread(distinct_rows(self.lower)[..., places], params.shape),
            upper=spread(distinct_rows(self.upper)[..., places], params.shape),
            box=self.box,
        )

    def without(self, places: tuple[int, ...]) -> "Starts":
        """Leave some of the parameters out."""
        if not places:
            return self
        return self.of_params([j for j in range(self.params.shape[-1]) if j not in places])

    def within(self, lower: ArrayLike, upper: ArrayLike, m: int) -> Self:
        """Bound the `m` coefficients of each lone series."""
        xp = namespace(lower, upper)
        sides = xp.broadcast_arrays(xp.asarray(lower, float), upper, np.zeros(m))[:2]
        box = xp.stack(sides, axis=-2)
        if xp is np and not np.isfinite(box).any():
            return self
        return dataclasses.replace(self, box=spread(box, (len(self.params), 2, m))[:, None])

    def as_vectors(
        self, held: Bool[np.ndarray, "p"] | None = None
    ) -> Float[np.ndarray, "rows size"]:
        """Lay each row out as a kernel takes it.

        A `held` parameter gets its start for both bounds.
        """
        parts = [self.params, self.lower, self.upper]
        if held is not None:
            parts[1:] = (np.where(held, self.params, bound) for bound in parts[1:])
        if self.box is not None:
            parts.append(self.box.reshape(len(self.box), -1))
        # Copying is quickest down the columns, as the rows are short.
        vectors = np.empty((len(self.params), sum(x.shape[1] for x in parts)), order="F")
        return np.concatenate(parts, axis=1, out=vectors)

    def padded(self, p: int) -> "Starts":
        """Add parameters that start at zero and are free, up to `p` in all."""
        extra = (0, 0), (0, p - self.params.shape[1])
        return Starts(
            rows=self.rows,
            params=np.pad(self.params, extra),
            lower=np.pad(self.lower, extra, constant_values=-np.inf),
            upper=np.pad(self.upper, extra, constant_values=np.inf),
        )

    def lacking(
        self, params: Bool[np.ndarray, "rows p"], columns: Bool[np.ndarray, "rows m"]
    ) -> Self:
        """Leave some `optional_terms` out of each row. Their parameters stay where they are."""
        free = np.array([[-np.inf], [np.inf]])
        return dataclasses.replace(
            self,
            lower=np.where(params, np.inf, self.lower),
            upper=np.where(params, self.params, self.upper),
            box=None if self.box is None else np.where(columns[:, None, None], free, self.box),
        )

    def moved_to(self, params: Float[np.ndarray, "rows members p"]) -> Self:
        """Start from where each member has ended."""
        return dataclasses.replace(self, params=of_group(params))

    def alone(self) -> "Starts | None":
        """Return a row for each member, if each has parameters of its own."""
        return None

    def of_groups(self, series: Int[np.ndarray, "rows members"]) -> "Starts":
        """Turn a row for each series into one for each group.

        A group starts as its first member that has a start, and keeps to the bounds of them all.
        """
        rows = np.arange(len(series))
        if series.shape[1] == 1:
            some = as_slice(series[:, 0])
            return Starts(
                rows=rows,
                params=self.params[some],
                lower=self.lower[some],
                upper=self.upper[some],
                box=None if self.box is None else self.box[some],
            )
        series = _without_padding(series)
        first = series[rows, np.argmax(np.isfinite(self.params[series]).all(axis=-1), axis=1)]
        lower = self.lower[series].max(axis=1)
        upper = self.upper[series].min(axis=1)
        for row, place in np.argwhere(lower >= upper)[:1]:
            raise ValueError(
                f"bounds of a shared parameter leave ({lower[row, place]}, {upper[row, place]}) "
                f"for the group of series {series[row, 0]}; expected its members' bounds to overlap"
            )
        params = np.clip(self.params[first], lower, upper)
        box = None if self.box is None else self.box[series, 0]
        return Starts(rows=rows, params=params, lower=lower, upper=upper, box=box)


class Roles(NamedTuple):
    """The role of each parameter in a group. If neither shared nor held, it is a member's own."""

    shared: Bool[np.ndarray, "p"]
    held: Bool[np.ndarray, "p"]
    """Marks the parameters that stay at their starts, and cost no degree of freedom."""
    linear: Bool[np.ndarray, "p"]
    """Marks the parameters in which the model is jointly linear, though they are not eliminated."""

    @property
    def individual(self) -> Bool[np.ndarray, "p"]:
        """Marks the parameters that are fitted to each member."""
        return ~self.shared & ~self.held


@dataclasses.dataclass(frozen=True)
class MemberStarts(Starts):
    """Starts of a global fit. Once in groups, the arrays are shaped `(rows, members, p)`."""

    roles: Roles

    @staticmethod
    def of(starts: Starts, roles: Roles) -> "MemberStarts":
        """Give roles to the parameters of some starts."""
        return MemberStarts(**vars(starts), roles=roles)

    @property
    def shared(self) -> Bool[np.ndarray, "p"]:
        return self.roles.shared

    def pick(self, rows: Indices) -> Self:
        arrays = {name: x for name, x in vars(self).items() if name != "roles"}
        return dataclasses.replace(self, **trees.pick(arrays, as_slice(rows)))

    def of_params(self, places: list[int] | slice) -> "MemberStarts":
        roles = Roles._make(mask[places] for mask in self.roles)
        return MemberStarts.of(super().of_params(places), roles)

    def moved_to(self, params: Float[np.ndarray, "rows members p"]) -> Self:
        return dataclasses.replace(self, params=params)

    def alone(self) -> Starts:
        shape = -1, self.params.shape[-1]
        starts = Starts.at(*(x.reshape(shape) for x in (self.params, self.lower, self.upper)))
        box = None if self.box is None else self.box.reshape(-1, 1, *self.box.shape[2:])
        return dataclasses.replace(starts, box=box)

    def of_groups(self, series: Int[np.ndarray, "rows members"]) -> "MemberStarts":
        common = Starts.of_params(self, np.flatnonzero(self.shared).tolist()).of_groups(series)

        def merged(each: np.ndarray, of_groups: np.ndarray) -> np.ndarray:
            values = each[_without_padding(series)]
            values[..., self.shared] = of_groups[:, None]
            return values

        return MemberStarts(
            rows=common.rows,
            params=merged(self.params, common.params),
            lower=merged(self.lower, common.lower),
            upper=merged(self.upper, common.upper),
            box=common.box,
            roles=self.roles,
        )


def of_group(
    values: Float[Any, "rows members *shape"], xp: ModuleType = np
) -> Float[Any, "rows *shape"]:
    """Return a value that a group's members share, from any member that was fitted."""
    return np.fmax.reduce(values, axis=1) if xp is np else values[:, 0]


def _without_padding(series: Int[np.ndarray, "rows members"]) -> Int[np.ndarray, "rows members"]:
    return np.where(series < 0, series[:, :1], series)
