"""The problems of Moré, Garbow and Hillstrom (1981) that formulas define, in their order.

Each function gives the residuals at its parameters. Where the size is free, it is small.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.problems.problem import Problem, scattered

# Starts scatter by this share of their size, and far ones lie up to this many times as far out.
_SCATTER = 0.25
_FARTHEST = 10


def rosenbrock(*x: Any) -> Any:
    pairs = zip(x[::2], x[1::2], strict=True)
    return [one for a, b in pairs for one in (10 * (b - a**2), 1 - a)]


def freudenstein_roth(a: Any, b: Any) -> Any:
    return [-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b]


def powell_badly_scaled(a: Any, b: Any) -> Any:
    return [1e4 * a * b - 1, np.exp(-a) + np.exp(-b) - 1.0001]


def brown_badly_scaled(a: Any, b: Any) -> Any:
    return [a - 1e6, b - 2e-6, a * b - 2]


def beale(a: Any, b: Any) -> Any:
    return [y - a * (1 - b**i) for i, y in enumerate((1.5, 2.25, 2.625), 1)]


def jennrich_sampson(a: Any, b: Any) -> Any:
    i = np.arange(1.0, 11)
    return 2 + 2 * i - np.exp(i * a) - np.exp(i * b)


def helical_valley(a: Any, b: Any, c: Any) -> Any:
    turns = np.arctan(b / a) / (2 * np.pi) + 0.5 * (a < 0)
    return [10 * (c - 10 * turns), 10 * (np.sqrt(a**2 + b**2) - 1), c]


def gulf(a: Any, b: Any, c: Any) -> Any:
    t = np.arange(1, 100) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return np.exp(-(np.abs(y - b) ** c) / a) - t


def box(a: Any, b: Any, c: Any) -> Any:
    t = np.arange(1, 11) / 10
    return np.exp(-t * a) - np.exp(-t * b) - c * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(*x: Any) -> Any:
    residuals = []
    for a, b, c, d in zip(*(x[k::4] for k in range(4)), strict=True):
        residuals += [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    return residuals


def wood(a: Any, b: Any, c: Any, d: Any) -> Any:
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def brown_dennis(a: Any, b: Any, c: Any, d: Any) -> Any:
    t = np.arange(1, 21) / 5
    return (a + t * b - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2


def biggs(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return c * np.exp(-t * a) - d * np.exp(-t * b) + f * np.exp(-t * e) - y


def watson(*x: Any) -> Any:
    t = np.arange(1, 30) / 29
    value = sum(one * t**j for j, one in enumerate(x))
    slope = sum(j * one * t ** (j - 1) for j, one in enumerate(x[1:], 1))
    return np.concatenate([slope - value**2 - 1, np.array([x[0], x[1] - x[0] ** 2 - 1])])


def penalty_one(*x: Any) -> Any:
    return [*(1e-5**0.5 * (one - 1) for one in x), sum(one**2 for one in x) - 0.25]


def penalty_two(*x: Any) -> Any:
    grown = [np.exp(one / 10) for one in x]
    pairs = enumerate(itertools.pairwise(grown), 2)
    weak = [a + b - np.exp(i / 10) - np.exp((i - 1) / 10) for i, (a, b) in pairs]
    weak += [one - np.exp(-0.1) for one in grown[1:]]
    last = sum((len(x) - j) * one**2 for j, one in enumerate(x)) - 1
    return [x[0] - 0.2, *(1e-5**0.5 * one for one in weak), last]


def variably_dimensioned(*x: Any) -> Any:
    total = sum(j * (one - 1) for j, one in enumerate(x, 1))
    return [*(one - 1 for one in x), total, total**2]


def trigonometric(*x: Any) -> Any:
    total = len(x) - sum(np.cos(one) for one in x)
    return [total + i * (1 - np.cos(one)) - np.sin(one) for i, one in enumerate(x, 1)]


def brown_almost_linear(*x: Any) -> Any:
    product = functools.reduce(lambda a, b: a * b, x)
    return [*(one + sum(x) - len(x) - 1 for one in x[:-1]), product - 1]


def boundary_value(*x: Any) -> Any:
    h = 1 / (len(x) + 1)
    around = enumerate(zip((0, *x), x, (*x[1:], 0), strict=False), 1)
    return [2 * b - a - c + h**2 * (b + i * h + 1) ** 3 / 2 for i, (a, b, c) in around]


def integral_equation(*x: Any) -> Any:
    t = np.arange(1, len(x) + 1) / (len(x) + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    integral = sum(row * (one + at + 1) ** 3 for row, one, at in zip(kernel, x, t, strict=True))
    return np.array(x) + t[0] * integral / 2


def broyden_tridiagonal(*x: Any) -> Any:
    around = zip((0, *x), x, (*x[1:], 0), strict=False)
    return [(3 - 2 * b) * b - a - 2 * c + 1 for a, b, c in around]


def broyden_banded(*x: Any) -> Any:
    terms = [one * (1 + one) for one in x]
    bands = [terms[max(i - 5, 0) : i] + terms[i + 1 : i + 2] for i in range(len(x))]
    return [one * (2 + 5 * one**2) + 1 - sum(band) for one, band in zip(x, bands, strict=True)]


def linear_full_rank(*x: Any) -> Any:
    """It has 6 residuals, as the next two have."""
    return [one - sum(x) / 3 - 1 for one in (*x, *[0] * (6 - len(x)))]


def linear_rank_one(*x: Any) -> Any:
    return np.arange(1.0, 7) * sum(j * one for j, one in enumerate(x, 1)) - 1


def linear_with_zeros(*x: Any) -> Any:
    return np.array([0.0, 1, 2, 3, 4, 0]) * sum(j * one for j, one in enumerate(x[1:-1], 2)) - 1


def chebyquad(*x: Any) -> Any:
    u = 2 * np.array(x) - 1
    polynomials = [1, u]
    while len(polynomials) <= len(x):
        polynomials.append(2 * u * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else 1 / (1 - i * i) for i in range(1, len(x) + 1)]
    return [np.mean(one) - exact for one, exact in zip(polynomials[1:], integrals, strict=True)]


class Published(NamedTuple):
    """A problem with its standard start and its minimum."""

    residuals: Callable[..., Any]
    start: list[float]
    minimum: float = 0.0

    def problem(self, rng: np.random.Generator, count: int, seed: int) -> Problem:
        """Pose it as a fit to a ramp, since constant data would not be fitted."""
        start = np.array(self.start, float)
        residuals = self.residuals
        ramp = np.arange(float(len(residuals(*start))))
        factors = np.where(np.arange(count) % 2, _FARTHEST ** rng.uniform(0.3, 1, count), 1)[
            :, None
        ]
        scatter = _SCATTER * np.where(start == 0, 1, np.abs(start))
        return Problem(
            f=lambda x, *params: x + np.asarray(residuals(*params)),
            x=ramp,
            y=ramp,
            starts=scattered(rng, factors * start, scatter, factors * scatter),
            minimum=self.minimum,
            seed=seed,
        )


_PARABOLA = [t * (t - 1) for t in (0.2, 0.4, 0.6, 0.8)]

# The paper gives six digits of each minimum. The rest are SciPy's, for tolerances below 1e-5.
PUBLISHED = {
    "Rosenbrock": Published(rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": Published(freudenstein_roth, [0.5, -2]),
    "Powell badly scaled": Published(powell_badly_scaled, [0, 1]),
    "Brown badly scaled": Published(brown_badly_scaled, [1, 1]),
    "Beale": Published(beale, [1, 1]),
    "Jennrich and Sampson": Published(jennrich_sampson, [0.3, 0.4], 124.362182356),
    "helical valley": Published(helical_valley, [-1, 0, 0]),
    "Gulf": Published(gulf, [5, 2.5, 0.15]),
    "Box": Published(box, [0, 10, 20]),
    "Powell singular": Published(powell_singular, [3, -1, 0, 1]),
    "Wood": Published(wood, [-3, -1, -3, -1]),
    "Brown and Dennis": Published(brown_dennis, [25, 5, -5, -1], 85822.2016264),
    "Biggs EXP6": Published(biggs, [1, 2, 1, 1, 1, 1]),
    "Watson": Published(watson, [0] * 6, 2.28767005355e-3),
    "extended Rosenbrock": Published(rosenbrock, [-1.2, 1] * 2),
    "extended Powell": Published(powell_singular, [3, -1, 0, 1] * 2),
    "penalty I": Published(penalty_one, [1, 2, 3, 4], 2.2499775009e-5),
    "penalty II": Published(penalty_two, [0.5] * 4, 9.37629300735e-6),
    "variably dimensioned": Published(variably_dimensioned, [0.75, 0.5, 0.25, 0]),
    "trigonometric": Published(trigonometric, [1 / 3] * 3),
    "Brown almost-linear": Published(brown_almost_linear, [0.5] * 4),
    "discrete boundary value": Published(boundary_value, _PARABOLA),
    "discrete integral equation": Published(integral_equation, _PARABOLA),
    "Broyden tridiagonal": Published(broyden_tridiagonal, [-1] * 4),
    "Broyden banded": Published(broyden_banded, [-1] * 4),
    # With m residuals: m - n, `m (m - 1) / (4 m + 2)` and `(m^2 + 3 m - 6) / (4 m - 6)`.
    "linear, full rank": Published(linear_full_rank, [1] * 4, 2.0),
    "linear, rank 1": Published(linear_rank_one, [1] * 4, 30 / 26),
    "linear, rank 1 with zeros": Published(linear_with_zeros, [1] * 4, 48 / 18),
    "Chebyquad": Published(chebyquad, [j / 9 for j in range(1, 9)], 3.51687372568e-3),
}
