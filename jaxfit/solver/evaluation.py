"""The records that pass from evaluating to stepping.

The loop knows no more of a model than these.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxfit.solver.active_set import Box
from jaxfit.solver.model import Traits
from jaxfit.solver.types import Flag, ParamMatrix, Params, Scalar

LOSABLE_DIGITS = 0.62
"""The share of its digits that the Gram solver may lose to cancellation. Six remain in float64."""

SHARP_EXPONENT = 0.7
"""The stable solver resolves a smaller curvature than the Gram solver, by eps to this power."""

ROUNDING_MARGIN = 1e4
"""Objectives that differ by less than this multiple of their `rounding` cannot be told apart."""
# In float32, an SSE above this multiple of `rounding` is mostly noise. `rounding` is a bound, some
# 25 times the usual error, so rounding then makes about a hundredth of the SSE.
_NOISE_OVER_ROUNDING = 4


class Scales(NamedTuple):
    """Powers of two that bring the problem near 1, so that nothing overflows or underflows."""

    params: Params
    y: Scalar
    weight: Scalar

    @property
    def sse(self) -> Scalar:
        """The caller's SSE that is 1 in these units."""
        return (self.y * self.weight) ** 2


class Request(NamedTuple):
    """Where the solver wants the objective.

    Under a loss, the best coefficients take several evaluations to find. The last three
    fields let them converge along with the parameters instead.
    """

    params: Params
    guess: Float[Array, "*members m"]
    """The coefficients of the last evaluation. A good guess saves time."""
    drift: Float[Array, "*members m"] | float = 0.0
    """How far the best coefficients are expected to have moved since that evaluation."""
    afresh: Flag | bool = True
    """Whether to begin from least squares, so that the result does not depend on the guess."""
    slack: Scalar | float = 0.0
    """The share of the value that may be left for better coefficients to gain."""


class LinearPart(NamedTuple):
    """The best coefficients of a series, with what their errors depend on.

    Errors take no notice of bounds, so here every coefficient is taken to be free.
    """

    coefficients: Float[Array, "*members m"]
    gram_inverse: Float[Array, "*members m m"]
    compensation: Float[Array, "*members m p"]
    """How far the coefficients fall back as each nonlinear parameter rises."""
    sse: Float[Array, "*members"]
    undetermined: Bool[Array, "*members m"]
    """Marks each column that vanishes, or that other columns can stand in for."""
    sides: Float[Array, "*members m"] | None = None
    """Which coefficients are held on a bound, if any have bounds: see `active_set.Sides`."""


class Evaluation(NamedTuple):
    """The objective at one point, scaled by `Scales`."""

    value: Scalar
    gradient: Params
    curvature: ParamMatrix
    """The Gauss-Newton part of the Hessian."""
    sensitivity: Params
    """The diagonal that the curvature would have if the coefficients could not move."""
    term_sizes: Params
    """The squared length of the terms that each parameter moves."""
    rounding: Scalar
    """The squared length of the rounding error in the residuals."""
    cancelled: Scalar
    """The sum of squares that was subtracted to leave `value`.

    Its rounding error stays in `value`.
    """
    inflation: Scalar
    """The largest factor by which collinear columns raise a coefficient's variance."""
    unsettled: Scalar
    """What better coefficients would still gain, if the request has left any slack."""
    linear: LinearPart
    free_curvature: ParamMatrix | None = None
    """If the coefficients have bounds, the curvature as it would be with none of them held."""

    @property
    def noise_hides_rounding(self) -> Flag | bool:
        """Whether the residuals are mostly noise, in float32.

        `rounding` is a bound, far above what is usual. On a high baseline or far from zero it can
        come near the noise in float32, and would then end a sound fit early and call it degenerate.
        """
        return self.value.dtype == np.float32 and self.value > _NOISE_OVER_ROUNDING * self.rounding

    @property
    def curvature_for_errors(self) -> ParamMatrix:
        """The curvature with no coefficient held on a bound, as in the `linear` part."""
        return self.curvature if self.free_curvature is None else self.free_curvature

    @classmethod
    def blank(
        cls, m: int, p: int, members: tuple[int, ...], dtype: DTypeLike, *, boxed: bool = False
    ) -> "Evaluation":
        """Return zeros of the right shapes. If `boxed`, the coefficients have bounds."""

        def zeros(*shape: int) -> Any:
            return np.zeros(shape, dtype)

        linear = LinearPart(
            coefficients=zeros(*members, m),
            gram_inverse=zeros(*members, m, m),
            compensation=zeros(*members, m, p),
            sse=zeros(*members),
            undetermined=zeros(*members, m).astype(bool),
            sides=zeros(*members, m) if boxed else None,
        )
        return cls(
            value=zeros(),
            gradient=zeros(p),
            curvature=zeros(p, p),
            sensitivity=zeros(p),
            term_sizes=zeros(p),
            rounding=zeros(),
            cancelled=zeros(),
            inflation=zeros(),
            unsettled=zeros(),
            linear=linear,
            free_curvature=zeros(p, p) if boxed else None,
        )

    def times(self, scales: Scales) -> "Evaluation":
        """Convert the evaluation of a lone series from these units to the caller's."""
        linear = self.linear._replace(
            coefficients=self.linear.coefficients * scales.y,
            gram_inverse=self.linear.gram_inverse / scales.weight**2,
            compensation=self.linear.compensation * (scales.y / scales.params)[None],
            sse=self.linear.sse * scales.sse,
        )
        of_curvature = scales.sse / jnp.outer(scales.params, scales.params)
        free = self.free_curvature
        return self._replace(
            value=self.value * scales.sse,
            gradient=self.gradient * (scales.sse / scales.params),
            curvature=self.curvature * of_curvature,
            sensitivity=self.sensitivity * (scales.sse / scales.params**2),
            term_sizes=self.term_sizes * scales.sse,
            rounding=self.rounding * scales.sse,
            cancelled=self.cancelled * scales.sse,
            unsettled=self.unsettled * scales.sse,
            linear=linear,
            free_curvature=None if free is None else free * of_curvature,
        )


class Surface(Protocol):
    """A function of the nonlinear parameters, for the solver to descend."""

    @property
    def scales(self) -> Scales:
        """The scales of the parameters and of the data."""

    @property
    def traits(self) -> Traits:
        """The traits of the model."""

    @property
    def stable(self) -> Flag | bool:
        """Whether the stable solver is in use, so that ill-conditioning has no further remedy."""

    @property
    def is_sharp(self) -> Flag | bool:
        """Whether the curvature resolves very weak directions: see `SHARP_EXPONENT`."""

    @property
    def linked(self) -> Bool[Array | np.ndarray, "p p"]:
        """Which parameters act on the same terms."""

    @property
    def box(self) -> Box | None:
        """The bounds of the coefficients, if they have any."""

    def evaluate(self, request: Request) -> Evaluation:
        """Return the value and its derivatives."""

    def hessian(self, params: Params, linear: LinearPart) -> ParamMatrix:
        """Return the exact Hessian."""

    def bend(self, params: Params, linear: LinearPart, direction: Params) -> Params:
        """Return `2 J' f_vv`, where `f_vv` is the model's second derivative along a direction."""
