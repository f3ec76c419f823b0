"""Profile intervals: how far an estimate can go before the best fit that holds it there is too bad.

An end is the point on a contour of the objective at which the estimate q is greatest or least. That
is no minimum, so it is not the solver's to find. Each step goes to that point of the quadratic
model (Venzon and Moolgavkar 1988). With `H = J'J`, `pull = J'r` and `g` the gradient of q,

    step = inv(H) pull + s inv(H) g,    s^2 = (room + pull' inv(H) pull) / (g' inv(H) g)

where `room` is how far the objective lies below the contour. So any smooth function of the
parameters can be profiled without writing the model in terms of it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.arrow import Arrow
from jaxfit.batch.contract import shared_estimates
from jaxfit.batch.measures import NormalEquations
from jaxfit.batch.starts import of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.results.quantity import Solved
from jaxfit.solver.status import was_fitted

_MAX_STEPS = 120
_NUMBERS_AT_ONCE = 2**22
# In linear half-widths of the interval: a move that counts as none, and as never ending.
_SETTLED = 1e-6
_ENDLESS = 1e3
_NUDGE = 1e-4  # The step of a difference, in standard errors.
_ON_CONTOUR = 1e-3  # As a share of the contour's height.
_LEAST_TRUST = 1e-12
_TOWARD_ZERO = 0.9  # The share of a length that one step may take away.
# A step that undoes this share of the last one shows that the steps are too long.
_TO_AND_FRO = 0.7
_RIDGE = 1e-14  # It keeps a direction that has all but vanished, so that it can prove endless.


def profile(
    solved: Solved, reach: Float[np.ndarray, "rows members entries"]
) -> Float[np.ndarray, "rows members 2 entries"]:
    """Return the lower and upper ends. `reach` is the half-width of the linear interval.

    The contour is the one that would give that width if the problem were linear. For white noise
    that is the F test's, and for any other it is scaled as the standard error is.
    """
    rows, members, entries = solved.wanted.shape
    ends = np.full((rows, members, 2, entries), np.nan)
    problems = np.argwhere(np.broadcast_to(solved.wanted[:, :, None], ends.shape))
    size = solved.fit.covariance[0].size + solved.chunk.y[0].size
    parts = min(len(problems) * size // _NUMBERS_AT_ONCE + 1, len(problems))
    for some in np.array_split(problems, parts):
        row, member, side, entry = some.T
        signed = (2 * side - 1) * reach[row, member, entry]
        ends[row, member, side, entry] = _Walk(_Problems(solved, row, member, entry), signed).run()
    return ends


class _Equations(NamedTuple):
    """The objective of each problem, and each member's part of its normal equations."""

    objective: Float[np.ndarray, "problems"]
    gram: Float[np.ndarray, "problems members k k"]
    pull: Float[np.ndarray, "problems members k"]


