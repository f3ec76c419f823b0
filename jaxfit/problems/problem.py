"""One least-squares problem with many starts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.api.curve_fit import curve_fit
from jaxfit.results.function import CurveFit


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem:
    """A fitter for `compare`. Calling it fits `f(x, *params)` to `y` from each of the `starts`.

    It takes any keyword of `curve_fit`, and returns a batch with a series for each start.

    Attributes:
        f: The model, written with NumPy.
        x: Its predictors.
        y: The one series.
        starts: A row of parameters for each run.
        minimum: The lowest SSE that is known.
        seed: That of the starts, for a report to state.

    >>> problem = jaxfit.problems.standard(starts=1)["Rosenbrock"]
    >>> problem.starts, problem.minimum
    (array([[-1.2,  1. ]]), 0.0)
    """

    f: Callable[..., Any]
    x: np.ndarray
    y: Float[np.ndarray, "n"]
    starts: Float[np.ndarray, "starts p"]
    minimum: float
    seed: int | None = None

    def __call__(self, **options: Any) -> CurveFit:
        y = np.broadcast_to(self.y, (len(self.starts), len(self.y)))
        # In a tuple, rows are predictors even if there are as many starts.
        x = tuple(self.x) if np.ndim(self.x) > 1 else self.x
        options["return_fit"] = True
        options.setdefault("noise", "white")  # Only the minimum matters here.
        return curve_fit(self.f, x, y, self.starts, **options)

    def __repr__(self) -> str:
        count, p = self.starts.shape
        return f"Problem({len(self.y)} points, {p} parameters, {count} starts)"


def scattered(
    rng: np.random.Generator,
    centres: Float[np.ndarray, "starts p"],
    near: Float[np.ndarray, "#starts p"],
    far: Float[np.ndarray, "#starts p"],
) -> Float[np.ndarray, "starts p"]:
    """Move the centres at random, in turn by these two scales. The first stays as it is."""
    is_far = np.arange(len(centres))[:, None] % 2 == 1
    starts = centres + np.where(is_far, far, near) * rng.normal(size=centres.shape)
    starts[0] = centres[0]
    return starts
