"""Profile intervals: how far an estimate can go before the best fit that holds it there is too bad.

An end is a point on the contour of the objective at which the estimate is greatest or least. Each
step goes to that point of the Gauss-Newton model (Venzon and Moolgavkar 1988), so any smooth
function of the parameters can be profiled without writing the model in terms of it.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfit.engine.measures import NormalEquations
from jaxfit.fitting.quantity import Solved
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices

_MAX_STEPS = 120
_NUMBERS_AT_ONCE = 2**22
# These are in linear half-widths of the interval.
_SETTLED, _NUDGE, _ENDLESS = 1e-6, 1e-4, 1e3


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
    size = (members * solved.fit.covariance.shape[-1]) ** 2 + solved.chunk.y[0].size
    for some in np.array_split(
        problems, min(len(problems) * size // _NUMBERS_AT_ONCE + 1, len(problems))
    ):
        row, member, side, entry = some.T
        ends[tuple(some.T)] = _Walk(solved, row, member, entry).run(
            (2 * side - 1) * reach[row, member, entry]
        )
    return ends


class _Walk:
    """Each problem is one end of one member's entry. Its variables are those of the whole group."""

    def __init__(self, solved: Solved, row: Indices, member: Indices, entry: Indices) -> None:
        self.solved, self.row, self.member, self.entry = solved, row, member, entry
        fit, (_, members, p) = solved.fit, solved.fit.params.shape
        shared = solved.family.model.shared(p)
        k = len(shared)
        self.places = np.where(shared, 0, k * np.arange(members)[:, None]) + np.arange(k)
        """Where each member's parameters and coefficients are among the group's variables."""
        self.best = self._gathered(np.concatenate([fit.params, fit.coefficients], axis=-1)[row])
        self.errors = self._gathered(np.sqrt(fit.covariance.diagonal(0, -2, -1))[row])
        wide = (0, 0), (0, members * k - p)
        self.lower = np.pad(solved.starts.lower[row], wide, constant_values=-np.inf)
        self.upper = np.pad(solved.starts.upper[row], wide, constant_values=np.inf)

    def run(self, reach: Float[np.ndarray, "problems"]) -> Float[np.ndarray, "problems"]:
        """Return each end, given its signed distance in the linear interval."""
        every, x, way = np.arange(len(reach)), self.best.copy(), np.sign(reach)
        lowest, gram, pull = self._equations(every, x)
        centre, slope = self._quantity(every, x)
        rise = reach**2 / np.vecdot(slope, _solve(gram, slope[..., None])[..., 0])
        objective, value, (moved, last) = lowest.copy(), centre.copy(), np.zeros((2, len(x)))
        (trust, most_trust), settled, left = np.ones((2, len(x))), reach == 0, every[rise > 0]
        limit = np.full(len(x), np.pi) if self.solved.name == "phase" else _ENDLESS * np.abs(reach)
        for _ in range(_MAX_STEPS):
            if not len(left):
                break
            height, outward = (objective - lowest)[left], way[left, None] * slope[left]
            step = self._step(left, x[left], gram[left], pull[left], outward, rise[left] - height)
            aim = np.vecdot(step, slope[left])
            if self.solved.is_length:  # It can only come near zero.
                step /= np.maximum(-aim / (0.9 * value[left]), 1)[:, None]
            trial = np.clip(x[left] + trust[left, None] * step, self.lower[left], self.upper[left])
            after = self._equations(left, trial)
            # A step that ends as far above the contour as that is high has left the valley.
            good = after[0] - lowest[left] < np.maximum(2 * rise[left], height)
            trust[left] = np.where(
                good, np.minimum(2 * trust[left], most_trust[left]), trust[left] / 4
            )
            if len(took := left[good]):
                x[took], (objective[took], gram[took], pull[took]) = (
                    trial[good],
                    (a[good] for a in after),
                )
                found, slope[took] = self._quantity(took, x[took])
                change = self.solved.change(found, value[took])
                most_trust[took] /= 1 + (
                    change * last[took] < -0.7 * last[took] ** 2
                )  # It goes to and fro.
                value[took], moved[took], last[took] = found, moved[took] + change, change
                aim = np.maximum(aim[good], -found) if self.solved.is_length else aim[good]
                settled[took] = np.maximum(np.abs(aim), np.abs(change)) < _SETTLED * np.abs(
                    reach[took]
                )
            left = left[
                ~settled[left] & (np.abs(moved[left]) < limit[left]) & (trust[left] > 1e-12)
            ]
        # A walk that has not settled is either on the contour already, or has found no end.
        height = (objective - lowest) / rise
        ends = np.where(
            settled | (np.abs(height - 1) < 1e-3), moved, np.where(height < 1, way * np.inf, np.nan)
        )
        return centre + (np.clip(ends, -np.pi, np.pi) if self.solved.name == "phase" else ends)

    def _step(
        self,
        some: Indices,
        x: np.ndarray,
        gram: np.ndarray,
        pull: np.ndarray,
        outward: np.ndarray,
        room: np.ndarray,
    ) -> np.ndarray:
        """Go to the model's minimum, and then outward until the objective has no `room` left."""
        free = np.ones(x.shape, bool)
        while True:
            both = np.stack([pull, outward], axis=-1) * free[..., None]
            down, out = np.moveaxis(_solve(gram * free[:, None] * free[..., None], both), -1, 0)
            squared = (room + np.vecdot(pull, down)) / np.vecdot(outward, out)
            step = down + np.sqrt(np.nan_to_num(np.maximum(squared, 0), posinf=0))[:, None] * out
            pressing = ((x <= self.lower[some]) & (step < 0)) | (
                (x >= self.upper[some]) & (step > 0)
            )
            if not (pressing & free).any():
                return step
            free &= ~pressing

    def _equations(self, some: Indices, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the objective, `J'J` and `J'r`."""
        solved, p, k = self.solved, self.solved.fit.params.shape[-1], self.places.shape[1]
        at = dataclasses.replace(solved.starts.pick(self.row[some]), params=x[:, :p])
        coefficients, chunk = (
            x[:, self.places[:, p:].ravel()],
            trees.pick(solved.chunk, self.row[some]),
        )
        found = solved.driver.measure(
            NormalEquations, solved.family.model, chunk, at, lambda rows, *_: [coefficients[rows]]
        ).reshape(len(x), -1, k + 1, k + 1)
        gram, pull = np.zeros((*x.shape, x.shape[1])), np.zeros(x.shape)
        for places, own in zip(self.places, found.swapaxes(0, 1), strict=True):
            gram[:, places[:, None], places] += own[:, :k, :k]
            pull[:, places] += own[:, :k, k]
        sound = np.isfinite(found).all(axis=(1, 2, 3))
        return np.where(sound, found[..., k, k].sum(axis=1), np.nan), gram, pull

    def _quantity(self, some: Indices, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate, and its gradient."""
        every, member, entry = np.arange(len(x)), self.member[some], self.entry[some]

        def at(x: np.ndarray) -> np.ndarray:
            return self.solved.at(self.row[some], x[:, self.places])[every, member, entry]

        value, slope = at(x), np.zeros(x.shape)
        for own in self.places[member].T:
            moved = x.copy()
            moved[every, own] += _NUDGE * self.errors[some, own]
            step = (moved - x)[every, own]
            slope[every, own] = np.where(step > 0, self.solved.change(at(moved), value) / step, 0)
        return value, slope

    def _gathered(self, values: Float[np.ndarray, "problems members k"]) -> np.ndarray:
        whole = np.full((len(values), self.places.size), np.nan)
        for places, own in zip(self.places, values.swapaxes(0, 1), strict=True):
            whole[:, places] = np.fmax(whole[:, places], own)
        return np.nan_to_num(whole)


def _solve(
    gram: Float[np.ndarray, "problems k k"], loads: Float[np.ndarray, "problems k j"]
) -> np.ndarray:
    """Solve in units of each variable's own effect. One that has none stays where it is."""
    size = np.sqrt(gram.diagonal(0, 1, 2))[..., None]
    scale = np.where(size > 0, 1 / size, 0)
    matrix = np.nan_to_num(gram * scale * scale.mT) + 1e-14 * np.eye(gram.shape[-1])
    return scale * np.linalg.solve(matrix, np.nan_to_num(scale * loads))
