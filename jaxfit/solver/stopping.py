"""The one stopping test, and the diagnosis of a fit that does not pass it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.evaluation import SHARP_EXPONENT, Evaluation
from jaxfit.solver.rule import Point
from jaxfit.solver.series import first_status
from jaxfit.solver.status import RUNNING, Status
from jaxfit.solver.types import Count, Flag, ParamMatrix, Params, Scalar, epsilon

# A gap that is lost in rounding is accepted once it has not fallen for this many iterations.
_PATIENCE = 8
# Rounding errors that are independent of the model leave about this share of their bound in a gap.
_ROUNDING_IN_A_GAP = 0.01
# An inexact model is at its minimum once `_FAILED_TRIALS` in a row have failed, if the gap is at
# most `_NEGLIGIBLE_GAP` of the SSE, or if a relative error of `_MODEL_ERROR` in the model explains
# the gap.
_FAILED_TRIALS = 6
_NEGLIGIBLE_GAP = 1e-4
_MODEL_ERROR = 1e-6
# For such a model, a step that changes the SSE by less than this share counts as a failed trial.
_CREEPING = 1e-10
# Steps that deliver less than this share of what their slopes promise are bouncing.
_BOUNCING_YIELD = 0.02


class Limits(NamedTuple):
    """When to stop. A positive `gradient_tol`, in the caller's units, replaces the `tol` test."""

    tol: Scalar
    max_steps: Count
    gradient_tol: Scalar
    max_evaluations: Count


class History(NamedTuple):
    """What the stopping test remembers of the path."""

    steps: Count
    rejections: Count
    stagnant: Count
    """Iterations since the gap last reached a new low."""
    least_gap: Scalar
    start_value: Scalar
    least_term: Scalar
    """The squared length of the smallest term at the start."""
    promised: Scalar
    delivered: Scalar
    """The real decrease over the second half of the allowed steps.

    `promised` is what the slopes gave.
    """


def curvature_inverse(
    evaluation: Evaluation, curvature: ParamMatrix, sharp: Flag | bool
) -> small.Inverse:
    """Invert the reduced curvature over the directions that rounding has left intact."""
    # The Gram solver finds the curvature as a difference from the sensitivity; the stable solver
    # takes that difference before squaring.
    share = jnp.where(sharp, epsilon(curvature) ** SHARP_EXPONENT, 1.0)
    return small.invert(curvature, small.diagonal(curvature) + share * evaluation.sensitivity)


def begin_history(point: Point, evaluation: Evaluation) -> History:
    """Return the history at the start."""
    zero = jnp.zeros_like(point.sse)
    none = jnp.int32(0)
    return History(
        steps=none,
        rejections=none,
        stagnant=none,
        least_gap=zero + jnp.inf,
        start_value=point.sse + point.resolution,
        least_term=jnp.min(evaluation.term_sizes, initial=jnp.inf),
        promised=zero,
        delivered=zero,
    )


def record(
    history: History, point: Point, trial: Point, moved: Flag, limits: Limits, *, inexact: bool
) -> History:
    """Add one trial to the history."""
    counts = moved
    if inexact:  # Near a jump, finite differences lead up to the jump in ever smaller steps.
        counts &= jnp.abs(point.decrease_to(trial)) > _CREEPING * point.sse
    late = moved & (history.steps >= limits.max_steps // 2)
    slope = jnp.abs(jnp.sum(point.gradient * (trial.params - point.params)))
    return history._replace(
        steps=history.steps + moved.astype(jnp.int32),
        rejections=jnp.where(counts, 0, history.rejections + 1),
        promised=history.promised + jnp.where(late, slope, 0),
        delivered=history.delivered + jnp.where(late, point.decrease_to(trial), 0),
    )


def judge(
    history: History,
    point: Point,
    gap: Scalar,
    evaluation: Evaluation,
    gradient: Params,
    evaluations: Count,
    limits: Limits,
    *,
    is_stuck: Flag,
    inexact: bool,
) -> tuple[Count, History]:
    """Decide whether to stop.

    `gap` is the decrease that a Gauss-Newton step predicts. Its share of the SSE is the squared
    cosine between the residuals and the model's tangent plane: free of units, zero only at a
    stationary point, and blind to the size of the rule's steps.
    """
    rounding = evaluation.rounding
    stagnant = jnp.where(gap < history.least_gap, 0, history.stagnant + 1)
    history = history._replace(stagnant=stagnant, least_gap=jnp.minimum(gap, history.least_gap))
    by_rounding = jnp.where(evaluation.noise_hides_rounding, _ROUNDING_IN_A_GAP, 4) * rounding
    within_tol = gap <= limits.tol**2 * point.sse + by_rounding
    as_tight_as_possible = (gap <= point.resolution) & (stagnant >= _PATIENCE)
    if inexact:  # The model's own errors block the way, with little left to gain.
        is_negligible = (
            gap <= _NEGLIGIBLE_GAP * point.sse + (_MODEL_ERROR / epsilon(gap)) ** 2 * rounding
        )
        as_tight_as_possible |= is_negligible & (history.rejections >= _FAILED_TRIALS)
    stationary = jnp.where(
        limits.gradient_tol > 0,
        jnp.linalg.norm(gradient) < limits.gradient_tol,
        within_tol | as_tight_as_possible,
    )
    is_above_start = point.sse > history.start_value + 4 * point.resolution
    is_at_limit = (history.steps >= limits.max_steps) | (evaluations >= limits.max_evaluations)
    bouncing = (history.steps > 3) & (history.delivered < _BOUNCING_YIELD * history.promised)
    # A fit whose SSE has risen by most of a term has diverged, and is not bouncing.
    bouncing &= point.sse - history.start_value <= history.least_term / 2
    status = first_status(
        (stationary & is_above_start, Status.DIVERGED),
        (stationary, Status.CONVERGED),
        (is_stuck, Status.STALLED),
        (is_at_limit & bouncing, Status.BOUNCING),
        (is_at_limit & is_above_start, Status.DIVERGED),
        (is_at_limit, Status.MAX_STEPS),
        otherwise=RUNNING,
    )
    return status, history
