"""Decide where each evaluation takes the residual, until the coefficients have settled.

In least squares one evaluation gives the best coefficients, and another is needed only if that has
cost digits. Under a loss each evaluation is a weighted step. It is taken again only while it gains
more than the solver's request allows, so that near a minimum one evaluation moves all the
parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfit.solver.active_set import Box, Sides
from jaxfit.solver.evaluation import LOSABLE_DIGITS, LinearPart, Request
from jaxfit.solver.loss import POISSON, Weighting, Weights
from jaxfit.solver.types import Coefficients, Count, Flag, Scalar, choose, epsilon

# In least squares each refinement recovers most of the lost digits, so a few suffice.
_MAX_REFINEMENTS = 3
# Reweighting converges only linearly, and may be slow. This limit guarantees an end.
_MAX_REWEIGHTINGS = 100
# Summing over the points leaves about this many rounding errors, even with orthogonal columns.
_SUMMING_ERRORS = 100
# A gain is no gain if it is below eps to this power of the loss.
_SETTLED_EXPONENT = 1.25
# A guess is worse than starting from least squares if one step from it gains this share of the
# loss.
_BAD_GUESS_GAIN = 0.25
# Newton's steps go on while each gains less than this share of the last, as they do near a minimum.
_FAST_CONVERGENCE = 0.1
# The floor of the weights falls slowly while steps descend, and rises fast after one that does not.
_FLOOR_FALLS_BY = 4
_FLOOR_RISES_BY = 64
# At a floor of 1 a step under a robust loss is sure to descend. Poisson's loss has no such floor,
# but this one makes the step short enough.
_HIGHEST_FLOOR_FOR_COUNTS = 1e8
_FOR_ERRORS, _FLOORED, _UNWEIGHTED = map(np.int32, Weighting)


class Reweighting(NamedTuple):
    """The state of the search for the coefficients with the least loss."""

    weights: Weights
    """How the next evaluation is to weight the points."""
    best: Coefficients
    total: Scalar
    """The loss that the next evaluation has to beat."""
    gain: Scalar
    """What the last step promised."""
    slack: Scalar


class Step(NamedTuple):
    """The change of the coefficients that one evaluation has found."""

    coefficients: Coefficients
    sides: Sides | None
    total: Scalar
    """The loss before the step, or in least squares the SSE after it."""
    gain: Scalar
    """How much the step lowers the weighted sum of squares."""
    rounding: Scalar
    """The gain that rounding alone could show."""


class Refinement(NamedTuple):
    """The coefficients to evaluate next. They have settled once no refinements are `remaining`."""

    remaining: Count
    coefficients: Coefficients
    sides: Sides | None
    reweighting: Reweighting | None

    @classmethod
    def blank(cls, linear: LinearPart, *, reweighted: bool) -> "Refinement":
        """Return zeros in the shapes of this `linear` part."""
        zero = linear.sse
        reweighting = Reweighting(
            Weights(zero.astype(jnp.int32), zero), linear.coefficients, zero, zero, zero
        )
        return cls(
            remaining=zero.astype(jnp.int32),
            coefficients=linear.coefficients,
            sides=linear.sides,
            reweighting=reweighting if reweighted else None,
        )

    @classmethod
    def of(
        cls, request: Request, box: Box | None, *, reweighted: bool, ignores_guess: Flag | bool
    ) -> "Refinement":
        """Begin an evaluation. A solve that gains nothing from a guess starts from zero."""
        guess = request.guess
        sides = _sides_of(guess, box)
        if not reweighted:
            return cls(
                remaining=jnp.int32(_MAX_REFINEMENTS),
                coefficients=inside(choose(ignores_guess, 0, guess), box, sides),
                sides=sides,
                reweighting=None,
            )
        afresh = request.afresh & (len(guess) > 0)
        start = inside(jnp.where(afresh, 0, guess + request.drift), box, sides)
        unknown = jnp.full((), jnp.inf, guess.dtype)
        reweighting = Reweighting(
            weights=Weights(jnp.where(afresh, _UNWEIGHTED, _FOR_ERRORS), jnp.ones_like(unknown)),
            best=start,
            total=unknown,
            gain=unknown,
            slack=jnp.asarray(request.slack, guess.dtype),
        )
        return cls(
            remaining=jnp.int32(_MAX_REWEIGHTINGS),
            coefficients=start,
            sides=sides,
            reweighting=reweighting,
        )

    def after_squares(
        self, step: Step, inflation: Scalar, before: Scalar, box: Box | None
    ) -> "Refinement":
        """Go on from a least-squares step. `before` is the sum of squares that it began with."""
        eps = epsilon(step.total)
        # A correction that dwarfs the residual has cost the SSE its digits, so evaluate again.
        error = step.gain * (inflation + _SUMMING_ERRORS) * eps
        settled = error <= eps**LOSABLE_DIGITS * step.total
        # If the columns have grown a lot, the old coefficients are a worse guess than zero.
        guess_was_bad = (self.remaining == _MAX_REFINEMENTS) & ~(before < eps**-0.5)
        return self._replace(
            remaining=choose(settled, 0, self.remaining - 1),
            coefficients=choose(guess_was_bad, _nearest_to_zero(step, box), step.coefficients),
            sides=step.sides,
        )

    def after_weighted(self, step: Step, loss: str, box: Box | None) -> "Refinement":
        """Go on from a weighted evaluation.

        The weights begin with Newton's, if the guess is good. Once those stop converging fast they
        get a floor, which falls while steps descend and otherwise rises. The last evaluation has
        the weights for errors.
        """
        assert self.reweighting is not None
        (kind, floor), best, loss_to_beat, last_gain, _ = self.reweighting
        unweighted, for_errors, floored = kind == _UNWEIGHTED, kind == _FOR_ERRORS, kind == _FLOORED
        is_first = (self.remaining == _MAX_REWEIGHTINGS) & for_errors
        guess_was_bad = is_first & ~(step.gain <= _BAD_GUESS_GAIN * step.total)
        descended = step.total <= loss_to_beat * (1 + 16 * epsilon(loss_to_beat))
        settled = descended & ~unweighted & self.gains_too_little(step)
        never_finite = ~(unweighted | guess_was_bad | jnp.isfinite(step.total))
        never_finite &= loss_to_beat == jnp.inf
        is_done = (settled & for_errors) | never_finite | (self.remaining == 1)
        remaining = choose(is_done, 0, choose(settled, 1, self.remaining - 1))

        converges_fast = for_errors & descended & (step.gain < _FAST_CONVERGENCE * last_gain)
        # For counts, the weights for errors are Fisher's, which are safe after least squares too.
        next_kind = choose(converges_fast | (unweighted & (loss == POISSON)), _FOR_ERRORS, _FLOORED)
        next_kind = choose(guess_was_bad & ~settled, _UNWEIGHTED, next_kind)
        next_kind = choose(remaining == 1, _FOR_ERRORS, next_kind)
        highest_floor = _HIGHEST_FLOOR_FOR_COUNTS if loss == POISSON else 1.0
        raised = jnp.minimum(_FLOOR_RISES_BY * floor, highest_floor)
        next_floor = choose(floored, choose(descended, floor / _FLOOR_FALLS_BY, raised), 1)

        coefficients = choose(descended | unweighted, step.coefficients, best)
        must_descend = descended & ~unweighted & ~guess_was_bad
        must_descend &= ~floored | (floor != highest_floor)
        reweighting = self.reweighting._replace(
            weights=Weights(next_kind, next_floor),
            best=choose(descended, self.coefficients, best),
            total=choose(must_descend, step.total, jnp.inf),
            gain=choose(unweighted | guess_was_bad, jnp.inf, step.gain),
        )
        return Refinement(
            remaining=remaining,
            coefficients=choose(guess_was_bad, _nearest_to_zero(step, box), coefficients),
            sides=_sides_of(coefficients, box),
            reweighting=reweighting,
        )

    def gains_too_little(self, step: Step) -> Flag:
        """Whether a weighted step gains too little to be worth another evaluation."""
        assert self.reweighting is not None
        return step.gain <= self.reweighting.slack * step.total + _no_gain(step)

    def unsettled(self, step: Step) -> Scalar:
        """Return the gain that the request's slack has allowed to be left."""
        assert self.reweighting is not None
        allowed = self.reweighting.slack * step.total
        return choose(step.gain > _no_gain(step), jnp.minimum(step.gain, allowed), 0)


def inside(coefficients: Coefficients, box: Box | None, sides: Sides | None) -> Coefficients:
    """Put the coefficients within any bounds, and those that are held exactly on them."""
    return coefficients if box is None or sides is None else box.holding(coefficients, sides)


def _no_gain(step: Step) -> Scalar:
    return epsilon(step.total) ** _SETTLED_EXPONENT * step.total + step.rounding


def _sides_of(coefficients: Coefficients, box: Box | None) -> Sides | None:
    return None if box is None else box.sides(coefficients)


def _nearest_to_zero(step: Step, box: Box | None) -> Coefficients:
    """Return the coefficients nearest to zero that are held on the same bounds as the step's."""
    return inside(jnp.zeros_like(step.coefficients), box, step.sides)
