"""A model that cannot be traced. Python evaluates it, and the same solver takes the steps.

Before each iteration the model is replaced by its tangent at the trial point. That is one small
program for every function with as many parameters, so a new function compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.batch.starts import Starts
from jaxfit.functions import arranging
from jaxfit.functions.differences import Differences, largest
from jaxfit.functions.user import OnHost, SampledModel
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk, HostPredictors
from jaxfit.solver.model import SeparableModel, Traits
from jaxfit.solver.terms import Terms, as_terms
from jaxfit.solver.types import LooseParams, Predictors

_HUGE = 1e300  # Its square overflows, which fails a trial. NaN would mark a missing point.


@dataclasses.dataclass(frozen=True)
class JacobianSource:
    """Where derivatives come from: a `jacobian(t)(params)` of shape `(p, n)`, or differences."""

    jacobian: Callable[[HostPredictors], Callable[[np.ndarray], np.ndarray]] | None = None
    central: bool = False
    step: float | np.ndarray | None = None
    """As a share of each parameter."""


@dataclasses.dataclass(frozen=True)
class UntracedModel(SampledModel):
    """The fields are those of a `TracedModel`, with `m` columns."""

    function: OnHost
    m: int
    min_dof: int
    jacobian_source: JacobianSource = dataclasses.field(default_factory=JacobianSource)
    held: tuple[int, ...] = ()
    covariance: Float[np.ndarray, "n n"] | None = None
    bounded: bool = False
    whitening: Float[np.ndarray, "n n"] | None = None

    runs_in_python = True

    @property
    def traits(self) -> Traits:
        # The function itself is never shown any padding.
        pointwise = self.covariance is None
        return Traits(
            min_dof=self.min_dof, pointwise=pointwise, has_kinks=True, linearised=True, inexact=True
        )

    def width(self, p: int) -> int:
        return self.m

    def sized(self, length: int) -> SeparableModel:
        return _Tangent(m=self.m, min_dof=self.min_dof, held=self.held)

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        return self.sized(0).terms(t, params)

    def fixed_terms(self, t: Predictors) -> tuple[np.ndarray, np.ndarray]:
        there = arranging.present(t)
        terms = np.zeros((self.m + 1, len(there)))
        terms[:, there] = self.function.on_host(jax.tree.map(lambda x: x[there], t))(np.zeros(0))
        return terms[:-1], terms[-1]

    def terms_at(
        self, t: HostPredictors, params: Float[np.ndarray, "#rows count p"]
    ) -> Float[np.ndarray, "m+1 #rows count n"]:
        rows = max(len(x) for x in jax.tree.leaves((t, params)))
        t = jax.tree.map(lambda x: np.broadcast_to(x, (rows, x.shape[1])), t)
        there = arranging.present(t)
        terms = np.zeros((self.m + 1, rows, params.shape[1], there.shape[1]))
        for row in np.flatnonzero(there.any(axis=1)):
            function = self.function.on_host(jax.tree.map(lambda x, i=row: x[i, there[i]], t))
            for k, point in enumerate(params[row % len(params)].copy()):
                try:
                    terms[:, row, k, there[row]] = function(point)
                except (ArithmeticError, ValueError):
                    terms[:, row, k] = np.nan
        return terms if self.whitening is None else terms @ self.whitening.T

    def arrange(self, chunk: Chunk) -> Iterator[tuple[Indices, SampledModel, Chunk]]:
        if self.covariance is None:
            yield np.arange(len(chunk.y)), self, chunk
            return
        for rows, part, whitening in arranging.unpadded(chunk, self.covariance, lambda _: False):
            yield rows, dataclasses.replace(self, covariance=None, whitening=whitening), part

    def linearise(self, chunk: Chunk, at: Starts, first: bool) -> Chunk:
        rows, members, n = chunk.y.shape
        p = at.params.shape[1]
        there = arranging.present(chunk.predictors)
        needed = (there & ~np.isnan(chunk.y)).any(axis=-1) & np.isfinite(at.params).all(axis=1)[
            :, None
        ]
        tangents = np.zeros((rows, members, p + 1, self.m + 1, n))
        sampler = _Sampler(model=self, chunk=chunk, there=there, at=at, first=first)
        if len(places := np.argwhere(needed)):
            tangents[needed] = sampler.tangents(places)
        # The tangent is kept as `constant + jacobian @ params`.
        tangents[:, :, 0] -= np.einsum(
            "rj,rkjmn->rkmn", np.nan_to_num(at.params), tangents[:, :, 1:]
        )
        np.copyto(tangents, 0, where=(~there | np.isnan(chunk.y))[:, :, None, None])
        if self.whitening is not None:
            tangents = tangents @ self.whitening.T
        if (failed := ~np.isfinite(tangents).all(axis=(2, 3, 4))).any():
            tangents[failed] = 0
            tangents[failed, 0, -1] = _HUGE
        # The first is also what tells the solver of points that are missing or infinite.
        tangents[:, :, 0, 0] += sum(
            np.where(np.isfinite(x), 0, x) for x in jax.tree.leaves(chunk.predictors)
        )
        parts = np.moveaxis(tangents.reshape(rows, members, -1, n), 2, 0)
        return chunk._replace(predictors=dict(enumerate(parts)))


@dataclasses.dataclass(frozen=True)
class _Sampler:
    """Calls the function for the members of a chunk."""

    model: UntracedModel
    chunk: Chunk
    there: np.ndarray
    at: Starts
    first: bool

    def tangents(self, places: np.ndarray) -> Float[np.ndarray, "members p+1 m+1 n"]:
        """Return the terms of these members, and then their derivatives by each parameter."""
        model = self.model
        jacobian_source = self.model.jacobian_source
        rows = places[:, 0]
        params, lower, upper = (x[rows] for x in (self.at.params, self.at.lower, self.at.upper))
        times, masks = self._times(places)
        functions = list(map(model.function.on_host, times))
        p = params.shape[1]
        tangents = np.zeros((len(places), p + 1, model.m + 1, self.chunk.length))

        def sample(which: Indices, where: np.ndarray, forgiving: bool = True) -> np.ndarray:
            values = np.zeros((len(which), *tangents.shape[2:]))
            for k, (i, point) in enumerate(zip(which.tolist(), where.copy(), strict=True)):
                try:
                    values[k][:, masks[i]] = functions[i](point)
                except (ArithmeticError, ValueError) as error:
                    # Where NumPy gives NaN, `math` raises. That only rules out a trial.
                    if not (forgiving and _is_numerical(error)):
                        raise
                    values[k] = np.nan
            return values

        every = np.arange(len(places))
        tangents[:, 0] = base = sample(every, params, forgiving=not self.first)
        counted = ~np.isnan(self.chunk.y[tuple(places.T)])[:, None]
        sound = every[np.isfinite(largest(base, counted))]
        if jacobian_source.jacobian is not None:
            for i in sound.tolist():
                tangents[i, 1:, -1][:, masks[i]] = jacobian_source.jacobian(times[i])(
                    params[i].copy()
                )
            tangents[:, 1:][:, list(model.held)] = 0
            return tangents
        differences = Differences(
            sample=sample, params=params, lower=lower, upper=upper, base=base, counted=counted
        )
        for j in set(range(p)) - set(model.held):
            share = (
                None
                if jacobian_source.step is None
                else np.broadcast_to(jacobian_source.step, p)[j]
            )
            tangents[sound, 1 + j] = differences.derivative(
                sound, j, share, central=jacobian_source.central
            )
        return tangents

    def _times(self, places: np.ndarray) -> tuple[list[HostPredictors], list]:
        """Return each member's own predictors, and where they lie among its points."""
        given = self.chunk.predictors
        index = tuple(places.T)
        there = self.there[index]
        masks = [
            slice(None) if full else present
            for full, present in zip(there.all(axis=1), there, strict=True)
        ]
        if not isinstance(given, dict):
            return [x[mask] for x, mask in zip(given[index], masks, strict=True)], masks
        picked = {key: x[index] for key, x in given.items()}
        return [
            {key: x[i, mask] for key, x in picked.items()} for i, mask in enumerate(masks)
        ], masks


def _is_numerical(error: Exception) -> bool:
    out_of_domain = str(error).startswith(("math domain error", "expected a"))
    return isinstance(error, OverflowError | ZeroDivisionError) or out_of_domain


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Tangent(SeparableModel):
    m: int
    min_dof: int
    held: tuple[int, ...] = ()

    @property
    def traits(self) -> Traits:
        return Traits(min_dof=self.min_dof, has_kinks=True, linearised=True, inexact=True)

    def width(self, p: int) -> int:
        return self.m

    def masked(self, p: int) -> np.ndarray | None:
        return np.isin(np.arange(-self.m, p), self.held) if self.held else None

    def terms(self, t: Predictors, params: LooseParams) -> Terms:
        size = self.m + 1
        *columns, offset = (
            sum((x * t[(1 + j) * size + k] for j, x in enumerate(params)), t[k])
            for k in range(size)
        )
        return as_terms(columns, offset, t[0], len(params))
