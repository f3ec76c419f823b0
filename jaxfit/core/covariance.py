"""The joint covariance at the end of a fit, and whether the data determine it."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfit.core import small
from jaxfit.core.evaluation import Evaluation, LinearPart
from jaxfit.core.series import Extent, first_status
from jaxfit.core.status import RUNNING, Status
from jaxfit.core.stopping import curvature_inverse
from jaxfit.core.types import Count, Flag, ParamMatrix, Params, epsilon

EFFECTIVE = 1e-4
"""A parameter has no effect if rounding alone gives it this variance, relative to its size."""

# The residuals' squared rounding error may be eps to this power of the data: three digits remain.
_MEANINGFUL_EXPONENT = 0.4


def parameter_covariance(
    params: Params, evaluation: Evaluation, sharp: bool
) -> tuple[ParamMatrix, Bool[Array, "*members"]]:
    """Return the covariance of the nonlinear parameters for unit noise, and if it holds."""
    inverse = curvature_inverse(evaluation, evaluation.curvature, sharp)
    covariance = 2 * inverse.matrix
    wobble = small.diagonal(covariance) * evaluation.rounding
    effective = jnp.all(wobble < EFFECTIVE * jnp.maximum(params**2, 1))
    return covariance, inverse.definite & effective & has_sound_terms(evaluation)


def has_sound_terms(evaluation: Evaluation) -> Bool[Array, "*members"]:
    """Whether the columns are independent, and the terms do not dwarf the data.

    Terms that do so fit it only by cancelling, or by amplifying their own rounding.
    """
    meaningful = evaluation.rounding < epsilon(evaluation.rounding) ** _MEANINGFUL_EXPONENT
    return meaningful & evaluation.linear.full_rank


def final_status(of_loop: Count, series: Extent, determined: Flag) -> Count:
    """Combine how the loop ended with what is wrong with the series or its parameters."""
    ended = (of_loop >= 0) & (of_loop <= Status.STALLED) & (of_loop != Status.DIVERGED)
    return first_status(
        (series.status != RUNNING, series.status),
        (ended & ~determined & (series.low == series.high), Status.CONSTANT),
        (ended & ~determined, Status.DEGENERATE),
        otherwise=of_loop,
    )


def joint_covariance(of_params: ParamMatrix, linear: LinearPart) -> Float[Array, "p+m p+m"]:
    """Extend it to one series' coefficients, by the inverse of a block matrix."""
    cross = -small.times(linear.compensation, of_params)
    of_coefficients = linear.gram_inverse - small.times(cross, linear.compensation.T)
    return jnp.block([[of_params, cross.T], [cross, of_coefficients]])
