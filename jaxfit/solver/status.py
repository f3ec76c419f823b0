"""How a fit ended, and what to try next."""

import functools
import operator
from enum import IntEnum
from typing import TypeVar

import numpy as np
from jax import Array

from jaxfit.public import public

Codes = TypeVar("Codes", np.ndarray, Array)

# Codes that never leave the library.
RUNNING = -1
ILL_CONDITIONED = -2


@public
class Status(IntEnum):
    """The outcome for one series. `message` says what it means and what to try.

    >>> print(jaxfit.Status(7))
    empty
    """

    # Saved results hold these numbers, so they never change.
    CONVERGED = 0
    MAX_STEPS = 1
    BOUNCING = 2
    DIVERGED = 3
    STALLED = 4
    DEGENERATE = 5
    UNRESOLVED = 6
    EMPTY = 7
    TOO_SHORT = 8
    CONSTANT = 9
    INFINITE = 10
    BAD_SIGMA = 11
    BAD_START = 12
    RANGE_TOO_WIDE = 13
    BAD_COUNTS = 14
    RUNAWAY = 15

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()


def was_fitted(status: Codes) -> Codes:
    """Find the series that have estimates, however good. The rest could not begin."""
    return (status < Status.EMPTY.value) | (status == Status.RUNAWAY.value)


_MESSAGES = {
    Status.CONVERGED: "The fit reached a minimum.",
    Status.MAX_STEPS: (
        "The fit ran out of steps. Raise max_steps, or take larger steps: a fixed step may be "
        "as large as the result's stable_epsilon()."
    ),
    Status.BOUNCING: (
        "The steps are too large and bounce across the minimum. Lower the learning rate, or "
        "keep epsilon below the result's stable_epsilon()."
    ),
    Status.DIVERGED: (
        "The steps are too large and led away from the minimum. Lower the learning rate, or "
        "keep epsilon below the result's stable_epsilon()."
    ),
    Status.STALLED: (
        "No step lowers the SSE, yet this is not a minimum. Try another start, and check that "
        "the model is smooth in its parameters."
    ),
    Status.DEGENERATE: (
        "The data do not determine every parameter: terms coincide or vanish. Try other starts or "
        "fewer terms."
    ),
    Status.UNRESOLVED: (
        "A frequency is too close to another one, to zero or to Nyquist for these data to tell "
        "them apart; the result's `unresolved` says which. Fit fewer components, narrow "
        "period_range, or record for longer."
    ),
    Status.EMPTY: "The series is empty: every point is missing. Check how it was read.",
    Status.TOO_SHORT: "The series has too few points for the model. Fit fewer terms.",
    Status.CONSTANT: "The series is constant, so there is nothing to fit. Check its source.",
    Status.INFINITE: (
        "The series holds an infinite number, or one that swamps its group. Replace it with NaN to "
        "skip it."
    ),
    Status.BAD_SIGMA: "A sigma is zero or negative. Correct it, or use NaN to skip that point.",
    Status.BAD_START: "The start, or the model at the start, is not finite. Try another start.",
    Status.RANGE_TOO_WIDE: (
        "The series spans too many periods to search. Look for a stray time, or raise the short "
        "end of period_range."
    ),
    Status.BAD_COUNTS: "A count is negative. Fit the raw counts, with any background in the model.",
    Status.RUNAWAY: (
        "The curve is good, but its best fit is at infinity: some parameters go on without limit "
        "while the SSE has stopped falling. Their errors are infinite. Bound them, or fix one."
    ),
}


def is_any_of(codes: Codes, *statuses: Status) -> Codes:
    """Return `np.isin(codes, statuses)`, in a tenth of its time."""
    return functools.reduce(operator.or_, [codes == status.value for status in statuses])