class _Problems:
    """Each is one end of one member's entry. Its variables, `x`, are those of the whole group."""

    def __init__(self, solved: Solved, row: Indices, member: Indices, entry: Indices) -> None:
        self.solved = solved
        self.row = row
        self.member = member
        self.entry = entry
        self.shared = shared_estimates(solved.loop.model, solved.starts)
        fit = solved.fit
        self.p = fit.params.shape[-1]
        self.fitted = was_fitted(fit.status[row])
        best = fit.joined[row]
        self.best = np.nan_to_num(np.where(self.shared, of_group(best)[:, None], best))
        self.errors = np.nan_to_num(
            np.sqrt(fit.covariance.diagonal(0, -2, -1))[row, member], posinf=0
        )
        self.lower = self._bound(solved.starts.lower, 0, -np.inf)
        self.upper = self._bound(solved.starts.upper, 1, np.inf)

    def equations(self, some: Indices, x: Float[np.ndarray, "some members k"]) -> _Equations:
        """Evaluate the groups at `x`."""
        solved = self.solved
        k = x.shape[-1]
        at = solved.starts.pick(self.row[some]).moved_to(x[..., : self.p])
        chunk = trees.pick(solved.chunk, self.row[some])
        sums = solved.loop.solver.measure(
            NormalEquations(), solved.loop.model, chunk, at, x[..., self.p :]
        )
        sums = sums.reshape(len(x), -1, k + 1, k + 1)
        sums = np.where(self.fitted[some][..., None, None], sums, 0)
        sound = np.isfinite(sums).all(axis=(1, 2, 3))
        return _Equations(
            objective=np.where(sound, sums[..., k, k].sum(axis=1), np.nan),
            gram=sums[..., :k, :k],
            pull=sums[..., :k, k],
        )

    def quantity(self, some: Indices, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate, and its gradient. That is zero but for its own member."""
        every = np.arange(len(x))
        member = self.member[some]
        solved = self.solved.pick(self.row[some])

        def at(x: np.ndarray) -> np.ndarray:
            return solved.at(x)[every, member, self.entry[some]]

        value = at(x)
        gradient = np.zeros(x.shape)
        for j in range(x.shape[-1]):
            moved = x.copy()
            moved[every, member, j] += _NUDGE * self.errors[some, j]
            step = (moved - x)[every, member, j]
            change = self.solved.change(at(moved), value)
            gradient[every, member, j] = np.where(step > 0, change / step, 0)
        return value, gradient

    def variance_by_dispersion(
        self, gradient: Float[np.ndarray, "problems members k"]
    ) -> Float[np.ndarray, "problems"]:
        """Return the squared change of each estimate that raises the objective by about 1."""
        fit, at = self.solved.fit, (self.row, self.member)
        own = gradient[np.arange(len(gradient)), self.member]
        covariance = np.nan_to_num(fit.covariance[at], posinf=0, neginf=0)
        dispersion = fit.dispersion(absolute_sigma=self.solved.loop.solver.options.absolute_sigma)
        return np.einsum("pi,pij,pj->p", own, covariance, own) / dispersion[at]

    def solve(
        self, gram: np.ndarray, loads: list[np.ndarray], free: Bool[np.ndarray, "some members k"]
    ) -> list[Float[np.ndarray, "some members k"]]:
        """Return `inv(H) load` for each load, over the variables that are free."""
        sizes = gram.diagonal(0, -2, -1)
        ridged = gram * (1 + _RIDGE * np.eye(len(self.shared)))
        arrow = Arrow.of(ridged, sizes, self.shared, free & ~self.shared, eps=0)
        return [arrow.solve(np.nan_to_num(load), free[:, 0, self.shared]) for load in loads]

    def _bound(
        self, of_params: np.ndarray, side: int, none: float
    ) -> Float[np.ndarray, "problems members k"]:
        bound = np.full(self.best.shape, none)
        if self.p:
            bound[..., : self.p] = of_params[self.row].reshape(len(self.row), -1, self.p)
        if (box := self.solved.starts.box) is not None:
            frame = trees.pick(self.solved.fit.frame, self.row)
            bound[..., self.p :] = frame.into(
                box[self.row, :, side], self.solved.loop.model.traits.powers
            )
        return bound


class _Walk:
    """The way from the minimum to each end, whose signed distance would be `reach` if linear."""

    def __init__(self, problems: _Problems, reach: Float[np.ndarray, "problems"]) -> None:
        every = np.arange(len(reach))
        self.problems = problems
        self.solved = problems.solved
        self.reach = reach
        self.x = problems.best.copy()
        self.equations = problems.equations(every, self.x)
        self.lowest = self.equations.objective.copy()
        self.value, self.gradient = problems.quantity(every, self.x)
        self.rise = reach**2 / problems.variance_by_dispersion(self.gradient)
        """Of the contour, above the minimum."""
        self.moved = np.zeros(len(reach))
        self.last_change = np.zeros(len(reach))
        self.trust = np.ones(len(reach))
        """The share of each step that is taken."""
        self.most_trust = np.ones(len(reach))
        self.settled = reach == 0

    def run(self) -> Float[np.ndarray, "problems"]:
        """Return each end."""
        centre = self.value.copy()
        is_phase = self.solved.name == "phase"
        limit = np.where(is_phase, np.pi, _ENDLESS * np.abs(self.reach))
        walking = np.flatnonzero(self.rise > 0)
        for _ in range(_MAX_STEPS):
            if not len(walking):
                break
            self._advance(walking)
            going_on = ~self.settled & (np.abs(self.moved) < limit) & (self.trust > _LEAST_TRUST)
            walking = walking[going_on[walking]]
        # A walk that has not settled is either on the contour already, or has found no end.
        height = (self.equations.objective - self.lowest) / self.rise
        arrived = self.settled | (np.abs(height - 1) < _ON_CONTOUR)
        endless = np.where(height < 1, np.sign(self.reach) * np.inf, np.nan)
        ends = np.where(arrived, self.moved, endless)
        if self.solved.is_length:  # A walk that has not settled may still have got to zero.
            ends = np.maximum(ends, -centre)
        return centre + (np.clip(ends, -np.pi, np.pi) if is_phase else ends)

    def _advance(self, some: Indices) -> None:
        """Try one step, and take it unless it leaves the valley."""
        height = self.equations.objective[some] - self.lowest[some]
        step = self._step(some, self.rise[some] - height)
        aim = _dot(step, self.gradient[some])
        if self.solved.is_length:  # It can only come near zero.
            step /= np.maximum(-aim / (_TOWARD_ZERO * self.value[some]), 1)[:, None, None]
        trial = self.x[some] + self.trust[some, None, None] * step
        trial = np.clip(trial, self.problems.lower[some], self.problems.upper[some])
        after = self.problems.equations(some, trial)
        # A step that ends as far above the contour as that is high has left the valley.
        good = after.objective - self.lowest[some] < np.maximum(2 * self.rise[some], height)
        more_trust = np.minimum(2 * self.trust[some], self.most_trust[some])
        self.trust[some] = np.where(good, more_trust, self.trust[some] / 4)
        if good.any():
            self.x[some[good]] = trial[good]
            trees.store(self.equations, some[good], trees.pick(after, good))
            self._note_move(some[good], aim[good])

    def _note_move(self, some: Indices, aim: Float[np.ndarray, "some"]) -> None:
        value, self.gradient[some] = self.problems.quantity(some, self.x[some])
        change = self.solved.change(value, self.value[some])
        last = self.last_change[some]
        self.most_trust[some[change * last < -_TO_AND_FRO * last**2]] /= 2
        self.value[some] = value
        self.moved[some] += change
        self.last_change[some] = change
        if self.solved.is_length:
            aim = np.maximum(aim, -value)
        distance = np.maximum(np.abs(aim), np.abs(change))
        self.settled[some] = distance < _SETTLED * np.abs(self.reach[some])

    def _step(self, some: Indices, room: np.ndarray) -> Float[np.ndarray, "some members k"]:
        """Go to the model's minimum, and then outward until the objective has no `room` left."""
        _, gram, pull = trees.pick(self.equations, some)
        outward = np.sign(self.reach[some, None, None]) * self.gradient[some]
        at_lower = self.x[some] <= self.problems.lower[some]
        at_upper = self.x[some] >= self.problems.upper[some]
        free = np.ones(pull.shape, bool)
        while True:
            down, out = self.problems.solve(gram, [pull, outward], free)
            squared = (room + _dot(pull, down)) / _dot(outward, out)
            length = np.sqrt(np.nan_to_num(np.maximum(squared, 0), posinf=0))
            step = down + length[:, None, None] * out
            pressing = (at_lower & (step < 0)) | (at_upper & (step > 0))
            if not (pressing & free).any():
                return step
            free &= ~pressing


def _dot(load: np.ndarray, step: np.ndarray) -> Float[np.ndarray, "problems"]:
    """A shared variable has its whole step in each member, and a part of its load."""
    return np.einsum("pmk,pmk->p", load, step)
