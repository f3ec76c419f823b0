"""A surface that is known only where another program has just evaluated it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfit.solver import small
from jaxfit.solver.active_set import Box
from jaxfit.solver.evaluation import Evaluation, LinearPart, Request, Scales
from jaxfit.solver.model import Traits
from jaxfit.solver.types import ParamMatrix, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quadratic:
    """The bowl `value + g' d + d' H d / 2`, at a distance d from the `centre`.

    The solver's own evaluation is at the centre, and so is exact. Only a line search sees the rest.
    """

    centre: Params
    at_centre: Evaluation
    scales: Scales
    traits: Traits
    linked: Bool[Array | np.ndarray, "p p"]
    stable: bool = True
    is_sharp: bool = False
    box: Box | None = None

    def evaluate(self, request: Request) -> Evaluation:
        known = self.at_centre
        distance = request.params - self.centre
        turn = small.times(known.curvature, distance)
        value = known.value + jnp.sum((known.gradient + turn / 2) * distance)
        return known._replace(value=jnp.maximum(value, 0), gradient=known.gradient + turn)

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        return self.at_centre.curvature

    def bend(self, params: Params, linear: LinearPart, direction: Params) -> Params:
        return jnp.zeros_like(direction)
