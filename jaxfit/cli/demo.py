"""Make noisy series, fit them, and report how that went."""

import time

import numpy as np

from jaxfit.api.sinusoids import fit_sinusoids

_POINTS = 256
_SPAN = 100.0
_NOISE = 0.5


def run(series: int) -> str:
    """Return the report."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, _SPAN, (series, _POINTS)), axis=1)
    omega = rng.uniform((0.5, 1.5), (1.2, 2.2), (series, 2))
    y = rng.normal(1 + 0.02 * t, _NOISE)
    for each in omega.T[:, :, None]:
        amplitude = rng.uniform(1, 3, each.shape)
        phase = rng.uniform(0, 2 * np.pi, each.shape)
        y += amplitude * np.sin(each * t + phase)
    start = omega + rng.uniform(-0.25, 0.25, omega.shape) * 2 * np.pi / _SPAN
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fit = fit_sinusoids(t, y, omega=start)
        seconds.append(time.perf_counter() - began)
    errors = np.abs(fit.omega - omega) / fit.stderr.omega
    return (
        f"{series:,} series of {_POINTS} points: a line, two sinusoids and noise\n"
        f"converged: {fit.converged.mean():.2%}\n"
        f"recovered: {np.mean(errors.max(axis=1) < 5):.2%} have both frequencies within 5 "
        "standard errors of the truth\n"
        f"coverage:  {np.mean(errors < 1.96):.2%} of the 95% intervals hold the truth\n"
        f"time:      {seconds[1]:.2f} s, or {seconds[1] / series * 1e6:.0f} microseconds a series "
        f"({seconds[0]:.1f} s the first time, with compiling)"
    )
