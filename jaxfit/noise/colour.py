"""Estimate each series' noise from its residuals, and its fit's covariance under that noise."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.chunk_solver import ChunkSolver
from jaxfit.batch.contract import BatchModel, shared_estimates
from jaxfit.batch.starts import Starts, of_group
from jaxfit.io import trees
from jaxfit.io.arrays import Indices
from jaxfit.io.chunk import Chunk
from jaxfit.noise.kernel import WINDOWS, MeasuredNoise, NoiseKernel
from jaxfit.noise.lines import levels_at_lines
from jaxfit.noise.mixture import Grid
from jaxfit.solver.estimates import Estimates

LEAST_DOF = 20
"""With fewer points than this to spare, no colour can be told."""

# The most columns that are taken to absorb slow noise, and the cycles below which a wave does.
_MOST_SLOW = 8
_FEW_CYCLES = 4
_POINTS_FOR_EACH_SIDEBAND = 6


class Colour(NamedTuple):
    """What is known of each member's noise."""

    covariance: Float[np.ndarray, "rows members p+m p+m"]
    known: Bool[np.ndarray, "rows members"]
    """Where it is false, the member's noise is taken as white."""
    dof: Float[np.ndarray, "rows members m"]
    """How well each coefficient's variance is known, in degrees of freedom."""
    factors: Float[np.ndarray, "rows members p+m"]
    """What the noise beside each line does to the standard errors of the smooth models."""
    measured: MeasuredNoise
    grid: Grid


def colour(
    solver: ChunkSolver, model: BatchModel, chunk: Chunk, starts: Starts, fit: Estimates
) -> Colour:
    """Return the colour of the noise around this fit, which came from these `starts`."""
    rows, members, p = fit.params.shape
    m = fit.coefficients.shape[-1]
    scatter = (fit.objective / fit.dof)[..., None, None]
    dispersion = fit.dispersion(absolute_sigma=solver.options.absolute_sigma)
    unit = np.nan_to_num(fit.covariance / dispersion[..., None, None], posinf=0, neginf=0)
    has_lines = model.frequencies_of_columns(fit.params) is not None
    grid = Grid.of(chunk.length)
    slow = _slow_columns(model, chunk, fit)
    at = starts.moved_to(fit.params)
    given = np.concatenate([np.nan_to_num(fit.coefficients), unit.reshape(rows, members, -1)], -1)
    measured = None
    for count in np.unique(slow).tolist():
        some = np.flatnonzero(slow == count)
        settings = grid, count, has_lines
        part = _measure(solver, model, chunk.pick(some), at.pick(some), given[some], settings)
        if len(some) == rows:
            measured = part
        else:
            measured = trees.store(measured or trees.blank(part, rows), some, part)
    assert measured is not None
    known = (fit.points - p - m >= LEAST_DOF) & (measured.span > 2 * measured.gap)
    covariance = measured.covariance
    if (is_incomplete := np.isinf(fit.covariance).any(axis=(2, 3), keepdims=True)).any():
        covariance = np.where(is_incomplete, _widened(unit, measured), covariance)
    dof = np.broadcast_to(fit.dof[..., None].astype(float), (rows, members, m))
    factors = np.ones((rows, members, p + m))
    if has_lines:
        factors, local_dof = levels_at_lines(model, fit, measured, grid)
        covariance = covariance * factors[..., None] * factors[..., None, :]
        dof = np.where(known[..., None], local_dof, dof)
    if solver.options.absolute_sigma:  # The residuals then give the colour, and sigma the size.
        covariance = covariance / scatter
    known &= np.isfinite(covariance).all(axis=(2, 3))
    if members > 1:
        white = measured.as_white * (1 if solver.options.absolute_sigma else scatter)
        covariance = np.where(known[..., None, None], covariance, np.nan_to_num(white))
        covariance = _with_the_others(
            covariance, np.nan_to_num(fit.covariance, posinf=0), shared_estimates(model, starts)
        )
    usable = np.isfinite(fit.covariance) & known.any(axis=1)[:, None, None, None]
    return Colour(
        covariance=np.where(usable, covariance, fit.covariance),
        known=known,
        dof=dof,
        factors=np.where(known[..., None], factors, 1),
        measured=measured,
        grid=grid,
    )


