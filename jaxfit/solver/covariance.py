"""The joint covariance at the end of a fit, and which estimates the data determine."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfit.solver import small
from jaxfit.solver.elimination import INVOLVED
from jaxfit.solver.evaluation import Evaluation, LinearPart
from jaxfit.solver.series import Extent, first_status
from jaxfit.solver.status import RUNNING, Status
from jaxfit.solver.stopping import curvature_inverse
from jaxfit.solver.types import Count, Flag, ParamMatrix, Params, epsilon

NO_EFFECT_VARIANCE = 1e-4
"""A parameter has no effect if rounding alone gives it this variance, relative to its square.

That is a standard error of a hundredth of its size.
"""

# Where the noise hides the rounding, an estimate is determined if all the residuals together could
# give it no more than this variance, relative to its size.
_MOST_BY_NOISE = 100
# The squared rounding error of the residuals may be up to eps to this power, in the scaled data. In
# float64, three digits of the fitted values then remain.
_MEANINGFUL_EXPONENT = 0.4


class Errors(NamedTuple):
    """What is known of the errors of the nonlinear parameters."""

    covariance: ParamMatrix
    """The covariance for unit noise.

    As a generalised inverse, it is right for what is determined.
    """
    null: ParamMatrix
    """Each column is a direction in which the model does not change, or is zero."""
    undetermined: Bool[Array, "p"]
    meaningful: Flag

    @classmethod
    def of(cls, params: Params, evaluation: Evaluation, sharp: Flag | bool) -> "Errors":
        """Invert the curvature, and find the parameters that the data leave undetermined."""
        curvature = evaluation.curvature_for_errors
        inverse = curvature_inverse(evaluation, curvature, sharp).matrix
        dropped = ~(small.diagonal(inverse) > 0)
        # A dropped parameter moves freely if the others follow it, as the inverse says they would.
        null = np.eye(len(params), dtype=params.dtype) - small.times(inverse, curvature)
        # In these units, a move of the dropped parameter alone would change the model by 1.
        sensitivity = evaluation.sensitivity
        null *= jnp.where(dropped & (sensitivity > 0), lax.rsqrt(sensitivity), 0)[None]
        involved = jnp.any(null**2 * sensitivity[:, None] > INVOLVED, axis=1)
        covariance = 2 * inverse
        weak = is_weak(params, small.diagonal(covariance), evaluation)
        return cls(
            covariance=covariance,
            null=null,
            undetermined=dropped | involved | weak,
            meaningful=is_meaningful(evaluation),
        )

    def determines(self, linear: LinearPart) -> Bool[Array, "*members"]:
        """Whether every estimate of a member is determined."""
        of_params = self.meaningful & ~jnp.any(self.undetermined)
        return of_params & ~jnp.any(linear.undetermined, axis=-1)

    def joint(self, linear: LinearPart) -> Float[Array, "p+m p+m"]:
        """Extend the covariance to one series' coefficients, by the inverse of a block matrix."""
        cross = -small.times(linear.compensation, self.covariance)
        of_coefficients = linear.gram_inverse - small.times(cross, linear.compensation.T)
        return jnp.block([[self.covariance, cross.T], [cross, of_coefficients]])

    def unidentifiable(
        self, evaluation: Evaluation, linear: LinearPart, variances: Float[Array, "m"]
    ) -> Bool[Array, "p+m"]:
        """Mark the undetermined estimates of one series, given its coefficients' variances."""
        moves = small.times(linear.compensation, self.null) ** 2
        involved = jnp.any(moves > INVOLVED * small.diagonal(linear.gram_inverse)[:, None], axis=1)
        weak = is_weak(linear.coefficients, variances, evaluation)
        both = jnp.concatenate([self.undetermined, linear.undetermined | involved | weak])
        return both | ~self.meaningful


def is_weak(values: Array, variances: Array, evaluation: Evaluation) -> Array:
    """Find the estimates that rounding alone could move by a hundredth of their size."""
    size = jnp.maximum(values**2, 1)
    is_firm = variances * evaluation.rounding < NO_EFFECT_VARIANCE * size
    if (is_noisy := evaluation.noise_hides_rounding) is not False:
        is_firm |= is_noisy & (variances * evaluation.value < _MOST_BY_NOISE * size)
    return ~is_firm


def is_meaningful(evaluation: Evaluation) -> Flag:
    """Whether the fitted values are more than rounding.

    Terms that dwarf the data fit it only by cancelling, or by amplifying their own rounding.
    """
    has_digits_left = evaluation.rounding < epsilon(evaluation.rounding) ** _MEANINGFUL_EXPONENT
    return has_digits_left | evaluation.noise_hides_rounding


def final_status(of_loop: Count, series: Extent, determined: Flag) -> Count:
    """Combine how the loop ended with what is wrong with the series or its parameters."""
    ended = (of_loop >= 0) & (of_loop <= Status.STALLED) & (of_loop != Status.DIVERGED)
    return first_status(
        (series.status != RUNNING, series.status),
        (ended & ~determined & (series.low == series.high), Status.CONSTANT),
        (ended & ~determined, Status.DEGENERATE),
        otherwise=of_loop,
    )
