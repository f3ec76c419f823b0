"""Sums of `v exp(i omega t)` over uneven times, for a run of evenly spaced frequencies."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import Chebyshev

from jaxfit.solver.columns import matmul
from jaxfit.solver.trig import sincos
from jaxfit.solver.types import Samples, Scalar

Sums = tuple[Float[Array, "*runs vectors run"], Float[Array, "*runs vectors run"]]
"""The sums with the cosine and with the sine, at runs of frequencies."""


def by_products(
    t: Samples, vectors: Float[Array, "vectors n"], first: Scalar, spacing: Scalar, size: int
) -> Sums:
    """Split each frequency into a coarse and a fine part, which makes the sums a matrix product.

    The fine parts come in pairs of opposite sign, which share their products. The phases are
    reduced at the precision of `t`, and multiplied at that of `vectors`. The runs lead down and up
    from each coarse frequency: see `unfolded`.
    """
    side = math.isqrt(size)
    half = side // 2

    def waves(omega: Array) -> list[Float[Array, "frequencies n"]]:
        return [x.astype(vectors.dtype) for x in sincos(omega[:, None] * t[None])]

    coarse = waves(first + spacing * (side * jnp.arange(side, dtype=t.dtype) + (half - 0.5)))
    fine = jnp.concatenate(waves(spacing * (jnp.arange(half, dtype=t.dtype) + 0.5)))

    def with_fine(wave: Float[Array, "side n"]) -> list[Float[Array, "side vectors half"]]:
        return jnp.split(matmul(wave[:, None] * vectors[None], fine.T), 2, axis=-1)

    # Each is a coarse wave times a fine one, for the sine and cosine of the sum of their angles.
    (sin_sin, sin_cos), (cos_sin, cos_cos) = map(with_fine, coarse)
    sign = np.array([-1, 1], vectors.dtype).reshape(2, 1, 1, 1)
    return cos_cos[None] - sign * sin_sin[None], sin_cos[None] + sign * cos_sin[None]


def unfolded(values: Float[Array, "2 side half"]) -> Float[Array, "size"]:
    """Put the values of `by_products` in the order of their frequencies.

    This comes last, since XLA does not vectorise arithmetic on arrays that were reversed and
    joined.
    """
    below, above = values
    return jnp.concatenate([below[:, ::-1], above], axis=1).ravel()


def by_fft(
    t: Samples,
    vectors: Float[Array, "vectors n"],
    first: Scalar,
    spacing: Scalar,
    size: int,
    width: int,
) -> Sums:
    """Spread each point over `width` cells of an even grid, transform, and undo the spreading.

    With a Kaiser-Bessel window and a grid twice as fine as needed, each cell gains about a digit.
    """
    cells = 2 * size
    shape = math.pi * math.sqrt((0.75 * width) ** 2 - 0.8)
    turns = spacing * t * (1 / math.tau)
    position = (turns - jnp.floor(turns)) * cells
    left = jnp.ceil(position - width / 2)
    offset = 2 * (left - position) + (width - 1)  # From -1 to 1 across a cell.
    window = jnp.zeros((len(t), width), t.dtype)
    for row in _window_polynomials(width, shape)[::-1]:
        window = window * offset[:, None] + row[None]
    sin, cos = sincos((first + spacing * (size // 2)) * t)
    starts = (left.astype(jnp.int32) % cells)[:, None]
    layout = lax.ScatterDimensionNumbers((1,), (), (0,))
    angle = (jnp.arange(size, dtype=t.dtype) - size // 2) * (math.pi * width / cells)
    root = jnp.sqrt(shape**2 - angle**2)
    correction = cells * np.i0(shape) * root / (width * jnp.sinh(root))

    def transform(vector: Samples) -> Array:
        spread = lax.complex(window * (vector * cos)[:, None], window * (vector * sin)[:, None])
        grid = lax.scatter_add(jnp.zeros(cells + width, spread.dtype), starts, spread, layout)
        modes = jnp.fft.ifft(grid[:cells].at[:width].add(grid[cells:]))
        return jnp.concatenate([modes[-(size // 2) :], modes[: size // 2]])

    sums = lax.map(transform, vectors.astype(t.dtype))
    return sums.real * correction[None], sums.imag * correction[None]


def _window_polynomials(width: int, shape: float) -> Float[np.ndarray, "powers width"]:
    """Fit the window in each cell by a polynomial, which is far cheaper than a Bessel function."""

    def window(offset: np.ndarray, cell: int) -> np.ndarray:
        place = (offset + 1 + 2 * cell - width) / width
        return np.i0(shape * np.sqrt(1 - place**2)) / np.i0(shape)

    fits = [Chebyshev.interpolate(window, width + 1, args=(cell,)) for cell in range(width)]
    return np.array([fit.convert(kind=np.polynomial.Polynomial).coef for fit in fits]).T
