"""What is compiled: from a fitted row to the covariance that its own noise gives its estimates."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.noise import mixture
from jaxfit.noise.mixture import Grid
from jaxfit.solver.columns import matmul
from jaxfit.solver.fit import SeriesSolver
from jaxfit.solver.loss import Poisson
from jaxfit.solver.report import double
from jaxfit.solver.scaling import Series
from jaxfit.solver.tiles import entry
from jaxfit.solver.trig import sincos
from jaxfit.solver.types import Count, Scalar

FIRST_SIDEBAND = 3
"""In half cycles over the series. The fit itself has absorbed what lies nearer to a line."""
WINDOWS = 3, 8, 16, 32, 64, 128
"""How many sidebands each ever wider estimate of the noise takes in."""

_SLOW_COSINES = 20
_COSINES_AT_ONCE = 16  # Under XLA. A table of them all would not fit in memory for a long series.


class MeasuredNoise(NamedTuple):
    """One member's noise, in the caller's units."""

    covariance: Float[np.ndarray, "p+m p+m"]
    """Of its estimates, from this member's noise alone, averaged over the models."""
    as_white: Float[np.ndarray, "p+m p+m"]
    """The same for white noise of unit variance."""
    chance: Float[np.ndarray, "shares times"]
    variance: Float[np.ndarray, "shares times"]
    gap: Float[np.ndarray, ""]
    span: Float[np.ndarray, ""]
    local: Float[np.ndarray, "m windows"]
    """Each coefficient's variance as the residuals' power beside its own column would have it."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NoiseKernel:
    """Takes whole series. Each member is given its coefficients, their joint
    covariance for unit noise, the order of its points in time, and the gap before each in turn.
    """

    grid: Grid
    slow: int
    """How many of the smoothest columns the likelihood allows for."""
    windows: int

    def __call__(self, solver: SeriesSolver, given: Array) -> MeasuredNoise:
        objective = solver.objective(solver.begin())
        params = objective.scaling.start.params
        p = len(params)
        m = objective.reducer.linear_solver.m
        loss = objective.loss
        scales = jax.tree.map(double, objective.scales)
        scale = jnp.concatenate([scales.params, jnp.full(m, scales.y)])

        def of_member(member: Count, series: Series, given: Array) -> MeasuredNoise:
            tile = solver.tiles.read(member, 0)
            n = len(tile.y)
            coefficients, inverse, order, gaps = jnp.split(given, np.cumsum([m, (p + m) ** 2, n]))
            coefficients = (coefficients / scales.y).astype(params.dtype)
            jacobian, residual, y = objective.linearised(member, series, tile, params, coefficients)
            if loss is not None:  # Each point then pulls on the estimates by the slope of its loss.
                weight, residual = loss.as_squares(residual, y)
                if isinstance(loss, Poisson):
                    jacobian = jacobian * weight[None]
                else:
                    residual = residual * weight
            both = double(jnp.concatenate([jacobian, residual[None]]))
            both = both[:, order.astype(jnp.int32)]
            inverse = inverse.reshape(p + m, p + m) * (scales.sse / jnp.outer(scale, scale))
            measured = self._measure(
                both[:-1],
                both[-1],
                inverse,
                gaps,
                double(series.extent.points),
                p,
                solver.settings.is_fused,
            )
            return measured._replace(
                covariance=measured.covariance * jnp.outer(scale, scale),
                as_white=measured.as_white * jnp.outer(scale, scale) / scales.sse,
                variance=measured.variance * scales.sse,
                local=measured.local * scales.y**2,
            )

        return solver.tiles.each(of_member, objective.series, given)

    def _measure(
        self,
        jacobian: Array,
        residual: Array,
        inverse: Array,
        gaps: Array,
        points: Scalar,
        p: int,
        in_turn: bool,
    ) -> MeasuredNoise:
        gap, span = mixture.typical_gap(gaps)
        times = self.grid.times(jnp, gap, span)
        memory = jnp.exp(gaps[:, None] * (-1 / times)[None])
        squares = jnp.sum(jacobian**2, axis=1)
        unit = jacobian * lax.rsqrt(jnp.where(squares > 0, squares, 1))[:, None]
        vectors = jnp.stack([*_smoothest(unit, self.slow), residual])
        chance, variance = mixture.weigh(self.grid, memory, vectors, points, in_turn=in_turn)
        variance /= jnp.maximum(points - jnp.sum(squares > 0), 1)
        white = jnp.sum(chance * variance * (1 - self.grid.red))
        red = jnp.sum(chance * variance * self.grid.red, axis=0)
        influence = matmul(inverse, jacobian)  # How far each point's noise moves each estimate.
        covariance = mixture.covariance_of_sums(memory, white, red, influence)

        # Slow cosines shift a column's frequency a little, to where the residuals keep their noise.
        sizes = np.array(WINDOWS[: self.windows], int)
        count = max(_SLOW_COSINES, FIRST_SIDEBAND + sizes.max(initial=0))
        pulls = influence[p : len(influence) if self.windows else p] * residual[None]
        of_vectors, of_influence, of_pulls = _along_cosines(
            [vectors, influence, pulls], points, count, 1 if in_turn else _COSINES_AT_ONCE
        )
        sideband = np.arange(count)[:, None] - FIRST_SIDEBAND
        local = matmul(points * of_pulls**2, ((sideband >= 0) & (sideband < sizes)) / sizes)

        omega = np.pi * np.arange(_SLOW_COSINES) / span
        spectra = mixture.shapes(jnp, omega, times[None], 2 * times[None] * points / span)
        # Points that come in clumps, as in nights, share more noise than their mean rate implies.
        spectra += jnp.maximum(mixture.crowding(memory, points)[None] - spectra[:1], 0)
        slow = of_influence[:, :_SLOW_COSINES]
        corner = span / np.pi * jnp.sum(red) / jnp.sum(red * times)
        # The last share is all but 1. The long records that sinusoids are fitted to often have 1/f
        # noise; for other models, that prior would make 95% intervals cover 99% under AR(1) noise.
        doubt = jnp.sum(chance[:-1])
        extra = mixture.slower_noise(
            white,
            jnp.sum(spectra * red[None], axis=1),
            jnp.nan_to_num(corner),
            of_vectors[:, :_SLOW_COSINES],
            doubt=doubt if self.windows else doubt**2 / 2,
        )
        covariance += matmul(slow * extra[None], slow.T)
        as_white = matmul(influence, influence.T)
        return cast("Any", MeasuredNoise)(
            covariance=covariance,
            as_white=as_white,
            chance=chance,
            variance=variance,
            gap=gap,
            span=span,
            local=local,
        )


def _smoothest(unit: Float[Array, "k n"], count: int) -> list[Array]:
    if count == len(unit):
        return list(unit)
    smoothness = jnp.sum(unit[:, 1:] * unit[:, :-1], axis=1)
    chosen = []
    for _ in range(count):
        chosen.append(entry(unit, place := jnp.argmax(smoothness)))
        smoothness = jnp.where(jnp.arange(len(unit)) == place, -jnp.inf, smoothness)
    return chosen


def _along_cosines(
    stacks: list[Float[Array, "_ n"]], points: Scalar, count: int, at_once: int
) -> list[Float[Array, "_ count"]]:
    """Return the first coefficients of an orthonormal cosine transform over the points in order."""
    angle = (jnp.arange(stacks[0].shape[1]) + 0.5) * (np.pi / jnp.maximum(points, 1))
    twice_cosine = 2 * sincos(at_once * angle)[1][None]

    def step(waves: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], list[Array]]:
        before, wave = waves  # cos(a + b) = 2 cos(b) cos(a) - cos(a - b)
        return (wave, twice_cosine * wave - before), [matmul(x, wave.T).T for x in stacks]

    multiples = np.arange(at_once, dtype=float)[:, None]
    first = tuple(sincos((multiples + k) * angle[None])[1] for k in (-at_once, 0))
    along = lax.scan(step, first, length=-(-count // at_once))[1]
    along = [x.reshape(len(x) * at_once, x.shape[2])[:count] for x in along]
    scale = jnp.sqrt(np.minimum(np.arange(count) + 1, 2) / jnp.maximum(points, 1))
    return [x.T * scale[None] for x in along]
