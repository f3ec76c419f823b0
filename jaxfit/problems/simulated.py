"""Noisy curves of the kinds that researchers fit, whose minimum is known by construction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.problems.problem import Problem, scattered

_POINTS = 96
# Far starts scatter this many times as much as near ones.
_FAR = 4
_STEP = 1e-20


def sinusoids(t: Any, a: Any, b: Any, c: Any, d: Any, first: Any, second: Any, level: Any) -> Any:
    slow = a * np.sin(first * t) + b * np.cos(first * t)
    return slow + c * np.sin(second * t) + d * np.cos(second * t) + level


def decays(t: Any, a: Any, fast: Any, b: Any, slow: Any, level: Any) -> Any:
    return a * np.exp(-fast * t) + b * np.exp(-slow * t) + level


def peaks(t: Any, a: Any, left: Any, u: Any, b: Any, right: Any, v: Any, level: Any) -> Any:
    return a * np.exp(-(((t - left) / u) ** 2)) + b / (1 + ((t - right) / v) ** 2) + level


def sigmoid(t: Any, bottom: Any, top: Any, midpoint: Any, slope: Any) -> Any:
    return bottom + (top - bottom) / (1 + np.exp(-slope * (t - midpoint)))


class Simulated(NamedTuple):
    """A model on times from 0 to 10, its true parameters, and how near starts scatter."""

    f: Callable[..., Any]
    truth: list[float]
    scatter: list[float]
    noise: float

    def problem(self, rng: np.random.Generator, count: int, seed: int) -> Problem:
        """Add noise that is orthogonal to the Jacobian, so that the truth is the minimum."""
        t = np.linspace(0, 10, _POINTS)
        truth = np.array(self.truth, float)
        moves = 1j * _STEP * np.eye(len(truth))
        jacobian = np.column_stack([self.f(t, *truth + move).imag / _STEP for move in moves])
        noise = rng.normal(0, self.noise, _POINTS)
        noise -= jacobian @ np.linalg.lstsq(jacobian, noise)[0]
        scatter = np.array(self.scatter)
        centres = np.tile(truth, (count, 1))
        centres[0] += scatter
        return Problem(
            f=self.f,
            x=t,
            y=self.f(t, *truth) + noise,
            starts=scattered(rng, centres, scatter, _FAR * scatter),
            minimum=float(noise @ noise),
            seed=seed,
        )


SIMULATED = {
    "two sinusoids": Simulated(sinusoids, [2, 1, -1, 1, 3, 5, 1], [1, 1, 1, 1, 0.1, 0.1, 1], 0.5),
    "two decays": Simulated(decays, [4, 2, 2, 0.4, 1], [1, 0.3, 0.5, 0.06, 0.5], 0.03),
    "two peaks": Simulated(peaks, [3, 4, 0.8, 2, 6, 0.7, 1], [1, 0.3, 0.2, 1, 0.3, 0.2, 0.5], 0.1),
    "sigmoid": Simulated(sigmoid, [1, 5, 6, 1.5], [0.5, 1, 0.8, 0.4], 0.15),
}