def _widened(
    unit: Float[np.ndarray, "rows members k k"], measured: MeasuredNoise
) -> Float[np.ndarray, "rows members k k"]:
    """Scale a covariance for unit noise by the power of the noise that each estimate feels.

    Beside an infinite error, the measure itself lacks the way that estimate offsets the others.
    """
    coloured, white = (x.diagonal(0, -2, -1) for x in (measured.covariance, measured.as_white))
    deviation = np.sqrt(np.where(white > 0, coloured / white, 0))
    return unit * deviation[..., None] * deviation[..., None, :]


def _slow_columns(model: BatchModel, chunk: Chunk, fit: Estimates) -> Indices:
    """Count the columns of each row that are to be taken as absorbing slow noise."""
    k = fit.covariance.shape[-1]
    omega = model.frequencies_of_columns(of_group(fit.params))
    if omega is None:
        return np.full(len(chunk.y), min(k, _MOST_SLOW))
    cycles = omega[:, model.traits.powers :] * of_group(fit.frame.reach)[:, None] / np.pi
    return np.minimum(model.traits.powers + 3 * (cycles < _FEW_CYCLES).any(axis=1), k)


def _measure(
    solver: ChunkSolver,
    model: BatchModel,
    chunk: Chunk,
    at: Starts,
    given: np.ndarray,
    settings: tuple[Grid, int, bool],
) -> MeasuredNoise:
    grid, slow, has_lines = settings
    sidebands = chunk.length / _POINTS_FOR_EACH_SIDEBAND
    windows = has_lines * int(np.searchsorted(WINDOWS, sidebands, "right"))
    kernel = NoiseKernel(grid=grid, slow=slow, windows=windows)

    def timing(part: Chunk, tile: int) -> list[np.ndarray]:
        shape = *part.y.shape[:2], tile
        return [np.broadcast_to(x, shape) for x in in_time(part, tile, solver.options.halves)]

    measured = solver.measure(kernel, model, chunk, at, given, timing)
    # Only the members of one row have an axis of their own.
    axes = 1 + (len(measured.gap) < chunk.series.size)
    return jax.tree.map(lambda x: x.reshape(chunk.series.shape + x.shape[axes:]), measured)


def in_time(chunk: Chunk, length: int, halves: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the usable points in order of time, and the gap before each.

    Both are padded to `length`, and have one row if all share it.
    """
    t = chunk.clock
    sigma = chunk.distinct_sigma
    usable = np.isfinite(chunk.y) & np.isfinite(t) & (sigma < np.inf)
    if halves:
        place = np.cumsum(usable, axis=-1)
        t = t + 3 * (np.fmax.reduce(t, None) - np.fmin.reduce(t, None)) * (
            2 * place > place[..., -1:]
        )
    clock = np.full((len(t) if usable.all() else len(usable), usable.shape[1], length), np.inf)
    clock[..., : chunk.length] = t if usable.all() else np.where(usable, t, np.inf)
    order = np.arange(length)[None, None]
    if np.any(clock[..., 1:] < clock[..., :-1]):
        order = np.argsort(clock, axis=-1, kind="stable")
        clock = np.take_along_axis(clock, order, -1)
    gaps = np.diff(clock, axis=-1, prepend=-np.inf)
    return order, np.where(np.isnan(gaps), np.inf, gaps)


def _with_the_others(
    covariance: Float[np.ndarray, "rows members k k"],
    white: Float[np.ndarray, "rows members k k"],
    shared: Bool[np.ndarray, "k"],
) -> Float[np.ndarray, "rows members k k"]:
    """Add what the other members' noise does to each member, by way of the shared estimates."""
    if not shared.any():
        return covariance
    block: tuple = ..., *np.ix_(shared, shared)
    size = np.sqrt(white[block].diagonal(0, -2, -1))
    size = np.where(size > 0, size, 1)[..., None]
    inverse = np.linalg.pinv(white[block] / size / size.mT, hermitian=True) / size / size.mT
    follows = white[..., shared] @ inverse
    return (
        covariance
        + follows @ (covariance[block].sum(axis=1, keepdims=True) - covariance[block]) @ follows.mT
    )
