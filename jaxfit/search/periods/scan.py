"""The compiled scan: how much one more sinusoid lowers the SSE, over one tile of frequencies."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfit.search.periods import fourier
from jaxfit.solver.types import Count, Scalar

Values = TypeVar("Values", Array, np.ndarray)
Pair: TypeAlias = tuple[Values, Values]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """How to scan a tile of `size` frequencies."""

    size: int
    fft_width: int
    """The cells over which the FFT spreads each point, or zero to use matrix products."""
    ridge: float
    """The error of the sums.

    A sinusoid is damped if the known columns leave less of it than this.
    """
    peaks: int = 0


class Tile(NamedTuple):
    """A group's prepared series, and a run of `used` frequencies with a margin at each end."""

    t: Float[Array, "members n"]
    vectors: Float[Array, "members vectors n"]
    """The weights times each of: themselves, the residuals, and the orthonormal known columns."""
    first: Scalar
    spacing: Scalar
    used: Count
    at_ends: Float[Array, "2"]
    """Whether the tile begins, and whether it ends, the whole range."""


def orthonormalising(
    xp: ModuleType, twice: Pair[Values], known: Pair[Values], ridge: float
) -> Callable[[Values, Values], Pair[Values]]:
    """Return what turns sums with each cosine and sine into sums with an orthonormal pair.

    That pair spans what the known columns leave of the sinusoid, so the residuals' two sums with
    it, squared, are the fall in SSE. `twice` holds the sums of the squared weights at twice the
    frequency, and `known` those of the orthonormal known columns, along its last axis but one.
    """
    # The squared weights add up to 1, so these are the sinusoid's own Gram entries.
    cc = (1 + twice[0]) / 2
    ss = (1 - twice[0]) / 2
    cs = twice[1] / 2
    cos, sin = known
    if cos.shape[-2] < 16:
        for c, s in ((cos[..., j, :], sin[..., j, :]) for j in range(cos.shape[-2])):
            cc = cc - c * c
            ss = ss - s * s
            cs = cs - c * s
    else:
        pairs = (cc, cos, cos), (ss, sin, sin), (cs, cos, sin)
        cc, ss, cs = (total - xp.sum(a * b, axis=-2) for total, a, b in pairs)
    cc = xp.maximum(cc, 0) + ridge
    ss = xp.maximum(ss, 0) + ridge
    slope = cs / cc
    rest = xp.maximum(ss - slope * cs, ridge)
    first = 1 / xp.sqrt(cc)
    second = 1 / xp.sqrt(rest)
    return lambda cos, sin: (cos * first, (sin - slope * cos) * second)


def vertex(xp: ModuleType, around: Sequence[Values], at_end: Values) -> tuple[Values, Values]:
    """Return the offset and height of the parabola through three samples."""
    before, here, after = around
    bend = 2 * here - before - after
    inside = (bend > 0) & ~at_end
    offset = xp.where(inside, (after - before) / (2 * xp.where(inside, bend, 1)), 0)
    return offset, here + offset * (after - before) / 4


def power(method: Method, tile: Tile) -> Float[Array, "size"]:
    """Return the fall in SSE at each frequency, with the known columns fitted again beside it."""

    def sums(t: Array, vectors: Array, multiple: int) -> fourier.Sums:
        run = t, vectors, multiple * tile.first, multiple * tile.spacing, method.size
        if method.fft_width:
            return fourier.by_fft(*run, method.fft_width)
        return fourier.by_products(*run)

    def of_member(t: Array, vectors: Array) -> Array:
        cos_twice, sin_twice = (x[..., 0, :] for x in sums(t, vectors[:1], 2))
        cos, sin = sums(t, vectors[1:], 1)
        known = cos[..., 1:, :], sin[..., 1:, :]
        mix = orthonormalising(jnp, (cos_twice, sin_twice), known, method.ridge)
        a, b = mix(cos[..., 0, :], sin[..., 0, :])
        fall = a * a + b * b
        return fall if method.fft_width else fourier.unfolded(fall)

    if len(tile.t) == 1:
        return of_member(tile.t[0], tile.vectors[0])
    return jnp.sum(jax.vmap(of_member)(tile.t, tile.vectors), axis=0)


def peaks(method: Method, tile: Tile) -> tuple[Float[Array, "peaks"], Float[Array, "peaks"]]:
    """Return the frequency and height of the highest peaks. Places left over have height -1."""
    values = power(method, tile)
    before = values[:-2]
    here = values[1:-1]
    after = values[2:]
    index = jnp.arange(method.size - 2, dtype=jnp.int32)
    # An end of the range is a peak if the power rises toward it.
    first = (index == 0) & (tile.at_ends[0] > 0)
    last = (index == tile.used - 3) & (tile.at_ends[1] > 0)
    is_peak = ((here > before) | first) & ((here >= after) | last) & (index < tile.used - 2)
    at_end = first | last
    _, height = vertex(jnp, (before, here, after), at_end)
    height = jnp.where(is_peak, height, -1)
    top, place = lax.top_k(height.astype(jnp.float32), method.peaks)
    # Every frequency needs its height, to be ranked, but only the highest need their offsets.
    offset, _ = vertex(jnp, [values[place + k] for k in range(3)], at_end[place])
    steps = place.astype(float) + 1 + offset.astype(float)
    return tile.first + tile.spacing * steps, top
