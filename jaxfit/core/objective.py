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
from jaxfit.core.evaluation import Evaluation, LinearPart, Request, Units
from jaxfit.core.hessian import reduced_hessian
from jaxfit.core.loss import Loss, loss_of
from jaxfit.core.member import Member
from jaxfit.core.model import Model, Outline, Traits
from jaxfit.core.reduction import Reducer, completed
from jaxfit.core.slopes import Partials
from jaxfit.core.survey import Series, Survey
from jaxfit.core.tiles import Points, Tiles
from jaxfit.core.types import Coefficients, Count, ParamMatrix, Params, Samples, Scalar


@dataclasses.dataclass(frozen=True, kw_only=True)
class Objective:
    """A model and a group of series that share their nonlinear parameters."""

    model: Model
    tiles: Tiles
    survey: Survey
    loss: Loss | None
    reducer: Reducer

    @classmethod
    def of(
        cls,
        model: Model,
        tiles: Tiles,
        survey: Survey,
        *,
        stable: bool,
        loss: str = "linear",
        f_scale: Scalar | float = 1.0,
    ) -> "Objective":
        """Build the objective in the units of the survey."""
        p = len(survey.start.params)
        reducer = Reducer.of(
            Outline.of(model, p),
            Partials.of(model.dependence(p)),
            survey,
            stable=stable,
            loss=loss,
            members=tiles.members,
        )
        robust = loss_of(loss, f_scale, survey.units, survey.typical)
        return cls(model=model, tiles=tiles, survey=survey, loss=robust, reducer=reducer)

    @property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def series(self) -> Series:
        return self.survey.series

    @property
    def units(self) -> Units:
        return self.survey.units

    @property
    def box(self) -> Box | None:
        return self.survey.start.box

    @property
    def stable(self) -> bool:
        return self.reducer.route.stable

    @property
    def is_sharp(self) -> bool:
        return self.stable and not self.traits.inexact

    @property
    def linked(self) -> Bool[np.ndarray, "p p"]:
        return self.reducer.partials.linked

    def evaluate(self, request: Request) -> Evaluation:
        """Eliminate the coefficients, and differentiate what is left."""

        def of_member(
            member: Count, series: Series, guess: Array, drift: Array, box: Box | None
        ) -> Evaluation:
            one = Member(objective=self, place=member, series=series, box=box)
            return one.evaluate(request._replace(guess=guess, drift=drift))

        tiles = self.tiles
        drift = jnp.zeros_like(request.guess) + request.drift
        each = tiles.each(of_member, self.series, request.guess, drift, self.box)
        group = Evaluation(
            value=tiles.total(each.value),
            gradient=tiles.total(each.gradient),
            curvature=tiles.total(each.curvature),
            sensitivity=tiles.total(each.sensitivity),
            term_sizes=tiles.total(each.term_sizes),
            rounding=tiles.total(each.rounding),
            cancelled=tiles.total(each.cancelled),
            inflation=tiles.largest(each.inflation),
            unsettled=tiles.total(each.unsettled),
            linear=each.linear,
            free_curvature=jax.tree.map(tiles.total, each.free_curvature),
        )
        return completed(group, self.survey)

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
        columns, slopes, residual = self.reducer.partials.slopes(weighted, params, coefficients)
        return jnp.concatenate([-as_matrix(slopes, y), as_matrix(columns, y)]), residual, y

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        """Return the exact Hessian, allowing for the way the best coefficients move."""

        def of_member(member: Count, series: Series, linear: LinearPart) -> ParamMatrix:
            return Member(objective=self, place=member, series=series).hessian(params, linear)

        joint = self.tiles.total(self.tiles.each(of_member, self.series, linear))
        hessian = reduced_hessian(joint, len(params))
        stiffness = self.survey.stiffness
        return hessian if stiffness is None else small.add_diagonal(hessian, stiffness)

    def bend(self, params: Params, linear: LinearPart, direction: Params) -> Params:
        """The coefficients follow the direction as they do in the Gauss-Newton model."""
        p = len(params)

        def of_member(member: Count, series: Series, linear: LinearPart) -> Params:
            following = -small.times(linear.compensation, direction)
            way = jnp.concatenate([direction, following])

            def add(total: Array, tile: Points) -> Array:
                (slopes, residual, y), (turned, _, _) = jax.jvp(
                    functools.partial(self.linearised, member, series, tile),
                    (params, linear.coefficients),
                    (direction, following),
                )
                second = jnp.sum(way[:, None] * turned, axis=0)
                if self.loss is not None:
                    second *= self.loss.as_squares(residual, y)[0] ** 2
                return total + small.times(slopes, second)

            joint = self.tiles.fold(member, add, jnp.zeros_like(way))
            return 2 * (joint[:p] - small.times(linear.compensation.T, joint[p:]))

        return self.tiles.total(self.tiles.each(of_member, self.series, linear))
