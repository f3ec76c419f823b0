"""The sets of parameters in which a function is jointly linear."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.solver.types import Places

# A sampled function is moved by this share of each parameter, twice.
_MOVE = 0.2
# It counts as straight if it bends by less than this share of its change, as an ODE solver may.
_STRAIGHT = 1e-5
_ROUNDING = 1e-13


class Linearity(NamedTuple):
    """The pairs `(i, j)` that cannot both be taken as linear, with `i <= j`.

    In `a * b * x`, a and b are such a pair. A pair `(i, i)` is a parameter that is not linear.
    """

    conflicts: frozenset[tuple[int, int]]

    @classmethod
    def by_sampling(
        cls,
        function: Callable[[np.ndarray], np.ndarray],
        start: Float[np.ndarray, "p"],
        lower: Float[np.ndarray, "p"],
        upper: Float[np.ndarray, "p"],
        free: Places,
    ) -> "Linearity":
        """Judge a function by its second differences near the start.

        That is no proof, as `abs(a)` shows, so it must never decide what is eliminated.
        """
        room = np.where(upper - start >= start - lower, upper - start, lower - start)
        size = np.minimum(_MOVE * np.where(start == 0, 1, np.abs(start)), np.abs(room) / 2)
        moves = np.diag(np.copysign(size, room))

        def moved(*places: int) -> np.ndarray:
            try:
                return np.array(function(start + moves[list(places)].sum(axis=0)), float)
            except (ArithmeticError, ValueError):
                return np.array(np.nan)

        base = moved()
        changes = {j: moved(j) - base for j in free}
        rounding = _ROUNDING * np.abs(base).max()

        def is_straight(i: int, j: int) -> bool:
            bend = np.abs(moved(i, j) - base - changes[i] - changes[j]).max()
            least = min(np.abs(changes[i]).max(), np.abs(changes[j]).max())
            return bool(least > 0 and bend <= _STRAIGHT * least + rounding)

        straight = [j for j in free if is_straight(j, j)]
        curved = {(j, j) for j in range(len(start)) if j not in straight}
        products = {pair for pair in itertools.combinations(straight, 2) if not is_straight(*pair)}
        return cls(frozenset(curved | products))

    def largest(self, allowed: Iterable[int], beside: Places = ()) -> Places:
        """Return a largest set among the `allowed`. Of several, it is the one that begins first.

        It is also jointly linear with the parameters `beside` it.
        """

        def agree(i: int, j: int) -> bool:
            return (min(i, j), max(i, j)) not in self.conflicts

        @functools.cache
        def among(places: Places) -> Places:
            if not places:
                return ()
            first = places[0]
            rest = places[1:]
            compatible = tuple(j for j in rest if agree(first, j))
            chosen = (first, *among(compatible))
            return chosen if compatible == rest else max(chosen, among(rest), key=len)

        return among(tuple(i for i in sorted(allowed) if all(agree(i, j) for j in (i, *beside))))

    def is_ambiguous(self, allowed: Places) -> bool:
        """Whether the order of the parameters decides which set is `largest`."""
        chosen = self.largest(allowed)
        return any(len(self.largest(set(allowed) - {j})) == len(chosen) for j in chosen)
