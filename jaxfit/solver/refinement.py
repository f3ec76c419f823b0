"""Decide where each evaluation takes the residual, until the coefficients have settled.

In least squares one evaluation gives the best coefficients, and another is needed only if that has
cost digits. Under a loss each evaluation is a weighted step. It is taken again only while it gains
more than the solver's request allows, so that near a minimum one evaluation moves all the
parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfit.solver.active_set import Box, Sides
from jaxfit.solver.evaluation import LOSABLE_DIGITS, LinearPart, Request
from jaxfit.solver.loss import FOR_ERRORS, POISSON
from jaxfit.solver.types import Coefficients, Count, Flag, Scalar, choose, epsilon

UNWEIGHTED = -1.0
"""The `floor` of an evaluation that takes no notice of the loss."""

_MAX_REFINEMENTS = 3
_MAX_REWEIGHTINGS = 100
# Summing over the points leaves about this many rounding errors, even with orthogonal columns.
_SUMMING_ERRORS = 100
# A gain below eps to this power of the loss is none.
_SETTLED_EXPONENT = 1.25
# A guess is worse than none if one step from it gains this share of the loss.
_WILD_GAIN = 0.25
# Steps by the curvature for errors go on while each gains less than this share of the last.
_QUICK = 0.1


class Reweighting(NamedTuple):
    """How far the search for the least loss has got."""

    floor: Scalar
    """That of the next evaluation's weights: see `Robust.as_squares`."""
    best: Coefficients
    total: Scalar
    """The loss that the next evaluation has to beat."""
    gain: Scalar
    """What the last step promised."""
    slack: Scalar


class Step(NamedTuple):
    """What an evaluation has found."""

    coefficients: Coefficients
    sides: Sides | None
    total: Scalar
    """The loss before the step, or in least squares the SSE after it."""
    gain: Scalar
    """By how much it lowers the sum of squares."""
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
        """Return zeros, given those of the members' coefficients."""
        zero = linear.sse
        reweighting = Reweighting(zero, linear.coefficients, zero, zero, zero)
        return cls(
            remaining=zero.astype(jnp.int32),
            coefficients=linear.coefficients,
            sides=linear.sides,
            reweighting=reweighting if reweighted else None,
        )

    @classmethod
    def of(
        cls, request: Request, box: Box | None, *, reweighted: bool, stable: Flag | bool
    ) -> "Refinement":
        """Begin an evaluation. The `stable` route loses nothing by ignoring the guess."""
        guess = request.guess
        sides = _sides_of(guess, box)
        if not reweighted:
            return cls(
                remaining=jnp.int32(_MAX_REFINEMENTS),
                coefficients=inside(choose(stable, 0, guess), box, sides),
                sides=sides,
                reweighting=None,
            )
        afresh = request.afresh & (len(guess) > 0)
        start = inside(jnp.where(afresh, 0, guess + request.drift), box, sides)
        unknown = jnp.full((), jnp.inf, guess.dtype)
        reweighting = Reweighting(
            floor=jnp.where(afresh, UNWEIGHTED, FOR_ERRORS).astype(guess.dtype),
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
        # A correction that dwarfs the residual has cost it digits, so it is made again.
        error = step.gain * (inflation + _SUMMING_ERRORS) * eps
        settled = error <= eps**LOSABLE_DIGITS * step.total
        # Where the columns have grown a lot, the guess is worse than none.
        wild = (self.remaining == _MAX_REFINEMENTS) & ~(before < eps**-0.5)
        return self._replace(
            remaining=choose(settled, 0, self.remaining - 1),
            coefficients=choose(wild, _from_nothing(step, box), step.coefficients),
            sides=step.sides,
        )

    def after_weighted(self, step: Step, loss: str, box: Box | None) -> "Refinement":
        """Go on from a weighted evaluation. The floor falls while steps descend, and else rises."""
        assert self.reweighting is not None
        floor, best, total, gain, _ = self.reweighting
        # Fisher's weights are safe to begin with. At the highest floor a step is sure to descend.
        first_floor = FOR_ERRORS if loss == POISSON else 1.0
        highest_floor = 1e8 if loss == POISSON else 1.0
        unweighted = floor == UNWEIGHTED
        for_errors = floor == FOR_ERRORS
        is_first = (self.remaining == _MAX_REWEIGHTINGS) & for_errors
        wild = is_first & ~(step.gain <= _WILD_GAIN * step.total)
        better = step.total <= total * (1 + 16 * epsilon(total))
        slight = better & ~unweighted & self.is_slight(step)
        hopeless = ~(unweighted | wild | jnp.isfinite(step.total)) & (total == jnp.inf)
        remaining = choose(slight, 1, self.remaining - 1)
        remaining = choose((slight & for_errors) | hopeless | (self.remaining == 1), 0, remaining)

        lower = choose(for_errors & ~(step.gain < _QUICK * gain), 1, floor / 4)
        higher = choose(for_errors, 1, jnp.minimum(64 * floor, highest_floor))
        next_floor = choose(unweighted, first_floor, choose(better, lower, higher))
        next_floor = choose(wild & ~slight, UNWEIGHTED, next_floor)
        next_floor = choose(remaining == 1, FOR_ERRORS, next_floor)
        coefficients = choose(better | unweighted, step.coefficients, best)
        to_beat = better & ~unweighted & ~wild & (floor != highest_floor)
        reweighting = self.reweighting._replace(
            floor=next_floor,
            best=choose(better, self.coefficients, best),
            total=choose(to_beat, step.total, jnp.inf),
            gain=choose(unweighted | wild, jnp.inf, step.gain),
        )
        return Refinement(
            remaining=remaining,
            coefficients=choose(wild, _from_nothing(step, box), coefficients),
            sides=_sides_of(coefficients, box),
            reweighting=reweighting,
        )

    def is_slight(self, step: Step) -> Flag:
        """Whether a weighted step gains too little to be worth another evaluation."""
        assert self.reweighting is not None
        return step.gain <= self.reweighting.slack * step.total + _no_gain(step)

    def unsettled(self, step: Step) -> Scalar:
        """Return the gain that only the slack has allowed to be left."""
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


def _from_nothing(step: Step, box: Box | None) -> Coefficients:
    """Return the coefficients nearest to zero that hold the same ones as the step does."""
    return inside(jnp.zeros_like(step.coefficients), box, step.sides)
