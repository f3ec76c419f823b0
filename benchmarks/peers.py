"""The SciPy loop that users write today, at its best. It does not load JAX."""

import warnings

import numpy as np
from scipy.optimize import curve_fit


def model(t, *params):
    value = params[0] + params[1] * t
    for omega, c, d in zip(params[2::3], params[3::3], params[4::3], strict=True):
        angle = omega * t
        value += c * np.sin(angle) + d * np.cos(angle)
    return value


def jacobian(t, *params):
    rows = np.empty((len(params), len(t)))
    rows[0], rows[1] = 1, t
    for j in range(2, len(params), 3):
        omega, c, d = params[j : j + 3]
        angle = omega * t
        rows[j + 1], rows[j + 2] = sin, cos = np.sin(angle), np.cos(angle)
        rows[j] = t * (c * cos - d * sin)
    return rows


def full_starts(work):
    """Add the best linear coefficients to the starts, which SciPy needs and jaxfit does not."""
    t = np.broadcast_to(work.t, work.y.shape)
    starts = np.zeros((len(t), 2 + 3 * work.start.shape[1]))
    starts[:, 2::3] = work.start
    linear = [j for j in range(starts.shape[1]) if j % 3 != 2]
    for times, y, start in zip(t, work.y, starts, strict=True):
        start[linear] = np.linalg.lstsq(jacobian(times, *start)[linear].T, y)[0]
    return starts


def scipy_loop(t, y, starts):
    """Return each series' angular frequencies, or NaN where SciPy gives up."""
    found = np.full(starts.shape, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for i, times in enumerate(np.broadcast_to(t, y.shape)):
            try:
                found[i] = curve_fit(
                    model, times, y[i], starts[i], jac=jacobian, col_deriv=True, check_finite=False
                )[0]
            except RuntimeError:
                continue
    return found[:, 2::3]


def agreement(omega, other):
    """The share of series on which every omega is within 1e-6."""
    return np.mean(np.abs(omega - other).max(axis=1) < 1e-6)


def fft_starts(t, y):
    """Start one sinusoid on a line from the highest bin of a padded FFT, for all series at once."""
    line = np.column_stack([np.ones_like(t), t])
    trend = y @ np.linalg.pinv(line).T
    size = 8 * len(t)
    spectrum = np.fft.rfft(y - trend @ line.T, size)
    peak = np.argmax(np.abs(spectrum), axis=1)
    wave = 2 / len(t) * spectrum[np.arange(len(y)), peak]
    return np.column_stack(
        [trend, 2 * np.pi * peak / (size * (t[1] - t[0])), -wave.imag, wave.real]
    )


def fixed_periods(t, y, periods):
    """Coefficients, SSE, standard errors, amplitudes and phases, from one pseudo-inverse."""
    waves = [wave(2 * np.pi * t / period) for period in periods for wave in (np.sin, np.cos)]
    design = np.column_stack([np.ones_like(t), t, *waves])
    inverse = np.linalg.pinv(design)
    coefficients = y @ inverse.T
    residuals = y - coefficients @ design.T
    sse = np.einsum("ij,ij->i", residuals, residuals)
    variances = np.einsum("ij,ij->i", inverse, inverse) / (len(t) - design.shape[1])
    C, D = coefficients[:, 2::2], coefficients[:, 3::2]
    return coefficients, sse, np.sqrt(sse[:, None] * variances), np.hypot(C, D), np.arctan2(D, C)


def tides_of_a_year(path):
    """A year of hours and levels, and the frequency of each constituent that UTide would fit."""
    import pandas as pd
    import utide

    year = pd.read_csv(path, parse_dates=["time"])[:8760]
    levels = year.level_cm.to_numpy(float)
    options = {"nodal": False, "trend": False, "conf_int": "none", "verbose": False}
    chosen = utide.solve(year.time.to_numpy(), levels, lat=51.4, **options)
    return year.hours.to_numpy(float), levels, pd.Series(chosen.aux.frq, chosen.name)


def scatter_beside_lines(t, y, frequencies, each_side=12):
    """The error of each line's amplitude: the scatter of those at the empty frequencies beside it.

    These are a cycle over the span apart, and about as far from every line and from zero.
    """

    def waves(frequencies):
        angles = 2 * np.pi * np.outer(t, frequencies)
        return np.hstack([np.sin(angles), np.cos(angles)])

    design = np.column_stack([np.ones_like(t), waves(frequencies)])
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    cycle = 1 / np.ptp(t)
    scatters = []
    for line in frequencies:
        empty = []
        for side in (-1, 1):
            beside = line + side * cycle * np.arange(1, 5 * each_side)
            nearest = np.abs(beside[:, None] - np.r_[0, frequencies]).min(axis=1)
            empty += list(beside[(beside > 0) & (nearest > 0.9 * cycle)][:each_side])
        coefficients = np.linalg.lstsq(waves(empty), residuals)[0]
        scatters.append(np.sqrt(np.mean(coefficients**2)))
    return np.array(scatters)
