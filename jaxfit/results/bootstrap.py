"""Bootstrap intervals: fit simulated series, whose noise is drawn to be like the residuals."""

import math

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.batch.memory import check_memory
from jaxfit.io import trees
from jaxfit.noise.colour import Colour, colour, in_time
from jaxfit.noise.kernel import MeasuredNoise
from jaxfit.noise.mixture import Grid
from jaxfit.results.fields import by_member
from jaxfit.results.quantity import Solved
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.loss import POISSON

# So many series are simulated that this many fall outside the interval, within these limits.
_IN_THE_TAILS = 25
_LEAST = 500
_MOST = 10_000
_POINTS_AT_ONCE = 2**21


def bootstrap(
    solved: Solved, *, level: float, seed: int, in_order: bool
) -> Float[np.ndarray, "rows members 2 entries"]:
    """Return percentiles of the estimates. The draws depend on the seed and the series' place."""
    fit = solved.fit
    chunk = solved.chunk
    model = solved.loop.model
    solver = solved.loop.solver
    noise = colour(solver, model, chunk, solved.starts, fit) if in_order else None
    fitted = _fitted(solved)
    rows, members = chunk.series.shape
    centres = solved.reported(fit)
    count = min(max(round(_IN_THE_TAILS / (1 - level)), _LEAST), _MOST)
    size = chunk.y[0].size + fit.covariance[0].size
    check_memory(
        count * members * len(solved.entries),
        f"a bootstrap of {count:,} draws for a group of {members:,} series",
        "ask for one estimate at a time, or use method='profile'",
    )
    parts = min(math.ceil(count * size / _POINTS_AT_ONCE), count)
    ends = []
    for row in range(rows):
        rng = np.random.default_rng([seed, chunk.series[row, 0]])
        changes = []
        for copies in np.array_split(np.full(count, row), parts):
            y = [
                _simulate(rng, len(copies), solved, noise, fitted, (row, j)) for j in range(members)
            ]
            copied = solved.pick(copies)
            simulated = copied.chunk._replace(y=np.stack(y, axis=1))
            refit = solved.loop.fit(simulated, copied.starts)
            if noise is not None:
                refit = _stretched(refit, fit, noise, row)
            changes.append(solved.change(copied.reported(refit), centres[row]))
        ends.append(centres[row, :, None] + _percentiles(np.concatenate(changes), level))
    return np.array(ends)


def _fitted(solved: Solved) -> Float[np.ndarray, "rows members n"]:
    chunk = solved.chunk
    fields = by_member(solved.report(solved.fit, solved.starts, chunk), chunk.series.shape)
    return solved.values(fields, chunk.alone()).reshape(chunk.y.shape)


def _simulate(
    rng: np.random.Generator,
    count: int,
    solved: Solved,
    noise: Colour | None,
    fitted: np.ndarray,
    at: tuple[int, int],
) -> Float[np.ndarray, "count n"]:
    chunk = solved.chunk
    fit = solved.fit
    options = solved.loop.solver.options
    left = (chunk.y[at] - fitted[at]) / chunk.sigma[at]
    y = np.tile(chunk.y[at], (count, 1))
    there = np.flatnonzero(np.isfinite(left + chunk.sigma[at]))
    if not len(there):
        return y
    if options.loss == POISSON:
        y[:, there] = rng.poisson(np.maximum(fitted[at][there], 0), (count, len(there)))
        return y
    # Each member gets the share of the group's freedom that its points have.
    freedom = fit.dof[at] * len(there) / fit.points[at[0]].sum(where=np.isfinite(fit.sse[at[0]]))
    # The size of the noise is uncertain too, unless sigma gives it.
    size: np.ndarray | float = 1.0
    if not options.absolute_sigma:
        size = np.sqrt(fit.sse[at] / freedom * fit.dof[at] / rng.chisquare(fit.dof[at], (count, 1)))
    if (covariance := solved.loop.model.covariance) is not None:
        root = np.linalg.cholesky(covariance[np.ix_(there, there)])
        y[:, there] = fitted[at][there] + size * rng.normal(size=(count, len(there))) @ root.T
        return y
    pool = np.nan_to_num((left[there] - left[there].mean()) / left[there].std())
    if noise is None or not noise.known[at]:
        drawn = rng.choice(pool, (count, len(there)))
    else:
        row, member = at
        group = trees.pick(chunk, slice(row, row + 1))
        timing = in_time(group, group.length, options.halves)
        there, gaps = (np.broadcast_to(x, group.y.shape)[0, member, : len(there)] for x in timing)
        measured = jax.tree.map(lambda x: x[at], noise.measured)
        drawn = _coloured(rng, count, pool, gaps, measured, noise.grid)
    sigma = np.broadcast_to(chunk.sigma[at], chunk.length)
    y[:, there] = fitted[at][there] + size * drawn * sigma[there]
    return y


def _coloured(
    rng: np.random.Generator,
    count: int,
    pool: np.ndarray,
    gaps: np.ndarray,
    measured: MeasuredNoise,
    grid: Grid,
) -> Float[np.ndarray, "count n"]:
    """Draw a noise model for each series by its probability, and drive it with residuals.

    The result is in units of the residuals' own scatter, which is what the white model has.
    """
    models = rng.choice(measured.chance.size, count, p=measured.chance.ravel())
    share = grid.red.ravel()[models]
    times = grid.times(np, measured.gap, measured.span)
    kept = np.exp(-gaps[:, None] / times)[:, models % grid.size]
    white, red = rng.choice(pool, (2, *kept.shape))
    red *= np.sqrt(1 - kept**2)
    for i in range(1, len(red)):
        red[i] += kept[i] * red[i - 1]
    size = np.sqrt(measured.variance.ravel()[models] / measured.variance[0, 0])
    return (size * (np.sqrt(1 - share) * white + np.sqrt(share) * red)).T


def _stretched(refit: Estimates, fit: Estimates, noise: Colour, row: int) -> Estimates:
    """Scale the changes by what the noise beside each line adds, which was not simulated."""
    of_params, of_coefficients = np.split(noise.factors[row], [fit.params.shape[-1]], axis=-1)
    level = np.zeros(refit.coefficients.shape)
    level[..., :1] = (refit.frame.level - fit.frame.level[row])[..., None]
    return refit._replace(
        params=refit.params + (of_params - 1) * (refit.params - fit.params[row]),
        coefficients=refit.coefficients
        + (of_coefficients - 1) * (refit.coefficients + level - fit.coefficients[row]),
    )


def _percentiles(changes: Float[np.ndarray, "count members entries"], level: float) -> np.ndarray:
    """Return `(members, 2, entries)`, leaving out the fits that failed."""
    ordered = np.sort(changes, axis=0)
    last = np.isfinite(changes).sum(axis=0) - 1
    places = np.multiply.outer([(1 - level) / 2, (1 + level) / 2], np.maximum(last, 0))
    return np.take_along_axis(ordered, np.round(places).astype(int), 0).swapaxes(0, 1)
