"""Simulated series with known answers. NumPy only, so that a SciPy script need not load JAX."""

from typing import NamedTuple

import numpy as np

SPAN = 100.0
RESOLUTION = 2 * np.pi / SPAN
BANDS = np.array([(0.5, 1.2), (1.5, 2.2)])


class Workload(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    omega: np.ndarray
    start: np.ndarray
    amplitude: np.ndarray


def w1(series=10_000, points=256, *, bands=BANDS, noise=0.5, start_error=0.25, even=False, seed=0):
    """A line plus one sinusoid in each band. `start_error` is in units of 2 pi / span."""
    rng = np.random.default_rng(seed)
    bands = np.asarray(bands, float)
    shape = (series, len(bands))
    if even:
        t = np.linspace(0, SPAN, points)
    else:
        t = np.sort(rng.uniform(0, SPAN, (series, points)), axis=1)
    omega = rng.uniform(bands[:, 0], bands[:, 1], shape)
    amplitude, phase = rng.uniform(1, 3, shape), rng.uniform(-np.pi, np.pi, shape)
    y = rng.normal(0, noise, (series, points))
    y += rng.uniform(-2, 2, (series, 1)) + rng.uniform(-0.05, 0.05, (series, 1)) * t
    for j in range(len(bands)):
        y += amplitude[:, j, None] * np.sin(omega[:, j, None] * t + phase[:, j, None])
    start = omega + rng.uniform(-1, 1, shape) * start_error * RESOLUTION
    return Workload(t, y, omega, start, amplitude)


def readme(series, points=128):
    """The README's example: one sinusoid on a line, at shared and even times."""
    t = np.linspace(0, SPAN, points)
    noise = np.random.default_rng(0).normal(0, 0.5, (series, points))
    return t, 0.05 * t + np.sin(1.759 * t) + noise


def line_on_trend(t, amplitude, period, B):
    return amplitude * np.sin(2 * np.pi * t / period + 1) + B * t


def ornstein_uhlenbeck(rng, t, series, time):
    """Noise of unit variance whose correlation over a gap is exp(-gap / time)."""
    kept = np.exp(-np.diff(t, prepend=-np.inf) / time)
    noise = np.sqrt(1 - kept**2) * rng.normal(size=(series, t.shape[-1]))
    for i in range(1, t.shape[-1]):
        noise[:, i] += kept[..., i] * noise[:, i - 1]
    return noise


def autoregressive(correlation):
    def make(rng, series, points):
        t = np.arange(float(points))
        return t, ornstein_uhlenbeck(rng, t, series, -1 / np.log(max(correlation, 1e-300)))

    return make


def flicker(rng, series, points):
    """A stretch of a series eight times as long, so that it has power slower than its span."""
    frequency = np.fft.rfftfreq(8 * points)[1:]
    spectrum = rng.normal(size=(series, 2 * len(frequency))).view(complex) / np.sqrt(frequency)
    noise = np.fft.irfft(np.pad(spectrum, ((0, 0), (1, 0))))[:, :points]
    return np.arange(float(points)), noise / noise.std()


def uneven(rng, series, points):
    t = np.sort(rng.uniform(0, points, (series, points)))
    return t, ornstein_uhlenbeck(rng, t, series, 5)


NOISES = {
    "white": autoregressive(0),
    "AR(1) at 0.5": autoregressive(0.5),
    "AR(1) at 0.8": autoregressive(0.8),
    "1/f": flicker,
    "Ornstein-Uhlenbeck, uneven times": uneven,
}
