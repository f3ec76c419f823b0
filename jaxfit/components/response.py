"""An instrument's measured response, which can be shifted by a fraction of a point."""

import dataclasses
import functools
from types import ModuleType

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.solver.types import Numbers

# Times that were written with few digits are still even, to this share of their spacing.
_EVEN = 0.05


@dataclasses.dataclass(frozen=True)
class Response:
    """Its values at the points of the data, as they were given."""

    values: tuple[float, ...]

    @classmethod
    def of(cls, response: ArrayLike) -> "Response":
        """Check the values."""
        values = np.asarray(response, float)
        if values.ndim != 1 or len(values) < 2:
            raise ValueError(f"response has shape {values.shape}; expected a value for each point")
        if not 0 < values.sum() < np.inf:
            raise ValueError(f"response adds up to {values.sum()}; expected a positive number")
        return cls(tuple(values.tolist()))

    def shifted(self, xp: ModuleType, x: Numbers, shift: Numbers) -> Numbers:
        """Return it at `x - shift`, scaled to a sum of 1 before the shift."""
        n = len(self.values)
        if x.shape != (n,):
            raise ValueError(
                f"x has shape {x.shape}; expected ({n},), like the response. Pad a shorter "
                "response with zeros."
            )
        spacing = (x[-1] - x[0]) / (n - 1)
        if xp is np and not np.all(np.abs(np.diff(x) - spacing) < _EVEN * spacing):
            raise ValueError("x is uneven or falls; expected even steps upward, to convolve along")
        whole = xp.floor(-shift / spacing)
        fraction = -shift / spacing - whole
        pieces = xp.clip(xp.arange(n) + 2 + xp.nan_to_num(whole), 0, n + 2).astype("int32")
        total = 0.0
        for coefficients in self._cubics:
            total = total * fraction + xp.asarray(coefficients, x.dtype)[pieces]
        return total

    @functools.cached_property
    def _cubics(self) -> Float[np.ndarray, "4 n+3"]:
        """Their derivatives are continuous, and they never dip below zero between counts."""
        from scipy.interpolate import PchipInterpolator

        padded = np.pad(np.array(self.values) / sum(self.values), 2)
        return PchipInterpolator(np.arange(len(padded)), padded).c


def blurred(xp: ModuleType, values: Numbers, kernel: Numbers) -> Numbers:
    """Return the first `len(values)` points of a convolution. A fit takes them by FFT."""
    n = len(values)
    if xp is np:  # Its sums keep the digits of a tail, and are never below zero by rounding.
        return np.convolve(values, kernel)[:n]
    size = 2 ** (2 * n - 1).bit_length()
    return xp.fft.irfft(xp.fft.rfft(values, size) * xp.fft.rfft(kernel, size), size)[:n]
