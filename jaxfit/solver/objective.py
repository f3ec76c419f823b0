"""The SSE as a function of the nonlinear parameters alone, added up over a group's members."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.solver import small
from jaxfit.solver.active_set import Box
from jaxfit.solver.columns import as_matrix
from jaxfit.solver.elimination import StableSolver
from jaxfit.solver.evaluation import Evaluation, LinearPart, Request, Scales
from jaxfit.solver.hessian import reduced_hessian
from jaxfit.solver.jacobian import Partials
from jaxfit.solver.loss import Loss, loss_of
from jaxfit.solver.member import Member
from jaxfit.solver.model import Outline, SeparableModel, Traits
from jaxfit.solver.reduction import Reducer
from jaxfit.solver.refinement import Refinement
from jaxfit.solver.scaling import Scaling, Series
from jaxfit.solver.tiles import Points, Tiles
from jaxfit.solver.types import (
    Coefficients,
    Count,
    Flag,
    ParamMatrix,
    Params,
    Samples,
    Scalar,
    Tree,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Objective:
    """A model and a group of series that share their nonlinear parameters."""

    model: SeparableModel
    tiles: Tiles
    scaling: Scaling
    loss: Loss | None
    reducer: Reducer
    """The reducer of the Gram solver, or of the stable solver if `stable` is the plain bool True.
    """
    stable: Flag | bool

    @classmethod
    def of(
        cls,
        model: SeparableModel,
        tiles: Tiles,
        scaling: Scaling,
        *,
        stable: Flag | bool,
        loss: str = "linear",
        f_scale: Scalar | float = 1.0,
    ) -> "Objective":
        """Build the scaled objective."""
        p = len(scaling.start.params)
        reducer = Reducer.of(
            Outline.of(model, p),
            Partials.of(model.dependence(p), at_once=model.traits.iterates),
            scaling,
            stable=stable is True,
            loss=loss,
            members=tiles.members,
        )
        scaled_loss = loss_of(loss, f_scale, scaling.scales, scaling.typical)
        return cls(
            model=model,
            tiles=tiles,
            scaling=scaling,
            loss=scaled_loss,
            reducer=reducer,
            stable=stable,
        )

    @property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def series(self) -> Series:
        return self.scaling.series

    @property
    def scales(self) -> Scales:
        return self.scaling.scales

    @property
    def box(self) -> Box | None:
        return self.scaling.start.box

    @property
    def is_sharp(self) -> Flag | bool:
        return self.stable & (not self.traits.inexact)

    @property
    def linked(self) -> Bool[np.ndarray, "p p"]:
        return self.reducer.partials.linked

    def with_linear_solver(self, work: Callable[[Reducer], Tree]) -> Tree:
        """Call `work` with the reducer of whichever linear solver `stable` selects."""
        reducer = self.reducer
        if isinstance(self.stable, bool):
            return work(reducer)
        on_stable_solver = dataclasses.replace(
            reducer, linear_solver=StableSolver(**vars(reducer.linear_solver))
        )
        return lax.cond(self.stable, lambda: work(on_stable_solver), lambda: work(reducer))

    def evaluate(self, request: Request) -> Evaluation:
        """Evaluate until the coefficients have settled."""
        params = request.params
        first = self.first_refinement(request)
        if not self.reducer.may_repeat:
            return self.evaluate_once(params, first)[0]
        *members, m = request.guess.shape
        blank = Evaluation.blank(m, len(params), (*members,), params.dtype, boxed=bool(self.box))
        return lax.while_loop(
            lambda last: jnp.any(last[1].remaining > 0),
            lambda last: self.evaluate_once(params, last[1]),
            (blank, first),
        )[0]

    def first_refinement(self, request: Request) -> Refinement:
        """Return the coefficients at which each member's evaluation begins."""

        def of_member(_: Count, guess: Array, drift: Array, box: Box | None) -> Refinement:
            return Refinement.of(
                request._replace(guess=guess, drift=drift),
                box,
                reweighted=self.loss is not None,
                ignores_guess=self.stable | self.reducer.needs_coefficients,
            )

        drift = jnp.zeros_like(request.guess) + request.drift
        return self.tiles.each(of_member, request.guess, drift, self.box)

    def evaluate_once(self, params: Params, at: Refinement) -> tuple[Evaluation, Refinement]:
        """Eliminate the coefficients, and differentiate what is left.

        The evaluation stands once no member has any refinements `remaining`.
        """

        def of_member(
            member: Count, series: Series, at: Refinement, box: Box | None
        ) -> tuple[Evaluation, Refinement]:
            return Member(objective=self, place=member, series=series, box=box).evaluate_once(
                params, at
            )

        tiles = self.tiles
        each, after = tiles.each(of_member, self.series, at, self.box)
        group = Evaluation(
            value=tiles.total(each.value),
            gradient=tiles.total(each.gradient),
            curvature=tiles.total(each.curvature),
            sensitivity=tiles.total(each.sensitivity),
            term_sizes=tiles.total(each.term_sizes),
            rounding=tiles.total(each.rounding) + self.scaling.data_rounding,
            cancelled=tiles.total(each.cancelled),
            inflation=tiles.largest(each.inflation),
            unsettled=tiles.total(each.unsettled),
            linear=each.linear,
            free_curvature=jax.tree.map(tiles.total, each.free_curvature),
        )
        if (stiffness := self.scaling.stiffness) is not None:  # Some parameters are masked.
            stiffened = functools.partial(small.add_diagonal, extra=stiffness)
            group = group._replace(
                curvature=stiffened(group.curvature),
                free_curvature=jax.tree.map(stiffened, group.free_curvature),
                sensitivity=group.sensitivity + stiffness,
            )
        return group, after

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
        columns, jacobian, residual = self.reducer.partials.jacobian(weighted, params, coefficients)
        return jnp.concatenate([-as_matrix(jacobian, y), as_matrix(columns, y)]), residual, y

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        """Return the exact Hessian, allowing for the way the best coefficients move."""

        def of_member(member: Count, series: Series, linear: LinearPart) -> ParamMatrix:
            return Member(objective=self, place=member, series=series).hessian(params, linear)

        joint = self.tiles.total(self.tiles.each(of_member, self.series, linear))
        hessian = reduced_hessian(joint, len(params))
        stiffness = self.scaling.stiffness
        return hessian if stiffness is None else small.add_diagonal(hessian, stiffness)

    def bend(self, params: Params, linear: LinearPart, direction: Params) -> Params:
        """Return `2 J' f_vv`.

        The coefficients follow the direction as in the Gauss-Newton model.
        """
        p = len(params)

        def of_member(member: Count, series: Series, linear: LinearPart) -> Params:
            following = -small.times(linear.compensation, direction)
            way = jnp.concatenate([direction, following])

            def add(total: Array, tile: Points) -> Array:
                (jacobian, residual, y), (turned, _, _) = jax.jvp(
                    functools.partial(self.linearised, member, series, tile),
                    (params, linear.coefficients),
                    (direction, following),
                )
                second = jnp.sum(way[:, None] * turned, axis=0)
                if self.loss is not None:
                    second *= self.loss.as_squares(residual, y)[0] ** 2
                return total + small.times(jacobian, second)

            joint = self.tiles.fold(member, add, jnp.zeros_like(way))
            return 2 * (joint[:p] - small.times(linear.compensation.T, joint[p:]))

        return self.tiles.total(self.tiles.each(of_member, self.series, linear))
