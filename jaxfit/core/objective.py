"""The SSE as a function of the nonlinear parameters alone, added up over a group's members."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.active_set import Box
from jaxfit.core.columns import as_matrix
from jaxfit.core.elimination import Route
from jaxfit.core.evaluation import Evaluation, LinearPart, Units
from jaxfit.core.loss import Loss
from jaxfit.core.member import Member, Series, reduced_hessian
from jaxfit.core.model import Model, Traits
from jaxfit.core.slopes import Partials
from jaxfit.core.tiles import Points, Tiles
from jaxfit.core.types import (
    Coefficients,
    Count,
    ParamMatrix,
    Params,
    Samples,
    Scalar,
)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A model and a group of series that share their nonlinear parameters."""

    model: Model
    tiles: Tiles
    series: Series
    units: Units
    data_rounding: Scalar
    loss: Loss | None
    route: Route
    partials: Partials
    stiffness: Params | None
    """Stands in for the curvature along each idle parameter, which is zero."""
    box: Box | None

    @property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def stable(self) -> bool:
        return self.route.stable

    @property
    def is_sharp(self) -> bool:
        return self.route.stable and not self.traits.inexact

    @property
    def linked(self) -> Bool[np.ndarray, "p p"]:
        return self.partials.linked

    def evaluate(self, params: Params, guess: Float[Array, "*members m"]) -> Evaluation:
        """Eliminate the coefficients, and differentiate what is left. A good `guess` saves time."""

        def of_member(member: Count, series: Series, guess: Array, box: Box | None) -> Evaluation:
            one = Member(objective=self, place=member, series=series, box=box)
            return one.evaluate(params, guess)

        tiles = self.tiles
        each = tiles.each(of_member, self.series, guess, self.box)
        group = Evaluation(
            value=tiles.total(each.value),
            gradient=tiles.total(each.gradient),
            curvature=tiles.total(each.curvature),
            sensitivity=tiles.total(each.sensitivity),
            term_sizes=tiles.total(each.term_sizes),
            rounding=tiles.total(each.rounding) + self.data_rounding,
            cancelled=tiles.total(each.cancelled),
            inflation=tiles.largest(each.inflation),
            linear=each.linear,
            free_curvature=jax.tree.map(tiles.total, each.free_curvature),
        )
        if self.stiffness is None:
            return group
        stiffened = functools.partial(small.add_diagonal, extra=self.stiffness)
        return group._replace(
            curvature=stiffened(group.curvature),
            free_curvature=jax.tree.map(stiffened, group.free_curvature),
            sensitivity=group.sensitivity + self.stiffness,
        )

    def linearised(
        self,
        member: Count,
        series: Series,
        tile: Points,
        params: Params,
        coefficients: Coefficients,
    ) -> tuple[Float[Array, "p+m n"], Samples, Samples]:
        """Return the weighted model's derivatives by all parameters, its residual, and the data."""
        weighted, y = Member(objective=self, place=member, series=series).weighted_terms(tile)
        columns, slopes, residual = self.partials.slopes(weighted, params, coefficients)
        return jnp.concatenate([-as_matrix(slopes, y), as_matrix(columns, y)]), residual, y

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        """Return the exact Hessian, allowing for the way the best coefficients move."""

        def of_member(member: Count, series: Series, linear: LinearPart) -> ParamMatrix:
            return Member(objective=self, place=member, series=series).hessian(params, linear)

        joint = self.tiles.total(self.tiles.each(of_member, self.series, linear))
        hessian = reduced_hessian(joint, len(params))
        return hessian if self.stiffness is None else small.add_diagonal(hessian, self.stiffness)
