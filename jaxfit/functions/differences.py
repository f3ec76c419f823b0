"""Derivatives by finite differences, with a step that suits each parameter of each series."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.io.arrays import Indices

TermValues = Float[np.ndarray, "members m+1 n"]

_EPS = float(np.finfo(float).eps)
_LOST = 1e-11  # A change of the model below this share of it is mostly rounding.
_WIDEST = 1e-5  # The largest step, as a share of its parameter or of 1.
_WIDENING = 1e6
_TRIES = 3
# A step may be too long if it changes the model by this many times its own share of the parameter.
_ABRUPT = 1e3
_NARROWINGS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Differences:
    """Some members at their parameters, where `sample(members, params)` has given `base`."""

    sample: Callable[[Indices, np.ndarray], TermValues]
    params: Float[np.ndarray, "members p"]
    lower: Float[np.ndarray, "members p"]
    upper: Float[np.ndarray, "members p"]
    base: TermValues
    counted: Bool[np.ndarray, "members 1 n"]

    def derivative(
        self, members: Indices, j: int, share: float | None, *, central: bool
    ) -> TermValues:
        """Differentiate by one parameter. The step is a `share` of it, if that is given."""
        value = self.params[members, j]
        usual = _EPS ** (1 / 3 if central else 1 / 2)
        step = (usual if share is None else share) * np.where(value == 0, 1, np.abs(value))
        step = np.where(self.upper[members, j] - value < step, -step, step)
        widest = _WIDEST * np.maximum(np.abs(value), 1)
        derivative = np.empty((len(members), *self.base.shape[1:]))
        moved = np.empty(len(members))
        left = np.arange(len(members))
        for attempt in range(_TRIES):
            some = members[left]
            ahead, after = self._moved(some, j, step[left])
            behind, before = self._moved(some, j, -step[left]) if central else (0, self.base[some])
            change = after - before
            derivative[left] = change / (ahead - behind)[:, None, None]
            # A step may leave the model's domain, or be too small for a parameter near zero.
            moved[left] = largest(change, self.counted[some])
            lost = (moved[left] <= _LOST * self._size[some]) & (np.abs(step[left]) < widest[left])
            retry = (lost | ~np.isfinite(moved[left])) & (attempt < _TRIES - 1)
            if not retry.any():
                break
            wider = np.clip(_WIDENING * step[left], -widest[left], widest[left])
            step[left[retry]] = np.where(lost, wider, -step[left])[retry]
            left = left[retry]
        if share is None:
            # A central step may even clear a narrow feature on both sides, and change nothing.
            abrupt = (moved > _ABRUPT * usual * self._variation[members]) | central
            if abrupt.any():
                derivative[abrupt] = self._narrowed(
                    members[abrupt], j, np.abs(step[abrupt]), derivative[abrupt]
                )
        return derivative

    def _narrowed(
        self, members: Indices, j: int, step: np.ndarray, derivative: TermValues
    ) -> TermValues:
        """Shorten the steps of a position that lies far from zero, such as a Julian date.

        Over a step h the model bends by about `h / L` of its change, where L is the width of its
        features. A central difference is off by `(h / L)^2` for that, and by `ulp / h` for the
        rounding of the parameter, which balance at `h^3 = ulp L^2`.
        """
        ulp = np.spacing(np.abs(self.params[members, j]))
        left = np.arange(len(members))
        for _ in range(_NARROWINGS):
            some = members[left]
            ahead, after = self._moved(some, j, step[left])
            behind, before = self._moved(some, j, -step[left])
            change = largest(after - before, self.counted[some])
            bend = largest(after + before - 2 * self.base[some], self.counted[some])
            usable = np.isfinite(change) & (np.abs(ahead + behind) <= ulp[left])
            derivative[left[usable]] = ((after - before) / (ahead - behind)[:, None, None])[usable]
            width = step[left] * np.maximum(change / bend, 1)
            best = np.cbrt(ulp[left] * width**2)
            shorter = usable & (bend > _LOST * self._size[some]) & (best < step[left] / 2)
            step[left[shorter]] = best[shorter]
            if not len(left := left[shorter]):
                break
        return derivative

    def _moved(self, members: Indices, j: int, step: np.ndarray) -> tuple[np.ndarray, TermValues]:
        """Return the step that the bounds and rounding leave, and the model after it."""
        params = self.params[members]
        params[:, j] = np.clip(params[:, j] + step, self.lower[members, j], self.upper[members, j])
        return params[:, j] - self.params[members, j], self.sample(members, params)

    @functools.cached_property
    def _size(self) -> Float[np.ndarray, "members"]:
        return largest(self.base, self.counted)

    @functools.cached_property
    def _variation(self) -> Float[np.ndarray, "members"]:
        """How much the model varies over its points, which a constant background does not hide."""
        first = np.take_along_axis(self.base, self.counted.argmax(axis=-1, keepdims=True), axis=-1)
        return largest(self.base - first, self.counted)


def largest(
    terms: TermValues, counted: Bool[np.ndarray, "members 1 n"]
) -> Float[np.ndarray, "members"]:
    """Return each member's largest entry in size, over the points that count."""
    return np.abs(terms).max(axis=(1, 2), where=counted, initial=0)
