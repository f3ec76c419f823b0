"""Propagate errors to first order: a quantity with the gradient g has the variance `g' C g`.

Where g has a closed form it goes to `variance` or `covariance`. Any other function is
differenced along the columns of a square root of C, which keeps C's large entries from cancelling.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfit.io.containers import Data

Covariance: TypeAlias = Float[np.ndarray, "*batch k k"]
Moved: TypeAlias = Callable[[Float[np.ndarray, "*batch k"]], Data]
"""Gives a quantity after a change of the estimates: an array, or a list or a dict of them."""
Partial: TypeAlias = tuple[Int[np.ndarray, "quantities"], Float[np.ndarray, "*batch quantities"]]
"""For each of some quantities, the place of one estimate and the derivative by it."""

_LEAST_STEP = 1e-4  # In standard errors.
_LEAST_ROUNDINGS = 1e3  # A step is at least this many rounding errors of every estimate.
_JUMP = 1e3  # One side of a difference that is this much larger than the other has met a jump.
# In a batch of more series than this, one of them is first used to see if a value matters at all.
_MANY = 1000


def variance(
    gradient: Sequence[Partial], of_estimates: Covariance
) -> Float[np.ndarray, "*batch q"]:
    """Return `g' C g` for quantities that each depend on a few estimates."""
    k = of_estimates.shape[-1]
    entries = of_estimates.reshape(*of_estimates.shape[:-2], k * k)
    terms = []
    for i, (places, derivative) in enumerate(gradient):
        row = derivative * entries.take((k + 1) * places, axis=-1)
        for others, other_derivative in gradient[:i]:
            row += other_derivative * (2 * entries.take(k * places + others, axis=-1))
        row *= derivative
        terms.append(row)
    return functools.reduce(operator.iadd, terms)


def covariance(jacobian: Float[np.ndarray, "*batch q k"], of_estimates: Covariance) -> np.ndarray:
    """Return `J C J'`, in which an error that is NaN spoils only those that depend on it."""
    lost = np.isnan(of_estimates.diagonal(0, -2, -1))
    if not lost.any():
        return jacobian @ of_estimates @ jacobian.mT
    spoilt = ((jacobian != 0) & lost[..., None, :]).any(axis=-1)
    jacobian = np.nan_to_num(jacobian)
    result = jacobian @ np.nan_to_num(of_estimates) @ jacobian.mT
    return np.where(spoilt[..., None] | spoilt[..., None, :], np.nan, result)


def square_root(of_estimates: Covariance) -> Covariance:
    """Return `R` with `R R' = C`. It is NaN throughout if any variance is."""
    size = np.sqrt(of_estimates.diagonal(0, -2, -1))[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(of_estimates / size / size.mT))
    return size * vectors * np.sqrt(np.maximum(values, 0))[..., None, :] + 0 * size.mT


def variance_of(moved: Moved, root: Covariance, estimates: np.ndarray | None = None) -> Data:
    """Return `|R' g|^2` for any function. A complex one has a variance for each of its parts."""
    total = None
    for effect in effects(moved, root, estimates):
        squared = jax.tree.map(lambda values: by_parts(np.square, values), effect)
        total = squared if total is None else jax.tree.map(np.add, total, squared)
    return total


def effects(moved: Moved, root: Covariance, estimates: np.ndarray | None = None) -> Iterator[Data]:
    """Yield the entries of `R' g`: what one standard error along each column of R does.

    Given the `estimates`, each series gets a step that their own rounding does not swamp.
    """
    step = np.array(_LEAST_STEP)
    if estimates is not None:
        errors = np.linalg.norm(root, axis=-1)
        each = np.spacing(np.abs(estimates)) / np.where(errors > 0, errors, np.inf)
        step = _step(np.fmax.reduce(each, axis=-1, initial=0))
    centre = moved(np.zeros(root.shape[:-1]))

    def derivative(below: np.ndarray, centre: np.ndarray, above: np.ndarray) -> np.ndarray:
        return (_change(below, centre, above).T / step.T).T

    for column in np.moveaxis(root * step[..., None, None], -1, 0):
        yield jax.tree.map(derivative, moved(-column), centre, moved(column))


def partials(
    function: Callable[[list[np.ndarray]], Sequence[np.ndarray]],
    values: list[Float[np.ndarray, "*batch"]],
    errors: list[Float[np.ndarray, "*batch"]],
) -> Iterator[tuple[int, int, Float[np.ndarray, "*batch"]]]:
    """Yield the place of a quantity, that of a value that it depends on, and the derivative.

    Each value in turn is moved down and up along a new first axis. Only the quantities that depend
    on it then gain that axis.
    """
    centres = function(values)
    firsts = [np.ravel(x)[0, ...] for x in values]
    for j, (value, error) in enumerate(zip(values, errors, strict=True)):

        def with_sides(others: list[np.ndarray], sides: list[np.ndarray], j: int = j) -> Sequence:
            return function([*others[:j], np.stack(sides), *others[j + 1 :]])

        if value.size > _MANY and not any(map(np.ndim, with_sides(firsts, [firsts[j]] * 2))):
            continue
        size = np.abs(value) + (value == 0)
        scale = np.fmin(np.where(error > 0, error, size), size)
        step = scale * _step(np.fmax(np.finfo(float).eps * np.abs(value) / scale, 0))
        moved = with_sides(values, [value - step, value + step])
        for i, (centre, sides) in enumerate(zip(centres, moved, strict=True)):
            if np.ndim(sides) > value.ndim:
                yield i, j, _change(sides[0], centre, sides[1]) / step


def by_parts(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply a function to real values, or to the real and imaginary parts of complex ones."""
    if np.iscomplexobj(values):
        return function(values.real) + 1j * function(values.imag)
    return function(values)


def _change(below: np.ndarray, centre: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return the central difference over one step."""
    rise = np.asarray(above - centre)
    fall = np.asarray(centre - below)
    # A phase jumps at pi, and the side that does not cross there has its derivative.
    up, down = np.abs(rise), np.abs(fall)
    rise_jumps, fall_jumps = up > _JUMP * down, down > _JUMP * up
    mean = np.asarray((rise + fall) / 2)
    if not (rise_jumps.any() or fall_jumps.any()):
        return mean
    return np.where(fall_jumps, rise, np.where(rise_jumps, fall, mean))


def _step(rounding: np.ndarray) -> np.ndarray:
    """Balance the errors of a step of h deviations: `h^2` by curvature, and `rounding / h`."""
    if not np.any(rounding > _LEAST_STEP**3):
        return np.full_like(rounding, _LEAST_STEP)
    return np.asarray(np.maximum(np.cbrt(rounding), _LEAST_STEP).clip(_LEAST_ROUNDINGS * rounding))
